"""Which image each map reads: by broadcasting, or by the user's index."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arguments.conversion import TensorLike, common_device
from ..arguments.mistakes import looks_for_mistakes
from ..arguments.validation import OnInvalid, both, enforce
from ..base.batches import Shape, broadcast, count_of
from ..base.small_tensors import constant, from_numbers
from ..base.specs import UNKNOWN, Spec
from ..base.tracing import is_free_to_read
from .checks import doubt_about


def as_index(index: TensorLike | None, image: Tensor) -> Tensor | None:
    """The user's index as a tensor. Lists and arrays go to the image's device."""
    if index is None or isinstance(index, Tensor):
        return index
    if isinstance(index, (list, tuple)) and all(type(number) is int for number in index):
        return from_numbers(index, torch.int64, image.device)
    values = index.copy() if isinstance(index, np.ndarray) else index
    return torch.tensor(values, device=image.device)


def _pair_off(own: Shape, batch: Shape) -> bool:
    return len(own) == len(batch) and own == batch


def picks_for(own: Shape, batch: Shape, device: torch.device) -> Tensor | None:
    """An index that broadcasts images of batch shape `own` with no copy; None if they pair off."""
    if _pair_off(own, batch):
        return None
    if count_of(own) == 1:
        return constant(0, torch.int64, device)
    return torch.arange(count_of(own), device=device).view(own)


class Pairing(NamedTuple):
    name: str  # of the images, in errors
    own: Shape  # the images' batch shape
    batch: Shape  # that of the pairs
    on_invalid: OnInvalid
    doubt: str  # the error, if the images look like (H, W, C)
    index_spec: Any  # of the index that `run` returns

    def run(
        self, image: Tensor, index: Tensor | None, valid: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None]:
        """An index that is safe to follow, and the maps' flags, false where it was out of range."""
        if self.doubt and looks_for_mistakes():
            raise ValueError(self.doubt)
        if self.index_spec is None:
            return None, valid
        if index is None:
            return picks_for(self.own, self.batch, image.device), valid
        index, count = index.long(), count_of(self.own)
        safe = index.clamp(0, count - 1)
        inside: Any = safe == index if count > 0 else torch.zeros_like(index, dtype=torch.bool)
        if self.on_invalid == "raise" or is_free_to_read(inside):
            cure = f"it must count from 0 along the batch of {self.name}"
            inside = enforce(inside, "index{} is out of range: " + cure, True)
        return safe, both(valid, inside)


def prepare_pairing(
    image: Tensor,
    d: int,
    index: Tensor | None,
    maps: str,
    batch: Shape,
    on_invalid: OnInvalid,
    name: str = "image",
) -> Pairing:
    """For maps of that batch shape, which come from the argument that `maps` names."""
    own, doubt = tuple(image.shape[: -d - 1]), doubt_about(name, image, d)
    if index is None:
        batch, spec = tuple(broadcast(**{name: own, maps: batch})), UNKNOWN
        if _pair_off(own, batch):
            spec = None
        elif isinstance(image, Spec) and count_of(own) == 1:
            spec = image.new_empty((), torch.int64)
        return Pairing(name, own, batch, on_invalid, doubt, spec)
    if len(own) > 1:
        raise ValueError(
            f"with index, {name} must have one batch dimension, but has shape {tuple(image.shape)}"
        )
    common_device({name: image, "index": index})
    if index.dtype.is_floating_point or index.dtype.is_complex or index.dtype == torch.bool:
        raise TypeError(f"index must hold integers, not {index.dtype}; convert it with .long()")
    if len(batch) != 1 or index.shape != (batch[0],):
        raise ValueError(
            f"index must have shape (K,) and {maps} batch shape (K,), but they have "
            f"{tuple(index.shape)} and {tuple(batch)}"
        )
    return Pairing(name, own, tuple(batch), on_invalid, doubt, UNKNOWN)
