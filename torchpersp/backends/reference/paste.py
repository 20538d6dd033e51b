"""Patches laid over canvases, by the "over" of Porter and Duff.

A pixel's layers are taken from the top down. Each adds its colour to a *total*, weighted by the
transmittance of the layers above it, here called `through`, and then lowers that. What still gets
through shows the canvas. So every colour has one weight, and a weight of zero hides even NaN.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...base.constants import CLEAR, PASTE_MARGIN
from ...base.tracing import can_read
from ...base.weighting import weighted
from ..layout import in_layout, memory_format, stored
from .coverage import matrix_coverage
from .sample import sample

_TILE = 16


class _Patches(NamedTuple):
    """K placed patches."""

    images: Tensor
    source: Tensor | None  # each item's image, or None for one image each
    opacity: Tensor | None
    matrices: Tensor
    origins: Tensor  # (K, 2)
    boxes: Tensor  # (K, 2, 2): the first and last x, y that a patch may touch; empty if invalid
    premultiplied: bool
    antialias: bool
    mode: str

    def seen_from(self, which: Tensor, corners: Tensor) -> Tensor:
        """The chosen patches' matrices, for windows of the canvas whose first pixels are at
        `corners`.
        """
        linear, constants = self.matrices.index_select(0, which).split([2, 1], 2)
        shifts = (corners - self.origins[which]).to(linear.dtype)[:, None]
        return torch.cat([linear, constants + (linear * shifts).sum(2, keepdim=True)], 2)

    def layers(
        self, which: Tensor, corners: Tensor, size: Sequence[int], is_whole: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The chosen patches' values in those windows, and their weights.

        With `is_whole`, each window is a whole canvas. A copy of its patch then costs little, and
        lets `grid_sample` do the work.
        """
        matrices, images = self.seen_from(which, corners), self.images
        picks: Tensor | None = which if self.source is None else self.source[which]
        if is_whole and images.shape[0] != 1:
            images, picks = images[picks], None
        values, _ = sample(
            images,
            matrices,
            picks,
            None,
            None,
            None,
            size,
            self.mode,
            "border",
            True,
            self.antialias,
        )
        is_hard = self.mode == "nearest" and not self.antialias
        cover = matrix_coverage(matrices, self.images.shape[2:], size, True, values.dtype, is_hard)
        boxes = (self.boxes[which] - corners[:, None]).permute(2, 1, 0)
        for axis, (first, last) in enumerate(boxes):
            place = torch.arange(size[1 - axis], device=cover.device)
            within = (place >= first[:, None]) & (place <= last[:, None])
            cover = cover.where(within[:, None, None] if axis == 0 else within[:, None, :, None], 0)
        if self.opacity is None:
            return values, cover
        return values, cover * self.opacity.index_select(0, which)[:, None, None, None]

    def nothing(self, count: int, size: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The total and the transmittance before any layer."""
        total = self.images.new_zeros((count, self.images.shape[1], *size))
        return total, torch.ones_like(total[:, :1])

    def under(
        self, above: Sequence[Tensor], values: Tensor, weight: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The total and the transmittance after one more layer."""
        total, through = above
        alpha = weighted(values[:, -1:], weight) if self.premultiplied else weight
        return total + weighted(values, through * weight), through * (1 - alpha)

    def on(self, canvas: Tensor, total: Tensor, through: Tensor) -> Tensor:
        colours, values = total.shape[1] - self.premultiplied, canvas.to(total.dtype)
        if canvas.shape[1] == colours:
            return stored(total[:, :colours] + weighted(values, through), canvas.dtype)
        # The canvas's colour is not premultiplied, and neither is the result's.
        opaque = 255 if canvas.dtype == torch.uint8 else 1
        under = values[:, colours:] / opaque * through
        alpha = total[:, colours:] + under
        seen, divisor = alpha > CLEAR, alpha.where(alpha > CLEAR, 1)
        colour = weighted(total[:, :colours], (1 / divisor).where(seen, 0))
        colour = colour + weighted(values[:, :colours], (under / divisor).where(seen, 1))
        alpha = total[:, colours:] * opaque + values[:, colours:] * through
        return stored(torch.cat([colour, alpha], 1), canvas.dtype)


def _paste_whole(patches: _Patches, canvas: Tensor, index: Tensor | None) -> Tensor:
    """Paste by warping each patch to the canvas's size, so that no shape depends on values."""
    every = torch.arange(patches.matrices.shape[0], device=canvas.device)
    corners, size = torch.zeros_like(patches.origins), canvas.shape[2:]
    state = patches.nothing(canvas.shape[0], size)
    if index is None:
        return patches.on(
            canvas, *patches.under(state, *patches.layers(every, corners, size, True))
        )
    for k in reversed(range(index.shape[0])):
        one = slice(k, k + 1)
        above = [t.index_select(0, index[one]) for t in state]
        total, through = patches.under(above, *patches.layers(every[one], corners[one], size, True))
        state = state[0].index_put((index[one],), total), state[1].index_put((index[one],), through)
    return patches.on(canvas, *state)


def _touched(patches: _Patches) -> tuple[Tensor, Tensor]:
    """Each pair of a patch and the x, y of a tile that it may touch. Later patches come first."""
    first, last = (patches.boxes // _TILE).long().unbind(1)
    spans = (last - first + 1).clamp(min=0)
    which = torch.repeat_interleave(spans.prod(1))
    number = torch.arange(len(which), device=which.device) - torch.searchsorted(which, which)
    places = first[which] + torch.stack([number % spans[which, 0], number // spans[which, 0]], 1)
    # A tile is clear of a patch if its corners are all beyond one edge, by more than a pixel.
    tops, w = patches.seen_from(which, places * _TILE).detach().split([2, 1], 1)
    far = torch.cat([(side - 0.5) * w for side in patches.images.shape[:1:-1]], 1)
    slopes, starts = torch.cat([tops + w / 2, far - tops], 1).split([2, 1], 2)
    near = (starts + (slopes.relu() * _TILE + slopes.abs()).sum(2, keepdim=True) >= 0).all(1)[:, 0]
    return which[near].flip(0), places[near].flip(0)


def _paste_tiles(patches: _Patches, canvas: Tensor, index: Tensor | None) -> Tensor:
    """Paste only in the tiles that a patch touches, so that the cost follows the area covered."""
    count, channels, height, width = canvas.shape
    down, across = -(-height // _TILE), -(-width // _TILE)
    which, places = _touched(patches)
    tile = ((which if index is None else index[which]) * down + places[:, 1]) * across + places[
        :, 0
    ]

    # Round r takes the r-th patch of every tile that has so many. With the busiest tiles first,
    # each round's tiles are a prefix of those of the round before.
    tile, by_tile = tile.sort(stable=True)
    depth = torch.arange(len(tile), device=tile.device) - torch.searchsorted(tile, tile)
    pile = torch.searchsorted(tile, tile, right=True) - torch.searchsorted(tile, tile)
    order = (depth * (len(tile) + 1) - pile).argsort(stable=True)
    rounds = torch.bincount(depth, minlength=1).tolist()
    touched, chosen = tile[order[: rounds[0]]], by_tile[order]
    layers = patches.layers(which[chosen], places[chosen] * _TILE, (_TILE, _TILE))

    state, finished = patches.nothing(rounds[0], (_TILE, _TILE)), []
    for values, weight in zip(*(t.split(rounds) for t in layers)):
        going, done = zip(*(t.split([len(values), len(t) - len(values)]) for t in state))
        finished.append(done)
        state = patches.under(going, values, weight)
    out = F.pad(canvas, (0, across * _TILE - width, 0, down * _TILE - height))
    tiles = out.view(count, channels, down, _TILE, across, _TILE).permute(0, 2, 4, 1, 3, 5)
    where = touched // (down * across), touched // across % down, touched % across
    tiles[where] = patches.on(tiles[where], *map(torch.cat, zip(state, *finished[::-1])))
    return out[..., :height, :width]


def paste(
    patch: Tensor,
    canvas: Tensor,
    mapping: Tensor,
    quads: Tensor,
    opacity: Tensor | None,
    source: Tensor | None,
    index: Tensor | None,
    valid: Tensor | None,
    premultiplied: bool,
    antialias: bool,
    may_wait: bool,
    mode: str,
) -> tuple[Tensor]:
    """The canvases with K patches on them, later ones on top, in their dtype and memory format.

    Args:
        patch: ``(P, C, h, w)``; or if `premultiplied`, as that operator gives it.
        canvas: ``(B, C, H, W)``; or if `premultiplied`, it may have a last channel of alpha.
        mapping: ``(K, 3, 3)``: from a canvas's pixel, less the quad's first vertex, to the patch's.
        quads: ``(K, 4, 2)``, as constants.
        opacity: ``(K,)``, in the dtype for blending.
        source: ``(K,)`` int64, each item's patch; None if they pair off.
        index: likewise, its canvas.
        valid: ``(K,)``; other items are left out.
        premultiplied: see above.
        antialias: as for `sample`.
        may_wait: the reference may read back from a device, to work only where patches lie.
        mode: as for `sample`. If it only copies pixels, the edges are hard.
    """
    real = torch.float64 if torch.float64 in (patch.dtype, canvas.dtype) else torch.float32
    quads = quads.detach()
    limits = torch.stack([quads.new_ones(()) * (side - 1) for side in canvas.shape[:1:-1]])
    first = (quads.amin(1) - PASTE_MARGIN).ceil().clamp(min=0)
    last = torch.minimum((quads.amax(1) + PASTE_MARGIN).floor(), limits)
    visible = (first <= last).all(1, keepdim=True)
    visible = visible if valid is None else visible & valid[:, None]
    patches = _Patches(
        patch.to(real),
        source,
        opacity,
        mapping,
        quads[:, 0].where(visible, 0),
        torch.stack([first.where(visible, 0), last.where(visible, -1)], 1),
        premultiplied,
        antialias,
        mode,
    )
    may_read = can_read(quads) and (quads.is_cpu or may_wait)
    out = (_paste_tiles if may_read else _paste_whole)(patches, canvas, index)
    return (in_layout(out, memory_format(canvas)),)
