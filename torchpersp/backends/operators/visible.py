"""The parts of labels that stay visible after an augmentation."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..operator import Operator
from ..reference.visible import visible as reference
from .examples import ITEMS, QUAD, matrices, scattered, shapes


class VisibleArgs(NamedTuple):
    matrix: Tensor
    quads: Tensor
    extent: Sequence[int]
    size: Sequence[int]
    shift: float = 0.0


class VisibleOut(NamedTuple):
    boxes: Tensor
    shown: Tensor


def _allocate(args: VisibleArgs) -> VisibleOut:
    quads, labels = args.quads, args.quads.shape[:2]
    return VisibleOut(
        quads.new_empty((*labels, 2 * len(args.size))), quads.new_empty(labels, dtype=torch.bool)
    )


def _examples() -> Iterator[VisibleArgs]:
    quads = shapes(QUAD) * 30 * scattered(ITEMS, ITEMS, 1, 2) + 30 * scattered(ITEMS, 1, 2) - 15
    quads[1, 1, 1], quads[2] = torch.nan, quads[2].flip(1)
    yield VisibleArgs(matrices(2).float(), quads.float(), (9, 14), (11, 12))
    yield VisibleArgs(matrices(2), quads, (12, 7), (8, 20), 0.5)


visible = Operator(
    "visible",
    VisibleArgs,
    VisibleOut,
    reference=reference,
    allocate=_allocate,
    differentiable={},
    kernels={"triton": Kernel(when=lambda args: len(args.size) == 2)},
    examples=_examples,
)
