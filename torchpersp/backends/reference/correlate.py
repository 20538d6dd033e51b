"""Products of a template with a wider view, at every offset."""

import torch
from torch import Tensor


def correlate(template: Tensor, view: Tensor, side: int) -> tuple[Tensor]:
    """``(K, side², h, w)``: the dot products over the channels, with offset (dx, dy) at dy * side +
    dx.

    Args:
        template: ``(K, C, h, w)``, float32 or float64.
        view: ``(K, C, h + side - 1, w + side - 1)``, of the same dtype.
        side: how many offsets there are along each axis.
    """
    height, width = template.shape[2:]
    rows = [view.narrow(2, dy, height) for dy in range(side)]
    sums = [(template * row.narrow(3, dx, width)).sum(1) for row in rows for dx in range(side)]
    return (torch.stack(sums, 1),)
