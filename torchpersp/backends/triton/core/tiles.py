"""Small matrices as tiles, for kernels in which a whole program works on one item.

A homogeneous matrix is 4 by 4, and its last row gives the denominator. In two dimensions the third
axis is unused.
"""

import triton
import triton.language as tl

from .common import Value


@triton.jit
def indices(SIDE: tl.constexpr) -> tl.tuple:
    return tl.arange(0, SIDE)[:, None], tl.arange(0, SIDE)[None, :]


@triton.jit
def unit() -> Value:
    r, c = indices(4)
    return (r == c).to(tl.float64)


@triton.jit
def sum_where(chosen: Value, m: Value) -> Value:
    return tl.sum(tl.where(chosen, m, 0.0))


@triton.jit
def trace(m: Value) -> Value:
    r, c = indices(4)
    return sum_where(r == c, m)


@triton.jit
def product(a: Value, b: Value) -> Value:
    """The matrix product. `a` may have any number of rows."""
    return tl.sum(a[:, :, None] * b[None, :, :], 1)


@triton.jit
def largest_on_diagonal(m: Value, among: Value) -> Value:
    """The largest magnitude among some diagonal entries, or infinity if any is NaN."""
    r, c = indices(m.shape[0])
    return tl.max(
        tl.where((r == c) & among[:, None], tl.where(m == m, tl.abs(m), float("inf")), 0.0)
    )


@triton.jit
def inverse(m: Value, free: Value) -> tl.tuple:
    """The inverse within the free rows and columns, and whether the matrix is positive definite
    there.
    """
    r, c = indices(m.shape[0])
    within, numbers = free[:, None] & free[None, :], tl.arange(0, m.shape[0])
    m, positive = tl.where(within, m, (r == c).to(tl.float64)), tl.full((), 1, tl.int1)
    k = tl.min(tl.where(free, numbers, m.shape[0]))
    while k < m.shape[0]:
        row, column = tl.sum(tl.where(r == k, m, 0.0), 0), tl.sum(tl.where(c == k, m, 0.0), 1)
        pivot = sum_where(numbers == k, row)
        row = (tl.where(numbers == k, 1.0, row) / pivot)[None, :]
        m = tl.where(r == k, row, tl.where(c == k, 0.0, m) - column[:, None] * row)
        positive &= pivot > 0
        k = tl.min(tl.where(free & (numbers > k), numbers, m.shape[0]))
    return tl.where(within, m, 0.0), positive


@triton.jit
def entries_of(D: tl.constexpr) -> tl.tuple:
    """The offsets of a tile's entries in this program's dense matrix, and which of them exist."""
    r, c = indices(4)
    row = tl.program_id(0).to(tl.int64) * (D + 1) + tl.minimum(r, D)
    return row * (D + 1) + tl.minimum(c, D), ((r < D) | (r == 3)) & ((c < D) | (c == 3))
