"""The C++ backend: allocates outputs and calls the kernels in `csrc`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import outputs
from ..outputs import Result
from .extension import is_built_or_warn, kernels, why_unavailable
from .sampling import sample, sample_backward

__all__ = ["is_built_or_warn", "sample", "sample_backward", "why_unavailable"]

WIDE = torch.float64
Gradients = tuple[Tensor | None, Tensor | None]


def serves(tensor: Tensor) -> bool:
    return tensor.is_cpu


def supports(name: str, first: Any, second: Any, *rest: Any) -> bool:
    if name == "sample":
        return True
    if name == "invert":
        return 3 <= first.shape[2] <= 4
    return 2 <= (first if second is None else second).shape[2] <= 3


def solve(src: Tensor | None, dst: Tensor | None, check: bool, wide: bool) -> Result:
    matrix, valid = outputs.solve(src, dst, check, wide, WIDE)
    kernels.solve(src, dst, valid, matrix)
    return matrix, valid


def solve_backward(
    grad: Tensor, valid: Tensor | None, needs: Sequence[bool], src: Any, dst: Any, *_: bool
) -> Gradients:
    grad_src = outputs.gradient(src) if needs[0] else None
    grad_dst = outputs.gradient(dst) if needs[1] else None
    kernels.solve_backward(src, dst, valid, grad, grad_src, grad_dst)
    return grad_src, grad_dst


def invert(matrix: Tensor, _: None, check: bool, wide: bool) -> Result:
    inverse, valid = outputs.invert(matrix, None, check, wide, WIDE)
    kernels.invert(matrix, valid, inverse)
    return inverse, valid


def invert_backward(
    grad: Tensor, valid: Tensor | None, needs: Sequence[bool], matrix: Tensor, *_: Any
) -> Gradients:
    transposed = invert(matrix, None, valid is not None, True)[0].mT
    result = -(transposed @ grad.double() @ transposed).to(matrix.dtype)
    return result if valid is None else result.where(valid[:, None, None], 0), None


def project(matrix: Tensor, points: Tensor, *rest: Any) -> Result:
    out, mask = outputs.project(matrix, points, *rest)
    kernels.project(matrix, points, *rest[:3], out, mask, None, None, None)
    return out, mask


def project_backward(
    grad: Tensor, _: Any, needs: Sequence[bool], matrix: Tensor, points: Tensor, *rest: Any
) -> Gradients:
    grad_matrix = outputs.gradient(matrix) if needs[0] else None
    grad_points = outputs.gradient(points) if needs[1] else None
    kernels.project(matrix, points, *rest[:3], None, None, grad, grad_matrix, grad_points)
    return grad_matrix, grad_points
