"""The one call of the `sample` operator that all the warps share, and their masks."""

from typing import get_args

import torch
from torch import Tensor

from ..arguments.batches import Shape, from_items
from ..arguments.conversion import MaybeMasked, TensorLike
from ..arguments.sizes import check_fits
from ..arguments.validation import OnInvalid
from ..backends import operators
from ..backends.operators.coverage import Real
from .checks import LABEL_CARRIERS, as_fill, check_options
from .options import Options
from .pairing import Maps, paired

_REAL_NAMES: dict[torch.dtype, Real] = {getattr(torch, name): name for name in get_args(Real)}


def resample(
    image: Tensor,
    maps: Maps,
    size: Shape,
    options: Options,
    index: TensorLike | None = None,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked:
    """The warped image, or that and its mask."""
    d = len(size)
    check_options(image, d, options)
    images, index, maps = paired(image, d, maps, index, on_invalid)
    check_fits((*maps.batch, images.shape[1], *size), images)
    fill, _ = as_fill(options.fill, images, images.shape[1], options.fill_name)
    moves = options.mode == "nearest" and not options.antialias
    carrier = LABEL_CARRIERS.get(images.dtype, images.dtype) if moves else images.dtype
    if carrier != image.dtype:
        images, fill = images.view(carrier), None if fill is None else fill.view(carrier)
    soft, clip = options.return_mask == "soft", bool(options.clip_horizon)
    sharp = options.sharp_edge and options.padding == "constant"
    out, mask = operators.sample(
        images,
        maps.items,
        index,
        maps.valid,
        fill,
        maps.widths,
        size,
        mode=options.mode,
        padding="outline" if sharp else options.padding,
        clip=clip,
        antialias=bool(options.antialias),
        masked=bool(options.return_mask) and not soft,
        show_nan=options.show_nan and images.is_floating_point(),
    )
    out = from_items(out if carrier == image.dtype else out.view(image.dtype), maps.batch)
    if soft:
        mask = soft_mask(image, maps, size, clip)
    return out if mask is None else (out, from_items(mask, maps.batch))


def soft_mask(image: Tensor, maps: Maps, size: Shape, clip: bool) -> Tensor:
    """In the image's dtype, or float32 for whole numbers."""
    dtype = _REAL_NAMES.get(image.dtype, "float32")
    extent = image.shape[-len(size) :]
    return operators.coverage(maps.items, maps.valid, extent, size, bool(clip), dtype).cover
