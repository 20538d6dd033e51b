"""Random corners from uniform draws, as in reference/jitter.py."""

import triton.language as tl

from ...operators.jitter import JitterArgs, JitterOut
from ...steps import Steps
from .. import launchers
from ..core.common import Pointer, Strided, Value, advanced, items_of_program
from ..core.constants import LEAST_TURN, SAFE_JITTER

_SQUARE = tl.constexpr((0, 0, 1, 0, 1, 1, 0, 1))


@launchers.kernel
def jitter_kernel(
    draws: Strided,
    size: tl.tuple,
    distortion: Value,
    p: Value,
    corners: Pointer,
    count: Value,
    BLOCK: tl.constexpr,
) -> None:
    items, mask = items_of_program(count, BLOCK)
    draws = advanced(draws, items * draws.strides[0])
    chosen, moves, moved = tl.load(draws.at + 8 * draws.strides[1], mask, 1.0) < p, (), ()
    for n in tl.static_range(8):
        amount = tl.load(draws.at + n * draws.strides[1], mask & chosen, 0.0)
        moves = moves + (amount * (0.5 - _SQUARE[n]) * distortion,)
        moved = moved + (moves[n] + _SQUARE[n],)
    convex = mask
    for n in tl.static_range(0, 8, 2):
        edge = moved[(n + 2) % 8] - moved[n], moved[(n + 3) % 8] - moved[n + 1]
        following = moved[(n + 4) % 8] - moved[(n + 2) % 8], moved[(n + 5) % 8] - moved[(n + 3) % 8]
        convex &= edge[0] * following[1] - edge[1] * following[0] > LEAST_TURN
    for n in tl.static_range(8):
        corner = tl.where(convex, moves[n], moves[n] * SAFE_JITTER) + _SQUARE[n]
        tl.store(corners + items * 8 + n, corner * size[n % 2] - 0.5, mask)


def forward(args: JitterArgs, out: JitterOut) -> Steps:
    yield launchers.launch_per_item(
        jitter_kernel,
        args.draws,
        **launchers.strided(draws=args.draws),
        size=tuple(args.size[::-1]),
        distortion=args.distortion,
        p=args.p,
        corners=out.corners,
    )
