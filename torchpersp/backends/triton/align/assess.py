"""The cost and the covariance at a homography. reference/assess.py has the mathematics."""

import math

import triton
import triton.language as tl
from torch import Tensor

from ...declaration import Gradients
from ...operators.assess import AssessArgs, AssessOut
from ...steps import Steps
from .. import launchers
from ..core.common import Pointer, Strided, Value, advanced
from .blocks import (
    added_up,
    corner_entries,
    diagonal_matrix,
    diagonal_of,
    entries_of,
    inverted,
    load_basis,
    ridge_of,
    sandwiched,
    times,
)
from .gradients import gradients_of_sums, pull_to_pixels
from .sums import records_of


@triton.jit
def _by_change(homography: Strided, face: Value, D: tl.constexpr) -> tl.tuple:
    """The Jacobian of four vertices by a change of the homography, with a row for each coordinate.

    The indices of those 4 by 4 coordinates follow, and a mask of the ones that exist.
    """
    rows, columns, _, exists = entries_of(D)
    corners, axes = 4 * face + rows, columns
    own, bottom = (
        homography.at + axes[:, None] * homography.strides[1],
        homography.at + D * homography.strides[1] + 0 * axes[:, None],
    )
    shown = (axes < D)[:, None] & exists[None, :]
    point = corner_entries(corners[:, None], columns[None, :], D)
    # Each of a point's entries comes once in the first row of a flattened block.
    is_first = (rows == 0)[None, :] & exists[None, :]
    top = tl.sum(
        tl.load(own + columns[None, :] * homography.strides[2], shown & is_first, 0.0) * point, 1
    )
    w = tl.sum(tl.load(bottom + columns[None, :] * homography.strides[2], is_first, 0.0) * point, 1)
    slopes = tl.load(own + rows[None, :] * homography.strides[2], shown, 0.0)
    slopes -= (top / w)[:, None] * tl.load(
        bottom + rows[None, :] * homography.strides[2], shown, 0.0
    )
    return slopes * point / w[:, None], corners * D + axes, axes < D


@launchers.kernel
def assess_kernel(
    records: Pointer,
    parts: Value,
    homography: Strided,
    basis: Strided,
    count: Value,
    factor: Value,
    cost: Pointer,
    covariance: Pointer,
    totals: Pointer,
    D: tl.constexpr,
) -> None:
    item = tl.program_id(0).to(tl.int64)
    bread, _, misfit, weight = added_up(records, 2 * item, parts, D)
    tl.store(totals + 2 * item, misfit)
    tl.store(totals + 2 * item + 1, weight)
    tl.store(cost + item, tl.where(weight != 0, factor * misfit / weight, float("inf")))
    over, rows = (
        1 / ridge_of(tl.sum(diagonal_of(bread)), misfit),
        load_basis(basis, item, count, D),
    )
    prior = diagonal_matrix(tl.sum(rows * rows, 1))
    inverse = inverted(sandwiched(rows, bread) * over + prior, count)
    meat = sandwiched(rows, added_up(records, 2 * item + 1, parts, D)[0]) * over * over + prior
    of_change = sandwiched(times(tl.trans(rows), inverse), meat)
    homography = advanced(homography, item * homography.strides[0])
    covariance += item * (D << D) * (D << D)
    for faces in range((D - 1) * (D - 1)):
        left, down, has_row = _by_change(homography, faces // (D - 1), D)
        right, across, has_column = _by_change(homography, faces % (D - 1), D)
        block = times(times(left, of_change), tl.trans(right))
        at = covariance + down[:, None] * (D << D) + across[None, :]
        tl.store(at, block, has_row[:, None] & has_column[None, :])


@launchers.kernel
def assess_backward_kernel(
    totals: Pointer,
    grad: Strided,
    factor: Value,
    of_sums: Pointer,
    D: tl.constexpr,
) -> None:
    E: tl.constexpr = (D + 1) * (D + 1)
    item, places = tl.program_id(0).to(tl.int64), tl.arange(0, 512)
    misfit, weight = tl.load(totals + 2 * item), tl.load(totals + 2 * item + 1)
    of_misfit = factor * tl.load(grad.at + item * grad.strides[0]) / weight
    values = tl.where(places == E * E + E + 1, -of_misfit * misfit / weight, 0.0)
    values = tl.where(weight != 0, tl.where(places == E * E + E, of_misfit, values), 0.0)
    tl.store(of_sums + item * (E * E + 2 * E + 2) + places, values, places < E * E + 2 * E + 2)


def _shared(args: AssessArgs, out: AssessOut) -> launchers.Arguments:
    factor = 1.0 if math.isinf(args.delta) else 0.5
    return {"factor": factor, "totals": out.totals, "D": args.image.ndim - 2}


def forward(args: AssessArgs, out: AssessOut) -> Steps:
    records, adding_up = records_of(args, tables=2)
    yield adding_up
    yield launchers.launch(
        assess_kernel,
        (len(records),),
        records,
        maxnreg=launchers.ALL_REGISTERS,
        records=records,
        parts=records.shape[2],
        **launchers.strided(homography=args.homography, basis=args.basis),
        count=args.basis.shape[1],
        cost=out.cost,
        covariance=out.covariance,
        **_shared(args, out),
    )


def backward(args: AssessArgs, saved: AssessOut, grad: Tensor, grads: Gradients) -> Steps:
    of_sums = gradients_of_sums(args)
    given = launchers.strided(grad=grad) | _shared(args, saved)
    yield launchers.launch(assess_backward_kernel, (len(grad),), grad, **given, of_sums=of_sums)
    yield from pull_to_pixels(args, of_sums, grads)
