"""A plane seen by a pinhole camera. Axes are OpenCV's: x right, y down, z forward."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..arguments.conversion import (
    TensorLike,
    check_choice,
    check_vertices,
    unit_vertices,
)
from ..arguments.precision import as_exact
from ..arguments.sizes import Size, as_size
from ..arguments.validation import (
    POLICIES,
    OnInvalid,
    apply_policy,
    both,
    one_wait,
    or_else,
    or_identity,
)
from ..backends import operators
from ..base.algebra import identity, times, with_ones
from ..base.batches import broadcast
from ..base.shapes import signed_area
from ..base.small_tensors import constant
from ..base.tracing import widened
from ..geometry.frustum import check_intrinsics
from ..geometry.matrices import inverse, solve
from ..geometry.vertices import is_valid

_USUAL_FOCAL = 0.7  # over the image's diagonal: 30 mm on a full-frame camera
_FOCAL_RANGE = 0.4, 4.0  # of an estimate, over that
# How much errors in the corners and the lens may skew a page, over how much lenses differ.
_LENS_DOUBT, _CORNER_DOUBT = 0.01, 0.005
_ORDINARY = (0.8, 2.3)  # focal lengths over the usual one: 24 to 70 mm
_MOST_DISAGREEMENT = 0.1


class Pose(NamedTuple):
    """It takes the plane's point p = (x, y, 0) to the camera's ``rotation @ p + translation``."""

    rotation: Tensor
    """``(..., 3, 3)``."""
    translation: Tensor
    """``(..., 3)``."""


def _valid(quad: Tensor, on_invalid: OnInvalid, *conditions: tuple[Tensor, str]) -> Tensor | None:
    check_choice("on_invalid", on_invalid, POLICIES)
    if on_invalid == "ignore":
        return None
    with one_wait(quad):
        valid = apply_policy(is_valid(quad), on_invalid, "", quad=quad)
        for ok, message in conditions:
            valid = both(valid, apply_policy(ok, on_invalid, message))
    return valid


def _from_square(quad: Tensor) -> Tensor:
    return solve(None, quad, "ignore", ("", "quad"))[0]


def _focal_lengths(across: Tensor, down: Tensor, area: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The likely one, and the least and the most that ordinary lenses and the quad allow.

    They are over the usual one, from the sides' directions ``(..., 3)`` and the area under that.

    Zhang and He's is the one that puts them at right angles. It says nothing if a side is parallel
    to the image, so it counts only as far as the focal length changes that angle more than errors
    do. Those weigh most on a small quad.
    """
    across, down = F.normalize(across, dim=-1), F.normalize(down, dim=-1)
    cosine, deep = (across * down).sum(-1), across[..., 2] * down[..., 2]
    tilt = across[..., 2].square() + down[..., 2].square()
    doubt = _LENS_DOUBT**2 + tilt * (_CORNER_DOUBT / area).square()
    square = 1 - cosine * deep / (deep.square() + doubt)
    likely = square.clamp(_FOCAL_RANGE[0] ** 2, _FOCAL_RANGE[1] ** 2)
    slack = (doubt.sqrt() / deep.abs()).detach()
    least = torch.minimum(likely, (likely - slack).clamp(min=_ORDINARY[0] ** 2))
    most = torch.maximum(likely, (likely + slack).clamp(max=_ORDINARY[1] ** 2))
    return likely.sqrt(), least.sqrt(), most.sqrt()


def _ratio(across: Tensor, down: Tensor, focal: Tensor | int) -> Tensor:
    width, height = (
        side[..., :2].square().sum(-1) + (focal * side[..., 2]).square() for side in (across, down)
    )
    return (width / height).sqrt()


def aspect_ratio(
    quad: TensorLike,
    image_size: Size,
    *,
    focal: float | TensorLike | None = None,
    on_invalid: OnInvalid = "raise",
) -> Tensor:
    """Width over height of the real rectangle, such as a page, that a quad in a photograph shows.

    The optical axis is taken to pass through the image's centre, so the photograph should not be
    cropped. The method is from Zhang and He's "Whiteboard scanning and image enhancement".

    Args:
        quad: ``(..., 4, 2)``. Its first edge is the width.
        image_size: the photograph's ``(height, width)``.
        focal: the focal length in pixels; a number or ``(...)``. It makes the result exact. Without
            it, it is estimated, which takes two pairs of sides that converge.
        on_invalid: also for a quad whose ratio, without `focal`, would differ by over a tenth
            between ordinary lenses: ``"raise"``, ``"mask"`` (1, with no gradient) or ``"ignore"``
            (that of a 30 mm lens).

    Example:
        >>> tp.aspect_ratio(tp.outline((100, 200)) + 50, (480, 640))
        tensor(2.)
    """
    height, width = as_size("image_size", image_size, 2)
    usual = _USUAL_FOCAL * (height**2 + width**2) ** 0.5
    (quad, length), rounding = as_exact(quad=quad, focal=usual if focal is None else focal)
    check_vertices("quad", quad, "quad")
    broadcast(quad=quad.shape[:-2], focal=length.shape)
    positive = (length > 0) & (length < math.inf), "focal{} must be a positive length, in pixels"
    message = (
        "quad{} does not fix its proportions: two sides are so nearly parallel that ordinary "
        "lenses would give ratios over a tenth apart. Pass focal, in pixels: the 35 mm equivalent "
        "times the photograph's diagonal over 43.3"
    )
    centre = constant(((width - 1) / 2, (height - 1) / 2), quad.dtype, quad.device)
    with one_wait(quad):
        valid = _valid(quad, on_invalid, positive)
        rays = widened(or_else(valid, quad, unit_vertices(4, 2, quad))) - centre
        rays = rays / or_else(valid, length, 1, rank=0)[..., None, None]
        across, down, _ = _from_square(rays).unbind(-1)
        if focal is not None:
            return rounding.values(_ratio(across, down, 1).to(quad.dtype))
        lengths = _focal_lengths(across, down, signed_area(rays))
        ratio, *others = (_ratio(across, down, f) for f in lengths)
        is_fixed = (others[0] / others[1]).log().abs() <= math.log(1 + _MOST_DISAGREEMENT)
        ratio = or_else(apply_policy(is_fixed, on_invalid, message), ratio, 1, rank=0)
    return rounding.values(ratio.to(quad.dtype))


