"""Making two views of one thing equally sharp.

A shaken camera doubles each edge, and fine detail then locks on to one of the two. Any blur that
displaces nothing is a symmetric filter. So the sharper view gets the symmetric filter that makes it
most like the other, by least squares. Being symmetric, the filter cannot absorb a misalignment.
Under noise it also smooths.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...backends import operators
from ...base.algebra import chained, identity
from ...base.statistics import standardised

# Detail between Gaussians of these standard deviations, in pixels, is kept.
_FINEST, _COARSEST = 1.0, 5.0
_REACHES = 2, 4, 8  # The filter has taps at these distances.
_MOST_PIXELS = 2**11  # The filter is fitted to at most this many pixels.
_RIDGE = 1e-6


def _taps(images: Tensor) -> list[Tensor]:
    """The filter's inputs: the images, and sums of two opposite pixels at each distance and
    direction.
    """
    taps, (height, width) = [images], images.shape[1:]
    for reach in _REACHES:
        smooth = operators.features(images, None, sigma=reach / 3).filtered
        padded = F.pad(smooth[:, None], (reach,) * 4, mode="replicate")[:, 0]
        for y, x in ((0, 1), (1, 0), (1, 1), (1, -1)):
            corners = [(reach * (1 + sign * y), reach * (1 + sign * x)) for sign in (1, -1)]
            one, other = (
                padded[:, top : top + height, left : left + width] for top, left in corners
            )
            taps.append(one + other)
    return taps


def equally_sharp(first: Tensor, second: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The band-passed and standardised detail of two views ``(K, h, w)``. The weights add up to 1.

    Unlike local contrast this is linear, so faint parts of a view count for little.
    """
    both, weights = torch.cat([first, second]), weights.repeat(2, 1, 1)
    fine, coarse = (
        operators.features(both, weights, sigma=s).filtered for s in (_FINEST, _COARSEST)
    )
    detail = standardised(fine - coarse, weights)
    taps, step = _taps(detail), math.ceil(math.sqrt(first[:1].numel() / _MOST_PIXELS)) or 1
    planes = [*taps, detail.roll(len(first), 0)]
    rows = torch.stack([plane[:, ::step, ::step] for plane in planes], 1).flatten(2)
    products = chained(rows * weights[:, None, ::step, ::step].flatten(2), rows.mT)
    own, shared = products[:, :-1, :-1], products[:, :-1, -1:]
    ridge = _RIDGE * own.amax((1, 2), keepdim=True) * identity(len(taps), own)
    factors = torch.linalg.solve_ex(own + ridge, shared).result.nan_to_num(0, 0, 0)
    filtered = torch.zeros_like(detail)
    for tap, factor in zip(taps, factors.unbind(1)):
        filtered.addcmul_(tap, factor[:, None])
    explained = (factors * shared).sum(1, keepdim=True) / products[:, -1:, -1:]
    first_is_sharper = torch.gt(*explained.chunk(2))
    (first, second), (blurred_first, blurred_second) = (
        detail.chunk(2),
        standardised(filtered, weights).chunk(2),
    )
    return blurred_first.where(first_is_sharper, first), second.where(
        first_is_sharper, blurred_second
    )
