"""The residuals of a template against an image, as in reference/residuals.py.

A thread takes one pixel at a time, with all its channels.
"""

from typing import Any

import triton
import triton.language as tl

from ....base import constants
from .. import launchers
from ..core.common import (
    Pointer,
    Strided,
    Strides,
    Value,
    Vector,
    apply_matrix,
    dot,
    load_row,
    only,
)
from ..warp.pixels import spatial

_STEEPNESS = tl.constexpr(1 / constants.EDGE_RAMP)


def pair_arguments(args: Any) -> launchers.Arguments:
    return {
        **spatial(template=args.template, image=args.image, weights=args.weights),
        **launchers.strided(homography=args.homography, index=args.index),
        "size": tuple(args.template.shape[:1:-1]),
        "extent": tuple(args.image.shape[:1:-1]),
        "images": args.image.shape[0],
        "channels": args.image.shape[1],
        "delta": args.delta,
        "D": args.image.ndim - 2,
    }


@triton.jit
def padded(values: tl.tuple) -> Vector:
    return values if len(values) == 3 else (values[0], values[1], tl.zeros_like(values[0]))


@triton.jit
def source_of(item: Value, index: Strided, images: Value) -> Value:
    source = item
    if index is not None:
        source = tl.minimum(tl.maximum(tl.load(index.at + item * index.strides[0]), 0), images - 1)
    return source


@triton.jit
def pixel_of(number: Value, size: tl.tuple, D: tl.constexpr) -> tl.tuple:
    """The coordinates of the pixel with this number, and whether there is such a pixel."""
    pixel = ()
    for a in tl.static_range(D):
        pixel, number = pixel + (number % size[a],), number // size[a]
    return pixel, number == 0


@triton.jit
def place_of(pixel: tl.tuple, strides: Strides) -> Value:
    """A pixel's offset within a channel."""
    offset = pixel[0] * strides[2]
    for a in tl.static_range(1, len(pixel)):
        offset += pixel[a] * strides[2 + a]
    return offset


@triton.jit
def located(
    homography: Strided,
    pixel: tl.tuple,
    exists: Value,
    size: tl.tuple,
    extent: tl.tuple,
    D: tl.constexpr,
) -> tl.tuple:
    """Where a template's pixel lies in the image.

    The results are: whether it is inside; its point p, its position and 1 / w, in float64; the
    pixel before that position, and the fractions past it; and the factors of its coverage, with
    their derivatives.
    """
    point = ()
    for a in tl.static_range(D):
        point = point + ((2 * pixel[a] + 1 - size[a]).to(tl.float64) / size[a],)
    tops, w = apply_matrix(homography, padded(point), D)
    live, over_w = exists & (w > 0), 1 / w
    for a in tl.static_range(D):
        live &= (tops[a] > 0) & (tops[a] < (extent[a] - 1) * w)
    position = only(live, (tops[0] * over_w, tops[1] * over_w, tops[2] * over_w))
    cell, fraction, ramp, rise = (), (), (), ()
    for a in tl.static_range(D):
        x, end = position[a], extent[a] - 1
        first = tl.minimum(x.to(tl.int32), end - 1)
        depth = (tl.minimum(x, end - x) * _STEEPNESS).to(tl.float32)
        cell, fraction = cell + (first,), fraction + ((x - first).to(tl.float32),)
        ramp = ramp + (tl.minimum(depth, 1.0),)
        rise = rise + (tl.where(depth < 1, tl.where(2 * x < end, _STEEPNESS, -_STEEPNESS), 0.0),)
    return live, point, position, tl.where(live, over_w, 0.0), cell, fraction, ramp, rise


@triton.jit
def product_of(values: tl.tuple, WITHOUT: tl.constexpr = -1) -> Value:
    result = tl.full(values[0].shape, 1, values[0].dtype)
    for n in tl.static_range(len(values)):
        if n != WITHOUT:
            result *= values[n]
    return result


@triton.jit
def given_weight(weights: Strided, item: Value, pixel: tl.tuple, live: Value) -> Value:
    given = live.to(tl.float32)
    if weights is not None:
        given = tl.load(
            weights.at + item * weights.strides[0] + place_of(pixel, weights.strides), live, 0.0
        )
    return given


