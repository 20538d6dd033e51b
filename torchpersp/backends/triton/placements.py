"""What the kernels that paste know of the items: a table, and how a tile finds its own in it.

Reading one row costs far fewer registers than reading each of the operator's tensors.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import constants
from ..operators.paste import PasteArgs
from . import launchers
from .common import Pointer, Strides, Value, Vector, is_finite, items_of_program
from .coverage import coverage, edges_of
from .pixels import image_of, locate

WIDTH, ROWS = tl.constexpr(16), tl.constexpr(8)  # of a tile
LANES = tl.constexpr(WIDTH.value * ROWS.value)  # and so many items are looked through at once
_MARGIN, _CLEAR = tl.constexpr(constants.PASTE_MARGIN), tl.constexpr(constants.CLEAR)
# Where each part of a row starts. The canvas is -1 for an item that is left out. The box and the
# first vertex are x, y.
_CANVAS, _LOW, _HIGH, _VERTEX, SOURCE, OPACITY, MATRIX, _EDGES, ROW = map(
    tl.constexpr, (0, 1, 3, 5, 7, 8, 9, 18, 34)
)
MATRIX_STRIDES = tl.constexpr((0, 3, 1))


@triton.jit
def table_kernel(
    mapping: Pointer,
    mapping_strides: Strides,
    quads: Pointer,
    quads_strides: Strides,
    opacity: Pointer,
    opacity_strides: Strides,
    source: Pointer,
    source_strides: Strides,
    index: Pointer,
    index_strides: Strides,
    valid: Pointer,
    valid_strides: Strides,
    patches: Value,
    canvases: Value,
    extent: tl.tuple,
    table: Pointer,
    count: Value,
    BLOCK: tl.constexpr,
) -> None:
    items, mask = items_of_program(count, BLOCK)
    items = tl.minimum(items, count - 1)
    table += items * ROW
    canvas, shown = image_of(items, index, index_strides, valid, valid_strides, canvases)
    patch, exists = image_of(items, source, source_strides, None, None, patches)
    tl.store(table + _CANVAS, tl.where(shown & exists, canvas, -1), mask)
    tl.store(table + SOURCE, patch, mask)
    tl.store(
        table + OPACITY,
        1.0 if opacity is None else tl.load(opacity + items * opacity_strides[0]),
        mask,
    )
    for a in tl.static_range(2):
        at = quads + items * quads_strides[0] + a * quads_strides[2]
        first = tl.load(at)
        low, high = first, first
        for n in tl.static_range(1, 4):
            x = tl.load(at + n * quads_strides[1])
            low, high = tl.minimum(low, x), tl.maximum(high, x)
        tl.store(table + _VERTEX + a, first, mask)
        tl.store(table + _LOW + a, low - _MARGIN, mask)
        tl.store(table + _HIGH + a, high + _MARGIN, mask)
    for n in tl.static_range(9):
        at = (
            mapping
            + items * mapping_strides[0]
            + n // 3 * mapping_strides[1]
            + n % 3 * mapping_strides[2]
        )
        tl.store(table + MATRIX + n, tl.load(at), mask)
    edges = edges_of(mapping + items * mapping_strides[0], mapping_strides, extent, 2)
    for edge in tl.static_range(4):
        normal, offset, scale = edges[edge]
        for n in tl.static_range(4):
            tl.store(table + _EDGES + 4 * edge + n, (normal[0], normal[1], offset, scale)[n], mask)


def table_of(args: PasteArgs) -> Tensor:
    table = args.mapping.new_empty(len(args.mapping), ROW.value, dtype=torch.float64)
    launchers.launch_per_item(
        table_kernel,
        table,
        **launchers.strided(mapping=args.mapping, quads=args.quads, opacity=args.opacity),
        **launchers.strided(source=args.source, index=args.index, valid=args.valid),
        patches=len(args.patch),
        canvases=len(args.canvas),
        extent=tuple(args.patch.shape[:1:-1]),
        table=table,
    )
    return table


@triton.jit
def tile_of_program(size: tl.tuple) -> tl.tuple:
    """Its canvas, its pixels, and which of those exist."""
    across, down, tile = tl.cdiv(size[0], WIDTH), tl.cdiv(size[1], ROWS), tl.program_id(0)
    lanes = tl.arange(0, LANES)
    x, y = tile % across * WIDTH + lanes % WIDTH, tile // across % down * ROWS + lanes // WIDTH
    return tile // across // down, (x, y), (x < size[0]) & (y < size[1])


@triton.jit
def nearby(table: Pointer, items: Value, count: Value, canvas: Value, pixel: tl.tuple) -> Value:
    """Each item whose box meets a tile, and -1 for the others."""
    row = table + tl.maximum(tl.minimum(items, count - 1), 0).to(tl.int64) * ROW
    near = (items < count) & (tl.load(row + _CANVAS) == canvas)
    for a in tl.static_range(2):
        side = WIDTH if a == 0 else ROWS
        corner = pixel[a] // side * side
        near &= (tl.load(row + _HIGH + a) >= corner) & (tl.load(row + _LOW + a) < corner + side)
    return tl.where(near, items, -1)


@triton.jit
def edges_in(row: Pointer) -> tl.tuple:
    edges = ()
    for edge in tl.static_range(4):
        at = row + _EDGES + 4 * edge
        edges = edges + (
            ((tl.load(at), tl.load(at + 1), 0.0), tl.load(at + 2), tl.load(at + 3).to(tl.float32)),
        )
    return edges


@triton.jit
def cover_by(row: Pointer, pixel: tl.tuple, mask: Value) -> tl.tuple:
    """Of the pixels by an item, and where they are from its first vertex."""
    x = ()
    for a in tl.static_range(2):
        mask &= (pixel[a] >= tl.load(row + _LOW + a)) & (pixel[a] <= tl.load(row + _HIGH + a))
        x = x + (pixel[a] - tl.load(row + _VERTEX + a),)
    x = x + (tl.zeros_like(x[0]),)
    return tl.where(mask, coverage(edges_in(row), x, True, 2)[0], 0.0), x


@triton.jit
def layer_of(row: Pointer, x: Vector, cover: Value, extent: tl.tuple) -> tl.tuple:
    """The spots in an item's patch, and which of them to read."""
    spot, in_front = locate(row + MATRIX, MATRIX_STRIDES, x, extent, 2)
    return spot, (cover > 0) & in_front & is_finite(spot[1])


@triton.jit
def factors(through: Value, alpha_sum: Value, canvas_alpha: Value) -> tl.tuple:
    """Of the patches' colour and the canvas's, if the canvas has alpha."""
    under = canvas_alpha * through
    total = alpha_sum + under
    return tl.where(total > _CLEAR, 1 / total, 0.0), tl.where(
        total > _CLEAR, tl.div_rn(under, total), 1.0
    )
