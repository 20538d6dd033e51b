"""Plane sweeps. reference/reduce_views.py has the formulas.

In the forward pass a thread takes one place of the volume, in one group or in a few channels, and
walks through the views. In the backward pass it takes one pixel, one view and a few channels, and
walks through the planes. Neighbouring planes read much the same taps, so it keeps the sums for its
four taps in registers, and makes an atomic sum only for a tap that it leaves behind.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ....declaration import Gradients
from ....operators.reduce_views import ReduceViewsArgs, ReduceViewsOut
from ....steps import Staging, Steps, summing
from ... import launchers
from ...core.common import Pointer, Strided, Value, Vector, block_of_item, in_each_lane
from ..maps.depths import load_matrix, pull_to_rows, spot_of, t_of
from ..pixels import in_plane, offset_of, spatial, weighted
from ..sampler.taps import blend_taps, cell_of, load_taps
from ..strips import LANES, WARPS, store_sums

# This many channels share a thread's positions, and their loads overlap.
_TOGETHER = tl.constexpr(4)


def _as_images(views: Tensor | None) -> Strided | None:
    """The views with an image's strides, in which the view is the item.

    The batch stride follows.
    """
    if views is None:
        return None
    item, view, channel, down, across = views.stride()
    span = (views.shape[3] - 1) * down + (views.shape[4] - 1) * across
    return Strided(views, (view, channel, across, down, item, span))


@triton.jit
def _plane_of(views: Strided, item: Value, view: Value, channel: Value) -> Pointer:
    offset = item * views.strides[4] + tl.cast(view, tl.int64) * views.strides[0]
    return views.at + offset + tl.cast(channel, tl.int64) * views.strides[1]


@triton.jit
def _read(
    views: Strided,
    item: Value,
    view: Value,
    channel: Value,
    extent: tl.tuple,
    cell: tl.tuple,
    counts: Value,
    SLOPES: tl.constexpr,
) -> tl.tuple:
    """One channel's value and slopes. They are zero where the view does not count."""
    plane = _plane_of(views, item, view, channel)
    taps = load_taps(plane, views.strides, extent, cell, counts, None, 2, "constant", 2)
    return blend_taps(taps, cell, views.at.dtype.element_ty.is_int(), SLOPES, 2, 2)


@triton.jit
def _own_values(
    reference: Strided, item: Value, pixel: Vector, first: Value, end: Value, mask: Value
) -> tl.tuple:
    """The reference's values in this thread's channels, or zeros if there is no reference."""
    values = ()
    for k in tl.static_range(_TOGETHER):
        value = tl.zeros(mask.shape, tl.float32)
        if reference is not None:
            at = (
                reference.at
                + offset_of(pixel, item, reference.strides, 2, 2)
                + tl.cast(first + k, tl.int64) * reference.strides[1]
            )
            value = tl.load(at, mask & (first + k < end), 0).to(tl.float32)
        values = values + (value,)
    return values


@triton.jit
def _add_views(
    views: Strided,
    matrices: Strided,
    item: Value,
    count: Value,
    extent: tl.tuple,
    pixel: Vector,
    t: Value,
    first: Value,
    end: Value,
    own: tl.tuple,
    KIND: tl.constexpr,
    SHARP: tl.constexpr,
) -> tl.tuple:
    """Each channel's sum and sum of squares over the views, and which views count."""
    zero = tl.zeros_like(t)
    sums, squares = _zeros(t, _TOGETHER), _zeros(t, _TOGETHER)
    seen_by, is_used = zero, zero > 0
    for view in range(count):
        spot, seen, counts = spot_of(load_matrix(matrices, item, view)[0], pixel, t, extent, SHARP)
        cell, more, more_squares = cell_of(spot[0], spot[1], extent, 2, "constant", 2), (), ()
        for k in tl.static_range(_TOGETHER):
            x = _read(
                views, item, view, first + k, extent, cell, counts & (first + k < end), False
            )[0]
            if KIND == "l1" or KIND == "variance":
                x = tl.where(counts, x - own[k], 0.0)
            more = more + (sums[k] + (tl.abs(x) if KIND == "l1" else x),)
            more_squares = more_squares + (squares[k] + x * x,)
        sums, squares = more, more_squares
        seen_by, is_used = seen_by + seen.to(tl.float32), is_used | counts
    return sums, squares, seen_by, is_used


