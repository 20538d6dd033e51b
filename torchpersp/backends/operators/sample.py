"""Images at the positions that a map gives, and which of those are inside."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ..declaration import Kernel
from ..layout import blend_dtype, dense_like, image_gradient, image_like
from ..operator import Operator
from ..reference.sample import sample as reference
from .examples import ITEMS, flags, matrices, meshes, scattered, shrinking, textured, with_channels

Mode = Literal["bilinear", "nearest", "bicubic"]
Padding = Literal["constant", "border", "reflection", "outline"]
Map = Literal["matrix", "grid", "mesh"]
CHANNELS_TOGETHER = 4  # A GPU thread reads at most this many channels at once.


class SampleArgs(NamedTuple):
    image: Tensor
    mapping: Tensor
    index: Tensor | None  # type: ignore[assignment]  # it hides the tuple's method
    valid: Tensor | None
    fill: Tensor | None
    widths: Tensor | None
    size: Sequence[int]
    mode: Mode = "bilinear"
    padding: Padding = "constant"
    clip: bool = False
    antialias: bool = False
    masked: bool = False
    show_nan: bool = False
    unrounded: bool = False
    map: Map = "matrix"

    def channels_together(self) -> int | None:
        """How many channels a GPU thread reads at once to hide latency; None if one has enough
        taps.
        """
        is_light = self.image.ndim == 4 and self.mode != "bicubic" and not self.antialias
        return min(self.image.shape[1], CHANNELS_TOGETHER) if is_light else None

    def has_pyramid_by_item(self) -> bool:
        """Whether a GPU builds a pyramid for each item, since there are fewer items than images."""
        return self.antialias and self.index is not None and len(self.index) < len(self.image)


class SampleOut(NamedTuple):
    out: Tensor
    mask: Tensor | None


def _allocate(args: SampleArgs) -> SampleOut:
    image, count = args.image, args.mapping.shape[0]
    mask = image.new_empty((count, 1, *args.size), dtype=torch.bool) if args.masked else None
    dtype = blend_dtype(image) if args.unrounded else image.dtype
    return SampleOut(image_like(image, (count, image.shape[1], *args.size), dtype), mask)


def _examples() -> Iterator[SampleArgs]:
    for d in (2, 3):
        size, image = (
            (4, 7) if d == 2 else (2, 2, 7),
            255 * scattered(ITEMS, 3, *(3, 4, 5)[-d:]).float(),
        )
        index, fill = torch.arange(ITEMS).flip(0), 255 * scattered(3).float()
        widths = torch.tensor([7, 3, 0, 6, 9])
        by_matrix = SampleArgs(
            image, matrices(d).float(), index, flags(), fill, widths, size, clip=True
        )
        by_grid = by_matrix._replace(mapping=9 * scattered(ITEMS, *size, d).float() - 2, map="grid")
        lost = matrices(d)
        lost[2, 0, 1] = torch.nan
        last = image.movedim(1, -1).contiguous().movedim(-1, 1).half()
        plain = SampleArgs(last, lost, None, None, None, None, size)
        holed, wild = image.clone(), fill.clone()
        holed.flatten(2)[:, 1, 7], holed.flatten(2)[:, 2, 8], wild[0] = (
            torch.nan,
            torch.inf,
            torch.nan,
        )
        yield by_matrix._replace(image=holed, fill=wild, masked=True)
        yield plain._replace(padding="reflection", show_nan=True)
        yield by_grid._replace(image=image.bfloat16(), mode="nearest", padding="border")
        yield by_grid._replace(image=image.byte(), fill=fill.byte(), padding="outline")
        large = 255 * textured(3, 2, *((37, 42) if d == 2 else (25, 14, 31))).float()
        picks, small = torch.tensor([2, 0]), (1, 2, 2)[-d:]
        shrunk = SampleArgs(large, shrinking(d), picks, picks >= 0, fill[:2], picks + 1, small)
        yield shrunk._replace(antialias=True, padding="constant" if d == 2 else "border")
        yield shrunk._replace(antialias=True, image=large.double(), padding="reflection")
        spots = torch.cat([9 * scattered(2, *small, d), 14 * scattered(2, *small, d * d) - 7], -1)
        yield shrunk._replace(mapping=spots.float(), map="grid", antialias=True)
        if d == 2:
            yield by_matrix._replace(image=holed, mapping=meshes((4, 5)).float(), map="mesh")
            wide = meshes((37, 42))[-2:]
            yield shrunk._replace(mapping=wide, map="mesh", size=(3, 5), antialias=True)
            yield by_matrix._replace(image=holed, mode="bicubic")
            yield by_grid._replace(image=image.long() << 40, fill=fill.long(), mode="nearest")
            yield plain._replace(image=last.byte(), unrounded=True)
            yield plain._replace(image=(200 * image - 25000).short(), mode="bicubic")


def _as_variant(example: SampleArgs, variant: Any) -> SampleArgs:
    together, by_item = variant
    if example.has_pyramid_by_item() and not by_item:
        picks: Any = example.index
        example = example._replace(image=example.image[picks], index=torch.arange(len(picks)))
    if together is None:
        return example
    fill = None if example.fill is None else with_channels(example.fill[None], together)[0]
    return example._replace(image=with_channels(example.image, together), fill=fill)


def fits_triton(args: Any, size: Sequence[int]) -> bool:
    """Whether a mesh's cells can be found with the kernels' 32-bit integers."""
    cells = args.mapping.shape[1:3] if args.map == "mesh" else ()
    return all((side + 64) * count < 2**30 for side, count in zip(size, cells))


def unordered(args: Any) -> tuple[str, ...]:
    return ("image", "mapping") if args.map == "mesh" else ("image",)


sample = Operator(
    "sample",
    SampleArgs,
    SampleOut,
    reference=reference,
    allocate=_allocate,
    differentiable={"image": image_gradient, "mapping": dense_like, "fill": dense_like},
    kernels={
        "cpu": Kernel(),
        "triton": Kernel(
            when=lambda args: args.image.dtype != torch.float64 and fits_triton(args, args.size),
            unordered=unordered,
        ),
    },
    examples=_examples,
    tried_with=("antialias", "map"),
    variant=lambda args: (args.channels_together(), args.has_pyramid_by_item()),
    as_variant=_as_variant,
    shared=("fill",),
    indexed={"image": "index"},
)
