"""Masked losses, raised where too little is visible."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..layout import dense_like
from ..operator import Operator
from ..reference.shortfall import shortfall as reference
from .examples import CUBOID, ITEMS, QUAD, scattered, shapes
from .photometric import Kind


class ShortfallArgs(NamedTuple):
    result: Tensor
    image: Tensor
    target: Tensor
    index: Tensor | None  # type: ignore[assignment]  # it hides the tuple's method
    dst: Tensor | None
    kind: Kind = "mse"
    delta: float = 1.0


class ShortfallOut(NamedTuple):
    loss: Tensor
    slopes: Tensor | None  # The kernels keep the loss's derivatives by `result` here.


def _examples() -> Iterator[ShortfallArgs]:
    result = torch.stack([scattered(ITEMS), torch.tensor([0, 0.01, 0.04, 0.09, 0.8])], 1).float()
    for d in (2, 3):
        image, size = 9 * scattered(ITEMS, 2, *(2, 3, 37)[-d:]).float() - 2, (3, 5, 7)[-d:]
        target, holed = 2 * scattered(ITEMS, 2, *size).float(), image.clone()
        image[1, ..., 1, 1] = holed[0, ..., 1, 1] = 70  # The range's probes miss this pixel.
        holed[0, ..., 0, 0], holed[2, ..., 0, 2] = torch.nan, -torch.inf
        dst = shapes(QUAD if d == 2 else CUBOID).float() * torch.tensor(size[::-1]) * 0.75
        yield ShortfallArgs(result, holed, target, torch.arange(ITEMS) // 2 * 2, dst, "huber", 0.3)
        plain = ShortfallArgs(result, image, target, None, None)
        yield plain if d == 2 else plain._replace(image=image.abs().byte(), kind="l1")
    yield plain._replace(kind="zncc")


def _suits_triton(args: ShortfallArgs) -> bool:
    is_whole = args.dst is None or args.dst.shape[1] == 2 ** args.dst.shape[2]
    return args.result.dtype == torch.float32 and is_whole


shortfall = Operator(
    "shortfall",
    ShortfallArgs,
    ShortfallOut,
    reference=reference,
    allocate=lambda args: ShortfallOut(
        args.result.new_empty(args.result.shape[:1]), dense_like(args.result)
    ),
    differentiable={"result": dense_like},
    # The CPU needs no kernel, since there the reference sees at once that no item falls short.
    kernels={"triton": Kernel(when=_suits_triton)},
    examples=_examples,
    saves_outputs=True,
    indexed={"image": "index"},
)
