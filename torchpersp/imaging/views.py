"""Layers over camera views: a frustum cut into planes, and a cuboid filled with voxels."""

from typing import Any, Literal, get_args, overload

import torch
from torch import Tensor

from ..arguments.conversion import (
    MaybeMasked,
    TensorLike,
    as_geometry,
    check_choice,
    check_vertices,
)
from ..arguments.precision import as_exact
from ..arguments.sizes import Size, as_side, as_size, check_fits
from ..arguments.validation import OnInvalid, one_wait, or_else
from ..backends import operators
from ..backends.layout import blend_dtype
from ..backends.operators.reduce_views import MOST_VIEWS, Cost
from ..base.algebra import times
from ..base.batches import Shape, broadcast
from ..base.small_tensors import constant
from ..base.tracing import widened
from ..geometry.matrices import solve
from ..geometry.projections import as_cameras, check_cameras
from ..geometry.vertices import outline_like
from .checks import (
    check_blendable,
    check_channels_first,
    check_comparable,
    check_image,
    check_is_tensor,
)


def _check_features(name: str, images: Tensor) -> None:
    check_is_tensor(name, images)
    check_image(name, images, 2)
    check_blendable(name, images)
    check_channels_first(name, images, 2)
    if images.shape[-3] == 0:
        raise ValueError(
            f"{name} must have at least one channel, but has shape {tuple(images.shape)}"
        )


def _for_views(name: str, matrices: Tensor, views: Tensor) -> Tensor:
    """The matrices ``(..., V, 3, 4)``, which must be as many as the views."""
    matrices = as_cameras(name, matrices, "(..., V, 3, 4)")
    if views.ndim < 4 or matrices.ndim < 3 or matrices.shape[-3] != views.shape[-4]:
        raise ValueError(
            f"views (..., V, C, H, W) and {name} (..., V, 3, 4) must have the same V, but have "
            f"shapes {tuple(views.shape)} and {tuple(matrices.shape)}; a single view needs that "
            "axis too"
        )
    if views.shape[-4] > MOST_VIEWS:
        raise ValueError(f"there may be {MOST_VIEWS} views at most, not {views.shape[-4]}")
    return matrices


def _as_depths(depths: TensorLike, views: Tensor, size: Shape | None) -> tuple[Tensor, Shape]:
    """The depths as ``(..., D, 1, 1)`` or ``(..., D, h, w)``, and the result's (h, w)."""
    (given,) = as_geometry(views, "the views", depths=depths)
    found = given[:, None, None] if given.ndim == 1 else given
    if size is None:
        size = [own if own != 1 else side for own, side in zip(found.shape[-2:], views.shape[-2:])]
    if (
        found.ndim < 3
        or found.shape[-3] == 0
        or any(own != 1 and own != side for own, side in zip(found.shape[-2:], size))
    ):
        raise ValueError(
            "depths must have shape (D,) or (..., D, h, w), with at least one plane, where h and w "
            f"are 1 or those of the result, but has shape {tuple(given.shape)}. For a batch of "
            "planes pass depths[..., None, None], and for one depth map depths[None]"
        )
    found = found.to(blend_dtype(views))
    is_flat = found.shape[-2] == 1 and found.shape[-1] == 1
    return found if is_flat else found.expand(*found.shape[:-2], *size), size


def _reduce(
    batch: Shape, tensors: tuple[Any, ...], size: Shape, groups: int, **options: Any
) -> tuple[Tensor, Tensor]:
    """The operator's volume and counts, for its tensors."""
    check_fits((*batch, groups, *size), tensors[0])
    call = operators.reduce_views.prepare(
        batch, (4, 3, 3, 3), size=tuple(size), groups=groups, **options
    )
    volume, count = call.run(*tensors)
    return volume, count


