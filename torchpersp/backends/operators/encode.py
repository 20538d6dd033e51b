"""Vertices to the parameters that decode to them."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..operator import Operator
from ..reference.encode import encode as reference
from .examples import QUAD, shapes


class EncodeArgs(NamedTuple):
    vertices: Tensor
    base: Tensor


class EncodeOut(NamedTuple):
    params: Tensor
    same_winding: Tensor


def _allocate(args: EncodeArgs) -> EncodeOut:
    vertices, (count, _, d) = args.vertices, args.vertices.shape
    flags = vertices.new_empty((count,), dtype=torch.bool)
    return EncodeOut(vertices.new_empty((count, d * d + 2 * d)), flags)


def _examples() -> Iterator[EncodeArgs]:
    turned = torch.stack([quad.roll(n, 0) for n, quad in enumerate(3 * shapes(QUAD, seed=1) + 2)])
    yield EncodeArgs(turned, shapes(QUAD))
    turned[4] = turned[4].flip(0)
    yield EncodeArgs(turned.float(), shapes(QUAD).float())


encode = Operator(
    "encode",
    EncodeArgs,
    EncodeOut,
    reference=reference,
    allocate=_allocate,
    differentiable={},  # It makes training targets, which need no gradient.
    kernels={"triton": Kernel(when=lambda args: args.base.shape[2] == 2)},
    examples=_examples,
)
