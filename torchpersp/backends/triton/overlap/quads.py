"""The IoU of pairs of quads, a pair in each lane. reference/quad_meeting.py has the mathematics.

Each lane belongs to one quad, its *own*. A quad is four points, each x and y in float64. A loop
rotates a quad's list by one corner at a time, and works on its first edge.
"""

import triton
import triton.language as tl

from .. import launchers
from ..core.common import OWN_EPS, Pointer, Strided, Value, items_of_program
from ..core.constants import LEAST_RUN, ROUNDINGS
from .hull import diagonal_squared, hull_area, no_quad
from .ratios import ratio, shared_fraction, sign


@triton.jit
def _load(
    quads: Strided,
    valid: Strided,
    k: Value,
    n: Value,
    mask: Value,
) -> tl.tuple:
    """Load a quad, and say whether it is valid."""
    if valid is not None:
        mask &= tl.load(valid.at + k * valid.strides[0] + n * valid.strides[1], mask, 0) != 0
    quad = ()
    for i in tl.static_range(4):
        at = quads.at + k * quads.strides[0] + n * quads.strides[1] + i * quads.strides[2]
        x, y = tl.load(at, mask, 0.0), tl.load(at + quads.strides[3], mask, 0.0)
        quad = quad + ((x.to(tl.float64), y.to(tl.float64)),)
    return quad, mask


@triton.jit
def _turned(q: tl.tuple) -> tl.tuple:
    return q[1], q[2], q[3], q[0]


@triton.jit
def _signed_area(q: tl.tuple) -> Value:
    return (
        (q[2][0] - q[0][0]) * (q[3][1] - q[1][1]) - (q[2][1] - q[0][1]) * (q[3][0] - q[1][0])
    ) / 2


@triton.jit
def _depth(point: tl.tuple, q: tl.tuple, winding: Value) -> Value:
    left = (q[1][0] - q[0][0]) * (point[1] - q[0][1])
    right = (q[1][1] - q[0][1]) * (point[0] - q[0][0])
    rounding = (tl.abs(left) + tl.abs(right)) * (ROUNDINGS * OWN_EPS)
    no_length = (q[1][0] == q[0][0]) & (q[1][1] == q[0][1])
    return tl.where(
        tl.abs(left - right) > rounding, (left - right) * winding, no_length.to(tl.float64)
    )


@triton.jit
def _least_depth(own: tl.tuple, other: tl.tuple) -> Value:
    """The least, over the other's edges, of how deep the own quad reaches inside that edge.

    It is not positive if the quads lie apart.
    """
    winding, least = sign(_signed_area(other)), tl.zeros_like(own[0][0]) + 1
    for _ in range(4):
        deepest = _depth(own[0], other, winding)
        for i in tl.static_range(1, 4):
            deepest = tl.maximum(deepest, _depth(own[i], other, winding))
        least, other = tl.minimum(least, deepest), _turned(other)
    return least


@triton.jit
def _strip(q: tl.tuple) -> tl.tuple:
    run = q[1][0] - q[0][0]
    slope = tl.where(
        tl.abs(run) > tl.full((), LEAST_RUN, tl.float64), (q[1][1] - q[0][1]) / run, 0.0
    )
    return tl.minimum(q[0][0], q[1][0]), tl.maximum(q[0][0], q[1][0]), slope, sign(run)


@triton.jit
def _shared_area(a: tl.tuple, b: tl.tuple) -> Value:
    total = tl.zeros_like(a[0][0])
    for _ in range(4):
        p = _strip(a)
        for _ in range(4):
            q = _strip(b)
            low, high, offset = tl.maximum(p[0], q[0]), tl.minimum(p[1], q[1]), a[0][1] - b[0][1]
            first = offset + p[2] * (low - a[0][0]) - q[2] * (low - b[0][0])
            last = offset + p[2] * (high - a[0][0]) - q[2] * (high - b[0][0])
            twice = tl.abs(first) + tl.abs(last)
            twice = tl.where(first * last < 0, (first * first + last * last) / twice, twice)
            total += tl.where(high > low, p[3] * q[3] * (high - low) * twice, 0.0)
            b = _turned(b)
        a = _turned(a)
    return tl.abs(total) / 4


