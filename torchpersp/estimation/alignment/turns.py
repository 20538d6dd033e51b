"""Guesses from correlating thumbnails of edges, at every turn and shift of one scale."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...base.algebra import times, translation
from ...base.constants import TINY
from ...geometry.matrices import inverse
from .edges import blurred, edge_field
from .pictures import Pair, Picture, scaling
from .rivals import quick_length

# A quarter turn is divided into one angle for each this many pixels of the thumbnail's side.
_PIXELS_A_TURN = 4.5
# A direction that prevails over this many pixels would match almost anywhere, so it is subtracted.
_BROAD = 4.0
# This fraction of the smaller thumbnail may overhang the other before the correlation wraps round.
_OVERHANG = 0.45
# A thumbnail's long side is capped at this many usual sides, since it is turned within a square.
_LONGEST = 2.5
_PEAKS = 3  # The best this many angles are kept at each scale.


def _field(picture: Picture, matrices: Tensor, size: Sequence[int], shrink: float) -> Tensor:
    matrices = times(matrices, translation(matrices.new_full((2,), -1)))
    views = picture.views(matrices, (size[0] + 2, size[1] + 2), shrink)
    field = edge_field(views)
    return field - blurred(field, _BROAD) * views.weights[:, None, 1:-1, 1:-1]


def _turned(picture: Picture, shrink: float, count: int, may_turn: bool) -> tuple[Tensor, Tensor]:
    """Thumbnails of the picture's edges at each angle, and the matrices from their pixels to its
    own.
    """
    like = picture.like
    side = math.ceil(min(math.hypot(*picture.size), 1.15 * max(picture.size)) / shrink)
    angles = torch.arange(4 * count, dtype=like.dtype, device=like.device) * (math.pi / 2 / count)
    cos, sin, zero = shrink * angles.cos(), shrink * angles.sin(), torch.zeros_like(angles)
    turns = torch.stack([cos, -sin, zero, sin, cos, zero, zero, zero, zero + 1], 1).view(-1, 3, 3)
    centre = translation((like.new_tensor(picture.size[::-1]) - 1) / 2)
    matrices = times(times(centre, turns), translation(like.new_full((2,), (1 - side) / 2)))
    first = _field(picture, matrices[: count if may_turn else 1], (side, side), shrink)
    # A quarter turn moves the pixels, and reverses each doubled angle.
    quarters = [first.rot90(n, (2, 3)) * (-1) ** n for n in range(4 if may_turn else 1)]
    return torch.cat(quarters), matrices


def guesses_at(pair: Pair, scale: float, side: int, may_turn: bool) -> tuple[Tensor, Tensor]:
    """The best maps at one scale, and their correlations in standard deviations of chance.

    `side` is that of the thumbnail of whichever picture shows less of the scene.
    """
    is_swapped = pair.template.side * scale > pair.image.side
    small, large = pair[::-1] if is_swapped else pair
    shrink, like = max(small.side, max(small.size) / _LONGEST) / side, small.like
    fields, to_small = _turned(small, shrink, round(side / _PIXELS_A_TURN), may_turn)
    shrink *= 1 / scale if is_swapped else scale
    size, to_large = [math.ceil(length / shrink) for length in large.size], scaling(shrink, like)
    wide, side = _field(large, to_large[None], size, shrink), fields.shape[-1]

    lengths = [quick_length(max(side, length + round(_OVERHANG * side))) for length in size]
    ours, theirs = torch.fft.rfft2(fields, lengths).conj(), torch.fft.rfft2(wide, lengths)
    sums = torch.fft.irfft2((ours[:, 0] * theirs[:, 0]).addcmul(ours[:, 1], theirs[:, 1]), lengths)
    peaks, rows = sums.amax(2).max(1)
    is_top = (peaks >= peaks.roll(1)) & (peaks >= peaks.roll(-1))
    peaks, best = (peaks * is_top).topk(min(_PEAKS, len(peaks)))
    places = torch.stack([sums[best, rows[best]].argmax(1), rows[best]], 1).to(like.dtype)
    # The correlation is periodic, so take the equivalent place that is nearest to the middle.
    period, centred = like.new_tensor(lengths[::-1]), (like.new_tensor(size[::-1]) - side) / 2
    places = places - period * ((places - centred) / period).round()
    maps = times(times(to_large, translation(places)), inverse(to_small[best]))
    deviation = (fields[0].square().sum() * wide.square().mean() + TINY).sqrt()
    return inverse(maps) if is_swapped else maps, peaks / deviation
