"""What cameras that see differently still share: the directions of edges, without their sign."""

import torch
from torch import Tensor

from ...backends import operators
from ...base.constants import TINY
from ...base.statistics import slopes_of
from .pictures import Views

_SPREAD = 0.6  # pixels, over which directions are averaged
_FAINT = 0.05  # of the usual energy: an edge with so much counts half, and a strong one no more
_ROUNDING = 1e-5  # of a picture's brightness: so small a slope is no edge


def blurred(images: Tensor, sigma: float) -> Tensor:
    """``(..., h, w)``."""
    return operators.features(images.flatten(0, -3), None, sigma=sigma).filtered.view(images.shape)


def edge_field(views: Views) -> Tensor:
    """``(K, 2, h - 2, w - 2)``: twice the gradient's angle, as a vector of length under 1."""
    grey, weights = views
    x, y = slopes_of(grey / (grey.abs().amax((1, 2), keepdim=True) + TINY))
    shown = torch.minimum(
        torch.minimum(weights[:, 1:-1, 2:], weights[:, 1:-1, :-2]),
        torch.minimum(weights[:, 2:, 1:-1], weights[:, :-2, 1:-1]),
    )[:, None]
    xx, yy = x * x, y * y
    parts = blurred(torch.stack([xx - yy, 2 * x * y, xx + yy], 1) * shown.square(), _SPREAD)
    energy = parts[:, 2:]
    usual = energy.sqrt().sum((2, 3), keepdim=True) / (shown.sum((2, 3), keepdim=True) + TINY)
    return parts[:, :2] * (shown / (energy + (_FAINT * usual.square() + _ROUNDING**2)))
