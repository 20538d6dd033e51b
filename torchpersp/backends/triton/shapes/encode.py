"""Quads to parameters, with one thread for each item. reference/encode.py has the mathematics.

It shares decode.py's functions of duals. Nothing reads their derivatives, so the compiler drops
those.
"""

import triton
import triton.language as tl

from ...operators.encode import EncodeArgs, EncodeOut
from ...steps import Steps
from .. import launchers
from ..core.angles import angle_of
from ..core.common import Pointer, Strided, Value, items_of_program
from ..core.dual import Dual, Source, constant, load_duals, sums
from .decode import (
    LOG_MOST_ASPECT,
    LOG_MOST_SIZE,
    MOST_SHEAR,
    MOST_SHIFT,
    inverse,
    moments,
    product,
    relative,
    squash,
    tilt_of,
    transposed,
    turned,
)
from .shaping import source_of


@triton.jit
def _parts(quad: Source) -> tl.tuple:
    """The centre, the axes and the squared radius."""
    first = load_duals(quad, 0, 2)
    middle, axes, radius2 = moments(relative, quad, first[0], 2)
    return sums(first, middle), axes, radius2


@triton.jit
def _unsquashed(values: tl.tuple, bound: Dual, NORM: tl.constexpr) -> tl.tuple:
    duals, result = (), ()
    for n in tl.static_range(len(values)):
        duals = duals + ((values[n], values[n]),)
    duals = squash(duals, bound, NORM, -1)
    for n in tl.static_range(len(values)):
        result = result + (duals[n][0],)
    return result


@launchers.kernel
def encode_kernel(
    vertices: Strided,
    base: Strided,
    out: Pointer,
    same_winding: Pointer,
    count: Value,
    BLOCK: tl.constexpr,
) -> None:
    items, mask = items_of_program(count, BLOCK)
    nothing = tl.full(items.shape, -1, tl.int32)
    shape = source_of(vertices, items, mask, nothing)
    start = source_of(base, items, mask, nothing)
    centre, axes, like = _parts(shape)
    base_centre, base_axes, radius2 = _parts(start)

    z = product(transposed(base_axes, 2), axes, 2)
    angle = angle_of(z[0][0] + z[3][0], z[1][0] - z[2][0])
    stretch = product(turned(axes, (-angle, angle), 0, 1, 2), inverse(base_axes, 2), 2)
    first, shared = stretch[0][0], (stretch[1][0] + stretch[2][0]) / 2
    # This is the last pivot of Cholesky's decomposition.
    second = stretch[3][0] - shared * shared / first
    logs = tl.log(first), tl.log(second)
    size, radius = (logs[0] + logs[1]) / 2, tl.sqrt(radius2[0])

    shift = (centre[0][0] - base_centre[0][0]) / radius, (centre[1][0] - base_centre[1][0]) / radius
    shift = _unsquashed(shift, constant(like, MOST_SHIFT), "euclidean")
    aspects = _unsquashed((logs[0] - size, logs[1] - size), constant(like, LOG_MOST_ASPECT), "each")
    size = _unsquashed((size,), constant(like, LOG_MOST_SIZE), "each")[0]
    shear = shared / (tl.sqrt(first) * tl.sqrt(second))
    shear = _unsquashed((shear,), constant(like, MOST_SHEAR), "euclidean")
    base_tilt, bound = tilt_of(start, 2)
    tilt = sums(
        squash(tilt_of(shape, 2)[0], bound, "sum", -1), squash(base_tilt, bound, "sum", -1), -1
    )
    found = (angle,) + shift + (size + aspects[0], size + aspects[1]) + shear
    found = found + (tilt[0][0], tilt[1][0])
    for n in tl.static_range(8):
        tl.store(out + items * 8 + n, found[n], mask)
    tl.store(same_winding + items, (first > 0) & (second > 0), mask)


def forward(args: EncodeArgs, out: EncodeOut) -> Steps:
    named = launchers.strided(vertices=args.vertices, base=args.base)
    yield launchers.launch_per_item(
        encode_kernel, out.params, **named, out=out.params, same_winding=out.same_winding
    )
