"""Pixels and images: their addresses, their types, and which image an item shows.

Sizes and spatial strides are in the order x, y, z, after those of the item and the channel. An
image's strides end with its *span*: the distance from the first pixel of a plane to the last.
"""

import triton
import triton.language as tl
from torch import Tensor

from .. import launchers
from ..core.common import Pointer, Strided, Strides, Value, Vector, load_row
from ..core.constants import TIE_CAP, TIE_SCALE

_ROUNDER = tl.constexpr(1.5 * 2**23)
TAPS = {"nearest": 1, "bilinear": 2, "bicubic": 4}  # These are the numbers of taps along each axis.


def _with_span(image: Tensor) -> Strided:
    span = sum(side * stride - stride for side, stride in zip(image.shape[2:], image.stride()[2:]))
    return Strided(image, (*image.stride()[:2], *image.stride()[:1:-1], max(span, 0)))


def spatial(**images: Tensor | None) -> launchers.Arguments:
    """Like `strided`, with the strides in the order item, channel, x, y[, z], and then the span."""
    return {name: t if t is None else _with_span(t) for name, t in images.items()}


@triton.jit
def in_plane(coordinate: Value, strides: Strides, AXIS: tl.constexpr) -> Value:
    """The offset of a coordinate along one axis. It has 64 bits only if the span needs them."""
    return tl.cast(coordinate, strides[len(strides) - 1].dtype) * strides[2 + AXIS]


@triton.jit
def round_to_even(x: Value) -> Value:
    """Round to the nearest whole number, with ties to even."""
    low = tl.floor(x)
    odd = low - 2 * tl.floor(low / 2) == 1
    return tl.where((x - low > 0.5) | ((x - low == 0.5) & odd), low + 1, low)


@triton.jit
def nudged(x: Value, side: Value) -> Value:
    """A position for "nearest", increased a little so that a tie goes to the later pixel."""
    length = tl.cast(side, tl.float32)
    return x + length / (TIE_SCALE + TIE_CAP * length)


@triton.jit
def store_blended(at: Pointer, value: Value, mask: Value) -> None:
    if at.dtype.element_ty.is_int():
        low: tl.constexpr = -32768 if at.dtype.element_ty == tl.int16 else 0
        high: tl.constexpr = 255 if at.dtype.element_ty == tl.uint8 else low + 65535
        # Adding this leaves a whole number in the lowest bits, rounded to even.
        value = (tl.minimum(tl.maximum(value, low), high) + _ROUNDER).to(tl.int32, bitcast=True)
    tl.store(at, value, mask)


@triton.jit
def tame(x: Value) -> Value:
    return tl.where(tl.abs(x) < float("inf"), x, 0.0)


@triton.jit
def weighted(x: Value, weight: Value) -> Value:
    """A product in which a weight of zero hides even NaN."""
    return tl.where(weight != 0, x * weight, 0.0)


@triton.jit
def as_type(a: Vector, real: tl.constexpr) -> Vector:
    return a[0].to(real), a[1].to(real), a[2].to(real)


@triton.jit
def offset_of(
    pixel: tl.tuple, item: Value, strides: Strides, FIRST: tl.constexpr, D: tl.constexpr
) -> Value:
    offset = item * strides[0]
    for a in tl.static_range(D):
        offset += pixel[a].to(tl.int64) * strides[FIRST + a]
    return offset


@triton.jit
def holds_nan(matrix: Strided, D: tl.constexpr) -> Value:
    found = False
    for row in tl.static_range(D + 1):
        factors, constant = load_row(matrix, row, D, tl.float32)
        total = tl.abs(factors[0]) + tl.abs(factors[1]) + tl.abs(factors[2]) + tl.abs(constant)
        found |= total != total
    return found


@triton.jit
def pixel_at(numbers: Value, size: tl.tuple) -> Vector:
    return numbers % size[0], numbers // size[0] % size[1], numbers // size[0] // size[1]


@triton.jit
def image_of(
    item: Value,
    index: Strided,
    valid: Strided,
    images: Value,
) -> tl.tuple:
    """The index of the item's image, and whether the item shows anything."""
    number, shown = item, item >= 0
    if valid is not None:
        shown = tl.load(valid.at + item * valid.strides[0]) != 0
    if index is not None:
        number = tl.load(index.at + item * index.strides[0])
        shown &= (number >= 0) & (number < images)
    return number, shown
