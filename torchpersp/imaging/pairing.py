"""Which image each map reads: by broadcasting, or by the user's index."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arguments.batches import Shape, broadcast, count_of, from_items, to_items
from ..arguments.conversion import TensorLike, common_device
from ..arguments.validation import OnInvalid, both, enforce
from ..base.small_tensors import constant, from_numbers
from ..base.tracing import is_free_to_read


class Maps(NamedTuple):
    """Maps from output pixels to image pixels."""

    items: Tensor  # (K, d + 1, d + 1), or a grid (K, *size, d)
    valid: Tensor | None  # (K,)
    batch: Shape  # that K stands for
    name: str  # of the argument that they came from
    widths: Tensor | None = None  # (K,): from that column on, an item shows only the fill

    def spread(self, batch: Shape) -> "Maps":
        """Broadcast to another batch shape."""
        valid, widths = (
            t if t is None else _spread(t, self.batch, batch) for t in (self.valid, self.widths)
        )
        return Maps(_spread(self.items, self.batch, batch), valid, batch, self.name, widths)


def as_index(
    index: TensorLike, maps: Maps, images: Tensor, name: str, on_invalid: OnInvalid
) -> tuple[Tensor, Tensor | None]:
    """The image of each of K maps, safe to index with, and flags to mask with if any."""
    if isinstance(index, (list, tuple)) and all(type(number) is int for number in index):
        index = from_numbers(index, torch.int64, images.device)
    elif not isinstance(index, Tensor):
        values = index.copy() if isinstance(index, np.ndarray) else index
        index = torch.tensor(values, device=images.device)
    common_device({name: images, "index": index})
    if index.is_floating_point() or index.is_complex() or index.dtype == torch.bool:
        raise TypeError(f"index must hold integers, not {index.dtype}; convert it with .long()")
    if len(maps.batch) != 1 or index.shape != (maps.batch[0],):
        raise ValueError(
            f"index must have shape (K,) and {maps.name} batch shape (K,), but they have "
            f"{tuple(index.shape)} and {tuple(maps.batch)}"
        )
    index, count = index.long(), images.shape[0]
    safe = index.clamp(0, count - 1)
    inside: Tensor | None = (
        safe == index if count > 0 else torch.zeros_like(index, dtype=torch.bool)
    )
    if inside is not None and (on_invalid == "raise" or is_free_to_read(inside)):
        message = f"index{{}} is out of range: it must count from 0 along the batch of {name}"
        inside = enforce(inside, message, True)
    return safe, inside


def as_one_batch(name: str, image: Tensor, d: int) -> Tensor:
    """An image that `index` can pick from."""
    if image.ndim > d + 2:
        raise ValueError(
            f"with index, {name} must have one batch dimension, but has shape {tuple(image.shape)}"
        )
    return image if image.ndim == d + 2 else image[None]


def _spread(items: Tensor, own: Shape, batch: Shape) -> Tensor:
    """Items that stand for the batch shape `own`, broadcast to `batch`."""
    if own:
        return to_items(from_items(items, own), batch, items.ndim - 1)
    count = count_of(batch)
    return items if count == 1 else items.expand(count, *items.shape[1:])


def by_broadcasting(
    image: Tensor, d: int, maps: Maps, name: str = "image"
) -> tuple[Tensor, Any, Maps]:
    """Broadcast images against maps by an index, so that no image is copied."""
    own = image.shape[: -d - 1]
    batch = broadcast(**{name: own, maps.name: maps.batch})
    if len(batch) != len(maps.batch) or batch != maps.batch:
        maps = maps.spread(batch)
    images = to_items(image, own, d + 1) if own else image[None]
    if len(own) == len(batch) and own == batch:
        return images, None, maps
    if count_of(own) == 1:
        return images, constant(0, torch.int64, image.device).expand(count_of(batch)), maps
    return (
        images,
        to_items(torch.arange(count_of(own), device=image.device).view(own), batch, 0),
        maps,
    )


def paired(
    image: Tensor, d: int, maps: Maps, index: TensorLike | None, on_invalid: OnInvalid
) -> tuple[Tensor, Tensor | None, Maps]:
    """`by_broadcasting`, unless the user's `index` says which image goes with each map."""
    if index is None:
        return by_broadcasting(image.resolve_neg(), d, maps)
    images = as_one_batch("image", image.resolve_neg(), d)
    index, inside = as_index(index, maps, images, "image", on_invalid)
    return images, index, maps._replace(valid=both(maps.valid, inside))
