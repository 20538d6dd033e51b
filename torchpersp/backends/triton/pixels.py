"""Which pixels a program takes, and where in the image they look.

Sizes and spatial strides are in the order x, y, z, after those of the item and the channel.

A *spot* is a position as a whole *origin* near it and a small *offset*, so that float32 keeps its
digits for the fraction however large the image is; and then one over the position's weight.
"""

import triton
import triton.language as tl
from torch import Tensor

from . import launchers
from .common import Pointer, Strides, Value, Vector, apply_matrix, block_of_item, load_row, plus

TAPS = {"nearest": 1, "bilinear": 2, "bicubic": 4}  # along each axis


def spatial(**images: Tensor | None) -> launchers.Arguments:
    """Like `strided`, with the strides in the order item, channel, x, y[, z]."""
    strides = {
        f"{name}_strides": t if t is None else (*t.stride()[:2], *t.stride()[:1:-1])
        for name, t in images.items()
    }
    return {**images, **strides}


@triton.jit
def round_to_even(x: Value) -> Value:
    """To the nearest whole number, ties to even."""
    low = tl.floor(x)
    odd = low - 2 * tl.floor(low / 2) == 1
    return tl.where((x - low > 0.5) | ((x - low == 0.5) & odd), low + 1, low)


@triton.jit
def store_blended(at: Pointer, value: Value, mask: Value) -> None:
    if at.dtype.element_ty.is_int():
        low: tl.constexpr = -32768 if at.dtype.element_ty == tl.int16 else 0
        high: tl.constexpr = 255 if at.dtype.element_ty == tl.uint8 else low + 65535
        value = tl.minimum(tl.maximum(round_to_even(value), low), high).to(tl.int32)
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
def holds_nan(matrix: Pointer, strides: Strides, D: tl.constexpr) -> Value:
    found = False
    for row in tl.static_range(D + 1):
        factors, constant = load_row(matrix, strides, row, D, tl.float32)
        total = tl.abs(factors[0]) + tl.abs(factors[1]) + tl.abs(factors[2]) + tl.abs(constant)
        found |= total != total
    return found


@triton.jit
def pixel_at(numbers: Value, size: tl.tuple) -> Vector:
    return numbers % size[0], numbers // size[0] % size[1], numbers // size[0] // size[1]


@triton.jit
def pixels_of_program(size: tl.tuple, count: Value, BLOCK: tl.constexpr) -> tl.tuple:
    """The item; its pixels' numbers, and which exist; their coordinates."""
    item, numbers, mask = block_of_item(count, BLOCK)
    return item, numbers, mask, pixel_at(numbers, size)


@triton.jit
def image_of(
    item: Value,
    index: Pointer,
    index_strides: Strides,
    valid: Pointer,
    valid_strides: Strides,
    images: Value,
) -> tl.tuple:
    """The number of the item's image, and whether it shows anything."""
    number, shown = item, item >= 0
    if valid is not None:
        shown = tl.load(valid + item * valid_strides[0]) != 0
    if index is not None:
        number = tl.load(index + item * index_strides[0])
        shown &= (number >= 0) & (number < images)
    return number, shown


@triton.jit
def origin_near(x: Value, side: Value) -> Value:
    """Even, so that ties round as they would without it.

    It is at least a pixel before, so that float64's rounding errors vanish from a whole offset.
    """
    x = x.to(tl.float32)
    return (tl.where(x > 0, tl.where(x < side, x, side), 0.0).to(tl.int32) - 1) & -2


@triton.jit
def locate(
    matrix: Pointer, strides: Strides, x: Vector, extent: tl.tuple, D: tl.constexpr
) -> tl.tuple:
    """The spot that float64 pixels look at, and whether that is in front of the horizon."""
    tops, w = apply_matrix(matrix, strides, x, D)
    over, origins, offsets = 1 / w, (), ()
    for a in tl.static_range(D):
        origin = origin_near(tops[a] * over, extent[a])
        origins = origins + (origin,)
        offsets = offsets + (((tops[a] - origin * w) * over).to(tl.float32),)
    if D == 2:
        origins = origins + (tl.zeros_like(origins[0]),)
        offsets = offsets + (tl.zeros_like(offsets[0]),)
    return (origins, offsets, over.to(tl.float32)), w > 0


@triton.jit
def position_of(spot: tl.tuple) -> Vector:
    return plus(as_type(spot[0], tl.float32), spot[1])


@triton.jit
def within_outline(spot: tl.tuple, extent: tl.tuple, TAPS: tl.constexpr, D: tl.constexpr) -> Value:
    inside = True
    for a in tl.static_range(D):
        x, low, high = spot[1][a], -spot[0][a] - 0.5, (extent[a] - spot[0][a]) - 0.5
        inside &= (x >= low) & (
            (x < high) if TAPS == 1 else (x <= high)
        )  # a tie may round outwards
    return inside
