"""Vertices to matrices, and 3x3 inverses: one item for each thread, in float64.

reference/solve.py has the mathematics. A quad is treated as a box whose third edge is (0, 0, 1).
"""

import triton
import triton.language as tl

from .common import (
    Pointer,
    Strides,
    Value,
    Vector,
    adjugate,
    divided,
    dot,
    load_vector,
    magnitudes,
    minus,
    mix,
    only,
    plus,
    scaled,
    store_vector,
)


@triton.jit
def _items(count: Value, BLOCK: tl.constexpr) -> tl.tuple:
    items = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    return items, items < count


@triton.jit
def _vertex(
    vertices: Pointer, strides: Strides, items: Value, mask: Value, row: Value, D: tl.constexpr
) -> Vector:
    return load_vector(
        vertices + items * strides[0] + row * strides[1], strides[2], mask, D, tl.float64
    )


@triton.jit
def _frame(
    vertices: Pointer,
    strides: Strides,
    items: Value,
    mask: Value,
    ROWS: tl.constexpr,
    D: tl.constexpr,
) -> tl.tuple:
    """Origin, edges, adjugate, determinant, weights, and the determinant times a and its excess.

    ROWS holds the places of the origin's D neighbours and of the opposite corner.
    """
    zero = tl.zeros(items.shape, tl.float64)
    one = zero + 1
    if vertices is None:
        origin = zero, zero, zero
        edges = (one, zero, zero), (zero, one, zero), (zero, zero, one)
        opposite = one, one, one if D == 3 else zero
    else:
        origin = _vertex(vertices, strides, items, mask, 0, D)
        others = ()
        for i in tl.static_range(D + 1):
            others = others + (minus(_vertex(vertices, strides, items, mask, ROWS[i], D), origin),)
        edges = others[0], others[1], others[2] if D == 3 else (zero, zero, one)
        opposite = others[D]
    adj = adjugate(edges)
    det = dot(adj[0], edges[0])
    a = dot(adj[0], opposite), dot(adj[1], opposite), dot(adj[2], opposite)
    excess = a[0] + a[1] + a[2] - det
    t = divided(scaled(a, D - 1), excess)
    return origin, edges, adj, det, (t[0], t[1], t[2] if D == 3 else one), a, excess


@triton.jit
def _is_convex(frame: tl.tuple, EPS: tl.constexpr, D: tl.constexpr) -> Value:
    _, edges, adj, det, weights, _, _ = frame
    least, most, terms = 1.0, 1.0, 0.0
    for i in tl.static_range(D):
        least += tl.where(weights[i] > 1, 0.0, weights[i] - 1)  # so written that NaN stays NaN
        most += tl.where(weights[i] < 1, 0.0, weights[i] - 1)
        terms += dot(magnitudes(adj[i]), magnitudes(edges[i]))
    return least * tl.abs(det) > 4 / D * EPS * terms * most


