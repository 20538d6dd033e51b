"""The visible part of each label, with one thread for each. See reference/visible.py."""

import triton
import triton.language as tl

from ...operators.visible import VisibleArgs, VisibleOut
from ...steps import Steps
from .. import launchers
from ..core.common import (
    Pointer,
    Strided,
    Value,
    Vector,
    advanced,
    choose,
    cross,
    dot,
    dots,
    items_of_program,
    load_vector,
    minus,
    plus,
    scaled,
    spatial_dot,
)
from ..core.constants import LABEL_SLACK


@triton.jit
def _normalised(line: Vector) -> Vector:
    return scaled(line, 1 / tl.sqrt(spatial_dot(line, line, 2)))


@triton.jit
def _frame(rows: tl.tuple, size: tl.tuple) -> tl.tuple:
    """The lines that a matrix takes to an outline."""
    lines = ()
    for a in tl.static_range(2):
        low = plus(rows[a], scaled(rows[2], 0.5))
        lines = lines + (_normalised(low), _normalised(minus(scaled(rows[2], size[a]), low)))
    return lines


@triton.jit
def _line(lines: tl.tuple, number: Value) -> Vector:
    line = lines[0]
    for k in tl.static_range(1, len(lines)):
        line = choose(number == k, lines[k], line)
    return line


@launchers.kernel
def visible_kernel(
    matrix: Strided,
    quads: Strided,
    labels: Value,
    extent: tl.tuple,
    size: tl.tuple,
    shift: Value,
    boxes: Pointer,
    shown: Pointer,
    count: Value,
    BLOCK: tl.constexpr,
) -> None:
    numbers, mask = items_of_program(count, BLOCK)
    matrix = advanced(matrix, numbers // labels * matrix.strides[0])
    quads = advanced(
        quads, numbers // labels * quads.strides[0] + numbers % labels * quads.strides[1]
    )
    zero, rows, corners, lines = tl.zeros((BLOCK,), tl.float64), (), (), ()
    for r in tl.static_range(3):
        at = matrix.at + r * matrix.strides[1]
        rows = rows + (load_vector(at, matrix.strides[2], mask, 3, tl.float64),)
    for n in tl.static_range(4):
        x, y, _ = load_vector(
            quads.at + n * quads.strides[2], quads.strides[3], mask, 2, tl.float64
        )
        corners = corners + ((x - shift, y - shift, zero + 1),)
    area = cross(minus(corners[2], corners[0]), minus(corners[3], corners[1]))[2]
    winding = tl.where(area > 0, 1.0, tl.where(area < 0, -1.0, 0.0))
    for n in tl.static_range(4):
        lines = lines + (_normalised(scaled(cross(corners[n], corners[(n + 1) % 4]), winding)),)
    unit = (zero + 1, zero, zero), (zero, zero + 1, zero), (zero, zero, zero + 1)
    lines = lines + _frame(unit, extent) + _frame(rows, size)

    far = zero + float("inf")
    box = far, far, -far, -far
    for pair in range(12 * 6):  # Each line is crossed with the next six.
        point = cross(_line(lines, pair // 6), _line(lines, (pair // 6 + pair % 6 + 1) % 12))
        point, within = scaled(point, 1 / point[2]), mask
        for k in tl.static_range(12):
            within &= dot(point, lines[k]) >= -LABEL_SLACK / 10
        x, y, w = dots(rows, point)
        x, y = x * (1 / w), y * (1 / w)
        box = (
            tl.where(within & (x < box[0]), x, box[0]),
            tl.where(within & (y < box[1]), y, box[1]),
            tl.where(within & (x > box[2]), x, box[2]),
            tl.where(within & (y > box[3]), y, box[3]),
        )
    some = (box[2] - box[0] > LABEL_SLACK) & (box[3] - box[1] > LABEL_SLACK)
    tl.store(shown + numbers, some, mask)
    for n in tl.static_range(4):
        tl.store(boxes + numbers * 4 + n, tl.where(some, box[n] + shift, 0.0), mask)


def forward(args: VisibleArgs, out: VisibleOut) -> Steps:
    yield launchers.launch_per_item(
        visible_kernel,
        out.shown.new_empty((out.shown.numel(),)),
        maxnreg=launchers.ALL_REGISTERS,
        **launchers.strided(matrix=args.matrix, quads=args.quads),
        **out._asdict(),
        labels=args.quads.shape[1],
        extent=tuple(args.extent[::-1]),
        size=tuple(args.size[::-1]),
        shift=args.shift,
    )
