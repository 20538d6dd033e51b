"""An outline with each corner moved inwards at random."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..operator import Operator
from ..reference.jitter import jitter as reference
from .examples import ITEMS, scattered


class JitterArgs(NamedTuple):
    draws: Tensor
    size: Sequence[int]
    distortion: float
    p: float


class JitterOut(NamedTuple):
    corners: Tensor


def _examples() -> Iterator[JitterArgs]:
    draws = scattered(ITEMS, 9)
    # These draws would make a concave quad.
    draws[1] = draws.new_tensor([0.9, 0.9, 0.9, 0, 0.5, 0.5, 0, 0.9, 0.1])
    draws[2, 8] = 0.9
    yield JitterArgs(draws.float(), (30, 50), 1.0, 0.8)
    yield JitterArgs(draws, (30, 50), 0.5, 1.0)


jitter = Operator(
    "jitter",
    JitterArgs,
    JitterOut,
    reference=reference,
    allocate=lambda args: JitterOut(args.draws.new_empty((args.draws.shape[0], 4, 2))),
    differentiable={},
    kernels={
        "cpu": Kernel(),
        "triton": Kernel(when=lambda args: args.draws.dtype == torch.float32),
    },
    examples=_examples,
)
