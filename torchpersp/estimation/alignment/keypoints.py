"""Guesses from matching patches round blobs, after Lowe's SIFT (2004).

They reach any overlap and any scale, but need pictures that look alike.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...backends import operators
from ...base.algebra import identity, times, translation
from ...base.constants import TINY
from ...base.motions import Motion
from ...base.statistics import slopes_of
from ...geometry.matrices import inverse
from ...geometry.vertices import outline_like
from ..robust import robust_fit
from .blocks import own_generator
from .edges import blurred
from .pictures import Picture, scaling, sent

# Lengths are in a level's pixels.
# Each level is smaller than the last by the first. The last level's sides exceed the second.
_STEP, _SMALLEST = 2**0.5, 28
_BLUR = 1.6
_PIXELS_A_BLOB, _FEWEST = 300, 12
_CLEARANCE = 4  # A blob must lie this far from the picture's edge.
# A patch has this many samples a side, at this distance from each other.
_PATCH, _SPACING = 12, 1.8
_DIRECTIONS, _CELLS = 32, 4
# This is Lowe's ratio test: the most for the best match's distance over the second best's.
_RATIO = 0.87
_TRIALS = 2000


class Keypoints(NamedTuple):
    places: Tensor  # (N, 2), in the picture's pixels
    descriptors: Tensor  # (N, 128), of length 1


def _vertex(before: Tensor, peak: Tensor, after: Tensor) -> Tensor:
    """The offset of the vertex of the parabola through three equally spaced values."""
    return (after - before) / (2 * (2 * peak - before - after) + TINY)


def _blobs(smooth: Tensor, weights: Tensor) -> Tensor:
    """The strongest peaks of the Hessian's determinant, of either sign, as x, y."""
    twice, across = 2 * smooth[1:-1, 1:-1], smooth[:, 2:] - smooth[:, :-2]
    xx, yy = smooth[1:-1, 2:] + smooth[1:-1, :-2], smooth[2:, 1:-1] + smooth[:-2, 1:-1]
    strength = ((xx - twice) * (yy - twice) - ((across[2:] - across[:-2]) / 4).square()).abs()
    strength, gap = F.pad(strength, (1, 1, 1, 1)), _CLEARANCE + 2
    rows = torch.maximum(torch.maximum(strength[:, 2:], strength[:, :-2]), strength[:, 1:-1])
    most = torch.maximum(torch.maximum(rows[2:], rows[:-2]), rows[1:-1])
    is_peak = (strength[1:-1, 1:-1] >= most) & (most > 0)
    y, x = (is_peak[gap - 1 : 1 - gap, gap - 1 : 1 - gap].nonzero() + gap).unbind(1)
    signs = x.new_tensor([-_CLEARANCE, _CLEARANCE])
    is_clear = weights[y[:, None, None] + signs[:, None], x[:, None, None] + signs].amin((1, 2))
    y, x = y[is_clear > 0.5], x[is_clear > 0.5]
    peak, best = strength[y, x].topk(min(len(x), int(weights.sum() / _PIXELS_A_BLOB) + _FEWEST))
    x, y = x[best], y[best]
    shifts = (
        _vertex(strength[y, x - 1], peak, strength[y, x + 1]),
        _vertex(strength[y - 1, x], peak, strength[y + 1, x]),
    )
    return torch.stack([x + shifts[0], y + shifts[1]], 1)


def _patches(smooth: Tensor, places: Tensor, angles: Tensor) -> Tensor:
    """The turned patch round each place, with a margin of one sample for its slopes."""
    cos, sin, zero = _SPACING * angles.cos(), _SPACING * angles.sin(), torch.zeros_like(angles)
    half = (_PATCH + 1) / 2
    x, y = places[:, 0] - half * (cos - sin), places[:, 1] - half * (sin + cos)
    matrices = torch.stack([cos, -sin, x, sin, cos, y, zero, zero, zero + 1], 1).view(-1, 3, 3)
    given = smooth[None, None], matrices, zero.long(), None, None, None, (_PATCH + 2,) * 2
    return operators.sample(*given, padding="border").out[:, 0]


