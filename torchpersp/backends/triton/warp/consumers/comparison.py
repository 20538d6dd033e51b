"""Comparing warped values with their targets, as in base/comparison.py.

*Moments* are a total weight, the weighted means of both sides, and their three centred products. An
item's *statistics* are listed in operators/photometric.py.
"""

import triton
import triton.language as tl

from ...core.common import Pointer, Value
from ..strips import by_warp, part_of_warp

# For "zncc" a warp writes these sums: of the given weights, and of the weights; then a shift for
# each image; and then, where x and t are the images' values less those shifts, x, t, xx, tt and xt.
MOMENT_SUMS = tl.constexpr(9)


@triton.jit
def error(difference: Value, delta: Value, KIND: tl.constexpr) -> tl.tuple:
    """One value's error, and its derivative."""
    if KIND == "mse":
        value, slope = difference * difference, 2 * difference
    elif KIND == "l1":
        value = tl.abs(difference)
        slope = (difference > 0).to(tl.float32) - (difference < 0).to(tl.float32)
    else:
        slope = tl.where(
            difference > delta, delta, tl.where(difference < -delta, -delta, difference)
        )
        value = slope * (difference - 0.5 * slope)
    return value, slope


@triton.jit
def over(top: Value, bottom: Value, otherwise: Value) -> Value:
    return tl.where(bottom != 0, top / bottom, otherwise)


@triton.jit
def with_pair(moments: tl.tuple, x: Value, t: Value, weight: Value) -> tl.tuple:
    """Add a pair of values to the moments, by Welford's method.

    Each mean is kept as a `rough` value and a small rest, so that it keeps its digits.
    """
    total, rough, rest, products = moments
    step_x, step_t = (x - rough[0]) - rest[0], (t - rough[1]) - rest[1]
    share, kept = over(weight, total + weight, 0.0), over(total, total + weight, 0.0)
    lever = total * share
    products = (
        products[0] + lever * step_x * step_x,
        products[1] + lever * step_t * step_t,
        products[2] + lever * step_x * step_t,
    )
    # A pair that outweighs all before it is nearer to the mean, so it becomes the rough value.
    leads = weight > total
    rough = tl.where(leads, x, rough[0]), tl.where(leads, t, rough[1])
    rest = (
        tl.where(leads, -step_x * kept, rest[0] + step_x * share),
        tl.where(leads, -step_t * kept, rest[1] + step_t * share),
    )
    return total + weight, rough, rest, products


@triton.jit
def store_moments(parts: Pointer, given: Value, moments: tl.tuple, channels: Value) -> None:
    total, rough, rest, products = moments
    weight, at, offsets = by_warp(total), parts + part_of_warp() * MOMENT_SUMS, ()
    tl.store(at, tl.sum(by_warp(given), 1))
    tl.store(at + 1, tl.sum(weight, 1) / channels)
    # The shifts are one thread's values, since a mean could differ between threads in its last bit.
    heaviest = weight == tl.max(weight, 1)[:, None]
    for n in tl.static_range(2):
        shift = tl.max(tl.where(heaviest, by_warp(rough[n]), -float("inf")), 1)
        offsets = offsets + (by_warp(rough[n]) - shift[:, None] + by_warp(rest[n]),)
        tl.store(at + 2 + n, shift)
        tl.store(at + 4 + n, tl.sum(weight * offsets[n], 1) / channels)
    for n in tl.static_range(3):
        product = by_warp(products[n]) + weight * offsets[n % 2] * offsets[(n + 1) // 2]
        tl.store(at + 6 + n, tl.sum(product, 1) / channels)


@triton.jit
def load_statistics(statistics: Pointer) -> tl.tuple:
    """An item's loss; and for each side its mean, as a rough value and a rest, and its scale."""
    sides = ()
    for n in tl.static_range(2):
        mean, scale = tl.load(statistics + 3 + n), tl.load(statistics + 5 + n).to(tl.float32)
        rough = mean.to(tl.float32)
        sides = sides + ((rough, (mean - rough).to(tl.float32), scale),)
    return tl.load(statistics + 2).to(tl.float32), sides[0], sides[1]


@triton.jit
def derivatives(x: Value, t: Value, known: tl.tuple, delta: Value, KIND: tl.constexpr) -> tl.tuple:
    """The derivatives of the loss by a value, by its target and by its weight.

    All are times the total weight, and the first two are for a weight of 1. `known` is from
    `load_statistics`. With standardised values u and v of correlation rho, "zncc" is 1 - rho, and
    its derivative by u is rho u - v.
    """
    loss, ours, theirs = known
    if KIND == "zncc":
        u, v = (x - ours[0] - ours[1]) * ours[2], (t - theirs[0] - theirs[1]) * theirs[2]
        rho = 1 - loss
        by_weight = rho / 2 * (u * u + v * v) - u * v
        result = (rho * u - v) * ours[2], (rho * v - u) * theirs[2], by_weight
    else:
        value, slope = error(x - t, delta, KIND)
        result = slope, -slope, value - loss
    return result
