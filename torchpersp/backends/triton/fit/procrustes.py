"""The best rotation of centred pairs, on tiles. cpu/csrc/fit/procrustes.h has the same method."""

import triton
import triton.language as tl

from ..core.common import Value
from ..core.constants import SQUARINGS
from ..core.tiles import indices, inverse, product, sum_where, trace, unit


@triton.jit
def _turns() -> Value:
    """The generators of rotations: entry (k, r, c) is that of the cross product with axis k."""
    k, r, c = (
        tl.arange(0, 4)[:, None, None],
        tl.arange(0, 4)[None, :, None],
        tl.arange(0, 4)[None, None, :],
    )
    return tl.where((k < 3) & (r < 3) & (c < 3), (k - c) * (c - r) * (r - k) // 2, 0).to(tl.float64)


@triton.jit
def _twist(m: Value) -> Value:
    return tl.sum(tl.sum(_turns() * m[None, :, :], 2), 1)


@triton.jit
def _crossing(axis: Value) -> Value:
    return tl.sum(_turns() * axis[:, None, None], 0)


@triton.jit
def best_rotation(moments: Value, D: tl.constexpr) -> tl.tuple:
    """The rotation R, the trace of R^T times the moments, and the inverse Hessian of its angles."""
    r, c = indices(4)
    axes, twist = tl.arange(0, 4), _twist(moments)
    if D == 2:
        rotation = unit() * trace(moments) + _crossing(twist)
        rotation = tl.where((r < 2) & (c < 2), rotation, 0.0)
        rotation /= tl.sqrt(tl.sum(rotation * rotation) / 2)
    else:
        q = tl.where(
            r == 3, twist[None, :], tl.where(c == 3, twist[:, None], moments + tl.trans(moments))
        )
        q += unit() * tl.where(r == 3, trace(moments), -trace(moments))
        q += unit() * tl.sqrt(tl.sum(q * q))
        for _ in range(SQUARINGS):
            q = product(q, q)
            q /= trace(q)
        rotation = 2 * (q + _crossing(tl.sum(tl.where(r == 3, q, 0.0), 0)))
        rotation += unit() * (2 * sum_where((r == 3) & (c == 3), q) - 1)
        rotation = tl.where((r < 3) & (c < 3), rotation, 0.0)
    stretch = product(tl.trans(rotation), moments)
    softness, _ = inverse(unit() * trace(stretch) - stretch, axes == 2 if D == 2 else axes < 3)
    return rotation, trace(stretch), softness


@triton.jit
def turn_for(gradient: Value, rotation: Value, softness: Value) -> Value:
    """The inverse Hessian within the rotations, times a gradient."""
    twist = _twist(product(tl.trans(rotation), gradient))
    return product(rotation, _crossing(tl.sum(softness * twist[None, :], 1)))
