"""Windows on the overlap of two pictures under some maps, in one frame and at one resolution."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...base.algebra import times, translation
from ...geometry.matrices import inverse
from .edges import edge_field
from .pictures import Pair, Views, sent

_PROBES = 33  # The overlap is found from this many points along each side of the template.
_LEAST_SIDE, _LEAST_CELL, _LEAST_CELLS = 48, 4, 3


class Windows(NamedTuple):
    """A window for each of K maps. Each is a whole number of square cells."""

    frames: Tensor  # (K, 3, 3): the scale and shift from a window's pixels to the template's
    template: Tensor  # (K, 2, h, w): the template's edges
    image: Tensor  # the image's edges, with a margin
    greys: tuple[Views, Views]  # both pictures, with one pixel more all round
    cell: int
    detail: Tensor  # (K,): how many of the coarser picture's pixels lie along one of the window's

    def after(self, maps: Tensor, changes: Tensor) -> Tensor:
        """The maps after moving the template's pixels by `changes`, within the windows."""
        return times(times(maps, self.frames), times(changes.to(maps.dtype), inverse(self.frames)))


def _overlaps(pair: Pair, maps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The overlaps' bounding boxes in the template, as centres and sides, and the maps' scales
    there.
    """
    steps = torch.linspace(0, 1, _PROBES, dtype=maps.dtype, device=maps.device)
    sides = maps.new_tensor(pair.template.size[::-1])
    points = torch.cartesian_prod(steps, steps) * sides - 0.5
    images, in_front = sent(maps, points)
    seen = (in_front & pair.image.holds(images))[..., None]
    seen, gap = seen | ~seen.any(1, keepdim=True), sides / (2 * _PROBES)
    low = (points.where(seen, torch.inf).amin(1) - gap).clamp(min=-0.5)
    high = torch.minimum(points.where(seen, -torch.inf).amax(1) + gap, sides - 0.5)
    w = (maps[:, 2, :2] * (low + high) / 2).sum(1) + maps[:, 2, 2]
    scales = (torch.linalg.det(maps) / w**3).abs().sqrt().nan_to_num(1, 1, 1)
    return (low + high) / 2, high - low, scales


def windows(pair: Pair, maps: Tensor, side: int, cells: int, margin: int) -> Windows:
    """Windows of about `side` pixels and `cells` cells a side, if the pictures are so fine."""
    centres, extents, scales = _overlaps(pair, maps)
    finest = float((extents.prod(1).sqrt() * scales.clamp(max=1)).max())
    side = min(side, max(_LEAST_SIDE, math.ceil(finest)))
    cells = min(cells, side // _LEAST_CELL)
    cell = math.ceil(side / cells)
    stretch = float((extents[:, 0] / extents[:, 1]).median()) ** 0.5
    height, width = (cell * max(_LEAST_CELLS, round(cells * s)) for s in (1 / stretch, stretch))
    sides = maps.new_tensor([width, height])
    steps = (extents / sides).amax(1)
    zoom = F.pad(steps[:, None].expand(-1, 2), (0, 1), value=1).diag_embed()
    frames = times(translation(centres - steps[:, None] * (sides - 1) / 2), zoom)
    greys = []
    for picture, border, matrices, shrinks in (
        (pair.template, 1, frames, steps),
        (pair.image, margin + 1, times(maps, frames), steps * scales),
    ):
        matrices = times(matrices, translation(maps.new_full((2,), -border)))
        size = height + 2 * border, width + 2 * border
        greys.append(picture.views(matrices, size, float(shrinks.min())))
    own, other = greys
    detail = steps * scales.clamp(max=1)
    return Windows(frames, edge_field(own), edge_field(other), (own, other), cell, detail)
