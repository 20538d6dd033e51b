"""Matches between two images or volumes, with outliers: their votes, and their errors under maps.

Lengths in the destination are in thresholds. Matches that crowd together on either side share a
vote, so that repeats, and many points matched to one, count once.
"""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.constants import (
    CELL,
    FAR_GAPS,
    GLANCE,
    MOST_SRC_SPREAD,
    SCORE_REACH,
    SRC_SPREAD,
    USUAL_GAPS,
)
from ...base.small_tensors import constant

# These are the differences between neighbouring cells' keys along each axis. The third overflows
# and wraps round, as in a hash.
_STEPS, _KEY_BITS = (1, 2**31, 0x278DDE6E5FD29F05), 2**62 - 1
_MOST_ERRORS = 2**22  # At most this many errors are computed at once.


def _keys(points: Tensor, back: float) -> Tensor:
    cells = (points / CELL - back).nan_to_num(0).clamp(-1e9, 1e9).floor().long() + 2**30
    steps = constant(_STEPS[: points.shape[-1]], torch.int64, points.device)
    return (cells * steps).sum(-1) & _KEY_BITS


def crowding(points: Tensor, others: Tensor, chosen: Tensor) -> Tensor:
    """``(K, N)``: how many of the chosen `others` are in the 2^d cells nearest to each point."""
    keys, rows = _keys(others, 0).where(chosen, -1).sort(1).values, [_keys(points, 0.5)]
    for step in _STEPS[1 : points.shape[-1]]:
        rows += [(row + step) & _KEY_BITS for row in rows]
    starts = torch.cat(rows, 1)
    counts = torch.searchsorted(keys, starts + 2) - torch.searchsorted(keys, starts)
    return counts.unflatten(1, (len(rows), points.shape[1])).sum(1)


class Matches(NamedTuple):
    src: Tensor  # (K, N, d): centred on their median, and zero unless usable
    dst: Tensor
    usable: Tensor  # (K, N)
    spread: Tensor  # (K,): the spread of the destination

    def votes(self, chosen: Tensor, magnified: float = 1) -> Tensor:
        crowds = [crowding(side, side, chosen) for side in (self.src, self.dst * magnified)]
        return chosen.to(self.src.dtype) / torch.maximum(*crowds).clamp(min=1)

    def images(self, maps: Tensor) -> Tensor:
        """The mapped sources ``(K, M, N, d)`` under maps ``(K, M, d + 1, d + 1)``; NaN behind the
        horizon.
        """
        axes, columns = self.src[:, None, :, :, None].unbind(3), maps[:, :, None].unbind(4)
        linear = reduce(torch.add, map(torch.mul, columns, axes))
        tops, w = (linear + columns[-1]).split(len(axes), 3)
        return tops / w.where(w > 0, torch.nan)

    def nearness(self, maps: Tensor, reach: Tensor | float) -> Tensor:
        """``(K, M, N)``: 1 for a match with no error, 0 at an error of `reach`, and -1 if it is
        unusable.
        """
        errors = (self.images(maps) - self.dst[:, None]).square().sum(3)
        return (1 - errors / reach**2).nan_to_num(-1).where(self.usable[:, None], -1)

    def scores(self, maps: Tensor, votes: Tensor) -> Tensor:
        parts = maps.split(max(1, _MOST_ERRORS // max(1, votes.numel())), 1)
        return torch.cat(
            [
                (self.nearness(p, SCORE_REACH).relu().square() * votes[:, None]).sum(2)
                for p in parts
            ],
            1,
        )


def _typical(sides: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """For each side, a point that has close neighbours, and its distance from the nearest.

    That point is not a far outlier, even if most points are.
    """
    places = torch.arange(GLANCE, device=sides.device) * usable.sum(1, keepdim=True) // GLANCE
    rows = usable.byte().argsort(dim=1, descending=True, stable=True).gather(1, places)
    few = sides.take_along_dim(rows[None, :, :, None], 2)
    apart = (few[:, :, None] - few[:, :, :, None]).abs().sum(4)
    gaps, order = apart.where(apart > 0, torch.inf).amin(3, keepdim=True).sort(2)
    chosen = slice(GLANCE // 8, GLANCE // 8 + 1)
    return few.take_along_dim(order[:, :, chosen], 2), gaps[:, :, chosen]


def matches_of(
    src: Tensor, dst: Tensor, mask: Tensor | None, thresholds: Tensor, rescales: bool
) -> Matches:
    """The matches in normalised units, for `thresholds` ``(K,)``.

    Unless it `rescales`, the source is taken to have the destination's unit.
    """
    usable, threshold = src.isfinite().all(2) & dst.isfinite().all(2), thresholds[:, None, None]
    usable = usable if mask is None else usable & mask
    sides = torch.stack([src, dst]).where(usable[..., None], torch.nan)
    # NaN sorts last. On CUDA `nanmedian` has no deterministic form.
    middle = ((usable.sum(1) - 1) // 2).clamp(min=0)[:, None, None]
    centres = sides.sort(2).values.gather(2, middle.expand(2, -1, 1, src.shape[2]))
    near, gaps = _typical(sides, usable)
    is_far = (centres - near).abs().sum(3, keepdim=True) > FAR_GAPS * gaps
    sides = sides - near.where(is_far, centres)
    distances = sides.abs().sum(3).nan_to_num(torch.inf, torch.inf).sort(2).values
    place = (0.9 * usable.sum(1, keepdim=True)).long()
    spreads = distances.gather(2, place.expand(2, -1, -1))[..., None]
    unit = (USUAL_GAPS * gaps[0]).where(spreads[0] > FAR_GAPS * gaps[0], spreads[0])
    unit = unit / (spreads[1] / threshold).clamp(SRC_SPREAD, MOST_SRC_SPREAD)
    unit = unit.where((unit > 0) & rescales, threshold)
    src, dst = (t.where(usable[..., None], 0) for t in (sides[0] / unit, sides[1] / threshold))
    return Matches(src, dst, usable, (spreads[1] / threshold).flatten())
