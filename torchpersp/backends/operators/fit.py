"""Least-squares maps through pairs of points."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.motions import Motion
from ..declaration import Kernel
from ..layout import dense_like, matrices_like
from ..operator import Operator
from ..reference.fit import fit as reference
from .examples import matrices, scattered


class FitArgs(NamedTuple):
    src: Tensor
    dst: Tensor
    weights: Tensor | None
    motion: Motion = "perspective"
    check: bool = True
    unfolded: bool = False


class FitOut(NamedTuple):
    matrix: Tensor
    fault: Tensor
    # The kernels keep the matrix between the normalised points here, for their backward pass.
    solution: Tensor | None


def _allocate(args: FitArgs) -> FitOut:
    src, side = args.src, args.src.shape[2] + 1
    fault = src.new_empty((src.shape[0],), dtype=torch.uint8)
    return FitOut(matrices_like(src, side, False), fault, matrices_like(src, side, True))


def _examples() -> Iterator[FitArgs]:
    for d in (2, 3):
        src, maps = scattered(3, 19, d), matrices(d)[:3]
        images = torch.nn.functional.pad(src, (0, 1), value=1) @ maps.mT
        dst = 40 * (images[..., :d] / images[..., d:] + scattered(3, 19, d, seed=1) / 99) + 7
        weights = 4 * scattered(3, 19)
        weights[0, 2], dst[0, 2], src[1] = 0, torch.nan, src[1, :, :1] * (d == 3)
        given = FitArgs(src.float(), dst.float(), weights.float())
        yield given
        yield given._replace(motion="rigid" if d == 3 else "similarity")
        plain = FitArgs(src[2:], dst[2:], weights[2:], check=False)
        yield plain._replace(motion="similarity" if d == 3 else "rigid")
        yield given._replace(motion="affine" if d == 3 else "translation", weights=weights > 1)


def _has_kernel(args: FitArgs) -> bool:
    return args.src.shape[2] in (2, 3)


fit = Operator(
    "fit",
    FitArgs,
    FitOut,
    reference=reference,
    allocate=_allocate,
    differentiable={"src": dense_like, "dst": dense_like, "weights": dense_like},
    kernels={"cpu": Kernel(when=_has_kernel), "triton": Kernel(when=_has_kernel)},
    examples=_examples,
    saves_outputs=True,
    variant=lambda args: args.src.shape[2],
    tried_with=("check",),
)
