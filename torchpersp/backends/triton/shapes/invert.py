"""3x3 inverses, with one thread for each, in float64. reference/invert.py defines which exist."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...declaration import Gradients
from ...operators.invert import InvertArgs, InvertOut
from ...steps import Step, Steps
from .. import launchers
from ..core.common import (
    OWN_EPS,
    Pointer,
    Strided,
    Value,
    Vector,
    adjugate,
    divided,
    dot,
    items_of_program,
    load_vertex,
    magnitudes,
    mix,
    only,
    permanent,
    scaled,
    store_vector,
)
from ..core.constants import ROUNDINGS


@triton.jit
def _rows(matrix: Strided, items: Value, mask: Value) -> tl.tuple:
    return (
        load_vertex(matrix, items, mask, 0, 3),
        load_vertex(matrix, items, mask, 1, 3),
        load_vertex(matrix, items, mask, 2, 3),
    )


@triton.jit
def _scale(row: Vector) -> Value:
    """A power of two that brings the row near 1: it rounds nothing, and keeps products in range."""
    largest = tl.maximum(tl.maximum(tl.abs(row[0]), tl.abs(row[1])), tl.abs(row[2]))
    return 1 / (largest.to(tl.int64, bitcast=True) >> 52 << 52).to(tl.float64, bitcast=True)


@triton.jit
def _rounding(rows: tl.tuple, adj: tl.tuple, EPS: tl.constexpr) -> Value:
    """How far one rounding of the entries, and one of the arithmetic, can move the determinant."""
    sensitivity = 0.0
    for row in tl.static_range(3):
        sensitivity += dot(magnitudes(rows[row]), magnitudes(adj[row]))
    return sensitivity * EPS + permanent(rows) * OWN_EPS


@launchers.kernel
def invert_kernel(
    matrix: Strided,
    valid: Pointer,
    count: Value,
    out: Pointer,
    grad: Strided,
    EPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Write the inverse Y; or, given its `grad` G, the matrix's gradient, which is -Y^T G Y^T."""
    items, mask = items_of_program(count, BLOCK)
    rows = _rows(matrix, items, mask)
    scales = _scale(rows[0]), _scale(rows[1]), _scale(rows[2])
    rows = scaled(rows[0], scales[0]), scaled(rows[1], scales[1]), scaled(rows[2], scales[2])
    adj = adjugate(rows)
    det = dot(adj[2], rows[2])
    columns = ()
    for row in tl.static_range(3):
        columns = columns + (scaled(divided(adj[row], det), scales[row]),)
    ok = mask
    if valid is not None:
        ok = tl.abs(det) > _rounding(rows, adj, EPS) * ROUNDINGS
        for entry in tl.static_range(9):
            ok &= tl.abs(columns[entry // 3][entry % 3].to(matrix.at.dtype.element_ty)) < float(
                "inf"
            )
    if grad is None:
        for entry in tl.static_range(9):
            value = tl.where(ok, columns[entry % 3][entry // 3], 1.0 * (entry % 4 == 0))
            tl.store(out + items * 9 + entry, value, mask)
        if valid is not None:
            tl.store(valid + items, ok, mask)
    else:
        g = _rows(grad, items, mask)
        for row in tl.static_range(3):
            result = scaled(mix(columns, mix(g, columns[row])), -1)
            store_vector(out + items * 9 + 3 * row, only(ok, result), mask, 3)


def _launch(args: InvertArgs, valid: Tensor | None, out: Tensor, grad: Tensor | None) -> Step:
    inputs, eps = (
        launchers.strided(matrix=args.matrix, grad=grad),
        torch.finfo(args.matrix.dtype).eps,
    )
    return launchers.launch_per_item(invert_kernel, out, **inputs, valid=valid, out=out, EPS=eps)


def forward(args: InvertArgs, out: InvertOut) -> Steps:
    yield _launch(args, out.valid, out.inverse, None)


def backward(args: InvertArgs, saved: InvertOut, grad: Tensor, grads: Gradients) -> Steps:
    yield _launch(args, saved.valid, grads["matrix"], grad)
