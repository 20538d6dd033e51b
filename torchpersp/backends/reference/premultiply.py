"""Patches with their colour weighted by their alpha, so that hidden colour cannot bleed out."""

import torch
from torch import Tensor

from ..layout import blend_dtype
from .interpolate import weighted


def premultiply(patch: Tensor, alpha: Tensor | None) -> tuple[Tensor]:
    """``(K, C + 1, h, w)``: colour times alpha, and alpha from 0 to 1, in the dtype for blending.

    Args:
        patch: ``(K, C, h, w)``; or without `alpha`, one more channel that is that, to 255 in uint8.
        alpha: ``(K, 1, h, w)``, in the result's dtype.
    """
    if alpha is None:
        alpha = patch[:, -1:].to(blend_dtype(patch)) / (255 if patch.dtype == torch.uint8 else 1)
        patch = patch[:, :-1]
    return (torch.cat([weighted(patch.to(alpha.dtype), alpha), alpha], 1),)
