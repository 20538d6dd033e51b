"""Cuboids as the solids inside six planes, one in each thread. base/cuboids.py has the mathematics.

A thread cannot index its registers, so loops over faces read a *record* in scratch memory. That has
rows of four float64 numbers. Its vertices and planes are measured from the cuboid's first vertex,
the origin, in a unit that makes the largest coordinate 1.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ....base.cuboids import FACES
from ..core.common import (
    Pointer,
    Strided,
    Value,
    Vector,
    adjugate,
    advanced,
    cross,
    dot,
    is_finite,
    load_vector,
    minus,
    mix,
    only,
    plus,
    scaled,
)
from ..core.constants import LEAST_FACE
from .ratios import TIE, sign

# A record's first eight rows are the vertices where the planes meet. Each further row holds a
# vector and a number: each face's outward normal and its level; the origin and the unit; the
# bounding box's low corner and the volume; its high corner and the surface area; and the mean
# vertex, with 1 if the cuboid is finite.
PLANES, FRAME, LOW, HIGH, MEAN, _ROWS = map(tl.constexpr, (8, 14, 15, 16, 17, 18))
# Entry n packs the n-th vertex of all six faces, at three bits a face.
_CORNERS = tl.constexpr(
    tuple(sum(face[n] << 3 * f for f, face in enumerate(FACES)) for n in range(4))
)


def records_for(cuboids: Tensor) -> Tensor:
    return cuboids.new_empty((*cuboids.shape[:-2], _ROWS.value, 4), dtype=torch.float64)


@triton.jit
def record_at(records: Pointer, number: Value) -> Strided:
    """One cuboid's record.

    Its strides are constants, so its entries' addresses take no registers.
    """
    return Strided(records + number * (4 * _ROWS), (4, 1))


@triton.jit
def cuboid_at(tensor: Strided, offset: Value) -> Strided:
    """One of the cuboids, with only its last two strides."""
    LAST: tl.constexpr = len(tensor.strides) - 1
    return Strided(tensor.at + offset, (tensor.strides[LAST - 1], tensor.strides[LAST]))


@triton.jit
def vector_in(rows: Strided, row: Value, mask: Value) -> Vector:
    at = rows.at + tl.cast(row, tl.int64) * rows.strides[0]
    return load_vector(at, rows.strides[1], mask, 3, tl.float64)


@triton.jit
def row_in(record: Strided, row: Value, mask: Value) -> tl.tuple:
    at = record.at + tl.cast(row, tl.int64) * record.strides[0] + 3 * record.strides[1]
    return vector_in(record, row, mask), tl.load(at, mask, 0.0)


@triton.jit
def _store_row(record: Strided, row: Value, vector: Vector, number: Value, mask: Value) -> None:
    at = advanced(record, tl.cast(row, tl.int64) * record.strides[0]).at
    for n in tl.static_range(4):
        tl.store(at + n * record.strides[1], vector[n % 3] if n < 3 else number, mask)


@triton.jit
def corner_of(face: Value, N: tl.constexpr) -> Value:
    """The index of a face's N-th vertex."""
    return tl.full((), _CORNERS[N], tl.int32) >> 3 * face & 7


@triton.jit
def face_in(rows: Strided, face: Value, origin: Vector, scale: Value, mask: Value) -> tl.tuple:
    """A face's four corners, measured from `origin` and then multiplied by `scale`."""
    corners = ()
    for n in tl.static_range(4):
        vertex = vector_in(rows, corner_of(face, n), mask)
        corners = corners + (scaled(minus(vertex, origin), scale),)
    return corners


@triton.jit
def diagonals_and_middle(face: tl.tuple) -> tl.tuple:
    middle = scaled(plus(plus(face[0], face[1]), plus(face[2], face[3])), 0.25)
    return minus(face[2], face[0]), minus(face[3], face[1]), middle


@triton.jit
def moments_of(polygon: tl.tuple, normal: Vector) -> tl.tuple:
    """A flat polygon's area, and that times its centroid, from a fan of triangles."""
    first, near = polygon[0], minus(polygon[1], polygon[0])
    area, moment = 0.0, (0.0, 0.0, 0.0)
    for n in tl.static_range(2, len(polygon)):
        far = minus(polygon[n], first)
        fan = dot(cross(near, far), normal) / 2
        area, moment, near = area + fan, plus(moment, scaled(plus(near, far), fan)), far
    return tl.abs(area), scaled(plus(scaled(first, area), scaled(moment, 1 / 3)), sign(area))


