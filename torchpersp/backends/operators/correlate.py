"""Products of templates with wider views, at every offset."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..layout import dense_like
from ..operator import Operator
from ..reference.correlate import correlate as reference
from .examples import scattered


class CorrelateArgs(NamedTuple):
    template: Tensor
    view: Tensor
    side: int


class CorrelateOut(NamedTuple):
    products: Tensor


def _allocate(args: CorrelateArgs) -> CorrelateOut:
    count, _, height, width = args.template.shape
    return CorrelateOut(args.template.new_empty((count, args.side * args.side, height, width)))


def _examples() -> Iterator[CorrelateArgs]:
    for side, shape in (
        (3, (2, 11, 7, 19)),
        (11, (2, 2, 2, 9)),
        (1, (1, 3, 3, 2)),
        (5, (2, 1, 4, 5)),
    ):
        wider = (*shape[:2], shape[2] + side - 1, shape[3] + side - 1)
        template, view = scattered(*shape) - 0.4, scattered(*wider) - 0.4
        if side == 11:
            view = view.contiguous(memory_format=torch.channels_last)
        real = torch.float64 if side == 5 else torch.float32
        yield CorrelateArgs(template.to(real), view.to(real), side)


correlate = Operator(
    "correlate",
    CorrelateArgs,
    CorrelateOut,
    reference=reference,
    allocate=_allocate,
    differentiable={"template": dense_like, "view": dense_like},
    kernels={"cpu": Kernel(), "triton": Kernel()},
    examples=_examples,
    follow_sizes=("side",),
)
