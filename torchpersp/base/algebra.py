"""Algebra on small matrices, written so that autocast and TF32 cannot lower its precision.

Unless a function says otherwise, matrices are ``(n, n, ...)``, with the batch last. Operations then
run along contiguous memory.
"""

import contextlib
from functools import reduce

import torch
from torch import Tensor

from .small_tensors import constant
from .tracing import widened


def product(left: Tensor, right: Tensor) -> Tensor:
    """The matrix product."""
    return (left[:, :, None] * right[None]).sum(1)


def times(left: Tensor, right: Tensor) -> Tensor:
    """The matrix product, for matrices ``(..., n, n)`` with the batch first."""
    return (left[..., None] * right[..., None, :, :]).sum(-2)


def identity(n: int, like: Tensor) -> Tensor:
    return torch.eye(n, dtype=like.dtype, device=like.device)


def with_ones(points: Tensor) -> Tensor:
    """Homogeneous coordinates."""
    return torch.cat([points, torch.ones_like(points[..., :1])], -1)


def chained(*matrices: Tensor) -> Tensor:
    """The product of batch-first matrices, in float64, since TF32 would keep only ten bits."""
    return reduce(torch.matmul, map(widened, matrices)).to(matrices[0].dtype)


def power_of_two_near(magnitude: Tensor) -> Tensor:
    """A power of two near the magnitude. Dividing by it keeps products in range, and is exact."""
    return magnitude.detach().log2().floor().exp2()


def _cofactors(matrix: Tensor) -> Tensor:
    n = matrix.shape[0]
    if n == 3:  # Each row of cofactors is the cross product of the other two rows.
        twice = matrix.repeat(2, 2, *[1] * (matrix.ndim - 2))
        return twice[1:4, 1:4] * twice[2:5, 2:5] - twice[1:4, 2:5] * twice[2:5, 1:4]
    signs = tuple(tuple((-1) ** (r + c) for c in range(n)) for r in range(n))
    checkerboard = constant(signs, matrix.dtype, matrix.device).view(n, n, *[1] * (matrix.ndim - 2))
    if n == 2:
        return matrix.flip(0, 1) * checkerboard
    others = tuple(tuple(j + (j >= i) for i in range(n)) for j in range(n - 1))
    keep = constant(others, torch.int64, matrix.device)
    minors = matrix[keep[:, None, :, None], keep[None, :, None, :]]
    return (minors[0] * _cofactors(minors)[0]).sum(0) * checkerboard


def inverse_as_fraction(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The adjugate and the determinant; beyond 4x4, the inverse and 1."""
    if matrix.shape[0] > 4:
        inverse = torch.linalg.inv_ex(matrix.movedim((0, 1), (-2, -1))).inverse
        return inverse.movedim((-2, -1), (0, 1)), torch.ones_like(matrix[0, 0])
    cofactors = _cofactors(matrix)
    return cofactors.transpose(0, 1), (matrix[0] * cofactors[0]).sum(0)


def permanent(matrix: Tensor) -> Tensor:
    """The sum of the magnitudes of the determinant's terms."""

    def of_rows(first: list[Tensor], *rest: list[Tensor]) -> Tensor:
        if not rest:
            return first[0]
        terms = [x * of_rows(*(r[:c] + r[c + 1 :] for r in rest)) for c, x in enumerate(first)]
        return sum(terms[1:], terms[0])

    return of_rows(*(list(row.unbind()) for row in matrix.abs().unbind()))


def translation(shift: Tensor) -> Tensor:
    """The matrix that adds `shift`, ``(..., d)``."""
    d = shift.shape[-1]
    return identity(d + 1, shift) + torch.nn.functional.pad(shift[..., None], (d, 0, 0, 1))


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager:
    """Turn autocast off, for code whose matrices are too large to multiply with `times`."""
    if device.type == "meta":
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)
