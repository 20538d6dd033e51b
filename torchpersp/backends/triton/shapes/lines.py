"""Where lines of text lie in their crops, as in reference/lines.py."""

import triton.language as tl

from ...operators.lines import LinesArgs, LinesOut
from ...steps import Steps
from .. import launchers
from ..core.common import (
    Pointer,
    Strided,
    Value,
    dot,
    items_of_program,
    load_vector,
    minus,
)
from ..warp.pixels import round_to_even


@launchers.kernel
def lines_kernel(
    quads: Strided,
    height: Value,
    max_width: Value,
    margin: Value,
    turn: Value,
    frames: Pointer,
    widths: Pointer,
    count: Value,
    BLOCK: tl.constexpr,
) -> None:
    items, mask = items_of_program(count, BLOCK)
    vertices, squares = (), ()
    for n in tl.static_range(4):
        at = quads.at + items * quads.strides[0] + n * quads.strides[1]
        vertices = vertices + (load_vector(at, quads.strides[2], mask, 2, tl.float32),)
    for n in tl.static_range(4):
        edge = minus(vertices[(n + 1) % 4], vertices[n])
        squares = squares + (dot(edge, edge),)
    sound = squares[0] + squares[1] + squares[2] + squares[3] < float("inf")
    across = tl.where(sound, tl.sqrt_rn(tl.maximum(squares[0], squares[2])), 0.0)
    down = tl.where(sound, tl.sqrt_rn(tl.maximum(squares[1], squares[3])), 0.0)
    turned = (down >= across * turn) & (turn > 0)
    length, tall = tl.where(turned, down, across), tl.where(turned, across, down)
    rim = tall * margin
    whole = length + 2 * rim, tall + 2 * rim
    ideal = round_to_even(tl.div_rn(whole[0] * height, whole[1]))
    sides = tl.where(ideal > 1, tl.where(ideal < max_width, ideal, max_width), 1.0), height
    tl.store(widths + items, sides[0].to(tl.int64), mask)
    for n in tl.static_range(8):
        corner = (n // 2 + tl.where(turned, 3, 0)) % 4
        far = corner >= 2 if n % 2 else (corner == 1) | (corner == 2)
        inset = tl.where(rim > 0, rim * sides[n % 2] / whole[n % 2], 0.0)
        tl.store(frames + items * 8 + n, tl.where(far, -inset + sides[n % 2], inset) - 0.5, mask)


def forward(args: LinesArgs, out: LinesOut) -> Steps:
    yield launchers.launch_per_item(
        lines_kernel,
        args.quads,
        **launchers.strided(quads=args.quads),
        height=args.height,
        max_width=args.max_width,
        margin=args.margin,
        turn=args.turn,
        frames=out.frames,
        widths=out.widths,
    )
