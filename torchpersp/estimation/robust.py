"""Maps from matches with outliers."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arguments.conversion import TensorLike, check_choice, common_device
from ..arguments.precision import as_exact
from ..arguments.validation import POLICIES, OnInvalid, enforce, or_identity
from ..backends import operators
from ..base.batches import broadcast, from_items, to_items
from ..base.motions import MOTIONS, Motion, least_pairs
from ..base.tracing import refuse_export
from .fitting import check_not_from_opencv, check_pairs


class RobustFit(NamedTuple):
    """What `robust_fit` returns."""

    matrix: Tensor
    """``(..., d + 1, d + 1)``: `fit` of the inliers; if none, the identity, with no gradient."""
    inliers: Tensor
    """Bool ``(..., N)``. All lie in front of the horizon."""
    found: Tensor
    """Bool ``(...)``: whether more matches agree on a map than chance would explain."""


def _for_each_pair(name: str, values: Any, points: Tensor) -> Tensor | None:
    if values is None:
        return None
    if not isinstance(values, Tensor):
        array = np.array(values)
        values = torch.from_numpy(array.astype("f4") if points.is_mps else array).to(points.device)
    common_device({"src_points": points, name: values})
    if values.shape[-1:] != points.shape[-2:-1]:
        raise ValueError(
            f"{name} must have shape (..., {points.shape[-2]}), one for each pair, "
            f"not {tuple(values.shape)}"
        )
    return values.detach()


def _comparable(scores: Tensor, real: torch.dtype) -> Tensor:
    """Reals in the same order, with the same ties."""
    if scores.is_floating_point():
        return scores if scores.dtype == torch.float64 else scores.float()
    scores = scores.long().contiguous()
    return torch.searchsorted(scores.sort().values, scores).to(real)


def robust_fit(
    src_points: TensorLike,
    dst_points: TensorLike,
    *,
    threshold: float = 3,
    scores: TensorLike | None = None,
    mask: TensorLike | None = None,
    motion: Motion = "perspective",
    generator: torch.Generator | None = None,
    trials: int = 8000,
    on_invalid: OnInvalid = "mask",
) -> RobustFit:
    """The map of the plane or of space that most matches agree on, however wrong the others are.

    It is a RANSAC with local refinement. The matrix is differentiable in the inliers, and the
    outliers' gradient is exactly zero. Check `found` before you use it.

    Args:
        src_points: ``(..., N, 2)`` or ``(..., N, 3)``. A pair that is not finite is an outlier.
        dst_points: likewise, what they were matched to.
        threshold: the largest error of an inlier, in the destination's units.
        scores: ``(..., N)``: better matches have higher ones, and are tried more often. Only their
            order counts; for a distance or Lowe's ratio, pass its negative.
        mask: bool ``(..., N)``: false for the padding of a batch.
        motion: ``"perspective"``, ``"affine"``, ``"similarity"``, ``"rigid"`` or ``"translation"``.
        generator: the source of randomness; by default torch's own for the points' device.
        trials: the most samples to draw for an item. It stops sooner if it can.
        on_invalid: if no map is found: ``"mask"`` or ``"ignore"`` (see `found`), or ``"raise"``.

    Example:
        >>> src = 500 * torch.rand(100, 2)
        >>> dst = torch.cat([src[:40] + 20, 500 * torch.rand(60, 2)])
        >>> result = tp.robust_fit(src, dst)
        >>> bool(result.found), bool(result.inliers[:40].all())
        (True, True)
    """
    refuse_export("robust_fit")
    (src, dst), rounding = as_exact(src_points=src_points, dst_points=dst_points)
    if src.shape == dst.shape == (0,):  # a matcher that found nothing
        src, dst = src.view(0, 2), dst.view(0, 2)
    count, d = check_pairs(src, dst)
    if mask is None:
        check_not_from_opencv(src)
    if d not in (2, 3):
        raise ValueError(
            f"src_points must have shape (..., N, 2) or (..., N, 3), not {tuple(src.shape)}; "
            "in other dimensions, call fit"
        )
    check_choice("motion", motion, MOTIONS)
    check_choice("on_invalid", on_invalid, POLICIES)
    if not 0 < threshold < math.inf:
        raise ValueError(f"threshold must be a positive distance, not {threshold!r}")
    if not 1 <= trials < 2**63:
        raise ValueError(
            f"trials must be at least 1, and bounded, not {trials!r}; where there is no map, all "
            "of them are drawn"
        )
    ranks, flags = _for_each_pair("scores", scores, src), _for_each_pair("mask", mask, src)
    batch = broadcast(
        src_points=src.shape[:-2],
        dst_points=dst.shape[:-2],
        scores=() if ranks is None else ranks.shape[:-1],
        mask=() if flags is None else flags.shape[:-1],
    )
    src, dst = to_items(src, batch, 2), to_items(dst, batch, 2)
    if count < least_pairs(motion, d):  # the fit says so, once it has a pair to look at
        src, dst = (torch.nn.functional.pad(t, (0, 0, 0, d + 2 - count)) for t in (src, dst))
        inliers = torch.zeros_like(src[..., 0], dtype=torch.bool)
    else:
        source: dict[str, Any] = {"device": src.device}
        if generator is not None:  # torch.compile cannot take even None for it
            source = {"generator": generator, "device": generator.device}
        (inliers,) = operators.consensus(
            src.detach() if src.requires_grad else src,
            dst.detach() if dst.requires_grad else dst,
            None if ranks is None else to_items(_comparable(ranks, src.dtype), batch, 1),
            None if flags is None else to_items(flags.bool(), batch, 1),
            torch.randint(2**62, src.shape[:1], **source).to(src.device),
            float(threshold),
            motion,
            int(trials),
        )
    matrix, fault, _ = operators.fit(src, dst, inliers, motion, unfolded=True)
    found = fault.logical_not()
    inliers = (inliers if inliers.shape[1] == count else inliers[:, :count]) & found.unsqueeze(1)
    matrix, found = from_items(matrix, batch), from_items(found, batch)
    if on_invalid == "raise":
        message = (
            "src_points{} and dst_points agree on no map beyond chance; check the matches and "
            "the threshold"
        )
        matrix = or_identity(enforce(found, message), matrix)
    matrix = rounding.matrix(matrix, lambda: from_items(src, batch))
    return RobustFit(matrix, from_items(inliers, batch), found)
