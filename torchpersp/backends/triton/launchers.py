"""Allocates outputs and launches the kernels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import outputs
from ..outputs import Result
from ..reference.solve import defining_rows
from .project_kernels import project_kernel
from .sample_kernels import sample_kernel
from .solve_kernels import invert_kernel, solve_backward_kernel, solve_kernel

Gradients = tuple[Tensor | None, Tensor | None]
_THREADS = 128
_POINTS = 512


def launch(kernel: Any, grid: tuple[int, ...], like: Tensor, *args: Any, **constants: Any) -> None:
    if math.prod(grid) == 0:
        return
    # The interpreter computes with NumPy, which would warn of every masked lane's NaN.
    context: Any = torch.cuda.device(like.device) if like.is_cuda else np.errstate(all="ignore")
    with context:
        kernel[grid](*args, **constants, num_warps=4)


def _strided(*tensors: Tensor | None) -> list[Any]:
    return [part for t in tensors for part in (t, None if t is None else t.stride())]


def _spatial(tensor: Tensor | None) -> list[Any]:
    """An image with its strides in the order item, channel, x, y[, z]."""
    return [tensor, None if tensor is None else (*tensor.stride()[:2], *tensor.stride()[:1:-1])]


def _solve_constants(src: Tensor | None, dst: Tensor | None, d: int) -> dict[str, Any]:
    rows = [defining_rows(d + 2 if v is None else v.shape[1], d)[1:] for v in (src, dst)]
    return {"SRC_ROWS": rows[0], "DST_ROWS": rows[1], "D": d, "BLOCK": _THREADS}


def solve(src: Tensor | None, dst: Tensor | None, check: bool, wide: bool) -> Result:
    matrix, valid = outputs.solve(src, dst, check, wide, None)
    count, eps = len(matrix), torch.finfo(matrix.dtype).eps
    args = *_strided(src, dst), valid, count, matrix, eps
    constants = _solve_constants(src, dst, matrix.shape[1] - 1)
    launch(solve_kernel, (math.ceil(count / _THREADS),), matrix, *args, **constants)
    return matrix, valid


def solve_backward(
    grad: Tensor, valid: Tensor | None, needs: Sequence[bool], src: Any, dst: Any, *_: bool
) -> Gradients:
    grad_src, grad_dst = (outputs.gradient(v) if n else None for v, n in zip((src, dst), needs))
    args = *_strided(src, dst), valid, len(grad), *_strided(grad), grad_src, grad_dst
    constants = _solve_constants(src, dst, grad.shape[1] - 1)
    launch(solve_backward_kernel, (math.ceil(len(grad) / _THREADS), 2), grad, *args, **constants)
    return grad_src, grad_dst


def _invert(matrix: Tensor, valid: Tensor | None, out: Tensor, grad: Tensor | None) -> None:
    args = *_strided(matrix), valid, len(out), out, *_strided(grad)
    launch(invert_kernel, (math.ceil(len(out) / _THREADS),), out, *args, BLOCK=_THREADS)


def invert(matrix: Tensor, _: None, check: bool, wide: bool) -> Result:
    inverse, valid = outputs.invert(matrix, None, check, wide, None)
    _invert(matrix, valid, inverse, None)
    return inverse, valid


def invert_backward(
    grad: Tensor, valid: Tensor | None, needs: Sequence[bool], matrix: Tensor, *_: Any
) -> Gradients:
    result = outputs.gradient(matrix)
    _invert(matrix, valid, result, grad)
    return result, None


def _project(inputs: Sequence[Any], out: Any, mask: Any, grad: Any, partial: Any) -> None:
    points = inputs[1]
    items, count, d = points.shape
    args = *_strided(*inputs[:5]), count, out, mask, *_strided(grad), partial
    constants = {"EPS": torch.finfo(points.dtype).eps, "D": d, "BLOCK": _POINTS}
    launch(project_kernel, (items * math.ceil(count / _POINTS),), points, *args, **constants)


def project(*inputs: Any) -> Result:
    out, mask = outputs.project(*inputs)
    _project(inputs, out, mask, None, None)
    return out, mask


def project_backward(grad: Tensor, _: Any, needs: Sequence[bool], *inputs: Any) -> Gradients:
    matrix, points = inputs[:2]
    partial = _partial_sums(matrix, points.shape[1], _POINTS) if needs[0] else None
    grad_points = outputs.gradient(points) if needs[1] else None
    _project(inputs, grad_points, None, grad, partial)
    return None if partial is None else partial.sum(1), grad_points


def _partial_sums(matrix: Tensor, count: int, block: int) -> Tensor:
    return matrix.new_empty(len(matrix), math.ceil(count / block), *matrix.shape[1:])


def _pixels_per_program(d: int) -> int:
    return 2 * _THREADS if d == 2 else _THREADS


def _sample(inputs: Sequence[Any], out: Tensor, mask: Any, grads: Gradients | None) -> None:
    image, mapping, index, valid, fill, size, mode, padding, clip = inputs[:9]
    d, count, is_grid = len(size), math.prod(size), mapping.ndim > 3
    grad_image, grad_map = grads or (None, None)
    launch(
        sample_kernel,
        (len(out) * math.ceil(count / _pixels_per_program(d)),),
        image,
        *_spatial(image),
        *(_spatial(mapping.movedim(-1, 1)) if is_grid else _strided(mapping)),
        *_strided(index, valid, fill),
        *image.shape[:2],
        tuple(image.shape[:1:-1]),
        tuple(size[::-1]),
        count,
        *_spatial(out),
        mask,
        *_spatial(grad_image),
        grad_map,
        BACKWARD=grads is not None,
        GRID=is_grid,
        NEAREST=mode == "nearest",
        PADDING=padding,
        CLIP=clip,
        D=d,
        BLOCK=_pixels_per_program(d),
    )


def sample(*inputs: Any) -> Result:
    out, mask = outputs.sample(*inputs, None)
    _sample(inputs, out, mask, None)
    return out, mask


def sample_backward(grad: Tensor, _: Any, needs: Sequence[bool], *inputs: Any) -> Gradients:
    image, mapping, size = inputs[0], inputs[1], inputs[5]
    grad_image = outputs.image_gradient(image, torch.float32).zero_() if needs[0] else None
    grad_map = None
    if needs[1] and mapping.ndim > 3:
        grad_map = outputs.gradient(mapping)
    elif needs[1]:
        grad_map = _partial_sums(mapping, math.prod(size), _pixels_per_program(len(size)))
    _sample(inputs, grad, None, (grad_image, grad_map))
    if grad_map is not None and mapping.ndim == 3:
        grad_map = grad_map.sum(1)
    return None if grad_image is None else grad_image.to(image.dtype), grad_map
