"""The C++ backend. The kernels are in `csrc`."""

from importlib import import_module
from importlib.util import find_spec
from typing import NamedTuple, cast

from torch import Tensor

from ..declaration import Declaration, Gradients, Launchers
from ..steps import Steps
from .extension import is_built_or_warn, job, of_inputs, why_unavailable

__all__ = ["is_built_or_warn", "launchers", "serves", "why_unavailable"]


def serves(tensor: Tensor) -> bool:
    return tensor.is_cpu


class _Job:
    """The launchers of an operator whose C++ job takes its arguments and outputs as they are."""

    def __init__(self, name: str) -> None:
        self.name = name

    def forward(self, args: NamedTuple, out: NamedTuple) -> Steps:
        yield job(self.name, args, out)

    def backward(
        self, args: NamedTuple, saved: NamedTuple, grad: Tensor, grads: Gradients
    ) -> Steps:
        yield job(self.name, args, saved, grad=grad, **of_inputs(grads))


def launchers(operator: Declaration) -> Launchers:
    """The operator's module in this package if it has one, or else the default launchers."""
    module = f"{__package__}.{operator.name}"
    return cast(Launchers, import_module(module)) if find_spec(module) else _Job(operator.name)
