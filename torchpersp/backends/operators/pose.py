"""Where a rectangle is, from its corners in an image."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..layout import dense_like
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
    minimum: Tensor | None  # The kernels keep their own copy here, for their backward pass.


def _allocate(args: PoseArgs) -> PoseOut:
    return PoseOut(*(args.slopes.new_empty((args.slopes.shape[0], 3, 4)) for _ in range(2)))


def _is_wide(args: PoseArgs) -> bool:
    return args.slopes.dtype == torch.float64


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
    allocate=_allocate,
    differentiable={"corners": dense_like, "pixels": dense_like, "camera": dense_like},
    kernels={"cpu": Kernel(when=_is_wide), "triton": Kernel(when=_is_wide)},
    saves_outputs=True,
    examples=_examples,
)
