"""The soft mask of a warp."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..layout import dense_like
from ..operator import Operator
from ..reference.coverage import coverage as reference
from .examples import ITEMS, flags, matrices, meshes, scattered
from .sample import Map, fits_triton, unordered

Real = Literal["float16", "bfloat16", "float32", "float64"]


class CoverageArgs(NamedTuple):
    mapping: Tensor
    valid: Tensor | None
    extent: Sequence[int]
    size: Sequence[int]
    clip: bool = True
    dtype: Real = "float32"
    map: Map = "matrix"


class CoverageOut(NamedTuple):
    cover: Tensor


def _allocate(args: CoverageArgs) -> CoverageOut:
    mapping, dtype = args.mapping, getattr(torch, args.dtype)
    return CoverageOut(mapping.new_empty((mapping.shape[0], 1, *args.size), dtype=dtype))


def _examples() -> Iterator[CoverageArgs]:
    for d in (2, 3):
        extent, size = (2, 3, 5)[-d:], (3, 5, 7)[-d:]
        grid = 6 * scattered(ITEMS, *size, d).float() - 1.5
        grid[0, ..., 2, 0] = torch.nan
        yield CoverageArgs(matrices(d).float(), flags(), extent, size)
        yield CoverageArgs(
            -matrices(d), None, extent, size, False, "float16" if d == 2 else "float64"
        )
        yield CoverageArgs(grid, flags(), extent, size, map="grid")
    yield CoverageArgs(meshes((4, 6)).float(), flags(), (4, 6), (5, 7), map="mesh")


def _suits_triton(args: CoverageArgs) -> bool:
    return args.dtype != "float64" and fits_triton(args, args.size)


coverage = Operator(
    "coverage",
    CoverageArgs,
    CoverageOut,
    reference=reference,
    allocate=_allocate,
    differentiable={"mapping": dense_like},
    kernels={"cpu": Kernel(), "triton": Kernel(when=_suits_triton, unordered=unordered)},
    examples=_examples,
    tried_with=("map",),
)
