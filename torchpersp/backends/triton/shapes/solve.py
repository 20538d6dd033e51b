"""Vertices to matrices: one item for each thread, in float64, as in reference/solve.py."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ....base.shapes import defining_rows
from ...declaration import Gradients
from ...operators.solve import SolveArgs, SolveOut
from ...steps import Steps
from .. import launchers
from ..core.common import (
    Pointer,
    Strided,
    Value,
    Vector,
    advanced,
    divided,
    dot,
    dots,
    each,
    items_of_program,
    load_vector,
    minus,
    mix,
    only,
    plus,
    scaled,
    store_vector,
    transposed,
)
from .frame import is_convex, is_cuboid, load_frame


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


@launchers.kernel
def solve_kernel(
    src: Strided,
    dst: Strided,
    valid: Pointer,
    count: Value,
    matrix: Pointer,
    EPS: tl.constexpr,
    SRC_ROWS: tl.constexpr,
    DST_ROWS: tl.constexpr,
    RELATIVE: tl.constexpr,
    D: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    items, mask = items_of_program(count, BLOCK)
    ok = mask
    if valid is not None:
        if SRC_ROWS[D] == 6:
            ok &= is_cuboid(src, items, mask)
        if DST_ROWS[D] == 6:
            ok &= is_cuboid(dst, items, mask)
    p = load_frame(src, items, mask, SRC_ROWS, D, RELATIVE)
    q = load_frame(dst, items, mask, DST_ROWS, D, RELATIVE)
    if valid is not None:
        ok &= is_convex(p, EPS, D) & is_convex(q, EPS, D)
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
    """Finish the chain rule, from the gradients of the origin, the edges and the denominators.

    cpu/csrc/shapes/frame.h derives it.
    """
    _, _, adj, det, denominators, a, excess = frame
    g_origin, g_edges, g_denominators = gradients
    common = dot(g_denominators, denominators)
    g_a = minus(scaled(g_denominators, D - 1), (common, common, common if D == 3 else 0 * common))
    g_opposite = scaled(mix(adj, g_a), 1 / excess)
    store_vector(at + ROWS[D] * D, only(ok, g_opposite), mask, D)
    g_origin = minus(g_origin, g_opposite)
    for i in tl.static_range(D):
        g_edge = minus(g_edges[i], scaled(g_opposite, a[i] / det))
        store_vector(at + ROWS[i] * D, only(ok, g_edge), mask, D)
        g_origin = minus(g_origin, g_edge)
    store_vector(at, only(ok, g_origin), mask, D)
    if ROWS[D] == 6:  # A cuboid's other three vertices are implied, and get no gradient.
        for i in tl.static_range(3):
            store_vector(at + (2 + 3 * i - i // 2) * D, only(False, g_origin), mask, D)


@launchers.kernel
def solve_backward_kernel(
    src: Strided,
    dst: Strided,
    valid: Pointer,
    count: Value,
    grad: Strided,
    grad_src: Pointer,
    grad_dst: Pointer,
    SRC_ROWS: tl.constexpr,
    DST_ROWS: tl.constexpr,
    RELATIVE: tl.constexpr,
    D: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Write the vertices' gradients.

    The grid's second axis picks src or dst, to halve the registers.
    """
    items, mask = items_of_program(count, BLOCK)
    ok = mask if valid is None else tl.load(valid + items, mask, 0) != 0
    if grad_src is not None:
        if tl.program_id(1) == 0:
            p = load_frame(src, items, mask, SRC_ROWS, D, RELATIVE)
            q = load_frame(dst, items, mask, DST_ROWS, D, RELATIVE)
            gradients = _pull_back(p, q, advanced(grad, items * grad.strides[0]), mask, D)[0]
            at = grad_src + items * (8 if SRC_ROWS[D] == 6 else D + 2) * D
            _store_gradient(at, mask, ok, p, gradients, SRC_ROWS, D)
    if grad_dst is not None:
        if tl.program_id(1) == 1:
            p = load_frame(src, items, mask, SRC_ROWS, D, RELATIVE)
            q = load_frame(dst, items, mask, DST_ROWS, D, RELATIVE)
            gradients = _pull_back(p, q, advanced(grad, items * grad.strides[0]), mask, D)[1]
            at = grad_dst + items * (8 if DST_ROWS[D] == 6 else D + 2) * D
            _store_gradient(at, mask, ok, q, gradients, DST_ROWS, D)


@triton.jit
def _pull_back(p: tl.tuple, q: tl.tuple, grad: Strided, mask: Value, D: tl.constexpr) -> tl.tuple:
    """For each frame, the gradients of its origin, its edges and its denominators.

    cpu/csrc/shapes/solve.cpp derives them.
    """
    ratio = _ratio(p, q)
    slope = _local_row(p, q, ratio, D, D)
    zero = tl.zeros_like(p[3])
    nothing = zero, zero, zero
    g_p_origin, g_slope, g_ratio = nothing, nothing, nothing
    g_p_edges = nothing, nothing, nothing
    g_q_origin, g_q_rows = (), ()
    for row in tl.static_range(D + 1):
        g_shift = tl.load(grad.at + row * grad.strides[1] + D * grad.strides[2], mask, 0.0).to(
            tl.float64
        )
        g = minus(
            load_vector(grad.at + row * grad.strides[1], grad.strides[2], mask, D, tl.float64),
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
        g_factors = scaled(dots(p[2], g), 1 / p[3])
        g_p_edges = (
            minus(g_p_edges[0], scaled(local, g_factors[0])),
            minus(g_p_edges[1], scaled(local, g_factors[1])),
            minus(g_p_edges[2], scaled(local, g_factors[2])),
        )
        if row < D:
            g_q_rows = g_q_rows + (each(g_factors, ratio),)
            g_factors = each(g_factors, (q[1][0][row], q[1][1][row], q[1][2][row]))
        g_ratio = plus(g_ratio, g_factors)
    if D == 2:
        g_q_origin, g_q_rows = g_q_origin + (zero,), g_q_rows + (nothing,)
    g_q_denominators = (
        g_ratio[0] / p[4][0],
        g_ratio[1] / p[4][1],
        g_ratio[2] / p[4][2] if D == 3 else zero,
    )
    g_p_denominators = scaled(each(g_q_denominators, ratio), -1)
    return (g_p_origin, g_p_edges, g_p_denominators), (
        g_q_origin,
        transposed(g_q_rows),
        g_q_denominators,
    )


def _shared(args: SolveArgs, valid: Tensor | None) -> launchers.Arguments:
    d = args.given().shape[2]
    src_rows, dst_rows = (
        defining_rows(d + 2 if v is None else v.shape[1], d)[1:] for v in (args.src, args.dst)
    )
    constants = {"SRC_ROWS": src_rows, "DST_ROWS": dst_rows, "RELATIVE": args.relative, "D": d}
    return {**launchers.strided(src=args.src, dst=args.dst), "valid": valid, **constants}


def forward(args: SolveArgs, out: SolveOut) -> Steps:
    eps = torch.finfo(args.given().dtype).eps
    yield launchers.launch_per_item(
        solve_kernel, out.matrix, **_shared(args, out.valid), matrix=out.matrix, EPS=eps
    )


def backward(args: SolveArgs, saved: SolveOut, grad: Tensor, grads: Gradients) -> Steps:
    yield launchers.launch_per_item(
        solve_backward_kernel,
        grad,
        sides=2,
        **_shared(args, saved.valid),
        **launchers.strided(grad=grad),
        grad_src=grads.get("src"),
        grad_dst=grads.get("dst"),
    )
