"""Grey images with their noise or their lighting taken out."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from ..declaration import Kernel
from ..layout import dense_like
from ..operator import Operator
from ..reference.features import features as reference
from .examples import ITEMS, scattered


class FeaturesArgs(NamedTuple):
    images: Tensor
    weights: Tensor | None
    sigma: float = 0.0


class FeaturesOut(NamedTuple):
    filtered: Tensor


def _examples() -> Iterator[FeaturesArgs]:
    images, weights = scattered(2, ITEMS, 9, 37).float()
    yield FeaturesArgs(images, None)
    yield FeaturesArgs(images.mT, weights.mT)
    yield FeaturesArgs(images, weights, sigma=5.0)


features = Operator(
    "features",
    FeaturesArgs,
    FeaturesOut,
    reference=reference,
    allocate=lambda args: FeaturesOut(dense_like(args.images)),
    differentiable={},
    kernels={"cpu": Kernel(), "triton": Kernel()},
    examples=_examples,
)
