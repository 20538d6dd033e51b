"""The cells of meshes ``(..., rows + 1, columns + 1, 2)``."""

import torch
from torch import Tensor


def corners_of(mesh: Tensor) -> Tensor:
    """Each cell as a quad: ``(..., rows, columns, 4, 2)``."""
    top, bottom = mesh[..., :-1, :, :], mesh[..., 1:, :, :]
    ring = top[..., :-1, :], top[..., 1:, :], bottom[..., 1:, :], bottom[..., :-1, :]
    return torch.stack(ring, -2)


def finite_cells(corners: Tensor) -> Tensor:
    return (corners.detach().abs() < torch.inf).flatten(-2).all(-1)


def cross(a: Tensor, b: Tensor) -> Tensor:
    """The cross product of vectors ``(..., 2)``, which is a number."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def sense_of(corners: Tensor) -> Tensor:
    """1 for a convex cell that runs clockwise on an image, -1 for a mirrored one, and else 0."""
    wide = corners.detach() if corners.is_mps else corners.detach().double()
    edges = wide.roll(-1, -2) - wide
    turns = cross(edges, edges.roll(-1, -2))
    is_finite = finite_cells(corners)
    clockwise, mirrored = (turns > 0).all(-1) & is_finite, (turns < 0).all(-1) & is_finite
    return clockwise.to(corners.dtype) - mirrored.to(corners.dtype)
