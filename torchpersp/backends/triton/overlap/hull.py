"""The convex hull and the bounding box of two quads, and their gradients by the first quad.

Points that coincide share a gradient, as in reference/hull.py.
"""

import triton
import triton.language as tl

from ..core.common import Value


@triton.jit
def no_quad(like: Value) -> tl.tuple:
    zero = tl.zeros_like(like)
    return (zero, zero), (zero, zero), (zero, zero), (zero, zero)


@triton.jit
def _shared_out(gradient: tl.tuple, chosen: tl.tuple, x: Value, y: Value) -> tl.tuple:
    count, result = chosen[0], ()
    for n in tl.static_range(1, 8):
        count += chosen[n]
    x, y = x / count, y / count
    for n in tl.static_range(4):
        result = result + ((gradient[n][0] + chosen[n] * x, gradient[n][1] + chosen[n] * y),)
    return result


@triton.jit
def _pushed(gradient: tl.tuple, points: tl.tuple, at: tl.tuple, x: Value, y: Value) -> tl.tuple:
    chosen = ()
    for n in tl.static_range(8):
        apart = tl.abs(points[n][0] - at[0]) + tl.abs(points[n][1] - at[1])
        chosen = chosen + ((apart == 0).to(tl.float32),)
    return _shared_out(gradient, chosen, x, y)


@triton.jit
def _extreme(points: tl.tuple, way: Value) -> tl.tuple:
    """The lowest of the leftmost points; or, if `way` is -1, the highest of the rightmost."""
    x, y = points[0]
    for n in tl.static_range(1, 8):
        run = points[n][0] - x
        better = way * tl.where(run == 0, points[n][1] - y, run) < 0
        x, y = tl.where(better, points[n][0], x), tl.where(better, points[n][1], y)
    return x, y


@triton.jit
def _next(points: tl.tuple, here: tl.tuple, way: Value) -> tl.tuple:
    x, y = here
    least = tl.zeros_like(x) + float("inf")
    for n in tl.static_range(8):
        run = points[n][0] - here[0]
        slope = (points[n][1] - here[1]) / run
        better = (way * run > 0) & (
            tl.where(slope == least, way * (x - points[n][0]), slope - least) < 0
        )
        x, y = tl.where(better, points[n][0], x), tl.where(better, points[n][1], y)
        least = tl.where(better, slope, least)
    return x, y


@triton.jit
def hull_area(points: tl.tuple, BACKWARD: tl.constexpr) -> tl.tuple:
    """The hull's area and its gradient, by a walk along the lower chain and then the upper.

    Each half goes on while it can, and then takes a vertical step to the other.
    """
    here, level = _extreme(points, 1), points[0][1]
    area, gradient, way = tl.zeros_like(level), no_quad(level), tl.full((), 1, tl.int32)
    while way >= -1:
        there = _next(points, here, way)
        if tl.max((way * (there[0] - here[0]) > 0).to(tl.int32)) == 0:
            there, way = _extreme(points, -way), way - 2
        run, rise = (there[0] - here[0]) / 2, (there[1] - here[1]) / 2
        area -= run * ((here[1] - level) + (there[1] - level))
        if BACKWARD:
            gradient = _pushed(
                _pushed(gradient, points, here, rise, -run), points, there, rise, -run
            )
        here = there
    return area, gradient


@triton.jit
def diagonal_squared(points: tl.tuple) -> tl.tuple:
    """The squared diagonal of the points' bounding box, and its gradient."""
    total, gradient = tl.zeros_like(points[0][0]), no_quad(points[0][0])
    for a in tl.static_range(2):
        # Start from the last point, or the compiler hoists the own quad's part into scarce
        # registers.
        low, high = points[7][a], points[7][a]
        for n in tl.static_range(7):
            low, high = tl.minimum(low, points[n][a]), tl.maximum(high, points[n][a])
        total += (high - low) * (high - low)
        for end in tl.static_range(2):
            chosen, slope = (), (high - low) * (4 * end - 2)
            for n in tl.static_range(8):
                chosen = chosen + ((points[n][a] == (low, high)[end]).to(tl.float32),)
            gradient = _shared_out(gradient, chosen, slope * (1 - a), slope * a)
    return total, gradient
