"""Which quads and cuboids overlap can measure."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..operator import Operator
from ..reference.measurable import measurable as reference
from .examples import CUBOID, QUAD, shapes


class MeasurableArgs(NamedTuple):
    shapes: Tensor


class MeasurableOut(NamedTuple):
    valid: Tensor


def _examples() -> Iterator[MeasurableArgs]:
    quads = shapes(QUAD, spoiled=True)
    in_line, lost, beyond = 300 + 20 * quads, quads.clone(), quads.clone()
    in_line[:, 1] = in_line[:, 0].lerp(in_line[:, 2], 0.3)
    beyond[:, 1] = beyond[:, 0].lerp(beyond[:, 2], 2)
    lost[0, 0, 0], lost[2, 1, 1] = torch.nan, torch.inf
    orders = [0, 1, 1, 3], [3, 2, 1, 0], [0, 1, 3, 2], [0, 1, 1, 0], [0, 1, 0, 3]
    every = torch.cat([quads, in_line, beyond, lost, *(quads[:, order] for order in orders)])
    yield MeasurableArgs(every)
    yield MeasurableArgs(every.float())
    cuboids = shapes(CUBOID, spoiled=True)
    twisted, lost = cuboids.clone(), cuboids.clone()
    twisted[:, 6, 2] += torch.tensor([0.01, 0, 0.03, 0.1, 0.3])
    lost[0, 0, 0], lost[2, 1, 1] = torch.nan, torch.inf
    rows = (
        [0, 1, 2, 3, 4, 4, 4, 4],
        [4, 5, 6, 7, 0, 1, 2, 3],
        [0, 1, 3, 2, 4, 5, 7, 6],
        [0, 1, 2, 3] * 2,
    )
    yield MeasurableArgs(torch.cat([cuboids, twisted, lost, *(cuboids[:, own] for own in rows)]))


measurable = Operator(
    "measurable",
    MeasurableArgs,
    MeasurableOut,
    reference=reference,
    allocate=lambda args: MeasurableOut(
        args.shapes.new_empty((args.shapes.shape[0],), dtype=torch.bool)
    ),
    differentiable={},
    kernels={"cpu": Kernel(), "triton": Kernel()},
    examples=_examples,
    specialised_on=("shapes",),
)