@triton.jit
def _pull_areas(
    own: tl.tuple, other: tl.tuple, of_area: Value, of_shared: Value, sums: tl.tuple
) -> tl.tuple:
    """Add to `sums` the gradients of the own area and of the shared one, each times its factor.

    An edge that moves outwards sweeps area along its whole length, and shared area along the part
    that lies in the other quad.
    """
    outwards, winding, zero = (
        sign(_signed_area(own)),
        sign(_signed_area(other)),
        tl.zeros_like(of_area),
    )
    for _ in range(4):
        first, last, share = zero, zero + 1, zero + 1
        for _ in range(4):
            start, end = _depth(own[0], other, winding), _depth(own[1], other, winding)
            crossing = start / (start - end)
            first = tl.maximum(first, tl.where((start < 0) & (end > 0), crossing, 0.0))
            last = tl.minimum(last, tl.where((start > 0) & (end < 0), crossing, 1.0))
            part = tl.where((start == 0) & (end == 0), zero + 0.5, zero)
            share, other = (
                tl.minimum(share, tl.where(tl.maximum(start, end) > 0, 1.0, part)),
                _turned(other),
            )
        length = of_shared * share * tl.maximum(last - first, 0.0)
        at_end = (length * (first + last) + of_area) / 2
        at_start = length + of_area - at_end
        x, y = outwards * (own[1][1] - own[0][1]), outwards * (own[0][0] - own[1][0])
        begins, ends = (
            (sums[0][0] + x * at_start, sums[0][1] + y * at_start),
            (sums[1][0] + x * at_end, sums[1][1] + y * at_end),
        )
        own, sums = _turned(own), (ends, sums[2], sums[3], begins)
    return sums


@triton.jit
def _measure(
    own: tl.tuple, other: tl.tuple, live: Value, KIND: tl.constexpr, BACKWARD: tl.constexpr
) -> tl.tuple:
    """The result, and in the backward pass its gradient by the own quads."""
    areas = tl.abs(_signed_area(own)), tl.abs(_signed_area(other))
    shared = tl.zeros_like(areas[0])
    meets = live & (tl.minimum(_least_depth(own, other), _least_depth(other, own)) > 0)
    # Among all the pairs of scattered quads, few blocks have one that meets.
    if tl.max(meets.to(tl.int32)) > 0:
        shared = tl.where(
            meets, tl.minimum(_shared_area(own, other), tl.minimum(areas[0], areas[1])), 0.0
        )
    union = areas[0] + areas[1] - shared
    result, of_own, of_shared = shared_fraction(areas, shared, KIND)
    gradient, of_size, of_offset = no_quad(shared), 0.0, (0.0, 0.0)
    if KIND == "giou":
        size, gradient = hull_area(own + other, BACKWARD)
        result -= ratio(size - tl.minimum(union, size), size)
        of_own, of_shared = of_own + ratio(1.0, size), of_shared - ratio(1.0, size)
        of_size = -ratio(ratio(union, size), size)
    elif KIND == "diou":
        size, gradient = diagonal_squared(own + other)
        x, y = tl.zeros_like(size), tl.zeros_like(size)
        for i in tl.static_range(4):
            x, y = x + (own[i][0] - other[i][0]) / 4, y + (own[i][1] - other[i][1]) / 4
        part = ratio(x * x + y * y, size)
        result, of_size, of_offset = (
            result - part,
            ratio(part, size),
            (-ratio(x, size) / 2, -ratio(y, size) / 2),
        )
    if BACKWARD:
        sums = ()
        for i in tl.static_range(4):
            sums = sums + (
                (gradient[i][0] * of_size + of_offset[0], gradient[i][1] * of_size + of_offset[1]),
            )
        gradient = _pull_areas(own, other, of_own, of_shared, sums)
    return tl.where(areas[0] + areas[1] < float("inf"), result, float("nan")), gradient


@launchers.kernel
def quad_kernel(
    own: Strided,
    other: Strided,
    own_valid: Strided,
    other_valid: Strided,
    pairs: Strided,
    sums: Pointer,
    rows: Value,
    columns: Value,
    parts: Value,
    count: Value,
    KIND: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Write `pairs`; or, if there are `sums`, read its gradient and write that of the own quads.

    Each own quad has `parts` lanes, which share out the other quads.
    """
    lanes, mask = items_of_program(count, BLOCK)
    part, n, k = lanes % parts, lanes // parts % rows, lanes // parts // rows
    quad, counts = _load(own, own_valid, k, n, mask)
    totals = no_quad(quad[0][0])
    for first in range(0, columns, parts):
        m = first + part
        at = pairs.at + k * pairs.strides[0] + n * pairs.strides[1] + m * pairs.strides[2]
        partner, live = _load(other, other_valid, k, m, counts & (m < columns))
        result, gradient = _measure(quad, partner, live, KIND, sums is not None)
        if sums is None:
            tl.store(
                at, tl.where(live, result, 0.0 if KIND == "iou" or KIND == "ios" else -1.0), mask
            )
        else:
            live &= result == result
            grad, more = tl.load(at, live, 0.0), ()
            for i in tl.static_range(4):
                x, y = tl.where(live, gradient[i][0], 0.0), tl.where(live, gradient[i][1], 0.0)
                more = more + ((totals[i][0] + grad * x, totals[i][1] + grad * y),)
            totals = more
    if sums is not None:
        for e in tl.static_range(8):
            tl.store(sums + 8 * lanes + e, totals[e // 2][e % 2], mask)
