"""Checking an image, and the options and the fill that it is warped with."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments.conversion import (
    TensorLike,
    as_geometry,
    bool_as_numbers,
    check_choice,
    common_device,
    rows_of_eight,
)
from ..arguments.mistakes import IF_MEANT, looks_for_mistakes
from ..arguments.validation import OnInvalid, enforce, or_else
from ..backends.layout import blend_dtype
from ..base.batches import Shape, unexpanded
from ..base.small_tensors import constant
from ..base.tracing import is_free_to_read
from .options import Options

BLENDABLE = (torch.float32, torch.uint8, torch.float16, torch.bfloat16, torch.float64)
_SHORTS = (torch.uint16, torch.int16)  # depths and scans, which are blended; or labels
# Types whose values nearest only has to move, and the types whose bits stand in for them.
LABEL_CARRIERS = {
    torch.bool: torch.bool,
    torch.int8: torch.int8,
    torch.int16: torch.int16,
    torch.int32: torch.int32,
    torch.int64: torch.int64,
    torch.uint16: torch.int16,
    torch.uint32: torch.int32,
    torch.uint64: torch.int64,
}


def check_is_tensor(name: str, image: Any) -> None:
    if not isinstance(image, Tensor):
        hint = "for a NumPy image (H, W, C), pass torch.from_numpy(image).permute(2, 0, 1)"
        if isinstance(image, (list, tuple)) and image and isinstance(image[0], Tensor):
            hint = f"for tensors of one size, pass torch.stack({name}, -4)"
        raise TypeError(
            f"{name} must be a tensor (..., C, H, W), not {type(image).__name__}; {hint}"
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


def doubt_about(name: str, image: Tensor, d: int) -> str:
    """The error for an image whose channels seem to come last, and else nothing."""
    if d != 2 or torch.compiler.is_compiling() or image.shape[-1] not in (1, 3, 4):
        return ""
    channels, height, width = image.shape[-3:]
    if channels <= 4 or height <= (8 if width == 3 else 16):
        return ""
    return (
        f"{name} has shape {tuple(image.shape)}, which would be {channels} channels. If it is "
        f"(H, W, C), pass {name}.permute(2, 0, 1), or for a batch {name}.movedim(-1, -3). "
        f"{IF_MEANT}"
    )


def check_channels_first(name: str, image: Tensor, d: int = 2) -> None:
    """For an image that has passed `check_image`. Its verdict must not be cached."""
    if (doubt := doubt_about(name, image, d)) and looks_for_mistakes():
        raise ValueError(doubt)


def check_choices(d: int, options: Options) -> None:
    check_choice("mode", options.mode, ("bilinear", "nearest", "bicubic"))
    check_choice("padding", options.padding, ("constant", "border", "reflection"))
    check_choice("return_mask", options.return_mask, (False, True, "soft"))
    if d == 3 and options.mode == "bicubic":
        raise ValueError('mode="bicubic" is for images; a volume takes "bilinear" or "nearest"')


def check_options(image: Tensor, d: int, options: Options) -> None:
    check_choices(d, options)
    if image.dtype not in BLENDABLE and image.dtype not in _SHORTS:
        if image.dtype not in LABEL_CARRIERS:
            raise TypeError(f"images of dtype {image.dtype} cannot be warped; convert to float32")
        if options.mode != "nearest" or options.antialias:
            raise ValueError(
                f'an image of dtype {image.dtype} is taken for labels, which need mode="nearest" '
                "and no antialiasing; to blend its values, convert it with .float()"
            )


def _fill_numbers(name: str, fill: Any) -> tuple[Any, ...]:
    values = tuple(fill) if isinstance(fill, (list, tuple)) else (fill,)
    if not all(isinstance(v, (int, float, np.number)) for v in values):
        raise TypeError(f"{name} must be a number, or one for each channel, not {fill!r}")
    return values


def check_fill(name: str, fill: Any) -> None:
    """As far as can be told without the image."""
    if not isinstance(fill, (Tensor, np.ndarray, np.generic)):
        _fill_numbers(name, fill)


def check_blendable(name: str, image: Tensor) -> None:
    if image.dtype not in BLENDABLE:
        raise TypeError(
            f"{name} must be floating point or uint8, not {image.dtype}; call .float()"
            + (
                ", as floats of under 16 bits cannot be blended"
                if image.is_floating_point()
                else ""
            )
        )


def check_comparable(pair: dict[str, Tensor], d: int, same_range: bool) -> None:
    """That two named images or volumes can be compared, channel by channel."""
    for name, tensor in pair.items():
        check_image(name, tensor, d)
        check_blendable(name, tensor)
    (name, one), (other_name, other) = pair.items()
    common_device(pair)
    if same_range and one.is_floating_point() != other.is_floating_point():
        raise TypeError(
            f"{name} is {one.dtype} and {other_name} is {other.dtype}, which usually hold "
            "different ranges; convert one of them"
        )
    if one.shape[-d - 1] != other.shape[-d - 1] or one.shape[-d - 1] == 0:
        raise ValueError(
            f"{name} and {other_name} must have the same number of channels, at least one, but "
            f"have shapes {tuple(one.shape)} and {tuple(other.shape)}; channels come before the "
            "sides"
        )


def as_features(
    template: Tensor, image: Tensor, d: int, same_range: bool = False
) -> tuple[Tensor, Tensor]:
    """The template in float32, or in float64 if either is; and the image, which is not copied.

    Only one that learns is converted, so that its gradient adds up in that dtype too.
    """
    check_comparable({"template": template, "image": image}, d, same_range)
    check_channels_first("template", template, d)
    real = blend_dtype(image if image.dtype == torch.float64 else template)
    image = image.to(real) if image.requires_grad else image
    if template.dtype != real:
        template = unexpanded(template, d + 1).to(real).expand(template.shape)
    return template, image


def as_weights(weights: TensorLike, image: Tensor) -> Tensor:
    """On the image's device, in the dtype that it is blended in."""
    like = image.new_empty(0, dtype=blend_dtype(image))
    return as_geometry(like, weights=bool_as_numbers(weights))[0].to(like.dtype)


