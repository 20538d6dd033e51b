"""One Gauss-Newton step. reference/refine.py has the mathematics.

cpu/csrc/align/refine.cpp derives the adjoint.
"""

import triton
import triton.language as tl
from torch import Tensor

from ...declaration import Gradients
from ...operators.refine import RefineArgs, RefineOut
from ...steps import Step, Steps
from .. import launchers
from ..core.common import Pointer, Strided, Value
from ..core.constants import LEAST_THICKNESS, LONGEST_CHANGE, ROUNDED_THICKNESS, SERIES_TERMS
from .blocks import (
    RIDGE_OF_MISFIT,
    RIDGE_OF_TRACE,
    TINY,
    added_up,
    applied,
    applied_transposed,
    column_of,
    corner_entries,
    diagonal_matrix,
    diagonal_of,
    entries_of,
    entry_of,
    exactly,
    inverted,
    load_basis,
    load_homography,
    ridge_of,
    row_of,
    sandwiched,
    store_homography,
    times,
)
from .gradients import gradients_of_sums, pull_to_pixels
from .sums import records_of


@triton.jit
def _is_sound(homography: Value, D: tl.constexpr) -> Value:
    axes = tl.arange(0, 4)
    images = times(corner_entries(tl.arange(0, 8)[:, None], axes[None, :], D), tl.trans(homography))
    w = column_of(images, D)
    vertices = tl.where(axes[None, :] < D, images / w[:, None], 0.0)
    extent = tl.max(tl.max(vertices, 0) - tl.min(vertices, 0))
    # The determinant is the last entry times that of its Schur complement.
    bottom = row_of(homography, D)
    last = entry_of(bottom, D)
    rest = homography - column_of(homography, D)[:, None] * bottom[None, :] / last
    i, j, k = axes[:, None, None], axes[None, :, None], axes[None, None, :]
    signs = tl.where((i < 3) & (j < 3) & (k < 3), (j - i) * (k - i) * (k - j) // 2, 0)
    third = row_of(rest, 2) if D == 3 else (axes == 2).to(tl.float64)
    terms = row_of(rest, 0)[:, None, None] * row_of(rest, 1)[None, :, None] * third[None, None, :]
    heaviest = tl.max(w)
    least_volume = tl.abs(tl.sum(signs * terms) * last) / (heaviest * heaviest * heaviest)
    least = (LEAST_THICKNESS * extent + ROUNDED_THICKNESS * tl.max(tl.abs(vertices))) * extent
    return (tl.min(w) > 0) & (least_volume > (least * extent * heaviest if D == 3 else least))


@triton.jit
def _exponential(at: Value, along: Value) -> tl.tuple:
    """The matrix exponential of `at`, and its derivative in the direction `along`."""
    one = diagonal_matrix(tl.full((4,), 1, tl.float64))
    series, slope = one, tl.zeros((4, 4), tl.float64)
    for n in range(SERIES_TERMS):
        slope = (times(along, series) + times(at, slope)) / (SERIES_TERMS - n)
        series = one + times(at, series) / (SERIES_TERMS - n)
    return series, slope


@launchers.kernel
def step_kernel(
    records: Pointer,
    parts: Value,
    homography: Strided,
    basis: Strided,
    count: Value,
    damping: Strided,
    sums: Pointer,
    moved: Pointer,
    grad: Strided,
    of_sums: Pointer,
    grad_basis: Pointer,
    grad_damping: Pointer,
    D: tl.constexpr,
) -> None:
    """Write `sums` and `moved`.

    Given the `grad` of `moved`, read `sums` and write the gradients.
    """
    E: tl.constexpr = (D + 1) * (D + 1)
    item = tl.program_id(0).to(tl.int64)
    _, _, numbers, exists = entries_of(D)
    places, both = numbers[:, None] * E + numbers[None, :], exists[:, None] & exists[None, :]
    sums += item * (E * E + E + 1)
    if grad is None:
        normal, pull, misfit, _weight = added_up(records, item, parts, D)
        tl.store(sums + places, normal, both)
        tl.store(sums + E * E + numbers, pull, exists)
        tl.store(sums + E * E + E, misfit)
    else:
        normal, misfit = tl.load(sums + places, both, 0.0), tl.load(sums + E * E + E)
        pull = tl.load(sums + E * E + numbers, exists, 0.0)
    start, rows = (
        load_homography(homography, item, D),
        load_basis(basis, item, count, D),
    )
    given = tl.load(damping.at + item * damping.strides[0])
    share, trace = tl.where(given > 0, given, 0.0), tl.sum(diagonal_of(normal))
    ridge, squares, reduced = (
        ridge_of(trace, misfit),
        tl.sum(rows * rows, 1),
        sandwiched(rows, normal),
    )
    diagonal = diagonal_of(reduced)
    inverse = inverted(reduced + diagonal_matrix(share * diagonal + ridge * squares), count)
    amounts = applied(inverse, applied(rows, pull))
    change = tl.reshape(applied_transposed(rows, amounts), (4, 4))
    square = tl.sum(change * change)
    shrink = tl.where(
        square > LONGEST_CHANGE * LONGEST_CHANGE, LONGEST_CHANGE / tl.sqrt(square), 1.0
    )
    series, _slope = _exponential(-shrink * change, change)
    ahead = times(start, series)
    is_taken = (trace > exactly(TINY)) & _is_sound(ahead, D)
    if grad is None:
        store_homography(moved + item * E, tl.where(is_taken, ahead, start), D)
    else:
        g = load_homography(grad, item, D)
        _series, slope = _exponential(-shrink * tl.trans(change), times(tl.trans(start), g))
        slope -= tl.where(shrink < 1, change * tl.sum(slope * change) / square, 0.0)
        of_change = tl.reshape(-shrink * slope, (16,))
        dual = applied(inverse, applied(rows, of_change))
        of_diagonal = -dual * amounts
        of_reduced = -(dual[:, None] * amounts[None, :] + amounts[:, None] * dual[None, :]) / 2
        of_reduced += diagonal_matrix(share * of_diagonal)
        of_ridge = tl.sum(of_diagonal * squares)
        of_normal = sandwiched(tl.trans(rows), of_reduced)
        of_normal += diagonal_matrix(tl.zeros((16,), tl.float64) + RIDGE_OF_TRACE * of_ridge)
        of_sums += item * (E * E + 2 * E + 2)
        tl.store(of_sums + places, tl.where(is_taken, of_normal, 0.0), both)
        tl.store(
            of_sums + E * E + numbers,
            tl.where(is_taken, applied_transposed(rows, dual), 0.0),
            exists,
        )
        tl.store(of_sums + E * E + E, tl.where(is_taken, RIDGE_OF_MISFIT * of_ridge, 0.0))
        tl.store(of_sums + E * E + E + 1, 0.0)
        store_homography(
            of_sums + E * E + E + 2, tl.where(is_taken, times(g, tl.trans(series)), g), D
        )
        if grad_damping is not None:
            of_damping = tl.sum(of_diagonal * diagonal)
            tl.store(grad_damping + item, tl.where(is_taken & (given > 0), of_damping, 0.0))
        if grad_basis is not None:
            of_rows = amounts[:, None] * of_change[None, :] + dual[:, None] * pull[None, :]
            of_rows += 2 * (
                ridge * of_diagonal[:, None] * rows + times(times(of_reduced, rows), normal)
            )
            k = tl.arange(0, 16)[:, None]
            at = grad_basis + (item * count + k) * E + numbers[None, :]
            tl.store(at, tl.where(is_taken, of_rows, 0.0), (k < count) & exists[None, :])


def _launch(
    args: RefineArgs, out: RefineOut, records: Tensor | None, grad: Tensor | None, grads: Gradients
) -> Step:
    return launchers.launch(
        step_kernel,
        (len(args.homography),),
        args.homography,
        maxnreg=launchers.ALL_REGISTERS,
        records=records,
        parts=None if records is None else records.shape[2],
        **launchers.strided(
            homography=args.homography, basis=args.basis, damping=args.damping, grad=grad
        ),
        count=args.basis.shape[1],
        sums=out.sums,
        moved=out.moved if grad is None else None,
        of_sums=grads.get("sums"),
        grad_basis=grads.get("basis"),
        grad_damping=grads.get("damping"),
        D=args.image.ndim - 2,
    )


def forward(args: RefineArgs, out: RefineOut) -> Steps:
    records, adding_up = records_of(args, tables=1)
    yield adding_up
    yield _launch(args, out, records, None, {})


def backward(args: RefineArgs, saved: RefineOut, grad: Tensor, grads: Gradients) -> Steps:
    of_sums = gradients_of_sums(args)
    yield _launch(args, saved, None, grad, grads | {"sums": of_sums})
    yield from pull_to_pixels(args, of_sums, grads)
