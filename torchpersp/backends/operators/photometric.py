"""How much warped images differ from their targets, with no warped image stored."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ...base.batches import count_of
from ..declaration import Kernel
from ..layout import blend_dtype, dense_like, image_gradient
from ..operator import Operator
from ..reference.photometric import photometric as reference
from .examples import ITEMS, flags, matrices, meshes, scattered, with_channels
from .sample import CHANNELS_TOGETHER, Map, Mode, Padding, fits_triton, unordered

Kind = Literal["mse", "l1", "huber", "zncc"]


class Statistics(NamedTuple):
    """The statistics that the kernels keep of an item, in this order.

    Only "zncc" has the last four.
    """

    given_weight: float  # the sum of the weights, over the pixels
    weight: float  # the same, times the soft mask
    loss: float
    warped_mean: float
    target_mean: float
    warped_scale: float  # one over the standard deviation, or 0 for a blank image
    target_scale: float


class PhotometricArgs(NamedTuple):
    image: Tensor
    mapping: Tensor
    target: Tensor
    weights: Tensor | None
    index: Tensor | None  # type: ignore[assignment]  # it hides the tuple's method
    valid: Tensor | None
    fill: Tensor | None
    kind: Kind = "mse"
    delta: float = 1.0
    masked: bool = False
    mode: Mode = "bilinear"
    padding: Padding = "constant"
    clip: bool = True
    with_slopes: bool = False
    map: Map = "matrix"

    def channels_together(self) -> int | None:
        """The number of channels, if a GPU thread reads them all at once; or else None."""
        is_light = self.image.ndim == 4 and self.mode != "bicubic"
        return (
            self.image.shape[1] if is_light and self.image.shape[1] <= CHANNELS_TOGETHER else None
        )


class PhotometricOut(NamedTuple):
    result: Tensor
    statistics: Tensor | None
    slopes: Tensor | None  # (K, 1 or 2, n): the result's derivatives by the map's n numbers


def _allocate(args: PhotometricArgs) -> PhotometricOut:
    mapping, columns = args.mapping, 2 if args.masked else 1
    count, numbers = mapping.shape[0], count_of(mapping.shape[1:])
    real = blend_dtype(args.image)
    return PhotometricOut(
        mapping.new_empty((count, columns), dtype=real),
        mapping.new_empty((count, len(Statistics._fields)), dtype=torch.float64),
        mapping.new_empty((count, columns, numbers)) if args.with_slopes else None,
    )


def _examples() -> Iterator[PhotometricArgs]:
    for d in (2, 3):
        size, image = (3, 5, 7)[-d:], 255 * scattered(ITEMS, 2, *(3, 4, 5)[-d:]).float()
        target, weights = 255 * scattered(ITEMS, 2, *size).float(), scattered(ITEMS, 1, *size)
        index, fill = torch.arange(ITEMS).flip(0), 255 * scattered(2).float()
        full = PhotometricArgs(
            image, matrices(d).float(), target, weights.float(), index, flags(), fill
        )
        plain = PhotometricArgs(
            image, matrices(d), target, None, None, None, None, with_slopes=True
        )
        yield plain._replace(image=image.byte(), target=target.half(), padding="reflection")
        yield full._replace(kind="l1", masked=True, clip=False, with_slopes=True)
        yield full._replace(kind="zncc", masked=True, padding="border", with_slopes=d == 2)
        yield plain._replace(kind="huber", delta=60.0, mode="nearest" if d == 3 else "bilinear")
        holed, none_there = image.clone(), torch.ones_like(image[:, :1])
        holed.flatten(2)[:, 1, 7], none_there.flatten(2)[..., 7] = torch.nan, 0
        still = torch.eye(d + 1).expand(ITEMS, -1, -1)
        yield PhotometricArgs(holed, still, image.flip(0), none_there, None, None, None)
        wide = plain._replace(image=image.double(), target=target.double(), weights=weights)
        yield wide._replace(kind="zncc", mode="bicubic" if d == 2 else "bilinear")
        if d == 2:
            by_mesh = full._replace(mapping=meshes((4, 5)).float(), map="mesh")
            yield by_mesh._replace(masked=True, padding="border", with_slopes=True)
            yield by_mesh._replace(kind="zncc", masked=True, weights=None)


def _as_variant(example: PhotometricArgs, together: Any) -> PhotometricArgs:
    count = together or CHANNELS_TOGETHER + 1
    image, target = (with_channels(t, count) for t in (example.image, example.target))
    fill = None if example.fill is None else with_channels(example.fill[None], count)[0]
    return example._replace(image=image, target=target, fill=fill)


def _suits_triton(args: PhotometricArgs) -> bool:
    return args.image.dtype != torch.float64 and fits_triton(args, args.target.shape[2:])


photometric = Operator(
    "photometric",
    PhotometricArgs,
    PhotometricOut,
    reference=reference,
    allocate=_allocate,
    differentiable={
        "image": image_gradient,
        "mapping": dense_like,
        "target": image_gradient,
        "weights": dense_like,
    },
    kernels={"cpu": Kernel(), "triton": Kernel(when=_suits_triton, unordered=unordered)},
    examples=_examples,
    saves_outputs=True,
    tried_with=("map",),
    variant=PhotometricArgs.channels_together,
    as_variant=_as_variant,
    shared=("fill",),
    indexed={"image": "index"},
)
