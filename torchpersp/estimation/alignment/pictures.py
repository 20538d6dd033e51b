"""One grey picture with its pyramid, which can be resampled through any matrix."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...backends import operators
from ...base.algebra import chained, times, with_ones
from ...base.tracing import widened

_SMALLEST_LEVEL = 32
# Below this fraction of the brightest value is black, since a border saved as JPEG is not quite 0.
_BLACK = 0.02
_STRAIGHT_ENOUGH = 0.6  # A border is straight if this fraction of its boundary is.
_PLAIN_ENOUGH = 0.8  # A shape is plain if this fraction of its pixels have nearly one value.


def scaling(factor: float, like: Tensor) -> Tensor:
    """The matrix from a picture's pixels to those of one that is `factor` times as large."""
    shift = (factor - 1) / 2
    return like.new_tensor([[factor, 0, shift], [0, factor, shift], [0, 0, 1]])


def sent(matrices: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Points ``(..., N, 2)`` through matrices ``(..., 3, 3)``, and whether they lie in front."""
    images = chained(with_ones(points), matrices.mT)
    return images[..., :2] / images[..., 2:], images[..., 2] > 0


def _between_black_ends(lit: Tensor) -> tuple[Tensor, Tensor]:
    """A mask of each row between its black ends, and the second differences of those ends' lengths.

    One blended pixel next to each black end is left out too.
    """
    (height, width), lit = lit.shape, lit.contiguous().view(torch.uint8)
    has_any, first = lit.max(1)
    depths = torch.stack([first, lit.flip(1).argmax(1)])
    span = max(1, height // 12)
    threes = depths.unfold(1, 2 * span + 1, 1)[..., ::span]
    bends = (threes[..., 0] + threes[..., 2] - 2 * threes[..., 1])[(threes > 0).all(2)]
    start, end = (depths + (depths > 0)).where(has_any.bool(), width)[..., None]
    places = torch.arange(width, device=lit.device)
    return (places >= start) & (places < width - end), bends


def _within_border(grey: Tensor) -> Tensor | None:
    """A mask of what lies inside a black border with straight sides, as a warp leaves; or None.

    The black round a head or a retina is not straight, and their outlines are worth matching. So is
    the outline of a plain shape, which has nothing else.
    """
    if min(grey.shape) < 3 or not (grey[[0, -1]] == 0).any() | (grey[:, [0, -1]] == 0).any():
        return None
    black = _BLACK * grey.max()
    lit = (grey > black) | (grey < -black)
    (across, bends), (down, more) = _between_black_ends(lit), _between_black_ends(lit.mT)
    is_straight = torch.cat([bends, more]).abs() <= 1
    if not is_straight.float().mean() > _STRAIGHT_ENOUGH:
        return None
    inside = across & down.mT
    values = grey[::5, ::5][inside[::5, ::5]]
    is_plain = ((values - values.median()).abs() <= black / 4).float().mean() > _PLAIN_ENOUGH
    return None if is_plain else inside


class Views(NamedTuple):
    grey: Tensor  # (K, h, w)
    weights: Tensor  # These are 0 where the picture has nothing.


class Picture:
    """A pyramid of a picture ``(1 or 2, h, w)``, as `with_presence` gives it."""

    def __init__(self, both: Tensor) -> None:
        self.size = tuple(both.shape[1:])
        self.side = math.sqrt(math.prod(self.size))
        self.like = widened(both.new_empty(0))  # This has the dtype and device of its geometry.
        if (inside := _within_border(both[0])) is not None:
            both = torch.stack([both[0], inside if len(both) == 1 else both[1]]) * inside
        self.levels = [both[None]]
        while min(self.levels[-1].shape[2:]) >= 2 * _SMALLEST_LEVEL:
            self.levels.append(F.avg_pool2d(self.levels[-1], 2, ceil_mode=True))

    def holds(self, points: Tensor) -> Tensor:
        return ((points > -0.5) & (points < points.new_tensor(self.size[::-1]) - 0.5)).all(-1)

    def views(self, matrices: Tensor, size: Sequence[int], shrink: float) -> Views:
        """Resample the picture through matrices from the views' pixels to its own.

        They must all shrink it by about `shrink` or more, which picks the level of the pyramid.
        """
        level = min(int(math.log2(max(shrink, 1))), len(self.levels) - 1)
        seen, inside = operators.sample(
            self.levels[level],
            times(scaling(0.5**level, matrices), matrices),
            torch.zeros(len(matrices), dtype=torch.int64, device=matrices.device),
            None,
            None,
            None,
            tuple(size),
            padding="border",
            clip=True,
            antialias=True,
            masked=True,
        )
        assert inside is not None
        if seen.shape[1] == 1:
            return Views(seen[:, 0], inside[:, 0].float())
        return Views(seen[:, 0] / seen[:, 1].clamp(min=1e-6), inside[:, 0] * seen[:, 1])


class Pair(NamedTuple):
    """The two pictures. In this folder, a *map* leads from the template's pixels to the image's."""

    template: Picture
    image: Picture
