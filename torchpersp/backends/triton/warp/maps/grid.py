"""The map of a stored grid. To antialias, each position there is followed by its sides."""

import triton
import triton.language as tl

from ...core.common import (
    Pointer,
    Strided,
    Value,
    Vector,
    in_each_lane,
    load_vector,
    minus,
    only,
    store_vector,
)
from ..pixels import as_type, offset_of
from ..strips import LANES, number_of
from .spots import origin_near, with_lengths


@triton.jit
def start(
    mapping: Strided,
    item: Value,
    part: Value,
    middle: Vector,
    rows: Value,
    extent: tl.tuple,
    size: tl.tuple,
    D: tl.constexpr,
) -> tl.tuple:
    """Start a strip. The gradient of a grid has a `part` for each item and group of channels."""
    place = part * size[0] * size[1] * size[2] + number_of(middle, size)
    at = mapping.at + offset_of(middle, item, mapping.strides, 2, D)
    steps = in_each_lane((mapping.strides[1], mapping.strides[3], size[0]), tl.program_id(0), LANES)
    return at, steps, place, extent


@triton.jit
def _vector(strip: tl.tuple, row: Value, mask: Value, N: tl.constexpr, D: tl.constexpr) -> Vector:
    """A pixel's position if `N` is 0, and else one of its sides."""
    at, steps = strip[0], strip[1]
    at += tl.cast(row, tl.int64) * steps[1] + N * D * steps[0]
    return load_vector(at, steps[0], mask, D, at.dtype.element_ty)


@triton.jit
def spot(strip: tl.tuple, row: Value, mask: Value, D: tl.constexpr) -> tl.tuple:
    position, none = _vector(strip, row, mask, 0, D), tl.zeros(mask.shape, tl.int32)
    origins = none, none, none
    if position[0].dtype == tl.float64:
        origins = ()
        for a in tl.static_range(3):
            origins = origins + (origin_near(position[a], strip[3][a % D]) if a < D else none,)
        position = as_type(minus(position, as_type(origins, tl.float64)), tl.float32)
    return (origins, position, none), mask


@triton.jit
def footprint(strip: tl.tuple, row: Value, at: tl.tuple, live: Value, D: tl.constexpr) -> tl.tuple:
    sides = ()
    for b in tl.static_range(D):
        sides = sides + (as_type(_vector(strip, row, live, 1 + b, D), tl.float32),)
    return with_lengths(sides, live, D)


@triton.jit
def no_sums(like: Value, D: tl.constexpr) -> tl.tuple:
    """A grid needs no sums, since each pixel's gradient is written as it is found."""
    return (like,)


@triton.jit
def pull(
    sums: tl.tuple,
    strip: tl.tuple,
    grad_map: Pointer,
    row: Value,
    at: tl.tuple,
    mask: Value,
    live: Value,
    sides: tl.tuple,
    pulls: tl.tuple,
    D: tl.constexpr,
) -> tl.tuple:
    VECTORS: tl.constexpr = 1 if sides is None else 1 + D
    grad_map += (strip[2] + tl.cast(row, tl.int64) * strip[1][2]) * (VECTORS * D)
    for n in tl.static_range(VECTORS):
        store_vector(grad_map + n * D, only(live, pulls[n]), mask, D)
    return sums


@triton.jit
def store(sums: tl.tuple, strip: tl.tuple, grad_map: Pointer, D: tl.constexpr) -> None:
    pass
