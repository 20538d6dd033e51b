"""Photometric losses. A program takes a block of one item's pixels, and stores no warped value.

The forward pass leaves a few sums for each block, which a second kernel turns into each item's loss
and statistics. With those, one more pass over the pixels gives every gradient.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import constants
from ..declaration import Gradients
from ..operators.photometric import PhotometricArgs, PhotometricOut, Statistics
from . import launchers
from .common import Pointer, Strides, Value, in_each_lane, is_finite, only, plus, scaled
from .coverage import coverage, coverage_gradient, edges_of
from .pixels import (
    TAPS,
    as_type,
    holds_nan,
    image_of,
    locate,
    offset_of,
    pixels_of_program,
    spatial,
)
from .reading import entrywise_sum, matrix_gradient, store_entries
from .taps import add_to_plane, blend_taps, cell_of, load_taps

# A block's sums: of the given weights; of the weights; and then the weighted error. For "zncc", in
# its place: a shift for each image, and with x and t their values less those, x, t, xx, tt and xt.
_SUMS = tl.constexpr(9)
_STATISTICS = tl.constexpr(len(Statistics._fields))
_BLANK = tl.constexpr(constants.BLANK_ROUNDINGS * torch.finfo(torch.float32).eps)
_LEAST_VARIANCE = tl.constexpr(constants.LEAST_VARIANCE)


@triton.jit
def _error(difference: Value, delta: Value, KIND: tl.constexpr) -> tl.tuple:
    """And its derivative."""
    if KIND == "mse":
        value, slope = difference * difference, 2 * difference
    elif KIND == "l1":
        value, slope = (
            tl.abs(difference),
            (difference > 0).to(tl.float32) - (difference < 0).to(tl.float32),
        )
    else:
        slope = tl.where(
            difference > delta, delta, tl.where(difference < -delta, -delta, difference)
        )
        value = slope * (difference - 0.5 * slope)
    return value, slope


@triton.jit
def _over(top: Value, bottom: Value, otherwise: Value) -> Value:
    return tl.where(bottom != 0, top / bottom, otherwise)


@triton.jit
def _updated(moments: tl.tuple, x: Value, t: Value, channel: Value) -> tl.tuple:
    """Welford's step, for each pixel's means and centred products over the channels so far."""
    mean_x, mean_t, xx, tt, xt = moments
    step_x, step_t, share = x - mean_x, t - mean_t, 1 / (channel + 1).to(tl.float32)
    products = xx + step_x * step_x * (1 - share), tt + step_t * step_t * (1 - share)
    return (
        (mean_x + step_x * share, mean_t + step_t * share)
        + products
        + (xt + step_x * step_t * (1 - share),)
    )


@triton.jit
def _store_moments(at: Pointer, moments: tl.tuple, weight: Value, channels: Value) -> None:
    mean_x, mean_t, xx, tt, xt = moments
    shift_x = _over(tl.sum(weight * mean_x), tl.sum(weight), 0.0)
    shift_t = _over(tl.sum(weight * mean_t), tl.sum(weight), 0.0)
    x, t = mean_x - shift_x, mean_t - shift_t
    terms = x, t, x * x + xx / channels, t * t + tt / channels, x * t + xt / channels
    tl.store(at, shift_x)
    tl.store(at + 1, shift_t)
    for n in tl.static_range(5):
        tl.store(at + 2 + n, tl.sum(weight * terms[n]))


@triton.jit
def _standardised(x: Value, stats: Pointer, WHICH: tl.constexpr) -> tl.tuple:
    """The warped image (0) or the target (1), and the scale that was applied to it."""
    mean, scale = tl.load(stats + 3 + WHICH), tl.load(stats + 5 + WHICH).to(tl.float32)
    rough = mean.to(tl.float32)
    return (x - rough - (mean - rough).to(tl.float32)) * scale, scale


@triton.jit
def _derivatives(x: Value, t: Value, stats: Pointer, delta: Value, KIND: tl.constexpr) -> tl.tuple:
    """Of the loss, times the total weight: by a value and its target at weight 1, by its weight."""
    loss = tl.load(stats + 2).to(tl.float32)
    if KIND == "zncc":
        u, scale_u = _standardised(x, stats, 0)
        v, scale_v = _standardised(t, stats, 1)
        rho = 1 - loss
        result = (rho * u - v) * scale_u, (rho * v - u) * scale_v, rho / 2 * (u * u + v * v) - u * v
    else:
        value, slope = _error(x - t, delta, KIND)
        result = slope, -slope, value - loss
    return result


@triton.jit
def photometric_kernel(
    image: Pointer,
    image_strides: Strides,
    mapping: Pointer,
    mapping_strides: Strides,
    target: Pointer,
    target_strides: Strides,
    weights: Pointer,
    weights_strides: Strides,
    index: Pointer,
    index_strides: Strides,
    valid: Pointer,
    valid_strides: Strides,
    fill: Pointer,
    fill_strides: Strides,
    images: Value,
    channels: Value,
    extent: tl.tuple,
    size: tl.tuple,
    count: Value,
    delta: Value,
    sums: Pointer,
    statistics: Pointer,
    grad: Pointer,
    grad_strides: Strides,
    grad_image: Pointer,
    grad_image_strides: Strides,
    grad_target: Pointer,
    grad_target_strides: Strides,
    grad_weights: Pointer,
    grad_map: Pointer,
    KIND: tl.constexpr,
    MASKED: tl.constexpr,
    TAPS: tl.constexpr,
    PADDING: tl.constexpr,
    CLIP: tl.constexpr,
    D: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Writes the block's `sums`; or, given the result's `grad`, the gradients."""
    item, numbers, mask, pixel = pixels_of_program(size, count, BLOCK)
    x = as_type(pixel, tl.float64)
    mapping += item * mapping_strides[0]
    spot, in_front = locate(mapping, mapping_strides, x, extent, D)
    number, shown = image_of(item, index, index_strides, valid, valid_strides, images)
    live = mask & shown & is_finite(spot[1])
    if CLIP:
        live &= in_front
    cell = cell_of(spot[0], spot[1], extent, TAPS, PADDING, D)
    given, cover = mask.to(tl.float32), tl.full(mask.shape, 1, tl.float32)
    if weights is not None:
        given = tl.load(weights + offset_of(pixel, item, weights_strides, 2, D), mask, 0.0)
    if MASKED:
        edges = edges_of(mapping, mapping_strides, extent, D)
        cover = tl.where(shown, coverage(edges, x, CLIP, D)[0], 0.0)
    weight, zero = given * cover, tl.zeros_like(given)
    if grad is not None:
        stats = statistics + item * _STATISTICS
        per_value = _over(
            tl.load(grad + item * grad_strides[0]), tl.load(stats + 1) * channels, 0.0
        ).to(tl.float32)

    if grad_image is not None:
        grad_image_strides = in_each_lane(grad_image_strides, tl.program_id(0), BLOCK)
    target += offset_of(pixel, item, target_strides, 2, D)
    total, slopes, moments = zero, (zero, zero, zero), (zero, zero, zero, zero, zero)
    channel = tl.zeros((), tl.int64)
    while channel < channels:
        outside = tl.zeros((), tl.float32)
        if fill is not None:
            outside = tl.load(fill + channel * fill_strides[0]).to(tl.float32)
        plane = image + number * image_strides[0] + channel * image_strides[1]
        taps = load_taps(plane, image_strides, extent, cell, live, outside, TAPS, PADDING, D)
        value, own = blend_taps(
            taps, cell, image.dtype.element_ty.is_int(), grad is not None, TAPS, D
        )
        value = tl.where(live, value, outside)
        wanted = tl.load(target + channel * target_strides[1], mask, 0).to(tl.float32)
        counts = (weight != 0) | (tl.abs(value) + tl.abs(wanted) < float("inf"))
        value, wanted = tl.where(counts, value, 0.0), tl.where(counts, wanted, 0.0)
        if grad is not None:
            by_value, by_wanted, by_weight = _derivatives(value, wanted, stats, delta, KIND)
            g = per_value * weight * by_value
            total += by_weight
            slopes = plus(slopes, scaled(own, g))
            if grad_image is not None:
                plane_sums = (
                    grad_image + number * grad_image_strides[0] + channel * grad_image_strides[1]
                )
                add_to_plane(
                    plane_sums, grad_image_strides, extent, cell, live, outside, g, TAPS, PADDING, D
                )
            if grad_target is not None:
                at = grad_target + offset_of(pixel, item, grad_target_strides, 2, D)
                tl.store(
                    at + channel * grad_target_strides[1], per_value * weight * by_wanted, mask
                )
        elif KIND == "zncc":
            moments = _updated(moments, value, wanted, channel)
        else:
            total += _error(value - wanted, delta, KIND)[0]
        channel += 1

    if grad is None:
        sums += tl.program_id(0).to(tl.int64) * _SUMS
        tl.store(sums, tl.sum(given))
        tl.store(sums + 1, tl.sum(weight))
        if KIND == "zncc":
            _store_moments(sums + 2, moments, weight, channels)
        else:
            tl.store(sums + 2, tl.sum(weight * total) / channels)
    else:
        by_weight, by_given = per_value * total, 0.0
        if MASKED:
            of_visible = tl.load(grad + item * grad_strides[0] + grad_strides[1])
            per_visible = _over(of_visible, tl.load(stats), 0.0)
            by_weight += per_visible.to(tl.float32)
            by_given = (-per_visible * _over(tl.load(stats + 1), tl.load(stats), 0.0)).to(
                tl.float32
            )
        if grad_weights is not None:
            tl.store(grad_weights + item * count + numbers, by_weight * cover + by_given, mask)
        if grad_map is not None:
            entries = matrix_gradient(
                mapping, mapping_strides, pixel, spot, None, (only(live, slopes),), D
            )
            if MASKED:
                by_cover = tl.where(cover > 0, by_weight * given, 0.0)
                entries = entrywise_sum(
                    entries,
                    coverage_gradient(edges, extent, x, by_cover, CLIP, D),
                    D,
                )
            store_entries(grad_map, entries, D)


