"""Points from the cells of one mesh to the same places in the cells of another."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...base.constants import CELL_SLACK
from ...base.meshes import corners_of, cross, finite_cells, sense_of
from ...base.pixels import pixel_coordinates
from ...base.shapes import unit_corners
from ...base.small_tensors import constant

# A cell is paired with a point, or with a row, at most this often at a time.
_PAIRS_AT_ONCE = 2**22


class _Regions(NamedTuple):
    """Cells ``(K, 1, n)``, each grown by a slack so that no point falls between two of them."""

    starts: Tensor  # (..., 4, 2): where each edge starts
    edges: Tensor  # (..., 4, 2): directed so that the inside is on their right, on an image
    slacks: Tensor  # (..., 4): the slack, times each edge's length
    low: Tensor  # (..., 2): the corners of the bounding box
    high: Tensor
    labels: Tensor  # one more than the cell's number; 0 for a cell that holds nothing

    def room(self, y: Tensor) -> Tensor:
        """A point at this y is inside an edge if this is at least edge.y * (x - start.x)."""
        return self.edges[..., 0] * (y[..., None] - self.starts[..., 1]) + self.slacks


def _regions(corners: Tensor, sense: Tensor, partners: int) -> Iterator[_Regions]:
    """Yield the cells as regions, a few at a time if each must be paired with many `partners`."""
    corners, sense = corners[:, None], sense[:, None]
    edges = (corners.roll(-1, -2) - corners) * sense[..., None, None]
    slack = CELL_SLACK * torch.finfo(corners.dtype).eps * corners.abs().amax((-2, -1))[..., None]
    labels = (torch.arange(sense.shape[2], device=sense.device) + 1) * (sense != 0)
    box = corners.amin(-2) - slack, corners.amax(-2) + slack
    fields = corners, edges, slack * edges.abs().sum(-1), *box, labels
    if torch.compiler.is_compiling():
        return iter([_Regions(*fields)])
    step = max(1, _PAIRS_AT_ONCE // max(1, partners * len(corners)))
    return (_Regions(*parts) for parts in zip(*[field.split(step, 2) for field in fields]))


def _labels_of_points(corners: Tensor, sense: Tensor, points: Tensor) -> Tensor:
    labels, points = torch.zeros_like(points[..., 0], dtype=torch.int64), points[:, :, None]
    for cells in _regions(corners, sense, points.shape[1]):
        across = cells.edges[..., 1] * (points[..., :1] - cells.starts[..., 0])
        inside = (cells.room(points[..., 1]) >= across).all(-1)
        inside = inside & ((points >= cells.low) & (points <= cells.high)).all(-1)
        labels = labels.maximum((cells.labels * inside).amax(2))
    return labels


def _labels_of_pixels(corners: Tensor, sense: Tensor, size: Sequence[int]) -> Tensor:
    """Each pixel's label. A cell covers one span of each row, so no pixel is tried in every cell.

    A span is the union of two blocks whose length is a power of two. Its label is written at their
    starts, in a table for that length. Each table then hands its labels to both halves of its
    blocks, until those are single pixels.
    """
    height, width = size[0], int(size[1])
    levels, y = width.bit_length(), pixel_coordinates(size, corners)[1]
    lengths = constant(tuple(2**n for n in range(levels)), torch.int64, corners.device)
    tables = lengths.new_zeros((corners.shape[0], height, levels * width))
    for cells in _regions(corners, sense, height):
        steepness = cells.edges[..., 1]
        bounds = cells.starts[..., 0] + cells.room(y) / steepness.where(steepness != 0, 1)
        left = bounds.where(steepness < 0, 0).amax(-1).maximum(cells.low[..., 0])
        right = bounds.where(steepness > 0, width).amin(-1).minimum(cells.high[..., 0])
        first, end = left.ceil().clamp(0, width).long(), (right.floor() + 1).clamp(0, width).long()
        exists = (first < end) & (y >= cells.low[..., 1]) & (y <= cells.high[..., 1])
        level = ((end - first)[..., None] >= lengths[1:]).sum(-1)
        for start in first, end - lengths[level]:
            places = (level * width + start) * exists
            tables = tables.scatter_reduce(2, places, cells.labels * exists, "amax")
    *finer, labels = tables.split(width, 2)
    for n in reversed(range(levels - 1)):
        labels = finer[n].maximum(labels).maximum(F.pad(labels[..., : width - 2**n], (2**n, 0)))
    return labels.flatten(1)


def _bilinear(corners: Tensor, cell: Tensor) -> Sequence[Tensor]:
    """The terms of each point's cell, as the map corner + u * right + v * down + u * v * twist."""
    a, b, c, d = corners.unbind(2)
    terms = torch.cat([a, b - a, d - a, (c - d) - (b - a)], 2)
    return terms.gather(1, cell[..., None].expand(-1, -1, 8)).split(2, 2)


