"""A shape's frame and its validity, with one thread for each item, in float64.

base/closed_form.py has the mathematics. A quad is treated as a box whose third edge is (0, 0, 1).
"""

import triton
import triton.language as tl

from ....base.shapes import defining_rows
from ..core.common import (
    OWN_EPS,
    Strided,
    Value,
    adjugate,
    divided,
    dot,
    dots,
    load_vertex,
    magnitudes,
    minus,
    mix,
    permanent,
    plus,
    scaled,
)
from ..core.constants import CUBOID_TOLERANCE, MAP_TOLERANCE, ROUNDINGS

_QUAD_ROWS = tl.constexpr(defining_rows(4, 2)[1:])
_CUBOID_ROWS = tl.constexpr(defining_rows(8, 3)[1:])


@triton.jit
def load_frame(
    vertices: Strided,
    items: Value,
    mask: Value,
    ROWS: tl.constexpr,
    D: tl.constexpr,
    RELATIVE: tl.constexpr = False,
) -> tl.tuple:
    """A frame: the origin, edges, adjugate, determinant and denominators, then a and sum(a) - 1.

    The last two are times the determinant. `ROWS` holds the indices of the origin's D neighbours
    and of the opposite corner.
    """
    zero = tl.zeros(items.shape, tl.float64)
    one = zero + 1
    if vertices is None:
        origin = zero, zero, zero
        edges = (one, zero, zero), (zero, one, zero), (zero, zero, one)
        opposite = one, one, one if D == 3 else zero
    else:
        origin = load_vertex(vertices, items, mask, 0, D)
        others = ()
        for i in tl.static_range(D + 1):
            others = others + (minus(load_vertex(vertices, items, mask, ROWS[i], D), origin),)
        edges = others[0], others[1], others[2] if D == 3 else (zero, zero, one)
        opposite = others[D]
        if RELATIVE:
            origin = zero, zero, zero
    adj = adjugate(edges)
    det = dot(adj[0], edges[0])
    a = dot(adj[0], opposite), dot(adj[1], opposite), dot(adj[2], opposite)
    excess = a[0] + a[1] + a[2] - det
    t = divided(scaled(a, D - 1), excess)
    return origin, edges, adj, det, (t[0], t[1], t[2] if D == 3 else one), a, excess


@triton.jit
def is_convex(frame: tl.tuple, EPS: tl.constexpr, D: tl.constexpr) -> Value:
    _, edges, adj, det, denominators, _, _ = frame
    least, most, terms = 1.0, 1.0, 0.0
    for i in tl.static_range(D):
        least += tl.where(denominators[i] > 1, 0.0, denominators[i] - 1)  # This form keeps a NaN.
        most += tl.where(denominators[i] < 1, 0.0, denominators[i] - 1)
        terms += dot(magnitudes(adj[i]), magnitudes(edges[i]))
    rounding = terms * (EPS / D)
    if D == 3:
        rounding += permanent(edges) * OWN_EPS
    return least * tl.abs(det) > rounding * most * ROUNDINGS


