"""Points through matrices, and which lie in front of the horizon."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..layout import dense_like
from ..operator import Operator
from ..reference.project import project as reference
from .examples import ITEMS, flags, matrices, scattered


class ProjectArgs(NamedTuple):
    matrix: Tensor
    points: Tensor
    src_origin: Tensor | None = None
    dst_origin: Tensor | None = None
    valid: Tensor | None = None
    masked: bool = False


class ProjectOut(NamedTuple):
    out: Tensor
    mask: Tensor | None


def _allocate(args: ProjectArgs) -> ProjectOut:
    points = args.points
    mask = points.new_empty(points.shape[:2], dtype=torch.bool) if args.masked else None
    return ProjectOut(dense_like(points), mask)


def _examples() -> Iterator[ProjectArgs]:
    for d in (2, 3):
        points, (src_origin, dst_origin) = scattered(ITEMS, 11, d), scattered(2, ITEMS, d).float()
        yield ProjectArgs(matrices(d), points)
        behind = matrices(d).float()
        behind[2] *= -1
        yield ProjectArgs(behind, points.float(), src_origin, dst_origin, flags(), masked=True)


_KERNEL = Kernel(when=lambda args: 2 <= args.points.shape[2] <= 3)

project = Operator(
    "project",
    ProjectArgs,
    ProjectOut,
    reference=reference,
    allocate=_allocate,
    differentiable={"matrix": dense_like, "points": dense_like},
    kernels={"cpu": _KERNEL, "triton": _KERNEL},
    examples=_examples,
    specialised_on=("matrix",),
)
