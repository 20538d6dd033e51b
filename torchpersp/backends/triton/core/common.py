"""Pieces that the kernels share.

One body serves two and three dimensions: a vector is always a tuple of three values, and in two
dimensions its last is zero.
"""

from typing import NamedTuple, TypeAlias

import triton
import triton.language as tl

# Triton evaluates annotations and accepts only its own types, so these aliases name their uses.
Pointer: TypeAlias = tl.tensor
Value: TypeAlias = tl.tensor  # a number, or a block of them
Vector: TypeAlias = tl.tuple  # three values
Strides: TypeAlias = tl.tuple  # in elements, not bytes


class Strided(NamedTuple):
    """A tensor as a kernel takes it: a pointer and strides. An absent tensor is None."""

    at: Pointer
    strides: Strides


# This is the epsilon of float64, in which the kernels compute geometry.
OWN_EPS = tl.constexpr(2.0**-52)


@triton.jit
def advanced(tensor: Strided, offset: Value) -> Strided:
    """The tensor that starts `offset` elements further on."""
    return Strided(tensor.at + offset, tensor.strides)


@triton.jit
def plus(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@triton.jit
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@triton.jit
def scaled(a: Vector, factor: Value) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@triton.jit
def magnitudes(a: Vector) -> Vector:
    return tl.abs(a[0]), tl.abs(a[1]), tl.abs(a[2])


@triton.jit
def dot(a: Vector, b: Vector) -> Value:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@triton.jit
def spatial_dot(a: Vector, b: Vector, D: tl.constexpr) -> Value:
    """The dot product over D axes. A compiler may not drop the product of two zeros by itself."""
    return dot(a, b) if D == 3 else a[0] * b[0] + a[1] * b[1]


@triton.jit
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@triton.jit
def mix(vectors: tl.tuple, factors: Vector) -> Vector:
    """The sum of three vectors, each times its factor."""
    first_two = plus(scaled(vectors[0], factors[0]), scaled(vectors[1], factors[1]))
    return plus(first_two, scaled(vectors[2], factors[2]))


@triton.jit
def dots(rows: tl.tuple, vector: Vector) -> Vector:
    return dot(rows[0], vector), dot(rows[1], vector), dot(rows[2], vector)


@triton.jit
def each(a: Vector, b: Vector) -> Vector:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@triton.jit
def transposed(m: tl.tuple) -> tl.tuple:
    return (m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2])


@triton.jit
def adjugate(columns: tl.tuple) -> tl.tuple:
    """The rows of the adjugate of three columns."""
    return (
        cross(columns[1], columns[2]),
        cross(columns[2], columns[0]),
        cross(columns[0], columns[1]),
    )


@triton.jit
def permanent(m: tl.tuple) -> Value:
    """The sum of the magnitudes of the determinant's terms."""
    b, c = magnitudes(m[1]), magnitudes(m[2])
    minors = b[1] * c[2] + b[2] * c[1], b[2] * c[0] + b[0] * c[2], b[0] * c[1] + b[1] * c[0]
    return dot(magnitudes(m[0]), minors)


@triton.jit
def only(keep: Value, a: Vector) -> Vector:
    return tl.where(keep, a[0], 0.0), tl.where(keep, a[1], 0.0), tl.where(keep, a[2], 0.0)


@triton.jit
def choose(first: Value, a: Vector, b: Vector) -> Vector:
    return tl.where(first, a[0], b[0]), tl.where(first, a[1], b[1]), tl.where(first, a[2], b[2])


@triton.jit
def is_finite(a: Vector) -> Value:
    limit = float("inf")
    return (tl.abs(a[0]) < limit) & (tl.abs(a[1]) < limit) & (tl.abs(a[2]) < limit)


@triton.jit
def load_vector(
    at: Pointer, step: Value, mask: Value, D: tl.constexpr, real: tl.constexpr
) -> Vector:
    x = tl.load(at, mask, 0.0).to(real)
    y = tl.load(at + step, mask, 0.0).to(real)
    z = tl.load(at + 2 * step, mask, 0.0).to(real) if D == 3 else tl.zeros_like(x)
    return x, y, z


