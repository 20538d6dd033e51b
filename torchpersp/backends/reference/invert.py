"""Matrices to their inverses.

A matrix is singular if rounding could account for its determinant. Two roundings count. That of
its entries, in their own dtype, moves the determinant by up to eps times the sum of |entry times
cofactor|. That of the arithmetic moves it by up to eps times the sum of |term|, in whatever order
the terms are added, and whether or not multiplications and additions are fused. The scale of a row
or a column changes neither, so a large translation does not make a matrix singular.
"""

import torch
from torch import Tensor

from ...base.algebra import inverse_as_fraction, permanent, power_of_two_near
from ...base.constants import ROUNDINGS
from ...base.tracing import widened


def _balanced(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """``(n, n, K)`` with each row divided by its scale, and those scales."""
    scale = power_of_two_near(matrix.detach().abs().amax(1))
    return matrix / scale[:, None], scale


def _is_invertible(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    balanced, scale = _balanced(matrix)
    adjugate, determinant = inverse_as_fraction(balanced)
    sensitivity = (balanced * adjugate.transpose(0, 1)).abs().sum((0, 1))
    # Beyond 4x4 the inverse comes from elimination, which has no such terms.
    terms = sensitivity if len(matrix) > 4 else permanent(balanced)
    rounding = torch.finfo(dtype).eps * sensitivity + torch.finfo(matrix.dtype).eps * terms
    fits = (adjugate / determinant / scale).to(dtype).isfinite().all(0).all(0)
    return fits & (determinant.abs() > ROUNDINGS * rounding)


def invert(matrix: Tensor, check: bool, wide: bool) -> tuple[Tensor, Tensor | None]:
    """The inverses of ``(K, n, n)`` matrices. `check` and `wide` are as for `solve`."""
    dtype, matrix, valid = matrix.dtype, widened(matrix).permute(1, 2, 0).contiguous(), None
    if check:
        valid = _is_invertible(matrix.detach(), dtype)
        identity = torch.eye(matrix.shape[0], dtype=matrix.dtype, device=matrix.device)
        matrix = torch.where(valid, matrix, identity[..., None])
    balanced, scale = _balanced(matrix)
    adjugate, determinant = inverse_as_fraction(balanced)
    return (adjugate / determinant / scale).permute(2, 0, 1).contiguous().to(dtype), valid
