"""Warping an image by a mesh of bilinear cells."""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple, overload

from torch import Tensor

from ..arguments.conversion import MaybeMasked, TensorLike, check_choice, check_meshes
from ..arguments.precision import as_exact
from ..arguments.sizes import Size, as_size, check_fits, frozen_size
from ..arguments.validation import POLICIES, OnInvalid, one_wait
from ..backends.preparing import prepared
from ..base.batches import broadcast
from ..base.specs import UNKNOWN
from ..geometry.meshes import Transfer, lattice_like, prepare_transfer
from .checks import check_image, check_is_tensor
from .options import Fill, MeshOptions, Mode, Options, Padding, ReturnMask
from .pairing import as_index, prepare_pairing
from .resampling import Resampling, prepare_resampling

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _MeshWarp(NamedTuple):
    resampling: Resampling
    transfer: Transfer | None  # which makes a grid, if there is a mesh in the output


@prepared
def _prepare(
    tensors: tuple[Any, ...], size: Size | None, options: Options, on_invalid: OnInvalid, name: str
) -> _MeshWarp:
    image, src, dst, index = tensors
    meshes = {key: mesh for key, mesh in (("src", src), ("dst", dst)) if mesh is not None}
    check_meshes(**meshes)
    check_image("image", image, 2)
    check_choice("on_invalid", on_invalid, POLICIES)
    size = tuple(image.shape[-2:]) if size is None else as_size("size", size, 2)
    batch = broadcast(**{key: mesh.shape[:-3] for key, mesh in meshes.items()})
    pairing = prepare_pairing(image, 2, index, name, batch, on_invalid)
    if dst is None:
        return _MeshWarp(
            prepare_resampling(image, pairing, (src, None), size, options, "mesh"), None
        )
    resampling = prepare_resampling(image, pairing, (UNKNOWN, None), size, options, "grid")
    check_fits((*batch, *size, 7 if options.antialias else 3), dst)
    policy: OnInvalid = on_invalid if name in meshes else "ignore"
    return _MeshWarp(
        resampling, prepare_transfer(batch, "dst", policy, size, bool(options.antialias))
    )


def warp_mesh_with(
    image: Tensor,
    src: Any,
    dst: Any,
    size: Size | None,
    options: Options,
    on_invalid: OnInvalid,
    index: Tensor | None,
    name: str,
) -> MaybeMasked:
    """For tensors. `name` is the user's argument; meshes that were made from it are not checked."""
    settings = frozen_size("size", size), options.without_fill(), on_invalid, name
    resampling, transfer = _prepare((image, src, dst, index), *settings)
    with one_wait(image):
        if transfer is not None:
            src = lattice_like(image.shape[-2:], dst) if src is None else src
            src = transfer.run(dst, src, None)[0]
        return resampling.run(image, src, None, options.fill, index)


@overload
def warp_mesh(
    image: Tensor,
    src: TensorLike | None = None,
    dst: TensorLike | None = None,
    size: Size | None = None,
    *,
    return_mask: Literal[False] = False,
    **options: "Unpack[MeshOptions]",
) -> Tensor: ...
@overload
def warp_mesh(
    image: Tensor,
    src: TensorLike | None = None,
    dst: TensorLike | None = None,
    size: Size | None = None,
    *,
    return_mask: Literal[True, "soft"],
    **options: "Unpack[MeshOptions]",
) -> tuple[Tensor, Tensor]: ...
@overload
def warp_mesh(
    image: Tensor,
    src: TensorLike | None = None,
    dst: TensorLike | None = None,
    size: Size | None = None,
    *,
    return_mask: ReturnMask,
    **options: "Unpack[MeshOptions]",
) -> MaybeMasked: ...
def warp_mesh(
    image: Tensor,
    src: TensorLike | None = None,
    dst: TensorLike | None = None,
    size: Size | None = None,
    *,
    index: TensorLike | None = None,
    mode: Mode = "bilinear",
    padding: Padding = "constant",
    fill: Fill = 0,
    antialias: bool = False,
    return_mask: ReturnMask = False,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked:
    """Warp so that what lies in each cell of `src` appears in the same cell of `dst`.

    Cells are bilinear, so neighbours meet with no seam. The result is differentiable in the image
    and in both meshes. A cell with a NaN vertex shows `fill`, and has no gradient.

    Args:
        image: ``(..., C, H, W)``. Floating point, uint8, uint16 or int16; with ``"nearest"``, bool
            or any integer labels too.
        src: ``(..., rows + 1, columns + 1, 2)``, in the image's pixels; by default the image's
            `lattice`. It may fold.
        dst: likewise, in the output's pixels; by default the output's `lattice`, which is faster.
            Its cells must be convex. What none of them covers is `fill`, and where they overlap
            the last one shows.
        size: the output's ``(height, width)``; else the image's.
        index: ``(K,)``: which of B images each of K meshes lies in. Without it, batches broadcast.
        mode: ``"bilinear"``, ``"nearest"`` or ``"bicubic"``.
        padding: what lies outside the image: ``"constant"`` `fill`, its ``"border"``, or its
            ``"reflection"``.
        fill: a number, or one for each channel.
        antialias: average over each output pixel's footprint, where the image shrinks.
        return_mask: also return ``(..., 1, *size)``. True: bool, whether a pixel shows the image.
            ``"soft"``: it fades over one of the image's pixels at its outline, differentiably.
        on_invalid: for a cell of `dst` that is not convex: ``"raise"``; with ``"mask"`` or
            ``"ignore"`` it covers nothing.

    Example:
        >>> image = torch.arange(4.0).view(1, 1, 4)
        >>> tp.warp_mesh(image, tp.lattice((1, 4), (1, 2)) + torch.tensor([1, 0]), fill=9)
        tensor([[[1., 2., 3., 9.]]])
    """
    check_is_tensor("image", image)
    if src is not None and dst is not None:
        (src, dst), _ = as_exact(image, src=src, dst=dst)
    elif src is not None:
        (src,), _ = as_exact(image, src=src)
    elif dst is not None:
        (dst,), _ = as_exact(image, dst=dst)
    else:
        raise ValueError("warp_mesh needs a mesh: src in the image, dst in the output, or both")
    options, name = (
        Options(mode, padding, fill, antialias, return_mask),
        "dst" if src is None else "src",
    )
    return warp_mesh_with(image, src, dst, size, options, on_invalid, as_index(index, image), name)
