"""The map of a mesh that lies in the image, and whose bilinear cells cut the output evenly.

A strip lies in one column of cells. Its thread adds up the gradient of one cell's four vertices,
and hands that over, by atomics, when it enters the next cell.
"""

import triton
import triton.language as tl

from ...core.common import (
    Pointer,
    Strided,
    Value,
    Vector,
    divided,
    load_vector,
    minus,
    only,
    plus,
    scaled,
)
from ..pixels import as_type
from .spots import origin_near, with_lengths


@triton.jit
def _cell_at(pixel: Value, pixels: Value, cells: Value) -> tl.tuple:
    """Along one axis: the cell, how far into it the pixel's centre lies, and the cell's length.

    The unit makes both whole, so that dividing last keeps whole positions whole.
    """
    centre, length = (2 * pixel + 1) * cells, 2 * pixels
    cell = tl.minimum(centre // length, cells - 1)
    return cell, (centre - cell * length).to(tl.float32), tl.cast(length, tl.float32)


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
    strides = mapping.strides
    column, lead, length = _cell_at(middle[0], size[0], strides[4])
    at = mapping.at + item * strides[0] + column.to(tl.int64) * strides[2]
    # This is the vertex's index in the gradient.
    vertex = item * (strides[4] + 1) * (strides[5] + 1) + column
    return at, strides, vertex, (lead, length), (middle[1], size[1]), extent


@triton.jit
def _between(start: Vector, end: Vector, lead: Value, length: Value) -> Vector:
    return plus(start, divided(scaled(minus(end, start), lead), length + tl.zeros_like(lead)))


@triton.jit
def spot(strip: tl.tuple, row: Value, mask: Value, D: tl.constexpr) -> tl.tuple:
    """One row's spot.

    It ends with the cell's row, (u, v) in the cell, and the derivatives by those.
    """
    at, strides, _, across, down, extent = strip
    band, lead, length = _cell_at(down[0] + row, down[1], strides[5])
    REAL: tl.constexpr = at.dtype.element_ty
    corners = ()
    for n in tl.static_range(4):
        vertex = at + (band + n // 2).to(tl.int64) * strides[1] + n % 2 * strides[2]
        corners = corners + (load_vector(vertex, strides[3], mask, 2, REAL),)
    first = corners[0]
    origins = (
        origin_near(first[0], extent[0]),
        origin_near(first[1], extent[1]),
        tl.zeros_like(band),
    )
    near = ()
    for n in tl.static_range(4):
        near = near + (as_type(minus(corners[n], as_type(origins, REAL)), tl.float32),)
    top = _between(near[0], near[1], across[0], across[1])
    bottom = _between(near[2], near[3], across[0], across[1])
    x, y, _ = _between(top, bottom, lead, length)
    u, v = across[0] / across[1], lead / length
    by_u = plus(scaled(minus(near[1], near[0]), 1 - v), scaled(minus(near[3], near[2]), v))
    return (origins, (x, y, tl.zeros_like(x)), (band, u, v, by_u, minus(bottom, top))), mask


@triton.jit
def _steps(strip: tl.tuple) -> tl.tuple:
    """How far u and v go from one pixel to the next."""
    return 2 * strip[1][4] / strip[3][1], strip[1][5] / tl.cast(strip[4][1], tl.float32)


@triton.jit
def footprint(strip: tl.tuple, row: Value, at: tl.tuple, live: Value, D: tl.constexpr) -> tl.tuple:
    du, dv = _steps(strip)
    return with_lengths((scaled(at[2][3], du), scaled(at[2][4], dv)), live, 2)


@triton.jit
def no_sums(like: Value, D: tl.constexpr) -> tl.tuple:
    """The sums before any pixel: the row of a cell, and the gradients of its vertices."""
    zero = tl.zeros(like.shape, tl.float32)
    none = zero, zero, zero
    return tl.zeros(like.shape, tl.int32), (none, none, none, none)


@triton.jit
def _hand_over(sums: tl.tuple, strip: tl.tuple, grad_map: Pointer, mask: Value) -> None:
    for n in tl.static_range(4):
        vertex = strip[2] + (sums[0] + n // 2).to(tl.int64) * (strip[1][4] + 1) + n % 2
        for a in tl.static_range(2):
            part = sums[1][n][a].to(grad_map.dtype.element_ty)
            tl.atomic_add(grad_map + 2 * vertex + a, part, mask & (part != 0), sem="relaxed")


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
    """Add one pixel to the gradients of its cell's vertices.

    A vertex's weight in the position is u or 1 - u, times v or 1 - v. Its weight in a side is the
    derivative of that.
    """
    band, u, v = at[2][0], at[2][1], at[2][2]
    moves_on, corners = live & (band != sums[0]), ()
    _hand_over(sums, strip, grad_map, moves_on)
    du, dv = _steps(strip)
    for n in tl.static_range(4):
        along_u, along_v = u if n % 2 else 1 - u, v if n // 2 else 1 - v
        part = scaled(pulls[0], along_u * along_v)
        if sides is not None:
            part = plus(part, scaled(pulls[1], along_v * (du if n % 2 else -du)))
            part = plus(part, scaled(pulls[2], along_u * (dv if n // 2 else -dv)))
        corners = corners + (plus(only(~moves_on, sums[1][n]), only(live, part)),)
    return tl.where(live, band, sums[0]), corners


@triton.jit
def store(sums: tl.tuple, strip: tl.tuple, grad_map: Pointer, D: tl.constexpr) -> None:
    _hand_over(sums, strip, grad_map, sums[0] >= 0)
