"""Patches with their colour weighted by their alpha."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..layout import blend_dtype, dense_like, image_gradient
from ..operator import Operator
from ..reference.premultiply import premultiply as reference
from .examples import ITEMS, scattered


class PremultiplyArgs(NamedTuple):
    patch: Tensor
    alpha: Tensor | None

    def real(self) -> torch.dtype:
        return blend_dtype(self.patch if self.alpha is None else self.alpha)


class PremultiplyOut(NamedTuple):
    weighted: Tensor


def _allocate(args: PremultiplyArgs) -> PremultiplyOut:
    count, channels, *size = args.patch.shape
    channels += args.alpha is not None
    return PremultiplyOut(args.patch.new_empty(count, channels, *size, dtype=args.real()))


def _examples() -> Iterator[PremultiplyArgs]:
    patch, alpha = scattered(ITEMS, 5, 3, 11), (scattered(ITEMS, 1, 3, 11) - 0.3).relu()
    holed = patch.where(alpha > 0, torch.nan)
    yield PremultiplyArgs(holed.float(), alpha.float())
    yield PremultiplyArgs(patch.half().contiguous(memory_format=torch.channels_last), None)
    yield PremultiplyArgs((255 * patch).byte(), None)
    yield PremultiplyArgs(holed, alpha)


premultiply = Operator(
    "premultiply",
    PremultiplyArgs,
    PremultiplyOut,
    reference=reference,
    allocate=_allocate,
    differentiable={"patch": image_gradient, "alpha": dense_like},
    kernels={"cpu": Kernel(), "triton": Kernel(when=lambda args: args.real() == torch.float32)},
    examples=_examples,
)
