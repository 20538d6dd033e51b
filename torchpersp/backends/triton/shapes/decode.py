"""Parameters to vertices. reference/decode.py has the mathematics; the names here are the same.

A matrix is a flat tuple of duals, row by row.
"""

import triton
import triton.language as tl
from torch import Tensor

from ....base.squashing import LOG_ASPECT, LOG_SIZE
from ...declaration import Gradients
from ...operators.decode import DecodeArgs, DecodeOut
from ...steps import Steps
from ..core.angles import cos_and_sin
from ..core.common import Value
from ..core.constants import MOST_SHEAR, MOST_SHIFT, MOST_TILT, SATURATED
from ..core.dual import (
    Dual,
    Duals,
    Source,
    add,
    at_least,
    at_most,
    constant,
    divide,
    inner,
    linear,
    load_duals,
    magnitude,
    multiply,
    part,
    square,
    square_root,
    subtract,
    sums,
    times,
    total,
    zeros,
)
from .shaping import Shaping

LOG_MOST_SIZE, LOG_MOST_ASPECT = tl.constexpr(LOG_SIZE), tl.constexpr(LOG_ASPECT)


@triton.jit
def _sign(vertex: Value, AXIS: tl.constexpr) -> Value:
    """A coordinate of the corner of [-1, 1]^D that the vertex stands for."""
    return 2 * ((vertex ^ (vertex >> 1 & 1)) >> AXIS & 1) - 1


@triton.jit
def squash(x: Duals, bound: Dual, NORM: tl.constexpr, SIGN: tl.constexpr = 1) -> Duals:
    """Bound a vector smoothly, as base/squashing.py does. With `SIGN` -1, undo that."""
    terms = ()
    for i in tl.static_range(len(x)):
        if NORM == "sum":
            terms = terms + (magnitude(x[i]),)
        else:
            terms = terms + (square(square(x[i])) if NORM == "each" else square(x[i]),)
    if NORM == "each":
        norm4 = linear(total(terms), 1 / len(x))
    else:
        norm4 = square(square(total(terms))) if NORM == "sum" else square(total(terms))
    value, slope = linear(divide(norm4, square(square(bound))), SIGN, 1)
    power = 1 / tl.sqrt(tl.sqrt(value))
    return times(x, (power, -0.25 * power / value * slope))


