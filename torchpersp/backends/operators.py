"""The operators, and the route that each call takes to a kernel.

Every operator returns a result and bool flags (or None), and is differentiable in its first two
arguments. K items run along the first axis of every tensor. `reference` documents the arguments.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_legacy_batchedtensor
from torch.autograd import Function

from . import reference, registration
from .selection import FAST, choose
from .tracing import PLAIN_TYPES, is_eager, needs_plain_torch

Result = tuple[Tensor, Tensor | None]


def solve(src: Tensor | None, dst: Tensor | None, check: bool, wide: bool = False) -> Result:
    """Vertices to matrices, and which are valid."""
    return _run("solve", (src, dst), (check, wide))


def invert(matrix: Tensor, check: bool, wide: bool = False) -> Result:
    """Matrices to their inverses, and which exist."""
    return _run("invert", (matrix, None), (check, wide))


def project(
    matrix: Tensor,
    points: Tensor,
    src_origin: Tensor | None,
    dst_origin: Tensor | None,
    valid: Tensor | None,
    masked: bool,
) -> Result:
    """Points through matrices, and which lie in front of the horizon."""
    return _run("project", (matrix, points, src_origin, dst_origin, valid), (masked,))


def sample(
    image: Tensor,
    mapping: Tensor,
    index: Tensor | None,
    valid: Tensor | None,
    fill: Tensor | None,
    size: Sequence[int],
    mode: str,
    padding: str,
    clip: bool,
    antialias: bool,
    masked: bool,
) -> Result:
    """Images at the positions that matrices or a grid give, and which of those are inside."""
    tensors: tuple[Any, ...] = (image, mapping, index, valid, fill)
    options: tuple[Any, ...] = (size, mode, padding, clip, antialias, masked)
    if fill is not None and fill.requires_grad:
        return reference.sample(*tensors, *options)
    return _run("sample", tensors, options)


def _run(name: str, tensors: tuple[Any, ...], options: tuple[Any, ...]) -> Result:
    first, second = tensors[0], tensors[1]
    backend = choose(second if first is None else first)
    if backend == "reference" or not FAST[backend].supports(name, *tensors, *options):
        return getattr(reference, name)(*tensors, *options)
    plain, differentiated = is_eager(), False
    for tensor in tensors:
        if plain and tensor is not None:
            plain = type(tensor) in PLAIN_TYPES
            differentiated = differentiated or tensor.requires_grad
    if not plain:
        if needs_plain_torch():
            return getattr(reference, name)(*tensors, *options)
        return registration.call(name, backend, tensors, options)
    if differentiated and torch.is_grad_enabled():
        call: list[Any] = [name, backend, tensors, options]
        return _apply_kernel(first, second, call), call.pop()
    return getattr(FAST[backend], name)(*tensors, *options)


class _Kernel(Function):
    """The eager route, which costs half of what a registered operator does."""

    @staticmethod
    def forward(ctx: Any, first: Tensor | None, second: Tensor | None, call: list[Any]) -> Tensor:
        name, backend, tensors, options = call
        result, flags = getattr(FAST[backend], name)(*tensors, *options)
        ctx.save_for_backward(*tensors)
        ctx.call = name, backend, flags, options
        call.append(flags)  # a second output would cost more than the kernel on a small batch
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        name, backend, flags, options = ctx.call
        needs, args = ctx.needs_input_grad[:2], (*ctx.saved_tensors, *options)
        if torch.is_grad_enabled() or is_legacy_batchedtensor(grad):
            grads = reference.backward(name, grad, needs, *args)
        elif is_eager() and type(grad) in PLAIN_TYPES:
            kernel = getattr(FAST[backend], name + "_backward")
            grads = kernel(grad.resolve_neg(), flags, needs, *args)
        else:
            grads = registration.call_backward(name, backend, grad, flags, needs, args)
        return *grads, None


# Function.apply's Python wrapper only serves torch.func, whose calls never come this way.
_apply_kernel = super(Function, _Kernel).apply
