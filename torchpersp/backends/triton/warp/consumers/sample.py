"""Warps, with the positions kept in registers.

A thread takes one strip in one *group* of channels. Group g has the channels g, g + groups, g + 2
groups, and so on.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ....declaration import Gradients
from ....layout import dense_like, memory_format
from ....operators.sample import CHANNELS_TOGETHER, SampleArgs, SampleOut
from ....steps import Staging, Step, Steps, summing, zeroing
from ... import launchers
from ...core.common import (
    Pointer,
    Strided,
    Value,
    advanced,
    in_each_lane,
    is_finite,
)
from ..maps import map_arguments, map_sums
from ..maps.spots import within_outline
from ..pixels import (
    TAPS,
    holds_nan,
    image_of,
    in_plane,
    offset_of,
    spatial,
    store_blended,
    weighted,
)
from ..sampler.pyramid import Pyramid
from ..sampler.reading import added, in_channel, kept, no_pulls, planes_of, read
from ..sampler.taps import add_to_plane, cell_of, load_nearest
from ..strips import (
    LANES,
    MOST_ROWS,
    Tiling,
    number_of,
    rows_of,
    strip_of_thread,
    tiling_of,
)

_ANTIALIASED_ROWS = 2  # Each pixel takes many probes, so short strips keep more threads busy.


@triton.jit
def _fill_of(
    fill: Strided,
    channel: Value,
    live: Value,
    inside: Value,
    PADDING: tl.constexpr,
) -> tl.tuple:
    """A channel's fill as it was given, and a mask of where the image is read instead."""
    given = tl.load(fill.at + channel * fill.strides[0])
    if PADDING == "constant":
        live &= inside | (tl.abs(given.to(tl.float32)) < float("inf"))
    return given, live


@launchers.kernel
def sample_kernel(
    image: Strided,
    mapping: Strided,
    index: Strided,
    valid: Strided,
    fill: Strided,
    widths: Strided,
    levels: Strided,
    by_item: Value,
    images: Value,
    channels: Value,
    extent: tl.tuple,
    size: tl.tuple,
    tiling: tl.tuple,
    groups: Value,
    turns: Value,
    out: Strided,
    seen: Pointer,
    grad_image: Strided,
    grad_levels: Strided,
    grad_map: Pointer,
    grad_fill: Pointer,
    BACKWARD: tl.constexpr,
    MAP: tl.constexpr,
    TOGETHER: tl.constexpr,
    TAPS: tl.constexpr,
    PADDING: tl.constexpr,
    CLIP: tl.constexpr,
    SHOW_NAN: tl.constexpr,
    D: tl.constexpr,
) -> None:
    """Write `out`; or, in the backward pass, read the output's gradient from it.

    A thread reads `TOGETHER` channels before it writes any, in each of its `turns`, where None
    means one turn. The compiler moves no load past a store or an atomic, so only then do the loads
    overlap. `grad_fill` gets each output value's part of the fill's gradient.
    """
    # If true, pixels of any dtype are copied with no blending.
    MOVES: tl.constexpr = TAPS == 1 and levels is None and not BACKWARD
    item, group, middle, end = strip_of_thread(tiling, size, D)
    end = tl.where(group < groups, end, -tiling[2])
    number, shown = image_of(item, index, valid, images)
    shown_end = tl.where(shown, end, -tiling[2])
    if widths is not None:
        width = tl.load(widths.at + item * widths.strides[0])
        shown_end = tl.where(middle[0] < width, shown_end, -tiling[2])
    strip = MAP.start(mapping, item, item * groups + group, middle, tiling[2], extent, size, D)
    if SHOW_NAN:
        lost = holds_nan(advanced(mapping, item * mapping.strides[0]), D)
    out = advanced(out, offset_of(middle, item, out.strides, 2, D))
    slot, sums, entries = tl.where(by_item != 0, item, number), None, MAP.no_sums(end, D)
    planes = planes_of(image, levels, number, slot)
    if grad_image is not None:
        if turns is not None:  # These longer kernels would run out of AMD's scalar registers.
            strides = in_each_lane(grad_image.strides, tl.program_id(0), LANES)
            grad_image = Strided(grad_image.at, strides)
        sums = planes_of(grad_image, grad_levels, number, slot)
    count = tl.cast(size[0], tl.int64) * size[1] * size[2]
    if grad_levels is not None:  # Again this spares AMD's scalar registers.
        out = Strided(out.at, in_each_lane(out.strides, tl.program_id(0), LANES))
        (count,) = in_each_lane((count,), tl.program_id(0), LANES)

    first, last = rows_of(tiling)
    for row in range(first, last):
        mask, live = row < end, row < shown_end
        place = number_of((middle[0], middle[1] + row, middle[2]), size)
        spot, in_front = MAP.spot(strip, row, mask, D)
        if CLIP:
            live &= in_front
        live &= is_finite(spot[1])
        inside = live & within_outline(spot, extent, TAPS, D)
        if seen is not None:
            tl.store(seen + item * count + place, inside, mask & (group == 0))
        if PADDING == "outline":
            live = inside
        footprint = None if levels is None else MAP.footprint(strip, row, spot, live, D)
        pulls = no_pulls(end)
        for turn in range(1 if turns is None else turns):
            results = ()
            for k in tl.static_range(TOGETHER):
                channel = (turn * TOGETHER + k) * groups + group
                here, channel = mask & (channel < channels), tl.minimum(channel, channels - 1)
                channel, own_live, given = channel.to(tl.int64), live, None
                at = out.at + channel * out.strides[1] + in_plane(row, out.strides, 1)
                if fill is not None:
                    given, own_live = _fill_of(fill, channel, live, inside, PADDING)
                own = in_channel(planes, channel)
                if MOVES:
                    cell = cell_of(spot[0], spot[1], extent, 1, PADDING, D)
                    value = load_nearest(own[0], own[1], extent, cell, own_live, given, PADDING, D)
                else:
                    g = tl.load(at, here, 0.0).to(tl.float32) if BACKWARD else None
                    value, more, of_fill = read(
                        own,
                        None if sums is None or levels is None else in_channel(sums, channel),
                        extent,
                        spot,
                        footprint,
                        own_live,
                        None if given is None else given.to(tl.float32),
                        g,
                        grad_fill is not None,
                        TAPS,
                        PADDING,
                        D,
                    )
                    if grad_map is not None:
                        pulls = added(pulls, more if fill is None else kept(own_live, more))
                    if grad_fill is not None:
                        part = grad_fill + item * channels * count + (channel * count + place)
                        tl.store(part, weighted(g, of_fill), here)
                if SHOW_NAN:
                    value = tl.where(lost, float("nan"), value)
                if BACKWARD:
                    results = results + (
                        (channel, g, own_live, 0.0 if fill is None else given.to(tl.float32)),
                    )
                else:
                    results = results + ((at, value, here),)
            for k in tl.static_range(TOGETHER):
                if MOVES:
                    tl.store(results[k][0], results[k][1], results[k][2])
                elif not BACKWARD:
                    store_blended(results[k][0], results[k][1], results[k][2])
                elif sums is not None and levels is None:
                    plane, strides = in_channel(sums, results[k][0])
                    g, used, outside = (
                        results[k][1],
                        results[k][2],
                        None if fill is None else results[k][3],
                    )
                    cell = cell_of(spot[0], spot[1], extent, TAPS, PADDING, D)
                    add_to_plane(plane, strides, extent, cell, used, outside, g, TAPS, PADDING, D)
        if grad_map is not None:
            entries = MAP.pull(entries, strip, grad_map, row, spot, mask, live, footprint, pulls, D)
    if grad_map is not None:
        MAP.store(entries, strip, grad_map, D)


