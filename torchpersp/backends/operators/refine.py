"""One Gauss-Newton step of aligning templates, with no warped image stored."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...base.motions import generators
from ..declaration import Kernel
from ..layout import dense_like
from ..operator import Operator
from ..reference.refine import refine as reference
from .examples import ITEMS, matrices, scattered, textured


class RefineArgs(NamedTuple):
    template: Tensor
    image: Tensor
    homography: Tensor
    basis: Tensor
    damping: Tensor
    weights: Tensor | None
    index: Tensor | None  # type: ignore[assignment]  # it hides the tuple's method
    delta: float


class RefineOut(NamedTuple):
    moved: Tensor
    sums: Tensor | None  # the rows of the normal matrix, then J^T r, and last the sum of the errors


def _allocate(args: RefineArgs) -> RefineOut:
    count, _, entries = args.basis.shape
    return RefineOut(
        dense_like(args.homography), args.homography.new_empty((count, (entries + 1) * entries + 1))
    )


def examples() -> Iterator[RefineArgs]:
    for size, motion in (((13, 11), "similarity"), ((4, 5, 7), "affine")):
        d, sides = len(size), torch.tensor(size[::-1])
        image = 255 * textured(ITEMS, 2, *(side + 3 for side in size))
        template = F.pad(image, (-1, -2) * d)
        template = template + 20 * scattered(*template.shape)
        homography = torch.eye(d + 1, dtype=torch.float64).repeat(ITEMS, 1, 1)
        homography[:, :d, :d], homography[:, :d, d] = (sides / 2).diag(), sides / 2 + 0.5
        homography = homography @ matrices(d)
        homography[1, 0] += (
            3 * homography[1, d]
        )  # This one is partly outside, and far enough for the longest step.
        basis = torch.tensor(generators("perspective", d)).double().expand(ITEMS, -1, -1)
        damping, index = 0.2 * scattered(ITEMS) + 0.1, torch.tensor([0, 1, 2, 0, 4])
        weights = scattered(ITEMS, 1, *size).float()
        holed, blank = image.float(), template.float()
        holed.flatten(2)[2, 1, 5 * size[-1] + 2], blank.flatten(2)[0, 0, 40] = torch.nan, torch.inf
        blank[4] = 7
        yield RefineArgs(blank, holed, homography, basis, damping, weights, index, 15.0)
        turned = (
            torch.tensor(generators(motion, d)).double() + scattered(ITEMS, 1, (d + 1) ** 2) / 9
        )
        plain = RefineArgs(template, image, homography, turned, damping, None, None, math.inf)
        yield plain
        if d == 2:
            last = image.byte().contiguous(memory_format=torch.channels_last)
            yield plain._replace(template=template.float(), image=last)


def suits_kernels(args: Any) -> bool:
    """Whether offsets within a channel fit 32 bits, and pixels' indices are exact in float32."""
    for tensor in (args.image, args.template):
        sides, strides = tensor.shape[2:], tensor.stride()[2:]
        reach = sum(side * stride for side, stride in zip(sides, strides))
        if reach >= 2**30 or math.prod(sides) >= 2**30 or any(side >= 2**20 for side in sides):
            return False
    return args.homography.dtype == torch.float64


KERNELS = {
    "cpu": Kernel(when=suits_kernels),
    "triton": Kernel(
        when=lambda args: args.template.dtype == torch.float32 and suits_kernels(args),
        unordered=lambda args: ("template", "image"),
    ),
}

refine = Operator(
    "refine",
    RefineArgs,
    RefineOut,
    reference=reference,
    allocate=_allocate,
    differentiable=dict.fromkeys(
        ("template", "image", "homography", "basis", "damping", "weights"), dense_like
    ),
    kernels=KERNELS,
    examples=examples,
    saves_outputs=True,
    indexed={"image": "index"},
)
