"""Warping a whole image or volume."""

from typing import TYPE_CHECKING, Literal, overload

from torch import Tensor

from ..arguments.conversion import (
    MaybeMasked,
    TensorLike,
    as_square,
    check_choice,
    check_matrix,
    check_vertices,
)
from ..arguments.precision import as_exact
from ..arguments.sizes import Size, as_size, frozen_size
from ..arguments.validation import POLICIES, OnInvalid, both, enforce, one_wait
from ..backends import operators
from ..backends.operator import Prepared
from ..backends.preparing import prepared
from ..base.batches import Shape
from ..base.specs import UNKNOWN
from ..geometry.matrices import NO_INVERSE, Solve, prepare_solve
from .checks import check_image, check_is_tensor
from .horizon import check_not_hidden, check_one_side
from .options import (
    Fill,
    Mode,
    Options,
    Padding,
    PerspectiveOptions,
    ReturnMask,
    WarpOptions,
)
from .pairing import Pairing, prepare_pairing
from .resampling import Resampling, Warp, prepare_resampling, prepare_warp

if TYPE_CHECKING:
    from typing_extensions import Unpack


@overload
def warp(
    image: Tensor,
    src: TensorLike,
    dst: TensorLike,
    size: Size | None = None,
    *,
    return_mask: Literal[False] = False,
    **options: "Unpack[WarpOptions]",
) -> Tensor: ...
@overload
def warp(
    image: Tensor,
    src: TensorLike,
    dst: TensorLike,
    size: Size | None = None,
    *,
    return_mask: Literal[True, "soft"],
    **options: "Unpack[WarpOptions]",
) -> tuple[Tensor, Tensor]: ...
@overload
def warp(
    image: Tensor,
    src: TensorLike,
    dst: TensorLike,
    size: Size | None = None,
    *,
    return_mask: ReturnMask,
    **options: "Unpack[WarpOptions]",
) -> MaybeMasked: ...
def warp(
    image: Tensor,
    src: TensorLike,
    dst: TensorLike,
    size: Size | None = None,
    *,
    mode: Mode = "bilinear",
    padding: Padding = "constant",
    fill: Fill = 0,
    antialias: bool = False,
    clip_horizon: bool = True,
    return_mask: ReturnMask = False,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked:
    """Warp so that what is at `src` in the image appears at `dst` in the output.

    Pixel centres are at integers. The result is differentiable in the image and in both sets of
    vertices, and keeps the image's dtype and memory format.

    Args:
        image: ``(..., C, H, W)``, or with cuboids ``(..., C, D, H, W)``. Floating point, uint8,
            uint16 or int16; with ``"nearest"``, bool or any integer labels too.
        src: quads ``(..., 4, 2)`` or cuboids ``(..., 8, 3)``, in the image's pixels.
        dst: likewise, in the output's pixels.
        size: the output's ``(height, width)`` or ``(depth, height, width)``; else the image's.
        mode: ``"bilinear"`` (trilinear in a volume), ``"nearest"`` or, for images, ``"bicubic"``.
        padding: what lies outside the image: ``"constant"`` `fill`, its ``"border"``, or its
            ``"reflection"`` in its outline.
        fill: a number, or one for each channel. NaN and infinity are never blended in.
        antialias: average over each output pixel's footprint, where the image shrinks.
        clip_horizon: show `fill` beyond the horizon, instead of a ghost of what lies behind it.
        return_mask: also return ``(..., 1, *size)``. True: bool, inside the image's outline and not
            clipped. ``"soft"``: the covered part of each pixel, which is differentiable.
        on_invalid: ``"raise"``, ``"mask"`` (all `fill`, mask false) or ``"ignore"``.

    Example:
        >>> image = torch.arange(4.0).view(1, 1, 4)
        >>> frame = tp.outline((1, 4))
        >>> tp.warp(image, frame, frame + torch.tensor([1, 0]), fill=9)
        tensor([[[9., 0., 1., 2.]]])
    """
    options = Options(mode, padding, fill, antialias, return_mask, clip_horizon)
    return warp_with(image, src, dst, size, options, on_invalid)


@prepared
def _prepare_any_size(
    tensors: tuple[Tensor, Tensor, Tensor], on_invalid: OnInvalid
) -> tuple[int, Solve, Pairing]:
    """The part that a loop over outputs of many sizes need not repeat."""
    image, src, dst = tensors
    d = check_vertices("src", src)
    check_vertices("dst", dst)
    check_image("image", image, d)
    solve = prepare_solve(dst, src, on_invalid, ("dst", "src"), wide=True)
    maps = "src" if src.ndim > 2 else "dst"
    return d, solve, prepare_pairing(image, d, None, maps, solve.batch, on_invalid)


@prepared
def _prepare_warp(
    tensors: tuple[Tensor, Tensor, Tensor],
    size: Size | None,
    options: Options,
    on_invalid: OnInvalid,
) -> Warp:
    image, (d, solve, pairing) = tensors[0], _prepare_any_size(tensors, on_invalid)
    size = image.shape[-d:] if size is None else as_size("size", size, d)
    return prepare_warp(solve, prepare_resampling(image, pairing, solve.maps, size, options))


def warp_with(
    image: Tensor,
    src: TensorLike,
    dst: TensorLike,
    size: Size | None,
    options: Options,
    on_invalid: OnInvalid,
) -> MaybeMasked:
    check_is_tensor("image", image)
    (src, dst), _ = as_exact(image, src=src, dst=dst)
    size, settings = frozen_size("size", size), options.without_fill()
    call = _prepare_warp((image, src, dst), size, settings, on_invalid)
    return call.run(image, dst, src, options.fill)


@prepared
def _prepare_by_matrix(
    tensors: tuple[Tensor, Tensor],
    size: Size | None,
    options: Options,
    inverse: bool,
    on_invalid: OnInvalid,
) -> tuple[Shape, Prepared, Resampling]:
    image, matrix = tensors
    check_choice("on_invalid", on_invalid, POLICIES)
    check_image("image", image, d := check_matrix("matrix", matrix))
    size, batch = image.shape[-d:] if size is None else as_size("size", size, d), matrix.shape[:-2]
    check = on_invalid != "ignore"
    invert = operators.invert.prepare(batch, (2,), check=check, wide=True).bound_to(matrix)
    backwards = matrix if inverse else invert.output_specs()[0]
    maps = backwards, UNKNOWN if on_invalid == "mask" else None
    pairing = prepare_pairing(image, d, None, "matrix", batch, on_invalid)
    return size, invert, prepare_resampling(image, pairing, maps, size, options)


@overload
def warp_perspective(
    image: Tensor,
    matrix: TensorLike,
    size: Size | None = None,
    *,
    return_mask: Literal[False] = False,
    **options: "Unpack[PerspectiveOptions]",
) -> Tensor: ...
@overload
def warp_perspective(
    image: Tensor,
    matrix: TensorLike,
    size: Size | None = None,
    *,
    return_mask: Literal[True, "soft"],
    **options: "Unpack[PerspectiveOptions]",
) -> tuple[Tensor, Tensor]: ...
@overload
def warp_perspective(
    image: Tensor,
    matrix: TensorLike,
    size: Size | None = None,
    *,
    return_mask: ReturnMask,
    **options: "Unpack[PerspectiveOptions]",
) -> MaybeMasked: ...
def warp_perspective(
    image: Tensor,
    matrix: TensorLike,
    size: Size | None = None,
    *,
    inverse: bool = False,
    mode: Mode = "bilinear",
    padding: Padding = "constant",
    fill: Fill = 0,
    antialias: bool = False,
    clip_horizon: bool | None = None,
    return_mask: ReturnMask = False,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked:
    """Warp by a matrix, as OpenCV's and kornia's functions of this name do.

    Args:
        image: ``(..., C, H, W)``, or a volume ``(..., C, D, H, W)``. Floating point, uint8, uint16
            or int16; with ``"nearest"``, bool or any integer labels too.
        matrix: ``(..., 3, 3)``, ``(..., 2, 3)`` or ``(..., 4, 4)``, from the image to the output.
        size: the output's ``(height, width)``, in that order unlike OpenCV's, or
            ``(depth, height, width)``; else the image's.
        inverse: the matrix goes from the output to the image instead.
        mode: ``"bilinear"``, ``"nearest"`` or, for images, ``"bicubic"``.
        padding: what lies outside the image: ``"constant"`` `fill`, its ``"border"``, or its
            ``"reflection"``.
        fill: the value of constant padding: a number, or one for each channel.
        antialias: average over each output pixel's footprint, where the image shrinks.
        clip_horizon: True shows `fill` where w is not positive, and False shows both sides
            of the horizon. By default the matrix may have either sign, and is invalid if both sides
            would show.
        return_mask: also return ``(..., 1, *size)``. True: bool, whether a pixel shows the image.
            ``"soft"``: how much of it does, which is differentiable.
        on_invalid: for such a matrix, or one that is singular or not finite: ``"raise"``,
            ``"mask"`` (all `fill`, mask false) or ``"ignore"``. The first also refuses a matrix
            whose sign makes ``clip_horizon=True`` hide everything.
    """
    check_is_tensor("image", image)
    (matrix,), _ = as_exact(image, matrix=matrix, coefficients=("matrix",))
    matrix, d = as_square(matrix)
    options = Options(
        mode, padding, fill, antialias, return_mask, bool(clip_horizon)
    ).without_fill()
    settings = frozen_size("size", size), options, bool(inverse), on_invalid
    size, invert, resampling = _prepare_by_matrix((image, matrix), *settings)
    other, valid = invert.run(matrix.detach() if inverse else matrix)
    backward, forward = (matrix, other) if inverse else (other, matrix)
    with one_wait(image):
        if on_invalid == "raise":
            valid = enforce(valid, NO_INVERSE.format("matrix{}"))
        if clip_horizon is None:
            valid = both(
                valid, check_one_side(backward, size, image.shape[-d:], options, on_invalid)
            )
        elif clip_horizon and on_invalid == "raise":
            valid = both(valid, check_not_hidden(backward, forward, size, image.shape[-d:]))
        return resampling.run(image, backward, valid, fill)
