"""The table of patches that the paste kernels read, and how a tile finds its patches in it.

Reading one row costs far fewer registers than reading each of the operator's tensors. Each thread
of a tile takes a strip of `ROWS` pixels, as in strips.py, and keeps a state for each of them.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ....operators.paste import PasteArgs
from ....steps import Step
from ... import launchers
from ...core.common import Pointer, Strided, Value, advanced, is_finite, items_of_program
from ...core.constants import CLEAR, LABEL_SLACK, PASTE_MARGIN
from ..maps.edges import cover_at, edges_of, seen_from
from ..maps.matrix import anchor_of, spot_at
from ..pixels import image_of

WIDTH, STRIPS = tl.constexpr(32), tl.constexpr(2)  # A tile has this many strips across and down.
# This many rows of the table are also searched at once.
LANES = tl.constexpr(WIDTH.value * STRIPS.value)
_FAR = tl.constexpr(2**31 - 128)  # This is near the end of int32, and exact in float32.
# A row is float64, but starts with six int32. These are the indices among those of: the canvas, or
# -1 for an item that is left out; the patch; and the first and the last x, y that it may touch.
_CANVAS, _SOURCE, _LOW, _HIGH = map(tl.constexpr, (0, 1, 2, 4))
_VERTEX, OPACITY, _MATRIX, _EDGES, ROW = map(tl.constexpr, (3, 5, 6, 15, 31))
_MATRIX_STRIDES = tl.constexpr((0, 3, 1))


@triton.jit
def _places_in(row: Pointer) -> Pointer:
    return row.to(tl.pointer_type(tl.int32), bitcast=True)


@triton.jit
def _whole(x: Value, for_nan: Value) -> Value:
    return tl.minimum(tl.maximum(tl.where(x == x, x, for_nan), -_FAR), _FAR).to(tl.int32)


@launchers.kernel
def table_kernel(
    mapping: Strided,
    quads: Strided,
    opacity: Strided,
    source: Strided,
    index: Strided,
    valid: Strided,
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
    places = _places_in(table)
    canvas, shown = image_of(items, index, valid, canvases)
    patch, exists = image_of(items, source, None, patches)
    tl.store(places + _CANVAS, tl.where(shown & exists, canvas, -1), mask)
    tl.store(places + _SOURCE, patch, mask)
    tl.store(
        table + OPACITY,
        1.0 if opacity is None else tl.load(opacity.at + items * opacity.strides[0]),
        mask,
    )
    for a in tl.static_range(2):
        at = quads.at + items * quads.strides[0] + a * quads.strides[2]
        first = tl.load(at)
        low, high = first, first
        for n in tl.static_range(1, 4):
            x = tl.load(at + n * quads.strides[1])
            low, high = tl.minimum(low, x), tl.maximum(high, x)
        tl.store(table + _VERTEX + a, first, mask)
        tl.store(places + _LOW + a, _whole(tl.ceil(low - PASTE_MARGIN), _FAR), mask)
        tl.store(places + _HIGH + a, _whole(tl.floor(high + PASTE_MARGIN), -_FAR), mask)
    for n in tl.static_range(9):
        at = (
            mapping.at
            + items * mapping.strides[0]
            + n // 3 * mapping.strides[1]
            + n % 3 * mapping.strides[2]
        )
        tl.store(table + _MATRIX + n, tl.load(at), mask)
    edges = edges_of(advanced(mapping, items * mapping.strides[0]), extent, 2)
    for edge in tl.static_range(4):
        normal, offset, scale = edges[edge]
        for n in tl.static_range(4):
            tl.store(table + _EDGES + 4 * edge + n, (normal[0], normal[1], offset, scale)[n], mask)


def table_for(args: PasteArgs) -> Tensor:
    return args.mapping.new_empty((len(args.mapping), ROW.value), dtype=torch.float64)


def fill_table(args: PasteArgs, table: Tensor) -> Step:
    return launchers.launch_per_item(
        table_kernel,
        table,
        **launchers.strided(mapping=args.mapping, quads=args.quads, opacity=args.opacity),
        **launchers.strided(source=args.source, index=args.index, valid=args.valid),
        patches=len(args.patch),
        canvases=len(args.canvas),
        extent=tuple(args.patch.shape[:1:-1]),
        table=table,
    )


@triton.jit
def tile_of_program(size: tl.tuple, ROWS: tl.constexpr) -> tl.tuple:
    """This program's canvas, its strips' middles, and each strip's first row past the canvas."""
    across, down, tile = tl.cdiv(size[0], WIDTH), tl.cdiv(size[1], STRIPS * ROWS), tl.program_id(0)
    lanes = tl.arange(0, LANES)
    x = tile % across * WIDTH + lanes % WIDTH
    y = (tile // across % down * STRIPS + lanes // WIDTH) * ROWS + ROWS // 2
    return tile // across // down, (x, y), tl.where(x < size[0], size[1] - y, -ROWS)


@triton.jit
def nearby(
    table: Pointer, items: Value, count: Value, canvas: Value, middle: tl.tuple, ROWS: tl.constexpr
) -> Value:
    """The index of each item whose bounding box meets the tile, and -1 for the others."""
    row = _places_in(table + tl.maximum(tl.minimum(items, count - 1), 0).to(tl.int64) * ROW)
    near = (items < count) & (tl.load(row + _CANVAS) == canvas)
    for a in tl.static_range(2):
        side = WIDTH if a == 0 else STRIPS * ROWS
        corner = middle[a] // side * side
        near &= (tl.load(row + _HIGH + a) >= corner) & (tl.load(row + _LOW + a) < corner + side)
    return tl.where(near, items, -1)


@triton.jit
def source_of(row: Pointer) -> Value:
    return tl.load(_places_in(row) + _SOURCE).to(tl.int64)


@triton.jit
def outline_of(row: Pointer, middle: tl.tuple, end: Value, ROWS: tl.constexpr) -> tl.tuple:
    """An item's *outline*, and whether it may cover any of the tile.

    The outline is its edges, seen from the strips' middles; those middles, measured from its first
    vertex; and the first and last row of each strip that it may touch.
    """
    x, edges, box = (), (), _places_in(row)
    for a in tl.static_range(2):
        x = x + (middle[a] - tl.load(row + _VERTEX + a),)
    x = x + (tl.zeros_like(x[0]),)
    for edge in tl.static_range(4):
        at = row + _EDGES + 4 * edge
        normal = tl.load(at), tl.load(at + 1), tl.zeros((), tl.float64)
        edges = edges + ((normal, tl.load(at + 2), tl.load(at + 3).to(tl.float32)),)
    edges = seen_from(edges, x, 2)
    first = tl.maximum(tl.load(box + _LOW + 1), 0) - middle[1]
    last = tl.minimum(tl.maximum(tl.load(box + _HIGH + 1), -1) - middle[1], end - 1)
    across = (middle[0] >= tl.load(box + _LOW)) & (middle[0] <= tl.load(box + _HIGH))
    last = tl.where(across, last, -ROWS)
    near = (first < ROWS // 2) & (last >= -ROWS // 2)
    for edge in tl.static_range(4):
        near &= edges[edge][1] + tl.abs(edges[edge][0][1]) * (ROWS // 2) > -0.5
    return (edges, x, first, last), tl.max(near.to(tl.int32)) > 0


@triton.jit
def anchor_in(row: Pointer, outline: tl.tuple, extent: tl.tuple, ROWS: tl.constexpr) -> tl.tuple:
    return anchor_of(Strided(row + _MATRIX, _MATRIX_STRIDES), outline[1], ROWS, extent, 2)


@triton.jit
def layer_at(outline: tl.tuple, anchor: tl.tuple, down: Value, TAPS: tl.constexpr) -> tl.tuple:
    """For one row of the strips: the result of `cover_at`, the spots, and which of them to read."""
    cover, distances, facing = cover_at(outline[0], down, True, 2)
    if TAPS == 1:  # "nearest" has hard edges.
        low, high = tl.minimum(distances[0], distances[1]), tl.minimum(distances[2], distances[3])
        cover = tl.where((low > -LABEL_SLACK) & (high > LABEL_SLACK), cover * 0 + 1, 0.0)
    cover = tl.where((down >= outline[2]) & (down <= outline[3]), cover, 0.0)
    spot, in_front = spot_at(anchor, down, 2)
    return (cover, distances, facing), spot, (cover > 0) & in_front & is_finite(spot[1])


@triton.jit
def repeated(state: tl.tuple, ROWS: tl.constexpr) -> tl.tuple:
    states = ()
    for _ in tl.static_range(ROWS):
        states = states + (state,)
    return states


@triton.jit
def rotated(states: tl.tuple, first: tl.tuple) -> tl.tuple:
    """The states without the first, and with `first` at the end. So a loop needs no unrolling."""
    rest = ()
    for n in tl.static_range(1, len(states)):
        rest = rest + (states[n],)
    return rest + (first,)


@triton.jit
def factors(through: Value, alpha_sum: Value, canvas_alpha: Value) -> tl.tuple:
    """The factors on the patches' colour and on the canvas's, for a canvas that has alpha."""
    under = canvas_alpha * through
    total = alpha_sum + under
    return tl.where(total > CLEAR, 1 / total, 0.0), tl.where(
        total > CLEAR, tl.div_rn(under, total), 1.0
    )