@overload
def sweep(
    image: Tensor,
    matrix: TensorLike,
    depths: TensorLike,
    size: Size | None = None,
    *,
    return_mask: Literal[False] = False,
) -> Tensor: ...
@overload
def sweep(
    image: Tensor,
    matrix: TensorLike,
    depths: TensorLike,
    size: Size | None = None,
    *,
    return_mask: Literal[True],
) -> tuple[Tensor, Tensor]: ...
@overload
def sweep(
    image: Tensor,
    matrix: TensorLike,
    depths: TensorLike,
    size: Size | None = None,
    *,
    return_mask: bool,
) -> MaybeMasked: ...
def sweep(
    image: Tensor,
    matrix: TensorLike,
    depths: TensorLike,
    size: Size | None = None,
    *,
    return_mask: bool = False,
) -> MaybeMasked:
    """Warp a view onto planes in front of a reference camera.

    With one plane whose depth differs for each pixel, it is the warp of self-supervised depth.
    The image is padded with zeros, as in `grid_sample`, and what lies behind its camera is zero.
    Gradients reach the image, the matrix and the depths.

    Args:
        image: ``(..., C, H, W)``, floating point or uint8.
        matrix: ``(..., 3, 4)``, from `camera_to_camera`. One that is not finite sees nothing.
        depths: ``(D,)``, or ``(..., D, h, w)``, where h and w may be 1. A depth that is zero,
            negative or NaN is not seen.
        size: the reference's ``(h, w)``. By default it is the depths', or the image's for planes.
        return_mask: also return bool ``(..., 1, D, h, w)``: whether the image shows each place.

    Returns:
        ``(..., C, D, h, w)``, in the image's memory format and dtype; float32 for uint8.

    Example:
        >>> shift = [[1, 0, 0, 2], [0, 1, 0, 0], [0, 0, 1, 0]]  # by 2 / depth
        >>> tp.sweep(torch.tensor([[[1.0, 2, 3]]]), shift, [1, 2])[0, :, 0].tolist()
        [[3.0, 0.0, 0.0], [2.0, 3.0, 0.0]]
    """
    _check_features("image", image)
    check_choice("return_mask", return_mask, (False, True))
    (matrix,), _ = as_exact(image, matrix=matrix, coefficients=("matrix",))
    matrix = as_cameras("matrix", matrix)
    depths, sides = _as_depths(depths, image, None if size is None else as_size("size", size, 2))
    batch = broadcast(image=image.shape[:-3], matrix=matrix.shape[:-2], depths=depths.shape[:-3])
    tensors = image.unsqueeze(-4), matrix.unsqueeze(-3), depths, None
    volume, count = _reduce(
        batch, tensors, (depths.shape[-3], *sides), image.shape[-3], sharp=False
    )
    return (volume, count > 0) if return_mask else volume


@overload
def cost_volume(
    reference: Tensor,
    views: Tensor,
    matrices: TensorLike,
    depths: TensorLike,
    *,
    kind: Cost = "dot",
    groups: int = 1,
    return_count: Literal[False] = False,
) -> Tensor: ...
@overload
def cost_volume(
    reference: Tensor,
    views: Tensor,
    matrices: TensorLike,
    depths: TensorLike,
    *,
    kind: Cost = "dot",
    groups: int = 1,
    return_count: Literal[True],
) -> tuple[Tensor, Tensor]: ...
@overload
def cost_volume(
    reference: Tensor,
    views: Tensor,
    matrices: TensorLike,
    depths: TensorLike,
    *,
    kind: Cost = "dot",
    groups: int = 1,
    return_count: bool,
) -> MaybeMasked: ...
def cost_volume(
    reference: Tensor,
    views: Tensor,
    matrices: TensorLike,
    depths: TensorLike,
    *,
    kind: Cost = "dot",
    groups: int = 1,
    return_count: bool = False,
) -> MaybeMasked:
    """How well some views agree with a reference, on planes in front of its camera.

    It is a `sweep` of each view, compared with the reference; but no swept view is stored, in
    either pass. A cost is a mean over a group of channels, and over the views that see the place;
    it is zero where none does. Gradients reach all the features, the matrices and the depths.

    Args:
        reference: ``(..., C, h, w)``, floating point or uint8.
        views: ``(..., V, C, H, W)``, likewise, of any size.
        matrices: ``(..., V, 3, 4)``, from `camera_to_camera`. One that is not finite sees nothing.
        depths: ``(D,)``, or ``(..., D, h, w)``, where h and w may be 1. A depth that is zero,
            negative or NaN is not seen.
        kind: each view's product with the reference (``"dot"``), or its distance from it
            (``"l1"``); or the ``"variance"`` of the reference and the views together.
        groups: into how many equal groups the channels fall. With C, each has its own cost.
        return_count: also return int64 ``(..., 1, D, h, w)``: how many views see each place.

    Returns:
        ``(..., groups, D, h, w)``, in the views' memory format and the features' dtype; float32 for
        uint8. Half precision is added up in float32.

    Example:
        >>> view = torch.tensor([[[[1.0, 2, 4, 8]]]])
        >>> shift = [[1, 0, 0, 2], [0, 1, 0, 0], [0, 0, 1, 0]]  # by 2 / depth
        >>> tp.cost_volume(view[0, ..., 1:3], view, [shift], [1, 2], kind="l1")[0, :, 0].tolist()
        [[2.0, 4.0], [0.0, 0.0]]
    """
    _check_features("reference", reference)
    _check_features("views", views)
    check_comparable({"reference": reference, "views": views}, 2, same_range=True)
    check_choice("kind", kind, get_args(Cost))
    channels, groups = reference.shape[-3], as_side("groups", groups)
    if channels % groups:
        raise ValueError(f"groups must divide the {channels} channels, but is {groups}")
    if torch.float64 in (reference.dtype, views.dtype):
        reference, views = reference.double(), views.double()
    (matrices,), _ = as_exact(views, "views", matrices=matrices, coefficients=("matrices",))
    matrices = _for_views("matrices", matrices, views)
    depths, sides = _as_depths(depths, views, reference.shape[-2:])
    batch = broadcast(
        reference=reference.shape[:-3],
        views=views.shape[:-4],
        matrices=matrices.shape[:-3],
        depths=depths.shape[:-3],
    )
    tensors = views, matrices, depths, reference
    volume, count = _reduce(batch, tensors, (depths.shape[-3], *sides), groups, kind=kind)
    return (volume, count.long()) if return_count else volume


