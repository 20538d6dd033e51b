"""Quads, cuboids and their kin: their corners and their measures."""

from typing import NamedTuple

from torch import Tensor

from .algebra import inverse_as_fraction, product
from .small_tensors import constant

_QUAD = ((0, 0), (1, 0), (1, 1), (0, 1))


def unit_corners(count: int, d: int) -> tuple[tuple[int, ...], ...]:
    """The corners of the unit cube that `count` vertices in d dimensions stand for."""
    if d == 2:
        return _QUAD
    if (count, d) == (8, 3):
        return tuple((*corner, z) for z in (0, 1) for corner in _QUAD)
    return (0,) * d, *(tuple(int(i == j) for j in range(d)) for i in range(d)), (1,) * d


def defining_rows(count: int, d: int) -> tuple[int, ...]:
    """The indices of the first vertex, of its d neighbours, and of the opposite vertex."""
    if d == 2:
        return 0, 1, 3, 2
    return (0, 1, 3, 4, 6) if (count, d) == (8, 3) else tuple(range(d + 2))


class CuboidFit(NamedTuple):
    tilt: Tensor  # (K, 3)
    miss: Tensor  # (K,): the vertices' largest distance from the fit, over their diameter


def fit_projective(cuboid: Tensor) -> CuboidFit:
    """A projective cuboid near ``(K, 8, 3)`` vertices.

    With corners s in {-1, 1}^3, a cuboid is projective if for some `tilt` its vertices times the
    denominators 1 + tilt . s are affine in s: if the terms in s0 s1, s0 s2, s1 s2 and s0 s1 s2 (the
    twists) vanish. That is linear in `tilt`. Unlike the closed form, which trusts five vertices,
    the fit does not magnify their rounding errors.
    """
    like = cuboid.dtype, cuboid.device
    corners = tuple(tuple(2 * i - 1 for i in corner) for corner in unit_corners(8, 3))
    signs = constant(corners, *like)[..., None]
    twists = tuple((x * y, x * z, y * z, x * y * z) for x, y, z in corners)
    projector = tuple(tuple(sum(i * j for i, j in zip(s, t)) / 8 for s in twists) for t in twists)
    twisted_part = constant(projector, *like)[..., None]

    points = (cuboid - cuboid[:, :1]).permute(1, 2, 0)
    points = points / points.abs().amax((0, 1))
    diameter = (points[:, None] - points).square().sum(2).amax((0, 1)).sqrt()
    points = points - points.mean(0)
    target = product(twisted_part, points).flatten(0, 1)[:, None]
    tilted = (points[:, :, None] * signs[:, None]).flatten(1, 2)
    columns = product(twisted_part, tilted).unflatten(1, (3, 3)).flatten(0, 1)
    rows = columns.transpose(0, 1)
    adjugate, determinant = inverse_as_fraction(product(rows, columns))
    tilt = -product(adjugate, product(rows, target)) / determinant
    residual = (target + product(columns, tilt)).unflatten(0, (8, 3)).square().sum(1).sqrt()
    miss = (residual / (1 + product(signs, tilt)).clamp(min=0)).amax((0, 1)) / diameter
    return CuboidFit(tilt[:, 0].mT, miss)


def cuboid_miss(cuboid: Tensor) -> Tensor:
    return fit_projective(cuboid).miss


def signed_area(quads: Tensor) -> Tensor:
    """Half the cross product of the diagonals."""
    first, second = (quads[..., 2:, :] - quads[..., :2, :]).unbind(-2)
    return (first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]) / 2
