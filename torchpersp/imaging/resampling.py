"""What all the warps share: their options, the pairing of images with maps, and the masks."""

import math
from typing import Any, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from ..backends import operators
from ..backends.layout import blend_dtype
from ..backends.operators.coverage import Real
from ..backends.tracing import constant, is_free_to_read
from ..geometry.arguments import (
    MaybeMasked,
    Shape,
    TensorLike,
    broadcast,
    check_choice,
    check_fits,
    common_device,
    count_of,
    from_items,
    rows_of_eight,
    to_items,
    warn,
)
from ..geometry.validation import OnInvalid, both, enforce
from .options import Options

BLENDABLE = (torch.float32, torch.uint8, torch.float16, torch.bfloat16, torch.float64)
_SHORTS = (torch.uint16, torch.int16)  # depths and scans, which are blended; or labels
# Types whose values nearest only has to move, and the types whose bits stand in for them.
_LABELS = {
    torch.bool: torch.bool,
    torch.int8: torch.int8,
    torch.int16: torch.int16,
    torch.int32: torch.int32,
    torch.int64: torch.int64,
    torch.uint16: torch.int16,
    torch.uint32: torch.int32,
    torch.uint64: torch.int64,
}
_REAL_NAMES: dict[torch.dtype, Real] = {getattr(torch, name): name for name in get_args(Real)}


class Maps(NamedTuple):
    """Maps from output pixels to image pixels."""

    items: Tensor  # (K, d + 1, d + 1), or a grid (K, *size, d)
    valid: Tensor | None  # (K,)
    batch: Shape  # that K stands for
    name: str  # of the argument that they came from
    widths: Tensor | None = None  # (K,): from that column on, an item shows only the fill

    def spread(self, batch: Shape) -> "Maps":
        """Broadcast to another batch shape."""
        valid, widths = (
            t if t is None else _spread(t, self.batch, batch) for t in (self.valid, self.widths)
        )
        return Maps(_spread(self.items, self.batch, batch), valid, batch, self.name, widths)


def check_is_tensor(name: str, image: Any) -> None:
    if not isinstance(image, Tensor):
        raise TypeError(
            f"{name} must be a tensor (..., C, H, W), not {type(image).__name__}; for a NumPy "
            "image (H, W, C), pass torch.from_numpy(image).permute(2, 0, 1)"
        )


def check_image(name: str, image: Tensor, d: int) -> None:
    """That it is an image or a volume, as the geometry's dimension `d` asks."""
    if d not in (2, 3):
        hint = f"; {rows_of_eight('quads')}" if d == 8 else ""
        raise ValueError(
            f"only images and volumes can be warped, but the map has {d} dimensions{hint}"
        )
    if image.ndim <= d or 0 in image.shape[-d:]:
        form = "(..., C, H, W)" if d == 2 else "(..., C, D, H, W)"
        hint = f"; for one channel, pass {name}[None]" if image.ndim == d else ""
        raise ValueError(
            f"{name} must have shape {form}, with at least one pixel, for a map in {d} "
            f"dimensions, but has shape {tuple(image.shape)}{hint}"
        )
    if d == 2 and not torch.compiler.is_compiling() and image.shape[-1] <= 4:
        channels, height, width = image.shape[-3:]
        if channels > 4 and height > (8 if width == 3 else 16) and width != 2:
            warn(
                f"{name} has shape {tuple(image.shape)}, which is taken as {channels} channels. If "
                f"it is (H, W, C), pass {name}.permute(2, 0, 1), or for a batch "
                f"{name}.movedim(-1, -3)"
            )


def check_options(image: Tensor, d: int, options: Options) -> None:
    check_choice("mode", options.mode, ("bilinear", "nearest", "bicubic"))
    check_choice("padding", options.padding, ("constant", "border", "reflection"))
    check_choice("return_mask", options.return_mask, (False, True, "soft"))
    if d == 3 and options.mode == "bicubic":
        raise ValueError('mode="bicubic" is for images; a volume takes "bilinear" or "nearest"')
    if image.dtype not in BLENDABLE and image.dtype not in _SHORTS:
        if image.dtype not in _LABELS:
            raise TypeError(f"images of dtype {image.dtype} cannot be warped; convert to float32")
        if options.mode != "nearest" or options.antialias:
            raise ValueError(
                f'an image of dtype {image.dtype} is taken for labels, which need mode="nearest" '
                "and no antialiasing; to blend its values, convert it with .float()"
            )


