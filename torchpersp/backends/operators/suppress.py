"""Which quads or cuboids survive non-maximum suppression."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..layout import dense_like
from ..operator import Operator
from ..reference.suppress import suppress as reference
from .examples import CUBOID, QUAD, scattered, shapes
from .overlap import Overlap, overlap


class SuppressArgs(NamedTuple):
    shapes: Tensor
    labels: Tensor | None
    valid: Tensor
    threshold: float
    kind: Overlap = "iou"


class SuppressOut(NamedTuple):
    kept: Tensor


def _iou(a: Tensor, b: Tensor, kind: Overlap) -> Tensor:
    """Without the C++ kernels, a GPU still measures the overlap with Triton's."""
    return overlap(a[:, None], b[:, None], None, None, kind).iou.flatten()


def _examples() -> Iterator[SuppressArgs]:
    quads = shapes(QUAD).repeat(8, 1, 1) + 3 * scattered(2, 40, 1, 2)
    valid = scattered(2, 40) < 0.9
    yield SuppressArgs(quads, None, valid, 0.3)
    yield SuppressArgs(quads.float(), torch.arange(80).view(2, 40) % 3, valid, 0.0)
    yield SuppressArgs(quads * (1 + scattered(2, 40, 1, 1)), None, valid, 0.6, "ios")
    cuboids = shapes(CUBOID).repeat(8, 1, 1) + 2 * scattered(2, 40, 1, 3)
    yield SuppressArgs(cuboids, torch.arange(80).view(2, 40) % 2, valid, 0.1, "diou")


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