@triton.jit
def _share(seen_by: Value, KIND: tl.constexpr) -> Value:
    return 1 / (seen_by + 1 if KIND == "variance" else tl.maximum(seen_by, 1.0))


@launchers.kernel
def reduce_views_kernel(
    views: Strided,
    matrices: Strided,
    depths: Strided,
    reference: Strided,
    volume: Strided,
    counts: Pointer,
    count: Value,
    channels: Value,
    span: Value,
    extent: tl.tuple,
    size: tl.tuple,
    places: Value,
    EACH: tl.constexpr,
    KIND: tl.constexpr,
    SHARP: tl.constexpr,
) -> None:
    """Write the volume.

    A thread takes `span` channels: one group, or a few groups if `EACH` has one.
    """
    number, place, mask = block_of_item(places, LANES)
    spans = tl.cdiv(channels, span)
    item, start = number // spans, (number % spans).to(tl.int32) * span
    pixel = place % size[0], place // size[0] % size[1], place // size[0] // size[1]
    t, end = t_of(depths, item, pixel, mask), tl.minimum(start + span, channels)
    out, total = volume.at + offset_of(pixel, item, volume.strides, 2, 3), tl.zeros_like(t)
    for first in range(start, end, _TOGETHER):
        own = _own_values(reference, item, pixel, first, end, mask)
        sums, squares, seen_by, is_used = _add_views(
            views, matrices, item, count, extent, pixel, t, first, end, own, KIND, SHARP
        )
        tl.store(counts + item * places + place, seen_by, mask & (first == 0))
        for k in tl.static_range(_TOGETHER):
            value = sums[k] * _share(seen_by, KIND)
            if KIND == "dot":
                value = tl.where(is_used, value * own[k], 0.0)
            elif KIND == "variance":
                value = squares[k] * _share(seen_by, KIND) - value * value
            if EACH:
                tl.store(
                    out + tl.cast(first + k, tl.int64) * volume.strides[1],
                    value,
                    mask & (first + k < end),
                )
            total += value
    if not EACH:
        tl.store(out + (start // span).to(tl.int64) * volume.strides[1], total / span, mask)


@triton.jit
def _move_on(
    kept: tl.tuple,
    corner: tl.tuple,
    to: tl.tuple,
    planes: tl.tuple,
    strides: tl.tuple,
    extent: tl.tuple,
) -> tl.tuple:
    """Move the thread's square of four taps from `corner` to `to`, and return its new sums.

    A tap that is in both squares keeps its sum. The other old taps are added to the gradient.
    """
    dx, dy, carried = to[0] - corner[0], to[1] - corner[1], ()
    for n in tl.static_range(4):
        x, y = corner[0] + n % 2, corner[1] + n // 2
        stays = ((n % 2 - dx).to(tl.uint32) < 2) & ((n // 2 - dy).to(tl.uint32) < 2)
        leaves = ~stays & (x >= 0) & (x < extent[0]) & (y >= 0) & (y < extent[1])
        offset = in_plane(x, strides, 0) + in_plane(y, strides, 1)
        for k in tl.static_range(_TOGETHER):
            tl.atomic_add(
                planes[k] + offset, kept[4 * k + n], leaves & (kept[4 * k + n] != 0), sem="relaxed"
            )
    for k in tl.static_range(_TOGETHER):
        for n in tl.static_range(4):
            value = 0.0
            for old in tl.static_range(4):
                is_same = (dx == old % 2 - n % 2) & (dy == old // 2 - n // 2)
                value = tl.where(is_same, kept[4 * k + old], value)
            carried = carried + (value,)
    return carried


@triton.jit
def _zeros(like: Value, COUNT: tl.constexpr) -> tl.tuple:
    zeros = ()
    for _ in tl.static_range(COUNT):
        zeros = zeros + (tl.zeros(like.shape, tl.float32),)
    return zeros


@launchers.kernel
def reduce_views_backward_kernel(
    views: Strided,
    matrices: Strided,
    depths: Strided,
    reference: Strided,
    grad: Strided,
    counts: Strided,
    count: Value,
    channels: Value,
    per_group: Value,
    extent: tl.tuple,
    size: tl.tuple,
    pixels: Value,
    grad_views: Strided,
    grad_matrices: Pointer,
    grad_depths: Strided,
    grad_reference: Strided,
    FLAT: tl.constexpr,
    KIND: tl.constexpr,
    SHARP: tl.constexpr,
) -> None:
    """Write the gradients. `grad_matrices` gets each warp's sums. `FLAT` planes each have one
    depth.

    A view's value x gets g * reference for "dot", g * sign(x - reference) for "l1", and 2 g (x -
    mean) for "variance", where g is the gradient over the number of terms. The last two depend only
    on differences, so the reference gets the opposite of what each view gets.
    """
    MOVES: tl.constexpr = grad_matrices is not None or grad_depths is not None
    number, place, mask = block_of_item(pixels, LANES)
    spans = tl.cdiv(channels, _TOGETHER)
    item, view = number // spans // count, number // spans % count
    first = (number % spans).to(tl.int32) * _TOGETHER
    x, y = place % size[0], place // size[0]
    (first,) = in_each_lane((first,), first, LANES)
    m, divisor = load_matrix(matrices, item, view)
    own = _own_values(reference, item, (x, y), first, channels, mask)
    kept, of_own, of_matrix = _zeros(mask, 4 * _TOGETHER), _zeros(mask, _TOGETHER), _zeros(mask, 12)
    corner, planes, groups = (tl.zeros_like(x), tl.zeros_like(x)), (), ()
    for k in tl.static_range(_TOGETHER):
        groups = groups + (
            grad.at
            + offset_of((x, y), item, grad.strides, 2, 2)
            + ((first + k) // per_group).to(tl.int64) * grad.strides[1],
        )
        if grad_views is not None:
            planes = planes + (_plane_of(grad_views, item, view, first + k),)
    counts_at = counts.at + offset_of((x, y), item, counts.strides, 2, 2)

    for plane in range(size[2]):
        t = t_of(depths, item, (x, y, plane), mask)
        spot, _, used = spot_of(m, (x, y), t, extent, SHARP)
        cell = cell_of(spot[0], spot[1], extent, 2, "constant", 2)
        share = _share(
            tl.load(counts_at + in_plane(plane, counts.strides, 2), used, 0).to(tl.float32), KIND
        )
        if KIND == "variance":
            if_used = tl.where(used, t, float("nan"))
            sums = _add_views(
                views,
                matrices,
                item,
                count,
                extent,
                (x, y),
                if_used,
                first,
                channels,
                own,
                KIND,
                SHARP,
            )[0]
        of_values, more, slopes = (), (), _zeros(mask, 2)
        for k in tl.static_range(_TOGETHER):
            here = used & (first + k < channels)
            g = tl.load(groups[k] + in_plane(plane, grad.strides, 2), here, 0.0).to(tl.float32) * (
                share / per_group
            )
            value, by_position = _read(views, item, view, first + k, extent, cell, here, MOVES)
            of_value = g
            if KIND == "dot":
                of_value = g * own[k]
            elif KIND == "l1":
                of_value = tl.where(value > own[k], g, tl.where(value < own[k], -g, 0.0))
            elif KIND == "variance":
                of_value = 2 * g * (value - own[k] - sums[k] * share)
            of_values = of_values + (tl.where(here, of_value, 0.0),)
            more = more + (of_own[k] + (g * value if KIND == "dot" else -of_values[k]),)
            slopes = (
                slopes[0] + weighted(of_values[k], by_position[0]),
                slopes[1] + weighted(of_values[k], by_position[1]),
            )
        of_own = more
        if grad_views is not None:
            to = tl.where(used, cell[0][0], corner[0]), tl.where(used, cell[1][0], corner[1])
            carried, kept = _move_on(kept, corner, to, planes, grad_views.strides, extent), ()
            for n in tl.static_range(4 * _TOGETHER):
                weight = (cell[0][1] if n % 2 else 1 - cell[0][1]) * (
                    cell[1][1] if n % 4 // 2 else 1 - cell[1][1]
                )
                kept = kept + (carried[n] + weighted(of_values[n // 4], weight),)
            corner = to
        if MOVES:
            rows, entries = pull_to_rows(spot, slopes, used), ()
            t = tl.where(used, t, 0.0)
            for n in tl.static_range(12):
                entries = entries + (of_matrix[n] + rows[n // 4] * (x, y, 1.0, t)[n % 4],)
            of_matrix = entries
            if grad_depths is not None:
                of_depth = -(rows[0] * m[3] + rows[1] * m[7] + rows[2] * m[11]) * t * t
                at = (
                    grad_depths.at
                    + item * grad_depths.strides[0]
                    + tl.cast(plane, tl.int64) * grad_depths.strides[1]
                )
                if FLAT:
                    tl.atomic_add(at, tl.sum(of_depth), sem="relaxed")
                else:
                    tl.atomic_add(at + place, of_depth, used, sem="relaxed")

    if grad_views is not None:
        _move_on(kept, corner, (corner[0] + 2, corner[1]), planes, grad_views.strides, extent)
    if grad_reference is not None:
        for k in tl.static_range(_TOGETHER):
            to = (
                grad_reference.at
                + offset_of((x, y), item, grad_reference.strides, 2, 2)
                + (first + k).to(tl.int64) * grad_reference.strides[1]
            )
            tl.atomic_add(to, of_own[k], mask & (first + k < channels), sem="relaxed")
    if grad_matrices is not None:
        scaled = ()
        for n in tl.static_range(12):
            scaled = scaled + (of_matrix[n] / divisor,)
        store_sums(grad_matrices, scaled)


def _inputs(args: ReduceViewsArgs) -> launchers.Arguments:
    depths = launchers.strided(depths=args.depths)["depths"]
    if args.has_flat_planes():
        depths = Strided(depths.at, (*depths.strides[:2], 0, 0))
    return {
        "views": _as_images(args.views),
        **launchers.strided(matrices=args.matrices),
        "depths": depths,
        **spatial(reference=args.reference),
        "count": args.views.shape[1],
        "channels": args.views.shape[2],
        "extent": tuple(args.views.shape[:2:-1]),
        "size": tuple(args.size[::-1]),
        "KIND": "mean" if args.reference is None else args.kind,
        "SHARP": args.sharp,
        "maxnreg": launchers.ALL_REGISTERS,
    }


def forward(args: ReduceViewsArgs, out: ReduceViewsOut) -> Steps:
    (items, _, channels, *_), places = args.views.shape, math.prod(args.size)
    span = _TOGETHER.value if args.has_groups_of_one() else channels // args.groups
    yield launchers.launch(
        reduce_views_kernel,
        (items * math.ceil(channels / span) * math.ceil(places / LANES.value),),
        args.views,
        **_inputs(args),
        **spatial(volume=out.volume),
        counts=out.count,
        span=span,
        places=places,
        EACH=args.has_groups_of_one(),
    )


def backward(args: ReduceViewsArgs, saved: ReduceViewsOut, grad: Tensor, grads: Gradients) -> Steps:
    items, count, channels = args.views.shape[:3]
    pixels, staging = math.prod(args.size[1:]), Staging()
    # Each view has this many.
    programs = math.ceil(channels / _TOGETHER.value) * math.ceil(pixels / LANES.value)
    sums = {
        n: staging.added_to(grads.get(n), torch.float32) for n in ("views", "depths", "reference")
    }
    parts = args.matrices.new_empty((items, count, programs * WARPS.value, 3, 4))
    yield from staging.around(
        launchers.launch(
            reduce_views_backward_kernel,
            (items * count * programs,),
            grad,
            **_inputs(args),
            **spatial(grad=grad, counts=saved.count, grad_reference=sums["reference"]),
            **launchers.strided(grad_depths=sums["depths"]),
            grad_views=_as_images(sums["views"]),
            grad_matrices=parts if "matrices" in grads else None,
            per_group=channels // args.groups,
            pixels=pixels,
            FLAT=args.has_flat_planes(),
        )
    )
    if "matrices" in grads:
        yield summing(parts, [2], grads["matrices"])
