"""A quad in each thread, as in reference/measurable.py."""

import torch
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
)
from ..core.constants import MOST_DENT


@launchers.kernel
def measurable_kernel(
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


def forward(args: MeasurableArgs, out: MeasurableOut) -> Steps:
    rounding = constants.ROUNDINGS * torch.finfo(args.shapes.dtype).eps
    named = launchers.strided(quads=args.shapes)
    yield launchers.launch_per_item(
        measurable_kernel, out.valid, **named, valid=out.valid, ROUNDING=rounding
    )
