"""Small matrices ``(..., n, n)``, by operations that autocast and TF32 leave at full precision."""

import contextlib

import torch
from torch import Tensor

from ..backends import operators
from ..backends.reference.algebra import identity as identity
from ..backends.reference.algebra import times as times
from ..backends.reference.algebra import with_ones as with_ones
from .batches import from_items, to_items


def inverse(matrix: Tensor) -> Tensor:
    """The inverse, unchecked."""
    batch = matrix.shape[:-2]
    return from_items(operators.invert(to_items(matrix, batch, 2), check=False).inverse, batch)


def translation(shift: Tensor) -> Tensor:
    """The matrix that adds `shift`, ``(..., d)``."""
    d = shift.shape[-1]
    return identity(d + 1, shift) + torch.nn.functional.pad(shift[..., None], (d, 0, 0, 1))


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager:
    """For code whose matrices are too large to multiply by `times`."""
    if device.type == "meta":
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)
