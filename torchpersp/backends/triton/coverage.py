"""The soft mask, and its gradient by the matrix, as in reference/coverage.py.

An edge is a row that gives a pixel's distance inside it. The low one of each axis comes first.
Pixels are given in float64, so that distances keep their digits in a large image.
"""

import math

import triton
import triton.language as tl
from torch import Tensor

from ..declaration import Gradients
from ..operators.coverage import CoverageArgs, CoverageOut
from . import launchers
from .common import (
    Pointer,
    Strides,
    Value,
    Vector,
    dot,
    load_row,
    load_vector,
    plus,
    scaled,
    store_vector,
)
from .pixels import as_type, image_of, offset_of, pixels_of_program, spatial, tame
from .reading import store_entries

_BLOCK = 2 * launchers.THREADS


@triton.jit
def _reach(extent: tl.tuple, EDGE: tl.constexpr, D: tl.constexpr) -> Value:
    """An edge is its axis's row of the matrix, negated if high, plus this times the last row."""
    return 0.5 if EDGE < D else extent[EDGE % D] - 0.5


@triton.jit
def _edge(
    matrix: Pointer, strides: Strides, extent: tl.tuple, EDGE: tl.constexpr, D: tl.constexpr
) -> tl.tuple:
    """Its unit normal, its offset, and what the matrix's rows were multiplied by to give those."""
    top, top_offset = load_row(matrix, strides, EDGE % D, D, tl.float64)
    last, last_offset = load_row(matrix, strides, D, D, tl.float64)
    sign, reach = 1 if EDGE < D else -1, _reach(extent, EDGE, D)
    normal, offset = (
        plus(scaled(top, sign), scaled(last, reach)),
        top_offset * sign + last_offset * reach,
    )
    # An edge that is the output's line at infinity has no distance, only a side.
    scale = 1 / tl.maximum(tl.sqrt(dot(normal, normal)), tl.abs(offset) * 1e-30)
    return scaled(normal, scale), offset * scale, scale.to(tl.float32)


@triton.jit
def _between(distances: tl.tuple, facing: Value, AXIS: tl.constexpr, D: tl.constexpr) -> Value:
    low, high = distances[AXIS] * facing + 0.5, distances[D + AXIS] * facing + 0.5
    low, high = tl.minimum(tl.maximum(low, 0.0), 1.0), tl.minimum(tl.maximum(high, 0.0), 1.0)
    return tl.maximum(low - (1 - high), 0.0)


@triton.jit
def _product(distances: tl.tuple, facing: Value, D: tl.constexpr) -> Value:
    result = _between(distances, facing, 0, D) * _between(distances, facing, 1, D)
    return result * _between(distances, facing, 2, D) if D == 3 else result


@triton.jit
def edges_of(matrix: Pointer, strides: Strides, extent: tl.tuple, D: tl.constexpr) -> tl.tuple:
    edges = ()
    for edge in tl.static_range(2 * D):
        edges = edges + (_edge(matrix, strides, extent, edge, D),)
    return edges


@triton.jit
def coverage(edges: tl.tuple, x: Vector, CLIP: tl.constexpr, D: tl.constexpr) -> tl.tuple:
    """The covered part of each pixel, its distances, and -1 where it is behind the horizon."""
    distances = ()
    for edge in tl.static_range(2 * D):
        distances = distances + ((dot(edges[edge][0], x) + edges[edge][1]).to(tl.float32),)
    facing = tl.full(x[0].shape, 1, tl.float32)
    if not CLIP:
        facing = tl.where(_product(distances, -1, D) > _product(distances, 1, D), -facing, facing)
    cover = _product(distances, facing, D)
    return tl.where(cover > 0, cover, 0.0), distances, facing


