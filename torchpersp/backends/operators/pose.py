"""Where a rectangle is, from its corners in an image."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..operator import Operator
from ..reference.pose import pose as reference
from .examples import ITEMS, matrices, scattered


class PoseArgs(NamedTuple):
    corners: Tensor
    pixels: Tensor
    camera: Tensor
    slopes: Tensor


class PoseOut(NamedTuple):
    found: Tensor


def _examples() -> Iterator[PoseArgs]:
    square = torch.tensor([[0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]], dtype=torch.float64)
    camera = square.new_tensor([[90, 1, 60], [0, 80, 40], [0, 0, 1]]).repeat(ITEMS, 1, 1)
    slopes = matrices(2) * square.new_tensor([[0.2], [0.2], [1]])
    seen = square @ (camera @ slopes).mT
    corners = (square - square.mean(0)) * (1 + scattered(ITEMS, 1, 3) / 2)
    yield PoseArgs(corners, seen[..., :2] / seen[..., 2:], camera, slopes)


pose = Operator(
    "pose",
    PoseArgs,
    PoseOut,
    reference=reference,
    allocate=lambda args: PoseOut(args.slopes.new_empty(args.slopes.shape[0], 3, 4)),
    differentiable={},
    kernels={"cpu": Kernel(when=lambda args: args.slopes.dtype == torch.float64)},
    examples=_examples,
)
