"""Warps on the C++ backend: the working precision, label images, and the pyramid's levels."""

from collections.abc import Sequence
from itertools import count
from typing import Any

import torch
from torch import Tensor

from .. import outputs
from ..outputs import Result
from ..reference.pyramid import halve, halve_backward
from ..tracing import constant
from .extension import kernels

_MODES = {"nearest": 0, "bilinear": 1, "bicubic": 2}
_PADDINGS = {"constant": 0, "border": 1, "reflection": 2}
# Nearest only moves values, so labels can travel as the bits of a type that the kernels know.
_DISGUISES = {torch.int32: torch.float32, torch.int64: torch.float64}


def _real_type(image: Tensor, mapping: Tensor) -> torch.dtype:
    """float32, unless the inputs ask for more, or its offsets or coordinates would run out."""
    if image.dtype == torch.float64 or (mapping.ndim > 3 and mapping.dtype == torch.float64):
        return torch.float64
    sides, strides = image.shape[2:], image.stride()[2:]
    extent = sum(side * stride for side, stride in zip(sides, strides))
    small = max(extent, sides.numel() * image.shape[1]) < 2**31 and max(sides) < 2**22
    return torch.float32 if small else torch.float64


def _kernel_inputs(
    image: Tensor, mapping: Tensor, index: Tensor | None, valid: Tensor | None, fill: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None, Tensor]:
    if index is not None and index.shape[0]:
        low, high = index.aminmax() if index.stride(0) else (index[0], index[0])
        if low.item() < 0 or high.item() >= image.shape[0]:
            raise ValueError(f"index must lie in [0, {image.shape[0]}), the range of the images")
    real = _real_type(image, mapping)
    if fill is None:
        fill = constant((0,) * image.shape[1], real, image.device)
    else:
        fill = fill.to(real).contiguous()
    return image, mapping if mapping.ndim == 3 else mapping.to(real), index, valid, fill


def _sample_labels(image: Tensor, mapping: Tensor, *rest: Any) -> Result:
    index, valid, fill, *options = rest
    narrow = image.dtype != torch.int64 and _real_type(image, mapping) == torch.float32
    carrier = torch.int32 if narrow else torch.int64
    labels = image.to(carrier).view(_DISGUISES[carrier])
    fill = None if fill is None else fill.to(carrier).view(labels.dtype)
    out, mask = sample(labels, mapping, index, valid, fill, *options)
    return out.view(carrier).to(image.dtype), mask


def sample(image: Tensor, mapping: Tensor, *rest: Any) -> Result:
    if not image.is_floating_point() and image.dtype != torch.uint8:
        return _sample_labels(image, mapping, *rest)
    index, valid, fill, _, mode, padding, clip, antialias, _ = rest
    out, mask = outputs.sample(image, mapping, *rest, None)
    if out.shape[0] == 0:
        return out, mask
    inputs = _kernel_inputs(image, mapping, index, valid, fill)
    how = _MODES[mode], _PADDINGS[padding], clip, image.shape[:1:-1]
    if not antialias:
        kernels.sample(*how, -1, *inputs, out, mask, None, None, None)
        return out, mask
    real = inputs[-1].dtype
    total = out if out.dtype == real else torch.empty_like(out, dtype=real)
    data = image
    for level in count():
        written = total, None if level else mask, None, None, None
        if not kernels.sample(*how, level, data, *inputs[1:], *written):
            break
        data = halve(data, real)
    if out.dtype == torch.uint8:
        total.round_().clamp_(0, 255)
    return out.copy_(total), mask


def sample_backward(
    grad: Tensor, _: Any, needs: Sequence[bool], image: Tensor, mapping: Tensor, *rest: Any
) -> tuple[Tensor | None, Tensor | None]:
    index, valid, fill, _, mode, padding, clip, antialias, _ = rest
    _, positions, *shared = _kernel_inputs(image, mapping, index, valid, fill)
    real = _real_type(image, mapping)
    how = _MODES[mode], _PADDINGS[padding], clip, image.shape[:1:-1]

    def from_level(level: int, data: Tensor) -> tuple[Any, Any]:
        grad_data = outputs.image_gradient(data, real) if needs[0] else None
        grad_where = outputs.gradient(positions) if needs[1] else None
        written = None, None, grad, grad_where, grad_data
        deeper = kernels.sample(*how, level, data, positions, *shared, *written)
        if deeper:
            coarse_data, coarse_where = from_level(level + 1, halve(data, real))
            if grad_data is not None:
                grad_data += halve_backward(coarse_data, data.shape)
            if grad_where is not None:
                grad_where += coarse_where
        return grad_data, grad_where

    grad_image, grad_mapping = from_level(0 if antialias else -1, image)
    return (
        grad_image.to(image.dtype) if needs[0] else None,
        grad_mapping.to(mapping.dtype) if needs[1] else None,
    )
