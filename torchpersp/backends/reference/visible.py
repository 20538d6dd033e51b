"""The part of a label that lies in an image, and that a map takes into a view."""

from collections.abc import Sequence
from itertools import combinations, product

import torch
from torch import Tensor

from ...base.algebra import identity, times, with_ones
from ...base.constants import LABEL_SLACK
from ...base.cuboids import cross, dot
from ...base.shapes import signed_area, unit_corners
from ...base.small_tensors import constant
from ...base.tracing import widened

# These are all the pairs among the edges of a label, the image and the view.
_PAIRS = tuple(zip(*combinations(range(12), 2)))
# These are triples among the faces of a box and the view. Opposite faces are six apart, and are
# left out since they meet nowhere in sight.
_TRIPLES = tuple(
    zip(
        *(
            faces
            for pairs in combinations(range(6), 3)
            for faces in product(*((n, n + 6) for n in pairs))
        )
    )
)


def _inner_sides(quads: Tensor) -> Tensor:
    """``(..., 4, 3)``: the lines of the edges, positive inside."""
    corners = with_ones(quads)
    sides = torch.linalg.cross(corners, corners.roll(-1, -2))
    return sides * signed_area(quads).sign()[..., None, None]


def _frame(size: Sequence[int], like: Tensor) -> Tensor:
    sides = torch.stack([like.new_ones(()) * side for side in size[::-1]])
    return _inner_sides(constant(unit_corners(4, 2), like.dtype, like.device) * sides - 0.5)


def _in_images(
    matrix: Tensor, quads: Tensor, extent: Sequence[int], size: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """The twelve lines that bound a label's visible part, and their crossings."""
    sides = _inner_sides(quads), _frame(extent, quads), times(_frame(size, quads), matrix)
    lines = torch.cat(torch.broadcast_tensors(*sides), -2)
    lines = lines / lines[..., :2].norm(dim=-1, keepdim=True)
    first, second = (lines[..., constant(n, torch.int64, lines.device), :] for n in _PAIRS)
    crossings = torch.linalg.cross(first, second)
    return lines, crossings / crossings[..., 2:]


def _in_volumes(
    matrix: Tensor, boxes: Tensor, extent: Sequence[int], size: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """The twelve planes that bound the visible part of an axis-aligned box, and their crossings."""
    ends, view = (
        torch.stack([boxes.new_ones(()) * side for side in s[::-1]]) - 0.5 for s in (extent, size)
    )
    axes, denominator = identity(4, boxes).split(3)
    low, high = boxes.amin(-2).clamp(min=-0.5), torch.minimum(boxes.amax(-2), ends)
    sides = (
        axes - low[..., None] * denominator,
        times(axes + denominator / 2, matrix),
        high[..., None] * denominator - axes,
        times(view[:, None] * denominator - axes, matrix),
    )
    planes = torch.cat(torch.broadcast_tensors(*sides), -2)
    planes = planes / planes[..., :3].norm(dim=-1, keepdim=True)
    normals, offsets = planes[..., constant(_TRIPLES, torch.int64, planes.device), :].split(3, -1)
    cofactors = cross(normals.roll(-1, -3), normals.roll(1, -3))
    determinants = dot(normals[..., 0, :, :], cofactors[..., 0, :, :])[..., None]
    return planes, with_ones(-(cofactors * offsets).sum(-3) / determinants)


def visible(
    matrix: Tensor, quads: Tensor, extent: Sequence[int], size: Sequence[int], shift: float
) -> tuple[Tensor, Tensor]:
    """The box ``(K, N, 2 d)`` round each label's visible part, or zeros; and whether it has any.

    That part lies inside twelve lines or planes, so its corners are those of their crossings that
    lie inside all twelve.

    Args:
        matrix: ``(K, d + 1, d + 1)``, from the image to the view, as a constant.
        quads: ``(K, N, 4, 2)``, likewise; or the vertices ``(K, N, 8, 3)`` of upright boxes.
        extent: the image's size.
        size: the view's.
        shift: what is added to pixels' coordinates in `quads`, and in the boxes.
    """
    dtype, matrix = quads.dtype, widened(matrix.detach())[:, None]
    quads = widened(quads.detach()) - shift
    d = len(size)
    lines, crossings = (_in_images if d == 2 else _in_volumes)(matrix, quads, extent, size)
    within = (times(crossings, lines.mT) >= -LABEL_SLACK / 10).all(-1, keepdim=True)
    tops, w = times(crossings, matrix.mT).split(d, -1)
    low = (tops / w).where(within, torch.inf).amin(-2)
    high = (tops / w).where(within, -torch.inf).amax(-2)
    shown = (high - low > LABEL_SLACK).all(-1)
    return (torch.cat([low, high], -1) + shift).where(shown[..., None], 0).to(dtype), shown
