"""How well two matched fields fix the corners of the template, by least squares.

The unknowns are those of `descend`: a matrix's first eight entries, in coordinates that run from -1
to 1 across the template. The errors of neighbouring pixels go together, so the variance is taken
from whole cells of pixels: Huber and White's sandwich estimator, with clusters.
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

_LEAST_CELL, _MOST_CELL, _CELLS_ACROSS = 3, 6, 12  # the first two are sides in pixels
_LEAST_NOISE = 0.002  # of a cell's energy: even a perfect match is taken to have so much
_LEAST_AGREEMENT = 0.25  # round a cell, for it to count; with twice as much it counts in full
_RIM = 2  # pixels on each side of the template at which a field has no slope
# How each unknown moves a point along x and then y, as a multiple of 1, x, y, xx, xy or yy.
_TERMS = ((1, 2, 0, 0, 0, 0, 3, 4), (0, 0, 0, 1, 2, 0, 4, 5))
_SIGNS = ((1, 1, 1, 0, 0, 0, -1, -1), (0, 0, 0, 1, 1, 1, -1, -1))


class Accuracy(NamedTuple):
    """For each of K matches. Lengths are in pixels, at the worst corner."""

    cells: Tensor  # how many cells, in effect, share in the correlation
    change: Tensor  # (K, 8): of the unknowns, to the best match nearby
    bias: Tensor  # how far that moves the corner
    scatter: Tensor  # the standard error that is then left, by the misfits alone
    deviation: Tensor  # the same, with the least noise added; infinite if the match is no peak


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
    """From products and then misfits: 1 where two fields are equal, 0 where they are unrelated."""
    return sums[:, -2:-1] / (sums[:, -2:-1].add(sums[:, -1:], alpha=0.5) + TINY)


def _cell_sums(pairs: Tensor, cell: int, is_unlike: bool) -> Tensor:
    """``(K, cells, 7)``: the match's curvature as a 2 by 2 matrix, its slope, and its products.

    Only slopes that both fields have can fix a corner; the noise of one cannot. But the edges of
    two sensors seldom coincide so well, and there each cell's own slopes count as far as it agrees.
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
    else:  # where they disagree there is only noise, or something in the way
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
    """Of two fields ``(K, 3, h - 2, w - 2)``. `free` projects onto the unknowns that may change."""
    size = template.shape[2] + 2, template.shape[3] + 2
    cell = min(_MOST_CELL, max(_LEAST_CELL, min(size) // _CELLS_ACROSS))
    # Each takes the other's weights too, so that they end alike where either picture does.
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
    reach = inverse @ corners  # from a pull on the unknowns to the corners' coordinates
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