@triton.jit
def _totals(
    sums: Pointer, blocks: Value, about: tl.tuple, ZNCC: tl.constexpr, BLOCK: tl.constexpr
) -> tl.tuple:
    """An item's sums without the shifts, in float64. Those of "zncc" are taken `about` new ones."""
    zero = tl.zeros((BLOCK,), tl.float64)
    totals, first = (zero, zero, zero, zero, zero, zero, zero), tl.zeros((), tl.int64)
    while first < blocks:
        numbers, own = first + tl.arange(0, BLOCK), ()
        for n in tl.static_range(_SUMS if ZNCC else 3):
            own = own + (tl.load(sums + numbers * _SUMS + n, numbers < blocks, 0.0).to(tl.float64),)
        if ZNCC:
            given, weight, shift_x, shift_t, x, t, xx, tt, xt = own
            dx, dt = shift_x - about[0], shift_t - about[1]
            products = (
                xx + dx * (2 * x + dx * weight),
                tt + dt * (2 * t + dt * weight),
                xt + dt * x + dx * (t + dt * weight),
            )
            own = (given, weight, x + dx * weight, t + dt * weight) + products
        else:
            own = own + (zero, zero, zero, zero)
        added = ()
        for n in tl.static_range(7):
            added = added + (totals[n] + own[n],)
        totals = added
        first += BLOCK
    result = ()
    for n in tl.static_range(7):
        result = result + (tl.sum(totals[n]),)
    return result


