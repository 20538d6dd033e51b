"""Comparing a warped image with a target."""

import math
from typing import Any, Literal, cast

import torch
from torch import Tensor

from ..arguments.batches import broadcast, from_items, to_items
from ..arguments.conversion import (
    TensorLike,
    check_choice,
    check_vertices,
)
from ..arguments.precision import as_exact
from ..arguments.validation import OnInvalid
from ..backends import operators
from ..backends.layout import blend_dtype
from ..backends.operators.photometric import Kind
from ..backends.plans import planned
from ..base.comparison import compare
from ..geometry.matrices import solve
from ..geometry.vertices import outline_like
from .checks import as_fill, as_weights, check_comparable, check_is_tensor, check_options
from .options import Fill, Mode, Options, Padding
from .pairing import Maps, paired
from .resampling import resample, soft_mask

Reduction = Literal["mean", "sum", "none"]


def _in_two_steps(
    images: Tensor,
    index: Tensor | None,
    maps: Maps,
    targets: Tensor,
    weights: Tensor | None,
    options: Options,
    kind: Kind,
    delta: float,
    masked: bool,
) -> Tensor:
    """The operator's result, for options that only a stored warp has."""
    size, flat = targets.shape[2:], maps._replace(batch=maps.items.shape[:1])

    warped = cast(Tensor, resample(images, flat, size, options, index, "ignore"))
    cover = soft_mask(images, flat, size, options.clip_horizon) if masked else None
    result = compare(warped, targets, weights, cover, kind, delta)
    return result.masked_fill(maps.items.isnan().flatten(1).any(1, keepdim=True), torch.nan)


@planned
def photometric_loss(
    image: Tensor,
    target: Tensor,
    src: TensorLike,
    dst: TensorLike | None = None,
    *,
    kind: Kind = "mse",
    weights: TensorLike | None = None,
    masked: bool = False,
    reduction: Reduction = "mean",
    delta: float = 1.0,
    index: TensorLike | None = None,
    mode: Mode = "bilinear",
    padding: Padding = "constant",
    fill: Fill = 0,
    antialias: bool = False,
    clip_horizon: bool = True,
    on_invalid: OnInvalid = "raise",
) -> Tensor:
    """How much ``warp(image, src, dst, target's size)`` differs from `target`.

    It is several times as fast as a warp followed by a loss, and stores no warped image. Gradients
    reach the vertices, the image, the target and the weights.

    The image comes first here, and the template second; `align` and `refine` have the other order.

    Args:
        image: ``(..., C, H, W)``, or with cuboids ``(..., C, D, H, W)``; floating point or uint8.
            Warped values are compared as they are, and not rounded to the image's dtype.
        target: likewise, of any size.
        src: quads ``(..., 4, 2)`` or cuboids ``(..., 8, 3)``, in the image's pixels.
        dst: likewise, in the target's pixels; by default its outline.
        kind: the mean of the squared (``"mse"``), absolute (``"l1"``) or ``"huber"`` error; or
            ``"zncc"``, one minus the correlation over all of an item's pixels and channels, which
            ignores brightness and contrast, and is 1 if either side is blank.
        weights: not negative, and broadcasting to ``(..., 1, H, W)`` of the target. Each item's
            loss is then a weighted mean. A pixel of weight zero is left out, even if it is NaN.
        masked: also weigh by the soft mask, so that only what the image covers counts, and
            `fill` plays no part. As the covered share falls from a tenth to nothing, the loss rises
            above that of any match.
        reduction: the ``"mean"`` or ``"sum"`` of the items' losses, or with ``"none"``, ``(...)``.
        delta: the error at which ``"huber"`` turns from square to linear.
        index: ``(K,)``: which of B images each of K shapes lies in. Without it, batches broadcast.
        mode: ``"bilinear"``, ``"nearest"`` or, for images, ``"bicubic"``.
        padding: outside the image: ``"constant"`` `fill`, its ``"border"`` or its ``"reflection"``.
        fill: a number, or one for each channel.
        antialias: average over each pixel's footprint. This does store the warped image.
        clip_horizon: compare `fill` beyond the horizon, instead of a ghost of what lies behind it.
        on_invalid: ``"raise"``, ``"mask"`` (that item shows only `fill`) or ``"ignore"``.

    Returns:
        float64 for a float64 image, and float32 for any other.

    Example:
        >>> image, quad = torch.rand(3, 32, 32), tp.outline((8, 8)) + 5
        >>> tp.photometric_loss(image, image[:, 5:13, 5:13], quad)
        tensor(0.)
    """
    check_is_tensor("image", image)
    check_is_tensor("target", target)
    check_choice("kind", kind, ("mse", "l1", "huber", "zncc"))
    check_choice("reduction", reduction, ("mean", "sum", "none"))
    if not 0 < delta < math.inf:
        raise ValueError(f"delta must be a positive number, not {delta!r}")
    optional: dict[str, Any] = {} if dst is None else {"dst": dst}
    (src, *given), _ = as_exact(image, src=src, **optional)
    d, dst = check_vertices("src", src), given[0] if given else None
    check_comparable({"image": image, "target": target}, d, same_range=kind != "zncc")
    options = Options(mode, padding, fill, antialias, clip_horizon=clip_horizon)
    check_options(image, d, options)
    if masked and padding == "constant":  # or the pixels at the image's edge would be part fill
        options = options._replace(padding=(padding := "border"))
    size, real = target.shape[-d:], blend_dtype(image)
    if dst is None:
        frame = outline_like(size, src)
        maps = Maps(*solve(frame, src, on_invalid, ("", "src"), wide=True), "src")
    else:
        check_vertices("dst", dst)
        maps = Maps(*solve(dst, src, on_invalid, ("dst", "src"), wide=True), "src")

    batches = {"src": maps.batch, "target": target.shape[: -d - 1]}
    if index is None:
        batches["image"] = image.shape[: -d - 1]
    if weights is not None:
        weights = as_weights(weights, image.new_empty(0, dtype=real), size)
        batches["weights"] = weights.shape[: -d - 1]
    batch = broadcast(**batches)
    if len(batch) != len(maps.batch) or batch != maps.batch:
        maps = maps.spread(batch)
    images, index, maps = paired(image, d, maps, index, on_invalid)
    targets = to_items(target.to(real) if target.dtype == torch.float64 else target, batch, d + 1)
    weights = None if weights is None else to_items(weights, batch, d + 1)

    values, finite = as_fill(fill, images, images.shape[1])
    wild_fill = padding == "constant" and not (finite is not None and all(finite))
    if antialias or wild_fill:
        result = _in_two_steps(
            images.to(real), index, maps, targets, weights, options, kind, delta, masked
        )
    else:
        result = operators.photometric(
            images,
            maps.items,
            targets.resolve_neg(),
            weights,
            index,
            maps.valid,
            values,
            kind=kind,
            delta=float(delta),
            masked=bool(masked),
            mode=mode,
            padding=padding,
            clip=bool(clip_horizon),
            with_slopes=maps.items.requires_grad,
        ).result
    if masked:
        vertices = None if dst is None else to_items(dst.detach(), batch, 2)
        seen = images.detach(), targets.detach().resolve_neg(), index
        result = operators.shortfall(result, *seen, vertices, kind, float(delta)).loss
    if reduction == "none":
        return from_items(result.flatten(), batch)
    if result.numel() == 1:  # reducing it would cost as much as comparing a small image
        return result.view(())
    return result.mean() if reduction == "mean" else result.sum()
