"""The map of a plane sweep: a 3x4 matrix takes (x, y, 1, t) to a view; t is one over a depth.

A thread walks through planes or views, and not down a strip, so this is no `Map`. Its spots are
those of the others, with their origin at zero.
"""

import triton
import triton.language as tl

from ...core.common import Strided, Value, Vector, only
from ...core.constants import LEAST_DENOMINATOR
from .spots import within_outline

_LEAST_DEPTH = tl.constexpr(2.0**-63)


@triton.jit
def load_matrix(matrices: Strided, item: Value, view: Value) -> tl.tuple:
    """The matrix's twelve entries, scaled to denominators of about 1, and the divisor that did so.

    A matrix that is not finite becomes zero, and sees nothing.
    """
    at = matrices.at + item * matrices.strides[0] + view * matrices.strides[1]
    given, is_finite = (), True
    for n in tl.static_range(12):
        given = given + (tl.load(at + n // 4 * matrices.strides[2] + n % 4 * matrices.strides[3]),)
        is_finite &= tl.abs(given[n]) < float("inf")
    largest = tl.maximum(tl.maximum(tl.abs(given[8]), tl.abs(given[9])), tl.abs(given[10]))
    divisor, entries = tl.where(is_finite & (largest > 0), largest, 1.0), ()
    for n in tl.static_range(12):
        entries = entries + (tl.where(is_finite, given[n] * (1 / divisor), 0.0).to(tl.float32),)
    return entries, divisor


@triton.jit
def t_of(depths: Strided, item: Value, pixel: Vector, mask: Value) -> Value:
    """One over the depth at x, y and a plane, or NaN if unseen.

    With no depths, the plane's number.
    """
    if depths is None:
        t = tl.where(mask, tl.cast(pixel[2], tl.float32), float("nan"))
    else:
        at = depths.at + item * depths.strides[0] + tl.cast(pixel[2], tl.int64) * depths.strides[1]
        depth = tl.load(
            at + pixel[1].to(tl.int64) * depths.strides[2] + pixel[0] * depths.strides[3], mask, 0.0
        )
        t = tl.where(
            depth > _LEAST_DEPTH,
            tl.div_rn(tl.full(depth.shape, 1, tl.float32), depth),
            float("nan"),
        )
    return t


@triton.jit
def spot_of(
    m: tl.tuple, pixel: Vector, t: Value, extent: tl.tuple, SHARP: tl.constexpr
) -> tl.tuple:
    """The spot, whether the view sees it, and whether the view's value counts there."""
    rows, none = (), tl.zeros(t.shape, tl.int32)
    for r in tl.static_range(0, 12, 4):
        rows = rows + (m[r + 3] * t + (m[r] * pixel[0] + (m[r + 1] * pixel[1] + m[r + 2])),)
    over = tl.where(rows[2] > LEAST_DENOMINATOR, 1 / rows[2], float("nan"))
    x, y = rows[0] * over, rows[1] * over
    spot = (none, none, none), (x, y, tl.zeros_like(x)), over
    seen = within_outline(spot, extent, 2, 2)
    return spot, seen, seen if SHARP else (tl.abs(x) < float("inf")) & (tl.abs(y) < float("inf"))


@triton.jit
def pull_to_rows(spot: tl.tuple, slopes: Vector, counts: Value) -> Vector:
    """From the gradient of a position top / w to those of its three homogeneous coordinates."""
    of_x, of_y = slopes[0] * spot[2], slopes[1] * spot[2]
    return only(counts, (of_x, of_y, -(of_x * spot[1][0] + of_y * spot[1][1])))
