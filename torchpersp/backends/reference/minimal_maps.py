"""RANSAC's hypotheses: the maps through samples of as few matches as determine one."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...base import constants
from ...base.algebra import with_ones
from ...base.cuboids import dot
from .solve import solve

Fit = Callable[..., Any]  # This is the `fit` operator.


def _maps_through(src: Tensor, dst: Tensor) -> tuple[Tensor, Tensor]:
    """The maps through samples ``(..., 4, 2)``, and whether each is wide and unfolded."""
    sides = torch.stack([src, dst])
    a, b, c = (sides[..., [3 if i == n else n for i in range(4)], :] for n in range(3))
    b, c = b - a, c - a
    before, after = b[..., 0] * c[..., 1] - b[..., 1] * c[..., 0]
    winding = (before * after).sign()
    sound = ((after.abs() > constants.LEAST_TRIANGLE) & (winding * winding[..., 3:] > 0)).all(-1)
    points, images = (F.pad(side[..., :3, :], (0, 1), value=1) for side in sides)
    lines = torch.linalg.cross(points.roll(-1, -2), points.roll(1, -2))
    images = images * (after / (before * after[..., 3:]))[..., :3, None]
    return (images[..., None] * lines[..., None, :]).sum(-3), sound


def _completed(sides: Tensor, motion: str) -> Tensor:
    """Samples ``(2, ..., n, 2)`` of under four points, completed to the parallelograms that they
    imply.
    """
    points = list(sides.unbind(-2))
    if len(points) == 1:
        points.append(points[0] + constants.SRC_SPREAD)
    if motion == "rigid":
        edges = points[1] - points[0]
        lengths = edges.norm(dim=-1, keepdim=True)
        more = edges * (lengths[0] / lengths - 1) / 2
        points = [points[0] - more, points[1] + more]
    if len(points) == 2:
        x, y = (points[1] - points[0]).unbind(-1)
        points.append(points[0] + torch.stack([-y, x], -1))
    if len(points) == 3:
        points.append(points[1] + points[2] - points[0])
    return torch.stack(points, -2)


def minimal_maps(samples: Tensor, motion: str, fit: Fit) -> tuple[Tensor, Tensor]:
    """The maps through samples ``(2, K, M, n, d)`` of both sides, and flags ``(K, M)`` for usable
    ones.
    """
    if samples.shape[4] == 2:
        return _maps_through(*_completed(samples, motion))
    src, dst = samples.flatten(1, 2)
    if motion == "perspective":  # Any five points are a hypercuboid, though maybe not a convex one.
        maps, _ = solve(src, dst, check=False, wide=False, relative=False)
        denominators = dot(with_ones(src), maps[:, 3:])
        sound = ((denominators > 0) & denominators.isfinite()).all(1)
    else:
        maps, faults, _ = fit(src, dst, None, motion)
        sound = faults == 0
    apart = (dst[:, None] - dst[:, :, None]).square().sum(3) > constants.LEAST_TRIANGLE
    sound = sound & (apart.sum(2) == dst.shape[1] - 1).all(1)
    return maps.unflatten(0, samples.shape[1:3]), sound.view(samples.shape[1:3])
