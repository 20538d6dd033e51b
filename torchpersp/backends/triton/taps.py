"""Reading and adding to one plane of an image, at positions that stay in registers.

A *cell* has, for each axis: the pixel before the position, the fraction past it, and the derivative
of the padded position by the true one.
"""

import triton
import triton.language as tl

from .common import Pointer, Strides, Value, Vector
from .pixels import round_to_even


@triton.jit
def _axis(
    origin: Value, x: Value, side: Value, TAPS: tl.constexpr, PADDING: tl.constexpr
) -> tl.tuple:
    sign = tl.full(x.shape, 1, tl.float32)
    if PADDING == "reflection":
        outside = (x < -origin - 0.5) | (x > (side - origin) - 0.5)
        phase = x + (origin + 0.5)
        phase -= 2.0 * side * tl.floor(phase / (2.0 * side))
        sign = tl.where(outside & (phase > side), -sign, sign)
        x = tl.where(outside, tl.where(phase > side, 2.0 * side - phase, phase) - 0.5, x)
        origin = tl.where(outside, 0, origin)
    low, high = -3.0 - origin, (side - origin) + 2.0
    x = tl.where(x > low, tl.where(x < high, x, high), low)  # this tames NaN too
    first = round_to_even(x) if TAPS == 1 else tl.floor(x)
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
def tap_of(
    cell: tl.tuple,
    extent: tl.tuple,
    strides: Strides,
    TAP: tl.constexpr,
    TAPS: tl.constexpr,
    PADDING: tl.constexpr,
    D: tl.constexpr,
) -> tl.tuple:
    """A tap's offset, which is always inside the image; and all ones if it stands for the fill."""
    offset, beyond = tl.zeros(cell[0][0].shape, tl.int64), tl.zeros_like(cell[0][0])
    for a in tl.static_range(D):
        i, last = cell[a][0] + (TAP // TAPS**a % TAPS - TAPS // 4), extent[a] - 1
        if PADDING == "constant":
            # Signs stand for flags here, since on AMD GPUs each comparison holds scalar registers.
            beyond |= i | (last - i)
        elif PADDING == "reflection" and TAPS == 4:
            i = tl.minimum(tl.maximum(i, -1 - i), 2 * last + 1 - i)
        offset += tl.maximum(tl.minimum(i, last), 0).to(tl.int64) * strides[2 + a]
    return offset, beyond >> 31


@triton.jit
def _weight(t: Value, TAP: tl.constexpr, TAPS: tl.constexpr, SLOPE: tl.constexpr) -> Value:
    """Of one tap along an axis, or its derivative. The cubic is Keys's, with A = -0.75."""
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
def _masked(x: Value, bits: Value) -> Value:
    return (x.to(tl.int32, bitcast=True) & bits).to(tl.float32, bitcast=True)


@triton.jit
def _line(
    taps: tl.tuple, FIRST: tl.constexpr, t: Value, HOW: tl.constexpr, TAPS: tl.constexpr
) -> Value:
    """The "value" between some taps, its "slope", or the sum of "wild" ones that have weight."""
    before, after = taps[FIRST + TAPS // 4], taps[FIRST + TAPS // 4 + 1]
    if HOW == "wild":
        bits = t.to(tl.int32, bitcast=True)
        below_one, above_zero = (bits - (127 << 23)) >> 31, -(bits & 0x7FFFFFFF) >> 31
        result = _masked(before, below_one) + _masked(after, above_zero)
        if TAPS == 4:
            result -= _masked(taps[FIRST] + taps[FIRST + 3], below_one & above_zero)
    elif TAPS == 2:
        result = after - before if HOW == "slope" else before + t * (after - before)
    else:  # by differences, so that a plain image stays exactly plain
        result = (taps[FIRST] - before) * _weight(t, 0, 4, HOW == "slope")
        result += (after - before) * _weight(t, 2, 4, HOW == "slope")
        result += (taps[FIRST + 3] - before) * _weight(t, 3, 4, HOW == "slope")
        result = result if HOW == "slope" else before + result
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
    """`_line` along every axis; for its slope along the one that is named, if any."""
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
def _finite_bits(x: Value) -> Value:
    """All ones where it is finite."""
    return ((x.to(tl.int32, bitcast=True) >> 23 & 255) - 255) >> 31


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
    """A fill that is not finite is not blended in: taps beyond the image then repeat its border."""
    taps = ()
    for tap in tl.static_range(TAPS**D):
        offset, beyond = tap_of(cell, extent, strides, tap, TAPS, PADDING, D)
        value = tl.load(plane + offset, live, 0).to(tl.float32)
        if PADDING == "constant":
            beyond &= _finite_bits(outside)
            value = _masked(value, ~beyond) + _masked(outside, beyond)
        taps = taps + (value,)
    return taps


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

    A tap that is not finite makes those zero, and spoils a value only if it has weight.
    """
    clean, wild, whole = (), (), tl.full(taps[0].shape, -1, tl.int32)
    for tap in tl.static_range(0 if FINITE else TAPS**D):
        finite = _finite_bits(taps[tap])
        clean, wild = clean + (_masked(taps[tap], finite),), wild + (_masked(taps[tap], ~finite),)
        whole &= finite
    if FINITE:
        clean = taps
    value, slopes = _blend(clean, cell, "value", -1, TAPS, D), ()
    if not FINITE:
        value += _blend(wild, cell, "wild", -1, TAPS, D)
    for a in tl.static_range(3):
        if SLOPES and TAPS > 1 and a < D:
            slopes = slopes + (
                _masked(_blend(clean, cell, "value", a, TAPS, D) * cell[a][2], whole),
            )
        else:
            slopes = slopes + (tl.zeros_like(value),)
    return value, slopes


@triton.jit
def fill_share(
    extent: tl.tuple,
    cell: tl.tuple,
    outside: Value,
    TAPS: tl.constexpr,
    PADDING: tl.constexpr,
    D: tl.constexpr,
) -> Value:
    taps = ()
    for tap in tl.static_range(TAPS**D):
        _, beyond = tap_of(cell, extent, (0, 0, 0, 0, 0), tap, TAPS, PADDING, D)
        taps = taps + ((beyond & _finite_bits(outside) & 1).to(tl.float32),)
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
    """The transpose of reading."""
    for tap in tl.static_range(TAPS**D):
        offset, beyond = tap_of(cell, extent, strides, tap, TAPS, PADDING, D)
        part = _masked(tl.where(live, grad, 0.0), ~(beyond & _finite_bits(outside)))
        for a in tl.static_range(D if TAPS > 1 else 0):
            part *= _weight(cell[a][1], tap // TAPS**a % TAPS, TAPS, False)
        tl.atomic_add(plane + offset, part, part != 0, sem="relaxed")
