"""Cutting shapes out of images and volumes, and making them rectangular."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

from torch import Tensor

from ..arguments.conversion import MaybeMasked, TensorLike, check_vertices
from ..arguments.precision import as_exact
from ..arguments.sizes import Size, as_size, frozen_size
from ..arguments.validation import OnInvalid
from ..backends.preparing import prepared
from ..base.small_tensors import constant
from ..geometry.matrices import prepare_solve
from ..geometry.vertices import outline_spec, shared_outline
from .checks import check_image, check_is_tensor
from .options import Fill, Mode, Options, Padding, RectifyOptions, ReturnMask
from .pairing import as_index, prepare_pairing
from .resampling import Warp, prepare_resampling, prepare_warp

if TYPE_CHECKING:
    from typing_extensions import Unpack


def as_scales(scale: Any, d: int) -> tuple[float, ...] | None:
    """`spatial_scale` in the order x, y, z; None for 1."""
    scale = scale.tolist() if hasattr(scale, "tolist") else scale
    if isinstance(scale, (int, float)) and scale == 1:
        return None
    factors = tuple(scale)[::-1] if isinstance(scale, (list, tuple)) else (scale,)
    if len(factors) not in (1, d) or not all(0 < f < math.inf for f in factors):
        raise ValueError(
            f"spatial_scale must be positive: one number, or one a side, not {scale!r}"
        )
    return tuple(map(float, factors))


def rescaled(vertices: Tensor, scale: Any, d: int | None = None) -> Tensor:
    """Vertices at another resolution of the same image. With `d`, any points will do."""
    if type(scale) is int and scale == 1:
        return vertices
    factors = as_scales(scale, d or check_vertices("vertices", vertices))
    if factors is None:
        return vertices
    return (vertices + 0.5) * constant(factors, vertices.dtype, vertices.device) - 0.5


@overload
def rectify(
    image: Tensor,
    vertices: TensorLike,
    size: Size,
    *,
    return_mask: Literal[False] = False,
    **options: "Unpack[RectifyOptions]",
) -> Tensor: ...
@overload
def rectify(
    image: Tensor,
    vertices: TensorLike,
    size: Size,
    *,
    return_mask: Literal[True, "soft"],
    **options: "Unpack[RectifyOptions]",
) -> tuple[Tensor, Tensor]: ...
@overload
def rectify(
    image: Tensor,
    vertices: TensorLike,
    size: Size,
    *,
    return_mask: ReturnMask,
    **options: "Unpack[RectifyOptions]",
) -> MaybeMasked: ...
def rectify(
    image: Tensor,
    vertices: TensorLike,
    size: Size,
    *,
    index: TensorLike | None = None,
    spatial_scale: float | Sequence[float] = 1,
    align_corners: bool = False,
    mode: Mode = "bilinear",
    padding: Padding = "constant",
    fill: Fill = 0,
    antialias: bool = False,
    return_mask: ReturnMask = False,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked:
    """Cut out quads or cuboids, each filling an output of the given size. No image is copied.

    Args:
        image: ``(..., C, H, W)``, or a volume ``(..., C, D, H, W)``. Floating point, uint8, uint16
            or int16; with ``"nearest"``, bool or any integer labels too.
        vertices: quads ``(..., 4, 2)`` or cuboids ``(..., 8, 3)``. The first vertex goes to the top
            left of the output, and the second to its top right.
        size: the output's ``(height, width)`` or ``(depth, height, width)``.
        index: ``(K,)``: which of B images each of K shapes lies in. Without it, batches broadcast.
        spatial_scale: the image's resolution over that in which the vertices are given, such as
            1/16 for a feature map; one number, or one for each side in the order of a size.
        align_corners: put the vertices on the corner pixels' centres, as the usual OpenCV recipe
            does, instead of on the output's outline.
        mode: ``"bilinear"``, ``"nearest"`` or, for images, ``"bicubic"``.
        padding: what lies outside the image: ``"constant"`` `fill`, its ``"border"``, or its
            ``"reflection"``.
        fill: the value of constant padding: a number, or one for each channel.
        antialias: average over each output pixel's footprint, where the image shrinks.
        return_mask: also return ``(..., 1, *size)``. True: bool, whether a pixel shows the image.
            ``"soft"``: how much of it does, which is differentiable.
        on_invalid: ``"raise"``, ``"mask"`` (all `fill`, mask false) or ``"ignore"``.

    Example:
        >>> quads = tp.outline((20, 50)) + torch.rand(7, 1, 2)
        >>> tp.rectify(torch.rand(2, 3, 64, 64), quads, (8, 32), index=[0, 0, 1, 0, 1, 1, 1]).shape
        torch.Size([7, 3, 8, 32])
    """
    options = Options(mode, padding, fill, antialias, return_mask)
    return rectify_with(
        image, vertices, size, options, on_invalid, index, spatial_scale, align_corners
    )


@prepared
def _prepare_crop(
    tensors: tuple[Tensor, Tensor, Tensor | None],
    size: Size,
    options: Options,
    on_invalid: OnInvalid,
) -> Warp:
    image, vertices, index = tensors
    d = check_vertices("vertices", vertices)
    check_image("image", image, d)
    size = as_size("size", size, d)
    solve = prepare_solve(
        outline_spec(d, vertices), vertices, on_invalid, ("", "vertices"), wide=True
    )
    pairing = prepare_pairing(image, d, index, "vertices", solve.batch, on_invalid)
    return prepare_warp(solve, prepare_resampling(image, pairing, solve.maps, size, options))


def rectify_with(
    image: Tensor,
    vertices: TensorLike,
    size: Size,
    options: Options,
    on_invalid: OnInvalid,
    index: TensorLike | None = None,
    spatial_scale: float | Sequence[float] = 1,
    align_corners: bool = False,
) -> MaybeMasked:
    check_is_tensor("image", image)
    (vertices,), _ = as_exact(image, vertices=vertices)
    vertices = rescaled(vertices, spatial_scale)
    index, sides, settings = (
        as_index(index, image),
        frozen_size("size", size),
        options.without_fill(),
    )
    call = _prepare_crop((image, vertices, index), sides, settings, on_invalid)
    frame = shared_outline(sides, bool(align_corners), vertices.dtype, vertices.device)
    return call.run(image, frame, vertices, options.fill, index)
