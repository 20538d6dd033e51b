"""From the sizes of two shapes and of their intersection, to the measures of their overlap."""

import triton
import triton.language as tl

from ..core.common import OWN_EPS, Value
from ..core.constants import TIE_ROUNDINGS

# A smaller relative difference is rounding error.
TIE = tl.constexpr(TIE_ROUNDINGS.value * OWN_EPS.value)


@triton.jit
def sign(x: Value) -> Value:
    return (x > 0).to(tl.float64) - (x < 0).to(tl.float64)


@triton.jit
def ratio(top: Value, bottom: Value) -> Value:
    return tl.where(bottom > 0, top / bottom, 0.0)


@triton.jit
def shared_fraction(sizes: tl.tuple, shared: Value, KIND: tl.constexpr) -> tl.tuple:
    """The intersection over the union, or for "ios" over the smaller size.

    Its derivatives by the first size and by the intersection follow it.
    """
    if KIND == "ios":
        whole = tl.minimum(sizes[0], sizes[1])
        is_tied = tl.abs(sizes[0] - sizes[1]) <= whole * TIE
        by_own, by_shared = tl.where(is_tied, 0.5, tl.where(sizes[0] < sizes[1], 1.0, 0.0)), 0.0
    else:
        whole, by_own, by_shared = sizes[0] + sizes[1] - shared, 1.0, -1.0
    result = ratio(shared, whole)
    of_whole = -ratio(result, whole)
    return result, of_whole * by_own, ratio(1.0, whole) + of_whole * by_shared
