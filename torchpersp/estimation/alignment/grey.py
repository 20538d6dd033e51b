"""Grey images, some of whose pixels may be missing."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...backends import operators
from ...base.constants import LIGHTING
from ...base.tracing import can_read, is_free_to_read

_ENOUGH = 0.05  # of a pixel's footprint, for its mean to stand for it


def grey(image: Tensor) -> Tensor:
    image = image.detach()
    return image.float() if image.shape[-3] == 1 else image.float().mean(-3, keepdim=True)


def may_read(tensor: Tensor, may_wait: bool) -> bool:
    """`may_wait` allows a read-back from a device, which costs less than the work that it saves."""
    return is_free_to_read(tensor) or (may_wait and can_read(tensor))


def with_presence(images: Tensor, weights: Tensor | None, may_wait: bool) -> Tensor:
    """``(..., 2, h, w)``: grey values times their weights, and the weights, which are 0 for NaN.

    Both can be resampled without spreading NaN. Images that are seen to need no weights stay as
    they are, in one channel.
    """
    if weights is None and may_read(images, may_wait) and math.isfinite(images.sum()):
        return images
    present = images.isfinite().float()
    weights = present if weights is None else present * weights
    return torch.cat([images.nan_to_num(0, 0, 0) * weights, weights], -3)


class Resampled(NamedTuple):
    values: Tensor  # (K, h, w)
    weights: Tensor | None  # likewise; None for ones


def separated(images: Tensor, patch_holes: bool) -> Resampled:
    """Undoes `with_presence`. A patched hole is like the pixels round it, and so makes no edge."""
    if images.shape[1] == 1:
        return Resampled(images[:, 0], None)
    weighted, weights = images.unbind(1)
    values = weighted / weights.clamp(min=1e-12)
    if patch_holes:
        mean = weighted.sum((1, 2), keepdim=True) / weights.sum((1, 2), keepdim=True).clamp(
            min=1e-12
        )
        nearby = mean + operators.features(values - mean, weights, sigma=LIGHTING).filtered
        values = values.where(weights > _ENOUGH, nearby)
    return Resampled(values, weights)
