"""Products of a template with a wider view, at every offset. A thread takes one pixel.

A thread keeps several sums that share one of their two factors: those of adjacent offsets in the
forward pass, and of adjacent channels in the backward pass.
"""

import math

import triton
import triton.language as tl
from torch import Tensor

from ...declaration import Gradients
from ...operators.correlate import CorrelateArgs, CorrelateOut
from ...steps import Step, Steps
from .. import launchers
from ..core.common import Pointer, Strided, Value, advanced, block_of_item, in_each_lane
from ..warp.strips import LANES

_OFFSETS, _CHANNELS = tl.constexpr(9), tl.constexpr(8)


@triton.jit
def _pixel_of_thread(height: Value, width: Value, groups: Value) -> tl.tuple:
    """This thread's item, group, row and column, and whether there is such a pixel."""
    rest, number, exists = block_of_item(height * width, LANES)
    y, x = (number // width).to(tl.int64), (number % width).to(tl.int64)
    return rest // groups, rest % groups, y, x, exists


@triton.jit
def _zeros(like: Pointer, COUNT: tl.constexpr) -> tl.tuple:
    sums = ()
    for _ in tl.static_range(COUNT):
        sums = sums + (tl.zeros((LANES,), like.dtype.element_ty),)
    return sums


@triton.jit
def _plus(
    sums: tl.tuple, shared: Value, at: Pointer, step: Value, mask: Value, last: Value
) -> tl.tuple:
    """Add `shared` times each of a run of values to the sums.

    Past index `last`, the run repeats.
    """
    more = ()
    for k in tl.static_range(len(sums)):
        more = more + (sums[k] + shared * tl.load(at + tl.minimum(k, last) * step, mask, 0.0),)
    return more


@triton.jit
def _store(sums: tl.tuple, at: Pointer, step: Value, mask: Value, last: Value) -> None:
    for k in tl.static_range(len(sums)):
        tl.store(at + k * step, sums[k], mask & (k <= last))


@launchers.kernel
def correlate_kernel(
    template: Strided,
    view: Strided,
    out: Pointer,
    shape: tl.tuple,
    side: Value,
) -> None:
    channels, height, width = shape
    across = tl.cdiv(side, _OFFSETS)
    item, group, y, x, exists = _pixel_of_thread(height, width, side * across)
    dy, dx = group // across, group % across * _OFFSETS
    (last,) = in_each_lane((side - 1 - dx,), tl.program_id(0), LANES)
    own = (
        template.at + item * template.strides[0] + y * template.strides[2] + x * template.strides[3]
    )
    seen = (
        view.at + item * view.strides[0] + (y + dy) * view.strides[2] + (x + dx) * view.strides[3]
    )
    sums = _zeros(out, _OFFSETS)
    for _ in range(channels):
        sums = _plus(sums, tl.load(own, exists, 0.0), seen, view.strides[3], exists, last)
        own, seen = own + template.strides[1], seen + view.strides[1]
    at = out + (((item * side + dy) * side + dx) * height + y) * width + x
    _store(sums, at, height.to(tl.int64) * width, exists, last)


@launchers.kernel
def correlate_backward_kernel(
    grad: Strided,
    size: tl.tuple,
    other: Strided,
    out: Pointer,
    shape: tl.tuple,
    side: Value,
    of_view: Value,
) -> None:
    """The gradient of the template or of the view, from the `other`. `size` is the template's.

    Each product is linear in both, so the gradient is the sum, over the offsets, of the product's
    gradient times the other's pixel.
    """
    channels, height, width = shape
    item, group, y, x, exists = _pixel_of_thread(height, width, tl.cdiv(channels, _CHANNELS))
    (last,) = in_each_lane((channels - 1 - group * _CHANNELS,), tl.program_id(0), LANES)
    grad = advanced(grad, item * grad.strides[0])
    other = advanced(other, item * other.strides[0] + group * _CHANNELS * other.strides[1])
    sums = _zeros(out, _CHANNELS)
    for dy in range(side):
        for dx in range(side):
            row, column = y - of_view * dy, x - of_view * dx  # This is the template's pixel.
            meets = exists & (row >= 0) & (row < size[0]) & (column >= 0) & (column < size[1])
            g = tl.load(grad.at + row * grad.strides[2] + column * grad.strides[3], meets, 0.0)
            row, column = row + (1 - of_view) * dy, column + (1 - of_view) * dx
            at = other.at + row * other.strides[2] + column * other.strides[3]
            sums = _plus(sums, g, at, other.strides[1], meets, last)
            grad = advanced(grad, grad.strides[1])
    at = out + ((item * channels + group * _CHANNELS) * height + y) * width + x
    _store(sums, at, height.to(tl.int64) * width, exists, last)


def _launch(
    kernel: triton.JITFunction, out: Tensor, like: Tensor, groups: int, **named: object
) -> Step:
    blocks = math.ceil(math.prod(out.shape[2:]) / launchers.THREADS)
    return launchers.launch(
        kernel, (len(out) * groups * blocks,), out, out=out, shape=tuple(like.shape[1:]), **named
    )


def forward(args: CorrelateArgs, out: CorrelateOut) -> Steps:
    inputs = launchers.strided(template=args.template, view=args.view)
    groups = args.side * math.ceil(args.side / _OFFSETS.value)
    yield _launch(correlate_kernel, out.products, args.template, groups, **inputs, side=args.side)


def backward(args: CorrelateArgs, saved: CorrelateOut, grad: Tensor, grads: Gradients) -> Steps:
    for name, out in grads.items():
        yield _launch(
            correlate_backward_kernel,
            out,
            out,
            math.ceil(out.shape[1] / _CHANNELS.value),
            **launchers.strided(grad=grad, other=args.template if name == "view" else args.view),
            size=tuple(grad.shape[2:]),
            side=args.side,
            of_view=int(name == "view"),
        )