@triton.jit
def store_vector(at: Pointer, a: Vector, mask: Value, D: tl.constexpr) -> None:
    for axis in tl.static_range(D):
        tl.store(at + axis, a[axis], mask)


@triton.jit
def divided(a: Vector, w: Value) -> Vector:
    """The vector over w, correctly rounded so that whole coordinates stay whole. float32's `/` is
    not.
    """
    if w.dtype == tl.float32:
        result = tl.div_rn(a[0], w), tl.div_rn(a[1], w), tl.div_rn(a[2], w)
    else:
        result = a[0] / w, a[1] / w, a[2] / w
    return result


@triton.jit
def in_each_lane(values: tl.tuple, count: Value, BLOCK: tl.constexpr) -> tl.tuple:
    """Copy whole numbers into every lane, which moves them out of AMD's few scalar registers.

    `count` is any int32 that is not negative, provided that the compiler cannot know that.
    """
    zero, copies = tl.arange(0, BLOCK) & (count >> 31), ()
    for n in tl.static_range(len(values)):
        copies = copies + (zero + values[n],)
    return copies


@triton.jit
def block_of_item(count: Value, BLOCK: tl.constexpr) -> tl.tuple:
    """This program's item, its indices into that item's `count` elements, and their mask."""
    blocks = tl.cdiv(count, BLOCK)
    numbers = (tl.program_id(0) % blocks).to(blocks.dtype) * BLOCK + tl.arange(0, BLOCK)
    return (tl.program_id(0) // blocks).to(tl.int64), numbers, numbers < count


@triton.jit
def items_of_program(count: Value, BLOCK: tl.constexpr) -> tl.tuple:
    items = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    return items, items < count


@triton.jit
def load_vertex(
    vertices: Strided, items: Value, mask: Value, row: Value, D: tl.constexpr
) -> Vector:
    return load_vector(
        vertices.at + items * vertices.strides[0] + row * vertices.strides[1],
        vertices.strides[2],
        mask,
        D,
        tl.float64,
    )


@triton.jit
def load_row(matrix: Strided, row: Value, D: tl.constexpr, real: tl.constexpr) -> tl.tuple:
    """One row of one matrix: its first D entries, and its last."""
    at = matrix.at + row * matrix.strides[1]
    return load_vector(at, matrix.strides[2], True, D, real), tl.load(
        at + D * matrix.strides[2]
    ).to(real)


@triton.jit
def apply_matrix(matrix: Strided, x: Vector, D: tl.constexpr) -> tl.tuple:
    """The numerators of x's image, and its denominator."""
    results = ()
    for row in tl.static_range(D + 1):
        factors, constant = load_row(matrix, row, D, x[0].dtype)
        results = results + (dot(factors, x) + constant,)
    return (results[0], results[1], results[2] if D == 3 else tl.zeros_like(x[0])), results[D]


@triton.jit
def pull_to_rows(g: Vector, y: Vector, w: Value, keep: Value, D: tl.constexpr) -> tl.tuple:
    """The adjoint of y = top / w: top gets g / w, and w gets -(g . y) / w."""
    tops = only(keep, scaled(g, 1.0 / w))
    g_w = -dot(tops, only(keep, y))
    return (tops[0], tops[1], tops[2], g_w) if D == 3 else (tops[0], tops[1], g_w)


@triton.jit
def store_partial_matrix(partial: Pointer, rows: tl.tuple, x: Vector, D: tl.constexpr) -> None:
    """Write this program's part of a matrix's gradient. Adding the parts later is deterministic."""
    at = partial + tl.program_id(0).to(tl.int64) * (D + 1) * (D + 1)
    for row in tl.static_range(D + 1):
        for column in tl.static_range(D + 1):
            total = tl.sum(rows[row] if column == D else rows[row] * x[column % D])
            tl.store(at + row * (D + 1) + column, total)
