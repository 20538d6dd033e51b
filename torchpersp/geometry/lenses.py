"""Rays through real lenses, in OpenCV's two models."""

from typing import Literal, overload

import torch
from torch import Tensor

from ..arguments.conversion import MaybeMasked, TensorLike, check_choice, check_rows
from ..arguments.precision import as_exact
from ..arguments.validation import OnInvalid, apply_policy
from ..backends import operators
from ..base.algebra import times
from ..base.batches import broadcast
from ..base.small_tensors import constant
from .distortion import Distortion
from .matrices import NO_INVERSE
from .points import transform_points

Model = Literal["brown", "fisheye"]
_COUNTS = {"brown": (4, 5, 8, 12, 14), "fisheye": (4,)}
_ORDERS = {
    "brown": "4, 5, 8, 12 or 14 coefficients: k1, k2, p1, p2, k3, k4, k5, k6, s1 to s4, two tilts",
    "fisheye": "4 coefficients: k1, k2, k3, k4",
}
_NEAR_AXIS = 1e-4  # Below this square of an angle, a series stands in for a quotient near 0 / 0.


def _tilt(about_x: Tensor, about_y: Tensor) -> Tensor:
    """The homography of a tilted sensor: two turns, and then a projection along the lens's axis."""
    cos_x, sin_x, cos_y, sin_y = about_x.cos(), about_x.sin(), about_y.cos(), about_y.sin()
    zero = torch.zeros_like(about_x)
    rows = (
        (cos_x, zero, zero),
        (-sin_x * sin_y, cos_y, zero),
        (sin_y, -cos_y * sin_x, cos_y * cos_x),
    )
    return torch.stack([torch.cat(row, -1) for row in rows], -2)


def _lens(
    points: dict[str, Tensor], intrinsics: Tensor, distortion: Tensor, model: Model
) -> tuple[Distortion, Tensor]:
    """The polynomial, and the matrix from its results to pixels."""
    check_choice("model", model, tuple(_COUNTS))
    if intrinsics.shape[-2:] != (3, 3):
        raise ValueError(f"intrinsics must have shape (..., 3, 3), not {tuple(intrinsics.shape)}")
    if distortion.ndim == 0 or distortion.shape[-1] not in _COUNTS[model]:
        hint = "; for a column, pass distortion[..., 0]" if distortion.shape[-1:] == (1,) else ""
        raise ValueError(
            f'the "{model}" model takes {_ORDERS[model]}. But distortion has shape '
            f"{tuple(distortion.shape)}{hint}"
        )
    batches = {name: tensor.shape[:-2] for name, tensor in points.items()}
    broadcast(**batches, intrinsics=intrinsics.shape[:-2], distortion=distortion.shape[:-1])
    c = distortion.split(1, -1)
    if model == "fisheye":
        return Distortion(True, c), intrinsics
    matrix = times(intrinsics, _tilt(*c[12:])) if c[12:] else intrinsics
    return Distortion(False, c[:2] + c[4:5], c[5:8], c[2:4], c[8:12]), matrix


def _flattened(rays: Tensor, is_fisheye: bool) -> tuple[Tensor, Tensor]:
    """Each ray's point in the plane that the polynomial acts on. The rays must be seen."""
    x, y, z = rays.unbind(-1)
    if not is_fisheye:
        return x / z, y / z
    squared = x * x + y * y
    is_near = (squared < _NEAR_AXIS * z * z) & (z > 0)
    off_axis, depth = squared.where(~is_near, 1).sqrt(), z.where(is_near, 1)
    t = squared / (depth * depth)
    series = (1 - t * (1 / 3 - t * (1 / 5 - t / 7))) / depth
    scale = series.where(is_near, torch.atan2(off_axis, z) / off_axis)
    return x * scale, y * scale


def _unit_rays(x: Tensor, y: Tensor, is_fisheye: bool) -> Tensor:
    """The inverse of `_flattened`."""
    s = x * x + y * y
    if not is_fisheye:
        scale = z = (1 + s).rsqrt()
    else:
        is_near = s < _NEAR_AXIS
        angle = s.where(~is_near, 1).sqrt()
        scale = (1 - s / 6 * (1 - s / 20)).where(is_near, angle.sin() / angle)
        z = (1 - s / 2 * (1 - s / 12 * (1 - s / 30))).where(is_near, angle.cos())
    return torch.stack([x * scale, y * scale, z], -1)


