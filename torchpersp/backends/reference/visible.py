"""The part of a label that lies in an image, and that a map takes into a view."""

from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor

from ...base.algebra import times, with_ones
from ...base.constants import LABEL_SLACK
from ...base.shapes import signed_area, unit_corners
from ...base.small_tensors import constant
from ...base.tracing import widened

_PAIRS = tuple(zip(*combinations(range(12), 2)))  # of the edges of a label, the image and the view


def _inner_sides(quads: Tensor) -> Tensor:
    """``(..., 4, 3)``: the lines of the edges, positive inside."""
    corners = with_ones(quads)
    sides = torch.linalg.cross(corners, corners.roll(-1, -2))
    return sides * signed_area(quads).sign()[..., None, None]


def _frame(size: Sequence[int], like: Tensor) -> Tensor:
    sides = torch.stack([like.new_ones(()) * side for side in size[::-1]])
    return _inner_sides(constant(unit_corners(4, 2), like.dtype, like.device) * sides - 0.5)


def visible(
    matrix: Tensor, quads: Tensor, extent: Sequence[int], size: Sequence[int], shift: float
) -> tuple[Tensor, Tensor]:
    """``(K, N, 4)``: the box round it in the view, or zeros; and ``(K, N)``: whether there is any.

    It lies within twelve lines, so its corners are those of their crossings that do.

    Args:
        matrix: ``(K, 3, 3)``, from the image to the view, as a constant.
        quads: ``(K, N, 4, 2)``, likewise.
        extent: the image's size.
        size: the view's.
        shift: what is added to pixels' coordinates in `quads`, and in the boxes.
    """
    dtype, matrix = quads.dtype, widened(matrix.detach())[:, None]
    quads = widened(quads.detach()) - shift
    sides = _inner_sides(quads), _frame(extent, quads), times(_frame(size, quads), matrix)
    lines = torch.cat(torch.broadcast_tensors(*sides), -2)
    lines = lines / lines[..., :2].norm(dim=-1, keepdim=True)
    first, second = (lines[..., constant(n, torch.int64, lines.device), :] for n in _PAIRS)
    crossings = torch.linalg.cross(first, second)
    crossings = crossings / crossings[..., 2:]
    within = (times(crossings, lines.mT) >= -LABEL_SLACK / 10).all(-1, keepdim=True)
    tops, w = times(crossings, matrix.mT).split(2, -1)
    low = (tops / w).where(within, torch.inf).amin(-2)
    high = (tops / w).where(within, -torch.inf).amax(-2)
    shown = (high - low > LABEL_SLACK).all(-1)
    return (torch.cat([low, high], -1) + shift).where(shown[..., None], 0).to(dtype), shown
