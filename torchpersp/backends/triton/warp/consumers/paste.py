"""Pasting. A program takes one tile of a canvas, and finds the patches that lie on it by itself.

reference/paste.py has the formulas and the names.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ....declaration import Gradients
from ....layout import dense_like
from ....operators.paste import PasteArgs, PasteOut
from ....steps import Staging, Steps
from ... import launchers
from ...core.common import Pointer, Strided, Value, advanced, in_each_lane
from ..maps.matrix import footprint_of
from ..pixels import TAPS, offset_of, spatial, store_blended, weighted
from ..sampler.pyramid import Pyramid
from ..sampler.reading import in_channel, planes_of, read
from .paste_backward import paste_backward_kernel
from .placements import (
    LANES,
    OPACITY,
    ROW,
    STRIPS,
    WIDTH,
    anchor_in,
    factors,
    fill_table,
    layer_at,
    nearby,
    outline_of,
    repeated,
    rotated,
    source_of,
    table_for,
    tile_of_program,
)

_TOGETHER = tl.constexpr(4)  # This many colours are taken in one pass down the layers.
# A strip has this many rows, an even number. Each takes registers for its state, and more would
# leave part of a large GPU idle on a canvas of 50,000 pixels.
_ROWS, _ANTIALIASED_ROWS = 6, 2


@triton.jit
def _under(
    states: tl.tuple,
    row: Pointer,
    outline: tl.tuple,
    planes: tl.tuple,
    extent: tl.tuple,
    first: Value,
    colours: Value,
    PREMULTIPLIED: tl.constexpr,
    ROWS: tl.constexpr,
    TAPS: tl.constexpr,
) -> tl.tuple:
    """The state after one more layer: the totals of some colours and of alpha, and `through`."""
    anchor, opacity = anchor_in(row, outline, extent, ROWS), tl.load(row + OPACITY).to(tl.float32)
    for down in range(-ROWS // 2, ROWS // 2):
        totals, alpha_sum, through = states[0]
        found, spot, live = layer_at(outline, anchor, down, TAPS)
        footprint = footprint_of(anchor, spot, live, 2) if len(planes) > 2 else None
        weight, alpha = found[0] * opacity, tl.full((LANES,), 1, tl.float32)
        # Alpha comes first, as channel -1.
        for c in range(-PREMULTIPLIED, tl.minimum(colours - first, _TOGETHER)):
            own = in_channel(planes, tl.where(c < 0, colours, first + c))
            value, _, _ = read(
                own, None, extent, spot, footprint, live, None, None, False, TAPS, "border", 2
            )
            alpha, part, more = tl.where(c < 0, value, alpha), weighted(value, through * weight), ()
            for n in tl.static_range(_TOGETHER):
                more = more + (tl.where(c == n, totals[n] + part, totals[n]),)
            totals = more
        alpha = weighted(alpha, weight)
        states = rotated(states, (totals, alpha_sum + through * alpha, through * (1 - alpha)))
    return states


@triton.jit
def _on_canvas(
    state: tl.tuple,
    canvas: Pointer,
    out: Pointer,
    steps: tl.tuple,
    mask: Value,
    first: Value,
    colours: Value,
    TRANSLUCENT: tl.constexpr,
) -> None:
    """Write one row of the strips. `steps` are the channel strides of `canvas` and of `out`."""
    totals, alpha_sum, through = state
    of_patches, of_canvas, unders = 1.0, through, ()
    for n in tl.static_range(_TOGETHER):
        at = canvas + (first + n) * steps[0].to(tl.int64)
        unders = unders + (tl.load(at, mask & (first + n < colours), 0).to(tl.float32),)
    if TRANSLUCENT:
        opaque: tl.constexpr = 255.0 if canvas.dtype.element_ty == tl.uint8 else 1.0
        own = tl.load(canvas + colours * steps[0].to(tl.int64), mask, 0).to(tl.float32)
        of_patches, of_canvas = factors(through, alpha_sum, own / opaque)
        alpha = alpha_sum * opaque + own * through
        store_blended(out + colours * steps[1].to(tl.int64), alpha, mask)
    for n in tl.static_range(_TOGETHER):
        value = totals[n] * of_patches + weighted(unders[n], of_canvas)
        store_blended(
            out + (first + n) * steps[1].to(tl.int64), value, mask & (first + n < colours)
        )


@launchers.kernel
def paste_kernel(
    patch: Strided,
    canvas: Strided,
    table: Pointer,
    levels: Strided,
    count: Value,
    colours: Value,
    extent: tl.tuple,
    size: tl.tuple,
    out: Strided,
    PAIRED: tl.constexpr,
    PREMULTIPLIED: tl.constexpr,
    TRANSLUCENT: tl.constexpr,
    ROWS: tl.constexpr,
    TAPS: tl.constexpr,
) -> None:
    number, middle, past = tile_of_program(size, ROWS)
    canvas = advanced(canvas, offset_of(middle, number.to(tl.int64), canvas.strides, 2, 2))
    out = advanced(out, offset_of(middle, number.to(tl.int64), out.strides, 2, 2))
    begin, end = (number, number + 1) if PAIRED else (number * 0, number * 0 + count)
    zero, colours = tl.zeros((LANES,), tl.float32), number * 0 + colours
    steps = in_each_lane((canvas.strides[1], out.strides[1]), number, LANES)
    for first in range(0, colours, _TOGETHER):
        states = repeated(((zero, zero, zero, zero), zero, zero + 1), ROWS)
        for above in range(0, end - begin, LANES):
            items = nearby(table, end - 1 - above - tl.arange(0, LANES), end, number, middle, ROWS)
            item = tl.max(items)
            while item >= 0:
                row = table + item.to(tl.int64) * ROW
                outline, covers = outline_of(row, middle, past, ROWS)
                if covers:
                    which = source_of(row)
                    planes = planes_of(patch, levels, which, which)
                    states = _under(
                        states,
                        row,
                        outline,
                        planes,
                        extent,
                        first,
                        colours,
                        PREMULTIPLIED,
                        ROWS,
                        TAPS,
                    )
                item = tl.max(tl.where(items < item, items, -1))
        for n in tl.static_range(ROWS):
            down = tl.full((), n - ROWS // 2, tl.int64)
            under, over = canvas.at + down * canvas.strides[3], out.at + down * out.strides[3]
            _on_canvas(states[n], under, over, steps, down < past, first, colours, TRANSLUCENT)


def _launch(
    kernel: triton.JITFunction, args: PasteArgs, pyramid: Pyramid | None, **named: Any
) -> Steps:
    patch, canvas = args.patch, args.canvas
    count, _, height, width = canvas.shape
    rows = _ANTIALIASED_ROWS if args.antialias else _ROWS
    table = table_for(args)
    if pyramid is not None:
        yield from pyramid.build()
    yield fill_table(args, table)
    yield launchers.launch(
        kernel,
        (count * math.ceil(height / (STRIPS.value * rows)) * math.ceil(width / WIDTH.value),),
        canvas,
        threads=LANES.value,
        ROWS=rows,
        TAPS=TAPS[args.mode],
        **spatial(patch=patch, canvas=canvas),
        table=table,
        **launchers.strided(levels=None if pyramid is None else pyramid.levels),
        **named,
        maxnreg=launchers.ALL_REGISTERS,
        count=len(args.mapping),
        colours=patch.shape[1] - args.premultiplied,
        extent=tuple(patch.shape[:1:-1]),
        size=(width, height),
        PAIRED=args.index is None,
        PREMULTIPLIED=int(args.premultiplied),
        TRANSLUCENT=int(args.is_translucent()),
    )


def _pyramid(args: PasteArgs) -> Pyramid | None:
    return Pyramid(args.patch, None) if args.antialias else None


def forward(args: PasteArgs, out: PasteOut) -> Steps:
    return _launch(paste_kernel, args, _pyramid(args), **spatial(out=out.out))


def backward(args: PasteArgs, saved: PasteOut, grad: Tensor, grads: Gradients) -> Steps:
    staging, pyramid = Staging(), _pyramid(args)
    of_patch = staging.added_to(grads.get("patch"), torch.float32)
    of_levels, spreading = None, []
    if pyramid is not None and of_patch is not None:
        of_levels = staging.added_to(dense_like(pyramid.levels), torch.float32)
        spreading = pyramid.spread(of_levels, of_patch)
    pasting = _launch(
        paste_backward_kernel,
        args,
        pyramid,
        **spatial(grad=grad, grad_patch=of_patch, grad_canvas=grads.get("canvas")),
        **launchers.strided(grad_levels=of_levels),
        grad_map=staging.added_to(grads.get("mapping"), args.mapping.dtype),
        grad_opacity=staging.added_to(grads.get("opacity"), torch.float32),
    )
    return staging.around(*pasting, *spreading)
