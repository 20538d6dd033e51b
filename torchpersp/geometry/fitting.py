"""Least-squares maps."""

import operator

import torch
from torch import Tensor

from .algebra import identity, without_autocast
from .arguments import (
    TensorLike,
    as_geometry,
    bool_as_numbers,
    broadcast,
    check_rows,
    check_vertices,
    from_items,
    to_items,
    unit_vertices,
)
from .least_squares import best_matrix, is_determined
from .points import transform_points
from .validation import (
    InvalidVerticesError,
    OnInvalid,
    apply_policy,
    both,
    or_else,
    or_identity,
)
from .vertices import is_valid


def fit(
    src_points: TensorLike,
    dst_points: TensorLike,
    *,
    weights: TensorLike | None = None,
    on_invalid: OnInvalid = "raise",
) -> Tensor:
    """The matrix that minimises the weighted sum of squared distances in the destination.

    It is differentiable in all three arguments. It is not robust: give outliers zero weight.

    Args:
        src_points: ``(..., N, d)`` with N >= d + 2.
        dst_points: ``(..., N, d)``, where they should go.
        weights: ``(..., N)``, not negative. A pair of zero weight is left out, even if it is NaN.
        on_invalid: for points that are not finite, or too nearly collinear to fix a map:
            ``"raise"``, ``"mask"`` (the identity, with no gradient) or ``"ignore"``.

    Returns:
        ``(..., d + 1, d + 1)``, with weight 1 at the weighted centroid of `src_points`.
    """
    given = {} if weights is None else {"weights": bool_as_numbers(weights)}
    src, dst, *rest = as_geometry(src_points=src_points, dst_points=dst_points, **given)
    check_rows("src_points", src, src.shape[-1] if src.ndim >= 2 else 2)
    count, d = src.shape[-2], operator.index(src.shape[-1])
    if dst.shape[-2:] != src.shape[-2:]:
        raise ValueError(
            f"src_points and dst_points must pair off, but have shapes {tuple(src.shape)} and "
            f"{tuple(dst.shape)}"
        )
    if count < d + 2:
        raise InvalidVerticesError(
            f"too few points: a map in {d} dimensions needs at least {d + 2} pairs, not {count}"
        )
    mass = rest[0] if rest else src.new_ones(count)
    if mass.shape[-1:] != (count,):
        raise ValueError(f"weights must have shape (..., {count}), not {tuple(mass.shape)}")
    batch = broadcast(src_points=src.shape[:-2], dst_points=dst.shape[:-2], weights=mass.shape[:-1])
    src, dst, mass = (to_items(t, batch, 2) for t in (src, dst, mass[..., None]))
    src, dst = (t.where((mass != 0) | t.isfinite(), 0) for t in (src, dst))

    with without_autocast(src.device):
        valid = None
        if on_invalid != "ignore":
            for ok, message in _conditions(src.detach(), dst.detach(), mass.detach(), d):
                valid = both(valid, apply_policy(from_items(ok, batch), on_invalid, message))
        if valid is not None:
            valid = to_items(valid, batch, 0)
            rows = torch.arange(count, device=src.device) % (d + 2)
            frame = torch.cat([src.new_zeros(1, d), identity(d, src), src.new_full((1, d), 2)])[
                rows
            ]
            src, dst = or_else(valid, src, frame), or_else(valid, dst, frame)
            mass = or_else(valid, mass, 1)
        matrix = best_matrix(src, dst, mass / mass.sum(1, keepdim=True))
    return from_items(or_identity(valid, matrix), batch)


def _conditions(src: Tensor, dst: Tensor, mass: Tensor, d: int) -> list[tuple[Tensor, str]]:
    conditions = [
        (
            (mass.isfinite() & (mass >= 0)).all(2).all(1),
            "weights{} must be finite and not negative",
        ),
        (
            (mass > 0).sum((1, 2)) >= d + 2,
            f"weights{{}} leaves too few points: at least {d + 2} must be positive",
        ),
    ]
    flat = "collinear" if d == 2 else "collinear or coplanar"
    for name, points in (("src_points", src), ("dst_points", dst)):
        conditions += [
            (
                points.isfinite().all(2).all(1),
                f"{name}{{}} is not finite; give such points zero weight",
            ),
            (
                is_determined(points, points, mass / mass.sum(1, keepdim=True)),
                f"{name}{{}} is degenerate: too many of the points are repeated or {flat} to fix "
                "a map; add points away from the others",
            ),
        ]
    folded = (
        "dst_points{} is folded over, so that the horizon would pass through the centroid of "
        "src_points; check that the points are paired in the same order"
    )
    return [*conditions, (is_determined(src, dst, mass / mass.sum(1, keepdim=True)), folded)]


def fit_cuboid(cuboid: TensorLike, *, on_invalid: OnInvalid = "raise") -> Tensor:
    """The projective cuboid nearest to eight noisy vertices, with gradients to all of them.

    Args:
        cuboid: ``(..., 8, 3)``, the z = 0 face in quad order, then the z = 1 face.
        on_invalid: for vertices near no convex cuboid: ``"raise"``, ``"mask"`` (they are returned
            as they are, with no gradient) or ``"ignore"``.

    Returns:
        ``(..., 8, 3)``, with the least sum of squared distances to `cuboid`.
    """
    (cuboid,) = as_geometry(cuboid=cuboid)
    check_vertices("cuboid", cuboid, "cuboid")
    cube = unit_vertices(8, 3, cuboid)
    origin = cuboid.detach()[..., :1, :]
    matrix = fit(cube, cuboid - origin, on_invalid="ignore" if on_invalid == "ignore" else "mask")
    fitted = transform_points(matrix, cube) + origin
    if on_invalid == "ignore":
        return fitted
    items = to_items(cuboid.detach(), cuboid.shape[:-2], 2)
    with without_autocast(cuboid.device):
        spread = is_determined(items, items, torch.full_like(items[..., :1], 1 / 8))
    # A twisted cuboid's best fit is a sliver, which may be valid yet is near nothing.
    extent = (cuboid - cuboid.mean(-2, keepdim=True)).detach().square().sum((-2, -1))
    near = (fitted - cuboid).detach().square().sum((-2, -1)) < extent / 5
    ok = from_items(spread, cuboid.shape[:-2]) & is_valid(fitted) & near
    message = (
        "cuboid{} is near no convex cuboid: it is flat, not finite, or out of order. Faces go "
        "round their perimeter; from binary order, pass cuboid[..., [0, 1, 3, 2, 4, 5, 7, 6], :]"
    )
    return or_else(apply_policy(ok, on_invalid, message), fitted, cuboid.detach())
