"""The best perspective map of normalised pairs.

Points are ``(..., N, d)``, and weights ``(..., N, 1)`` add up to 1. A matrix's last entry is 1, its
weight at the centroid; the rest of its last row is its *tilt*. Given a tilt, the best top rows
solve linear equations, so only the tilt is searched for. Unlike a search in all the entries, that
can move the horizon past a point.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..constants import (
    CLEAR_GAIN,
    CLOSE_FIT,
    GAUSS_STEPS,
    MOST_DESCENTS,
    NEAR_HORIZON,
    SETTLED_GAIN,
    START_TILT,
    STILL_GAIN,
    ZERO_COST,
)
from ..tracing import is_free_to_read, is_recording_for_export, opaque_when_compiled

_UNROLLED_DESCENTS = 8  # in a recorded graph, which has every step


def _total(values: Tensor) -> Tensor:
    return values.sum((-2, -1), keepdim=True)


def _solved(hessian: Tensor, gradient: Tensor) -> Tensor:
    """The step to subtract from a matrix."""
    step = torch.linalg.inv_ex(hessian).inverse @ gradient.flatten(-2)[..., :-1, None]
    return F.pad(step.squeeze(-1), (0, 1)).unflatten(-1, gradient.shape[-2:])


def _is_positive(hessian: Tensor) -> Tensor:
    return (torch.linalg.cholesky_ex(hessian.detach()).info == 0)[..., None, None]


def _digits(like: Tensor) -> float:
    """What the tolerances, which are for float64, are multiplied by."""
    return torch.finfo(like.dtype).eps / torch.finfo(torch.float64).eps


class Problem(NamedTuple):
    x: Tensor  # homogeneous, and whitened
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
        """Of half the cost."""
        pulls = torch.cat([residuals, -(residuals * images).sum(-1, keepdim=True)], -1)
        return (pulls * (self.weights / w)).mT @ self.x

    def hessian(self, images: Tensor, w: Tensor | float, residuals: Tensor | float) -> Tensor:
        """Of half the cost, in the free entries; with zero residuals, Gauss and Newton's."""
        n, side = self.x.shape[-1], -(images + residuals)
        corner = (images * (images + 2 * residuals)).sum(-1, keepdim=True)
        unit = torch.eye(n - 1, dtype=side.dtype, device=side.device)
        top = torch.cat([unit.expand(*side.shape, n - 1), side[..., None]], -1)
        by_rows = torch.cat([top.flatten(-2), side, corner], -1) * (self.weights / w**2)
        by_columns = (self.x[..., None] * self.x[..., None, :]).flatten(-2)
        blocks = (by_rows.mT @ by_columns).unflatten(-1, (n, n)).unflatten(-3, (n, n))
        return blocks.transpose(-3, -2).flatten(-4, -3).flatten(-2)[..., :-1, :-1]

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
        """After two steps of Newton's, and whether those show a true minimum.

        From a minimum they have its first three derivatives, so the search needs no gradient.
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


@opaque_when_compiled("fit_search", lambda x, *_: x.new_empty(x.shape[0], x.shape[2], x.shape[2]))
def search(
    x: Tensor, y: Tensor, weights: Tensor, least_variance: Tensor, may_fold: Tensor
) -> Tensor:
    """From the algebraic fit; and, unless that comes close, from no tilt and along each axis.

    The last two arguments are ``(K, 1, 1)``; the variance is that of `y`.
    """
    problem, d = Problem(x, y, weights), y.shape[-1]
    level = F.pad(x.new_ones(len(x), 1, 1), (d, 0, d, 0))

    def judged(problem: Problem, starts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        found = _descend(problem, starts)
        folds = problem.folds(found)
        usable = problem.polished(found)[1] & (may_fold | ~folds)
        return found, problem.cost(found).where(usable, torch.inf), folds

    best, cost, folds = judged(
        problem, level - _solved(problem.hessian(y, 1, 0), problem.gradient(y, 1, -y))
    )
    close = ~folds & (cost < CLOSE_FIT * least_variance)
    rows: Tensor | slice = slice(None)
    if is_free_to_read(close):
        rows = (~close).flatten().nonzero()[:, 0]
        problem, may_fold = Problem(*(part[rows] for part in problem)), may_fold[rows]
    axes = START_TILT * torch.eye(d, d + 1, dtype=x.dtype, device=x.device)
    tilts = F.pad(torch.cat([0 * axes[:1], axes, -axes])[:, None, None], (0, 0, d, 0))
    chosen, cost = best[rows], cost[rows]
    for other, its_cost, _ in zip(*judged(problem, level[rows] + tilts)):
        better = ~close[rows] & (its_cost < CLEAR_GAIN * cost)
        chosen, cost = other.where(better, chosen), its_cost.where(better, cost)
    return chosen if isinstance(rows, slice) else best.index_copy(0, rows, chosen)


def softness(x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """``(K,)``: how far the linear equations for a map are from having one solution.

    With the same points on both sides, that asks whether they are in general position.
    """
    hessian = Problem(F.pad(x, (0, 1), value=1), y, weights).hessian(y, 1, 0)
    return torch.linalg.inv_ex(hessian).inverse.diagonal(0, 1, 2).abs().amax(1)
