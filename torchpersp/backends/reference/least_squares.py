"""The best perspective map of normalised pairs, by variable projection.

Points are ``(..., N, d)``, and weights ``(..., N, 1)`` add up to 1. A matrix's last entry, its
denominator at the centroid, is 1; the rest of its last row is its *tilt*. Given a tilt, the best
top rows solve linear equations, so only the tilt is searched for. Unlike a search in all the
entries, that can move the horizon past a point.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...base.compiling import opaque_when_compiled
from ...base.constants import (
    CLEAR_GAIN,
    CLOSE_FIT,
    FAIR_FIT,
    GAUSS_STEPS,
    HOMOGENEOUS_SHIFT,
    HOMOGENEOUS_STEPS,
    MOST_DESCENTS,
    MOST_SURE,
    NEAR_HORIZON,
    SETTLED_GAIN,
    SPIRAL_WORK,
    STILL_GAIN,
    ZERO_COST,
)
from ...base.motions import spiral_of_tilts
from ...base.small_tensors import constant
from ...base.tracing import is_free_to_read, is_recording_for_export

_UNROLLED_DESCENTS = 8  # A recorded graph cannot stop early, so it takes this many steps.


def _total(values: Tensor) -> Tensor:
    return values.sum((-2, -1), keepdim=True)


def _solved(hessian: Tensor, gradient: Tensor) -> Tensor:
    """The step to subtract from a matrix."""
    step = torch.linalg.inv_ex(hessian).inverse @ gradient.flatten(-2)[..., :-1, None]
    return F.pad(step.squeeze(-1), (0, 1)).unflatten(-1, gradient.shape[-2:])


def _is_positive(hessian: Tensor) -> Tensor:
    return (torch.linalg.cholesky_ex(hessian.detach()).info == 0)[..., None, None]


def _digits(like: Tensor) -> float:
    """The factor on the tolerances, which are given for float64."""
    return torch.finfo(like.dtype).eps / torch.finfo(torch.float64).eps


class Problem(NamedTuple):
    x: Tensor  # in homogeneous coordinates, and whitened
    y: Tensor
    weights: Tensor

    def images(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        tops, w = (self.x @ matrix.mT).split([self.y.shape[-1], 1], -1)
        w = w.where((self.weights > 0) | (w.abs() > NEAR_HORIZON), 1)
        return tops / w, w

    def cost(self, matrix: Tensor) -> Tensor:
        cost = _total(self.weights * (self.images(matrix)[0] - self.y).square())
        return cost.nan_to_num(torch.inf, torch.inf)

    def folds(self, matrix: Tensor) -> Tensor:
        return _total((self.images(matrix)[1] <= 0) & (self.weights > 0)) > 0

    def gradient(self, images: Tensor, w: Tensor | float, residuals: Tensor) -> Tensor:
        """The gradient of half the cost."""
        pulls = torch.cat([residuals, -(residuals * images).sum(-1, keepdim=True)], -1)
        return (pulls * (self.weights / w)).mT @ self.x

    def hessian(self, images: Tensor, w: Tensor | float, residuals: Tensor | float) -> Tensor:
        """The Hessian in the free entries, which are all but the last."""
        return self.whole_hessian(images, w, residuals)[..., :-1, :-1]

    def whole_hessian(self, images: Tensor, w: Tensor | float, residuals: Tensor | float) -> Tensor:
        """The Hessian of half the cost.

        With zero residuals it is the Gauss-Newton approximation.
        """
        n, side = self.x.shape[-1], -(images + residuals)
        corner = (images * (images + 2 * residuals)).sum(-1, keepdim=True)
        unit = torch.eye(n - 1, dtype=side.dtype, device=side.device)
        top = torch.cat([unit.expand(*side.shape, n - 1), side[..., None]], -1)
        by_rows = torch.cat([top.flatten(-2), side, corner], -1) * (self.weights / w**2)
        by_columns = (self.x[..., None] * self.x[..., None, :]).flatten(-2)
        blocks = (by_rows.mT @ by_columns).unflatten(-1, (n, n)).unflatten(-3, (n, n))
        return blocks.transpose(-3, -2).flatten(-4, -3).flatten(-2)

    def equations(self, matrix: Tensor, curved: bool = True) -> tuple[Tensor, Tensor]:
        images, w = self.images(matrix)
        residuals = images - self.y
        return self.hessian(images, w, residuals * curved), self.gradient(images, w, residuals)

    def with_best_top(self, matrix: Tensor) -> Tensor:
        images, w = self.images(matrix)
        inverse = torch.linalg.inv_ex((self.x * (self.weights / w**2)).mT @ self.x).inverse
        change = ((images - self.y) * (self.weights / w)).mT @ self.x @ inverse
        return matrix - F.pad(change, (0, 0, 0, 1))

    def polished(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """The matrix after two Newton steps, and whether those show a true minimum.

        From a minimum the two steps have its first three derivatives, so the search itself needs no
        gradient.
        """
        start = self.cost(matrix)
        for _ in range(2):
            (hessian, gradient), cost = self.equations(matrix), self.cost(matrix)
            step = _solved(hessian, gradient)
            matrix = matrix - step
        zero = 100 * ZERO_COST * _digits(cost) ** 2
        still = _total(step * gradient) <= SETTLED_GAIN * _digits(cost) * cost + zero
        return matrix, _is_positive(hessian) & still & (cost <= 1.001 * start + zero)


def _descend(problem: Problem, matrix: Tensor) -> Tensor:
    """Levenberg and Marquardt's method, with Newton's Hessian after the first steps."""
    n, matrix = matrix.shape[-1], problem.with_best_top(matrix)
    cost, (hessian, gradient) = problem.cost(matrix), problem.equations(matrix, False)
    damping, going = torch.full_like(cost, 1e-2), cost == cost
    is_tilt = torch.diag(torch.arange(n * n - 1, device=cost.device) >= n * n - n)
    recorded = torch.compiler.is_compiling() or is_recording_for_export()
    for number in range(_UNROLLED_DESCENTS if recorded else MOST_DESCENTS):
        damped = hessian + is_tilt * (damping * cost / _total(matrix[..., -1:, :].square()))
        step, positive = _solved(damped, gradient), _is_positive(damped)
        least = STILL_GAIN * _digits(cost) ** 0.5 * cost + ZERO_COST * _digits(cost) ** 2
        going = going & ~(positive & (damping <= 1) & (_total(step * gradient) <= least))
        if is_free_to_read(going) and not going.any():
            break
        trial = problem.with_best_top(matrix - step)
        there = trial, problem.cost(trial), *problem.equations(trial, number + 1 >= GAUSS_STEPS)
        better = going & positive & (there[1] < cost)
        matrix, cost, hessian, gradient = (
            new.where(better, old) for new, old in zip(there, (matrix, cost, hessian, gradient))
        )
        damping = (damping / 10).where(better, (10 * damping).clamp(min=0.1))
    return matrix


def _homogeneous_tilt(x: Tensor, white: Tensor, weights: Tensor) -> Tensor:
    """``(K, d + 1)``: the tilt of the linear equations' solution of unit norm, by inverse
    iteration.
    """
    hessian = Problem(x, white, weights).whole_hessian(white, 1, 0)
    unit = torch.eye(hessian.shape[1], dtype=x.dtype, device=x.device)
    inverse, entries = torch.linalg.inv_ex(hessian + HOMOGENEOUS_SHIFT * unit).inverse, unit[:, -1:]
    for _ in range(HOMOGENEOUS_STEPS):
        entries = inverse @ entries
        entries = entries / entries[:, -1:]
    return entries[:, -x.shape[2] :, 0]


def _judged(problem: Problem, starts: Tensor, may_fold: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Descend from the starts. Return the matrices, their costs, and whether they fold.

    A cost is infinite if the matrix is no minimum, or folds where it may not.
    """
    found = _descend(problem, starts)
    folds = problem.folds(found)
    usable = problem.polished(found)[1] & (may_fold | ~folds)
    return found, problem.cost(found).where(usable, torch.inf), folds


