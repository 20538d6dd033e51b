"""A channel's value at a spot, plain or antialiased, and its derivatives.

reference/antialias.py defines the filter; the names here are the same. A *footprint* is a vector
for each side, then their lengths. *Pulls* are the loss's derivatives by the position and by each
side; they add up over the channels.
"""

import triton
import triton.language as tl

from .....base import constants
from ...core.common import (
    Strided,
    Value,
    Vector,
    divided,
    dot,
    in_each_lane,
    only,
    plus,
    scaled,
)
from ..pixels import tame
from .pyramid import MOST_LEVELS, level_of, level_strides, load_at
from .taps import add_to_plane, blend_taps, cell_of, fill_share, load_taps

_LONGEST = tl.constexpr(float(constants.LONGEST_SIDE))
_NEARLY_ONE = tl.constexpr(1 - 8 * 2.0**-23)


@triton.jit
def no_pulls(like: Value) -> tl.tuple:
    zero = tl.zeros(like.shape, tl.float32)
    return (zero, zero, zero), (zero, zero, zero), (zero, zero, zero), (zero, zero, zero)


@triton.jit
def added(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    return plus(a[0], b[0]), plus(a[1], b[1]), plus(a[2], b[2]), plus(a[3], b[3])


@triton.jit
def kept(live: Value, pulls: tl.tuple) -> tl.tuple:
    return only(live, pulls[0]), pulls[1], pulls[2], pulls[3]


@triton.jit
def planes_of(
    image: Strided,
    levels: Strided,
    number: Value,
    slot: Value,
) -> tl.tuple:
    """An image's first plane and its strides; then the same for its slot in the pyramid, if any."""
    planes = image.at + number * image.strides[0], image.strides
    if levels is not None:
        planes = planes + (levels.at + slot * levels.strides[0], levels.strides)
    return planes


@triton.jit
def in_channel(planes: tl.tuple, channel: Value) -> tl.tuple:
    moved = ()
    for n in tl.static_range(0, len(planes), 2):
        moved = moved + (planes[n] + channel.to(tl.int64) * planes[n + 1][1], planes[n + 1])
    return moved


@triton.jit
def _overflow(lengths: Vector, spacing: Value, D: tl.constexpr) -> tl.tuple:
    """The share that passes on to the next level, and its derivatives by the lengths."""
    load = 4 * load_at(lengths, spacing, D)
    slopes = ()
    for b in tl.static_range(3):
        rising = (load > 3) & (load < 4) & (lengths[b] > spacing)
        slopes = slopes + (tl.where(rising, load / (lengths[b] + spacing), 0.0),)
    return tl.minimum(tl.maximum(load - 3, 0.0), 1.0), slopes


@triton.jit
def _probe(span: Value, count: Value, n: Value) -> tl.tuple:
    """A probe's shift along a side and its weight, their derivatives by the span, and its pixel
    shift.

    The weight's derivative is divided by the weight.
    """
    reach, sign = span / 2 - (n >> 1), 1.0 - 2 * (n & 1)
    distance = sign * tl.maximum(reach - 0.5, 0.0)
    shift = distance / span
    # The two innermost cells meet at the centre, and share this probe.
    both_halves = (n & 1 == 0) & (n == count - 1)
    weight = tl.minimum(reach, 1.0) * tl.where(both_halves, 2.0, 1.0) / span
    moves = (tl.where(reach > 0.5, sign / 2, 0.0) - shift) / span
    return shift, weight, moves, tl.where(reach <= 1, 0.5 / reach, 0.0) - 1 / span, distance


@triton.jit
def _at_level(
    planes: tl.tuple,
    sums: tl.tuple,
    extent: tl.tuple,
    level: Value,
    share: Value,
    spot: tl.tuple,
    footprint: tl.tuple,
    outside: Value,
    grad: Value,
    WITH_SHARE: tl.constexpr,
    TAPS: tl.constexpr,
    PADDING: tl.constexpr,
    D: tl.constexpr,
) -> tl.tuple:
    """One level's part of what `read` gives, its derivatives by the lengths, and gradient times
    value.
    """
    sides, start = level_of(extent, level, D)
    sides = in_each_lane(sides, sides[0], share.shape[0])
    zero, spans, counts, ratios, origins, offsets = tl.zeros_like(share), (), (), (), (), ()
    total, steps = (share > 0).to(tl.int32), ()
    for a in tl.static_range(D):
        span = tl.maximum(tl.where(share > 0, footprint[3][a], 0.0) / (1 << level), 1.0)
        count = tl.ceil(span * _NEARLY_ONE)  # Rounding must not cost a further probe.
        spans, counts = spans + (tl.minimum(span, count),), counts + (count.to(tl.int32),)
        total *= counts[a]
        # At a whole shrink the probes lie on pixels, where the gradient has a kink. With exact
        # steps they do so whether or not the compiler fuses a product with its sum.
        steps = steps + (divided(footprint[a], spans[a]),)
        ratio, origin, offset = zero + 1, spot[0][a], zero
        if level > 0:
            wide = sides[a].to(tl.float64) / extent[a]
            there = (origin.to(tl.float64) + 0.5) * wide - 0.5
            ratio, origin = wide.to(tl.float32), there.to(tl.int32) & -2
            offset = (there - origin).to(tl.float32)
        ratios, origins, offsets = ratios + (ratio,), origins + (origin,), offsets + (offset,)
    value, of_fill, product, pulls, of_spans = zero, zero, zero, no_pulls(zero), (zero, zero, zero)
    for n in range(tl.max(total)):
        used, rest, weight, x, probes = n < total, n, share, spot[1], ()
        for b in tl.static_range(D):
            probes = probes + (_probe(spans[b], counts[b], rest % counts[b]),)
            rest, weight = rest // counts[b], weight * probes[b][1]
            x = plus(x, scaled(steps[b], probes[b][4]))
        at = ()
        for a in tl.static_range(D):
            at = at + (x[a] * ratios[a] + offsets[a],)
        cell = cell_of(origins, at, sides, TAPS, PADDING, D)
        if level == 0:
            taps = load_taps(planes[0], planes[1], sides, cell, used, outside, TAPS, PADDING, D)
        else:
            taps = load_taps(
                planes[2] + start,
                level_strides(sides),
                sides,
                cell,
                used,
                outside,
                TAPS,
                PADDING,
                D,
            )
        own, slopes = blend_taps(
            taps, cell, planes[0].dtype.element_ty.is_int(), grad is not None, TAPS, D
        )
        value += tl.where(used, weight * own, 0.0)
        if WITH_SHARE:
            of_fill += tl.where(
                used, weight * fill_share(sides, cell, used, outside, TAPS, PADDING, D), 0.0
            )
        if grad is not None:
            g = tl.where(used, grad * weight, 0.0)
            if sums is not None:
                if level == 0:
                    add_to_plane(sums[0], sums[1], sides, cell, used, outside, g, TAPS, PADDING, D)
                else:
                    add_to_plane(
                        sums[2] + start,
                        level_strides(sides),
                        sides,
                        cell,
                        used,
                        outside,
                        g,
                        TAPS,
                        PADDING,
                        D,
                    )
            pull = (
                g * slopes[0] * ratios[0],
                g * slopes[1] * ratios[1],
                g * slopes[2] * ratios[D - 1],
            )
            more, of_span, part = (pull,), (), g * tame(own)
            for b in tl.static_range(3):
                if b < D:
                    more = more + (scaled(pull, probes[b][0]),)
                    of_span = of_span + (
                        dot(pull, footprint[b]) * probes[b][2] + part * probes[b][3],
                    )
                else:
                    more, of_span = more + ((zero, zero, zero),), of_span + (zero,)
            pulls, of_spans, product = added(pulls, more), plus(of_spans, of_span), product + part
    of_lengths = ()
    for b in tl.static_range(3):
        of_lengths = of_lengths + (tl.where(spans[b % D] > 1, of_spans[b] / (1 << level), 0.0),)
    return value, pulls, of_fill, of_lengths, product


@triton.jit
def _filtered(
    planes: tl.tuple,
    sums: tl.tuple,
    extent: tl.tuple,
    spot: tl.tuple,
    footprint: tl.tuple,
    live: Value,
    outside: Value,
    grad: Value,
    WITH_SHARE: tl.constexpr,
    TAPS: tl.constexpr,
    PADDING: tl.constexpr,
    D: tl.constexpr,
) -> tl.tuple:
    lengths, zero = footprint[3], tl.zeros(live.shape, tl.float32)
    value, of_fill, pulls, of_lengths = zero, zero, no_pulls(zero), (zero, zero, zero)
    level, left, rises = tl.zeros((), tl.int32), live.to(tl.float32), (zero, zero, zero)
    while (tl.max(left) > 0) & (level <= MOST_LEVELS):
        passed_on, falls = _overflow(lengths, (1 << level).to(tl.float32), D)
        passed_on = tl.minimum(passed_on, left)
        share = left - passed_on
        own, more, filled, of_length, product = _at_level(
            planes,
            sums,
            extent,
            level,
            share,
            spot,
            footprint,
            outside,
            grad,
            WITH_SHARE,
            TAPS,
            PADDING,
            D,
        )
        value, of_fill = value + own, of_fill + filled
        if grad is not None:
            of_share = tl.where(share > 0, product / share, 0.0)
            of_length = plus(of_length, scaled(plus(rises, scaled(falls, -1.0)), of_share))
            pulls, of_lengths, rises = added(pulls, more), plus(of_lengths, of_length), falls
        level, left = level + 1, passed_on
    by_length = ((zero, zero, zero),)
    for b in tl.static_range(3):
        free = (lengths[b] > 0) & (lengths[b] < _LONGEST)
        by_length = by_length + (only(free, scaled(footprint[b], of_lengths[b] / lengths[b])),)
    return value, added(pulls, by_length), of_fill


@triton.jit
def read(
    planes: tl.tuple,
    sums: tl.tuple,
    extent: tl.tuple,
    spot: tl.tuple,
    footprint: tl.tuple,
    live: Value,
    outside: Value,
    grad: Value,
    WITH_SHARE: tl.constexpr,
    TAPS: tl.constexpr,
    PADDING: tl.constexpr,
    D: tl.constexpr,
) -> tl.tuple:
    """The values; their pulls, if there is a `grad`; and the fill's share in them, if asked.

    `planes` includes a pyramid if there is a `footprint`. `sums` are the planes of the image's
    gradient, which are added to, or None. `outside` is the fill, or None for zero. Where nothing is
    `live`, the pulls mean nothing.
    """
    if footprint is not None:
        value, pulls, of_fill = _filtered(
            planes, sums, extent, spot, footprint, live, outside, grad, WITH_SHARE, TAPS, PADDING, D
        )
    else:
        cell = cell_of(spot[0], spot[1], extent, TAPS, PADDING, D)
        taps = load_taps(planes[0], planes[1], extent, cell, live, outside, TAPS, PADDING, D)
        value, slopes = blend_taps(
            taps, cell, planes[0].dtype.element_ty.is_int(), grad is not None, TAPS, D
        )
        pulls, of_fill = no_pulls(value), 0.0
        if WITH_SHARE:
            of_fill = fill_share(extent, cell, live, outside, TAPS, PADDING, D)
        if grad is not None:
            pulls = scaled(slopes, grad), pulls[1], pulls[2], pulls[3]
            if sums is not None:
                add_to_plane(sums[0], sums[1], extent, cell, live, outside, grad, TAPS, PADDING, D)
    return (
        tl.where(live, value, 0.0 if outside is None else outside),
        pulls,
        tl.where(live, of_fill, 1.0),
    )
