"""Patches laid over canvases, in order."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..layout import dense_like, image_gradient, image_like
from ..operator import Operator
from ..reference.paste import paste as reference
from ..reference.solve import solve
from .examples import ITEMS, QUAD, flags, scattered, shapes, textured, with_channels
from .sample import Mode


class PasteArgs(NamedTuple):
    patch: Tensor
    canvas: Tensor
    mapping: Tensor
    quads: Tensor
    opacity: Tensor | None
    source: Tensor | None
    index: Tensor | None  # type: ignore[assignment]  # it hides the tuple's method
    valid: Tensor | None
    premultiplied: bool = False
    antialias: bool = False
    may_wait: bool = False
    mode: Mode = "bilinear"

    def real(self) -> torch.dtype:
        wide = torch.float64 in (self.patch.dtype, self.canvas.dtype)
        return torch.float64 if wide else torch.float32

    def is_translucent(self) -> bool:
        """Whether the canvas has a channel of alpha."""
        return self.premultiplied and self.canvas.shape[1] == self.patch.shape[1]


class PasteOut(NamedTuple):
    out: Tensor


def _examples() -> Iterator[PasteArgs]:
    scales = torch.tensor([[9.0, 7], [4, 3], [10, 9], [11, 2], [2, 2.5]])[:, None]
    quads = shapes(QUAD) * scales + 5 * scattered(ITEMS, 1, 2) + torch.tensor([7.0, 0])
    canvas, opacity = scattered(ITEMS, 3, 9, 19).float(), scattered(ITEMS).float()
    opacity[2] = 1
    picks = torch.tensor([1, 0, 1, 1, 0])

    def placed(*size: int) -> PasteArgs:
        frame = torch.tensor([[0, 0], [1, 0], [1, 1], [0, 1]]) * torch.tensor(size[::-1]) - 0.5
        matrices, _ = solve(
            quads - quads[:, :1], frame.expand_as(quads).double(), False, False, False
        )
        patch = textured(2, 3, *size).float()
        return PasteArgs(patch, canvas[:2], matrices, quads, opacity, picks.flip(0), picks, flags())

    full = placed(4, 5)
    yield full
    yield full._replace(premultiplied=True)
    yield full._replace(mode="nearest")
    yield full._replace(mode="bicubic")
    shrunk, some = placed(28, 67), [1, 2]
    few = {name: getattr(shrunk, name)[some] for name in ("mapping", "quads", "opacity", "source")}
    shrunk = shrunk._replace(**few, index=picks[some], valid=flags()[2:4])
    yield shrunk._replace(
        patch=shrunk.patch[:, :2],
        canvas=canvas[:2, :1, :8, :16],
        premultiplied=True,
        antialias=True,
    )
    last = (255 * canvas).byte().contiguous(memory_format=torch.channels_last)
    yield PasteArgs(last.flip(0)[..., :4, :5], last, full.mapping, quads, None, None, None, None)
    yield full._replace(patch=full.patch.double(), canvas=canvas[:2].double(), opacity=None)


def _as_variant(example: PasteArgs, translucent: Hashable) -> PasteArgs:
    channels = example.patch.shape[1] - (example.premultiplied and not translucent)
    return example._replace(canvas=with_channels(example.canvas, channels))


def _fits_a_gpu(args: PasteArgs) -> bool:
    return args.real() == torch.float32 and (args.mode == "bilinear" or not args.antialias)


paste = Operator(
    "paste",
    PasteArgs,
    PasteOut,
    reference=reference,
    allocate=lambda args: PasteOut(image_like(args.canvas, args.canvas.shape)),
    differentiable={
        "mapping": dense_like,
        "patch": image_gradient,
        "canvas": image_gradient,
        "opacity": dense_like,
    },
    kernels={
        "cpu": Kernel(),
        "triton": Kernel(
            when=_fits_a_gpu,
            unordered=lambda args: ("mapping", "patch", "opacity"),
        ),
    },
    examples=_examples,
    tried_with=("antialias",),
    variant=PasteArgs.is_translucent,
    as_variant=_as_variant,
    indexed={"patch": "source", "canvas": "index"},
    written="canvas",
)
