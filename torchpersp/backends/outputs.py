"""Each operator's outputs, allocated and not yet written. Kernels and fake kernels share these.

`widest` is the dtype in which a backend returns a `wide` matrix, or None if that is the input's.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

Result = tuple[Tensor, Tensor | None]


def _matrices(like: Tensor, side: int, check: bool, dtype: torch.dtype | None) -> Result:
    count = like.shape[0]
    matrix = like.new_empty((count, side, side), dtype=dtype)
    return matrix, like.new_empty((count,), dtype=torch.bool) if check else None


def solve(src: Any, dst: Any, check: bool, wide: bool, widest: torch.dtype | None) -> Result:
    like = dst if src is None else src
    return _matrices(like, like.shape[2] + 1, check, widest if wide else None)


def invert(matrix: Tensor, _: None, check: bool, wide: bool, widest: torch.dtype | None) -> Result:
    return _matrices(matrix, matrix.shape[2], check, widest if wide else None)


def project(matrix: Tensor, points: Tensor, *rest: Any) -> Result:
    masked = rest[3]
    mask = points.new_empty(points.shape[:2], dtype=torch.bool) if masked else None
    return points.new_empty(points.shape), mask


def sample(image: Tensor, mapping: Tensor, *rest: Any) -> Result:
    size, masked, count = rest[3], rest[8], mapping.shape[0]
    mask = image.new_empty((count, 1, *size), dtype=torch.bool) if masked else None
    return image_like(image, (count, image.shape[1], *size), image.dtype), mask


def memory_format(image: Tensor) -> torch.memory_format:
    """Channels-last if a pixel's channels are adjacent and a row's pixels are not."""
    if image.shape[1] > 1 and image.stride(1) == 1 and image.stride(-1) > 1:
        return torch.channels_last if image.ndim == 4 else torch.channels_last_3d
    return torch.contiguous_format


def in_layout(image: Tensor, layout: torch.memory_format) -> Tensor:
    """`Tensor.contiguous`, in a form that vmap accepts."""
    if layout == torch.contiguous_format:
        return image.contiguous()
    return image.movedim(1, -1).contiguous().movedim(-1, 1)


def image_like(image: Tensor, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    return torch.empty(shape, dtype=dtype, device=image.device, memory_format=memory_format(image))


def image_gradient(image: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    return image_like(image, image.shape, dtype or image.dtype)


def gradient(tensor: Tensor) -> Tensor:
    return tensor.new_empty(tensor.shape)
