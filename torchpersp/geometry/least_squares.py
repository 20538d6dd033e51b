"""The search behind `fit`. Points are ``(K, N, d)``, and weights ``(K, N, 1)`` add up to 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.tracing import is_free_to_read, opaque_when_compiled
from .algebra import identity, times, translation, with_ones

_STEPS = 10  # of the search, where stopping early would mean reading the device
_MOST_STEPS = 60


class _Problem(NamedTuple):
    """Normalised pairs. The unknown matrix's last entry is 1: its weight at the centroid."""

    x: Tensor  # (..., N, d + 1), homogeneous
    y: Tensor  # (..., N, d)
    weights: Tensor  # (..., N, 1), adding up to 1

    def images(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        tops, w = (self.x @ matrix.mT).split([self.y.shape[-1], 1], -1)
        w = w.where((self.weights > 0) | (w.abs() > 1e-3), 1)  # an unused point may lie anywhere
        return tops / w, w

    def cost(self, matrix: Tensor) -> Tensor:
        cost = (self.weights * (self.images(matrix)[0] - self.y).square()).sum(
            (-2, -1), keepdim=True
        )
        return cost.nan_to_num(torch.inf)

    def hessian(self, images: Tensor, w: Tensor | float, residuals: Tensor) -> Tensor:
        """Of half the cost, in the free entries; with zero residuals, Gauss and Newton's."""
        n = self.x.shape[-1]
        side = -(images + residuals)
        corner = (images * (images + 2 * residuals)).sum(-1, keepdim=True)
        top = torch.cat([identity(n - 1, side).expand(*side.shape, n - 1), side[..., None]], -1)
        by_rows = torch.cat([top.flatten(-2), side, corner], -1) * (self.weights / w**2)
        by_columns = (self.x[..., None] * self.x[..., None, :]).flatten(-2)
        blocks = (by_rows.mT @ by_columns).unflatten(-1, (n, n)).unflatten(-3, (n, n))
        return blocks.transpose(-3, -2).flatten(-4, -3).flatten(-2)[..., :-1, :-1]

    def step(self, hessian: Tensor, images: Tensor, w: Tensor | float, residuals: Tensor) -> Tensor:
        """What to subtract from the matrix."""
        n = self.x.shape[-1]
        pulls = torch.cat([residuals, -(residuals * images).sum(-1, keepdim=True)], -1)
        gradient = ((pulls * (self.weights / w)).mT @ self.x).flatten(-2)[..., :-1, None]
        step = (torch.linalg.inv_ex(hessian).inverse @ gradient).squeeze(-1)
        return torch.nn.functional.pad(step, (0, 1)).unflatten(-1, (n, n))


@opaque_when_compiled("fit_search", lambda x, *_: x.new_empty(x.shape[0], x.shape[2], x.shape[2]))
def _search(x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """Levenberg and Marquardt's descent, from the algebraic fit and from the affine one."""
    problem = _Problem(x, y, weights)
    n, none = x.shape[-1], torch.zeros_like(y)
    start = torch.nn.functional.pad(x.new_ones(1, 1), (n - 1, 0, n - 1, 0))
    algebraic = start - problem.step(problem.hessian(y, 1, none), y, 1, -y)
    affine = start + torch.nn.functional.pad((weights * y).mT @ x, (0, 0, 0, 1))  # x is whitened
    matrix = torch.stack([algebraic, affine])
    cost = problem.cost(matrix)
    damping, early = torch.full_like(cost, 1e-4), is_free_to_read(cost)
    for _ in range(_MOST_STEPS if early else _STEPS):
        images, w = problem.images(matrix)
        hessian = problem.hessian(images, w, none)
        hessian = hessian * (1 + damping * identity(n * n - 1, x))
        step = problem.step(hessian, images, w, images - y)
        trial = problem.cost(matrix - step)
        better = trial < cost
        matrix, cost = torch.where(better, matrix - step, matrix), torch.minimum(trial, cost)
        damping = damping * torch.where(better, 0.1, 30.0)
        if early and not (step.abs() > torch.finfo(x.dtype).eps ** 0.5).any():
            break
    return torch.where(cost[1] < cost[0], matrix[1], matrix[0])


def _minimise(problem: _Problem) -> Tensor:
    fixed = _Problem(*(part.detach() for part in problem))
    found = matrix = _search(*problem)
    # From the minimum, one Newton step has the minimum's first derivative, and two its second and
    # third. So the search needs no gradient.
    for _ in range(2):
        images, w = problem.images(matrix)
        residuals = images - problem.y
        matrix = matrix - problem.step(problem.hessian(images, w, residuals), images, w, residuals)
    polished = (
        fixed.cost(matrix.detach())
        <= 1.001 * fixed.cost(found) + torch.finfo(w.dtype).eps ** 2 * 16
    )
    return torch.where(polished, matrix, found + (matrix - matrix.detach()).nan_to_num(0))


def _widened(*tensors: Tensor) -> list[Tensor]:
    """float64 where it is free: a point near the horizon leaves float32 too few digits."""
    return [t.double() if is_free_to_read(t) else t for t in tensors]


def _centre(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The centroid ``(K, 1, d)``, and the points relative to it."""
    anchor = (weights * points).sum(-2, keepdim=True).detach()
    offset = (weights * (points - anchor)).sum(-2, keepdim=True)
    return anchor + offset, points - anchor - offset


def _whitening(centred: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """A constant matrix for rows that makes the covariance the identity, and the least spread."""
    d = centred.shape[-1]
    unit = identity(d, centred).expand(centred.shape[0], d, d)
    # Gram and Schmidt's process, with the identity riding along under zero weight.
    columns = list(torch.cat([centred.detach(), unit], 1).split(1, -1))
    weights, spreads = torch.nn.functional.pad(weights.detach(), (0, 0, 0, d)), []
    for i in range(d):
        spreads.append((weights * columns[i].square()).sum(1, keepdim=True).sqrt())
        columns[i] = columns[i] / spreads[i]
        for j in range(i + 1, d):
            columns[j] = columns[j] - columns[i] * (weights * columns[i] * columns[j]).sum(1, True)
    return torch.cat(columns, -1)[:, -d:], torch.cat(spreads, -1).amin((1, 2))


@opaque_when_compiled("fit_check", lambda src, *_: src.new_empty(src.shape[0], dtype=torch.bool))
def is_determined(src: Tensor, dst: Tensor, weights: Tensor) -> Tensor:
    """Whether the linear equations for a map with weight 1 at the centroid have one solution.

    With the same points on both sides, that asks whether they are in general position.
    """
    eps, white, blur = torch.finfo(src.dtype).eps, [], []
    src, dst, weights = _widened(src, dst, weights)
    for points in (src, dst):
        _, centred = _centre(points, weights)
        whitening, spread = _whitening(centred, weights)
        white.append(centred @ whitening)
        blur.append(
            eps * (points.abs() + 16 * centred.abs()).where(weights > 0, 0).amax((1, 2)) / spread
        )
    x, y = white
    hessian = _Problem(with_ones(x), y, weights).hessian(y, 1, torch.zeros_like(y))
    softness = torch.linalg.inv_ex(hessian).inverse.abs().amax((1, 2))
    return softness * (64 * torch.finfo(x.dtype).eps + torch.maximum(*blur) ** 2) < 1


def best_matrix(src: Tensor, dst: Tensor, weights: Tensor) -> Tensor:
    """The least-squares matrix, found in normalised coordinates."""
    dtype, (src, dst, weights) = src.dtype, _widened(src, dst, weights)
    (src_centre, x), (dst_centre, y) = _centre(src, weights), _centre(dst, weights)
    whitening, _ = _whitening(x, weights)
    spread = (weights * y.square()).sum((1, 2), keepdim=True).sqrt().detach()
    matrix = _minimise(_Problem(with_ones(x @ whitening), y / spread, weights))
    matrix = torch.cat([matrix[:, :-1] * spread, matrix[:, -1:]], 1)
    matrix = torch.cat([matrix[..., :-1] @ whitening.mT, matrix[..., -1:]], 2)
    return times(translation(dst_centre[:, 0]), times(matrix, translation(-src_centre[:, 0]))).to(
        dtype
    )
