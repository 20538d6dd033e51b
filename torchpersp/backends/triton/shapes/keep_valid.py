"""Any four points to a valid quad. reference/keep_valid.py has the mathematics and the names."""

import triton
import triton.language as tl
from torch import Tensor

from ...declaration import Gradients
from ...operators.keep_valid import KeepValidArgs, KeepValidOut
from ...steps import Steps
from ..core.common import Value
from ..core.constants import (
    AREA_MARGIN,
    FARTHEST_OFFSET,
    LEAST_MARGIN,
    MARGIN_USED,
    MOST_AREA,
    ROOT_ROUNDING,
    TURN_RELIEF,
)
from ..core.dual import (
    Dual,
    Duals,
    Source,
    add,
    at_least,
    at_most,
    constant,
    divide,
    linear,
    load_duals,
    magnitude,
    multiply,
    select,
    square,
    square_root,
    subtract,
    sums,
    times,
)
from .shaping import Shaping


@triton.jit
def _mirrored(x: Dual, side: Value) -> Dual:
    period = tl.zeros_like(x[0]) + side + side
    turns = (x[0] + 0.5) / period
    phase = turns - tl.floor(turns)
    folded = select(phase > 0.5, (period * (1 - phase) - 0.5, -x[1]), (period * phase - 0.5, x[1]))
    return select((x[0] >= -0.5) & (x[0] <= period / 2 - 0.5), x, folded)


@triton.jit
def _rounded_root(x: Dual) -> Dual:
    near = constant(x, ROOT_ROUNDING * ROOT_ROUNDING)
    root = square_root(at_least(magnitude(x), near))
    passing = linear(root, -TURN_RELIEF, TURN_RELIEF * ROOT_ROUNDING)
    rounded = linear(add(x, near), 0.5 / ROOT_ROUNDING)
    return select(x[0] > near[0], root, select(x[0] < -near[0], passing, rounded))


@triton.jit
def _point(given: tl.tuple, extent: tl.tuple, number: Value) -> tl.tuple:
    """One of the vertices, reflected into the image and bounded; and the base's vertex."""
    vertices, base, farthest = given
    raw, start, point = load_duals(vertices, number, 2), load_duals(base, number, 2), ()
    for a in tl.static_range(2):
        x = tl.where(tl.abs(raw[a][0]) < float("inf"), raw[a][0], float("nan")), raw[a][1]
        if extent is not None:
            x = _mirrored(x, extent[a])
        x = at_most(at_least(x, linear(start[a], 1, -farthest)), linear(start[a], 1, farthest))
        point = point + (x,)
    return point, start


@triton.jit
def _edge(given: tl.tuple, extent: tl.tuple, corner: Value, to: Value) -> tl.tuple:
    """An edge of the base, and how the offsets change it."""
    first, second = _point(given, extent, corner), _point(given, extent, to)
    at_start = sums(second[1], first[1], -1)
    return at_start, sums(sums(second[0], second[1], -1), sums(first[0], first[1], -1), -1)


@triton.jit
def _cross(a: Duals, b: Duals) -> Dual:
    return subtract(multiply(a[0], b[1]), multiply(a[1], b[0]))


@triton.jit
def _safe_step(given: tl.tuple, extent: tl.tuple, like: Dual) -> Dual:
    strain, falls, bends = constant(like, 0.5), constant(like, 0), constant(like, 0)
    for k in range(4):
        after, more_after = _edge(given, extent, k, (k + 1) % 4)
        before, more_before = _edge(given, extent, k, (k + 3) % 4)
        at_start = _cross(after, before)
        bend = divide(_cross(more_after, more_before), at_start)
        growth = add(_cross(more_after, before), _cross(after, more_before))
        fall = divide(linear(growth, -0.5), at_start)
        strain = at_least(strain, add(fall, _rounded_root(subtract(square(fall), bend))))
        falls, bends = add(falls, fall), add(bends, bend)
    change = subtract(divide(linear(bends, 0.25), strain), linear(falls, 0.5))
    area = at_most(linear(divide(change, strain), 1, 1), constant(strain, MOST_AREA))
    margin = linear(area, AREA_MARGIN, LEAST_MARGIN)
    knee = linear(margin, -1, 1)
    pressed = add(knee, multiply(margin, linear(divide(knee, strain), -MARGIN_USED, MARGIN_USED)))
    return select(strain[0] <= knee[0], constant(strain, 1), divide(pressed, strain))


@triton.jit
def _prepare(vertices: Source, base: Source, extent: tl.tuple, D: tl.constexpr) -> tl.tuple:
    first = load_duals(base, 0, 2)
    size = tl.zeros_like(first[0][0])
    for k in range(1, 4):
        x, y = sums(load_duals(base, k, 2), first, -1)
        size = tl.maximum(size, tl.maximum(tl.abs(x[0]), tl.abs(y[0])))
    given = vertices, base, size * FARTHEST_OFFSET
    return given, _safe_step(given, extent, first[0])


@triton.jit
def _vertex(prepared: tl.tuple, extent: tl.tuple, number: Value, D: tl.constexpr) -> Duals:
    given, step = prepared
    point, start = _point(given, extent, number)
    drawn, kept = sums(start, times(sums(point, start, -1), step)), ()
    for a in tl.static_range(2):
        value, slope = drawn[a]
        if extent is not None:  # Rounding must not put a vertex outside.
            last = tl.zeros_like(value) + extent[a] - 0.5
            value = tl.where(value < -0.5, -0.5, tl.where(value > last, last, value))
        kept = kept + (select(step[0] == 1, point[a], (value, slope)),)
    return kept


def forward(args: KeepValidArgs, out: KeepValidOut) -> Steps:
    shaping = Shaping(_prepare, _vertex, args.vertices, args.base, out.valid, args.within)
    return shaping.forward(out.kept)


def backward(args: KeepValidArgs, saved: KeepValidOut, grad: Tensor, grads: Gradients) -> Steps:
    shaping = Shaping(_prepare, _vertex, args.vertices, args.base, saved.valid, args.within)
    return shaping.backward(grad, grads.get("vertices"), grads.get("base"))
