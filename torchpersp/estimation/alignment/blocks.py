"""Improving and judging maps by matching blocks of edges."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...backends import operators
from ...base.constants import LIGHTING, TINY
from ...base.motions import Motion
from ...geometry.matrices import quad_to_quad
from ...geometry.vertices import outline_like
from ...imaging.cropping import rectify
from ..refinement import refine
from ..robust import robust_fit
from .edges import blurred
from .pictures import Pair, sent
from .windows import Windows, windows

_TRIALS = 200
_WILD = 4  # A fit that moves a corner by more than this many search radii has diverged.
# Two pictures look alike if their local contrast correlates this well, with either sign.
_SAME_LOOK = 0.7


class Level(NamedTuple):
    """The settings of one round of matching. Lengths are in pixels of its windows."""

    side: int
    cells: int  # the number of cells along a side
    radius: int
    threshold: float  # the inlier threshold of the fit to the blocks
    steps: int  # the number of steps of `refine` after that fit
    doubt: float = 1  # In those steps, an outlying block has this weight relative to an inlier.
    # If true, those steps use local contrast where it correlates, since it is finer than edges.
    by_contrast: bool = False


class Scores(NamedTuple):
    """How well K maps match."""

    maps: Tensor
    inliers: Tensor  # the number of blocks that agree with the map to within a pixel
    likeness: Tensor  # the correlation of the edges
    # the sum of the edges' products, in standard deviations of such a sum with random signs
    evidence: Tensor

    def merit(self) -> Tensor:
        return self.evidence + self.inliers

    def best(self, count: int) -> "Scores":
        picks = self.merit().topk(min(count, len(self.maps))).indices
        return Scores(*(values[picks] for values in self))


class _Matches(NamedTuple):
    """The best offset of each of N blocks. Blocks are two cells wide, and overlap by one."""

    centres: Tensor  # (N, 2)
    ends: Tensor  # (K, N, 2): where each centre is found
    sharpness: Tensor  # (K, N): the curvature of the correlation at its peak
    has_peak: Tensor

    def misses(self, changes: Tensor) -> Tensor:
        distances = (sent(changes, self.centres)[0] - self.ends).norm(dim=2)
        return distances.where(self.has_peak, torch.inf).nan_to_num(torch.inf)


def _matches(seen: Windows, radius: int) -> _Matches:
    (count, _, height, width), reach, cell = seen.template.shape, 2 * radius + 1, seen.cell
    products = operators.correlate(seen.template, seen.image, reach).products
    sums = products.view(-1, height // cell, cell, width).sum(2).unflatten(2, (-1, cell)).sum(3)
    sums = F.avg_pool2d(sums, 2, 1).view(count, reach * reach, -1).mT
    peak, where = sums.max(2, keepdim=True)
    whole = torch.cat([where % reach, where // reach], 2)
    has_peak = ((whole > 0) & (whole < reach - 1)).all(2) & (peak[..., 0] > 0)
    # These are the strides of the offsets along x and along y.
    lines = where.new_tensor([1, reach])
    before, after = (sums.gather(2, (where + s * lines).clamp(0, reach**2 - 1)) for s in (-1, 1))
    bends = (2 * peak - before - after).clamp(min=TINY)
    down, across = (torch.arange(cell, n, cell, device=sums.device) - 0.5 for n in (height, width))
    centres = torch.cartesian_prod(down, across).flip(1).float()
    ends = centres + whole - radius + (after - before) / (2 * bends)
    return _Matches(centres, ends, bends.amin(2), has_peak)


def own_generator() -> torch.Generator:
    """A seeded generator, so that results repeat and the user's random numbers are left alone."""
    return torch.Generator().manual_seed(0)


def _weights(seen: Windows, misses: Tensor, level: Level) -> Tensor:
    size = seen.template.shape[2:]
    trust = (1 + (misses / level.threshold).square()) ** -2
    trust = trust.view(len(misses), 1, *(side // seen.cell - 1 for side in size))
    by_cell = F.avg_pool2d(trust, 2, 1, 1, count_include_pad=False)
    return level.doubt + F.interpolate(by_cell, size, mode="bilinear")


def _contrasts(seen: Windows, quads: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    """Both pictures' local contrast at one sign and strength, its weights, and its correlation."""
    (own, known), (other, shown) = seen.greys
    ours = operators.features(own, known).filtered[:, None, 1:-1, 1:-1]
    theirs = torch.stack([operators.features(other, shown).filtered, shown], 1)[..., 1:-1, 1:-1]
    view, present = rectify(theirs, quads, ours.shape[2:], on_invalid="mask").split(1, 1)
    # Near the edge of either picture, the two take their contrast from different pixels.
    whole = blurred(F.pad(known[:, None, 1:-1, 1:-1] * present, (1,) * 4), LIGHTING)[
        ..., 1:-1, 1:-1
    ]
    weights = weights * whole**8
    shared, first, second = (
        (a * b * weights).sum((1, 2, 3), keepdim=True)
        for a, b in ((ours, view), (ours, ours), (view, view))
    )
    likeness = shared.abs() / (first * second + TINY).sqrt()
    return ours * (shared / (first + TINY)), theirs[:, :1], weights, likeness


def improved(pair: Pair, maps: Tensor, level: Level, motion: Motion) -> Scores:
    """Improve maps by a robust fit to the blocks' best offsets, and then by Gauss-Newton on the
    edges.
    """
    radius = level.radius
    seen = windows(pair, maps, level.side, level.cells, radius)
    found, size = _matches(seen, radius), seen.template.shape[2:]
    changes = robust_fit(
        found.centres,
        found.ends,
        threshold=level.threshold,
        scores=found.sharpness,
        mask=found.has_peak,
        motion=motion,
        generator=own_generator(),
        trials=_TRIALS,
    ).matrix
    frame = outline_like(size, changes)
    quads, in_front = sent(changes, frame)
    is_sane = in_front.all(1) & ((quads - frame).abs().amax((1, 2)) < _WILD * radius)
    quads = quads.where(is_sane[:, None, None], frame) + radius
    if level.steps:
        weights = _weights(seen, found.misses(changes), level) if level.doubt < 1 else None
        given = seen.template, seen.image, quads
        if weights is not None and level.by_contrast:
            *contrasts, shown, likeness = _contrasts(seen, quads, weights)
            if (likeness > _SAME_LOOK).all():
                given, weights = (contrasts[0], contrasts[1], quads), shown
        refined = refine(
            *given, steps=level.steps, weights=weights, motion=motion, on_invalid="mask"
        )
        quads = refined.vertices

    changes = quad_to_quad(frame, quads - radius, on_invalid="mask")
    agree = found.misses(changes) < 1
    view = rectify(seen.image, quads, size, on_invalid="mask")
    products = view * seen.template
    total, spread, ours, theirs = (
        values.sum((1, 2, 3))
        for values in (products, products.square(), seen.template.square(), view.square())
    )
    return Scores(
        seen.after(maps, changes),
        agree.sum(1),
        total / (ours * theirs + TINY).sqrt(),
        total / (spread + TINY).sqrt() * seen.detail.clamp(max=1).to(total.dtype),
    )
