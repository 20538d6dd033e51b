"""The best perspective map of one item's pairs, as in reference/least_squares.py.

A *cloud* is a pointer to some points, their centre, and the matrix that normalises them from there.
*Pairs* are two clouds, a pointer to the weights, one over their sum, and their number. With no
weights a number replaces their pointer, since the compiler refuses None in a tuple that is
returned. Points are read in blocks ``(BLOCK, 4)``, in homogeneous coordinates.
"""

import triton
import triton.language as tl

from ..core.common import Pointer, Value
from ..core.constants import (
    CLEAR_GAIN,
    CLOSE_FIT,
    FAIR_FIT,
    GAUSS_STEPS,
    HOMOGENEOUS_SHIFT,
    HOMOGENEOUS_STEPS,
    MOST_DESCENTS,
    MOST_SURE,
    SETTLED_GAIN,
    SPIRAL_STARTS,
    SPIRAL_WORK,
    STILL_GAIN,
    ZERO_COST,
)
from ..core.tiles import indices, inverse, product, unit

BLOCK = tl.constexpr(16)
ALGEBRAIC, GAUSS, NEWTON = map(tl.constexpr, (-1, 0, 1))  # These are the kinds of Hessian.


@triton.jit
def weights_at(pairs: tl.tuple, rows: Value) -> Value:
    """The normalised weights of these rows, as ``(BLOCK, 1)``."""
    if pairs[2].dtype.is_ptr():
        weights = tl.load(pairs[2] + rows, rows < pairs[4], 0).to(tl.float64)
    else:
        weights = (rows < pairs[4]).to(tl.float64)
    # The scale is not finite if no pair has weight, and callers mask their loads by the result.
    return tl.where(rows < pairs[4], weights * pairs[3], 0.0)


@triton.jit
def given_at(cloud: tl.tuple, rows: Value, wanted: Value, D: tl.constexpr) -> Value:
    axes = tl.arange(0, 4)[None, :]
    at = cloud[0] + rows.to(tl.int64) * D + axes
    return tl.load(at, wanted & (axes < D), 0.0).to(tl.float64)


@triton.jit
def normalised(cloud: tl.tuple, given: Value) -> Value:
    return with_last(product(given - cloud[1][None, :], tl.trans(cloud[2])), 1.0)


@triton.jit
def block_at(pairs: tl.tuple, first: Value, D: tl.constexpr) -> tl.tuple:
    """A block of both sides' points, and their weights. Unused pairs are put at the centre."""
    rows = first + tl.arange(0, BLOCK)[:, None]
    weights, sides = weights_at(pairs, rows), ()
    for side in tl.static_range(2):
        given = given_at(pairs[side], rows, weights != 0, D)
        sides = sides + (
            normalised(pairs[side], tl.where(weights != 0, given, pairs[side][1][None, :])),
        )
    return sides[0], sides[1], weights


@triton.jit
def last_of(points: Value) -> Value:
    return tl.sum(tl.where(tl.arange(0, 4)[None, :] == 3, points, 0.0), 1)[:, None]


@triton.jit
def with_last(points: Value, last: Value) -> Value:
    return tl.where(tl.arange(0, 4)[None, :] == 3, last, points)


@triton.jit
def equations(pairs: tl.tuple, m: Value, kind: Value, D: tl.constexpr) -> tl.tuple:
    """The cost, the least denominator, and the gradient and Hessian of half the cost."""
    r, c = indices(4)
    cost, least = tl.zeros((), tl.float64), tl.full((), 1, tl.float64)
    gradient, blocks = tl.zeros((4, 4), tl.float64), tl.zeros((16, 16), tl.float64)
    for first in range(0, pairs[4], BLOCK):
        x, y, weights = block_at(pairs, first, D)
        h = product(x, tl.trans(m))
        w = last_of(h)
        residuals = with_last(h / w - y, 0.0)
        images, bends = (
            with_last(tl.where(kind == ALGEBRAIC, y, h / w), 0.0),
            residuals * (kind == NEWTON),
        )
        cost, least = cost + tl.sum(weights * residuals * residuals), tl.minimum(least, tl.min(w))
        pulls = with_last(residuals, -tl.sum(residuals * images, 1)[:, None]) * (weights / w)
        gradient += product(tl.trans(pulls), x)
        sides = with_last(-images - bends, tl.sum(images * (images + 2 * bends), 1)[:, None])
        by_rows = tl.where((c == 3)[None], sides[:, :, None], unit()[None])
        by_rows = tl.where((r == 3)[None], sides[:, None, :], by_rows)
        by_rows = tl.reshape(by_rows, (BLOCK, 16)) * (weights / (w * w))
        blocks += product(tl.trans(by_rows), tl.reshape(x[:, :, None] * x[:, None, :], (BLOCK, 16)))
    hessian = tl.reshape(tl.permute(tl.reshape(blocks, (4, 4, 4, 4)), (0, 2, 1, 3)), (16, 16))
    return tl.where(cost == cost, cost, float("inf")), least, gradient, hessian


@triton.jit
def free_entries(with_tilt: Value, D: tl.constexpr) -> Value:
    entries = tl.arange(0, 16)
    r, c = entries // 4, entries % 4
    return tl.where(r == 3, (c < D) & with_tilt, (r < D) & ((c < D) | (c == 3)))


@triton.jit
def applied(inverse_hessian: Value, gradient: Value) -> Value:
    return tl.reshape(tl.sum(inverse_hessian * tl.reshape(gradient, (16,))[None, :], 1), (4, 4))