def shape_of_weights(weights: Tensor, size: Shape) -> Shape:
    """The shape ``(..., 1, *size)`` that they expand to."""
    d = len(size)
    shape = (1,) * (d + 1 - weights.ndim) + tuple(weights.shape)
    if any(a != 1 and a != b for a, b in zip(shape[-d - 1 :], (1, *size))):
        raise ValueError(
            f"weights must broadcast to (..., 1, {', '.join(map(str, size))}), but has shape "
            f"{tuple(weights.shape)}; for a batch of them without channels, pass weights[:, None]"
        )
    return *shape[: -d - 1], 1, *size


def as_fill(
    fill: Any, image: Tensor, channels: int, on_invalid: OnInvalid, name: str = "fill"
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
        fill = fill.to(image.device) if fill.ndim == 0 and fill.is_cpu else fill
        common_device({"image": image, name: fill})
        count = fill.numel()
    else:
        values = _fill_numbers(name, fill)
        count = len(values)
    if count != 1 and count != channels:
        raise ValueError(
            f"{name} must be one number or {channels}, one for each channel, not {count}"
        )
    if isinstance(fill, Tensor) and dtype == real:
        return fill.flatten().to(dtype).expand(channels), None
    if isinstance(fill, Tensor):
        return _whole_fills(name, fill.flatten(), dtype, on_invalid).expand(channels), [True]
    if all(v == 0 for v in values):
        return None, [True]
    if dtype != real:
        values = tuple(_whole_fill(name, v, dtype) for v in values)
    finite = [-math.inf < v < math.inf for v in values]
    return constant(values, dtype, image.device).expand(channels), finite


def _range_of(dtype: torch.dtype) -> tuple[int, int]:
    return (0, 1) if dtype == torch.bool else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)


def _whole_fill(name: str, value: float, dtype: torch.dtype) -> int:
    low, high = _range_of(dtype)
    if not low <= value <= high or (dtype != torch.uint8 and value % 1):
        raise ValueError(f"{name} {value} does not fit in an image of dtype {dtype}")
    return round(value)


def _whole_fills(name: str, fill: Tensor, dtype: torch.dtype, on_invalid: OnInvalid) -> Tensor:
    """The same for a tensor that cannot be read for free. Where nothing may wait, it is clamped."""
    if fill.dtype == dtype:
        return fill
    low, high = _range_of(dtype)
    if fill.is_floating_point():
        given = fill.detach().to(blend_dtype(fill))
        within = given.nan_to_num(0).clamp(float(low), float(high))
        whole = within.round()
        fits = (within if dtype == torch.uint8 else whole) == given
    else:
        whole = fill.long().clamp(low, min(high, 2**63 - 1))
        fits = whole == fill.long()
    if on_invalid == "raise" or fits.is_cpu:
        message = f"{name}{{}} does not fit in an image of dtype {dtype}"
        whole = or_else(enforce(fits, message, True), whole, 0, rank=0)
    return whole.to(dtype)
