"""A constrained shape's steps. reference/move.py has the mathematics; the names here are the same.

A program moves one item. Its points are a tile of dual numbers, with a row for each vertex and four
columns, of which the unused ones are zero. In the backward pass, each program differentiates by one
parameter.
"""

import math
from typing import get_args

import triton
import triton.language as tl
from torch import Tensor

from ....base.moves import Kind
from ....base.squashing import LOG_SIZE
from ...declaration import Gradients
from ...operators.move import MoveArgs, MoveOut
from ...steps import Step, Steps
from .. import launchers
from ..core.angles import angle_of, cos_and_sin
from ..core.common import Pointer, Strided, Value, advanced
from ..core.constants import (
    LEAST_RATE,
    MOST_SHEAR,
    MOST_SHIFT,
    MOST_SIZE,
    MOST_STEP_TILT,
    NO_LIMIT,
    SATURATED,
)
from ..core.dual import (
    Dual,
    add,
    at_least,
    at_most,
    constant,
    divide,
    linear,
    magnitude,
    multiply,
    select,
    square,
    square_root,
    subtract,
)
from ..core.tiles import indices, inverse, product, unit
from .decode import squash

_KINDS = get_args(Kind)
_SLIDE, _TILT, _GROW, _STRETCH, _SHEAR, _TURN, _SHIFT = map(tl.constexpr, range(len(_KINDS)))
_LOG_SIZE, _TAU = tl.constexpr(LOG_SIZE), tl.constexpr(math.tau)


@triton.jit
def _row(m: Value, number: Value) -> Value:
    return tl.sum(tl.where(tl.arange(0, m.shape[0])[:, None] == number, m, 0.0), 0)[None, :]


@triton.jit
def _coordinate(points: Dual, readers: Value, number: Value) -> Dual:
    """Each point's coordinate along one direction, repeated in every column."""
    reader, zero = _row(readers, number), tl.zeros_like(points[0])
    value, slope = tl.sum(points[0] * reader, 1), tl.sum(points[1] * reader, 1)
    return value[:, None] + zero, slope[:, None] + zero


@triton.jit
def _largest(x: Dual) -> Dual:
    """The maximum. Entries that tie share the derivative."""
    value = tl.max(x[0])
    is_tied = x[0] == value
    return value, tl.sum(tl.where(is_tied, x[1], 0.0)) / tl.sum(is_tied.to(tl.float64))


@triton.jit
def _least(x: Dual) -> Dual:
    return linear(_largest(linear(x, -1)), -1)


@triton.jit
def _relu(x: Dual) -> Dual:
    return select(x[0] > 0, x, constant(x, 0))


@triton.jit
def _rows(points: Dual, FLOATS: tl.constexpr) -> Dual:
    """The differences of all pairs of points if the shape may shift; or else each point and its
    negative.
    """
    value, slope = points[0][:, None, :], points[1][:, None, :]
    if FLOATS:
        rows = value - points[0][None, :, :], slope - points[1][None, :, :]
    else:
        rows = linear((value, slope), 1 - 2 * tl.arange(0, 2)[None, :, None])
    return rows


@triton.jit
def _room(box: tl.tuple, like: Value, FLOATS: tl.constexpr) -> Dual:
    ahead, behind, zero = box[0][None, :, :], box[1][None, :, :], tl.zeros_like(like)
    room = (
        ahead + behind if FLOATS else tl.where(tl.arange(0, 2)[None, :, None] == 0, ahead, behind)
    )
    return room + zero, zero


@triton.jit
def _linear_limits(rates: Dual, slack: Dual) -> tl.tuple:
    limits, least = divide(slack, rates), constant(rates, LEAST_RATE)[0]
    low = _largest(select(rates[0] < -least, limits, constant(rates, -NO_LIMIT)))
    return low, _least(select(rates[0] > least, limits, constant(rates, NO_LIMIT)))


@triton.jit
def _angle(x: Dual, y: Dual) -> Dual:
    return angle_of(x[0], y[0]), (x[0] * y[1] - y[0] * x[1]) / (x[0] * x[0] + y[0] * y[0])


@triton.jit
def _angle_limits(cos: Dual, sin: Dual, room: Dual) -> tl.tuple:
    excess2 = subtract(add(square(cos), square(sin)), square(room))
    binds, far = excess2[0] > constant(room, LEAST_RATE)[0], constant(room, NO_LIMIT)
    half_width, peak = _angle(room, square_root(excess2)), _angle(cos, sin)
    ahead = select(peak[0] >= 0, peak, linear(peak, 1, _TAU))
    behind = select(peak[0] <= 0, linear(peak, -1), linear(peak, -1, _TAU))
    low = _least(select(binds, _relu(subtract(behind, half_width)), far))
    return linear(low, -1), _least(select(binds, _relu(subtract(ahead, half_width)), far))


@triton.jit
def _mirrored(x: Dual, low: Dual, high: Dual) -> Dual:
    room, is_above = _relu(subtract(high, low)), x[0] > high[0]
    excess = select(is_above, subtract(x, high), subtract(low, x))
    length = square_root(linear(add(square(excess), square(room)), 1, LEAST_RATE * LEAST_RATE))
    back = divide(multiply(excess, room), length)
    return select(is_above, subtract(high, back), select(x[0] < low[0], add(low, back), x))