def _groups(args: SampleArgs) -> int:
    return max(1, math.ceil(args.image.shape[1] / CHANNELS_TOGETHER))


def _tiling(args: SampleArgs) -> Tiling:
    adjacent, groups = memory_format(args.image) != torch.contiguous_format, _groups(args)
    most_rows = _ANTIALIASED_ROWS if args.antialias else MOST_ROWS
    return tiling_of(len(args.mapping), args.size, groups, adjacent, groups, most_rows)


def _prepare_pyramid(args: SampleArgs, pyramid: Pyramid, with_pixels: bool = True) -> Steps:
    if args.map == "matrix":  # With another map, the whole of every level is made.
        yield from pyramid.limit_to(args.mapping, args.index, args.valid, args.size, args.padding)
    if with_pixels:
        yield from pyramid.build()


def _launch(
    args: SampleArgs, pyramid: Pyramid | None, out: Tensor, seen: Tensor | None, grads: Gradients
) -> Step:
    image, tiling, together = args.image, _tiling(args), args.channels_together()
    turns = math.ceil(image.shape[1] / _groups(args))
    return launchers.launch(
        sample_kernel,
        (len(out) * tiling.programs(),),
        image,
        maxnreg=launchers.ALL_REGISTERS if together is None else None,
        **spatial(image=image, out=out, grad_image=grads.get("image")),
        **map_arguments(args.map, args.mapping),
        **launchers.strided(index=args.index, valid=args.valid, fill=args.fill, widths=args.widths),
        **launchers.strided(levels=None if pyramid is None else pyramid.levels),
        by_item=int(pyramid is not None and pyramid.by_item),
        images=image.shape[0],
        channels=image.shape[1],
        extent=tuple(image.shape[:1:-1]),
        size=(*args.size[::-1], 1)[:3],
        tiling=tuple(tiling),
        groups=_groups(args),
        turns=None if together else turns,
        seen=seen,
        **launchers.strided(grad_levels=grads.get("levels")),
        grad_map=grads.get("mapping"),
        grad_fill=grads.get("fill"),
        BACKWARD=bool(grads),
        TOGETHER=together or 1,
        TAPS=TAPS[args.mode],
        PADDING=args.padding,
        CLIP=args.clip,
        SHOW_NAN=args.show_nan and args.map == "matrix",
        D=len(args.size),
    )


def forward(args: SampleArgs, out: SampleOut) -> Steps:
    pyramid = Pyramid(args.image, args.index) if args.antialias else None
    if pyramid is not None:
        yield from _prepare_pyramid(args, pyramid)
    yield _launch(args, pyramid, out.out, out.mask, {})


def backward(args: SampleArgs, saved: SampleOut, grad: Tensor, grads: Gradients) -> Steps:
    staging, parts = Staging(), _tiling(args).parts()
    sums = {
        "image": staging.added_to(grads.get("image"), torch.float32),
        "mapping": map_sums(args.map, grads.get("mapping"), staging, parts, _groups(args)),
    }
    if "fill" in grads:
        sums["fill"] = grad.new_empty(grad.shape, dtype=torch.float32)
    pyramid, spreading = Pyramid(args.image, args.index) if args.antialias else None, []
    if pyramid is not None:
        yield from _prepare_pyramid(args, pyramid, with_pixels="mapping" in grads)
        if "image" in grads:
            sums["levels"] = dense_like(pyramid.levels)
            yield zeroing(sums["levels"])
            spreading = pyramid.spread(sums["levels"], sums["image"])
    yield from staging.around(_launch(args, pyramid, grad, None, sums), *spreading)
    if "fill" in grads:
        yield summing(sums["fill"], [0, *range(2, grad.ndim)], grads["fill"])
