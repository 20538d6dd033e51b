"""The directions of edges, without their sign, which different kinds of sensor still share."""

import torch
from torch import Tensor

from ...backends import operators
from ...base.constants import TINY
from ...base.statistics import slopes_of
from .pictures import Views

_SPREAD = 0.6  # Directions are averaged over this many pixels.
# An edge with this fraction of the typical energy counts half as much as a strong one.
_FAINT = 0.05
# A slope below this fraction of the picture's brightness is rounding error, and no edge.
_ROUNDING = 1e-5


def blurred(images: Tensor, sigma: float) -> Tensor:
    """Images ``(..., h, w)`` under a Gaussian blur."""
    return operators.features(images.flatten(0, -3), None, sigma=sigma).filtered.view(images.shape)


def edge_field(views: Views) -> Tensor:
    """``(K, 2, h - 2, w - 2)``: a vector of length under 1, at twice the angle of the gradient.

    Doubling the angle makes an edge the same whichever side of it is the brighter.
    """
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
