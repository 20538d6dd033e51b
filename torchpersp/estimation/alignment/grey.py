"""Reducing pictures to one channel of moderate values, with weights for their missing pixels."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...backends import operators
from ...base.algebra import chained
from ...base.constants import LIGHTING, TINY
from ...base.statistics import slopes_of
from ...base.tracing import can_read, is_free_to_read

# A resampled pixel is a hole if less than this fraction of its footprint is present.
_ENOUGH = 0.05
_NO_DATA = 1e35  # Rasters mark missing pixels with values near the end of float32's range.
_MODERATE = 1e-3, 1e9  # A picture whose norm lies in this range can be squared safely in float32.
_THUMBNAIL = 32  # Colours are compared in a thumbnail with about this side.
# If the channels' mean shows less than this fraction of their detail, another mix of them is used.
_LEAST_GREY = 0.1


def _real(images: Tensor) -> Tensor:
    return images.detach() if images.dtype == torch.float64 else images.detach().float()


def grey(images: Tensor, mixes: Tensor | None = None) -> Tensor:
    """The mean of the channels, or their sum with the factors ``(..., C)``."""
    images = _real(images)
    if mixes is not None:
        return (images * mixes[..., None, None]).sum(-3, keepdim=True)
    return images if images.shape[-3] == 1 else images.mean(-3, keepdim=True)


def mixed(pictures: Tensor, mixes: Tensor | None) -> Tensor:
    """Apply `mixes`, if any, to pictures ``(K, C or C + 1, h, w)`` from `with_presence`."""
    if mixes is None:
        return pictures
    channels = mixes.shape[-1]
    return torch.cat([grey(pictures[:, :channels], mixes), pictures[:, channels:]], 1)


def colour_mixes(templates: Tensor, weights: Tensor | None, may_wait: bool) -> Tensor | None:
    """``(K, C)``: the channels' factors that show each template's detail; None if the mean will do.

    A pattern of equally bright colours gets the first principal component of its gradients.
    """
    step, channels = max(1, min(templates.shape[2:]) // _THUMBNAIL), templates.shape[1]
    small = F.avg_pool2d(_real(templates), step)
    slopes = torch.cat(slopes_of(small.where(small.abs() < _NO_DATA / step**2, torch.nan)), 2)
    if weights is not None:
        slopes = slopes * (F.avg_pool2d(weights, step)[..., 1:-1, 1:-1] ** 2).repeat(1, 1, 2, 1)
    slopes = slopes.nan_to_num(0).flatten(2)
    slopes = (slopes / slopes.abs().amax((1, 2), keepdim=True)).float()
    spread = chained(slopes, slopes.mT)
    spread = spread / spread.diagonal(0, 1, 2).sum(1)[:, None, None]
    is_hidden = spread.sum((1, 2)) < _LEAST_GREY * channels
    if may_read(is_hidden, may_wait) and not is_hidden.any():
        return None
    # Each column of a high power of that matrix is a multiple of its first eigenvector.
    power = chained(*[spread] * 8)
    longest = power.diagonal(0, 1, 2).argmax(1)[:, None, None]
    mixes = F.normalize(power.take_along_dim(longest, 1)[:, 0], 1, eps=TINY)
    return mixes.where(is_hidden[:, None], 1 / channels)


def may_read(tensor: Tensor, may_wait: bool) -> bool:
    """Whether the tensor may be read. `may_wait` allows that on a device too, to save work."""
    return is_free_to_read(tensor) or (may_wait and can_read(tensor))


def with_presence(images: Tensor, weights: Tensor | None, may_wait: bool) -> Tensor:
    """float32 ``(..., C + 1, h, w)``: the values times their weights, and then the weights.

    Missing pixels have the weight 0, so both parts can be resampled without spreading NaN. Each
    picture is scaled to at most 1. Pictures that are seen to need none of this stay as they are.
    """
    images = _real(images)
    if weights is None and may_read(images, may_wait):
        lengths = torch.linalg.vector_norm(images, dim=(-3, -2, -1)).flatten().tolist()
        if all(_MODERATE[0] < length < _MODERATE[1] for length in lengths):
            return images.float()
    present = (images.abs() < _NO_DATA).all(-3, keepdim=True)
    weights = present.float() if weights is None else present * weights
    images = images.where(weights > 0, 0)
    peaks = images.abs().amax((-3, -2, -1), keepdim=True)
    return torch.cat([(images / peaks.where(peaks > 0, 1)).float() * weights, weights], -3)


class Resampled(NamedTuple):
    values: Tensor  # (K, h, w)
    weights: Tensor | None  # (K, h, w), or None for all ones


def separated(images: Tensor, patch_holes: bool) -> Resampled:
    """Undo `with_presence`.

    With `patch_holes`, a hole is filled from its neighbours, to make no edge.
    """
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
