"""The descent of `align`: homographies under which images look more like their templates."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..layout import dense_like
from ..operator import Operator
from ..reference.descend import descend as reference
from ..reference.features import blur
from .examples import ITEMS, matrices, scattered

Describe = Literal["plain", "standardised", "contrast"]


class DescendArgs(NamedTuple):
    templates: Tensor
    weights: Tensor
    known: Tensor | None
    surrounds: Tensor
    index: Tensor | None  # type: ignore[assignment]  # it hides the tuple's method
    homographies: Tensor
    free: Tensor | None
    steps: int
    damping: float = 0.0
    decay: float = 1.0
    describe: Describe = "plain"
    spare_steps: int = 0


class DescendOut(NamedTuple):
    moved: Tensor
    length: Tensor
    match: Tensor
    edge_match: Tensor
    uncertainty: Tensor


def _allocate(args: DescendArgs) -> DescendOut:
    homographies, count = args.homographies, args.homographies.shape[0]
    return DescendOut(
        dense_like(homographies), *(homographies.new_empty((count,)) for _ in range(4))
    )


def _examples() -> Iterator[DescendArgs]:
    surrounds = blur(10 * scattered(ITEMS, 18, 27) - 5, 1).float()
    templates, known = surrounds[:, 3:-3, 3:-3], scattered(ITEMS, 12, 21).float()
    weights, affine = known / known.sum((1, 2), keepdim=True), (torch.arange(8) < 6).float().diag()
    plain = DescendArgs(
        templates, weights, None, surrounds, None, matrices(2).float(), None, 2, 0.1
    )
    yield plain._replace(describe="standardised", decay=0.6, steps=1, spare_steps=2)
    yield plain._replace(
        surrounds=surrounds.flip(0), index=torch.arange(ITEMS).flip(0), free=affine
    )
    index = torch.arange(ITEMS)
    yield plain._replace(known=known, describe="contrast", index=index, free=affine)


descend = Operator(
    "descend",
    DescendArgs,
    DescendOut,
    reference=reference,
    allocate=_allocate,
    differentiable={},
    kernels={"cpu": Kernel(), "triton": Kernel()},
    examples=_examples,
    shared=("free",),
    indexed={"surrounds": "index"},
)
