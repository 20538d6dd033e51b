"""Plain torch: any device, any order of derivative. The oracle, and what exporters see.

Nothing here branches on a tensor's values, and nothing uses a matrix product, which autocast and
TF32 would round.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .derivative import pull_back
from .project import project
from .sample import sample
from .solve import invert, solve

__all__ = ["backward", "invert", "project", "sample", "solve"]


def backward(name: str, grad: Tensor, needs: Sequence[bool], *args: Any) -> Sequence[Tensor | None]:
    """The gradients of an operator's first two arguments; differentiable again, in grad mode."""
    return pull_back(lambda a, b: globals()[name](a, b, *args[2:])[0], args[:2], needs, grad)
