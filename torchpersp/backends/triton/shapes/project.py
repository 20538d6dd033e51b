"""Points through matrices. A program takes a block of one item's points."""

import math

import torch
import triton.language as tl
from torch import Tensor

from ...declaration import Gradients
from ...operators.project import ProjectArgs, ProjectOut
from ...steps import Staging, Step, Steps
from .. import launchers
from ..core.common import (
    Pointer,
    Strided,
    Value,
    advanced,
    apply_matrix,
    block_of_item,
    choose,
    divided,
    dot,
    is_finite,
    load_row,
    load_vector,
    magnitudes,
    minus,
    only,
    plus,
    pull_to_rows,
    scaled,
    store_partial_matrix,
    store_vector,
)

_POINTS = 512


@launchers.kernel
def project_kernel(
    matrix: Strided,
    points: Strided,
    src_origin: Strided,
    dst_origin: Strided,
    valid: Strided,
    count: Value,
    out: Pointer,
    seen: Pointer,
    grad: Strided,
    partial: Pointer,
    EPS: tl.constexpr,
    D: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Write the mapped points to `out`; or, given their `grad`, the points' gradient."""
    real: tl.constexpr = points.at.dtype.element_ty
    item, numbers, mask = block_of_item(count, BLOCK)
    numbers = numbers.to(tl.int64)
    matrix = advanced(matrix, item * matrix.strides[0])
    at = points.at + item * points.strides[0] + numbers * points.strides[1]
    given = load_vector(at, points.strides[2], mask, D, real)
    x = given
    if src_origin is not None:
        x = minus(
            x,
            load_vector(
                src_origin.at + item * src_origin.strides[0], src_origin.strides[1], True, D, real
            ),
        )
    tops, w = apply_matrix(matrix, x, D)
    y = divided(tops, w)
    ok = mask if valid is None else mask & (tl.load(valid.at + item * valid.strides[0]) != 0)
    keep = ok & is_finite(y)

    if grad is None:
        if dst_origin is not None:
            y = plus(
                y,
                load_vector(
                    dst_origin.at + item * dst_origin.strides[0],
                    dst_origin.strides[1],
                    True,
                    D,
                    real,
                ),
            )
        store_vector(out + (item * count + numbers) * D, choose(ok, y, given), mask, D)
        if seen is not None:
            slope, constant = load_row(matrix, D, D, real)
            terms = dot(magnitudes(slope), magnitudes(x)) + tl.abs(constant)
            tl.store(seen + item * count + numbers, keep & (w > 2 * EPS * terms), mask)
    else:
        at = grad.at + item * grad.strides[0] + numbers * grad.strides[1]
        g = load_vector(at, grad.strides[2], mask, D, real)
        rows = pull_to_rows(g, y, w, keep, D)
        if partial is not None:
            store_partial_matrix(partial, rows, only(keep, x), D)
        if out is not None:
            g_x = only(False, g)
            for row in tl.static_range(D + 1):
                g_x = plus(g_x, scaled(load_row(matrix, row, D, real)[0], rows[row]))
            store_vector(
                out + (item * count + numbers) * D, choose(ok, only(keep, g_x), g), mask, D
            )


def _launch(
    args: ProjectArgs,
    out: Tensor | None,
    seen: Tensor | None = None,
    grad: Tensor | None = None,
    partial: Tensor | None = None,
) -> Step:
    items, count, d = args.points.shape
    return launchers.launch(
        project_kernel,
        (items * math.ceil(count / _POINTS),),
        args.points,
        **launchers.strided(matrix=args.matrix, points=args.points, valid=args.valid, grad=grad),
        **launchers.strided(src_origin=args.src_origin, dst_origin=args.dst_origin),
        count=count,
        out=out,
        seen=seen,
        partial=partial,
        EPS=torch.finfo(args.points.dtype).eps,
        D=d,
        BLOCK=_POINTS,
    )


def forward(args: ProjectArgs, out: ProjectOut) -> Steps:
    yield _launch(args, out.out, seen=out.mask)


def backward(args: ProjectArgs, saved: ProjectOut, grad: Tensor, grads: Gradients) -> Steps:
    staging = Staging()
    partial = staging.in_parts(grads.get("matrix"), math.ceil(args.points.shape[1] / _POINTS))
    return staging.around(_launch(args, grads.get("points"), grad=grad, partial=partial))
