"""How much of each pixel of a strip an image covers, as in reference/coverage.py.

An *edge* gives a pixel's distance inside one side of the image. It is a unit normal, an offset, and
the factor that made those from the matrix's rows. The low edges of all axes come first. For each
edge, *tallies* hold three sums of the gradient of a strip's distances: plain, times the row, and
times the distance.
"""

import triton
import triton.language as tl

from ...core.common import (
    Strided,
    Value,
    Vector,
    load_row,
    plus,
    scaled,
    spatial_dot,
)
from ..pixels import as_type, tame


@triton.jit
def reach_of(extent: tl.tuple, EDGE: tl.constexpr, D: tl.constexpr) -> Value:
    """An edge is its axis's row of the matrix, negated for a high edge, plus this times the last
    row.
    """
    return 0.5 if EDGE < D else extent[EDGE % D] - 0.5


@triton.jit
def _edge(matrix: Strided, extent: tl.tuple, EDGE: tl.constexpr, D: tl.constexpr) -> tl.tuple:
    top, top_offset = load_row(matrix, EDGE % D, D, tl.float64)
    last, last_offset = load_row(matrix, D, D, tl.float64)
    sign, reach = 1 if EDGE < D else -1, reach_of(extent, EDGE, D)
    normal = plus(scaled(top, sign), scaled(last, reach))
    offset = top_offset * sign + last_offset * reach
    # An edge that is the output's line at infinity has no distance, only a side.
    scale = 1 / tl.maximum(tl.sqrt(spatial_dot(normal, normal, D)), tl.abs(offset) * 1e-30)
    return scaled(normal, scale), offset * scale, scale.to(tl.float32)


@triton.jit
def edges_of(matrix: Strided, extent: tl.tuple, D: tl.constexpr) -> tl.tuple:
    """The image's edges as lines or planes in the output, in float64."""
    edges = ()
    for edge in tl.static_range(2 * D):
        edges = edges + (_edge(matrix, extent, edge, D),)
    return edges


@triton.jit
def seen_from(edges: tl.tuple, x: Vector, D: tl.constexpr) -> tl.tuple:
    """The edges in float32, from a strip's middle `x`, so that near ones keep their digits."""
    near, zero = (), tl.zeros(x[0].shape, tl.float32)
    for edge in tl.static_range(2 * D):
        normal, offset, scale = edges[edge]
        offset = (spatial_dot(normal, x, D) + offset).to(tl.float32)
        near = near + ((as_type(normal, tl.float32), offset, scale + zero),)
    return near


@triton.jit
def between(distances: tl.tuple, facing: Value, AXIS: tl.constexpr, D: tl.constexpr) -> Value:
    low, high = distances[AXIS] * facing + 0.5, distances[D + AXIS] * facing + 0.5
    # Unlike `minimum`, these keep NaN.
    low, high = tl.where(low >= 1, 1.0, low), tl.where(high >= 1, 1.0, high)
    part = low - (1 - high)
    return tl.where(part > 0, part, 0.0)


@triton.jit
def covered(distances: tl.tuple, facing: Value, D: tl.constexpr, BUT: tl.constexpr = -1) -> Value:
    """The product of the coverages along all the axes, or along all `BUT` one."""
    result = 1.0
    for a in tl.static_range(D):
        if a != BUT:
            result *= between(distances, facing, a, D)
    return result


@triton.jit
def cover_at(edges: tl.tuple, row: Value, CLIP: tl.constexpr, D: tl.constexpr) -> tl.tuple:
    """The covered part of each pixel, its distances, and -1 where it is behind the horizon."""
    distances = ()
    for edge in tl.static_range(2 * D):
        distances = distances + (edges[edge][0][1] * row + edges[edge][1],)
    facing = tl.full(distances[0].shape, 1, tl.float32)
    if not CLIP:
        facing = tl.where(covered(distances, -1, D) > covered(distances, 1, D), -facing, facing)
    return covered(distances, facing, D), distances, facing


@triton.jit
def cover_of_spot(spot: tl.tuple, extent: tl.tuple, D: tl.constexpr) -> tl.tuple:
    """The covered part under a map that is no matrix, and its derivatives by the position.

    The image's edges are then no lines in the output, so distances are in the image's pixels.
    """
    distances = ()
    for edge in tl.static_range(2 * D):
        sign = 1 if edge < D else -1
        start = spot[0][edge % D] * sign + reach_of(extent, edge, D)
        distances = distances + (spot[1][edge % D] * sign + start,)
    cover, slopes = covered(distances, 1, D), ()
    parts = pull_to_edges(no_tallies(cover, D), 0.0, (cover, distances, 1.0), 1.0, D)
    for a in tl.static_range(3):
        slopes = slopes + (
            parts[a % D][0] - parts[D + a % D][0] if a < D else tl.zeros_like(cover),
        )
    return cover, slopes


@triton.jit
def no_tallies(like: Value, D: tl.constexpr) -> tl.tuple:
    tallies, zero = (), tl.zeros(like.shape, tl.float32)
    for _ in tl.static_range(2 * D):
        tallies = tallies + ((zero, zero, zero),)
    return tallies


@triton.jit
def pull_to_edges(
    tallies: tl.tuple, row: Value, found: tl.tuple, grad: Value, D: tl.constexpr
) -> tl.tuple:
    """Add one pixel to the tallies, from `cover_at`'s result and the coverage's gradient."""
    cover, distances, facing = found
    result = ()
    for edge in tl.static_range(2 * D):
        rising = (cover > 0) & (distances[edge] * facing + 0.5 <= 1)
        part = tl.where(rising, grad * facing * covered(distances, facing, D, edge % D), 0.0)
        moments = part, part * row, part * tl.where(rising, distances[edge], 0.0)
        result = result + (plus(tallies[edge], moments),)
    return result


@triton.jit
def pull_from_edges(
    tallies: tl.tuple, edges: tl.tuple, extent: tl.tuple, x: Vector, D: tl.constexpr
) -> tl.tuple:
    """The matrix's gradient, row by row, from the tallies. `x` is the strip's middle."""
    by_edge, x = (), as_type(x, tl.float32)
    for edge in tl.static_range(2 * D):
        normal, _, scale = edges[edge]
        plain, by_row, by_distance = scaled(tallies[edge], tame(scale))
        for c in tl.static_range(D):
            entry = plain * x[c] - by_distance * tame(normal[c])
            by_edge = by_edge + (entry + by_row if c == 1 else entry,)
        by_edge = by_edge + (plain,)
    entries = ()
    for n in tl.static_range(D * (D + 1)):
        entries = entries + (by_edge[n] - by_edge[D * (D + 1) + n],)
    for c in tl.static_range(D + 1):
        total = 0.0
        for edge in tl.static_range(2 * D):
            total += by_edge[edge * (D + 1) + c] * reach_of(extent, edge, D)
        entries = entries + (total,)
    return entries
