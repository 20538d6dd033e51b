"""Bounding the memory of a formula over all pairs."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .tracing import is_eager


def in_parts(
    formula: Callable[..., Tensor], tensors: Sequence[Tensor], batch: Sequence[int], most: int
) -> Tensor:
    """Evaluate the formula on about `most` items at a time, with autograd keeping only the inputs.

    The tensors' first dimensions broadcast to `batch`, and the result starts with that shape.
    """
    if not is_eager() or math.prod(batch) <= most:
        return formula(*tensors)
    axis = max(range(len(batch)), key=batch.__getitem__)
    step = -(-batch[axis] // (math.prod(batch) // most + 1))
    count = -(-batch[axis] // step)
    parts = zip(*(t.split(step, axis) if t.shape[axis] > 1 else [t] * count for t in tensors))
    return torch.cat([checkpoint(formula, *part, use_reentrant=False) for part in parts], axis)
