"""How the tensors that kernels fill are laid out. Given a spec, each allocator returns a spec."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..base.specs import dense_strides

Fields = TypeVar("Fields", bound=NamedTuple)


def has_channels_last(images: Tensor, axis: int = 1) -> bool:
    """Whether a pixel's channels, along that axis, are adjacent and a row's pixels are not."""
    return images.shape[axis] > 1 and images.stride(axis) == 1 and images.stride(-1) > 1


def memory_format(image: Tensor) -> torch.memory_format:
    if has_channels_last(image):
        return torch.channels_last if image.ndim == 4 else torch.channels_last_3d
    return torch.contiguous_format


def in_layout(image: Tensor, layout: torch.memory_format) -> Tensor:
    """`Tensor.contiguous`, in a form that vmap accepts."""
    if layout == torch.contiguous_format:
        return image.contiguous()
    return image.movedim(1, -1).contiguous().movedim(-1, 1)


def blend_dtype(image: Tensor) -> torch.dtype:
    """The dtype in which the image's values are blended and compared."""
    return torch.float64 if image.dtype == torch.float64 else torch.float32


def stored(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Blended values in an image's dtype. Integers are rounded and clamped."""
    if values.is_floating_point() and not dtype.is_floating_point:
        values = values.round().clamp(torch.iinfo(dtype).min, torch.iinfo(dtype).max)
    return values.to(dtype)


def image_like(image: Tensor, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
    if memory_format(image) == torch.contiguous_format:
        return image.new_empty(shape, dtype=dtype)
    item, *spatial = dense_strides((shape[0], *shape[2:]), shape[1])
    return image.new_empty_strided(shape, (item, 1, *spatial), dtype=dtype)


def image_gradient(image: Tensor) -> Tensor:
    return image_like(image, image.shape)


def dense_like(tensor: Tensor) -> Tensor:
    return tensor.new_empty(tensor.shape)


def flags_like(tensor: Tensor, wanted: bool) -> Tensor | None:
    """Allocate one bool for each item, if `wanted`."""
    return tensor.new_empty((tensor.shape[0],), dtype=torch.bool) if wanted else None


def matrices_like(like: Tensor, side: int, wide: bool) -> Tensor:
    """Allocate one square matrix for each item.

    `wide` ones go only to the warp kernels, which use float64, so they are float64 where possible.
    """
    if wide and (like.is_cpu or like.is_cuda):
        return like.new_empty((like.shape[0], side, side), dtype=torch.float64)
    return like.new_empty((like.shape[0], side, side))


def moved(values: Fields, device: torch.device) -> Fields:
    """An operator's arguments or outputs, with their tensors on another device."""
    return values._make(v.to(device) if isinstance(v, Tensor) else v for v in values)
