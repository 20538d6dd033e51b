"""View frusta with any convex viewport (Eberly, section 4).

Such a frustum is a projective cuboid only if its viewport is a parallelogram, so the paper's eq. 46
misses some of its corners. These functions treat the viewport and the depth apart instead.
"""

from collections.abc import Callable
from typing import Any, Literal, overload

import torch
from torch import Tensor

from ..arguments.conversion import (
    MaybeMasked,
    TensorLike,
    check_choice,
    check_rows,
    check_vertices,
    unit_vertices,
)
from ..arguments.precision import as_exact
from ..arguments.sizes import Size, as_size
from ..arguments.validation import OnInvalid, apply_policy, both, one_wait, or_else, or_identity
from ..base.algebra import times, with_ones
from ..base.batches import broadcast
from ..base.small_tensors import constant
from .matrices import inverse_of, solve
from .points import map_named, transform_points
from .vertices import is_valid, outline

Distance = float | TensorLike
Looking = Literal["+z", "-z"]
Curve = Callable[[Tensor], Tensor]
Depth = Literal["inverse", "linear", "log"] | tuple[Curve, Curve]

_SPACINGS: dict[str, tuple[Curve, Curve]] = {
    "inverse": (torch.reciprocal, torch.reciprocal),
    "linear": (torch.positive, torch.positive),
    "log": (torch.log, torch.exp),
}


def _facing(looking: Looking) -> int:
    check_choice("looking", looking, ("+z", "-z"))
    return 1 if looking == "+z" else -1