@triton.jit
def _diameter2(vertices: Pointer, strides: Strides, items: Value, mask: Value) -> Value:
    diameter2 = tl.zeros(items.shape, tl.float64)
    for pair in range(64):
        first = _vertex(vertices, strides, items, mask, pair // 8, 3)
        gap = minus(first, _vertex(vertices, strides, items, mask, pair % 8, 3))
        diameter2 = tl.maximum(diameter2, dot(gap, gap))
    return diameter2


@triton.jit
def _is_cuboid(vertices: Pointer, strides: Strides, items: Value, mask: Value) -> Value:
    """Whether `map_miss` is within 5e-3, and `cuboid_miss` within 1e-3."""
    diameter2 = _diameter2(vertices, strides, items, mask)
    # Real loops load afresh, and so hold few registers.
    close = mask
    for face in range(3):
        origin = _vertex(vertices, strides, items, mask, 0, 3)
        first = minus(_vertex(vertices, strides, items, mask, 1 + 2 * (face // 2), 3), origin)
        second = minus(_vertex(vertices, strides, items, mask, 3 + (face + 1) // 2, 3), origin)
        third = minus(_vertex(vertices, strides, items, mask, 4 - face - face // 2, 3), origin)
        adj = adjugate((first, second, third))
        a = _dots(adj, minus(_vertex(vertices, strides, items, mask, 6, 3), origin))
        weight = (a[0] + a[1] - a[2] + dot(adj[0], first)) / 2  # eq. 38
        image = plus(origin, scaled(plus(scaled(first, a[0]), scaled(second, a[1])), 1 / weight))
        miss = minus(image, _vertex(vertices, strides, items, mask, 2 + 3 * face - face // 2, 3))
        close &= dot(miss, miss) <= 25e-6 * diameter2
    return close & _is_projective(vertices, strides, items, mask, 1 / tl.sqrt(diameter2))


@triton.jit
def _is_projective(
    vertices: Pointer, strides: Strides, items: Value, mask: Value, unit: Value
) -> Value:
    """Corner k, in binary order, is in row k ^ (k >> 1 & 1)."""
    origin, close = _vertex(vertices, strides, items, mask, 0, 3), mask
    terms = ()
    for k in tl.static_range(8):
        vertex = _vertex(vertices, strides, items, mask, k ^ (k >> 1 & 1), 3)
        terms = terms + (scaled(minus(vertex, origin), unit / 8),)
    terms = _hadamard(terms)

    zero = tl.zeros_like(unit)
    right = zero, zero, zero
    normal = right, right, right
    for twist in tl.static_range(3, 8):
        if twist != 4:
            columns = terms[twist ^ 1], terms[twist ^ 2], terms[twist ^ 4]
            right = minus(right, _dots(columns, terms[twist]))
            normal = (
                plus(normal[0], _dots(columns, columns[0])),
                plus(normal[1], _dots(columns, columns[1])),
                plus(normal[2], _dots(columns, columns[2])),
            )
    inverse = adjugate(normal)
    tilt = divided(_dots(inverse, right), dot(inverse[0], normal[0]))
    misses = ()
    for term in tl.static_range(8):
        if term < 3 or term == 4:
            misses = misses + ((zero, zero, zero),)
        else:
            moved = mix((terms[term ^ 1], terms[term ^ 2], terms[term ^ 4]), tilt)
            misses = misses + (plus(terms[term], moved),)
    misses = _hadamard(misses)
    for k in tl.static_range(8):
        weight = (
            1 + tilt[0] * (1 - 2 * (k & 1)) + tilt[1] * (1 - (k & 2)) + tilt[2] * (1 - (k & 4) // 2)
        )
        close &= (weight > 0) & (dot(misses[k], misses[k]) <= 1e-6 * weight * weight)
    return close


@triton.jit
def _hadamard(vectors: tl.tuple) -> tl.tuple:
    """Between eight values at the corners and the terms of the polynomial through them."""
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
def _dots(rows: tl.tuple, vector: Vector) -> Vector:
    return dot(rows[0], vector), dot(rows[1], vector), dot(rows[2], vector)


@triton.jit
def _local_row(
    p: tl.tuple, q: tl.tuple, ratio: Vector, row: tl.constexpr, D: tl.constexpr
) -> Vector:
    """A row of eq. 12 that acts on a point minus p's origin, and gives one minus q's."""
    if row == D:
        factors = ratio[0] - 1, ratio[1] - 1, ratio[2] - 1
    else:
        factors = q[1][0][row] * ratio[0], q[1][1][row] * ratio[1], q[1][2][row] * ratio[2]
    return divided(mix(p[2], factors), p[3])


@triton.jit
def _ratio(p: tl.tuple, q: tl.tuple) -> Vector:
    return q[4][0] / p[4][0], q[4][1] / p[4][1], q[4][2] / p[4][2]


@triton.jit
def solve_kernel(
    src: Pointer,
    src_strides: Strides,
    dst: Pointer,
    dst_strides: Strides,
    valid: Pointer,
    count: Value,
    matrix: Pointer,
    EPS: tl.constexpr,
    SRC_ROWS: tl.constexpr,
    DST_ROWS: tl.constexpr,
    D: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    items, mask = _items(count, BLOCK)
    ok = mask
    if valid is not None:
        if SRC_ROWS[D] == 6:
            ok &= _is_cuboid(src, src_strides, items, mask)
        if DST_ROWS[D] == 6:
            ok &= _is_cuboid(dst, dst_strides, items, mask)
    p = _frame(src, src_strides, items, mask, SRC_ROWS, D)
    q = _frame(dst, dst_strides, items, mask, DST_ROWS, D)
    if valid is not None:
        ok &= _is_convex(p, EPS, D) & _is_convex(q, EPS, D)
        tl.store(valid + items, ok, mask)
    ratio = _ratio(p, q)
    slope = _local_row(p, q, ratio, D, D)
    for row in tl.static_range(D + 1):
        linear, shift = slope, 1.0
        if row < D:
            linear, shift = (
                plus(_local_row(p, q, ratio, row, D), scaled(slope, q[0][row])),
                q[0][row],
            )
        at = matrix + (items * (D + 1) + row) * (D + 1)
        for column in tl.static_range(D):
            tl.store(at + column, tl.where(ok, linear[column], 1.0 * (row == column)), mask)
        tl.store(at + D, tl.where(ok, shift - dot(linear, p[0]), 1.0 * (row == D)), mask)


@triton.jit
def _store_gradient(
    at: Pointer,
    mask: Value,
    ok: Value,
    frame: tl.tuple,
    gradients: tl.tuple,
    ROWS: tl.constexpr,
    D: tl.constexpr,
) -> None:
    """Finishes the chain rule, from the gradients of the origin, the edges and the weights."""
    _, _, adj, det, weights, a, excess = frame
    g_origin, g_edges, g_weights = gradients
    common = dot(g_weights, weights)
    g_a = minus(scaled(g_weights, D - 1), (common, common, common if D == 3 else 0 * common))
    g_opposite = scaled(mix(adj, g_a), 1 / excess)
    store_vector(at + ROWS[D] * D, only(ok, g_opposite), mask, D)
    g_origin = minus(g_origin, g_opposite)
    for i in tl.static_range(D):
        g_edge = minus(g_edges[i], scaled(g_opposite, a[i] / det))
        store_vector(at + ROWS[i] * D, only(ok, g_edge), mask, D)
        g_origin = minus(g_origin, g_edge)
    store_vector(at, only(ok, g_origin), mask, D)
    if ROWS[D] == 6:  # the three vertices of a cuboid that the others imply
        for i in tl.static_range(3):
            store_vector(at + (2 + 3 * i - i // 2) * D, only(False, g_origin), mask, D)


@triton.jit
def solve_backward_kernel(
    src: Pointer,
    src_strides: Strides,
    dst: Pointer,
    dst_strides: Strides,
    valid: Pointer,
    count: Value,
    grad: Pointer,
    grad_strides: Strides,
    grad_src: Pointer,
    grad_dst: Pointer,
    SRC_ROWS: tl.constexpr,
    DST_ROWS: tl.constexpr,
    D: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The second axis of the launch picks src or dst, which halves the registers needed."""
    items, mask = _items(count, BLOCK)
    ok = mask if valid is None else tl.load(valid + items, mask, 0) != 0
    if grad_src is not None:
        if tl.program_id(1) == 0:
            p = _frame(src, src_strides, items, mask, SRC_ROWS, D)
            q = _frame(dst, dst_strides, items, mask, DST_ROWS, D)
            gradients = _pull_back(p, q, grad + items * grad_strides[0], grad_strides, mask, D)[0]
            at = grad_src + items * (8 if SRC_ROWS[D] == 6 else D + 2) * D
            _store_gradient(at, mask, ok, p, gradients, SRC_ROWS, D)
    if grad_dst is not None:
        if tl.program_id(1) == 1:
            p = _frame(src, src_strides, items, mask, SRC_ROWS, D)
            q = _frame(dst, dst_strides, items, mask, DST_ROWS, D)
            gradients = _pull_back(p, q, grad + items * grad_strides[0], grad_strides, mask, D)[1]
            at = grad_dst + items * (8 if DST_ROWS[D] == 6 else D + 2) * D
            _store_gradient(at, mask, ok, q, gradients, DST_ROWS, D)


@triton.jit
def _pull_back(
    p: tl.tuple, q: tl.tuple, grad: Pointer, strides: Strides, mask: Value, D: tl.constexpr
) -> tl.tuple:
    """For each frame, the gradients of its origin, its edges and its weights."""
    ratio = _ratio(p, q)
    slope = _local_row(p, q, ratio, D, D)
    zero = tl.zeros_like(p[3])
    nothing = zero, zero, zero
    g_p_origin, g_slope, g_ratio = nothing, nothing, nothing
    g_p_edges = nothing, nothing, nothing
    g_q_origin, g_q_rows = (), ()
    for row in tl.static_range(D + 1):
        g_shift = tl.load(grad + row * strides[1] + D * strides[2], mask, 0.0).to(tl.float64)
        g = minus(
            load_vector(grad + row * strides[1], strides[2], mask, D, tl.float64),
            scaled(p[0], g_shift),
        )
        local = _local_row(p, q, ratio, row, D)
        g_p_origin = minus(g_p_origin, scaled(local, g_shift))
        if row < D:
            g_p_origin = minus(g_p_origin, scaled(slope, g_shift * q[0][row]))
            g_q_origin = g_q_origin + (g_shift + dot(g, slope),)
            g_slope = plus(g_slope, scaled(g, q[0][row]))
        else:
            g = plus(g, g_slope)
        g_factors = scaled(_dots(p[2], g), 1 / p[3])
        g_p_edges = (
            minus(g_p_edges[0], scaled(local, g_factors[0])),
            minus(g_p_edges[1], scaled(local, g_factors[1])),
            minus(g_p_edges[2], scaled(local, g_factors[2])),
        )
        if row < D:
            g_q_rows = g_q_rows + (_each(g_factors, ratio),)
            g_factors = _each(g_factors, (q[1][0][row], q[1][1][row], q[1][2][row]))
        g_ratio = plus(g_ratio, g_factors)
    if D == 2:
        g_q_origin, g_q_rows = g_q_origin + (zero,), g_q_rows + (nothing,)
    g_q_weights = (
        g_ratio[0] / p[4][0],
        g_ratio[1] / p[4][1],
        g_ratio[2] / p[4][2] if D == 3 else zero,
    )
    g_p_weights = scaled(_each(g_q_weights, ratio), -1)
    return (g_p_origin, g_p_edges, g_p_weights), (g_q_origin, _transposed(g_q_rows), g_q_weights)


@triton.jit
def _each(a: Vector, b: Vector) -> Vector:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@triton.jit
def _transposed(m: tl.tuple) -> tl.tuple:
    return (m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2])


@triton.jit
def _rows(matrix: Pointer, strides: Strides, items: Value, mask: Value) -> tl.tuple:
    return (
        _vertex(matrix, strides, items, mask, 0, 3),
        _vertex(matrix, strides, items, mask, 1, 3),
        _vertex(matrix, strides, items, mask, 2, 3),
    )


@triton.jit
def invert_kernel(
    matrix: Pointer,
    strides: Strides,
    valid: Pointer,
    count: Value,
    out: Pointer,
    grad: Pointer,
    grad_strides: Strides,
    BLOCK: tl.constexpr,
) -> None:
    """Writes the inverse; or, given its `grad`, the gradient of the matrix."""
    items, mask = _items(count, BLOCK)
    rows = _rows(matrix, strides, items, mask)
    adj = adjugate(rows)
    det = dot(adj[2], rows[2])
    columns = divided(adj[0], det), divided(adj[1], det), divided(adj[2], det)
    ok = mask
    if valid is not None:
        ok = tl.abs(det) * 2.0**52 > dot(magnitudes(adj[2]), magnitudes(rows[2]))
        for entry in tl.static_range(9):
            ok &= tl.abs(columns[entry // 3][entry % 3].to(out.dtype.element_ty)) < float("inf")
    if grad is None:
        for entry in tl.static_range(9):
            value = tl.where(ok, columns[entry % 3][entry // 3], 1.0 * (entry % 4 == 0))
            tl.store(out + items * 9 + entry, value, mask)
        if valid is not None:
            tl.store(valid + items, ok, mask)
    else:
        g = _rows(grad, grad_strides, items, mask)
        for row in tl.static_range(3):
            result = scaled(mix(columns, mix(g, columns[row])), -1)
            store_vector(out + items * 9 + 3 * row, only(ok, result), mask, 3)
