"""Broadcasting batch shapes, and flattening them to the single batch axis that operators take.

One element of that axis is called an *item*.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from .tracing import can_read

Shape: TypeAlias = Sequence[int]
# `along_one_axis` copies a tensor if a view would span more than this many slots for each item.
_MOST_GAPS = 1024


def broadcast(**batches: Shape) -> Shape:
    """The common shape of the named batch shapes. Each must have the same rank, or be empty."""
    result: Shape = ()
    owner = ""
    for name, batch in batches.items():
        if not result:
            result, owner = batch, name
        elif batch and (len(batch) != len(result) or batch != result):
            both = f"{owner} has batch shape {tuple(result)} and {name} has {tuple(batch)}"
            if len(batch) != len(result):
                shorter = name if len(batch) < len(result) else owner
                raise ValueError(
                    f"{both}: they need the same number of batch dimensions, or none. "
                    f"Say which go together, as in {shorter}[:, None] or {shorter}[None]"
                )
            if any(a != 1 and b != 1 and a != b for a, b in zip(batch, result)):
                raise ValueError(f"{both}, which do not broadcast")
            result = tuple(b if a == 1 else a for a, b in zip(batch, result))
    return result


def to_items(tensor: Tensor, batch: Shape, rank: int) -> Tensor:
    """Broadcast the dimensions before the last `rank` to `batch`, and flatten them into one."""
    lead = tensor.ndim - rank
    if lead == 0:
        # Avoid `expand` for a single item, since its backward pass would still launch a sum.
        return tensor.expand(count_of(batch), *tensor.shape) if batch else tensor[None]
    if tensor.shape[:lead] != batch:
        tensor = tensor.expand(*batch, *tensor.shape[lead:])
    return tensor if lead == 1 else tensor.flatten(0, lead - 1)


def from_items(tensor: Tensor, batch: Shape) -> Tensor:
    """The inverse of `to_items`."""
    if len(batch) == 1:
        return tensor
    return tensor.unflatten(0, batch) if batch else tensor.squeeze(0)


def along_one_axis(tensor: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """A view with one batch dimension that contains all the items, and each item's index in it.

    If the batch is a slice, the view also covers the gaps between its items.
    """
    batch = tensor.shape[:-rank]
    strides = [stride if side > 1 else 0 for side, stride in zip(batch, tensor.stride())]
    step = math.gcd(*strides) or 1
    count = 1 + sum((side - 1) * stride // step for side, stride in zip(batch, strides))
    if count > _MOST_GAPS * count_of(batch):
        places = torch.arange(count_of(batch), device=tensor.device)
        return to_items(tensor, batch, rank), places.view(batch)
    places = torch.arange(count, device=tensor.device)
    items = tensor.as_strided((count, *tensor.shape[-rank:]), (step, *tensor.stride()[-rank:]))
    return items, places.as_strided(batch, [stride // step for stride in strides])


def unexpanded(tensor: Tensor, rank: int) -> Tensor:
    """Undo `expand` along the batch dimensions, so that the tensor is cheap to copy.

    A tensor that requires a gradient stays as it is, since each of its items needs its own.
    """
    if not tensor.requires_grad and can_read(tensor):
        for axis in range(tensor.ndim - rank):
            if tensor.stride(axis) == 0 and tensor.shape[axis] > 1:
                tensor = tensor.narrow(axis, 0, 1)
    return tensor


def count_of(shape: Shape) -> int:
    count = 1
    for side in shape:
        count = count * side
    return count