@overload
def lift(
    views: Tensor,
    cameras: TensorLike,
    cuboid: TensorLike,
    size: Size,
    *,
    return_count: Literal[False] = False,
    on_invalid: OnInvalid = "raise",
) -> Tensor: ...
@overload
def lift(
    views: Tensor,
    cameras: TensorLike,
    cuboid: TensorLike,
    size: Size,
    *,
    return_count: Literal[True],
    on_invalid: OnInvalid = "raise",
) -> tuple[Tensor, Tensor]: ...
@overload
def lift(
    views: Tensor,
    cameras: TensorLike,
    cuboid: TensorLike,
    size: Size,
    *,
    return_count: bool,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked: ...
def lift(
    views: Tensor,
    cameras: TensorLike,
    cuboid: TensorLike,
    size: Size,
    *,
    return_count: bool = False,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked:
    """Fill a cuboid with voxels, and give each the mean of the views that see its centre.

    The voxels lie as those of `rectify` do: the cuboid's first vertex is the volume's first corner.
    A voxel that no view sees is zero. Gradients reach the views, the cameras and the cuboid.

    Args:
        views: ``(..., V, C, H, W)``, floating point or uint8.
        cameras: ``(..., V, 3, 4)``, from the world to each view's pixels. Of a 4x4 matrix, the
            first three rows count.
        cuboid: ``(..., 8, 3)``, in the world. It may be a frustum.
        size: the volume's ``(depth, height, width)``.
        return_count: also return int64 ``(..., 1, *size)``: how many views see each voxel.
        on_invalid: ``"raise"``, ``"mask"`` (an invalid cuboid is seen by no view, and a camera that
            is singular or not finite sees nothing) or ``"ignore"``.

    Returns:
        ``(..., C, *size)``, in the views' memory format and dtype; float32 for uint8.

    Example:
        >>> box = tp.outline((2, 2, 2)) + torch.tensor([0, 0, 5])
        >>> tp.lift(torch.ones(1, 3, 8, 8), torch.eye(3, 4)[None], box, (4, 5, 6)).shape
        torch.Size([3, 4, 5, 6])
    """
    _check_features("views", views)
    (cameras, cuboid), _ = as_exact(
        views, "views", cameras=cameras, cuboid=cuboid, coefficients=("cameras",)
    )
    cameras, size = _for_views("cameras", cameras, views), as_size("size", size, 3)
    check_vertices("cuboid", cuboid, "cuboid")
    batch = broadcast(views=views.shape[:-4], cameras=cameras.shape[:-3], cuboid=cuboid.shape[:-2])
    with one_wait(views):
        to_world, valid = solve(
            outline_like(size, cuboid), cuboid, on_invalid, ("", "cuboid"), wide=True
        )
        cameras = or_else(check_cameras("cameras", cameras, on_invalid), cameras, 0)

    # The operator's matrices take (x, y, 1, z), where z is the number of a plane of voxels.
    order = constant((0, 1, 3, 2), torch.int64, views.device)
    matrices = times(
        widened(cameras), widened(or_else(valid, to_world, 0)).index_select(-1, order).unsqueeze(-3)
    )
    volume, count = _reduce(batch, (views, matrices, None, None), size, views.shape[-3])
    return (volume, count.long()) if return_count else volume
