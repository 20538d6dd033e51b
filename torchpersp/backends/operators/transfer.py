"""Points, or all the pixels of an image, taken from the cells of one mesh to those of another."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..layout import dense_like
from ..operator import Operator
from ..reference.transfer import transfer as reference
from .examples import ITEMS, meshes, scattered


class TransferArgs(NamedTuple):
    src: Tensor
    dst: Tensor
    points: Tensor | None
    size: Sequence[int] = (1, 1)
    with_sides: bool = False


class TransferOut(NamedTuple):
    mapped: Tensor
    cell: Tensor
    sound: Tensor


def _allocate(args: TransferArgs) -> TransferOut:
    src, (count, rows, columns, _) = args.src, args.src.shape
    shape = count, *(args.size if args.points is None else args.points.shape[1:2])
    return TransferOut(
        src.new_empty((*shape, 6 if args.with_sides else 2)),
        src.new_empty(shape, dtype=torch.int32),
        src.new_empty((count, rows - 1, columns - 1), dtype=torch.bool),
    )


def _examples() -> Iterator[TransferArgs]:
    src, dst = meshes((9, 13)), meshes((20, 8), seed=1)
    src[0], src[2, 1, 1] = src[0].flip(1), src[2, 2, 2] + 1  # One mesh is mirrored, and one folds.
    points = 15 * scattered(ITEMS, 37, 2) - 1
    points[0, 3] = torch.nan
    yield TransferArgs(src.float(), dst.float(), points.float())
    yield TransferArgs(src.float(), dst.float(), None, (10, 11))
    yield TransferArgs(src, dst.flip(0), None, (10, 11), True)
    yield TransferArgs(src[:2], dst[:2], points[3:, :5] / 4 + 2)  # Every point lies in a cell.


transfer = Operator(
    "transfer",
    TransferArgs,
    TransferOut,
    reference=reference,
    allocate=_allocate,
    differentiable={"src": dense_like, "dst": dense_like, "points": dense_like},
    kernels={"cpu": Kernel(), "triton": Kernel(unordered=lambda args: ("src", "dst"))},
    examples=_examples,
    saves_outputs=True,
    unsaved=("sound",),
)
