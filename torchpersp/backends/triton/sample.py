"""Fused warps. Positions stay in registers.

A lane takes one pixel in one *group* of channels: those a whole number of `groups` after the
group's own number. Lanes next to each other are next to each other in memory, in either layout.
"""

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..declaration import Gradients
from ..layout import memory_format
from ..operators.sample import SampleArgs, SampleOut
from . import launchers
from .common import Pointer, Strides, Value, block_of_item, is_finite, load_vector, store_vector
from .pixels import (
    TAPS,
    as_type,
    holds_nan,
    image_of,
    locate,
    offset_of,
    pixel_at,
    spatial,
    store_blended,
    weighted,
    within_outline,
)
from .pyramid import Pyramid
from .reading import (
    added,
    footprint_of,
    in_channel,
    matrix_gradient,
    no_pulls,
    planes_of,
    read,
    store_entries,
)
from .taps import cell_of, tap_of

_CHANNELS_PER_LANE = 4  # which share the work of finding a position
_WARP = 32


@triton.jit
def sample_kernel(
    image: Pointer,
    image_strides: Strides,
    mapping: Pointer,
    mapping_strides: Strides,
    index: Pointer,
    index_strides: Strides,
    valid: Pointer,
    valid_strides: Strides,
    fill: Pointer,
    fill_strides: Strides,
    widths: Pointer,
    widths_strides: Strides,
    levels: Pointer,
    levels_strides: Strides,
    images: Value,
    channels: Value,
    extent: tl.tuple,
    size: tl.tuple,
    count: Value,
    lanes: Value,
    groups: Value,
    steps: tl.tuple,
    out: Pointer,
    out_strides: Strides,
    seen: Pointer,
    grad_image: Pointer,
    grad_image_strides: Strides,
    grad_levels: Pointer,
    grad_map: Pointer,
    grad_fill: Pointer,
    BACKWARD: tl.constexpr,
    GRID: tl.constexpr,
    BY_ITEM: tl.constexpr,
    TAPS: tl.constexpr,
    PADDING: tl.constexpr,
    CLIP: tl.constexpr,
    SHOW_NAN: tl.constexpr,
    D: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Writes `out`; or, in the backward pass, reads the output's gradient from it.

    `steps` are the lanes from one pixel to the next, and from one group to the next. `grad_fill`
    gets each output value's part.
    """
    item, lane, mask = block_of_item(lanes, BLOCK)
    numbers, group = lane // steps[0] % count, lane // steps[1] % groups
    pixel = pixel_at(numbers, size)
    number, live = image_of(item, index, index_strides, valid, valid_strides, images)
    live &= mask
    if GRID:
        at = mapping + offset_of(pixel, item, mapping_strides, 2, D)
        position, none = (
            load_vector(at, mapping_strides[1], mask, D, tl.float32),
            tl.zeros((BLOCK,), tl.int32),
        )
        spot = (none, none, none), position, position[0]
    else:
        mapping += item * mapping_strides[0]
        spot, in_front = locate(mapping, mapping_strides, as_type(pixel, tl.float64), extent, D)
        if CLIP:
            live &= in_front
    live &= is_finite(spot[1])
    if widths is not None:
        live &= pixel[0] < tl.load(widths + item * widths_strides[0])
    inside = live & within_outline(spot, extent, TAPS, D)
    if seen is not None:
        tl.store(seen + item * count + numbers, inside, mask & (group == 0))
    if PADDING == "outline":
        live = inside
    footprint = None if levels is None else footprint_of(mapping, mapping_strides, spot, live, D)

    out += offset_of(pixel, item, out_strides, 2, D)
    slot, pulls = item if BY_ITEM else number, no_pulls(mask)
    sums = None
    planes = planes_of(image, image_strides, levels, levels_strides, number, slot)
    if grad_image is not None:
        sums = planes_of(grad_image, grad_image_strides, grad_levels, levels_strides, number, slot)
    for first in range(0, channels, groups):
        channel = (first + group).to(tl.int64)
        here = mask & (channel < channels)
        given = tl.zeros((BLOCK,), image.dtype.element_ty)
        if fill is not None:
            given = tl.load(fill + channel * fill_strides[0], here, 0)
        outside, shown = given.to(tl.float32), live & here
        if PADDING == "constant" and fill is not None:
            shown &= inside | (tl.abs(outside) < float("inf"))
        if TAPS == 1 and levels is None and not BACKWARD:  # it only moves values, of any type
            cell = cell_of(spot[0], spot[1], extent, 1, PADDING, D)
            offset, beyond = tap_of(cell, extent, image_strides, 0, 1, PADDING, D)
            shown &= beyond == 0
            value = tl.where(
                shown,
                tl.load(in_channel(planes, channel)[0] + offset, shown),
                given.to(image.dtype.element_ty),
            )
            if SHOW_NAN and not GRID:
                value = tl.where(holds_nan(mapping, mapping_strides, D), float("nan"), value)
            tl.store(out + channel * out_strides[1], value, here)
        else:
            own_sums = None if sums is None else in_channel(sums, channel)
            g = (
                tl.load(out + channel * out_strides[1], here, 0.0).to(tl.float32)
                if BACKWARD
                else None
            )
            value, own, of_fill = read(
                in_channel(planes, channel),
                own_sums,
                extent,
                spot,
                footprint,
                shown,
                outside,
                g,
                grad_fill is not None,
                TAPS,
                PADDING,
                D,
            )
            if not BACKWARD:
                if SHOW_NAN and not GRID:
                    value = tl.where(holds_nan(mapping, mapping_strides, D), float("nan"), value)
                store_blended(out + channel * out_strides[1], value, here)
            if grad_map is not None:
                pulls = added(pulls, own)
            if grad_fill is not None:
                tl.store(
                    grad_fill + (item * channels + channel) * count + numbers,
                    weighted(g, of_fill),
                    here,
                )

    if grad_map is not None:
        if GRID:
            store_vector(
                grad_map + ((item * groups + group) * count + numbers) * D, pulls[0], mask, D
            )
        else:
            entries = matrix_gradient(mapping, mapping_strides, pixel, spot, footprint, pulls, D)
            store_entries(grad_map, entries, D)


class _Lanes(NamedTuple):
    """How one item is shared out."""

    groups: int
    steps: tuple[int, int]
    block: int
    blocks: int


def _lanes(args: SampleArgs) -> _Lanes:
    channels, count = args.image.shape[1], math.prod(args.size)
    groups = max(1, math.ceil(channels / _CHANNELS_PER_LANE))
    last = memory_format(args.image) != torch.contiguous_format and groups > 1
    if last:
        groups = max(groups, min(channels, _WARP))
    light = len(args.size) == 2 and args.mode != "bicubic" and not args.antialias
    block = launchers.THREADS * (2 if light else 1)
    if count * groups < 2 * block:  # a small crop would leave most lanes idle
        block //= 4
        groups = max(groups, min(channels, block // count))
    return _Lanes(
        groups, (groups, 1) if last else (1, count), block, math.ceil(count * groups / block)
    )


def _pyramid(args: SampleArgs, with_pixels: bool = True) -> Pyramid | None:
    if not args.antialias:
        return None
    pyramid = Pyramid(args.image, args.index)
    pyramid.limit_to(args.mapping, args.index, args.valid, args.size, args.padding)
    if with_pixels:
        pyramid.build()
    return pyramid


def _launch(
    args: SampleArgs, pyramid: Pyramid | None, out: Tensor, seen: Tensor | None, grads: Gradients
) -> None:
    image, count, lanes = args.image, math.prod(args.size), _lanes(args)
    mapping = launchers.strided(mapping=args.mapping)
    if args.has_grid():
        mapping = spatial(mapping=args.mapping.movedim(-1, 1))
    launchers.launch(
        sample_kernel,
        (len(out) * lanes.blocks,),
        image,
        num_warps=4 if lanes.block >= launchers.THREADS else 1,
        maxnreg=launchers.ALL_REGISTERS if args.antialias else None,
        **spatial(image=image, out=out, grad_image=grads.get("image")),
        **mapping,
        **launchers.strided(index=args.index, valid=args.valid, fill=args.fill, widths=args.widths),
        **launchers.strided(levels=None if pyramid is None else pyramid.levels),
        images=image.shape[0],
        channels=image.shape[1],
        extent=tuple(image.shape[:1:-1]),
        size=tuple(args.size[::-1]),
        count=count,
        lanes=count * lanes.groups,
        groups=lanes.groups,
        steps=lanes.steps,
        seen=seen,
        grad_levels=grads.get("levels"),
        grad_map=grads.get("mapping"),
        grad_fill=grads.get("fill"),
        BACKWARD=bool(grads),
        GRID=args.has_grid(),
        BY_ITEM=pyramid is not None and pyramid.by_item,
        TAPS=TAPS[args.mode],
        PADDING=args.padding,
        CLIP=args.clip,
        SHOW_NAN=args.show_nan,
        D=len(args.size),
        BLOCK=lanes.block,
    )


def forward(args: SampleArgs, out: SampleOut) -> None:
    _launch(args, _pyramid(args), out.out, out.mask, {})


def backward(args: SampleArgs, saved: SampleOut, grad: Tensor, grads: Gradients) -> None:
    lanes, pyramid = _lanes(args), _pyramid(args, with_pixels="mapping" in grads)
    parts = lanes.groups if args.has_grid() else lanes.blocks
    with launchers.accumulating(grads, {"image": torch.float32}, {"mapping": parts}) as sums:
        more = {}
        if "fill" in grads:
            more["fill"] = grad.new_empty(grad.shape, dtype=torch.float32)
        if pyramid is not None and "image" in grads:
            more["levels"] = torch.zeros_like(pyramid.levels)
        _launch(args, pyramid, grad, None, sums | more)
        if pyramid is not None and "image" in grads:
            pyramid.spread(more["levels"], sums["image"])
        if "fill" in grads:
            torch.sum(more["fill"], [0, *range(2, grad.ndim)], out=grads["fill"])