@triton.jit
def product(left: Duals, right: Duals, D: tl.constexpr) -> Duals:
    """The matrix product. `left` may have any number of rows."""
    result = ()
    for e in tl.static_range(len(left)):
        result = result + (inner(part(left, e // D * D, D), part(right, e % D, D, D)),)
    return result


@triton.jit
def transposed(m: Duals, D: tl.constexpr) -> Duals:
    result = ()
    for column in tl.static_range(D):
        result = result + part(m, column, D, D)
    return result


@triton.jit
def inverse(m: Duals, D: tl.constexpr) -> Duals:
    if D == 2:
        adj = m[3], linear(m[1], -1), linear(m[2], -1), m[0]
    else:
        adj = ()
        for r in tl.static_range(1, 4):
            for c in tl.static_range(1, 4):
                plain = multiply(m[c % 3 * 3 + r % 3], m[(c + 1) % 3 * 3 + (r + 1) % 3])
                crossed = multiply(m[c % 3 * 3 + (r + 1) % 3], m[(c + 1) % 3 * 3 + r % 3])
                adj = adj + (subtract(plain, crossed),)
    return times(adj, divide(constant(m[0], 1), inner(part(m, 0, D), part(adj, 0, D, D))))


@triton.jit
def relative(base: Source, vertex: Value, D: tl.constexpr) -> Duals:
    return sums(load_duals(base, vertex, D), load_duals(base, 0, D), -1)


@triton.jit
def _seen(tilt: Duals, vertex: Value, D: tl.constexpr) -> Duals:
    """A corner of the cube, in perspective."""
    denominator, point = constant(tilt[0], 1), ()
    for a in tl.static_range(D):
        denominator = add(denominator, linear(tilt[a], _sign(vertex, a)))
    over = divide(constant(denominator, 1), denominator)
    for a in tl.static_range(D):
        point = point + (linear(over, _sign(vertex, a)),)
    return point


@triton.jit
def moments(POINT: tl.constexpr, shape: tl.tuple, like: Dual, D: tl.constexpr) -> tl.tuple:
    """The centre, the axes and the squared radius of the vertices ``POINT(shape, number, D)``."""
    centre, axes, squares = zeros(like, D), zeros(like, D * D), constant(like, 0)
    for k in range(1 << D):
        point, rows = POINT(shape, k, D), ()
        for i in tl.static_range(D):
            rows = rows + sums(part(axes, i * D, D), point, _sign(k, i) / (1 << D))
        centre, axes = sums(centre, point, 1 / (1 << D)), rows
        squares = add(squares, inner(point, point))
    return centre, axes, subtract(linear(squares, 1 / (1 << D)), inner(centre, centre))


@triton.jit
def tilt_of(base: Source, D: tl.constexpr) -> tl.tuple:
    """The base's tilt, and the bound on the tilt of a shape that is decoded from it."""
    edges = relative(base, 1, D) + relative(base, 3, D)
    if D == 3:
        edges = edges + relative(base, 4, D)
    diagonal = product(relative(base, 2 if D == 2 else 6, D), inverse(edges, D), D)  # eq. 48
    excess, half_steps = linear(total(diagonal), 1, -1), ()
    for i in tl.static_range(D):
        half_steps = half_steps + (linear(divide(diagonal[i], excess), (D - 1) / 2, -0.5),)
    own = times(half_steps, divide(constant(excess, 1), linear(total(half_steps), 1, 1)))
    sizes = ()
    for i in tl.static_range(D):
        sizes = sizes + (magnitude(own[i]),)
    return own, at_least(linear(total(sizes), 0.5, 0.5), constant(excess, MOST_TILT))


@triton.jit
def _tilt(base: Source, extra: Duals, D: tl.constexpr) -> Duals:
    """The base's tilt, changed by the parameters."""
    own, bound = tilt_of(base, D)
    own, tilt = squash(own, bound, "sum", -1), ()
    for i in tl.static_range(D):
        tilt = tilt + (add(own[i], extra[i]),)
    return squash(tilt, bound, "sum")


@triton.jit
def _stretch_root(logs: Duals, shear: Duals, D: tl.constexpr) -> Duals:
    size, aspects, root = linear(total(logs), 1 / D), (), ()
    for i in tl.static_range(D):
        aspects = aspects + (subtract(logs[i], size),)
    aspects = squash(aspects, constant(size, LOG_MOST_ASPECT), "each")
    size = squash((size,), constant(size, LOG_MOST_SIZE), "each")[0]
    shear = squash(shear, constant(size, MOST_SHEAR), "euclidean")
    for r in tl.static_range(D):
        log, slope = linear(add(size, aspects[r]), 0.5)
        scale = tl.exp(log), tl.exp(log) * slope
        for c in tl.static_range(D):
            if c < r:
                root = root + (multiply(scale, shear[r * (r - 1) // 2 + c]),)
            else:
                root = root + (scale if c == r else constant(size, 0),)
    return root


@triton.jit
def turned(
    axes: Duals, angle: Dual, FROM: tl.constexpr, TO: tl.constexpr, D: tl.constexpr
) -> Duals:
    cos, sin = cos_and_sin(angle)
    result = ()
    for e in tl.static_range(D * D):
        first, second = axes[e // D * D + FROM], axes[e // D * D + TO]
        if e % D == FROM:
            result = result + (subtract(multiply(cos, first), multiply(sin, second)),)
        elif e % D == TO:
            result = result + (add(multiply(sin, first), multiply(cos, second)),)
        else:
            result = result + (axes[e],)
    return result


@triton.jit
def _bounded(params: Source, FIRST: tl.constexpr, COUNT: tl.constexpr) -> Duals:
    at, _, stride, mask, varied = params
    values, result = (
        load_duals((at + FIRST * stride, 0, stride, mask, varied - FIRST), 0, COUNT),
        (),
    )
    limit = constant(values[0], SATURATED)
    for n in tl.static_range(COUNT):
        result = result + (at_most(at_least(values[n], linear(limit, -1)), limit),)
    return result


@triton.jit
def _prepare(params: Source, base: Source, extent: tl.tuple, D: tl.constexpr) -> tl.tuple:
    """The tilt, and the affine map from the cube seen with that tilt to the vertices."""
    PAIRS: tl.constexpr = D * (D - 1) // 2
    tilt = _tilt(base, _bounded(params, 2 * PAIRS + 2 * D, D), D)
    seen_centre, seen_axes, _ = moments(_seen, tilt, tilt[0], D)
    root = _stretch_root(_bounded(params, PAIRS + D, D), _bounded(params, PAIRS + 2 * D, PAIRS), D)
    stretch = product(product(inverse(seen_axes, D), root, D), transposed(root, D), D)
    middle, axes, radius2 = moments(relative, base, tilt[0], D)
    shift = squash(_bounded(params, PAIRS, D), constant(radius2, MOST_SHIFT), "euclidean")
    centre = sums(sums(load_duals(base, 0, D), middle), times(shift, square_root(radius2)))
    axes, angles = product(stretch, axes, D), load_duals(params, 0, PAIRS)
    for j in tl.static_range(D):
        for i in tl.static_range(j):
            axes = turned(axes, angles[j * (j - 1) // 2 + i], i, j, D)
    return tilt, axes, sums(centre, product(seen_centre, axes, D), -1)


@triton.jit
def _vertex(prepared: tl.tuple, extent: tl.tuple, number: Value, D: tl.constexpr) -> Duals:
    tilt, axes, origin = prepared
    return sums(origin, product(_seen(tilt, number, D), axes, D))


def forward(args: DecodeArgs, out: DecodeOut) -> Steps:
    shaping = Shaping(_prepare, _vertex, args.params, args.base, out.valid)
    return shaping.forward(out.vertices, parameters=args.params.shape[1])


def backward(args: DecodeArgs, saved: DecodeOut, grad: Tensor, grads: Gradients) -> Steps:
    shaping = Shaping(_prepare, _vertex, args.params, args.base, saved.valid)
    return shaping.backward(grad, grads.get("params"), grads.get("base"))
