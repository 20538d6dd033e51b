"""Which side of its horizon a matrix from elsewhere shows, since that may have either sign.

The matrices here go from the output's pixels to the image's. An output pixel is *in front* if the
matrix gives it a positive denominator, and *behind* if a negative one.
"""

from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from ..arguments.validation import OnInvalid, apply_policy, surely_holds
from ..base.algebra import times, with_ones
from ..base.batches import Shape
from ..base.small_tensors import constant
from ..base.tracing import is_free_to_read, widened
from ..geometry.matrices import inverse
from ..geometry.vertices import outline_like, shared_outline
from .options import Options

_REACH = {"nearest": 0, "bilinear": 0.5, "bicubic": 1.5}  # of the taps, beyond the image's outline
_SLACK = 1e-3  # pixels
_FEW = 8  # matrices, which plain Python looks at in less time than one tensor operation takes
_BOTH_SIDES = (
    "matrix{} shows the image on both sides of its horizon, so one side is a ghost, such as the "
    "sky on the ground behind the camera. Pass clip_horizon=True to show only where w is "
    "positive (negate the matrix for the other side), or clip_horizon=False to show both"
)
_HIDDEN = (
    "clip_horizon=True hides the whole image, as matrix{} gives it a negative w. A matrix from "
    'OpenCV may have either sign: pass -matrix; or on_invalid="mask", if it really is out of view'
)


def _denominators(matrix: Tensor, size: Shape) -> Tensor:
    """At the centres of the corner pixels of an array of that size."""
    corners = shared_outline(tuple(size), True, matrix.dtype, matrix.device)
    return (matrix[..., -1:, :] * with_ones(corners)).sum(-1)


def _is_plainly_one_sided(matrix: Tensor, size: Shape) -> bool:
    """Whether no horizon crosses the output, for a few matrices that can be read for free."""
    side = matrix.shape[-1]
    if not is_free_to_read(matrix) or matrix.ndim > 3 or matrix.numel() > _FEW * side * side:
        return False
    matrices: Any = matrix.tolist()
    for rows in matrices if matrix.ndim == 3 else [matrices]:
        middle, swing = rows[-1][-1], 0.0
        for slope, length in zip(rows[-1], size[::-1]):
            middle, swing = middle + slope * (length - 1) / 2, swing + abs(slope) * length / 2
        if not abs(middle) > swing:
            return False
    return True


def _shows_both_sides(matrix: Tensor, size: Shape, extent: Shape, reach: float) -> Tensor:
    """With constant padding, where only the image itself shows.

    On each side, the pixels that show it form a convex region. That is bounded by the output's 2 d
    edges and by the images of the image's, so it is empty unless d of those meet in it.
    """
    d, matrix = len(size), widened(matrix)
    inner = outline_like(extent, matrix)
    lows = torch.stack([torch.zeros_like(inner[0]), inner[0] - reach])
    highs = torch.stack([outline_like(size, matrix)[-2] - 0.5, inner[-2] + reach])
    unit = torch.eye(d + 1, dtype=matrix.dtype, device=matrix.device).expand_as(matrix)
    maps = torch.stack([unit, matrix], -3)
    tops, last = maps.split([d, 1], -2)
    edges = torch.cat([tops - lows[..., None] * last, highs[..., None] * last - tops], -2)

    meetings = constant(tuple(combinations(range(4 * d), d)), torch.int64, matrix.device)
    systems = edges.flatten(-3, -2)[..., meetings, :]
    ones = unit[..., None, -1:, :].expand(*systems.shape[:-2], 1, d + 1)
    corners = inverse(torch.cat([systems, ones], -2))[..., None, :, -1]
    denominators = times(last, corners.transpose(-3, -2).mT)
    depths = times(edges, corners.transpose(-3, -2).mT) / denominators
    inside = (depths >= -_SLACK).flatten(-3, -2).all(-2)
    denominators = denominators[..., 1, 0, :]
    return (inside & (denominators > 0)).any(-1) & (inside & (denominators < 0)).any(-1)


def check_one_side(
    matrix: Tensor, size: Shape, extent: Shape, options: Options, on_invalid: OnInvalid
) -> Tensor | None:
    """That only one side would show, for a caller who has not chosen. Returns any flags to mask."""
    if on_invalid == "ignore" or _is_plainly_one_sided(matrix, size):
        return None
    denominators = _denominators(matrix := matrix.detach(), size)
    ok = ~((denominators > 0).any(-1) & (denominators < 0).any(-1))
    if is_free_to_read(ok) and surely_holds(ok):
        return None
    if options.padding == "constant":
        ok = ok | ~_shows_both_sides(matrix, size, extent, _REACH[options.mode])
    return apply_policy(ok, on_invalid, _BOTH_SIDES)


def check_not_hidden(matrix: Tensor, forward: Tensor, size: Shape, extent: Shape) -> Tensor | None:
    """That clipping leaves something of the output, and of the image. `forward` is the inverse."""
    behind = [
        (_denominators(m.detach(), s) < 0).all(-1) for m, s in ((matrix, size), (forward, extent))
    ]
    return apply_policy(~(behind[0] | behind[1]), "raise", _HIDDEN)
