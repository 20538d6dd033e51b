"""Reading images at stored positions."""

from typing import TYPE_CHECKING, Literal, overload

import torch
from torch import Tensor

from ..arguments.conversion import (
    MaybeMasked,
    TensorLike,
    as_geometry,
    check_vertices,
)
from ..arguments.precision import as_exact
from ..arguments.sizes import Size, as_size, check_fits
from ..arguments.validation import OnInvalid, or_else
from ..backends.preparing import prepared
from ..base.batches import broadcast, count_of
from ..base.pixels import pixel_coordinates
from ..base.specs import UNKNOWN
from ..geometry.points import map_named
from ..geometry.vertices import is_valid
from .checks import check_image, check_is_tensor
from .options import (
    Fill,
    Mode,
    Options,
    Padding,
    ReturnMask,
    SampleOptions,
)
from .pairing import prepare_pairing
from .resampling import Resampling, prepare_resampling

if TYPE_CHECKING:
    from typing_extensions import Unpack


_TEAR = 4  # A step that is so many times as long as the next one, plus a pixel, crosses a tear.


@prepared
def _prepare_by_grid(tensors: tuple[Tensor, Tensor], options: Options) -> Resampling:
    image, grid = tensors
    d = 0 if grid.ndim == 0 else 2 if grid.shape[-1] == 2 else 3 if grid.shape[-1] == 3 else 0
    if d == 0 or grid.ndim <= d or 0 in grid.shape[-d - 1 :]:
        raise ValueError(
            "grid must have shape (..., H, W, 2) or (..., D, H, W, 3), with at least one position, "
            f"but has shape {tuple(grid.shape)}"
        )
    check_image("image", image, d)
    batch, size = grid.shape[: -d - 1], grid.shape[-d - 1 : -1]
    pairing = prepare_pairing(image, d, None, "grid", batch, "raise")
    return prepare_resampling(
        image, pairing, (UNKNOWN if options.antialias else grid, None), size, options, "grid"
    )


def _side_along(grid: Tensor, axis: int) -> Tensor:
    """The derivative of the positions along one axis of the output, by differences.

    It is the mean of the steps to both neighbours. Beside a hole or a tear, as where a panorama
    wraps round, it is the shorter step alone.
    """
    steps, nowhere = grid.diff(dim=axis), torch.full_like(grid.narrow(axis, 0, 1), torch.nan)
    both = torch.stack([torch.cat([nowhere, steps], axis), torch.cat([steps, nowhere], axis)])
    lengths = both.detach().abs().sum(-1, keepdim=True)
    exists = lengths < torch.inf
    counts = exists & (lengths <= _TEAR * (lengths.where(exists, torch.inf).flip(0) + 1))
    return both.where(counts, 0).sum(0) / counts.sum(0).clamp(min=1)


@overload
def sample(
    image: Tensor,
    grid: TensorLike,
    *,
    return_mask: Literal[False] = False,
    **options: "Unpack[SampleOptions]",
) -> Tensor: ...
@overload
def sample(
    image: Tensor,
    grid: TensorLike,
    *,
    return_mask: Literal[True, "soft"],
    **options: "Unpack[SampleOptions]",
) -> tuple[Tensor, Tensor]: ...
@overload
def sample(
    image: Tensor, grid: TensorLike, *, return_mask: ReturnMask, **options: "Unpack[SampleOptions]"
) -> MaybeMasked: ...
def sample(
    image: Tensor,
    grid: TensorLike,
    *,
    mode: Mode = "bilinear",
    padding: Padding = "constant",
    fill: Fill = 0,
    antialias: bool = False,
    return_mask: ReturnMask = False,
) -> MaybeMasked:
    """Read an image or volume at given positions, for maps that are no matrix.

    Args:
        image: ``(..., C, H, W)``, or a volume ``(..., C, D, H, W)``. Floating point, uint8, uint16
            or int16; with ``"nearest"``, bool or any integer labels too.
        grid: ``(..., H, W, 2)`` or ``(..., D, H, W, 3)``: x, y[, z] in the image's pixels. A
            position that is not finite gives `fill`.
        mode: ``"bilinear"``, ``"nearest"`` or, for images, ``"bicubic"``.
        padding: what lies outside the image: ``"constant"`` `fill`, its ``"border"``, or its
            ``"reflection"``.
        fill: the value of constant padding: a number, or one for each channel.
        antialias: average over each output pixel's footprint, where the image shrinks. The
            footprint is found from the neighbouring positions.
        return_mask: also return ``(..., 1, *size)``. True: bool, whether a pixel shows the image.
            ``"soft"``: how much of it does, which is differentiable.

    Example:
        >>> tp.sample(torch.tensor([[[0.0, 10.0]]]), [[[0.25, 0]]])
        tensor([[[2.5000]]])
    """
    check_is_tensor("image", image)
    (grid,) = as_geometry(image, grid=grid)
    options = Options(mode, padding, fill, antialias, return_mask).without_fill()
    resampling = _prepare_by_grid((image, grid), options)
    if antialias:
        grid = torch.cat([grid, *[_side_along(grid, -2 - b) for b in range(grid.shape[-1])]], -1)
    return resampling.run(image, grid, None, fill)


def sampling_grid(
    src: TensorLike,
    dst: TensorLike,
    size: Size,
    *,
    clip_horizon: bool = True,
    on_invalid: OnInvalid = "raise",
) -> Tensor:
    """The grid for which `sample` does what `warp` does.

    Args:
        src: quads or cuboids, in the image's pixels.
        dst: likewise, in the output's pixels.
        size: the output's.
        clip_horizon: put NaN beyond the horizon, which `sample` turns into `fill`.
        on_invalid: ``"raise"``, ``"mask"`` (all NaN) or ``"ignore"``.

    Returns:
        ``(..., *size, d)``: for each output pixel, x, y[, z] in the image's pixels.
    """
    (src, dst), rounding = as_exact(src=src, dst=dst)
    d = check_vertices("src", src)
    check_vertices("dst", dst)
    if d > 3:
        raise ValueError(f"grids are for images and volumes, but src has {d} dimensions")
    size = as_size("size", size, d)
    check_fits((*broadcast(src=src.shape[:-2], dst=dst.shape[:-2]), *size, d), src)
    pixels = torch.stack(torch.broadcast_tensors(*pixel_coordinates(size, src)), -1)
    pixels = pixels.view(count_of(size), d)
    grid, seen = map_named(pixels, dst, src, ("dst", "src"), True, on_invalid)
    if not clip_horizon:
        seen = (is_valid(src) & is_valid(dst))[..., None] if on_invalid == "mask" else None
    return rounding.points(or_else(seen, grid, torch.nan, rank=1), lambda: src).unflatten(-2, size)
