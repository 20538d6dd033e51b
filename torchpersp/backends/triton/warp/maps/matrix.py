"""The map of a homography, and the chain rule back to its matrix.

A strip's *anchor* is its own small matrix, made in float64 and kept in float32: from an offset from
the strip's middle, to an offset from a whole *origin* near where that looks. So float32 keeps its
digits for the fraction, however large the image is. It is a tuple of the origin, that matrix's rows
(each a vector of slopes, and a constant), and the scale that was applied to them.

A spot ends with one over the anchor's denominator there.
"""

import triton
import triton.language as tl

from ...core.common import (
    Pointer,
    Strided,
    Value,
    Vector,
    advanced,
    dot,
    load_row,
    minus,
    only,
    scaled,
    spatial_dot,
)
from ..pixels import as_type, tame
from ..strips import store_sums
from .spots import origin_near, with_lengths


@triton.jit
def anchor_of(
    matrix: Strided, x: Vector, rows: Value, extent: tl.tuple, D: tl.constexpr
) -> tl.tuple:
    """The anchors of strips of `rows` pixels, whose middles `x` are in float64."""
    last, w = load_row(matrix, D, D, tl.float64)
    w += spatial_dot(last, x, D)
    # Denominators of about 1 keep any scale of matrix in float32's range, and an affine map exact.
    scale = 1 / (tl.abs(w) + tl.abs(last[1]) * rows)
    denominator, origins, local = (w * scale).to(tl.float32), (), ()
    for a in tl.static_range(D):
        slopes, top = load_row(matrix, a, D, tl.float64)
        top += spatial_dot(slopes, x, D)
        origin = origin_near((top * scale).to(tl.float32) / denominator, extent[a])
        slopes = scaled(minus(slopes, scaled(last, origin.to(tl.float64))), scale)
        origins = origins + (origin,)
        local = local + (
            (as_type(slopes, tl.float32), ((top - origin * w) * scale).to(tl.float32)),
        )
    if D == 2:
        origins = origins + (tl.zeros_like(origins[0]),)
    local = local + ((as_type(scaled(last, scale), tl.float32), denominator),)
    return origins, local, scale.to(tl.float32)


@triton.jit
def spot_at(anchor: tl.tuple, row: Value, D: tl.constexpr) -> tl.tuple:
    """The spot of one row of the strips, and whether it is in front of the horizon."""
    origins, local, _ = anchor
    w = local[D][0][1] * row + local[D][1]
    over, offsets = 1 / w, ()
    for a in tl.static_range(D):
        offsets = offsets + ((local[a][0][1] * row + local[a][1]) * over,)
    if D == 2:
        offsets = offsets + (tl.zeros_like(over),)
    return (origins, offsets, over), w > 0


@triton.jit
def footprint_of(anchor: tl.tuple, spot: tl.tuple, live: Value, D: tl.constexpr) -> tl.tuple:
    """A spot's footprint.

    A position is x = top / w, so a side is (top's slope - x * w's slope) / w.
    """
    local, sides = anchor[1], ()
    for b in tl.static_range(D):
        side = ()
        for a in tl.static_range(D):
            side = side + ((local[a][0][b] - spot[1][a] * local[D][0][b]) * spot[2],)
        sides = sides + (side,)
    return with_lengths(sides, live, D)


@triton.jit
def no_entries(like: Value, D: tl.constexpr) -> tl.tuple:
    """Zeros for a matrix's gradient, row by row."""
    entries = ()
    for _ in tl.static_range((D + 1) * (D + 1)):
        entries = entries + (tl.zeros(like.shape, tl.float32),)
    return entries


@triton.jit
def pull_to_anchor(
    entries: tl.tuple,
    anchor: tl.tuple,
    row: Value,
    spot: tl.tuple,
    live: Value,
    footprint: tl.tuple,
    pulls: tl.tuple,
    D: tl.constexpr,
) -> tl.tuple:
    """Add one pixel to the gradient of the anchor's matrix.

    The offset is top / w, so top gets its gradient over w, and w gets minus that times the offset.
    """
    offset, over = only(live, spot[1]), tl.where(live, spot[2], 0.0)
    of_offset, of_w, of_sides = only(live, pulls[0]), -0.0, ()
    # A side is (the matrix's column, less the offset times the column's last entry) / w.
    if footprint is not None:
        for b in tl.static_range(D):
            of_sides = of_sides + (only(live, scaled(pulls[1 + b], over)),)
            of_offset = minus(of_offset, only(live, scaled(of_sides[b], anchor[1][D][0][b])))
            of_w -= dot(of_sides[b], footprint[b])
    of_tops, result = scaled(of_offset, over), ()
    for r in tl.static_range(D + 1):
        of_row = of_tops[r] if r < D else of_w - spatial_dot(of_tops, offset, D)
        for c in tl.static_range(D):
            entry = entries[r * (D + 1) + c]
            if c == 1:
                entry += of_row * row
            if footprint is not None:
                entry += of_sides[c][r] if r < D else -dot(of_sides[c], offset)
            result = result + (entry,)
        result = result + (entries[r * (D + 1) + D] + of_row,)
    return result


@triton.jit
def pull_to_matrix(entries: tl.tuple, anchor: tl.tuple, x: Vector, D: tl.constexpr) -> tl.tuple:
    """The matrix's gradient, from that of the anchor's matrix. `x` is the strip's middle."""
    origins, _, scale = anchor
    x, result = as_type(x, tl.float32), ()
    for n in tl.static_range((D + 1) * (D + 1)):
        if n < D * (D + 1):
            entry = entries[n]
            if n % (D + 1) < D:
                entry += entries[n - n % (D + 1) + D] * x[n % (D + 1) % D]
            result = result + (entry * tame(scale),)
    for c in tl.static_range(D + 1):
        entry = entries[D * (D + 1) + c]
        if c < D:
            entry += entries[D * (D + 1) + D] * x[c % D]
        entry *= tame(scale)
        for a in tl.static_range(D):
            entry -= origins[a] * result[a * (D + 1) + c]
        result = result + (entry,)
    return result


@triton.jit
def entrywise_sum(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    entries = ()
    for n in tl.static_range(len(a)):
        entries = entries + (a[n] + b[n],)
    return entries


# These are the functions of a `Map`. Its strip is an anchor and a middle.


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
    own = advanced(mapping, item * mapping.strides[0])
    return anchor_of(own, as_type(middle, tl.float64), rows, extent, D), middle


@triton.jit
def spot(strip: tl.tuple, row: Value, mask: Value, D: tl.constexpr) -> tl.tuple:
    return spot_at(strip[0], row, D)


@triton.jit
def footprint(strip: tl.tuple, row: Value, at: tl.tuple, live: Value, D: tl.constexpr) -> tl.tuple:
    return footprint_of(strip[0], at, live, D)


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
    return pull_to_anchor(sums, strip[0], row, at, live, sides, pulls, D)


@triton.jit
def store(sums: tl.tuple, strip: tl.tuple, grad_map: Pointer, D: tl.constexpr) -> None:
    store_sums(grad_map, pull_to_matrix(sums, strip[0], strip[1], D))


no_sums = no_entries