@triton.jit
def _diameter2(vertices: Strided, items: Value, mask: Value) -> Value:
    diameter2 = tl.zeros(items.shape, tl.float64)
    for pair in range(64):
        first = load_vertex(vertices, items, mask, pair // 8, 3)
        gap = minus(first, load_vertex(vertices, items, mask, pair % 8, 3))
        diameter2 = tl.maximum(diameter2, dot(gap, gap))
    return diameter2


@triton.jit
def is_cuboid(vertices: Strided, items: Value, mask: Value) -> Value:
    """Whether `map_miss` and `cuboid_miss` are within their tolerances."""
    diameter2 = _diameter2(vertices, items, mask)
    # A loop that is not unrolled loads its values afresh, and so holds few registers.
    close = mask
    for face in range(3):
        origin = load_vertex(vertices, items, mask, 0, 3)
        first = minus(load_vertex(vertices, items, mask, 1 + 2 * (face // 2), 3), origin)
        second = minus(load_vertex(vertices, items, mask, 3 + (face + 1) // 2, 3), origin)
        third = minus(load_vertex(vertices, items, mask, 4 - face - face // 2, 3), origin)
        adj = adjugate((first, second, third))
        a = dots(adj, minus(load_vertex(vertices, items, mask, 6, 3), origin))
        denominator = (a[0] + a[1] - a[2] + dot(adj[0], first)) / 2  # eq. 38
        image = plus(
            origin, scaled(plus(scaled(first, a[0]), scaled(second, a[1])), 1 / denominator)
        )
        miss = minus(image, load_vertex(vertices, items, mask, 2 + 3 * face - face // 2, 3))
        close &= dot(miss, miss) <= diameter2 * MAP_TOLERANCE * MAP_TOLERANCE
    return close & _is_projective(vertices, items, mask, 1 / tl.sqrt(diameter2))


@triton.jit
def _is_projective(vertices: Strided, items: Value, mask: Value, unit: Value) -> Value:
    """Whether the vertices are near a projective cuboid, as `fit_projective` in base/shapes.py.

    Corner k, in binary order, is in row k ^ (k >> 1 & 1).
    """
    origin, close = load_vertex(vertices, items, mask, 0, 3), mask
    terms = ()
    for k in tl.static_range(8):
        vertex = load_vertex(vertices, items, mask, k ^ (k >> 1 & 1), 3)
        terms = terms + (scaled(minus(vertex, origin), unit / 8),)
    terms = _hadamard(terms)

    zero = tl.zeros_like(unit)
    right = zero, zero, zero
    normal = right, right, right
    for twist in tl.static_range(3, 8):
        if twist != 4:
            columns = terms[twist ^ 1], terms[twist ^ 2], terms[twist ^ 4]
            right = minus(right, dots(columns, terms[twist]))
            normal = (
                plus(normal[0], dots(columns, columns[0])),
                plus(normal[1], dots(columns, columns[1])),
                plus(normal[2], dots(columns, columns[2])),
            )
    inverse = adjugate(normal)
    tilt = divided(dots(inverse, right), dot(inverse[0], normal[0]))
    misses = ()
    for term in tl.static_range(8):
        if term < 3 or term == 4:
            misses = misses + ((zero, zero, zero),)
        else:
            moved = mix((terms[term ^ 1], terms[term ^ 2], terms[term ^ 4]), tilt)
            misses = misses + (plus(terms[term], moved),)
    misses = _hadamard(misses)
    for k in tl.static_range(8):
        denominator = (
            1 + tilt[0] * (1 - 2 * (k & 1)) + tilt[1] * (1 - (k & 2)) + tilt[2] * (1 - (k & 4) // 2)
        )
        allowed = denominator * CUBOID_TOLERANCE
        close &= (denominator > 0) & (dot(misses[k], misses[k]) <= allowed * allowed)
    return close


@triton.jit
def _hadamard(vectors: tl.tuple) -> tl.tuple:
    """Hadamard's transform, between the corners' values and their multilinear polynomial."""
    for stage in tl.static_range(3):
        merged = ()
        for k in tl.static_range(8):
            if k >> stage & 1:
                merged = merged + (minus(vectors[k ^ 1 << stage], vectors[k]),)
            else:
                merged = merged + (plus(vectors[k], vectors[k ^ 1 << stage]),)
        vectors = merged
    return vectors


@triton.jit
def are_valid(
    vertices: Strided,
    items: Value,
    mask: Value,
    EPS: tl.constexpr,
    D: tl.constexpr,
) -> Value:
    """Whether each quad or cuboid is valid."""
    if D == 2:
        valid = is_convex(load_frame(vertices, items, mask, _QUAD_ROWS, D), EPS, D)
    else:
        valid = is_cuboid(vertices, items, mask)
        valid &= is_convex(load_frame(vertices, items, mask, _CUBOID_ROWS, D), EPS, D)
    return valid
