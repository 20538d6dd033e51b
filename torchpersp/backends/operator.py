"""The route that each call of an operator takes to a kernel, or to the reference."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from ..base.tracing import (
    PLAIN_TYPES,
    direct_apply,
    in_memory,
    is_batched,
    is_eager,
    needs_plain_torch,
)
from .declaration import Args, Out, P
from .passes import Passes
from .registration import Registered
from .selection import ON_HOST, TRITON_IF_SOUND, choose, may_search_on_host

OPERATORS: dict[str, "Operator"] = {}


@dataclass(eq=False, repr=False)
class Operator(Passes[P, Args, Out]):
    """A declaration that can be called, with the fields of its arguments."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.registered = Registered(self, self.differentiate)
        OPERATORS[self.name] = self

    def __call__(self, *values: P.args, **named: P.kwargs) -> Out:
        args = self.make_args(*values, **named)
        tensors = args[: len(self.tensors)]
        for tensor in tensors:
            if tensor is not None:
                break
        backend = choose(tensor)
        kernel = self.kernels.get("triton" if backend == TRITON_IF_SOUND else backend)
        if kernel is None and self.searches and may_search_on_host(tensor):
            backend, kernel = ON_HOST, self.kernels["cpu"]
        if kernel is None or not kernel.when(args):
            return self.by_reference(args)
        plain, tracked = is_eager(), False
        for tensor in tensors:
            if plain and tensor is not None:
                plain = type(tensor) in PLAIN_TYPES
                tracked = tracked or tensor.requires_grad
        if not plain:
            if needs_plain_torch():
                return self.by_reference(args)
            return self.registered.forward(backend, args)
        if not tracked or not torch.is_grad_enabled():
            return self.run_forward(backend, args)
        call = _Call(self, backend, args)
        result = _apply_eagerly(call, *tensors)
        return self.make_out(result, *call.later_outputs)

    @staticmethod
    def differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        """The gradients of a call that had one input, and then the operator's tensors."""
        operator, backend, options = ctx.call
        tensors, count = ctx.saved_tensors, len(operator.tensors)
        args, saved = operator.args_from(tensors[:count] + options), operator.nothing_saved
        if operator.saves_outputs:
            saved = operator.make_out(None, *tensors[count:])
        needs = list(compress(operator.tensors, ctx.needs_input_grad[1:]))
        has_kernel = not torch.is_grad_enabled() and operator.without_kernel.isdisjoint(needs)
        if not has_kernel or is_batched(grad):
            grads = operator.reference_gradients(args, grad, needs)
        elif is_eager() and type(grad) in PLAIN_TYPES:
            grads = operator.run_backward(backend, args, saved, in_memory(grad), needs)
        elif needs_plain_torch():
            grads = operator.reference_gradients(args, grad, needs)
        else:
            grads = operator.registered.backward(backend, args, saved, grad, needs)
        return None, *map(grads.get, operator.tensors)


class _Call:
    """Carries the later outputs round autograd, where each would cost more than a small kernel."""

    __slots__ = ("args", "backend", "later_outputs", "operator")
    later_outputs: Sequence[Tensor | None]

    def __init__(self, operator: Operator, backend: str, args: Any) -> None:
        self.operator, self.backend, self.args = operator, backend, args


class _Eagerly(Function):
    """The eager route, which costs half of what a registered operator does."""

    @staticmethod
    def forward(ctx: Any, call: _Call, *tensors: Tensor | None) -> Tensor:
        out = call.operator.run_forward(call.backend, call.args)
        call.operator.save(ctx, call.backend, call.args, out)
        call.later_outputs = out[1:]
        return out[0]

    backward = staticmethod(Operator.differentiate)


_apply_eagerly = direct_apply(_Eagerly)
