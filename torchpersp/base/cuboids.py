"""Cuboids ``(..., 8, 3)`` as solids: their faces, and the planes that best fit twisted faces.

Face ``2 a + s`` is where the unit cube has coordinate a equal to s.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .constants import LEAST_FACE, TIE_ROUNDINGS
from .shapes import unit_corners
from .small_tensors import constant

# Each face runs anticlockwise, seen from outside a cuboid of positive volume.
FACES = ((0, 4, 7, 3), (1, 2, 6, 5), (0, 1, 5, 4), (3, 7, 6, 2), (0, 3, 2, 1), (4, 5, 6, 7))
_FACES_AT = tuple(tuple(2 * a + s for a, s in enumerate(corner)) for corner in unit_corners(8, 3))


class Solid(NamedTuple):
    """The space inside six planes. A face with no area has a normal of zero, and bounds nothing."""

    vertices: Tensor  # (..., 8, 3): where the planes meet
    normals: Tensor  # (..., 6, 3), outwards and of length 1
    levels: Tensor  # (..., 6): the dot product of each normal with the points of its plane


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def cross(a: Tensor, b: Tensor) -> Tensor:
    return a.roll(-1, -1) * b.roll(1, -1) - a.roll(1, -1) * b.roll(-1, -1)


def tie_of(like: Tensor) -> float:
    """The relative difference within which two measures count as equal."""
    return TIE_ROUNDINGS * torch.finfo(like.dtype).eps


def faces_of(cuboids: Tensor) -> Tensor:
    """The corners of the six faces, as ``(..., 6, 4, 3)``."""
    return cuboids[..., constant(FACES, torch.int64, cuboids.device), :]


def _diagonals(faces: Tensor) -> tuple[Tensor, ...]:
    return (faces[..., 2:, :] - faces[..., :2, :]).unbind(-2)


def signed_volume(cuboids: Tensor) -> Tensor:
    """The volume, by the divergence theorem. A twisted face counts as a bilinear surface."""
    faces = faces_of(cuboids - cuboids[..., :1, :].detach())
    return dot(faces.mean(-2), cross(*_diagonals(faces))).sum(-1) / 6


def solid_of(cuboids: Tensor) -> Solid:
    """The solid whose planes are parallel to each face's two diagonals, and midway between them."""
    faces, tie = faces_of(cuboids), tie_of(cuboids)
    first, second = _diagonals(faces)
    normals = cross(first, second) * signed_volume(cuboids.detach()).sign()[..., None, None]
    squares = dot(normals, normals)
    has_area = squares > tie**2 * dot(first, first) * dot(second, second)
    # These are squared, and NaN for a face that is a point.
    widths = squares / (dot(first, first) + dot(second, second))
    opposite = widths.unflatten(-1, (3, 2)).flip(-1).flatten(-2)
    has_area = has_area & ~(widths < LEAST_FACE**2 * opposite)
    normals = normals * squares.where(has_area, 1).rsqrt().where(has_area, 0)[..., None]
    levels = dot(normals, faces.mean(-2))

    at = constant(_FACES_AT, torch.int64, cuboids.device)
    rows = normals[..., at, :]
    misses = levels[..., at] - dot(rows, cuboids[..., None, :])
    cofactors = cross(rows.roll(-1, -2), rows.roll(1, -2))
    determinants = dot(rows[..., :1, :], cofactors[..., :1, :])
    meet = determinants.abs() > tie
    moves = (cofactors * misses[..., None]).sum(-2) / determinants.where(meet, 1)
    return Solid(cuboids + moves.where(meet, 0), normals, levels)
