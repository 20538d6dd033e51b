"""Which shapes overlap can measure, with one thread for each. See reference/measurable.py."""

import torch
import triton
import triton.language as tl

from ....base import constants
from ...operators.measurable import MeasurableArgs, MeasurableOut
from ...steps import Steps
from .. import launchers
from ..core.common import (
    Pointer,
    Strided,
    Value,
    cross,
    dot,
    items_of_program,
    load_vertex,
    magnitudes,
    minus,
    plus,
    scaled,
)
from ..core.constants import MOST_DENT, MOST_THIN_TWIST, MOST_TWIST
from .ratios import TIE
from .solids import (
    FRAME,
    PLANES,
    cuboid_at,
    face_in,
    make_record,
    record_at,
    records_for,
    row_in,
    vector_in,
)


@launchers.kernel
def measurable_quads_kernel(
    quads: Strided,
    valid: Pointer,
    count: Value,
    ROUNDING: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    items, mask = items_of_program(count, BLOCK)
    corners, largest = (), tl.zeros((BLOCK,), tl.float64)
    for n in tl.static_range(4):
        corners = corners + (load_vertex(quads, items, mask, n, 2),)
        largest = tl.maximum(largest, tl.maximum(tl.abs(corners[n][0]), tl.abs(corners[n][1])))
    first, second = minus(corners[2], corners[0]), minus(corners[3], corners[1])
    left, right = first[0] * second[1], first[1] * second[0]
    ok = tl.abs(left - right) > (tl.abs(left) + tl.abs(right)) * ROUNDING
    for n in tl.static_range(4):
        arriving = minus(corners[n], corners[(n + 3) % 4])
        leaving = minus(corners[(n + 1) % 4], corners[n])
        lengths = plus(magnitudes(arriving), magnitudes(leaving))
        noise = largest * (lengths[0] + lengths[1]) * ROUNDING
        dent = tl.minimum(noise, tl.maximum(dot(arriving, leaving), 0.0) * MOST_DENT)
        turn = cross(arriving, leaving)[2]
        ok &= tl.where(left > right, turn, -turn) >= -dent
    tl.store(valid + items, ok, mask)


@triton.jit
def _longest_diagonal(cuboid: Strided, scale: Value, mask: Value) -> Value:
    square = tl.zeros_like(scale)
    for k in range(4):
        gap = minus(vector_in(cuboid, k, mask), vector_in(cuboid, 4 + (k + 2) % 4, mask))
        square = tl.maximum(square, dot(scaled(gap, scale), scaled(gap, scale)))
    return tl.sqrt(square)


@launchers.kernel
def measurable_cuboids_kernel(
    cuboids: Strided, records: Pointer, valid: Pointer, count: Value, BLOCK: tl.constexpr
) -> None:
    """Two tests depend on the worst of all the faces, so they are made after the loop."""
    items, mask = items_of_program(count, BLOCK)
    cuboid = cuboid_at(cuboids, items * cuboids.strides[0])
    record = record_at(records, items)
    ok = make_record(cuboid, record, mask) != 0
    tl.debug_barrier()
    origin, unit = row_in(record, FRAME, mask)
    longest, zero = _longest_diagonal(cuboid, 1 / unit, mask), tl.zeros_like(unit)
    worst_twist, worst_dent, largest_turn, most_opposed = zero, zero, zero, zero
    for f in range(6):
        normal, level = row_in(record, PLANES + f, mask)
        face = face_in(cuboid, f, origin, 1 / unit, mask)
        shallowest, width = zero + float("inf"), zero - float("inf")
        for k in range(8):
            depth = level - dot(normal, vector_in(record, k, mask))
            shallowest, width = tl.minimum(shallowest, depth), tl.maximum(width, depth)
        twist = tl.abs(dot(normal, face[0]) - level)
        ok &= (twist <= longest * MOST_TWIST) & (twist <= width * MOST_THIN_TWIST)
        ok &= (width > TIE) | (dot(normal, normal) == 0)
        worst_twist = tl.maximum(worst_twist, twist)
        worst_dent = tl.maximum(worst_dent, -shallowest - width * MOST_DENT)
        turns = ()
        for n in tl.static_range(4):
            turn = cross(minus(face[n], face[(n + 3) % 4]), minus(face[(n + 1) % 4], face[n]))
            turns, largest_turn = turns + (turn,), tl.maximum(largest_turn, dot(turn, turn))
        for n in tl.static_range(2):
            most_opposed = tl.maximum(most_opposed, -dot(turns[n], turns[n + 2]))
    ok &= (worst_dent <= 2 * worst_twist) & (most_opposed <= largest_turn * MOST_DENT)
    tl.store(valid + items, ok, mask)


def forward(args: MeasurableArgs, out: MeasurableOut) -> Steps:
    if args.shapes.shape[2] == 2:
        kernel, named = measurable_quads_kernel, launchers.strided(quads=args.shapes)
        named["ROUNDING"] = constants.ROUNDINGS * torch.finfo(args.shapes.dtype).eps
    else:
        kernel = measurable_cuboids_kernel
        named = launchers.strided(cuboids=args.shapes)
        named |= {"records": records_for(args.shapes), "maxnreg": launchers.ALL_REGISTERS}
    yield launchers.launch_per_item(kernel, out.valid, **named, valid=out.valid)
