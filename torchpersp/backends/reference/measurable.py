"""Which quads have an area that overlap can measure: the convex ones, and triangles."""

import torch
from torch import Tensor

from ...base.constants import MOST_DENT, ROUNDINGS
from ...base.tracing import widened


def measurable(quads: Tensor) -> tuple[Tensor]:
    """``(K,)``, for ``(K, 4, 2)``. A corner may be repeated, or lie in line to within rounding."""
    rounding, quads = ROUNDINGS * torch.finfo(quads.dtype).eps, widened(quads.detach())
    first, second = (quads[:, 2:] - quads[:, :2]).unbind(1)
    left, right = first[:, 0] * second[:, 1], first[:, 1] * second[:, 0]
    leaving = quads.roll(-1, 1) - quads
    arriving = leaving.roll(1, 1)
    turns = arriving[..., 0] * leaving[..., 1] - arriving[..., 1] * leaving[..., 0]
    noise = rounding * quads.abs().amax((1, 2))[:, None] * (arriving.abs() + leaving.abs()).sum(2)
    dent = torch.minimum(noise, MOST_DENT * (arriving * leaving).sum(2).clamp(min=0))
    convex = (turns * (left - right).sign()[:, None] >= -dent).all(1)
    return (convex & ((left - right).abs() > rounding * (left.abs() + right.abs())),)
