"""How unlikely a map's inliers would be, if the matches had been paired off at random.

The evidence lies in the errors that were reached, not in the threshold that was allowed. So it is
weighed within several radii, and the strongest counts, as in Moisan and Stival's *a contrario* fit.
Lengths are in thresholds.
"""

import math

import torch
from torch import Tensor

from ...base.constants import CELL, MOST_MAPS, RADII, RADIUS_STEP
from ...base.small_tensors import constant
from .matches import Matches, crowding


def _density_round_inliers(matches: Matches, inliers: Tensor, counts: Tensor, size: int) -> Tensor:
    """The density of destinations round the inliers, not counting one sample.

    Outliers far from the inliers do not lower it.
    """
    middle = (inliers.sum(1, keepdim=True) // 2).clamp(max=inliers.shape[1] - 1)

    def median(values: Tensor) -> Tensor:
        return values.where(inliers, torch.inf).sort(1).values.gather(1, middle)

    d = matches.dst.shape[2]
    distances = torch.stack([(x - median(x)).abs() for x in matches.dst.unbind(2)]).sum(0)
    largest = distances.where(inliers, 0).amax(1, keepdim=True)
    reach = torch.minimum(2 * median(distances), largest).clamp(min=1)
    near = ((distances <= reach) * counts).sum(1) - size
    return near.clamp(min=1) / (2**d / math.factorial(d) * reach[:, 0] ** d)


def _share_near(sides: Tensor, inliers: Tensor, usable: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The fraction of all pairs of mapped source and destination within about 1 along `axes`."""
    images, dst = sides * (constant(axes, sides.dtype, sides.device) * CELL)
    # An inlier's neighbours are right too, and say nothing of chance.
    nearby = crowding(images, dst, usable & ~inliers).where(inliers, crowding(images, dst, usable))
    nearby = nearby.where(usable & images.isfinite().all(2), 0).sum(1).to(sides.dtype)
    return nearby / usable.sum(1).square()


def log_alarms(
    matches: Matches, maps: Tensor, inliers: Tensor, on_line: Tensor, lines: Tensor, size: int
) -> Tensor:
    """``(K,)``: the logarithm of the expected number of chance maps with as much support.

    Args:
        matches: all of them.
        maps: ``(K, 1, d + 1, d + 1)``.
        inliers: ``(K, N)``, of those.
        on_line: ``(K, N)``: the matches of any lines, which count for only what a line can fix.
        lines: ``(K,)``: how many of those there are.
        size: of a sample.
    """
    count, images = matches.usable.sum(1).to(maps.dtype), matches.images(maps)[:, 0]
    votes, errors = matches.votes(inliers & ~on_line), (images - matches.dst).norm(dim=2)
    counts = votes.where(inliers & ~on_line, matches.usable)
    density = _density_round_inliers(matches, inliers, counts, size)
    samples = torch.stack([(count - n) / (n + 1) for n in range(size)]).prod(0).clamp(1, MOST_MAPS)
    d = images.shape[2]
    unit_ball = math.pi if d == 2 else 4 / 3 * math.pi
    least = torch.full_like(count, torch.inf)
    for n in range(RADII):
        within = inliers & (errors <= RADIUS_STEP**-n) if n else inliers
        distinct = (votes * within).sum(1) + (lines * (size - 1)).minimum((within & on_line).sum(1))
        excess = distinct - size
        # The fit has drawn the map towards its inliers, and the more so the fewer they are.
        reach = (RADIUS_STEP**-n * distinct / excess).nan_to_num(1).clamp(1e-9, 1)
        sides = torch.stack([images, matches.dst]) / reach[:, None, None]
        near = _share_near(sides, inliers, matches.usable, (1,) * d)
        mean = unit_ball * torch.maximum(near * count / 2**d, density * reach**d)
        # Points on a lattice coincide exactly by chance, and each axis alone shows that sooner.
        if n:
            alone = (tuple(int(a == axis) for a in range(d)) for axis in range(d))
            shares = [_share_near(sides, inliers, matches.usable, axes) for axes in alone]
            mean = torch.maximum(torch.stack(shares).prod(0) * count, mean)
        # This is Chernoff's bound on the tail of the Poisson distribution, with Stirling's factor.
        chance = excess * (1 + (mean / excess).log()) - mean - (2 * math.pi * excess).log() / 2
        alarms = chance + (samples * (RADII if n else 1)).log()
        # A line has so many matches that a few are within any radius, so only the widest counts.
        weighed = (excess > mean) & ((lines == 0) | (n == 0))
        least = torch.minimum(least, alarms.where(weighed, torch.inf))
    return least