@triton.jit
def _turned(
    points: Dual, value: Dual, cos: Dual, sin: Dual, box: tl.tuple, FLOATS: tl.constexpr
) -> Dual:
    if box is not None:
        rest = _rows(subtract(points, cos), FLOATS)
        room = subtract(_room(box, rest[0], FLOATS), rest)
        low, high = _angle_limits(_rows(cos, FLOATS), _rows(sin, FLOATS), room)
        value = _mirrored(value, low, high)
    factors = cos_and_sin(value)
    return add(add(points, multiply(linear(factors[0], 1, -1), cos)), multiply(factors[1], sin))


@triton.jit
def _logarithm(limit: Dual) -> Dual:
    """The logarithm of the factor by which a step of `limit` scales a length."""
    factor = at_least(linear(limit, 1, 1), constant(limit, 1 / MOST_SIZE))
    return tl.log(factor[0]), factor[1] / factor[0]


@triton.jit
def _limits(
    points: Dual, velocity: Dual, denominator: Dual, box: tl.tuple, FLOATS: tl.constexpr
) -> tl.tuple:
    """The range of s for which (x + s velocity) / (1 + s denominator) stays in the box."""
    reaches = _rows(points, FLOATS)
    room, denominators = (
        _room(box, reaches[0], FLOATS),
        (denominator[0][:, None, :], denominator[1][:, None, :]),
    )
    rates = subtract(_rows(velocity, FLOATS), multiply(room, denominators))
    return _linear_limits(rates, subtract(room, reaches))


@triton.jit
def _deformed(
    points: Dual,
    value: Dual,
    kind: Value,
    height: Dual,
    along: Value,
    box: tl.tuple,
    FLOATS: tl.constexpr,
) -> Dual:
    """Take one of the steps before the turns.

    All take x to (x + s velocity) / (1 + s denominator).
    """
    projects, scales = kind <= _TILT, (kind == _GROW) | (kind == _STRETCH)
    height = select(projects, divide(height, _largest(magnitude(height))), height)
    denominator, most_tilt = (
        select(projects, height, constant(height, 0)),
        constant(value, MOST_STEP_TILT),
    )
    velocity = select(kind == _GROW, points, linear(height, tl.where(kind == _TILT, 0.0, along)))
    bound = select(scales, constant(value, _LOG_SIZE), constant(value, MOST_SHEAR))
    value = squash((value,), select(projects, most_tilt, bound), "each")[0]
    if box is not None:
        low, high = _limits(points, velocity, denominator, box, FLOATS)
        low, high = select(scales, _logarithm(low), low), select(scales, _logarithm(high), high)
        low = select(projects, at_least(low, linear(most_tilt, -1)), low)
        high = select(projects, at_most(high, most_tilt), high)
        value = select(projects & FLOATS, value, _mirrored(value, low, high))
    value = select(scales, (tl.exp(value[0]) - 1, tl.exp(value[0]) * value[1]), value)
    return divide(
        add(points, multiply(value, velocity)), linear(multiply(value, denominator), 1, 1)
    )


@triton.jit
def _shifted(points: Dual, value: Dual, along: Value, box: tl.tuple) -> Dual:
    value = squash((value,), constant(value, MOST_SHIFT), "each")[0]
    velocity = linear(constant(points, 1), along)
    if box is not None:
        low, high = _limits(points, velocity, constant(points, 0), box, False)
        value = _mirrored(value, low, high)
    return add(points, multiply(value, velocity))


@triton.jit
def _step(inputs: Strided, varied: Value, CODES: tl.constexpr, n: Value) -> tl.tuple:
    """The value of step n, and its fields."""
    value = tl.load(inputs.at + n * inputs.strides[1]).to(tl.float64), (varied == n).to(tl.float64)
    step = (at_most(at_least(value, constant(value, -SATURATED)), constant(value, SATURATED)),)
    for field in tl.static_range(3):
        step = step + ((tl.full((), CODES[field], tl.int64) >> 3 * n & 7).to(tl.int32),)
    return step


@triton.jit
def _directions(points: Value, SPANNING: tl.constexpr, D: tl.constexpr) -> tl.tuple:
    """The steps' directions, and their dual basis, which gives a point's coordinates along them."""
    directions, readers = unit(), unit()
    if len(SPANNING) > 0:
        r, _ = indices(4)
        rest = tl.where(r < D, unit(), 0.0)
        for n in tl.static_range(D):
            if n < len(SPANNING):
                edge = _row(points, SPANNING[n % len(SPANNING)])
                vector = product(edge, rest)
            else:
                vector = _row(rest, tl.argmax(tl.sum(rest * rest, 1), 0))
            vector /= tl.sqrt(tl.sum(vector * vector))
            rest -= tl.trans(vector) * vector
            directions = tl.where(r == n, edge if n < len(SPANNING) else vector, directions)
        gram = product(directions, tl.trans(directions))
        readers = product(inverse(gram, tl.arange(0, 4) < D)[0], directions)
    return directions, readers


