"""Trigonometry in float64.

The library's functions need a stack, which every thread would pay for.
"""

import math
from fractions import Fraction

import triton
import triton.language as tl

from .common import Value
from .dual import Dual

_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459230781640628")
# This is 1 / (2 pi) in pieces of 24 bits, enough for any angle that float32 can hold.
_PIECES = tl.constexpr(tuple(int(2**n / (2 * _PI)) % 2**24 / 2**n for n in range(24, 193, 24)))
_QUARTER_TURN = tl.constexpr(math.pi / 2)


@triton.jit
def _fraction(turns: Value) -> Value:
    """The distance from the nearest whole number, from -1/2 to 1/2."""
    rest = turns - tl.floor(turns)
    return tl.where(rest > 0.5, rest - 1, rest)


@triton.jit
def _turns(angle: Value) -> Value:
    """The angle in turns, less the whole ones.

    Each product is exact, so a huge angle keeps its phase.
    """
    high = (angle.to(tl.int64, bitcast=True) >> 29 << 29).to(tl.float64, bitcast=True)
    turns = tl.zeros_like(angle)
    for n in tl.static_range(8):
        turns += _fraction(high * _PIECES[n]) + _fraction((angle - high) * _PIECES[n])
    return _fraction(turns)


@triton.jit
def _cos_and_sin_of_four_times(x: Value) -> tl.tuple:
    """The cosine and sine of 4 x, by their series at x and two doublings. |x| is at most pi / 4."""
    cos, sin = tl.zeros_like(x), tl.zeros_like(x)
    for n in tl.static_range(9):
        cos = 1 - cos * x * x * (1 / ((18 - 2 * n) * (17 - 2 * n)))
        sin = 1 - sin * x * x * (1 / ((18 - 2 * n) * (19 - 2 * n)))
    sin *= x
    for _ in tl.static_range(2):
        cos, sin = cos * cos - sin * sin, 2 * cos * sin
    return cos, sin


@triton.jit
def cos_and_sin(angle: Dual) -> tl.tuple:
    cos, sin = _cos_and_sin_of_four_times(_turns(angle[0]) * _QUARTER_TURN)
    return (cos, -sin * angle[1]), (sin, cos * angle[1])


@triton.jit
def angle_of(x: Value, y: Value) -> Value:
    """atan2(y, x), by an iteration that starts at the nearest axis and cubes its error in each
    step.
    """
    quarters = tl.where(tl.abs(y) > tl.abs(x), 1, tl.where(x < 0, 2, 0)) * tl.where(y < 0, -1, 1)
    angle, length = quarters.to(tl.float64) * _QUARTER_TURN, tl.sqrt(x * x + y * y)
    for _ in range(4):
        cos, sin = _cos_and_sin_of_four_times(angle / 4)
        angle += (y * cos - x * sin) / length
    return angle
