"""Cameras as 3x4 matrices, from the world to pixels."""

import torch
from torch import Tensor

from ..arguments.conversion import TensorLike
from ..arguments.precision import as_exact
from ..arguments.validation import OnInvalid, apply_policy, both, one_wait, or_else
from ..backends import operators
from ..base.algebra import times
from ..base.batches import broadcast
from ..base.small_tensors import constant
from ..base.tracing import widened

_SINGULAR = (
    "the camera {}{{}} is singular or not finite; it must be K @ [R | t], from the world to pixels"
)
_THREE_OF_FOUR = (0, 1, 2, 0, 1, 3, 0, 2, 3, 1, 2, 3)


def as_cameras(name: str, cameras: Tensor, form: str = "(..., 3, 4)") -> Tensor:
    """A 4x4 one is taken by its first three rows."""
    if cameras.shape[-2:] not in ((3, 4), (4, 4)):
        hint = (
            "; for intrinsics K and a pose, pass K @ [R | t]"
            if cameras.shape[-2:] == (3, 3)
            else ""
        )
        raise ValueError(
            f"{name} must have shape {form}, but has shape {tuple(cameras.shape)}{hint}"
        )
    return cameras if cameras.shape[-2] == 3 else cameras[..., :3, :]


def check_cameras(name: str, cameras: Tensor, on_invalid: OnInvalid) -> Tensor | None:
    """The flags to mask with, if any. A camera needs rank 3; its centre may lie at infinity."""
    cameras, columns = cameras.detach(), constant(_THREE_OF_FOUR, torch.int64, cameras.device)
    minors = cameras.index_select(-1, columns).unflatten(-1, (4, 3)).transpose(-3, -2)
    ok = operators.invert.prepare(minors.shape[:-2], (2,), check=True).run(minors)[1].any(-1)
    is_finite = (cameras.abs() < torch.inf).flatten(-2).all(-1)
    return apply_policy(ok & is_finite, on_invalid, _SINGULAR.format(name))


def camera_to_camera(
    reference: TensorLike, other: TensorLike, *, on_invalid: OnInvalid = "raise"
) -> Tensor:
    """The matrix from a pixel of one camera, at a depth, to the pixel where another sees it.

    It takes (x, y, 1, 1 / depth) to homogeneous pixels, as `sweep` and `cost_volume` want. Depth is
    the distance along the reference's axis, in the world's units, for a camera of any scale.

    Args:
        reference: ``(..., 3, 4)``, from the world to pixels: ``K @ [R | t]``. Of a 4x4 matrix, the
            first three rows count. What is in front of a camera must have w > 0.
        other: likewise.
        on_invalid: for a camera that is singular or not finite: ``"raise"``, ``"mask"`` (zeros,
            which see nothing) or ``"ignore"``.

    Returns:
        ``(..., 3, 4)``.

    Example:
        >>> left, right = torch.eye(3, 4), torch.eye(3, 4)
        >>> right[0, 3] = -2
        >>> tp.camera_to_camera(left, right)[0].tolist()
        [1.0, 0.0, 0.0, -2.0]
    """
    (reference, other), rounding = as_exact(
        reference=reference, other=other, coefficients=("reference", "other")
    )
    first, second = as_cameras("reference", reference), as_cameras("other", other)
    broadcast(reference=first.shape[:-2], other=second.shape[:-2])
    with one_wait(first):
        turn, shift = first.detach().split(3, -1)
        ok = operators.invert.prepare(turn.shape[:-2], (2,), check=True).run(turn)[1]
        ok = ok & (shift[..., 0].abs() < torch.inf).all(-1)
        valid = apply_policy(ok, on_invalid, _SINGULAR.format("reference"))
        valid = both(valid, check_cameras("other", second, on_invalid))
    plain = torch.eye(3, 4, dtype=first.dtype, device=first.device)
    first, second = (widened(or_else(valid, camera, plain)) for camera in (first, second))

    # With P = [A | a] and A's last row of length 1, the point at a pixel p and a depth s is
    # inverse(A) @ (s * p - a). The other camera's image of that point is then divided by s.
    first = first / first.detach()[..., 2:, :3].abs().amax(-1, keepdim=True)
    first = first / first[..., 2:, :3].square().sum(-1, keepdim=True).sqrt()
    (turn, shift), (other_turn, other_shift) = first.split(3, -1), second.split(3, -1)
    inverse = operators.invert.prepare(turn.shape[:-2], (2,), check=False).run(turn)[0]
    at_infinity = times(other_turn, inverse)
    matrix = torch.cat([at_infinity, other_shift - times(at_infinity, shift)], -1)
    return rounding.values(or_else(valid, matrix, 0).to(other.dtype))
