"""Points from the cells of one mesh to those of another; reference/transfer.py has the formulas.

A program takes a tile of pixels, or a block of points. It looks through all the cells, a block at a
time, for those that meet its bounding box, and tries only those. The work is in float64.
"""

import math

import triton
import triton.language as tl
from torch import Tensor

from ...declaration import Gradients
from ...operators.transfer import TransferArgs, TransferOut
from ...steps import Staging, Step, Steps
from .. import launchers
from ..core.common import (
    Pointer,
    Strided,
    Value,
    Vector,
    advanced,
    dot,
    is_finite,
    load_vector,
    minus,
    only,
    plus,
    scaled,
    store_vector,
)
from ..core.constants import CELL_SLACK

_LANES = tl.constexpr(launchers.THREADS)
_TILE_WIDTH = tl.constexpr(16)


@triton.jit
def _cross(a: Vector, b: Vector) -> Value:
    return a[0] * b[1] - a[1] * b[0]


@triton.jit
def _corners(mesh: Strided, cell: Value, columns: Value, mask: Value) -> tl.tuple:
    """A cell's corners, clockwise from the top left. Where the mask is false they are all zero."""
    corners, row, column = (), (cell // columns).to(tl.int64), (cell % columns).to(tl.int64)
    for n in tl.static_range(4):
        at = (
            mesh.at
            + (row + n // 2) * mesh.strides[1]
            + (column + (n + 1) // 2 % 2) * mesh.strides[2]
        )
        corners = corners + (load_vector(at, mesh.strides[3], mask, 2, tl.float64),)
    return corners


@triton.jit
def _all_finite(corners: tl.tuple) -> Value:
    return (
        is_finite(corners[0])
        & is_finite(corners[1])
        & is_finite(corners[2])
        & is_finite(corners[3])
    )


@triton.jit
def _region(corners: tl.tuple, EPSILON: tl.constexpr) -> tl.tuple:
    """A cell's winding, which is 0 unless it is convex; its slack; and its bounds along x and y."""
    turns, low, high = 0, corners[0], corners[0]
    for n in tl.static_range(4):
        ahead = minus(corners[(n + 2) % 4], corners[(n + 1) % 4])
        turn = _cross(minus(corners[(n + 1) % 4], corners[n]), ahead)
        turns += (turn > 0).to(tl.int32) - (turn < 0).to(tl.int32)
        low = tl.minimum(low[0], corners[n][0]), tl.minimum(low[1], corners[n][1])
        high = tl.maximum(high[0], corners[n][0]), tl.maximum(high[1], corners[n][1])
    largest = tl.maximum(tl.maximum(high[0], high[1]), -tl.minimum(low[0], low[1]))
    slack = largest * (CELL_SLACK * EPSILON)
    return turns // 4, slack, (low[0] - slack, high[0] + slack), (low[1] - slack, high[1] + slack)


@triton.jit
def _holds(corners: tl.tuple, point: Vector, EPSILON: tl.constexpr) -> Value:
    sense, slack, xs, ys = _region(corners, EPSILON)
    inside = (point[0] >= xs[0]) & (point[0] <= xs[1]) & (point[1] >= ys[0]) & (point[1] <= ys[1])
    for n in tl.static_range(4):
        edge = minus(corners[(n + 1) % 4], corners[n])
        room = slack * (tl.abs(edge[0]) + tl.abs(edge[1]))
        inside &= sense * _cross(edge, minus(point, corners[n])) >= -room
    return inside


@triton.jit
def _search(
    src: Strided,
    dst: Strided,
    cells: Value,
    columns: Value,
    point: Vector,
    mask: Value,
    sound: Pointer,
    reports: Value,
) -> Value:
    """The last cell that holds each point, or -1. If it `reports`, it also writes `sound`."""
    EPSILON: tl.constexpr = 2.0**-23 if src.at.dtype.element_ty == tl.float32 else 2.0**-52
    found, bounds = tl.full(mask.shape, -1, tl.int32), ()
    for a in tl.static_range(2):
        low = tl.min(tl.where(mask & is_finite(point), point[a], float("inf")))
        bounds = bounds + (
            (low, tl.max(tl.where(mask & is_finite(point), point[a], -float("inf")))),
        )
    for first in range(0, cells, _LANES):
        numbers = first + tl.arange(0, _LANES)
        corners = _corners(src, numbers, columns, numbers < cells)
        sense, _, xs, ys = _region(corners, EPSILON)
        tl.store(sound + numbers, (sense != 0) | ~_all_finite(corners), (numbers < cells) & reports)
        meets = (
            (sense != 0) & _all_finite(corners) & (xs[0] <= bounds[0][1]) & (xs[1] >= bounds[0][0])
        )
        meets &= (ys[0] <= bounds[1][1]) & (ys[1] >= bounds[1][0])
        meets &= _all_finite(_corners(dst, numbers, columns, meets))
        cell = tl.min(tl.where(meets, numbers, cells))
        while cell < cells:
            found = tl.where(
                _holds(_corners(src, cell, columns, True), point, EPSILON), cell, found
            )
            cell = tl.min(tl.where(meets & (numbers > cell), numbers, cells))
    return tl.where(mask, found, -1)


@triton.jit
def _terms(corners: tl.tuple) -> tl.tuple:
    """A cell is the map corner + u * right + v * down + u * v * twist of the unit square."""
    right = minus(corners[1], corners[0])
    twist = minus(minus(corners[2], corners[3]), right)
    return corners[0], right, minus(corners[3], corners[0]), twist


@triton.jit
def _invert(terms: tl.tuple, point: Vector) -> tl.tuple:
    """The point's u and v, and the gradient of each by the point."""
    corner, right, down, twist = terms
    h = minus(point, corner)
    area, skew, lead = _cross(right, down), _cross(h, twist), _cross(h, right)
    squared = (area + skew) * (area + skew) - 4 * lead * _cross(twist, down)
    jacobian = tl.where(area > 0, 1.0, -1.0) * tl.sqrt(tl.maximum(squared, 0.0))
    u, v = 2 * _cross(h, down) / (area - skew + jacobian), -2 * lead / (area + skew + jacobian)
    by_u, by_v, over = plus(right, scaled(twist, v)), plus(down, scaled(twist, u)), 1 / jacobian
    zero = tl.zeros_like(u)
    return u, v, (by_v[1] * over, -by_v[0] * over, zero), (-by_u[1] * over, by_u[0] * over, zero)


@triton.jit
def _add_to_cell(
    sums: Pointer,
    cell: Value,
    columns: Value,
    u: Value,
    v: Value,
    pulls: tl.tuple,
    TOGETHER: tl.constexpr,
) -> None:
    """Add to the gradient of a cell's corners, from those of its map and its derivatives at (u, v).

    With `TOGETHER`, a program's pixels lie in a few cells, so it sums its part of each cell before
    the atomic addition.
    """
    parts = ()
    for n in tl.static_range(4):
        along_u, along_v = u if n % 2 else 1 - u, v if n // 2 else 1 - v
        by_u, by_v = along_v if n % 2 else -along_v, along_u if n // 2 else -along_u
        for a in tl.static_range(2):
            part = pulls[0][a] * along_u * along_v + pulls[1][a] * by_u + pulls[2][a] * by_v
            parts = parts + (part.to(sums.dtype.element_ty),)
    if TOGETHER:
        current = tl.max(cell)
        while current >= 0:
            at = sums + 2 * (current + current // columns).to(tl.int64)
            for n in tl.static_range(8):
                total = tl.sum(tl.where(cell == current, parts[n], 0.0))
                tl.atomic_add(at + n // 4 * 2 * (columns + 1) + n % 4, total, sem="relaxed")
            current = tl.max(tl.where(cell < current, cell, -1))
    else:
        at = sums + 2 * (cell + cell // columns).to(tl.int64)
        for n in tl.static_range(8):
            tl.atomic_add(
                at + n // 4 * 2 * (columns + 1) + n % 4, parts[n], cell >= 0, sem="relaxed"
            )


@launchers.kernel
def transfer_kernel(
    src: Strided,
    dst: Strided,
    points: Strided,
    rows: Value,
    columns: Value,
    width: Value,
    height: Value,
    programs: Value,
    mapped: Pointer,
    cell: Pointer,
    sound: Pointer,
    grad_src: Pointer,
    grad_dst: Pointer,
    grad_points: Pointer,
    SIDES: tl.constexpr,
) -> None:
    """Map the points. Without `sound` it is the backward pass, which reads `cell` and `mapped`.

    `mapped` then holds the gradient. Each item has `programs` programs. Points count as one row of
    pixels.
    """
    item, block = (tl.program_id(0) // programs).to(tl.int64), tl.program_id(0) % programs
    src, dst = advanced(src, item * src.strides[0]), advanced(dst, item * dst.strides[0])
    lanes, across = tl.arange(0, _LANES), tl.cdiv(width, _TILE_WIDTH)
    if points is None:
        x = block % across * _TILE_WIDTH + lanes % _TILE_WIDTH
        y = block // across * (_LANES // _TILE_WIDTH) + lanes // _TILE_WIDTH
        mask, point = (
            (x < width) & (y < height),
            (x.to(tl.float64), y.to(tl.float64), tl.zeros((_LANES,), tl.float64)),
        )
    else:
        x, y = block.to(tl.int64) * _LANES + lanes, 0
        mask, at = x < width, points.at + item * points.strides[0] + x * points.strides[1]
        point = load_vector(at, points.strides[2], mask, 2, tl.float64)
    place = (item * height + y) * width + x
    mapped += place * (6 if SIDES else 2)
    if sound is not None:
        sound += item * rows * columns
        own = _search(src, dst, rows * columns, columns, point, mask, sound, block == 0)
        tl.store(cell + place, own, mask)
    else:
        own = tl.load(cell + place, mask, -1)
    found = own >= 0
    here, there = (
        _terms(_corners(src, own, columns, found)),
        _terms(_corners(dst, own, columns, found)),
    )
    u, v, of_u, of_v = _invert(here, point)
    by_u, by_v = plus(there[1], scaled(there[3], v)), plus(there[2], scaled(there[3], u))
    sides = (
        plus(scaled(by_u, of_u[0]), scaled(by_v, of_v[0])),
        plus(scaled(by_u, of_u[1]), scaled(by_v, of_v[1])),
    )

    if sound is not None:
        values = (plus(there[0], plus(scaled(by_u, u), scaled(there[2], v))),) + sides
        for n in tl.static_range(6 if SIDES else 2):
            tl.store(mapped + n, tl.where(found, values[n // 2][n % 2], float("nan")), mask)
    else:  # cpu/csrc/mesh/transfer.cpp explains the adjoint.
        g, zero = load_vector(mapped, 1, found, 2, tl.float64), tl.zeros_like(u)
        g_u, g_v, none = dot(g, by_u), dot(g, by_v), (zero, zero, zero)
        to_u, to_v, from_u, from_v = none, none, none, none
        if SIDES:
            g_x = load_vector(mapped + 2, 1, found, 2, tl.float64)
            g_y = load_vector(mapped + 4, 1, found, 2, tl.float64)
            to_u = plus(scaled(g_x, of_u[0]), scaled(g_y, of_u[1]))
            to_v = plus(scaled(g_x, of_v[0]), scaled(g_y, of_v[1]))
            from_u = -dot(sides[0], to_u), -dot(sides[1], to_u), zero
            from_v = -dot(sides[0], to_v), -dot(sides[1], to_v), zero
            g_u += dot(to_v, there[3]) + dot(from_v, here[3])
            g_v += dot(to_u, there[3]) + dot(from_u, here[3])
        of_point = only(found, plus(scaled(of_u, g_u), scaled(of_v, g_v)))
        first = item * (rows + 1) * (columns + 1) * 2
        if grad_points is not None:
            store_vector(grad_points + 2 * place, of_point, mask, 2)
        if grad_src is not None:
            pulls = scaled(of_point, -1.0), from_u, from_v
            _add_to_cell(grad_src + first, own, columns, u, v, pulls, points is None)
        if grad_dst is not None:
            _add_to_cell(grad_dst + first, own, columns, u, v, (g, to_u, to_v), points is None)


def _launch(args: TransferArgs, out: TransferOut, grads: Gradients) -> Step:
    height, width = (1, *out.cell.shape[1:])[-2:]
    programs = max(1, math.ceil(width / _LANES.value))
    if args.points is None:
        programs = math.ceil(width / _TILE_WIDTH.value) * math.ceil(
            height * _TILE_WIDTH.value / _LANES.value
        )
    return launchers.launch(
        transfer_kernel,
        (len(args.src) * programs,),
        args.src,
        maxnreg=launchers.ALL_REGISTERS,
        **launchers.strided(src=args.src, dst=args.dst, points=args.points),
        **out._asdict(),
        **{f"grad_{name}": grads.get(name) for name in ("src", "dst", "points")},
        rows=args.src.shape[1] - 1,
        columns=args.src.shape[2] - 1,
        width=width,
        height=height,
        programs=programs,
        SIDES=args.with_sides,
    )


def forward(args: TransferArgs, out: TransferOut) -> Steps:
    yield _launch(args, out, {})


def backward(args: TransferArgs, saved: TransferOut, grad: Tensor, grads: Gradients) -> Steps:
    staging = Staging()
    sums = {n: t if n == "points" else staging.added_to(t, t.dtype) for n, t in grads.items()}
    return staging.around(_launch(args, saved._replace(mapped=staging.dense(grad)), sums))
