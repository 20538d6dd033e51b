"""Kernels for the operators that make one valid shape from some numbers and a valid base.

Such an operator is two functions of dual numbers. `prepare(inputs, base, extent, D)` does the work
that the vertices share, and `vertex(prepared, extent, number, D)` gives one of them. In the
backward pass each thread differentiates both by one of the inputs, in forward mode.

Loops over vertices are not unrolled, since that runs out of registers and compiles slowly.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...steps import Steps
from .. import launchers
from ..core.common import Pointer, Strided, Value, items_of_program
from ..core.dual import Source, load_duals
from .frame import are_valid


@triton.jit
def source_of(array: Strided, items: Value, mask: Value, varied: Value) -> Source:
    """The `Source` from which duals are loaded. An array ``(K, N)`` counts as a single row."""
    return (
        array.at + items * array.strides[0],
        array.strides[1],
        array.strides[len(array.strides) - 1],
        mask,
        varied,
    )


@launchers.kernel
def shape_kernel(
    inputs: Strided,
    base: Strided,
    extent: tl.tuple,
    valid: Pointer,
    count: Value,
    vertices: Pointer,
    PREPARE: tl.constexpr,
    VERTEX: tl.constexpr,
    PARAMETERS: tl.constexpr,
    EPS: tl.constexpr,
    D: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Write the vertices.

    `extent`, if given, holds the sides of an image that a valid base lies in. If the inputs are
    `PARAMETERS` free parameters, zeros stand for the base itself.
    """
    items, mask = items_of_program(count, BLOCK)
    nothing, out = tl.full(items.shape, -1, tl.int32), vertices + items * (D << D)
    numbers = source_of(inputs, items, mask, nothing)
    start = source_of(base, items, mask, nothing)
    prepared = PREPARE(numbers, start, extent, D)
    finite, moved, ok = mask, mask, mask
    for k in range(1 << D):
        vertex, corner = VERTEX(prepared, extent, k, D), load_duals(start, k, D)
        for a in tl.static_range(D):
            finite &= tl.abs(vertex[a][0]) < float("inf")
            tl.store(out + k * D + a, vertex[a][0], mask)
            if extent is not None and valid is not None:
                ok &= (corner[a][0] >= -0.5) & (corner[a][0] + 0.5 <= extent[a])
    if PARAMETERS is not None:
        moved = ~mask
        for n in range(PARAMETERS):
            moved |= tl.load(numbers[0] + n * numbers[2], mask, 0.0) != 0
    if valid is not None:
        ok &= are_valid(base, items, mask, EPS, D)
        tl.store(valid + items, ok, mask)

    # The base replaces a shape that is not valid once it is rounded. NaN is left, so that it shows.
    tl.debug_barrier()
    held = ok & finite & moved & are_valid(Strided(vertices, (D << D, D, 1)), items, mask, EPS, D)
    tl.debug_barrier()
    for n in range(D << D):
        value = tl.load(start[0] + n // D * start[1] + n % D * start[2], mask, 0.0)
        tl.store(out + n, tl.where(ok & ~finite, float("nan"), value), mask & ~held)


@launchers.kernel
def shape_backward_kernel(
    inputs: Strided,
    base: Strided,
    extent: tl.tuple,
    valid: Pointer,
    count: Value,
    grad: Strided,
    out: Pointer,
    OF_BASE: tl.constexpr,
    DIRECTIONS: tl.constexpr,
    PREPARE: tl.constexpr,
    VERTEX: tl.constexpr,
    D: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Write the gradient of the base or of the inputs, which have `DIRECTIONS` numbers an item."""
    threads = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    items, varied = threads // DIRECTIONS, (threads % DIRECTIONS).to(tl.int32)
    mask, nothing = items < count, tl.full(items.shape, -1, tl.int32)
    numbers = source_of(inputs, items, mask, nothing if OF_BASE else varied)
    start = source_of(base, items, mask, varied if OF_BASE else nothing)
    pulls = source_of(grad, items, mask, nothing)
    prepared, slope = PREPARE(numbers, start, extent, D), tl.zeros(items.shape, tl.float64)
    for k in range(1 << D):
        vertex, pull = VERTEX(prepared, extent, k, D), load_duals(pulls, k, D)
        for a in tl.static_range(D):
            slope += pull[a][0] * vertex[a][1]
    if valid is not None:
        slope = tl.where(tl.load(valid + items, mask, 0) != 0, slope, 0.0)
    tl.store(out + threads, slope, mask)


class Shaping(NamedTuple):
    """One call of such an operator."""

    prepare: triton.JITFunction
    vertex: triton.JITFunction
    inputs: Tensor
    base: Tensor
    valid: Tensor | None
    within: Sequence[int] | None = None

    def _shared(self) -> launchers.Arguments:
        return {
            **launchers.strided(inputs=self.inputs, base=self.base),
            "extent": None if self.within is None else tuple(self.within[::-1]),
            "valid": self.valid,
            "PREPARE": self.prepare,
            "VERTEX": self.vertex,
            "D": self.base.shape[2],
        }

    def forward(self, vertices: Tensor, parameters: int | None = None) -> Steps:
        constants: launchers.Arguments = {
            "PARAMETERS": parameters,
            "EPS": torch.finfo(vertices.dtype).eps,
        }
        yield launchers.launch_per_item(
            shape_kernel, vertices, **self._shared(), vertices=vertices, **constants
        )

    def backward(self, grad: Tensor, of_inputs: Tensor | None, of_base: Tensor | None) -> Steps:
        for out in (of_inputs, of_base):
            if out is not None:
                yield launchers.launch_per_item(
                    shape_backward_kernel,
                    out,
                    threads=math.prod(out.shape[1:]),
                    **self._shared(),
                    **launchers.strided(grad=grad),
                    out=out,
                    OF_BASE=out is of_base,
                    DIRECTIONS=math.prod(out.shape[1:]),
                )
