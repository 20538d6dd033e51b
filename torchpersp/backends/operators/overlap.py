"""The intersection over union of convex quads or cuboids, and its variants."""

from collections.abc import Iterator
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from ...base.shapes import unit_corners
from ..declaration import Kernel
from ..layout import dense_like
from ..operator import Operator
from ..reference.overlap import overlap as reference
from .examples import CUBOID, ITEMS, QUAD, flags, scattered, shapes

Overlap = Literal["iou", "giou", "diou", "ios"]


class OverlapArgs(NamedTuple):
    a: Tensor
    b: Tensor
    valid_a: Tensor | None
    valid_b: Tensor | None
    kind: Overlap = "iou"


class OverlapOut(NamedTuple):
    iou: Tensor


def _examples() -> Iterator[OverlapArgs]:
    a = shapes(QUAD) + scattered(ITEMS, 1, 2)
    b = shapes(QUAD, seed=1).flip(1) + 2 * scattered(ITEMS, 1, 2, seed=1)
    b[2] = a[2].roll(1, 0)
    a[4] = torch.tensor([[0, 0], [1, 0], [1, 1], [0, 1]])
    b[4] = a[4] + torch.tensor([0.25, 0])
    lost = b.clone()
    lost[3, 1, 0] = torch.nan
    for kind in get_args(Overlap):
        yield OverlapArgs(a[None].float(), lost[None].float(), flags()[None], flags()[None], kind)
    yield OverlapArgs(a[:, None], b[:, None], None, None, "giou")
    yield OverlapArgs(a[None, :, [0, 1, 2, 2]], b[None, :, [0, 0, 2, 3]], None, None, "giou")
    a = shapes(CUBOID) + scattered(ITEMS, 1, 3)
    b = shapes(CUBOID, seed=1).flip(1, 2) + 1.5 * scattered(ITEMS, 1, 3, seed=1)
    b[2] = a[2].roll(4, 0)
    a[4] = torch.tensor(unit_corners(*CUBOID))
    b[4] = a[4] + torch.tensor([0.25, 0, 0])
    lost = b.clone()
    lost[3, 1, 0] = torch.nan
    yield OverlapArgs(a[None].float(), lost[None].float(), flags()[None], flags()[None], "diou")
    yield OverlapArgs(a[None], lost[None], None, None, "iou")
    yield OverlapArgs(a[:, None], b[:, None, [0, 1, 2, 3, 4, 4, 4, 4]], None, None, "ios")


overlap = Operator(
    "overlap",
    OverlapArgs,
    OverlapOut,
    reference=reference,
    allocate=lambda args: OverlapOut(args.a.new_empty((*args.a.shape[:2], args.b.shape[1]))),
    differentiable={"a": dense_like, "b": dense_like},
    kernels={"cpu": Kernel(), "triton": Kernel()},
    examples=_examples,
    variant=lambda args: args.a.shape[3],
)
