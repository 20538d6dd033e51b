"""Small-matrix algebra for one item, done by a whole program in float64.

A homography is a block of 4 by 4, and a matrix that acts on flattened homographies is a block of 16
by 16. In two dimensions the rest of each is zero.
"""

import triton
import triton.language as tl

from ..core.common import Pointer, Strided, Value
from ..core.constants import RIDGE_OF_MISFIT, RIDGE_OF_TRACE, TINY


@triton.jit
def exactly(number: tl.constexpr) -> Value:
    """A float64 constant. Triton would round a bare number to float32."""
    return tl.full((), number, tl.float64)


@triton.jit
def entries_of(D: tl.constexpr) -> tl.tuple:
    """For each place in a flattened block: its row, its column, its index in a dense homography,
    and whether that exists.
    """
    rows, columns = tl.arange(0, 16) // 4, tl.arange(0, 16) % 4
    return rows, columns, rows * (D + 1) + columns, (rows <= D) & (columns <= D)


@triton.jit
def diagonal_matrix(values: Value) -> Value:
    numbers = tl.arange(0, values.shape[0])
    return tl.where(numbers[:, None] == numbers[None, :], values[:, None], 0.0)


@triton.jit
def diagonal_of(matrix: Value) -> Value:
    numbers = tl.arange(0, matrix.shape[0])
    return tl.sum(tl.where(numbers[:, None] == numbers[None, :], matrix, 0.0), 1)


@triton.jit
def row_of(matrix: Value, number: Value) -> Value:
    return tl.sum(tl.where(tl.arange(0, matrix.shape[0])[:, None] == number, matrix, 0.0), 0)


@triton.jit
def column_of(matrix: Value, number: Value) -> Value:
    return tl.sum(tl.where(tl.arange(0, matrix.shape[1])[None, :] == number, matrix, 0.0), 1)


@triton.jit
def entry_of(vector: Value, number: Value) -> Value:
    return tl.sum(tl.where(tl.arange(0, vector.shape[0]) == number, vector, 0.0))


@triton.jit
def times(left: Value, right: Value) -> Value:
    return tl.sum(left[:, :, None] * right[None, :, :], 1)


@triton.jit
def applied(matrix: Value, vector: Value) -> Value:
    return tl.sum(matrix * vector[None, :], 1)


@triton.jit
def applied_transposed(matrix: Value, vector: Value) -> Value:
    return tl.sum(matrix * vector[:, None], 0)


@triton.jit
def sandwiched(outer: Value, inner: Value) -> Value:
    return times(times(outer, inner), tl.trans(outer))


@triton.jit
def inverted(matrix: Value, count: Value) -> Value:
    """The inverse of the first `count` rows and columns, by Gauss-Jordan elimination."""
    numbers = tl.arange(0, 16)
    for k in range(count):
        row, column = row_of(matrix, k), column_of(matrix, k)
        row = tl.where(numbers == k, 1.0, row) / entry_of(row, k)
        matrix = tl.where(numbers[None, :] == k, 0.0, matrix) - column[:, None] * row[None, :]
        matrix = tl.where(numbers[:, None] == k, row[None, :], matrix)
    return matrix


@triton.jit
def load_homography(homography: Strided, item: Value, D: tl.constexpr) -> Value:
    rows, columns = tl.arange(0, 4)[:, None], tl.arange(0, 4)[None, :]
    at = (
        homography.at
        + item * homography.strides[0]
        + rows * homography.strides[1]
        + columns * homography.strides[2]
    )
    return tl.load(at, (rows <= D) & (columns <= D), 0.0)


@triton.jit
def store_homography(at: Pointer, homography: Value, D: tl.constexpr) -> None:
    rows, columns = tl.arange(0, 4)[:, None], tl.arange(0, 4)[None, :]
    tl.store(at + rows * (D + 1) + columns, homography, (rows <= D) & (columns <= D))


@triton.jit
def load_basis(basis: Strided, item: Value, count: Value, D: tl.constexpr) -> Value:
    _, _, numbers, exists = entries_of(D)
    k = tl.arange(0, 16)[:, None]
    at = (
        basis.at
        + item * basis.strides[0]
        + k * basis.strides[1]
        + numbers[None, :] * basis.strides[2]
    )
    return tl.load(at, (k < count) & exists[None, :], 0.0)


@triton.jit
def corner_entries(corner: Value, axis: Value, D: tl.constexpr) -> Value:
    """The homogeneous coordinates of the template's vertices, in their usual order."""
    is_high = ((corner ^ (corner >> 1 & 1)) >> axis & 1) == 1
    return tl.where(axis > D, 0.0, tl.where(is_high | (axis == D), 1.0, -1.0)).to(tl.float64)


@triton.jit
def _triangle_places(numbers: Value) -> Value:
    high = tl.maximum(numbers[:, None], numbers[None, :])
    return high * (high + 1) // 2 + tl.minimum(numbers[:, None], numbers[None, :])


@triton.jit
def added_up(records: Pointer, table: Value, parts: Value, D: tl.constexpr) -> tl.tuple:
    """Add up one table of sums.py.

    Return the normal matrix, J^T r, the errors' sum and the weight.
    """
    TRIANGLE: tl.constexpr = (D + 1) * (D + 2) // 2
    LENGTH: tl.constexpr = TRIANGLE * TRIANGLE + (D + 1) * (D + 1) + 2
    rows, columns, numbers, exists = entries_of(D)
    places = _triangle_places(columns) * TRIANGLE + _triangle_places(rows)
    normal, pull = tl.zeros((16, 16), tl.float64), tl.zeros((16,), tl.float64)
    misfit, weight, at = exactly(0), exactly(0), records + table * parts * LENGTH
    for _ in range(parts):
        normal += tl.load(at + places, exists[:, None] & exists[None, :], 0.0)
        pull += tl.load(at + TRIANGLE * TRIANGLE + numbers, exists, 0.0)
        misfit, weight = misfit + tl.load(at + LENGTH - 2), weight + tl.load(at + LENGTH - 1)
        at += LENGTH
    return normal, pull, misfit, weight


@triton.jit
def ridge_of(trace: Value, misfit: Value) -> Value:
    return exactly(RIDGE_OF_MISFIT) * misfit + exactly(RIDGE_OF_TRACE) * trace + exactly(TINY)