def plane_pose(
    quad: TensorLike, size: TensorLike, intrinsics: TensorLike, *, on_invalid: OnInvalid = "raise"
) -> Pose:
    """Where a rectangle of known size is, from its corners in an image.

    The pose has the least squared error in pixels. It is differentiable in all three arguments.

    Args:
        quad: ``(..., 4, 2)``: the images of the rectangle's corners (0, 0), (width, 0),
            (width, height) and (0, height), with any lens distortion removed.
        size: the rectangle's ``(height, width)``, or ``(..., 2)``. The translation has its unit.
        intrinsics: ``(..., 3, 3)``, OpenCV's camera matrix.
        on_invalid: ``"raise"``, ``"mask"`` (the identity and zero, with no gradient) or
            ``"ignore"``.

    Example:
        >>> camera = [[100, 0, 0], [0, 100, 0], [0, 0, 1]]
        >>> pose = tp.plane_pose([[10, 5], [30, 5], [30, 15], [10, 15]], (1, 2), camera)
        >>> pose.translation.round(decimals=6).tolist()
        [1.0, 0.5, 10.0]
    """
    (quad, size, intrinsics), rounding = as_exact(
        quad=quad, size=size, intrinsics=intrinsics, coefficients=("intrinsics",)
    )
    check_vertices("quad", quad, "quad")
    check_intrinsics(intrinsics)
    if size.shape[-1:] != (2,):
        raise ValueError(f"size must be (height, width), but has shape {tuple(size.shape)}")
    batch = broadcast(quad=quad.shape[:-2], size=size.shape[:-1], intrinsics=intrinsics.shape[:-2])
    is_camera = inverse(intrinsics.detach()).isfinite().all(-1).all(-1) & (
        intrinsics[..., 2, 2] > 0
    )
    valid = _valid(
        quad,
        on_invalid,
        (((size > 0) & (size < math.inf)).all(-1), "size{} must hold two positive lengths"),
        (
            is_camera,
            "intrinsics{} must be a camera matrix: invertible, and with a last row of 0, 0, 1",
        ),
    )
    square = unit_vertices(4, 2, quad)
    pixels, sides = widened(or_else(valid, quad, square)), widened(or_else(valid, size, 1, rank=1))
    camera = widened(or_identity(valid, intrinsics))
    corners = F.pad((square - 0.5) * sides.flip(-1)[..., None, :], (0, 1))
    rays = times(with_ones(pixels.detach()), inverse(camera.detach()).mT)
    slopes = _from_square(rays[..., :2] / rays[..., 2:])
    pose, _ = operators.pose.prepare(batch, (2, 2, 2, 2)).run(corners, pixels, camera, slopes)
    rotation, centre = pose[..., :3], pose[..., 3]
    translation = centre + (rotation * corners[..., :1, :]).sum(-1)
    rotation, translation = or_identity(valid, rotation), or_else(valid, translation, 0, rank=1)
    return rounding.values(Pose(rotation.to(quad.dtype), translation.to(quad.dtype)))


def plane_to_image(intrinsics: TensorLike, rotation: TensorLike, translation: TensorLike) -> Tensor:
    """The matrix that takes (x, y) on the plane z = 0 to a camera's pixels.

    Its denominator is the depth, so ``clip_horizon=True`` hides what is behind the camera.

    Args:
        intrinsics: ``(..., 3, 3)``, OpenCV's camera matrix; or a projection ``(..., 3, 4)``, such
            as KITTI's ``P2``, from the frame that the other two lead to.
        rotation: ``(..., 3, 3)``, as in a `Pose`.
        translation: ``(..., 3)``, likewise.

    Example:
        >>> ground = [[1, 0, 0], [0, 0, -1], [0, 1, 0]]  # x to the right, y ahead
        >>> matrix = tp.plane_to_image([[500, 0, 320], [0, 500, 240], [0, 0, 1]], ground, [0, 2, 0])
        >>> tp.transform_points(matrix, [[0, 10]]).tolist()
        [[320.0, 340.0]]
    """
    (camera, rotation, translation), rounding = as_exact(
        intrinsics=intrinsics,
        rotation=rotation,
        translation=translation,
        coefficients=("intrinsics", "rotation"),
    )
    if camera.shape[-2:] != (3, 4):
        check_intrinsics(camera)
    if rotation.shape[-2:] != (3, 3) or translation.shape[-1:] != (3,):
        raise ValueError(
            f"rotation and translation must have shapes (..., 3, 3) and (..., 3), not "
            f"{tuple(rotation.shape)} and {tuple(translation.shape)}; of OpenCV's rvec and tvec, "
            "pass cv2.Rodrigues(rvec)[0] and tvec[:, 0]"
        )
    batch = broadcast(
        intrinsics=camera.shape[:-2],
        rotation=rotation.shape[:-2],
        translation=translation.shape[:-1],
    )
    columns = rotation[..., :2].expand(*batch, 3, 2), translation[..., None].expand(*batch, 3, 1)
    matrix = times(camera[..., :3], torch.cat(columns, -1))
    if camera.shape[-1] == 4:
        matrix = matrix + camera[..., 3:] * identity(3, camera)[2]
    return rounding.matrix(matrix)
