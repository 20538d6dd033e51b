"""Which quads survive non-maximum suppression."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..layout import dense_like
from ..operator import Operator
from ..reference.suppress import suppress as reference
from .examples import QUAD, scattered, shapes
from .overlap import overlap


class SuppressArgs(NamedTuple):
    quads: Tensor
    labels: Tensor | None
    valid: Tensor
    threshold: float


class SuppressOut(NamedTuple):
    kept: Tensor


def _iou(a: Tensor, b: Tensor) -> Tensor:
    """Without the C++, on a GPU this is still Triton's kernel."""
    return overlap(a[:, None], b[:, None], None, None).iou.flatten()


def _examples() -> Iterator[SuppressArgs]:
    quads = shapes(QUAD).repeat(8, 1, 1) + 3 * scattered(2, 40, 1, 2)
    valid = scattered(2, 40) < 0.9
    yield SuppressArgs(quads, None, valid, 0.3)
    yield SuppressArgs(quads.float(), torch.arange(80).view(2, 40) % 3, valid, 0.0)


suppress = Operator(
    "suppress",
    SuppressArgs,
    SuppressOut,
    reference=partial(reference, iou=_iou),
    allocate=lambda args: SuppressOut(dense_like(args.valid)),
    differentiable={},
    kernels={"cpu": Kernel()},
    examples=_examples,
    searches=True,
)