def _directions(patches: Tensor) -> Tensor:
    """Each patch's dominant gradient direction, as an angle, with its middle counting the most."""
    x, y = slopes_of(patches)
    line = torch.linspace(-2, 2, _PATCH, dtype=x.dtype, device=x.device).square().div(-2).exp()
    votes = (torch.hypot(x, y) * (line[:, None] * line)).flatten(1)
    bins = (torch.atan2(y, x) * (_DIRECTIONS / math.tau)).round().long().flatten(1) % _DIRECTIONS
    counts = votes.new_zeros((len(x), _DIRECTIONS)).scatter_add_(1, bins, votes)
    for _ in range(4):
        counts = 2 * counts + counts.roll(1, 1) + counts.roll(-1, 1)
    peak, best = counts.max(1, keepdim=True)
    before, after = (counts.gather(1, (best + step) % _DIRECTIONS) for step in (-1, 1))
    return (best + _vertex(before, peak, after))[:, 0] * (math.tau / _DIRECTIONS)


def _described(patches: Tensor) -> Tensor:
    """For each cell, the square roots of how much gradient points each of eight ways."""
    x, y = (slope.flatten(1) for slope in slopes_of(patches))
    along = torch.stack([x, (x + y) * 0.5**0.5, y, (x - y) * 0.5**0.5], 1)
    along = along * (along.abs() / (torch.hypot(x, y)[:, None] + TINY))
    places, middles = (torch.arange(n, dtype=x.dtype, device=x.device) for n in (_PATCH, _CELLS))
    tents = (1 - ((places[:, None] + 0.5) * (_CELLS / _PATCH) - 0.5 - middles).abs()).relu()
    cells = torch.kron(tents, tents)
    signed, size = along @ cells, along.abs() @ cells
    roots = torch.cat([size + signed, size - signed], 1).flatten(1).relu().sqrt()
    return F.normalize(roots, dim=1, eps=TINY)


def keypoints_of(picture: Picture, shrink: float, tilt: Tensor | None = None) -> Keypoints:
    """The picture's keypoints, from the level that is `shrink` times smaller down to the smallest.

    `tilt` is a matrix that squeezes the picture first.
    """
    like = picture.like
    tilt = identity(3, like) if tilt is None else tilt
    corners = sent(tilt, outline_like(picture.size, like))[0]
    low, high = corners.aminmax(dim=0)
    to_picture, sides = times(inverse(tilt), translation(low + 0.5)), (high - low).tolist()
    places, patches = (
        [like.new_empty((0, 2))],
        [like.new_empty((0, _PATCH + 2, _PATCH + 2)).float()],
    )
    while min(sides) / shrink > _SMALLEST:
        matrix = times(to_picture, scaling(shrink, like))
        grey, weights = picture.views(
            matrix[None], [round(s / shrink) for s in sides[::-1]], shrink
        )
        smooth = blurred(grey / (grey.abs().max() + TINY), _BLUR)[0]
        found = _blobs(smooth, weights[0])
        upright = _patches(smooth, found, torch.zeros_like(found[:, 0]))
        patches.append(_patches(smooth, found, _directions(upright)))
        places.append(sent(matrix, found.to(like.dtype))[0])
        shrink *= _STEP
    return Keypoints(torch.cat(places), _described(torch.cat(patches)))


def guess_from(
    ours: Keypoints, theirs: Keypoints, motion: Motion, threshold: float
) -> tuple[Tensor, int]:
    """A batch of one map or none, and the number of separate places at which keypoints agree with
    it.
    """
    if not len(ours.places) or not len(theirs.places):
        return ours.places.new_empty((0, 3, 3)), 0
    likeness = ours.descriptors @ theirs.descriptors.mT
    best, which = likeness.max(1)
    # The second best match must lie elsewhere, since one blob is found at several levels.
    places = theirs.places.float()
    second = likeness.masked_fill_(torch.cdist(places[which], places) < 2 * threshold, -1).amax(1)
    ratios = ((1 - best).relu() / (1 - second).clamp(min=1e-6)).sqrt()
    kept = ratios < _RATIO
    src, dst = ours.places[kept], theirs.places[which[kept]]
    found = robust_fit(
        src,
        dst,
        threshold=threshold,
        scores=-ratios[kept],
        motion=motion,
        generator=own_generator(),
        trials=_TRIALS,
    )
    if not found.found:
        return found.matrix[None][:0], 0
    return found.matrix[None], len((dst[found.inliers] / (3 * threshold)).floor().unique(dim=0))