@overload
def project_rays(
    rays: TensorLike,
    intrinsics: TensorLike,
    distortion: TensorLike,
    *,
    model: Model = "brown",
    return_mask: Literal[False] = False,
) -> Tensor: ...
@overload
def project_rays(
    rays: TensorLike,
    intrinsics: TensorLike,
    distortion: TensorLike,
    *,
    model: Model = "brown",
    return_mask: Literal[True],
) -> tuple[Tensor, Tensor]: ...
@overload
def project_rays(
    rays: TensorLike,
    intrinsics: TensorLike,
    distortion: TensorLike,
    *,
    model: Model = "brown",
    return_mask: bool,
) -> MaybeMasked: ...
def project_rays(
    rays: TensorLike,
    intrinsics: TensorLike,
    distortion: TensorLike,
    *,
    model: Model = "brown",
    return_mask: bool = False,
) -> MaybeMasked:
    """The pixels at which a camera sees rays, as OpenCV's ``projectPoints`` gives them.

    A ray is not seen if it lies beyond where the lens's polynomial first folds back, or, except
    through a fisheye, behind the camera. Its pixel is then NaN, with no gradient. So the result can
    be a mesh for `warp_mesh`, which shows `fill` there.

    Args:
        rays: ``(..., N, 3)``, of any length: x to the right, y down and z along the camera's axis.
        intrinsics: the camera's matrix, ``(..., 3, 3)``.
        distortion: ``(..., n)``, in OpenCV's order. ``"brown"`` takes the first 4, 5, 8, 12 or 14
            of k1, k2, p1, p2, k3, k4, k5, k6, s1 to s4 and two tilts; ``"fisheye"`` takes k1 to k4.
        model: ``"brown"``, as in ``cv2.calibrateCamera``, or ``"fisheye"``, as in ``cv2.fisheye``.
        return_mask: also return bool ``(..., N)``: whether each ray is seen.

    Returns:
        ``(..., N, 2)``.

    Example:
        >>> camera = [[100, 0, 50], [0, 100, 50], [0, 0, 1]]
        >>> tp.project_rays([[1, 0, 2], [0, 0, -1]], camera, [-0.25, 0, 0, 0]).tolist()
        [[96.875, 50.0], [nan, nan]]
    """
    (rays, intrinsics, distortion), rounding = as_exact(
        rays=rays, intrinsics=intrinsics, distortion=distortion
    )
    check_rows("rays", rays, 3)
    lens, matrix = _lens({"rays": rays}, intrinsics, distortion, model)
    lengths = rays.detach().abs().amax(-1, keepdim=True)
    rays = rays / lengths.nan_to_num(1, 1).clamp(min=torch.finfo(rays.dtype).tiny)
    seen = lens.detach().is_unfolded(*_flattened(rays.detach(), lens.is_fisheye))
    seen = seen & (lengths[..., 0] < torch.inf)
    if not lens.is_fisheye:
        seen = seen & (rays[..., 2] > 0)
    ahead = constant((0, 0, 1), rays.dtype, rays.device)
    distorted = lens.apply(*_flattened(rays.where(seen[..., None], ahead), lens.is_fisheye))
    pixels, in_front = transform_points(matrix, torch.stack(distorted, -1), return_mask=True)
    seen = seen & in_front
    pixels = rounding.points(pixels.where(seen[..., None], torch.nan))
    return (pixels, seen) if return_mask else pixels


@overload
def cast_rays(
    pixels: TensorLike,
    intrinsics: TensorLike,
    distortion: TensorLike,
    *,
    model: Model = "brown",
    return_mask: Literal[False] = False,
    on_invalid: OnInvalid = "raise",
) -> Tensor: ...
@overload
def cast_rays(
    pixels: TensorLike,
    intrinsics: TensorLike,
    distortion: TensorLike,
    *,
    model: Model = "brown",
    return_mask: Literal[True],
    on_invalid: OnInvalid = "raise",
) -> tuple[Tensor, Tensor]: ...
@overload
def cast_rays(
    pixels: TensorLike,
    intrinsics: TensorLike,
    distortion: TensorLike,
    *,
    model: Model = "brown",
    return_mask: bool,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked: ...
def cast_rays(
    pixels: TensorLike,
    intrinsics: TensorLike,
    distortion: TensorLike,
    *,
    model: Model = "brown",
    return_mask: bool = False,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked:
    """The rays that a camera sees at pixels: the inverse of `project_rays`.

    A pixel that no ray reaches, as beyond a fisheye's circle, gives NaN and has no gradient. So may
    one whose ray lies within about 0.2% of the radius at which the lens folds.

    Args:
        pixels: ``(..., N, 2)``, as x, y.
        intrinsics: the camera's matrix, ``(..., 3, 3)``.
        distortion: ``(..., n)``, in OpenCV's order, as for `project_rays`.
        model: ``"brown"`` or ``"fisheye"``.
        return_mask: also return bool ``(..., N)``: whether each pixel has a ray.
        on_invalid: for intrinsics that are singular or not finite: ``"raise"``, ``"mask"`` (no
            pixel has a ray) or ``"ignore"``.

    Returns:
        ``(..., N, 3)``, of length 1. Divide by z for what OpenCV's ``undistortPoints`` gives.

    Example:
        >>> camera = [[128, 0, 64], [0, 128, 64], [0, 0, 1]]
        >>> tp.cast_rays([[64, 64]], camera, [0.1, 0, 0, 0]).tolist()
        [[0.0, 0.0, 1.0]]
    """
    (pixels, intrinsics, distortion), rounding = as_exact(
        pixels=pixels, intrinsics=intrinsics, distortion=distortion
    )
    check_rows("pixels", pixels, 2)
    lens, matrix = _lens({"pixels": pixels}, intrinsics, distortion, model)
    inverse, ok = operators.invert.prepare(matrix.shape[:-2], (2,), check=True).run(matrix)
    valid = apply_policy(ok, on_invalid, NO_INVERSE.format("intrinsics{}"))
    distorted, in_front = transform_points(inverse, pixels, return_mask=True)
    u, v, _ = torch.broadcast_tensors(*distorted.unbind(-1), lens.numerator[0])
    x, y, seen = lens.invert(u, v)
    seen = seen & in_front if valid is None else seen & in_front & valid[..., None]
    rays = rounding.values(_unit_rays(x, y, lens.is_fisheye).where(seen[..., None], torch.nan))
    return (rays, seen) if return_mask else rays
