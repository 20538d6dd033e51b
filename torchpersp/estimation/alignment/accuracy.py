"""How accurately a match of two vector fields fixes the template's corners, by least squares.

The unknowns are those of `descend`: a matrix's first eight entries, in coordinates that run from -1
to 1 across the template. Neighbouring pixels have correlated errors, so the variance is taken from
square *cells* of pixels. That is Huber and White's sandwich estimator, with clusters.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...base.algebra import identity
from ...base.constants import TINY
from ...base.small_tensors import constant
from ...base.statistics import slopes_of
from ...base.tracing import widened

# A cell's side is the template's over _CELLS_ACROSS, but between the first two, in pixels.
_LEAST_CELL, _MOST_CELL, _CELLS_ACROSS = 3, 6, 12
# Even a perfect match is assumed to have this fraction of a cell's energy as noise.
_LEAST_NOISE = 0.002
# A cell starts to count at this agreement round it, and counts in full at twice as much.
_LEAST_AGREEMENT = 0.25
_RIM = 2  # This many pixels on each side of the template have no slope in a field.
# How each unknown moves a point along x and then y, as a multiple of 1, x, y, xx, xy or yy.
_TERMS = ((1, 2, 0, 0, 0, 0, 3, 4), (0, 0, 0, 1, 2, 0, 4, 5))
_SIGNS = ((1, 1, 1, 0, 0, 0, -1, -1), (0, 0, 0, 1, 1, 1, -1, -1))


class Accuracy(NamedTuple):
    """The accuracy of each of K matches. Lengths are in pixels, at the worst corner."""

    cells: Tensor  # the effective number of cells that contribute to the correlation
    change: Tensor  # (K, 8): the Newton step of the unknowns, to the best match nearby
    bias: Tensor  # how far that step moves the corner
    scatter: Tensor  # the standard error after that step, from the residuals alone
    deviation: Tensor  # the same with the least noise added; infinite if the match is not a peak


def _motions(size: tuple[int, int], cell: int, like: Tensor) -> Tensor:
    """``(cells + 4, 2, 8)``: how the unknowns move each cell's centre, and then each corner."""
    down, across = (
        constant(
            tuple(
                (n + min(n + cell, side - _RIM)) / side - 1 for n in range(_RIM, side - _RIM, cell)
            ),
            like.dtype,
            like.device,
        )
        for side in size
    )
    corners = constant(((-1, -1), (-1, 1), (1, -1), (1, 1)), like.dtype, like.device)
    y, x = torch.cat([torch.cartesian_prod(down, across).view(-1, 2), corners]).unbind(1)
    terms = torch.stack([torch.ones_like(x), x, y, x * x, x * y, y * y], 1)
    factors = tuple(tuple(sign * side / 2 for sign in row) for row, side in zip(_SIGNS, size[::-1]))
    return terms[:, constant(_TERMS, torch.int64, like.device)] * constant(
        factors, like.dtype, like.device
    )


def _agreement(sums: Tensor) -> Tensor:
    """1 where two fields are equal, and 0 where they are unrelated.

    The last two channels of `sums` are those of their products and of their squared differences.
    """
    return sums[:, -2:-1] / (sums[:, -2:-1].add(sums[:, -1:], alpha=0.5) + TINY)


def _cell_sums(pairs: Tensor, cell: int, is_unlike: bool) -> Tensor:
    """``(K, cells, 7)``: each cell's 2x2 Hessian of the match, its gradient, and its correlation.

    Only slopes that both fields have can fix a corner, since one field's noise cannot. But the
    edges from two kinds of sensor seldom coincide so well. There each field's own slopes count, in
    proportion to the cell's agreement.
    """
    (a, b), (x, y) = pairs[..., 1:-1, 1:-1].unbind(1), slopes_of(pairs)
    (ax, bx), (ay, by), misfit = x.unbind(1), y.unbind(1), a - b
    if is_unlike:
        bends = (x * x).mean(1), (x * y).sum(1), (y * y).mean(1)
    else:
        bends = ax * bx, (ax * by).addcmul_(ay, bx), ay * by
    planes = *bends, misfit * (ax + bx), misfit * (ay + by), a * b, misfit * misfit
    sums = F.avg_pool2d(torch.stack(planes, 1).sum(2), cell, ceil_mode=True, divisor_override=1)
    if is_unlike:
        sums[:, :3] *= _agreement(sums)
    else:  # Where the fields disagree there is only noise, or an occlusion.
        nearby = _agreement(F.avg_pool2d(sums[:, 5:], 3, 1, 1))
        sums[:, :5] *= (nearby / _LEAST_AGREEMENT - 1).clamp(0, 1) * _agreement(
            sums
        ).relu().square()
    sums = widened(sums.flatten(2).mT)
    order = constant((0, 1, 1, 2, 3, 4, 5), torch.int64, sums.device)
    return sums.index_select(2, order) * constant(
        (1, 0.5, 0.5, 1, 1, 1, 1), sums.dtype, sums.device
    )


def accuracy_of(template: Tensor, view: Tensor, free: Tensor | None, is_unlike: bool) -> Accuracy:
    """The accuracy of the match of two fields ``(K, 3, h - 2, w - 2)``.

    `free` projects onto the unknowns that may change. `is_unlike` says that the sensors differ.
    """
    size = template.shape[2] + 2, template.shape[3] + 2
    cell = min(_MOST_CELL, max(_LEAST_CELL, min(size) // _CELLS_ACROSS))
    # Each field takes the other's weights too, so that both fade out where either picture ends.
    pairs = torch.stack([template[:, :2] * view[:, 2:], view[:, :2] * template[:, 2:]], 1)
    pairs = pairs * (pairs.square().sum((2, 3, 4), keepdim=True) + TINY).rsqrt()
    curvatures, slopes, products = _cell_sums(pairs, cell, is_unlike).split([4, 2, 1], 2)
    cells = products.sum(1).square() / (products.square().sum(1) + TINY)

    motions = _motions(size, cell, slopes)
    motions = motions if free is None else motions @ widened(free)
    inside, corners = motions[:-4], motions[-4:].flatten(0, 1).mT
    forces = torch.einsum("kcij,cju->kciu", curvatures.unflatten(2, (2, 2)), inside).flatten(1, 2)
    hessian = inside.flatten(0, 1).mT @ forces
    if free is not None:
        hessian = hessian + (identity(8, hessian) - free) * hessian[:, 2:3, 2:3].abs()
    inverse = torch.linalg.inv_ex(hessian).inverse
    change = slopes.flatten(1)[:, None] @ inside.flatten(0, 1) @ inverse
    left_over = slopes - (forces @ change.mT).view_as(slopes)
    # This takes a gradient of the unknowns to the change of the corners' coordinates.
    reach = inverse @ corners
    errors = (left_over[..., None] * inside).sum(2) @ reach
    variances, least = errors.square().sum(1), (reach * corners).sum(1) * _LEAST_NOISE / cells
    scatter, deviation = (
        torch.stack([variances, variances + least]).unflatten(2, (4, 2)).sum(3).amax(2).sqrt()
    )
    deviation = deviation.where(torch.linalg.cholesky_ex(hessian).info == 0, torch.inf)
    bias = (change @ corners).view(-1, 4, 2).norm(dim=2).amax(1)
    return Accuracy(
        *(t.to(pairs.dtype) for t in (cells[:, 0], change[:, 0], bias, scatter, deviation))
    )
