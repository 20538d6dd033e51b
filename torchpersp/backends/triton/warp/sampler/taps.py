"""Reading and adding to one plane of an image, at positions that stay in registers.

A *cell* has, for each axis: the pixel before the position, the fraction past it, and the derivative
of the padded position by the true one.
"""

import triton
import triton.language as tl

from ...core.common import Pointer, Strides, Value, Vector, only
from ..pixels import in_plane, nudged


@triton.jit
def _axis(
    origin: Value, x: Value, side: Value, TAPS: tl.constexpr, PADDING: tl.constexpr
) -> tl.tuple:
    sign = 1.0
    if TAPS == 1:
        x = nudged(x, side)
    if PADDING == "reflection":
        outside = (x < -origin - 0.5) | (x > (side - origin) - 0.5)
        phase = x + (origin + 0.5)
        phase -= 2.0 * side * tl.floor(phase / (2.0 * side))
        sign = tl.where(outside & (phase > side), -1.0, 1.0)
        x = tl.where(outside, tl.where(phase > side, 2.0 * side - phase, phase) - 0.5, x)
        origin = tl.where(outside, 0, origin)
    x = tl.minimum(tl.maximum(x, -3.0 - origin), (side - origin) + 2.0)
    first = tl.floor(x + 0.5 if TAPS == 1 else x)
    return origin + first.to(tl.int32), x - first, sign


@triton.jit
def cell_of(
    origin: Vector,
    offset: Vector,
    extent: tl.tuple,
    TAPS: tl.constexpr,
    PADDING: tl.constexpr,
    D: tl.constexpr,
) -> tl.tuple:
    cell = ()
    for a in tl.static_range(D):
        cell = cell + (_axis(origin[a], offset[a], extent[a], TAPS, PADDING),)
    return cell


