"""Meshes of bilinear cells: making them, and mapping points from one to another."""

from numbers import Integral
from typing import Any, Literal, NamedTuple, overload

import torch
from torch import Tensor

from ..arguments.conversion import (
    MaybeMasked,
    TensorLike,
    check_choice,
    check_meshes,
    check_rows,
    device_or_default,
)
from ..arguments.precision import as_exact
from ..arguments.sizes import Size, as_size, check_fits
from ..arguments.validation import POLICIES, OnInvalid, enforce, or_else
from ..backends import operators
from ..backends.operator import Call
from ..backends.preparing import prepared
from ..base.batches import Shape, broadcast
from ..base.small_tensors import cached_when_eager
from .matrices import real_dtype

NOT_CONVEX = (
    "the cell whose first vertex is {}{{}} is not convex, so a point in it has no one place. Keep "
    'a mesh from folding with nn.LearnableMesh, or pass on_invalid="mask" to leave such cells out'
)


def _lattice(size: Shape, cells: Shape, dtype: torch.dtype, device: torch.device) -> Tensor:
    wide = dtype if device.type == "mps" else torch.float64
    y, x = (
        (torch.arange(count + 1, dtype=wide, device=device) * side / count - 0.5).to(dtype)
        for side, count in zip(size, cells)
    )
    return torch.stack(torch.broadcast_tensors(x, y[:, None]), 2)


_shared_lattice = cached_when_eager(_lattice)


def lattice_like(size: Shape, mesh: Tensor) -> Tensor:
    """With that mesh's cells, dtype and device. It is shared, so never write to it."""
    cells = mesh.shape[-3] - 1, mesh.shape[-2] - 1
    return _shared_lattice(tuple(size), cells, mesh.dtype, mesh.device)


def lattice(
    size: Size,
    cells: int | Size,
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """The mesh that cuts an image's outline into equal cells.

    Args:
        size: the image's ``(height, width)``.
        cells: ``(rows, columns)``, or one number for both.
        dtype: by default, torch's default.
        device: by default, torch's default.

    Returns:
        ``(rows + 1, columns + 1, 2)``: each vertex as x, y.

    Example:
        >>> tp.lattice((2, 6), (1, 2))[0].tolist()
        [[-0.5, -0.5], [2.5, -0.5], [5.5, -0.5]]
    """
    size = as_size("size", size, 2)
    try:
        both: Any = (cells, cells) if isinstance(cells, Integral) else cells
        rows, columns = as_size("cells", both, 2)
    except ValueError:
        raise ValueError(
            f"cells must be (rows, columns), as positive whole numbers, not {cells!r}"
        ) from None
    like = torch.empty(0, dtype=real_dtype(dtype), device=device_or_default(device))
    check_fits((rows + 1, columns + 1, 2), like)
    return _lattice(size, (rows, columns), like.dtype, like.device)


class Transfer(NamedTuple):
    """The `transfer` operator, with the policy for cells that are not convex."""

    call: Call
    message: str  # the error for those, if they raise one

    def run(self, src: Tensor, dst: Tensor, points: Tensor | None) -> tuple[Tensor, Tensor]:
        """The mapped points, and the cell of each."""
        mapped, cell, sound = self.call.run(src, dst, points)
        if self.message:
            own = sound[(0,) * (sound.ndim - 2)] if src.ndim == 3 and sound.numel() else sound
            if (flags := enforce(own, self.message)) is not None:  # A graph must use the check.
                mapped = or_else((flags == own).all(), mapped, torch.nan, rank=0)
        return mapped, cell


def prepare_transfer(
    batch: Shape, name: str, on_invalid: OnInvalid, size: Shape = (1, 1), sides: bool = False
) -> Transfer:
    """From the mesh that errors give this name. Without points, it maps the pixels of `size`."""
    check_choice("on_invalid", on_invalid, POLICIES)
    call = operators.transfer.prepare(batch, (3, 3, 2), size=size, with_sides=sides)
    return Transfer(call, NOT_CONVEX.format(name) if on_invalid == "raise" else "")


@prepared
def _prepare(
    tensors: tuple[Tensor, Tensor, Tensor], on_invalid: OnInvalid
) -> tuple[Transfer, bool]:
    """And whether one pair of meshes serves a batch of points, which then count as one item's."""
    points, src, dst = tensors
    check_meshes(src=src, dst=dst)
    check_rows("points", points, 2)
    batch = broadcast(src=src.shape[:-3], dst=dst.shape[:-3], points=points.shape[:-2])
    joins = src.ndim == dst.ndim == 3
    return prepare_transfer(() if joins else batch, "src", on_invalid), joins


@overload
def map_mesh(
    points: TensorLike,
    src: TensorLike,
    dst: TensorLike,
    *,
    return_mask: Literal[False] = False,
    on_invalid: OnInvalid = "raise",
) -> Tensor: ...
@overload
def map_mesh(
    points: TensorLike,
    src: TensorLike,
    dst: TensorLike,
    *,
    return_mask: Literal[True],
    on_invalid: OnInvalid = "raise",
) -> tuple[Tensor, Tensor]: ...
@overload
def map_mesh(
    points: TensorLike,
    src: TensorLike,
    dst: TensorLike,
    *,
    return_mask: bool,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked: ...
def map_mesh(
    points: TensorLike,
    src: TensorLike,
    dst: TensorLike,
    *,
    return_mask: bool = False,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked:
    """Move points as `warp_mesh` moves pixels: from each cell of `src` to the same cell of `dst`.

    A point that lies in no cell comes out as NaN, and has no gradient. So does one in a cell with a
    NaN vertex in either mesh. Where cells overlap, the last one counts.

    Args:
        points: ``(..., N, 2)``, as x, y.
        src: ``(..., rows + 1, columns + 1, 2)``. Its cells must be convex.
        dst: likewise, but it may fold.
        return_mask: also return bool ``(..., N)``: whether a point lies in a cell.
        on_invalid: for a cell of `src` that is not convex: ``"raise"``; with ``"mask"`` or
            ``"ignore"`` it holds no points.

    Example:
        >>> mesh = tp.lattice((4, 4), (2, 2))
        >>> tp.map_mesh([[1, 2], [9, 9]], mesh, 2 * mesh).tolist()
        [[2.0, 4.0], [nan, nan]]
    """
    (points, src, dst), rounding = as_exact(points=points, src=src, dst=dst)
    transfer, joins = _prepare((points, src, dst), on_invalid)
    mapped, cell = transfer.run(src, dst, points.flatten(0, -2) if joins else points)
    if joins:
        mapped, cell = mapped.view(points.shape), cell.view(points.shape[:-1])
    mapped = rounding.points(mapped, lambda: dst.flatten(-3, -2))
    return (mapped, cell >= 0) if return_mask else mapped
