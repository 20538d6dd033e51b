"""Greedy suppression, a block of quads at a time. It reads the device a few times a block."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...base.tracing import widened

_BLOCK, _PAIRS = 256, 2**15  # they bound the memory
Measure = Callable[[Tensor, Tensor], Tensor]  # the IoU of quads (K, 4, 2), in pairs


def _kept(
    quads: Tensor, labels: Tensor | None, left: Tensor, threshold: float, iou: Measure
) -> Tensor:
    low, high = quads.amin(1).mT, quads.amax(1).mT

    def clashes(firsts: Tensor, seconds: Tensor) -> Tensor:
        near = firsts[:, None] < seconds
        for lows, highs in zip(low, high):
            near &= (lows[firsts, None] < highs[seconds]) & (highs[firsts, None] > lows[seconds])
        if labels is not None:
            near &= labels[firsts, None] == labels[seconds]
        for pairs in near.nonzero().split(_PAIRS):
            rows, columns = pairs.unbind(1)
            near[rows, columns] = iou(quads[firsts[rows]], quads[seconds[columns]]) > threshold
        return near

    kept = torch.zeros_like(low[0], dtype=torch.bool)
    while len(left):
        block, left = left[:_BLOCK], left[_BLOCK:]
        among, stay = clashes(block, block), torch.ones_like(block, dtype=torch.bool)
        # Each round settles at least the first quad that was still wrong.
        while not torch.equal(stay, again := ~(among & stay[:, None]).any(0)):
            stay = again
        kept[block] = stay
        left = left[~clashes(block[stay], left).any(0)]
    return kept


def suppress(
    quads: Tensor, labels: Tensor | None, valid: Tensor, threshold: float, iou: Measure
) -> tuple[Tensor]:
    """``(K, N)``: which quads have an IoU above the threshold with no earlier one that is kept.

    Args:
        quads: ``(K, N, 4, 2)``, best first.
        labels: int64 ``(K, N)``: only quads of one label suppress each other.
        valid: ``(K, N)``: others are never kept. These must be finite.
        threshold: from 0 to 1.
        iou: measures pairs.
    """
    kept = torch.zeros_like(valid)
    for k, own in enumerate(widened(quads)):
        own_labels = None if labels is None else labels[k]
        kept[k] = _kept(own, own_labels, valid[k].nonzero()[:, 0], threshold, iou)
    return (kept,)
