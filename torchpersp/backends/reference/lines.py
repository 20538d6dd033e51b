"""Where lines of text lie in their crops."""

import torch
from torch import Tensor

from ...base.shapes import unit_corners
from ...base.small_tensors import constant


def lines(
    quads: Tensor, height: int, max_width: int, margin: float, turn: float
) -> tuple[Tensor, Tensor]:
    """Where each quad's vertices go, ``(K, 4, 2)``, and the width of its crop, int64 ``(K,)``.

    Args:
        quads: ``(K, 4, 2)``. A line's length and height are its longer edges in each direction.
        height: of the crops.
        max_width: a longer line is squeezed.
        margin: the share of its height that is added on every side of a line.
        turn: unless 0, a line at least this many times as tall as long is turned anticlockwise.
    """
    sound = quads.isfinite().all(2).all(1)
    quads = quads.where(sound[:, None, None], 0)
    squares = (quads.roll(-1, 1) - quads).square().sum(2)
    squares = squares[:, :2].where(squares[:, :2] >= squares[:, 2:], squares[:, 2:])
    spans = squares.where(squares > 0, 1).sqrt().where(squares > 0, 0)
    turned = (spans[:, 1:] >= turn * spans[:, :1]) & (turn > 0)
    spans = spans.flip(1).where(turned, spans)
    rim = margin * spans[:, 1:]
    whole = spans + 2 * rim
    ideal = (height * whole[:, 0] / whole[:, 1]).detach()
    widths = ideal.nan_to_num(1).round().clamp(1, max_width)
    sides = torch.stack([widths, torch.full_like(widths, height)], 1)[:, None]
    inset = sides * rim[:, None] / whole.where(rim > 0, 1)[:, None]
    square = constant(unit_corners(4, 2), quads.dtype, quads.device)
    far = square.roll(1, 0).where(turned[..., None], square) > 0
    return (sides - inset).where(far, inset) - 0.5, widths.long()
