"""Greedy non-maximum suppression, a block of shapes at a time.

It reads the device in each block.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...base.tracing import widened

_BLOCK, _PAIRS = 256, 2**15  # These bound the memory.
# This gives the IoU of two tensors of shapes (K, n, d), pair by pair.
Measure = Callable[..., Tensor]


def _kept(
    shapes: Tensor, labels: Tensor | None, left: Tensor, threshold: float, iou: Measure
) -> Tensor:
    low, high = shapes.amin(1).mT, shapes.amax(1).mT

    def clashes(firsts: Tensor, seconds: Tensor) -> Tensor:
        near = firsts[:, None] < seconds
        for lows, highs in zip(low, high):
            near &= (lows[firsts, None] < highs[seconds]) & (highs[firsts, None] > lows[seconds])
        if labels is not None:
            near &= labels[firsts, None] == labels[seconds]
        for pairs in near.nonzero().split(_PAIRS):
            rows, columns = pairs.unbind(1)
            near[rows, columns] = iou(shapes[firsts[rows]], shapes[seconds[columns]]) > threshold
        return near

    kept = torch.zeros_like(low[0], dtype=torch.bool)
    while len(left):
        block, left = left[:_BLOCK], left[_BLOCK:]
        among, stay = clashes(block, block), torch.ones_like(block, dtype=torch.bool)
        # Each round settles at least the first shape that was still wrong.
        while not torch.equal(stay, again := ~(among & stay[:, None]).any(0)):
            stay = again
        kept[block] = stay
        left = left[~clashes(block[stay], left).any(0)]
    return kept


def suppress(
    shapes: Tensor, labels: Tensor | None, valid: Tensor, threshold: float, kind: str, iou: Measure
) -> tuple[Tensor]:
    """Flags ``(K, N)`` for the shapes whose IoU with every earlier kept one is at most the
    threshold.

    Args:
        shapes: quads or cuboids ``(K, N, n, d)``, best first.
        labels: int64 ``(K, N)``: only shapes of one label suppress each other.
        valid: ``(K, N)``: others are never kept. These must be finite.
        threshold: from 0 to 1.
        kind: as for `overlap`. None is positive for shapes that lie apart.
        iou: measures pairs, by the `kind` that it is given.
    """
    kept = torch.zeros_like(valid)
    for k, own in enumerate(widened(shapes)):
        own_labels = None if labels is None else labels[k]
        kept[k] = _kept(
            own, own_labels, valid[k].nonzero()[:, 0], threshold, partial(iou, kind=kind)
        )
    return (kept,)
