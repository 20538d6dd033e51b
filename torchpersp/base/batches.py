"""Broadcasting batch shapes, and flattening them to the one axis of items that operators take."""

from collections.abc import Sequence
from typing import TypeAlias

from torch import Tensor

Shape: TypeAlias = Sequence[int]


def broadcast(**batches: Shape) -> Shape:
    """The common batch shape. Each has the same number of dimensions, or none."""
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
    """Broadcast to `batch` and make that one dimension, before the last `rank`."""
    lead = tensor.ndim - rank
    if lead == 0:
        # The backward pass of an expansion is a sum, even over one item.
        return tensor.expand(count_of(batch), *tensor.shape) if batch else tensor[None]
    if tensor.shape[:lead] != batch:
        tensor = tensor.expand(*batch, *tensor.shape[lead:])
    return tensor if lead == 1 else tensor.flatten(0, lead - 1)


def from_items(tensor: Tensor, batch: Shape) -> Tensor:
    """The inverse of `to_items`."""
    if len(batch) == 1:
        return tensor
    return tensor.unflatten(0, batch) if batch else tensor.squeeze(0)


def count_of(shape: Shape) -> int:
    count = 1
    for side in shape:
        count = count * side
    return count
