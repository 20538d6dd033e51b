"""The grid of a mesh whose bilinear cells cut an output into equal rectangles."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...base.meshes import corners_of, finite_cells


def _cells_along(cells: int, pixels: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Each pixel's cell, and how far into it the centre lies, in units of 1 / (2 * pixels)."""
    centres = (2 * torch.arange(pixels, device=like.device) + 1) * cells
    cell = centres // (2 * pixels)
    return cell, (centres - 2 * pixels * cell).to(like.dtype)


def grid_of_mesh(mesh: Tensor, size: Sequence[int], with_sides: bool = False) -> Tensor:
    """The positions ``(K, *size, 2)``, with NaN in a cell that has a vertex that is not finite.

    `with_sides` appends the derivatives of each position by the pixel's x, and then by its y.
    """
    (height, width), rows, columns = size, mesh.shape[1] - 1, mesh.shape[2] - 1
    row, down = _cells_along(rows, height, mesh)
    column, across = _cells_along(columns, width, mesh)

    def ends(lines: Tensor, axis: int, cell: Tensor) -> tuple[Tensor, Tensor]:
        start = lines.index_select(axis, cell)
        return start, lines.index_select(axis, cell + 1) - start

    def along_rows(start: Tensor, step: Tensor) -> Tensor:
        # Dividing last keeps whole numbers exact.
        return start + step * across[:, None] / (2 * width)

    is_whole = finite_cells(corners_of(mesh)).index_select(1, row).index_select(2, column)
    top, to_bottom = ends(mesh.where(mesh.detach().abs() < torch.inf, 0), 1, row)
    left, to_right = ends(top + to_bottom * down[:, None, None] / (2 * height), 2, column)
    grid = along_rows(left, to_right)
    if with_sides:
        by_y = along_rows(*ends(to_bottom, 2, column)) * rows / height
        grid = torch.cat([grid, to_right * columns / width, by_y], 3)
    return grid.where(is_whole[..., None], torch.nan)