@triton.jit
def coverage_gradient(
    edges: tl.tuple,
    extent: tl.tuple,
    x: Vector,
    grad: Value,
    CLIP: tl.constexpr,
    D: tl.constexpr,
) -> tl.tuple:
    """From that of the block's coverage: the matrix's gradient, row by row."""
    cover, distances, facing = coverage(edges, x, CLIP, D)
    by_edge, x = (), as_type(x, tl.float32)
    for edge in tl.static_range(2 * D):
        normal, _, scale = edges[edge]
        rising = (cover > 0) & (distances[edge] * facing + 0.5 <= 1)
        part = grad * facing * cover / _between(distances, facing, edge % D, D) * scale
        part, distance = tl.where(rising, part, 0.0), tl.where(rising, distances[edge], 0.0)
        for column in tl.static_range(D):
            by_edge = by_edge + (
                tl.sum(part * (x[column] - distance * tame(normal[column].to(tl.float32)))),
            )
        by_edge = by_edge + (tl.sum(part),)
    entries = ()
    for entry in tl.static_range(D * (D + 1)):
        entries = entries + (by_edge[entry] - by_edge[D * (D + 1) + entry],)
    for column in tl.static_range(D + 1):
        total = 0.0
        for edge in tl.static_range(2 * D):
            total += by_edge[edge * (D + 1) + column] * _reach(extent, edge, D)
        entries = entries + (total,)
    return entries


@triton.jit
def coverage_kernel(
    mapping: Pointer,
    mapping_strides: Strides,
    valid: Pointer,
    valid_strides: Strides,
    extent: tl.tuple,
    size: tl.tuple,
    count: Value,
    cover: Pointer,
    cover_strides: Strides,
    grad_map: Pointer,
    GRID: tl.constexpr,
    CLIP: tl.constexpr,
    D: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Writes `cover`; or, in the backward pass, reads its gradient from it."""
    item, numbers, mask, pixel = pixels_of_program(size, count, BLOCK)
    _, shown = image_of(item, None, None, valid, valid_strides, None)
    cover += offset_of(pixel, item, cover_strides, 2, D)
    x = as_type(pixel, tl.float64)
    if GRID:  # it has no edges of its own, so distances are in the image's pixels
        at = mapping + offset_of(pixel, item, mapping_strides, 2, D)
        position, distances = load_vector(at, mapping_strides[1], mask, D, tl.float32), ()
        for edge in tl.static_range(2 * D):
            sign = 1 if edge < D else -1
            distances = distances + (position[edge % D] * sign + _reach(extent, edge, D),)
        value = _product(distances, 1, D)
    else:
        mapping += item * mapping_strides[0]
        edges = edges_of(mapping, mapping_strides, extent, D)
        value = coverage(edges, x, CLIP, D)[0]
    covered = mask & shown & (value > 0)
    if grad_map is None:
        tl.store(cover, tl.where(covered, value, 0.0), mask)
    elif GRID:
        g, slopes = tl.load(cover, covered, 0.0).to(tl.float32) * value, ()
        for a in tl.static_range(D):
            rise = tl.where(distances[a] + 0.5 <= 1, 1.0, 0.0)
            rise -= tl.where(distances[D + a] + 0.5 <= 1, 1.0, 0.0)
            slopes = slopes + (
                tl.where(covered & (rise != 0), g * rise / _between(distances, 1, a, D), 0.0),
            )
        store_vector(grad_map + (item * count + numbers) * D, slopes, mask, D)
    else:
        g = tl.load(cover, covered, 0.0).to(tl.float32)
        store_entries(grad_map, coverage_gradient(edges, extent, x, g, CLIP, D), D)


def _blocks(args: CoverageArgs) -> int:
    return math.ceil(math.prod(args.size) / _BLOCK)


def _launch(args: CoverageArgs, cover: Tensor, grad_map: Tensor | None) -> None:
    mapping, is_grid = args.mapping, args.mapping.ndim > 3
    launchers.launch(
        coverage_kernel,
        (len(cover) * _blocks(args),),
        mapping,
        **(
            spatial(mapping=mapping.movedim(-1, 1))
            if is_grid
            else launchers.strided(mapping=mapping)
        ),
        **launchers.strided(valid=args.valid),
        **spatial(cover=cover),
        extent=tuple(args.extent[::-1]),
        size=tuple(args.size[::-1]),
        count=math.prod(args.size),
        grad_map=grad_map,
        GRID=is_grid,
        CLIP=args.clip,
        D=len(args.size),
        BLOCK=_BLOCK,
    )


def forward(args: CoverageArgs, out: CoverageOut) -> None:
    _launch(args, out.cover, None)


def backward(args: CoverageArgs, saved: CoverageOut, grad: Tensor, grads: Gradients) -> None:
    parts = {"mapping": _blocks(args)} if args.mapping.ndim == 3 else {}
    with launchers.accumulating(grads, {}, parts) as sums:
        _launch(args, grad, sums["mapping"])