@triton.jit
def untilted() -> Value:
    r, c = indices(4)
    return ((r == 3) & (c == 3)).to(tl.float64)


@triton.jit
def _descend(pairs: tl.tuple, trial: Value, D: tl.constexpr) -> tl.tuple:
    """Descend from a start. Return the matrix, its cost, and whether it is a minimum, and folds."""
    r, c = indices(16)
    m, zero = trial, tl.zeros((), tl.float64)
    cost, least, damping = zero + float("inf"), zero, zero + 0.1
    gradient, hessian = tl.zeros((4, 4), tl.float64), tl.zeros((16, 16), tl.float64)
    n, positive = tl.zeros((), tl.int32), tl.full((), 1, tl.int1)
    while n <= MOST_DESCENTS:
        _, _, pull, stiffness = equations(pairs, trial, GAUSS, D)
        top = free_entries(n < 0, D)  # A constant mask would hold scalar registers throughout.
        trial -= applied(inverse(stiffness, top)[0], pull)
        there = equations(pairs, trial, tl.where(n < GAUSS_STEPS, GAUSS, NEWTON), D)
        better = (n == 0) | (positive & (there[0] < cost))
        if better:
            m, cost, least, gradient, hessian = trial, there[0], there[1], there[2], there[3]
        damping = tl.where(better, damping / 10, tl.maximum(10 * damping, 0.1))
        added = damping * cost / tl.sum(tl.where(indices(4)[0] == 3, m * m, 0.0))
        softness, positive = inverse(
            hessian + tl.where((r == c) & (r >= 12), added, 0.0), free_entries(n >= 0, D)
        )
        step = applied(softness, gradient)
        still = (
            positive & (damping <= 1) & (tl.sum(step * gradient) <= cost * STILL_GAIN + ZERO_COST)
        )
        trial, n = m - step, tl.where(still, MOST_DESCENTS, n) + 1
    trial, settled = m, positive
    for last in range(2):
        own, _, gradient, hessian = equations(pairs, trial, NEWTON, D)
        softness, positive = inverse(hessian, free_entries(last >= 0, D))
        step = applied(softness, gradient)
        still = tl.sum(step * gradient) <= own * SETTLED_GAIN + 100 * ZERO_COST
        trial, settled = trial - step, positive & still & (own <= cost * 1.001 + 100 * ZERO_COST)
    return tl.where(settled, trial, m), cost, settled, least <= 0


@triton.jit
def store_starts(starts: Pointer, pairs: tl.tuple, white: tl.tuple, D: tl.constexpr) -> None:
    """Write the first three starts: the algebraic fit's tilt, no tilt, and the homogeneous fit's.

    Each has D entries. `white` is the pairs with the destination whitened.
    """
    rows, columns = indices(16)
    _, _, gradient, hessian = equations(pairs, untilted(), ALGEBRAIC, D)
    algebraic = -applied(inverse(hessian, free_entries(True, D))[0], gradient)
    hessian = equations(white, untilted(), ALGEBRAIC, D)[3] + tl.where(
        rows == columns, HOMOGENEOUS_SHIFT, 0.0
    )
    softness, _ = inverse(hessian, free_entries(True, D) | (tl.arange(0, 16) == 15))
    m = untilted()
    for _ in range(HOMOGENEOUS_STEPS):
        m = applied(softness, m)
        m /= tl.sum(m * untilted())
    r, c = indices(4)
    for n in tl.static_range(3):
        tl.store(starts + n * D + c + 0 * r, (algebraic, 0.0, m)[n], (r == 3) & (c < D))


@triton.jit
def store_spiral(spiral: Pointer, TILTS: tl.constexpr) -> None:
    """Write the further starts. A CUDA graph could not use a tensor that was kept between calls."""
    if tl.program_id(0) == 0:
        for n in tl.static_range(len(TILTS)):
            tl.store(spiral + n, tl.full((), TILTS[n], tl.float64))


@triton.jit
def search(
    pairs: tl.tuple,
    starts: Pointer,
    spiral: Pointer,
    used: Value,
    least_variance: Value,
    wanted: Value,
    UNFOLDED: tl.constexpr,
    D: tl.constexpr,
) -> tl.tuple:
    """The best matrix, and whether it is a minimum."""
    r, c = indices(4)
    best, lowest, n = untilted(), tl.full((), float("inf"), tl.float64), tl.zeros((), tl.int32)
    more, places = tl.where(wanted, n, -1), tl.minimum(c, D - 1) + 0 * r
    starts, spiral = starts + places, spiral + places
    while n <= more:
        tilt = tl.load(starts + n * D) if n < 3 else tl.load(spiral + (n - 3) * (D + 1))
        m, cost, usable, folds = _descend(
            pairs, untilted() + tilt * (r // 3 * tl.minimum(tl.maximum(D - c, 0), 1)), D
        )
        if UNFOLDED:
            usable &= ~folds
        cost = tl.where(usable, cost, float("inf"))
        if n == 0:
            misfit = tl.where(
                folds, float("inf"), cost / (tl.minimum(used, MOST_SURE) * least_variance)
            )
            others = tl.minimum(tl.full((), SPIRAL_WORK, tl.float32) / used, SPIRAL_STARTS).to(
                tl.int32
            )
            more = tl.where(misfit < CLOSE_FIT, 0, tl.where(misfit < FAIR_FIT, 2, 2 + others))
        better = (n == 0) | (cost < lowest * CLEAR_GAIN)
        best, lowest = tl.where(better, m, best), tl.where(better, cost, lowest)
        n += 1
    return best, lowest < float("inf")