def transfer(
    src: Tensor, dst: Tensor, points: Tensor | None, size: Sequence[int], with_sides: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The mapped points, each one's cell, and whether each cell of `src` is sound.

    A cell holds points if it is convex in `src` and finite in both meshes. Where several hold a
    point, the last counts. A point in none becomes NaN, has no gradient, and its cell is -1. A cell
    is sound unless it is finite and not convex.

    Args:
        src: ``(K, rows + 1, columns + 1, 2)``.
        dst: likewise.
        points: ``(K, N, 2)``, or None.
        size: without `points`, that of an image whose pixels are mapped, to ``(K, *size, 2)``.
        with_sides: append the derivatives of each mapped point by its x, and then by its y.
    """
    here, there = corners_of(src), corners_of(dst)
    sense = sense_of(here)
    sound = (sense != 0) | ~finite_cells(here)
    sense = (sense * finite_cells(there)).flatten(1)
    square, holds = constant(unit_corners(4, 2), src.dtype, src.device), sense[..., None, None] != 0
    here, there = here.flatten(1, 2).where(holds, square), there.flatten(1, 2).where(holds, square)
    are_pixels = points is None
    if points is None:
        labels = _labels_of_pixels(here.detach(), sense, size)
        points = torch.stack(torch.broadcast_tensors(*pixel_coordinates(size, src)), -1).flatten(
            1, 2
        )
    else:
        labels = _labels_of_points(here.detach(), sense, points.detach())
    cell, found = (labels - 1).clamp(min=0), labels[..., None] > 0

    # Crossing h = u * right + v * (down + u * twist) with (right + v * twist) leaves a quadratic in
    # v, and likewise in u. At the root in the cell, its slope is the Jacobian's determinant.
    corner, *terms = _bilinear(here, cell)
    unit = terms[0].detach().abs().maximum(terms[1].detach().abs()).amax(2, keepdim=True)
    h, right, down, twist = (t / unit for t in ((points - corner).where(found, 0), *terms))
    area, skew, lead = cross(right, down), cross(h, twist), cross(h, right)
    squared = (area + skew).square() - 4 * lead * cross(twist, down)
    jacobian = area.detach().sign() * squared.clamp(min=torch.finfo(src.dtype).tiny).sqrt()
    u = (2 * cross(h, down) / (area - skew + jacobian))[..., None]
    v = (-2 * lead / (area + skew + jacobian))[..., None]

    start, to_right, to_down, to_twist = _bilinear(there, cell)
    by_u, by_v = to_right + v * to_twist, to_down + u * to_twist
    parts = [start + u * by_u + v * to_down]
    if with_sides:
        (x_u, y_u), (x_v, y_v) = (right + v * twist).split(1, 2), (down + u * twist).split(1, 2)
        scale = jacobian[..., None] * unit
        parts += [(by_u * y_v - by_v * y_u) / scale, (by_v * x_u - by_u * x_v) / scale]
    mapped, cell = torch.cat(parts, 2).where(found, torch.nan), (labels - 1).int()
    if are_pixels:
        return mapped.unflatten(1, size), cell.unflatten(1, size), sound
    return mapped, cell, sound