def _checked(
    viewport: Tensor, near: Tensor, far: Tensor, on_invalid: OnInvalid, endless: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """The frustum, broadcast, with a harmless one for masked items; near and far as (..., 1, 1)."""
    check_vertices("viewport", viewport, "quad")
    batch = broadcast(viewport=viewport.shape[:-2], near=near.shape, far=far.shape)
    valid = None
    if on_invalid != "ignore":
        ordered = (near > 0) & (far > near) & (far.isfinite() | endless)
        message = "near{} and far must satisfy 0 < near < far" + ("" if endless else " < infinity")
        with one_wait(viewport):
            valid = apply_policy(is_valid(viewport), on_invalid, "", viewport=viewport)
            valid = both(valid, apply_policy(ordered, on_invalid, message))
    viewport = or_else(valid, viewport, unit_vertices(4, 2, viewport)).expand(*batch, 4, 2)
    near, far = (or_else(valid, z, safe, rank=0).expand(batch) for z, safe in ((near, 1), (far, 2)))
    return viewport, near[..., None, None], far[..., None, None], valid


def camera_viewport(
    intrinsics: TensorLike,
    size: Size,
    near: Distance,
    *,
    looking: Looking = "+z",
    on_invalid: OnInvalid = "raise",
) -> Tensor:
    """The quad on the near plane that a pinhole camera's image covers, out to its outline.

    Args:
        intrinsics: ``(..., 3, 3)``, OpenCV's camera matrix.
        size: the image's ``(height, width)``.
        near: the plane's distance; a number or ``(...)``.
        looking: ``"+z"`` for OpenCV's axes (y down), or ``"-z"`` for OpenGL's (y up). For the
            latter the quad starts at the image's bottom left, as OpenGL's window does.
        on_invalid: for singular intrinsics, or a distance that is not positive: ``"raise"``,
            ``"mask"`` (the identity, or 1, is used instead) or ``"ignore"``.

    Returns:
        ``(..., 4, 2)``.
    """
    (intrinsics, near), rounding = as_exact(
        intrinsics=intrinsics, near=near, coefficients=("intrinsics",)
    )
    check_intrinsics(intrinsics)
    broadcast(intrinsics=intrinsics.shape[:-2], near=near.shape)
    pixels = outline(as_size("size", size, 2), dtype=near.dtype, device=near.device)
    with one_wait(near):
        rays = transform_points(inverse_of("intrinsics", intrinsics, on_invalid), pixels)
        message = "near{} must be finite and positive"
        valid = apply_policy((near > 0) & near.isfinite(), on_invalid, message)
    if _facing(looking) < 0:
        rays = rays.flip(-2) * constant((1, -1), rays.dtype, rays.device)
    return rounding.points(rays * or_else(valid, near, 1, rank=0)[..., None, None])


def frustum_vertices(
    viewport: TensorLike,
    near: Distance,
    far: Distance,
    *,
    looking: Looking = "+z",
    on_invalid: OnInvalid = "raise",
) -> Tensor:
    """The frustum's corners: the viewport on the near plane, then its shadow on the far one.

    Args:
        viewport: ``(..., 4, 2)``, a convex quad on the near plane.
        near: that plane's distance from the eye; a positive number or ``(...)``.
        far: likewise, beyond `near`.
        looking: the camera's direction: ``"+z"``, or OpenGL's ``"-z"``.
        on_invalid: ``"raise"``, ``"mask"`` (zeros, with no gradient) or ``"ignore"``.

    Returns:
        ``(..., 8, 3)``; a valid cuboid only if the viewport is a parallelogram.
    """
    frustum, rounding = as_exact(viewport=viewport, near=near, far=far)
    quad, front, back, valid = _checked(frustum[0], frustum[1], frustum[2], on_invalid, False)
    depth = torch.ones_like(quad[..., :1]) * _facing(looking)
    faces = [
        torch.cat([quad, depth * front], -1),
        torch.cat([quad * (back / front), depth * back], -1),
    ]
    return rounding.points(or_else(valid, torch.cat(faces, -2), 0))


def frustum_projection(
    viewport: TensorLike,
    near: Distance,
    far: Distance,
    *,
    depth_range: tuple[float, float] = (0, 1),
    looking: Looking = "+z",
    on_invalid: OnInvalid = "raise",
) -> Tensor:
    """The matrix from camera space to clip space, for any convex viewport.

    x and y are exact at every depth: the viewport's first vertex goes to (-1, -1) and its third to
    (1, 1). The near plane goes to the start of `depth_range`, and depth moves steadily along each
    ray. The far plane reaches the end everywhere if the viewport is a parallelogram, and otherwise
    at its farthest-reaching corner only: no matrix can do better, but `frustum_to_cube` can.

    Args:
        viewport: ``(..., 4, 2)``, a convex quad on the near plane.
        near: that plane's distance from the eye; a positive number or ``(...)``.
        far: likewise, beyond `near`; it may be infinite.
        depth_range: (0, 1) for Direct3D and Vulkan, (-1, 1) for OpenGL, (1, 0) for reversed depth.
        looking: the camera's direction: ``"+z"``, or OpenGL's ``"-z"``.
        on_invalid: ``"raise"``, ``"mask"`` (the identity, with no gradient) or ``"ignore"``.

    Returns:
        ``(..., 4, 4)``. For a rectangle it is the textbook matrix, whose w is the distance.
    """
    frustum, rounding = as_exact(viewport=viewport, near=near, far=far)
    quad, front, back, valid = _checked(frustum[0], frustum[1], frustum[2], on_invalid, True)
    if len(depth_range) != 2 or depth_range[0] == depth_range[1]:
        raise ValueError(f"depth_range must be two different numbers, not {depth_range!r}")
    flat, _ = solve(quad, 2 * unit_vertices(4, 2, quad) - 1, "ignore", ("viewport", ""))
    denominators = times(with_ones(quad), flat[..., 2:, :].mT)
    # Corners that tie share the derivative, though rounding may have parted them.
    ties = denominators <= denominators.amin(-2, keepdim=True) * (
        1 + 64 * torch.finfo(quad.dtype).eps
    )
    least = (denominators * ties).sum(-2, keepdim=True) / ties.sum(-2, keepdim=True)

    rows = torch.cat([flat[..., :2] * front, flat[..., 2:], torch.zeros_like(flat[..., 2:])], -1)
    xy, w = rows.split([2, 1], -2)
    beyond_near = torch.nn.functional.pad(torch.cat([torch.ones_like(front), -front], -1), (2, 0))
    start, end = depth_range
    depth = start * w + (end - start) * least / (1 - front / back) * beyond_near
    signs = constant((1, 1, _facing(looking), 1), quad.dtype, quad.device)
    return rounding.equations(or_identity(valid, torch.cat([xy, depth, w], -2) * signs))


def _where_finite(
    function: Callable[..., Tensor], z: Tensor, harmless: Tensor | float, *rest: Tensor
) -> Tensor:
    """`function` of depths; where that is not finite it has no gradient, and spoils no other."""
    raw = function(z.detach(), *(part.detach() for part in rest))
    return function(z.where(raw.isfinite(), harmless), *rest).where(raw.isfinite(), raw)


def _along_frustum(
    arguments: dict[str, Any],
    to_cube: bool,
    depth: Depth,
    looking: Looking,
    masked: bool,
    on_invalid: OnInvalid,
) -> MaybeMasked:
    (points, viewport, near, far), rounding = as_exact(**arguments)
    check_rows("points", points, 3)
    if isinstance(depth, str):
        check_choice("depth", depth, tuple(_SPACINGS))
    elif not isinstance(depth, (tuple, list)) or len(depth) != 2 or not all(map(callable, depth)):
        raise ValueError("depth must be 'inverse', 'linear', 'log' or a (forward, inverse) pair")
    forward, backward = _SPACINGS[depth] if isinstance(depth, str) else depth
    viewport, near, far, valid = _checked(viewport, near, far, on_invalid, depth == "inverse")
    broadcast(points=points.shape[:-2], viewport=viewport.shape[:-2])
    square, start, end = unit_vertices(4, 2, points), forward(near), forward(far)
    # Points with no image are given a harmless one meanwhile, to keep NaN out of shared gradients.
    finite = points.isfinite().all(-1, keepdim=True)
    xy, z = points.where(finite, 0.5).split([2, 1], -1)
    if to_cube:
        z = z * _facing(looking)
        ahead = finite & (z > 0)
        seen = z.where(ahead, near)
        xy, mask = map_named(xy * (near / seen), viewport, square, ("viewport", ""), True, "ignore")
        z = _where_finite(
            lambda z, start, end: (forward(z) - start) / (end - start), seen, near, start, end
        )
        out = torch.cat([xy, z], -1).where(ahead, torch.nan)
    else:
        z = _where_finite(
            lambda z, start, end: backward(start * (1 - z) + end * z), z, 0.5, start, end
        )
        ahead = z > 0
        xy, mask = map_named(xy, square, viewport, ("", "viewport"), True, "ignore")
        sound = xy.isfinite() & z.isfinite()
        scaled = (xy.where(sound, 0) * (z.where(sound, 0) / near)).where(
            sound, (xy * z / near).detach()
        )
        out = torch.cat([scaled, z * _facing(looking)], -1).where(finite, torch.nan)
    out = rounding.points(or_else(valid, out, points))
    if not masked:
        return out
    return out, or_else(valid, mask & ahead.squeeze(-1) & out.isfinite().all(-1), False, rank=1)


@overload
def frustum_to_cube(
    points: TensorLike,
    viewport: TensorLike,
    near: Distance,
    far: Distance,
    *,
    depth: Depth = "inverse",
    looking: Looking = "+z",
    return_mask: Literal[False] = False,
    on_invalid: OnInvalid = "raise",
) -> Tensor: ...
@overload
def frustum_to_cube(
    points: TensorLike,
    viewport: TensorLike,
    near: Distance,
    far: Distance,
    *,
    depth: Depth = "inverse",
    looking: Looking = "+z",
    return_mask: Literal[True],
    on_invalid: OnInvalid = "raise",
) -> tuple[Tensor, Tensor]: ...
@overload
def frustum_to_cube(
    points: TensorLike,
    viewport: TensorLike,
    near: Distance,
    far: Distance,
    *,
    depth: Depth = "inverse",
    looking: Looking = "+z",
    return_mask: bool,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked: ...
def frustum_to_cube(
    points: TensorLike,
    viewport: TensorLike,
    near: Distance,
    far: Distance,
    *,
    depth: Depth = "inverse",
    looking: Looking = "+z",
    return_mask: bool = False,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked:
    """Send points of camera space to [0, 1]^3, exactly at all eight corners of the frustum.

    A point that is not ahead of the camera has no place there, and comes out as NaN.

    Args:
        points: ``(..., N, 3)``.
        viewport: ``(..., 4, 2)``, a convex quad on the near plane.
        near: that plane's distance from the eye; a positive number or ``(...)``.
        far: likewise, beyond `near`.
        depth: what is evenly spaced between the planes: the ``"inverse"`` of the distance, as in
            a projection matrix; the distance itself (``"linear"``); its ``"log"``; or any monotone
            function of it, as a pair with its inverse, such as ``(torch.sqrt, torch.square)``.
        looking: the camera's direction: ``"+z"``, or OpenGL's ``"-z"``.
        return_mask: also return bool ``(..., N)``: finite, ahead, and in front of the horizon.
        on_invalid: ``"raise"``, ``"mask"`` (points unchanged, mask false) or ``"ignore"``.
    """
    arguments = {"points": points, "viewport": viewport, "near": near, "far": far}
    return _along_frustum(arguments, True, depth, looking, return_mask, on_invalid)


@overload
def cube_to_frustum(
    points: TensorLike,
    viewport: TensorLike,
    near: Distance,
    far: Distance,
    *,
    depth: Depth = "inverse",
    looking: Looking = "+z",
    return_mask: Literal[False] = False,
    on_invalid: OnInvalid = "raise",
) -> Tensor: ...
@overload
def cube_to_frustum(
    points: TensorLike,
    viewport: TensorLike,
    near: Distance,
    far: Distance,
    *,
    depth: Depth = "inverse",
    looking: Looking = "+z",
    return_mask: Literal[True],
    on_invalid: OnInvalid = "raise",
) -> tuple[Tensor, Tensor]: ...
@overload
def cube_to_frustum(
    points: TensorLike,
    viewport: TensorLike,
    near: Distance,
    far: Distance,
    *,
    depth: Depth = "inverse",
    looking: Looking = "+z",
    return_mask: bool,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked: ...
def cube_to_frustum(
    points: TensorLike,
    viewport: TensorLike,
    near: Distance,
    far: Distance,
    *,
    depth: Depth = "inverse",
    looking: Looking = "+z",
    return_mask: bool = False,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked:
    """The inverse of `frustum_to_cube`, with the same arguments: from [0, 1]^3 to camera space."""
    arguments = {"points": points, "viewport": viewport, "near": near, "far": far}
    return _along_frustum(arguments, False, depth, looking, return_mask, on_invalid)


def check_intrinsics(intrinsics: Tensor) -> None:
    if intrinsics.shape[-2:] != (3, 3):
        raise ValueError(
            f"intrinsics must have shape (..., 3, 3), not {tuple(intrinsics.shape)}; of a 3x4 "
            "projection K [I | t], pass the first three columns, and add t to the points"
        )
