"""The functions of spots and footprints that all the maps share."""

import triton
import triton.language as tl

from .....base import constants
from ...core.common import Value, spatial_dot
from ..pixels import nudged, tame

_LONGEST = tl.constexpr(float(constants.LONGEST_SIDE))


@triton.jit
def origin_near(x: Value, side: Value) -> Value:
    """A whole origin at least a pixel before x, so that float64's errors vanish from a whole
    offset.
    """
    return (tl.where(x > 0, tl.where(x < side, x, side), 0.0).to(tl.int32) - 1) & -2


@triton.jit
def within_outline(spot: tl.tuple, extent: tl.tuple, TAPS: tl.constexpr, D: tl.constexpr) -> Value:
    inside = True
    for a in tl.static_range(D):
        x, low, high = spot[1][a], -spot[0][a] - 0.5, (extent[a] - spot[0][a]) - 0.5
        if TAPS == 1:
            x = nudged(x, extent[a])
        below = (x < high) if TAPS == 1 else (x <= high)  # A tie goes to the later pixel.
        inside &= (x >= low) & below
    return inside


@triton.jit
def with_lengths(given: tl.tuple, live: Value, D: tl.constexpr) -> tl.tuple:
    """A footprint from its D sides. An entry that is not finite, or not `live`, counts as zero."""
    zero, sides, lengths = tl.zeros(live.shape, tl.float32), (), ()
    for b in tl.static_range(3):
        side = ()
        for a in tl.static_range(3):
            if a < D and b < D:
                side = side + (tl.where(live, tame(given[b][a]), 0.0),)
            else:
                side = side + (zero,)
        sides = sides + (side,)
        lengths = lengths + (tl.minimum(tl.sqrt_rn(spatial_dot(side, side, D)), _LONGEST),)
    return sides + (lengths,)
