"""How the tensors that kernels fill are laid out.

Sides go to torch one by one: it takes twice as long to parse them as a tuple.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

Fields = TypeVar("Fields", bound=NamedTuple)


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


def blend_dtype(image: Tensor) -> torch.dtype:
    """That in which the image's values are blended and compared."""
    return torch.float64 if image.dtype == torch.float64 else torch.float32


def stored(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Blended values as pixels of an image."""
    if values.is_floating_point() and not dtype.is_floating_point:
        values = values.round().clamp(torch.iinfo(dtype).min, torch.iinfo(dtype).max)
    return values.to(dtype)


def image_like(image: Tensor, shape: Sequence[int]) -> Tensor:
    layout = memory_format(image)
    if layout == torch.contiguous_format:
        return image.new_empty(*shape)
    return torch.empty(*shape, dtype=image.dtype, device=image.device, memory_format=layout)


def image_gradient(image: Tensor) -> Tensor:
    return image_like(image, image.shape)


def dense_like(tensor: Tensor) -> Tensor:
    return tensor.new_empty(*tensor.shape)


def as_dtype(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Where a kernel that writes `dtype` can leave what is meant for `tensor`."""
    return tensor if tensor.dtype == dtype else torch.empty_like(tensor, dtype=dtype)


def flags_like(tensor: Tensor, wanted: bool) -> Tensor | None:
    """One for each item."""
    return tensor.new_empty(tensor.shape[0], dtype=torch.bool) if wanted else None


def matrices_like(like: Tensor, side: int, wide: bool) -> Tensor:
    """One for each item. If `wide`, they only feed `sample`, whose kernels use more digits."""
    if wide and (like.is_cpu or like.is_cuda):
        return like.new_empty(like.shape[0], side, side, dtype=torch.float64)
    return like.new_empty(like.shape[0], side, side)


def moved(values: Fields, device: torch.device) -> Fields:
    """An operator's arguments or outputs, with their tensors on another device."""
    return values._make(v.to(device) if isinstance(v, Tensor) else v for v in values)
