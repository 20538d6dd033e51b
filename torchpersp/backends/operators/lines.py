"""Where lines of text lie in their crops, and how wide those are."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..layout import dense_like
from ..operator import Operator
from ..reference.lines import lines as reference
from .examples import QUAD, shapes


class LinesArgs(NamedTuple):
    quads: Tensor
    height: int
    max_width: int
    margin: float = 0.0
    turn: float = 0.0


class LinesOut(NamedTuple):
    frames: Tensor
    widths: Tensor


def _allocate(args: LinesArgs) -> LinesOut:
    quads = args.quads
    return LinesOut(dense_like(quads), quads.new_empty((quads.shape[0],), dtype=torch.int64))


def _examples() -> Iterator[LinesArgs]:
    sides = torch.tensor([[30.0, 10], [torch.nan, 9], [8, 25], [200, 7], [0.1, 30]])
    yield LinesArgs((shapes(QUAD) * sides[:, None]).float(), 16, 100, 0.2, 1.5)
    yield LinesArgs(shapes(QUAD) * sides[:, None], 16, 100)


lines = Operator(
    "lines",
    LinesArgs,
    LinesOut,
    reference=reference,
    allocate=_allocate,
    differentiable={},
    kernels={
        "cpu": Kernel(),
        "triton": Kernel(when=lambda args: args.quads.dtype == torch.float32),
    },
    examples=_examples,
)
