"""What the verdict compares: a *field* of vectors, with one vector for each pixel of a picture."""

from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from ...backends import operators
from ...base.constants import TINY
from ...base.statistics import slopes_of
from .edges import blurred
from .grey import Resampled

Kind = Literal["gradients", "directions", "edges"]

# These are standard deviations of Gaussian blurs, in pixels.
_NOISE = {"gradients": 1.2, "directions": 0.6, "edges": 0.5}  # The picture is blurred by this,
_SPREAD = 0.8  # and its directions by this.
# A direction that prevails over this distance would match almost anywhere, so it is subtracted.
_BROAD = 4.0
_SMALL = 56  # A picture with a shorter side has no pixels to spare, and is blurred less.
# A slope below this fraction of a pixel's brightness is rounding error, and has no direction.
_ROUNDING = 1e-5
_FAINT = 0.2  # An edge with this fraction of the energy's geometric mean counts half.


def _directions(grey: Tensor, is_signed: bool, spread: float) -> Tensor:
    x, y = slopes_of(grey)
    energy = (x * x).addcmul_(y, y)
    rounding = (_ROUNDING * grey[:, 1:-1, 1:-1]).square_().add_(TINY)
    if is_signed:
        return blurred(torch.stack([x, y], 1) * (energy + rounding).rsqrt_()[:, None], spread)
    parts = blurred(torch.stack([x * x - y * y, 2 * x * y, energy], 1), spread)
    logs = parts[:, 2].log().where(energy > rounding, torch.nan)
    faint = _FAINT * logs.nanmean((1, 2), keepdim=True).exp().nan_to_num(0)
    return parts[:, :2] / (parts[:, 2] + rounding + faint)[:, None]


def field_of(pictures: Resampled, kind: Kind, side: float) -> Tensor:
    """``(K, 3, h - 2, w - 2)``: the vectors' two components times their weights, and the weights.

    "directions" are the gradients scaled to length 1. "edges" are directions at twice their angle,
    so that they stay the same where the contrast is inverted. `side` is the template's, in pixels.
    """
    fineness = min(1, max(0.5, side / _SMALL))
    sigma = _NOISE[kind] * fineness
    grey = operators.features(*pictures, sigma=sigma).filtered
    weights = torch.ones_like(grey) if pictures.weights is None else pictures.weights
    weights = weights[:, None, 1:-1, 1:-1]
    if kind == "gradients":
        # Near a picture's edge the blur flattens its gradients, but maybe not the other picture's.
        weights = weights * blurred(F.pad(weights, (1, 1, 1, 1)), sigma)[..., 1:-1, 1:-1] ** 8
        vectors = torch.stack(slopes_of(grey), 1)
        vectors = vectors / (vectors.abs().amax((1, 2, 3), keepdim=True) + TINY)
    else:
        vectors = _directions(grey, kind == "directions", _SPREAD * fineness)
        vectors = vectors - blurred(vectors * weights, _BROAD)
    return torch.cat([vectors * weights, weights], 1)
