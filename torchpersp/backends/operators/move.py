"""Free parameters to vertices that keep to a kind of motion, to pinned corners and to a box."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ...base.motions import Motion
from ...base.moves import Moves, moves_under
from ..declaration import Kernel
from ..layout import dense_like
from ..operator import Operator
from ..reference.move import move as reference
from .examples import CUBOID, ITEMS, QUAD, scattered, shapes


class MoveArgs(NamedTuple):
    params: Tensor
    base: Tensor
    motion: Motion
    pinned: int
    within: Sequence[int] | None

    def moves(self) -> Moves:
        count, d = self.base.shape[1:]
        return moves_under(self.motion, count, d, self.pinned)


class MoveOut(NamedTuple):
    vertices: Tensor


def _with_params(example: MoveArgs, variant: Any = None) -> MoveArgs:
    """The example with as many parameters as its options need, large enough to reach the box."""
    params = 3 * scattered(ITEMS, len(example.moves().steps)) - 1.5
    return example._replace(params=params.to(example.params.dtype))


def _examples() -> Iterator[MoveArgs]:
    quads, cuboids = 6 * shapes(QUAD) + 3, 6 * shapes(CUBOID) + 3
    for base, motion, pinned, within in (
        (cuboids.float(), "perspective", 0, (12, 13, 14)),
        (cuboids, "perspective", 0b101, (12, 13, 14)),
        (cuboids, "affine", 0b1000, None),
        (quads, "similarity", 0, (13, 14)),
        (quads.float(), "affine", 0b110, None),
    ):
        yield _with_params(MoveArgs(base, base, motion, pinned, within))  # type: ignore[arg-type]


move = Operator(
    "move",
    MoveArgs,
    MoveOut,
    reference=reference,
    allocate=lambda args: MoveOut(dense_like(args.base)),
    differentiable={"params": dense_like},  # A module's base is a buffer, and needs no gradient.
    kernels={"triton": Kernel(when=lambda args: args.base.shape[1:] in (QUAD, CUBOID))},
    examples=_examples,
    specialised_on=("base",),
    as_variant=_with_params,
)
