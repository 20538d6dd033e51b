"""Least-squares maps."""

import operator
from typing import Any

from torch import Tensor

from ..arguments.conversion import (
    TensorLike,
    bool_as_numbers,
    check_choice,
    check_rows,
    check_vertices,
    unit_vertices,
)
from ..arguments.precision import as_exact
from ..arguments.validation import (
    POLICIES,
    InvalidVerticesError,
    OnInvalid,
    apply_policy,
    both,
    enforce,
    or_else,
    or_identity,
    surely_holds,
)
from ..backends import operators
from ..base import constants
from ..base.batches import broadcast
from ..base.motions import MOTIONS, Motion, least_pairs
from ..geometry.points import transform_points
from ..geometry.vertices import is_valid


def check_pairs(src: Tensor, dst: Tensor) -> tuple[int, int]:
    """Their number and dimension."""
    check_rows("src_points", src, src.shape[-1] if src.ndim >= 2 else 2)
    if dst.shape[-2:] != src.shape[-2:]:
        raise ValueError(
            f"src_points and dst_points must pair off, but have shapes {tuple(src.shape)} and "
            f"{tuple(dst.shape)}"
        )
    return src.shape[-2], operator.index(src.shape[-1])


def check_not_from_opencv(src: Tensor) -> None:
    if src.ndim >= 3 and src.shape[-2] == 1 and src.shape[-3] > 1:
        raise InvalidVerticesError(
            f"too few points: src_points has shape {tuple(src.shape)}, which is a batch of single "
            "pairs; for points as OpenCV has them, pass src_points[..., 0, :] and "
            "dst_points[..., 0, :]"
        )


def _messages(motion: Motion, d: int) -> dict[int, str]:
    flat = "collinear" if d == 2 else "collinear or coplanar"
    degenerate = (
        f"{{}} is degenerate: too many of the points are repeated or {flat} to fix a map; add "
        "points away from the others"
    )
    not_finite = "{} is not finite; give such points zero weight"
    least = least_pairs(motion, d)
    return {
        constants.BAD_WEIGHTS: "weights{} must be finite and not negative",
        constants.TOO_FEW: f"weights{{}} leaves too few points: at least {least} must be positive",
        constants.SRC_NOT_FINITE: "src_points" + not_finite,
        constants.SRC_DEGENERATE: "src_points" + degenerate,
        constants.DST_NOT_FINITE: "dst_points" + not_finite,
        constants.DST_DEGENERATE: "dst_points" + degenerate,
        constants.FOLDED: "dst_points{} is folded over, so that the horizon would pass through the "
        "centroid of src_points; check that the points are paired in the same order",
        constants.NO_ROTATION: "src_points{} and dst_points fix no rotation: the points are "
        "repeated, or in space collinear, or one side mirrors the other; add points away "
        "from the others",
        constants.NO_MINIMUM: "src_points{} and dst_points have no best map, as they look "
        'unrelated; for matches with outliers call robust_fit, or pass on_invalid="mask"',
    }


def fit(
    src_points: TensorLike,
    dst_points: TensorLike,
    *,
    weights: TensorLike | None = None,
    motion: Motion = "perspective",
    on_invalid: OnInvalid = "raise",
) -> Tensor:
    """The matrix that minimises the weighted sum of squared distances in the destination.

    It is differentiable in points and weights. One outlier can ruin it; `robust_fit` finds those.

    Args:
        src_points: ``(..., N, d)``. A perspective map needs d + 2, and an affine one d + 1.
        dst_points: ``(..., N, d)``, where they should go.
        weights: ``(..., N)``, not negative. A pair of zero weight is left out, even if it is NaN.
        motion: ``"perspective"``, ``"affine"``, ``"similarity"``, ``"rigid"`` or ``"translation"``.
            A similarity or a rigid map never mirrors.
        on_invalid: for points that are not finite, too nearly collinear to fix a map, or so
            unrelated that none is best: ``"raise"``, ``"mask"`` (the identity, with no gradient)
            or ``"ignore"``.

    Returns:
        ``(..., d + 1, d + 1)``, with weight 1 at the weighted centroid of `src_points`.

    Example:
        >>> tp.fit([[0, 0], [2, 0]], [[5, 1], [7, 3]], motion="translation")[:2, 2].tolist()
        [5.0, 2.0]
    """
    check_choice("motion", motion, MOTIONS)
    check_choice("on_invalid", on_invalid, POLICIES)
    given: dict[str, Any] = {} if weights is None else {"weights": bool_as_numbers(weights)}
    (src, dst, *mass), rounding = as_exact(src_points=src_points, dst_points=dst_points, **given)
    count, d = check_pairs(src, dst)
    if count < (least := least_pairs(motion, d)):
        check_not_from_opencv(src)
        raise InvalidVerticesError(
            f"too few points: a {motion} map in {d} dimensions needs at least {least} pairs, "
            f"not {count}"
        )
    if mass and mass[0].shape[-1:] != (count,):
        raise ValueError(f"weights must have shape (..., {count}), not {tuple(mass[0].shape)}")
    batch = broadcast(
        src_points=src.shape[:-2],
        dst_points=dst.shape[:-2],
        weights=mass[0].shape[:-1] if mass else (),
    )
    call = operators.fit.prepare(batch, (2, 2, 1), motion=motion, check=on_invalid != "ignore")
    matrix, fault, _ = call.run(src, dst, mass[0] if mass else None)
    valid = None
    if on_invalid == "raise" and not surely_holds(fault == 0):
        for code, message in _messages(motion, d).items():
            valid = both(valid, enforce(fault != code, message))
    return rounding.matrix(or_identity(valid, matrix), lambda: src)


def fit_cuboid(cuboid: TensorLike, *, on_invalid: OnInvalid = "raise") -> Tensor:
    """The projective cuboid nearest to eight noisy vertices, with gradients to all of them.

    Args:
        cuboid: ``(..., 8, 3)``, the z = 0 face in quad order, then the z = 1 face.
        on_invalid: for vertices near no convex cuboid: ``"raise"``, ``"mask"`` (they are returned
            as they are, with no gradient) or ``"ignore"``.

    Returns:
        ``(..., 8, 3)``, with the least sum of squared distances to `cuboid`.
    """
    (cuboid,), rounding = as_exact(cuboid=cuboid)
    check_vertices("cuboid", cuboid, "cuboid")
    cube = unit_vertices(8, 3, cuboid)
    origin, batch = cuboid.detach()[..., :1, :], cuboid.shape[:-2]
    call = operators.fit.prepare(batch, (2, 2), check=on_invalid != "ignore", unfolded=True)
    matrix, fault, _ = call.run(cube, cuboid - origin, None)
    fitted = transform_points(matrix, cube) + origin
    if on_invalid == "ignore":
        return rounding.points(fitted)
    # A twisted cuboid's best fit is a sliver, which may be valid yet is near nothing.
    extent = (cuboid - cuboid.mean(-2, keepdim=True)).detach().square().sum((-2, -1))
    near = (fitted - cuboid).detach().square().sum((-2, -1)) < extent / 5
    ok = (fault == 0) & is_valid(fitted) & near
    message = (
        "cuboid{} is near no convex cuboid: it is flat, not finite, or out of order. Faces go "
        "round their perimeter; from binary order, pass cuboid[..., [0, 1, 3, 2, 4, 5, 7, 6], :]"
    )
    return rounding.points(or_else(apply_policy(ok, on_invalid, message), fitted, cuboid.detach()))
