"""The residuals of a template against an image, which `refine` and `assess` add up.

A *homography* takes the template, with sides from -1 to 1, to the image's pixels. Each value of the
template has a residual r, the image's value less its own. If a point p = (u, 1) of the template
goes to (I + X) p, that value changes by the sum of j[a] X[a, b] p[b], where j is its slope s
followed by -s . u. These products j[a] p[b] are its row of the Jacobian.
"""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.algebra import chained
from ...base.constants import EDGE_RAMP, RIDGE_OF_MISFIT, RIDGE_OF_TRACE, TINY
from ...base.pixels import pixel_coordinates
from .interpolate import reader


class Residuals(NamedTuple):
    """The residuals of K items with C channels of P pixels. Axes run x, y, z."""

    values: Tensor  # (K, C, P)
    clipped: Tensor  # (K, C, P): the values, clamped to delta
    shares: Tensor  # (K, C, P): clipped over values, which is Huber's weight
    weights: Tensor  # (K, C, P): 0 outside the image, and for what is not finite
    rows: Tensor  # (K, d + 1, C, P): j
    points: Tensor  # (d + 1, P): p
    fractions: Tensor  # (K, d, P): the fractional parts of the positions in the image
    spacings: Tensor  # (K, d, P): how many of the image's pixels lie between two of the template's

    def misfit(self) -> Tensor:
        """The weighted sum of the squares, or of twice Huber's loss."""
        return (self.weights * self.clipped * (2 * self.values - self.clipped)).sum((1, 2))

    def normal_matrix(self, factors: Tensor) -> Tensor:
        """J^T diag(factors) J, for the Jacobian J."""
        jj = (self.rows[:, :, None] * (self.rows * factors[:, None])[:, None]).sum(3)
        pp = self.points[:, None] * self.points
        sides = (len(self.points),) * 2
        sums = chained(jj.flatten(1, 2), pp.flatten(0, 1).mT).unflatten(2, sides)
        return sums.unflatten(1, sides).transpose(2, 3).flatten(3, 4).flatten(1, 2)

    def pull(self) -> Tensor:
        """J^T r, for the Jacobian J and the weighted, clipped residuals r."""
        jr = (self.rows * (self.weights * self.clipped)[:, None]).sum(2)
        return chained(jr, self.points.mT).flatten(1)


def _slope(template: Tensor, axis: int) -> Tensor:
    """The template's derivative along an axis, by central differences that are one-sided at the
    ends.
    """
    side = template.shape[axis]
    here = torch.arange(side, device=template.device)
    before, after = (here - 1).clamp(min=0), (here + 1).clamp(max=side - 1)
    rise = template.index_select(axis, after) - template.index_select(axis, before)
    return rise * side / (2 * (after - before)).view(-1, *[1] * (-1 - axis))


def residuals(
    template: Tensor,
    image: Tensor,
    homography: Tensor,
    weights: Tensor | None,
    index: Tensor | None,
    delta: float,
) -> Residuals:
    size, d, template = template.shape[2:], template.ndim - 2, template.to(homography.dtype)
    along = [
        (2 * x + 1) / side - 1 for x, side in zip(pixel_coordinates(size, homography), size[::-1])
    ]
    along = [u.expand(1, *size).flatten() for u in along]
    points = torch.stack([*along, torch.ones_like(along[0])])
    tops, w = (homography[..., None] * points).sum(2).split([d, 1], 1)
    ends = torch.stack([homography.new_ones(1) * (side - 1) for side in image.shape[:1:-1]])
    live = (w > 0) & ((tops > 0) & (tops < ends * w)).all(1, keepdim=True)
    w = w.where(live, 1)
    positions = tops.where(live, 0) / w
    depths = torch.where(2 * positions < ends, positions, ends - positions) / EDGE_RAMP
    cover = live.to(homography.dtype)
    for depth in depths.split(1, 1):
        cover = cover * depth.where(depth < 1, 1)
    cells = torch.minimum(positions.detach().floor(), ends - 1)
    fractions = positions - cells

    if index is None:
        index = torch.arange(image.shape[0], device=image.device)
    fetch, seen, is_whole = reader(image, index, homography.dtype), torch.zeros_like(w), live
    for corner in product((0, 1), repeat=d):
        tap = fetch([cell + step for cell, step in zip(cells.long().split(1, 1), corner)])
        is_whole, tap = is_whole & tap.isfinite(), tap.where(tap.isfinite(), 0)
        for fraction, step in zip(fractions.split(1, 1), corner):
            tap = tap * (fraction if step else 1 - fraction)
        seen = seen + tap
    values = seen - template.flatten(2)
    slopes = torch.stack([_slope(template, -1 - a).flatten(2) for a in range(d)], 1)
    counts = is_whole & (values.detach().square() + slopes.detach().square().sum(1)).isfinite()
    values, slopes = values.where(counts, 0), slopes.where(counts[:, None], 0)
    is_far = values.abs() > delta
    shares = torch.ones_like(values)
    if delta < torch.inf:
        shares = (delta / values.abs().where(is_far, 1)).where(is_far, 1)

    steps = torch.stack([2 * homography.new_ones(1) / side for side in size[::-1]])
    jacobians = homography[:, :d, :d, None] - positions[:, :, None] * homography[:, d:, :d, None]
    spacings = (jacobians * steps).detach().square().sum(2).sqrt() / w.detach()
    given = cover if weights is None else cover * weights.flatten(2)
    rows = torch.cat([slopes, -(slopes * points[:d, None]).sum(1, keepdim=True)], 1)
    return Residuals(
        values, shares * values, shares, given.where(counts, 0), rows, points, fractions, spacings
    )


def trace_of(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=1, dim2=2).sum(1)


def ridge_of(normal: Tensor, misfit: Tensor) -> Tensor:
    return RIDGE_OF_MISFIT * misfit + RIDGE_OF_TRACE * trace_of(normal) + TINY