@triton.jit
def _tile_of(vertices: Strided, item: Value, D: tl.constexpr) -> Value:
    k, a = tl.arange(0, 1 << D)[:, None], tl.arange(0, 4)[None, :]
    at = (
        vertices.at + item * vertices.strides[0] + k * vertices.strides[1] + a * vertices.strides[2]
    )
    return tl.load(at, a < D, 0.0).to(tl.float64)


@launchers.kernel
def move_kernel(
    inputs: Strided,
    base: Strided,
    extent: tl.tuple,
    grad: Strided,
    out: Pointer,
    STEPS: tl.constexpr,
    TURNS: tl.constexpr,
    CODES: tl.constexpr,
    PINNED: tl.constexpr,
    ANCHOR: tl.constexpr,
    SPANNING: tl.constexpr,
    D: tl.constexpr,
) -> None:
    """Write the vertices; or, given their `grad`, the gradient of the parameters.

    `CODES` packs the steps into one integer for each field of a step, at three bits a step. `TURNS`
    is the range of the steps that turn; those after it shift.
    """
    FLOATS: tl.constexpr = ANCHOR is None
    program, k, a = (
        tl.program_id(0).to(tl.int64),
        tl.arange(0, 1 << D)[:, None],
        tl.arange(0, 4)[None, :],
    )
    item, varied = (program, -1) if grad is None else (program // STEPS, program % STEPS)
    start = _tile_of(base, item, D)
    centre = tl.sum(start, 0)[None, :] / (1 << D)
    origin = centre if ANCHOR is None else _row(start, ANCHOR)
    radius, box = tl.sqrt(tl.sum((start - centre) * (start - centre)) / (1 << D)), None
    if extent is not None:
        sides = tl.where(a == 0, extent[0], tl.where(a == 1, extent[1], extent[D - 1]))
        far = tl.where(a < D, sides.to(tl.float64) - 0.5, 0.0)
        box = (far - origin) / radius, tl.where(a < D, origin + 0.5, 0.0) / radius
    points = (start - origin) / radius, tl.zeros_like(start)
    directions, readers = _directions(points[0], SPANNING, D)

    stays = (PINNED >> k & 1) == 1
    if grad is not None:
        pulls = tl.where(stays, 0.0, radius * _tile_of(grad, item, D))

    inputs = advanced(inputs, item * inputs.strides[0])
    for n in range(TURNS[0]):
        value, kind, read, way = _step(inputs, varied, CODES, n)
        height, along = _coordinate(points, readers, read), _row(directions, way)
        points = _deformed(points, value, kind, height, along, box, FLOATS)
    for n in range(TURNS[0], TURNS[1]):
        value, kind, read, way = _step(inputs, varied, CODES, n)
        height, across = _coordinate(points, readers, read), _row(directions, read)
        other, along = _coordinate(points, readers, way), _row(directions, way)
        cos = add(linear(height, across), linear(other, along))
        sin = subtract(linear(height, along), linear(other, across))
        points = _turned(points, value, cos, sin, box, FLOATS)
    for n in range(TURNS[1], STEPS):
        value, kind, read, way = _step(inputs, varied, CODES, n)
        points = _shifted(points, value, _row(directions, way), box)

    if grad is None:
        vertices = origin + radius * points[0]
        if extent is not None:  # Rounding must not put a vertex outside.
            vertices = tl.where(vertices < -0.5, -0.5, tl.where(vertices > far, far, vertices))
        tl.store(out + item * (D << D) + k * D + a, tl.where(stays, start, vertices), a < D)
    else:
        tl.store(out + program, tl.sum(pulls * points[1]))


def _launch(args: MoveArgs, out: Tensor, grad: Tensor | None) -> Step:
    steps, anchor, spanning = args.moves()
    fields = zip(*[(_KINDS.index(step.kind), step.read, step.along) for step in steps])
    return launchers.launch(
        move_kernel,
        (len(out) * (1 if grad is None else len(steps)),),
        out,
        maxnreg=launchers.ALL_REGISTERS,
        # There is one thread for each entry of the largest tile.
        threads=4 * args.base.shape[1] ** 2,
        # Fused multiply-adds would break the ties between a box's vertices that the reference has.
        enable_fp_fusion=False,
        **launchers.strided(inputs=args.params, base=args.base, grad=grad),
        extent=None if args.within is None else tuple(args.within[::-1]),
        out=out,
        STEPS=len(steps),
        TURNS=tuple(
            sum(_KINDS.index(step.kind) < end.value for step in steps) for end in (_TURN, _SHIFT)
        ),
        CODES=tuple(sum(code << 3 * n for n, code in enumerate(field)) for field in fields),
        PINNED=args.pinned,
        ANCHOR=anchor,
        SPANNING=spanning,
        D=args.base.shape[2],
    )


def forward(args: MoveArgs, out: MoveOut) -> Steps:
    yield _launch(args, out.vertices, None)


def backward(args: MoveArgs, saved: MoveOut, grad: Tensor, grads: Gradients) -> Steps:
    yield _launch(args, grads["params"], grad)