@triton.jit
def _tap(
    plane: Pointer,
    strides: Strides,
    extent: tl.tuple,
    cell: tl.tuple,
    live: Value,
    TAP: tl.constexpr,
    CLAMPED: tl.constexpr,
    TAPS: tl.constexpr,
    PADDING: tl.constexpr,
    D: tl.constexpr,
) -> tl.tuple:
    """A tap's address, and whether it is live and lies in the image.

    The address of a tap outside is valid only if `CLAMPED`.
    """
    offset = 0
    # With x last, the taps of a row share their arithmetic.
    for a in tl.static_range(D - 1, -1, -1):
        i, last = cell[a][0] + (TAP // TAPS**a % TAPS - TAPS // 4), extent[a] - 1
        if PADDING == "constant":
            live &= i.to(tl.uint32) <= tl.cast(last, tl.uint32)
        elif PADDING == "reflection" and TAPS == 4:
            i = tl.minimum(tl.maximum(i, -1 - i), 2 * last + 1 - i)
        if CLAMPED or PADDING != "constant":
            i = tl.maximum(tl.minimum(i, last), 0)
        if plane is not None:
            offset += in_plane(i, strides, a)
    return offset if plane is None else plane + offset, live


@triton.jit
def _weight(t: Value, TAP: tl.constexpr, TAPS: tl.constexpr, SLOPE: tl.constexpr) -> Value:
    """A tap's weight along one axis, or its derivative. The cubic is Keys's, with A = -0.75."""
    if TAPS == 2:
        result = t if TAP == 1 else 1 - t
    else:
        s = t if TAP < 2 else 1 - t
        if not SLOPE:
            result = (
                -0.75 * s * (1 - s) * (1 - s) if TAP % 3 == 0 else (1.25 * s - 2.25) * s * s + 1
            )
        else:
            result = -0.75 * (1 - s) * (1 - 3 * s) if TAP % 3 == 0 else (3.75 * s - 4.5) * s
            result = result if TAP < 2 else -result
    return result


@triton.jit
def _line(
    taps: tl.tuple, FIRST: tl.constexpr, t: Value, HOW: tl.constexpr, TAPS: tl.constexpr
) -> Value:
    """The "value" between some taps along one axis, or its "slope".

    A "careful" value is not spoiled by a tap of weight zero. The "wild" one is for taps that are
    not finite: it is the sum of those that have weight, with the weights' signs.
    """
    before, after = taps[FIRST + TAPS // 4], taps[FIRST + TAPS // 4 + 1]
    if HOW == "wild":
        result = before + after
        if TAPS == 4:
            result -= taps[FIRST] + taps[FIRST + 3]
    elif TAPS == 2:
        result = after - before if HOW == "slope" else before + t * (after - before)
    else:  # Blending by differences keeps a constant image exactly constant.
        result = (taps[FIRST] - before) * _weight(t, 0, 4, HOW == "slope")
        result += (after - before) * _weight(t, 2, 4, HOW == "slope")
        result += (taps[FIRST + 3] - before) * _weight(t, 3, 4, HOW == "slope")
        result = result if HOW == "slope" else before + result
    if HOW == "careful" or HOW == "wild":
        result = tl.where(t > 0, result, before)
    return result


@triton.jit
def _blend(
    taps: tl.tuple,
    cell: tl.tuple,
    HOW: tl.constexpr,
    ALONG: tl.constexpr,
    TAPS: tl.constexpr,
    D: tl.constexpr,
) -> Value:
    """Apply `_line` along every axis. Along the axis that is named, if any, take its slope."""
    for a in tl.static_range(D if TAPS > 1 else 0):
        lines = ()
        for n in tl.static_range(TAPS ** (D - 1 - a)):
            if a == ALONG:
                lines = lines + (_line(taps, n * TAPS, cell[a][1], "slope", TAPS),)
            else:
                lines = lines + (_line(taps, n * TAPS, cell[a][1], HOW, TAPS),)
        taps = lines
    return taps[0]


@triton.jit
def _read(live: Value, within: Value, outside: Value) -> Value:
    """Whether a tap is read from the image.

    `outside` is the fill, or None for zero. A fill that is not finite is not blended in, so taps
    beyond the image then repeat its border.
    """
    if outside is not None:
        within |= live & ~(tl.abs(tl.broadcast_to(outside, live.shape)) < float("inf"))
    return within


@triton.jit
def load_taps(
    plane: Pointer,
    strides: Strides,
    extent: tl.tuple,
    cell: tl.tuple,
    live: Value,
    outside: Value,
    TAPS: tl.constexpr,
    PADDING: tl.constexpr,
    D: tl.constexpr,
) -> tl.tuple:
    FILLS: tl.constexpr = outside is not None and PADDING == "constant"
    taps = ()
    for tap in tl.static_range(TAPS**D):
        at, within = _tap(plane, strides, extent, cell, live, tap, FILLS, TAPS, PADDING, D)
        within = _read(live, within, outside)
        value = tl.load(at, within, 0).to(tl.float32)
        taps = taps + (tl.where(within, value, outside) if FILLS else value,)
    return taps


@triton.jit
def load_nearest(
    plane: Pointer,
    strides: Strides,
    extent: tl.tuple,
    cell: tl.tuple,
    live: Value,
    fill: Value,
    PADDING: tl.constexpr,
    D: tl.constexpr,
) -> Value:
    """The nearest pixel, in the image's own dtype."""
    at, within = _tap(plane, strides, extent, cell, live, 0, False, 1, PADDING, D)
    value = tl.load(at, within, 0)
    return value if fill is None else tl.where(within, value, fill.to(value.dtype))


@triton.jit
def blend_taps(
    taps: tl.tuple,
    cell: tl.tuple,
    FINITE: tl.constexpr,
    SLOPES: tl.constexpr,
    TAPS: tl.constexpr,
    D: tl.constexpr,
) -> tl.tuple:
    """The values in the cells, and if asked their derivatives by the positions.

    A tap that is not finite makes the derivatives zero, and spoils a value only if it has weight.
    """
    if FINITE or TAPS == 1:
        value = _blend(taps, cell, "value", -1, TAPS, D)
    else:  # The difference of two infinities would be NaN.
        value = _blend(taps, cell, "careful", -1, TAPS, D)
        value = tl.where(value == value, value, _blend(taps, cell, "wild", -1, TAPS, D))
    zero = tl.zeros_like(value)
    slopes = zero, zero, zero
    if SLOPES and TAPS > 1:
        slopes = ()
        for a in tl.static_range(3):
            slopes = slopes + (
                _blend(taps, cell, "value", a, TAPS, D) * cell[a % D][2] if a < D else zero,
            )
        if not FINITE:  # Every tap has a part in each slope.
            slopes = only(tl.abs(slopes[0]) < float("inf"), slopes)
    return value, slopes


@triton.jit
def fill_share(
    extent: tl.tuple,
    cell: tl.tuple,
    live: Value,
    outside: Value,
    TAPS: tl.constexpr,
    PADDING: tl.constexpr,
    D: tl.constexpr,
) -> Value:
    taps = ()
    for tap in tl.static_range(TAPS**D):
        _, within = _tap(None, None, extent, cell, live, tap, False, TAPS, PADDING, D)
        taps = taps + (tl.where(_read(live, within, outside), 0.0, 1.0),)
    return _blend(taps, cell, "value", -1, TAPS, D)


@triton.jit
def add_to_plane(
    plane: Pointer,
    strides: Strides,
    extent: tl.tuple,
    cell: tl.tuple,
    live: Value,
    outside: Value,
    grad: Value,
    TAPS: tl.constexpr,
    PADDING: tl.constexpr,
    D: tl.constexpr,
) -> None:
    """The adjoint of reading: atomically add the gradient, times its weight, to each tap."""
    FILLS: tl.constexpr = outside is not None
    for tap in tl.static_range(TAPS**D):
        at, within = _tap(plane, strides, extent, cell, live, tap, FILLS, TAPS, PADDING, D)
        part = grad
        for a in tl.static_range(D if TAPS > 1 else 0):
            part *= _weight(cell[a][1], tap // TAPS**a % TAPS, TAPS, False)
        tl.atomic_add(at, part, _read(live, within, outside) & (part != 0), sem="relaxed")