@opaque_when_compiled("fit_search", lambda x, *_: x.new_empty((x.shape[0], x.shape[2], x.shape[2])))
def search(
    x: Tensor, y: Tensor, white: Tensor, weights: Tensor, least_variance: Tensor, may_fold: Tensor
) -> Tensor:
    """The best minimum from the algebraic fit, and from more starts if that one's cost is high.

    `white` is `y` whitened. The last two arguments are ``(K, 1, 1)``; the variance is that of `y`.
    """
    problem, d, count = Problem(x, y, weights), y.shape[-1], _total(weights > 0)
    level = F.pad(torch.ones_like(least_variance), (d, 0, d, 0))
    start = level - _solved(problem.hessian(y, 1, 0), problem.gradient(y, 1, -y))
    spiral = constant(spiral_of_tilts(d), x.dtype, x.device)[:, None].expand(-1, x.shape[0], -1)
    tilts = torch.cat([level[None, :, -1], _homogeneous_tilt(x, white, weights)[None], spiral])
    starts = torch.cat([start[None], F.pad(tilts[:, :, None], (0, 0, d, 0))])
    may_skip = is_free_to_read(x)  # Otherwise all the starts are tried at once.
    found, costs, folds = _judged(problem, starts[:1] if may_skip else starts, may_fold)
    best, cost = found[0], costs[0]
    misfit = (cost / (count.clamp(max=MOST_SURE) * least_variance)).where(~folds[0], torch.inf)
    more = (2 + (SPIRAL_WORK / count).floor() * (misfit >= FAIR_FIT)) * (misfit >= CLOSE_FIT)
    if may_skip and more.any():
        rows, last = more.flatten().nonzero()[:, 0], 1 + int(more.max())
        some = _judged(
            Problem(*(part[rows] for part in problem)), starts[:last, rows], may_fold[rows]
        )
        found, costs = (
            t.repeat(len(some[0]), 1, 1, 1).index_copy(1, rows, own)
            for t, own in zip((best, cost), some)
        )
    for n in range(1, found.shape[0]):
        better = (n <= more) & (costs[n] < CLEAR_GAIN * cost)
        best, cost = found[n].where(better, best), costs[n].where(better, cost)
    return best


def softness(x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """``(K,)``: the size of the inverse of the linear equations for a map; large if they are
    singular.

    With the same points on both sides, this asks whether the points are in general position.
    """
    hessian = Problem(F.pad(x, (0, 1), value=1), y, weights).hessian(y, 1, 0)
    return torch.linalg.inv_ex(hessian).inverse.diagonal(0, 1, 2).abs().amax(1)
