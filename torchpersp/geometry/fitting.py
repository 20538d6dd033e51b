"""Least-squares maps."""

import operator
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.tracing import is_free_to_read
from .algebra import identity, times, translation, with_ones, without_autocast
from .arguments import (
    TensorLike,
    as_geometry,
    broadcast,
    check_choice,
    check_rows,
    check_vertices,
    from_items,
    to_items,
    unit_vertices,
)
from .points import transform_points
from .validation import (
    POLICIES,
    InvalidVerticesError,
    OnInvalid,
    apply_policy,
    both,
    or_else,
    or_identity,
)
from .vertices import is_valid

_STEPS = 10  # of the search, where stopping early would mean reading the device
_MOST_STEPS = 60


class _Problem(NamedTuple):
    """Normalised pairs. The unknown matrix's last entry is 1: its weight at the centroid."""

    x: Tensor  # (..., N, d + 1), homogeneous
    y: Tensor  # (..., N, d)
    weights: Tensor  # (..., N, 1), adding up to 1

    def images(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        tops, w = (self.x @ matrix.mT).split([self.y.shape[-1], 1], -1)
        w = w.where((self.weights > 0) | (w.abs() > 1e-3), 1)  # an unused point may lie anywhere
        return tops / w, w

    def cost(self, matrix: Tensor) -> Tensor:
        cost = (self.weights * (self.images(matrix)[0] - self.y).square()).sum(
            (-2, -1), keepdim=True
        )
        return cost.nan_to_num(torch.inf)

    def hessian(self, images: Tensor, w: Tensor | float, residuals: Tensor) -> Tensor:
        """Of half the cost, in the free entries; with zero residuals, Gauss and Newton's."""
        n = self.x.shape[-1]
        side = -(images + residuals)
        corner = (images * (images + 2 * residuals)).sum(-1, keepdim=True)
        top = torch.cat([identity(n - 1, side).expand(*side.shape, n - 1), side[..., None]], -1)
        by_rows = torch.cat([top.flatten(-2), side, corner], -1) * (self.weights / w**2)
        by_columns = (self.x[..., None] * self.x[..., None, :]).flatten(-2)
        blocks = (by_rows.mT @ by_columns).unflatten(-1, (n, n)).unflatten(-3, (n, n))
        return blocks.transpose(-3, -2).flatten(-4, -3).flatten(-2)[..., :-1, :-1]

    def step(self, hessian: Tensor, images: Tensor, w: Tensor | float, residuals: Tensor) -> Tensor:
        """What to subtract from the matrix."""
        n = self.x.shape[-1]
        pulls = torch.cat([residuals, -(residuals * images).sum(-1, keepdim=True)], -1)
        gradient = ((pulls * (self.weights / w)).mT @ self.x).flatten(-2)[..., :-1, None]
        step = (torch.linalg.inv_ex(hessian).inverse @ gradient).squeeze(-1)
        return torch.nn.functional.pad(step, (0, 1)).unflatten(-1, (n, n))


def _search(problem: _Problem) -> Tensor:
    """Levenberg and Marquardt's descent, from the algebraic fit and from the affine one."""
    x, y, weights = problem
    n, none = x.shape[-1], torch.zeros_like(y)
    start = torch.nn.functional.pad(x.new_ones(1, 1), (n - 1, 0, n - 1, 0))
    algebraic = start - problem.step(problem.hessian(y, 1, none), y, 1, -y)
    affine = start + torch.nn.functional.pad((weights * y).mT @ x, (0, 0, 0, 1))  # x is whitened
    matrix = torch.stack([algebraic, affine])
    cost = problem.cost(matrix)
    damping, early = torch.full_like(cost, 1e-4), is_free_to_read(cost)
    for _ in range(_MOST_STEPS if early else _STEPS):
        images, w = problem.images(matrix)
        hessian = problem.hessian(images, w, none)
        hessian = hessian * (1 + damping * identity(n * n - 1, x))
        step = problem.step(hessian, images, w, images - y)
        trial = problem.cost(matrix - step)
        better = trial < cost
        matrix, cost = torch.where(better, matrix - step, matrix), torch.minimum(trial, cost)
        damping = damping * torch.where(better, 0.1, 30.0)
        if early and not (step.abs() > torch.finfo(x.dtype).eps ** 0.5).any():
            break
    return torch.where(cost[1] < cost[0], matrix[1], matrix[0])


def _minimise(problem: _Problem) -> Tensor:
    fixed = _Problem(*(part.detach() for part in problem))
    found = matrix = _search(fixed)
    # From the minimum, one Newton step has the minimum's first derivative, and two its second and
    # third. So the search needs no gradient.
    for _ in range(2):
        images, w = problem.images(matrix)
        residuals = images - problem.y
        matrix = matrix - problem.step(problem.hessian(images, w, residuals), images, w, residuals)
    polished = (
        fixed.cost(matrix.detach())
        <= 1.001 * fixed.cost(found) + torch.finfo(w.dtype).eps ** 2 * 16
    )
    return torch.where(polished, matrix, found + (matrix - matrix.detach()).nan_to_num(0))


def _centre(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The centroid ``(K, 1, d)``, and the points relative to it."""
    anchor = (weights * points).sum(-2, keepdim=True).detach()
    offset = (weights * (points - anchor)).sum(-2, keepdim=True)
    return anchor + offset, points - anchor - offset


def _whitening(centred: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """A constant matrix for rows that makes the covariance the identity, and the least spread."""
    d = centred.shape[-1]
    unit = identity(d, centred).expand(centred.shape[0], d, d)
    # Gram and Schmidt's process, with the identity riding along under zero weight.
    columns = list(torch.cat([centred.detach(), unit], 1).split(1, -1))
    weights, spreads = torch.nn.functional.pad(weights.detach(), (0, 0, 0, d)), []
    for i in range(d):
        spreads.append((weights * columns[i].square()).sum(1, keepdim=True).sqrt())
        columns[i] = columns[i] / spreads[i]
        for j in range(i + 1, d):
            columns[j] = columns[j] - columns[i] * (weights * columns[i] * columns[j]).sum(1, True)
    return torch.cat(columns, -1)[:, -d:], torch.cat(spreads, -1).amin((1, 2))


def _determines_a_map(points: Tensor, weights: Tensor) -> Tensor:
    """Whether only the identity leaves these points where they are, beyond rounding."""
    eps, (_, centred) = torch.finfo(points.dtype).eps, _centre(points, weights)
    whitening, spread = _whitening(centred, weights)
    used = weights > 0
    rounding = eps * (points.abs() + 16 * centred.abs()).where(used, 0).amax((1, 2))
    white = centred @ whitening
    hessian = _Problem(with_ones(white), white, weights).hessian(white, 1, torch.zeros_like(white))
    softness = torch.linalg.inv_ex(hessian).inverse.abs().amax((1, 2))
    return (spread > rounding) & (softness * (64 * eps + (rounding / spread) ** 2) < 1)


def _fit(src: Tensor, dst: Tensor, weights: Tensor) -> Tensor:
    (src_centre, x), (dst_centre, y) = _centre(src, weights), _centre(dst, weights)
    whitening, _ = _whitening(x, weights)
    spread = (weights * y.square()).sum((1, 2), keepdim=True).sqrt().detach()
    matrix = _minimise(_Problem(with_ones(x @ whitening), y / spread, weights))
    matrix = torch.cat([matrix[:, :-1] * spread, matrix[:, -1:]], 1)
    matrix = torch.cat([matrix[..., :-1] @ whitening.mT, matrix[..., -1:]], 2)
    return times(translation(dst_centre[:, 0]), times(matrix, translation(-src_centre[:, 0])))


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
    given = {} if weights is None else {"weights": weights}
    src, dst, *rest = as_geometry(src_points=src_points, dst_points=dst_points, **given)
    check_choice("on_invalid", on_invalid, POLICIES)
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
        matrix = _fit(src, dst, mass / mass.sum(1, keepdim=True))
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
                _determines_a_map(points, mass / mass.sum(1, keepdim=True)),
                f"{name}{{}} is degenerate: too many of the points are repeated or {flat} to fix "
                "a map; add points away from the others",
            ),
        ]
    return conditions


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
    check_choice("on_invalid", on_invalid, POLICIES)
    cube = unit_vertices(8, 3, cuboid)
    origin = cuboid.detach()[..., :1, :]
    matrix = fit(cube, cuboid - origin, on_invalid="ignore" if on_invalid == "ignore" else "mask")
    fitted = transform_points(matrix, cube) + origin
    if on_invalid == "ignore":
        return fitted
    items = to_items(cuboid.detach(), cuboid.shape[:-2], 2)
    with without_autocast(cuboid.device):
        spread = _determines_a_map(items, torch.full_like(items[..., :1], 1 / 8))
    # A twisted cuboid's best fit is a sliver, which may be valid yet is near nothing.
    extent = (cuboid - cuboid.mean(-2, keepdim=True)).detach().square().sum((-2, -1))
    near = (fitted - cuboid).detach().square().sum((-2, -1)) < extent / 5
    ok = from_items(spread, cuboid.shape[:-2]) & is_valid(fitted) & near
    message = (
        "cuboid{} is near no convex cuboid: it is flat, not finite, or out of order. Each face goes "
        "round its perimeter; from binary order, pass cuboid[..., [0, 1, 3, 2, 4, 5, 7, 6], :]"
    )
    return or_else(apply_policy(ok, on_invalid, message), fitted, cuboid.detach())