@triton.jit
def _bounds(cuboid: Strided, mask: Value) -> tl.tuple:
    """The corners of the cuboid's bounding box, its mean vertex, and whether it is finite."""
    low, high = vector_in(cuboid, 0, mask), vector_in(cuboid, 0, mask)
    mean, finite = scaled(low, 0.125), mask & is_finite(low)
    for k in range(1, 8):
        x = vector_in(cuboid, k, mask)
        low = tl.minimum(low[0], x[0]), tl.minimum(low[1], x[1]), tl.minimum(low[2], x[2])
        high = tl.maximum(high[0], x[0]), tl.maximum(high[1], x[1]), tl.maximum(high[2], x[2])
        mean, finite = plus(mean, scaled(x, 0.125)), finite & is_finite(x)
    return low, high, mean, finite


@triton.jit
def reach_from(origin: Vector, low: Vector, high: Vector) -> Value:
    """The largest coordinate of a box, measured from `origin`."""
    reach = 0.0
    for a in tl.static_range(3):
        reach = tl.maximum(reach, tl.maximum(high[a] - origin[a], origin[a] - low[a]))
    return reach


@triton.jit
def make_record(cuboid: Strided, record: Strided, mask: Value) -> Value:
    """Fill the record, and return the sign of the cuboid's volume."""
    origin = vector_in(cuboid, 0, mask)
    low, high, mean, finite = _bounds(cuboid, mask)
    unit, zero = reach_from(origin, low, high), tl.zeros_like(origin[0])
    scale, volume = tl.where(unit > 0, 1 / unit, 0.0), zero
    for f in range(6):
        first, second, middle = diagonals_and_middle(face_in(cuboid, f, origin, scale, mask))
        volume += dot(middle, cross(first, second))
    winding = sign(volume)

    for f in range(6):
        first, second, middle = diagonals_and_middle(face_in(cuboid, f, origin, scale, mask))
        third, fourth, _ = diagonals_and_middle(face_in(cuboid, f ^ 1, origin, scale, mask))
        normal, opposite = scaled(cross(first, second), winding), cross(third, fourth)
        square, lengths = dot(normal, normal), (dot(first, first), dot(second, second))
        width = square / (lengths[0] + lengths[1])
        opposite_width = dot(opposite, opposite) / (dot(third, third) + dot(fourth, fourth))
        has_area = square > lengths[0] * lengths[1] * (TIE * TIE)
        has_area &= ~(width < opposite_width * (LEAST_FACE * LEAST_FACE))
        normal = only(has_area, scaled(normal, 1 / tl.sqrt(square)))
        _store_row(record, PLANES + f, normal, dot(normal, middle), mask)
    tl.debug_barrier()

    for k in range(8):
        given, rows, misses = scaled(minus(vector_in(cuboid, k, mask), origin), scale), (), ()
        for a in tl.static_range(3):  # Vertex k is corner k ^ (k >> 1 & 1) in binary order.
            normal, level = row_in(record, PLANES + 2 * a + ((k ^ (k >> 1 & 1)) >> a & 1), mask)
            rows, misses = rows + (normal,), misses + (level - dot(normal, given),)
        cofactors = adjugate(rows)
        determinant = dot(rows[0], cofactors[0])
        move = only(tl.abs(determinant) > TIE, scaled(mix(cofactors, misses), 1 / determinant))
        _store_row(record, k, plus(given, move), zero, mask)
    tl.debug_barrier()

    volume, surface = zero, zero
    for f in range(6):
        normal, level = row_in(record, PLANES + f, mask)
        area, _moment = moments_of(face_in(record, f, (0.0, 0.0, 0.0), 1.0, mask), normal)
        volume, surface = volume + area * level / 3, surface + area
    _store_row(record, FRAME, origin, unit, mask)
    _store_row(record, LOW, low, volume, mask)
    _store_row(record, HIGH, high, surface, mask)
    _store_row(record, MEAN, mean, finite.to(tl.float64), mask)
    return tl.where(finite, winding, 0.0)