@triton.jit
def neighbours_of(pixel: tl.tuple, size: tl.tuple, AXIS: tl.constexpr) -> tl.tuple:
    """The steps to the neighbours before and after, each 0 at its end, and their difference's
    scale.
    """
    back, on = (pixel[AXIS] > 0).to(tl.int32), (pixel[AXIS] < size[AXIS] - 1).to(tl.int32)
    return back, on, tl.where(back + on == 2, 0.25, 0.5) * size[AXIS]


@triton.jit
def tap_offset(strides: Strides, TAP: tl.constexpr, D: tl.constexpr) -> Value:
    offset = (TAP & 1) * strides[2] + (TAP >> 1 & 1) * strides[3]
    return offset + (TAP >> 2) * strides[D + 1]


@triton.jit
def _blended(
    at: Pointer, strides: Strides, fraction: tl.tuple, live: Value, D: tl.constexpr
) -> tl.tuple:
    """The image's value, and then its derivative along each axis."""
    rows = ()
    for tap in tl.static_range(1 << D):
        rows = rows + ((tl.load(at + tap_offset(strides, tap, D), live, 0).to(tl.float32),),)
    for a in tl.static_range(D):
        halved = ()
        for n in tl.static_range(len(rows) // 2):
            row = ()
            for k in tl.static_range(a + 1):
                row = row + (rows[2 * n][k] + fraction[a] * (rows[2 * n + 1][k] - rows[2 * n][k]),)
            halved = halved + (row + (rows[2 * n + 1][0] - rows[2 * n][0],),)
        rows = halved
    return rows[0]


@triton.jit
def residual_of(
    own: Pointer,
    own_strides: Strides,
    cell: Pointer,
    image_strides: Strides,
    pixel: tl.tuple,
    size: tl.tuple,
    fraction: tl.tuple,
    live: Value,
    delta: Value,
    D: tl.constexpr,
) -> tl.tuple:
    """One channel's residual.

    The results are: whether it counts; its value; that value clipped; Huber's weight; the
    template's slopes; and the image's slopes.
    """
    seen = _blended(cell, image_strides, fraction, live, D)
    value, slopes, image_slopes = seen[0] - tl.load(own, live, 0.0), (), ()
    for a in tl.static_range(D):
        back, on, factor = neighbours_of(pixel, size, a)
        step = own_strides[2 + a]
        rise = tl.load(own + on * step, live, 0.0) - tl.load(own - back * step, live, 0.0)
        slopes, image_slopes = slopes + (rise * factor,), image_slopes + (seen[1 + a],)
    slopes = padded(slopes)
    counts = live & (value * value + dot(slopes, slopes) < float("inf"))
    value = tl.where(counts, value, 0.0)
    clipped = tl.minimum(tl.maximum(value, -delta), delta)
    share = tl.where(clipped == value, 1.0, clipped / value)
    return counts, value, clipped, share, only(counts, slopes), only(counts, padded(image_slopes))


@triton.jit
def sharing_of(
    homography: Strided,
    position: Vector,
    over_w: Value,
    fraction: tl.tuple,
    size: tl.tuple,
    D: tl.constexpr,
) -> Value:
    """The factor for noise that neighbours share, as `_sharing` in reference/assess.py."""
    tilt, _ = load_row(homography, D, D, tl.float64)
    factors = ()
    for a in tl.static_range(D):
        row, _ = load_row(homography, a, D, tl.float64)
        square, f = 0.0, fraction[a]
        for b in tl.static_range(D):
            slope = ((row[b] - position[a] * tilt[b]) * over_w).to(tl.float32) * 2 / size[b]
            square += slope * slope
        spacing, own = tl.sqrt(square), f * f + (1 - f) * (1 - f)
        shared = (1 - f) * tl.maximum(1 + f - spacing, 0.0) + f * tl.maximum(2 - f - spacing, 0.0)
        factors = factors + (tl.where(spacing < 1, 1 / spacing, own + shared) / own,)
    return product_of(factors)
