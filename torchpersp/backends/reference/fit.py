"""Least-squares maps. Points are ``(K, N, d)``, and weights ``(K, N, 1)``."""

from contextlib import nullcontext
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...base import constants
from ...base.compiling import opaque_when_compiled
from ...base.motions import least_pairs
from ...base.tracing import is_free_to_read
from .least_squares import Problem, search, softness
from .procrustes import best_rotation


class _Side(NamedTuple):
    centre: Tensor  # (K, 1, d)
    points: Tensor  # measured from the centre
    rounding: Tensor  # (K,): the rounding error of their coordinates


def _centred(points: Tensor, weights: Tensor, eps: float) -> _Side:
    anchor = (weights * points).sum(1, keepdim=True).detach()
    offset = (weights * (points - anchor)).sum(1, keepdim=True)
    centred = points - anchor - offset
    sizes = (points.abs() + 16 * centred.abs()).detach().where(weights > 0, 0)
    return _Side(anchor + offset, centred, eps * sizes.amax((1, 2)))


def _whitening(centred: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """A detached matrix that whitens the points as rows, and their least standard deviation."""
    d = centred.shape[-1]
    unit = torch.eye(d, dtype=centred.dtype, device=centred.device).expand(centred.shape[0], d, d)
    # This is the Gram-Schmidt process. The identity is appended with zero weight, to record it.
    columns = list(torch.cat([centred.detach(), unit], 1).split(1, -1))
    weights, spreads = F.pad(weights.detach(), (0, 0, 0, d)), []
    for i in range(d):
        spreads.append((weights * columns[i].square()).sum(1, keepdim=True).sqrt())
        columns[i] = columns[i] / spreads[i]
        for j in range(i + 1, d):
            columns[j] = columns[j] - columns[i] * (weights * columns[i] * columns[j]).sum(1, True)
    return torch.cat(columns, -1)[:, -d:], torch.cat(spreads, -1).amin((1, 2))


def _spread(side: _Side, weights: Tensor) -> Tensor:
    return (weights * side.points.square()).sum((1, 2), keepdim=True).detach().sqrt()


def _first_fault(*checks: tuple[Tensor, int]) -> Tensor:
    fault = torch.zeros_like(checks[0][0], dtype=torch.uint8)
    for ok, code in reversed(checks):
        fault = fault.where(ok, code)
    return fault


def _or_harmless(sound: Tensor, src: Tensor, dst: Tensor, mass: Tensor) -> list[Tensor]:
    """Replace the pairs of the items that are not sound by ones that have an exact fit."""
    count, d = src.shape[1:]
    unit = torch.eye(d, dtype=src.dtype, device=src.device)
    frame = torch.cat([0 * unit[:1], unit, 0 * unit[:1] + 2])
    frame = frame[torch.arange(count, device=src.device) % (d + 2)]
    sound = sound[:, None, None]
    return [src.where(sound, frame), dst.where(sound, frame), mass.where(sound, 1)]


def _sides(src: Tensor, dst: Tensor, mass: Tensor, eps: float) -> tuple[_Side, _Side, Tensor]:
    weights = mass / mass.sum(1, keepdim=True)
    return _centred(src, weights, eps), _centred(dst, weights, eps), weights


@opaque_when_compiled("fit_check", lambda x, *_: x.new_empty(x.shape[0], dtype=torch.uint8))
def _indeterminacy(
    x: Tensor, y: Tensor, weights: Tensor, x_rounding: Tensor, y_rounding: Tensor
) -> Tensor:
    """The error code for centred pairs that determine no perspective map, or 0."""
    white, blurs = [], []
    for points, rounding in ((x, x_rounding), (y, y_rounding)):
        whitening, spread = _whitening(points, weights)
        white.append(points @ whitening)
        blurs.append(rounding / spread)

    def is_determined(a: int, b: int) -> Tensor:
        noise = 64 * torch.finfo(x.dtype).eps + torch.maximum(blurs[a], blurs[b]) ** 2
        return softness(white[a], white[b], weights) * noise < 1

    return _first_fault(
        (is_determined(0, 0), constants.SRC_DEGENERATE),
        (is_determined(1, 1), constants.DST_DEGENERATE),
        (is_determined(0, 1), constants.FOLDED),
    )


def _degeneracy(x: _Side, y: _Side, weights: Tensor, motion: str) -> Tensor:
    if motion == "perspective":
        return _indeterminacy(x.points, y.points, weights, x.rounding, y.rounding)
    if motion in ("affine", "translation"):
        spans = x.rounding < _whitening(x.points, weights)[1]
        return _first_fault((spans | (motion == "translation"), constants.SRC_DEGENERATE))
    noise = x.rounding * _spread(y, weights).flatten() + y.rounding * _spread(x, weights).flatten()
    _, soft = best_rotation((weights * y.points).mT @ x.points)
    return _first_fault((noise * soft < 1, constants.NO_ROTATION))


def _perspective(x: _Side, y: _Side, weights: Tensor, unfolded: bool) -> tuple[Tensor, Tensor]:
    """The matrix between the centred sides, and ``(K, 1, 1)``: whether it is a minimum."""
    whitening, spread = _whitening(x.points, weights)[0], _spread(y, weights)
    problem = Problem(F.pad(x.points @ whitening, (0, 1), value=1), y.points / spread, weights)
    fixed = Problem(*(part.detach() for part in problem))
    y_whitening, least_spread = _whitening(fixed.y, weights)
    may_fold = torch.full_like(spread, not unfolded, dtype=torch.bool)
    variance = least_spread.square()[:, None, None]
    found = search(fixed.x, fixed.y, fixed.y @ y_whitening, fixed.weights, variance, may_fold)
    matrix, settled = problem.polished(found)
    settled = settled & ~fixed.folds(found) if unfolded else settled
    # This keeps the NaN of the unsettled items out of the gradient.
    if not (is_free_to_read(settled) and settled.all()):
        matrix = Problem(*(p.where(settled, p.detach()) for p in problem)).polished(found)[0]
        matrix = matrix.where(settled, found)
    matrix = torch.cat([matrix[:, :-1] * spread, matrix[:, -1:]], 1)
    return torch.cat([matrix[..., :-1] @ whitening.mT, matrix[..., -1:]], 2), settled


def _linear(x: Tensor, y: Tensor, weights: Tensor, motion: str) -> Tensor:
    """The ``(K, d, d)`` matrix between the centred sides, for a motion that has no perspective."""
    d = x.shape[2]
    if motion == "translation":
        return torch.eye(d, dtype=x.dtype, device=x.device).expand(x.shape[0], d, d)
    if motion == "affine":
        whitening, _ = _whitening(x, weights)
        x = x @ whitening
        return (
            (weights * y).mT @ x @ torch.linalg.inv_ex((weights * x).mT @ x).inverse @ whitening.mT
        )
    moments = (weights * y).mT @ x
    rotation, _ = best_rotation(moments)
    scale = (rotation * moments).sum((1, 2), True) / (weights * x.square()).sum((1, 2), True)
    return rotation if motion == "rigid" else scale * rotation


def _best(
    x: _Side, y: _Side, weights: Tensor, motion: str, unfolded: bool
) -> tuple[Tensor, Tensor]:
    d = x.points.shape[2]
    unit = torch.eye(d + 1, dtype=weights.dtype, device=weights.device)
    if motion == "perspective":
        matrix, settled = _perspective(x, y, weights, unfolded)
    else:
        matrix = F.pad(_linear(x.points, y.points, weights, motion), (0, 1, 0, 1)) + unit * unit[-1]
        settled = torch.ones_like(x.rounding, dtype=torch.bool)
    after, before = (unit + F.pad(shift.mT, (d, 0, 0, 1)) for shift in (y.centre, -x.centre))
    return after @ (matrix @ before), settled.flatten()


def fit(
    src: Tensor, dst: Tensor, weights: Tensor | None, motion: str, check: bool, unfolded: bool
) -> tuple[Tensor, Tensor, None]:
    """The matrices with the least weighted sum of squared distances, and each item's error code.

    They have w = 1 at the weighted centroid of `src`. The codes are uint8, named in constants.py.

    Args:
        src: ``(K, N, d)``.
        dst: likewise.
        weights: ``(K, N)``, or flags. A pair of weight zero is left out, whatever it holds.
        motion: "perspective", "affine", "similarity", "rigid" or "translation".
        check: look for faults. An item with one gets the identity, and no gradient.
        unfolded: a minimum does not count if it has a pair behind its horizon.
    """
    dtype, device, d = src.dtype, src.device, src.shape[2]
    eps, real = torch.finfo(dtype).eps, dtype if src.is_mps else torch.float64
    mass = (torch.ones_like(src[..., 0]) if weights is None else weights).to(real)[..., None]
    src, dst = (t.to(real).where((mass != 0) | t.isfinite(), 0) for t in (src, dst))
    fault = torch.zeros_like(src[:, 0, 0], dtype=torch.uint8)
    # Autocast leaves float64 alone.
    with nullcontext() if real == torch.float64 else torch.autocast(device.type, enabled=False):
        if check:
            fixed = _sides(src.detach(), dst.detach(), mass.detach(), eps)
            later = _degeneracy(*fixed, motion)
            fault = _first_fault(
                ((mass.isfinite() & (mass >= 0)).all(2).all(1), constants.BAD_WEIGHTS),
                ((mass > 0).sum((1, 2)) >= least_pairs(motion, d), constants.TOO_FEW),
                (src.isfinite().all(2).all(1), constants.SRC_NOT_FINITE),
                (later != constants.SRC_DEGENERATE, constants.SRC_DEGENERATE),
                (dst.isfinite().all(2).all(1), constants.DST_NOT_FINITE),
            )
            fault = fault.where(fault != 0, later)
            src, dst, mass = _or_harmless(fault == 0, src, dst, mass)
        matrix, settled = _best(*_sides(src, dst, mass, eps), motion, unfolded)
    if check:
        fault = fault.where((fault != 0) | settled, constants.NO_MINIMUM)
        matrix = matrix.where(
            fault[:, None, None] == 0, torch.eye(d + 1, dtype=real, device=device)
        )
    return matrix.to(dtype), fault, None