@triton.jit
def _scale(variance: Value, mean: Value) -> Value:
    noise = mean * _BLANK
    return tl.where(variance <= noise * noise + _LEAST_VARIANCE, 0.0, 1 / tl.sqrt(variance))


@triton.jit
def finish_kernel(
    sums: Pointer,
    blocks: Value,
    mapping: Pointer,
    mapping_strides: Strides,
    result: Pointer,
    statistics: Pointer,
    ZNCC: tl.constexpr,
    MASKED: tl.constexpr,
    D: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """A program for each item."""
    item, zero = tl.program_id(0).to(tl.int64), tl.zeros((), tl.float64)
    sums += item * blocks * _SUMS
    totals = _totals(sums, blocks, (zero, zero), ZNCC, BLOCK)
    given, weight = totals[0], totals[1]
    stats = given, weight, _over(totals[2], weight, 0.0), zero, zero, zero, zero
    if ZNCC:
        means = _over(totals[2], weight, 0.0), _over(totals[3], weight, 0.0)
        _, _, _, _, xx, tt, xt = _totals(sums, blocks, means, ZNCC, BLOCK)
        scales = _scale(_over(xx, weight, 0.0), means[0]), _scale(_over(tt, weight, 0.0), means[1])
        stats = (given, weight, 1 - _over(xt, weight, 0.0) * scales[0] * scales[1]) + means + scales
    for n in tl.static_range(_STATISTICS):
        tl.store(statistics + item * _STATISTICS + n, stats[n])
    lost = holds_nan(mapping + item * mapping_strides[0], mapping_strides, D)
    result += item * (2 if MASKED else 1)
    tl.store(result, tl.where(lost, float("nan"), stats[2]))
    if MASKED:
        tl.store(result + 1, tl.where(lost, float("nan"), _over(weight, given, 1.0)))


def _blocks(args: PhotometricArgs) -> int:
    return math.ceil(args.target.shape[2:].numel() / launchers.THREADS)


def _launch(
    args: PhotometricArgs,
    grads: Gradients,
    sums: Tensor | None = None,
    statistics: Tensor | None = None,
    grad: Tensor | None = None,
) -> None:
    image, target = args.image, args.target
    launchers.launch(
        photometric_kernel,
        (len(target) * _blocks(args),),
        image,
        **spatial(image=image, target=target, weights=args.weights),
        **spatial(grad_image=grads.get("image"), grad_target=grads.get("target")),
        **launchers.strided(mapping=args.mapping, index=args.index, valid=args.valid),
        **launchers.strided(fill=args.fill, grad=grad),
        images=image.shape[0],
        channels=image.shape[1],
        extent=tuple(image.shape[:1:-1]),
        size=tuple(target.shape[:1:-1]),
        count=target.shape[2:].numel(),
        delta=args.delta,
        sums=sums,
        statistics=statistics,
        grad_weights=grads.get("weights"),
        grad_map=grads.get("mapping"),
        KIND=args.kind,
        MASKED=args.masked,
        TAPS=TAPS[args.mode],
        PADDING=args.padding,
        CLIP=args.clip,
        D=image.ndim - 2,
        BLOCK=launchers.THREADS,
    )


def forward(args: PhotometricArgs, out: PhotometricOut) -> None:
    sums = out.result.new_empty(len(out.result), _blocks(args), _SUMS.value)
    _launch(args, {}, sums=sums)
    launchers.launch(
        finish_kernel,
        (len(sums),),
        sums,
        **launchers.strided(mapping=args.mapping),
        sums=sums,
        blocks=_blocks(args),
        result=out.result,
        statistics=out.statistics,
        ZNCC=args.kind == "zncc",
        MASKED=args.masked,
        D=args.image.ndim - 2,
        BLOCK=launchers.THREADS,
    )


def backward(args: PhotometricArgs, saved: PhotometricOut, grad: Tensor, grads: Gradients) -> None:
    parts = {"mapping": _blocks(args)}
    with launchers.accumulating(grads, {"image": torch.float32}, parts) as sums:
        _launch(args, sums, statistics=saved.statistics, grad=grad)