def as_fill(
    fill: Any, image: Tensor, channels: int, name: str = "fill"
) -> tuple[Tensor | None, list[bool] | None]:
    """``(C,)`` or None for zeros, and which channels are finite if that is known on the host."""
    if type(fill) is int and fill == 0:
        return None, [True]
    readable = isinstance(fill, Tensor) and not fill.requires_grad and is_free_to_read(fill)
    if readable or isinstance(fill, (np.ndarray, np.generic)):
        fill = fill.squeeze().tolist()
    real = blend_dtype(image)
    dtype = real if image.is_floating_point() else image.dtype
    if isinstance(fill, Tensor):
        common_device({"image": image, name: fill})
        count = fill.numel()
    else:
        values = tuple(fill) if isinstance(fill, (list, tuple)) else (fill,)
        if not all(isinstance(v, (int, float, np.number)) for v in values):
            raise TypeError(f"{name} must be a number, or one for each channel, not {fill!r}")
        count = len(values)
    if count != 1 and count != channels:
        raise ValueError(
            f"{name} must be one number or {channels}, one for each channel, not {count}"
        )
    if isinstance(fill, Tensor):
        return fill.flatten().to(dtype).expand(channels), None if dtype == real else [True]
    if all(v == 0 for v in values):
        return None, [True]
    if dtype != real:
        values = tuple(_whole_fill(name, v, dtype) for v in values)
    finite = [-math.inf < v < math.inf for v in values]
    return constant(values, dtype, image.device).expand(channels), finite


def _whole_fill(name: str, value: float, dtype: torch.dtype) -> int:
    low, high = (0, 1) if dtype == torch.bool else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)
    if not low <= value <= high or (dtype != torch.uint8 and value % 1):
        raise ValueError(f"{name} {value} does not fit in an image of dtype {dtype}")
    return round(value)


def as_index(
    index: TensorLike, maps: Maps, images: Tensor, name: str, on_invalid: OnInvalid
) -> tuple[Tensor, Tensor | None]:
    """The image of each of K maps, safe to index with, and flags to mask with if any."""
    if not isinstance(index, Tensor):
        empty = isinstance(index, (list, tuple)) and not index
        values = index.copy() if isinstance(index, np.ndarray) else index
        index = torch.tensor(values, dtype=torch.int64 if empty else None, device=images.device)
    common_device({name: images, "index": index})
    if index.is_floating_point() or index.is_complex() or index.dtype == torch.bool:
        raise TypeError(f"index must hold integers, not {index.dtype}; convert it with .long()")
    if len(maps.batch) != 1 or index.shape != (maps.batch[0],):
        raise ValueError(
            f"index must have shape (K,) and {maps.name} batch shape (K,), but they have "
            f"{tuple(index.shape)} and {tuple(maps.batch)}"
        )
    index, count = index.long(), images.shape[0]
    safe = index.clamp(0, count - 1)
    inside: Tensor | None = (
        safe == index if count > 0 else torch.zeros_like(index, dtype=torch.bool)
    )
    if inside is not None and (on_invalid == "raise" or is_free_to_read(inside)):
        message = f"index{{}} is out of range: it must count from 0 along the batch of {name}"
        inside = enforce(inside, message, True)
    return safe, inside


def as_one_batch(name: str, image: Tensor, d: int) -> Tensor:
    """An image that `index` can pick from."""
    if image.ndim > d + 2:
        raise ValueError(
            f"with index, {name} must have one batch dimension, but has shape {tuple(image.shape)}"
        )
    return image if image.ndim == d + 2 else image[None]


def _spread(items: Tensor, own: Shape, batch: Shape) -> Tensor:
    """Items that stand for the batch shape `own`, broadcast to `batch`."""
    if own:
        return to_items(from_items(items, own), batch, items.ndim - 1)
    count = count_of(batch)
    return items if count == 1 else items.expand(count, *items.shape[1:])


def pair(image: Tensor, d: int, maps: Maps, name: str = "image") -> tuple[Tensor, Any, Maps]:
    """Broadcast images against maps by an index, so that no image is copied."""
    own = image.shape[: -d - 1]
    batch = broadcast(**{name: own, maps.name: maps.batch})
    if len(batch) != len(maps.batch) or batch != maps.batch:
        maps = maps.spread(batch)
    images = to_items(image, own, d + 1) if own else image[None]
    if len(own) == len(batch) and own == batch:
        return images, None, maps
    if count_of(own) == 1:
        return images, constant(0, torch.int64, image.device).expand(count_of(batch)), maps
    return (
        images,
        to_items(torch.arange(count_of(own), device=image.device).view(own), batch, 0),
        maps,
    )


def paired(
    image: Tensor, d: int, maps: Maps, index: TensorLike | None, on_invalid: OnInvalid
) -> tuple[Tensor, Tensor | None, Maps]:
    """`pair`, unless the user's `index` says which image goes with each map."""
    if index is None:
        return pair(image.resolve_neg(), d, maps)
    images = as_one_batch("image", image.resolve_neg(), d)
    index, inside = as_index(index, maps, images, "image", on_invalid)
    return images, index, maps._replace(valid=both(maps.valid, inside))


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
    carrier = _LABELS.get(images.dtype, images.dtype) if moves else images.dtype
    if carrier != image.dtype:
        images, fill = images.view(carrier), None if fill is None else fill.view(carrier)
    soft, clip = options.return_mask == "soft", bool(options.clip_horizon)
    out, mask = operators.sample(
        images,
        maps.items,
        index,
        maps.valid,
        fill,
        maps.widths,
        size,
        mode=options.mode,
        padding="outline"
        if options.sharp_edge and options.padding == "constant"
        else options.padding,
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
