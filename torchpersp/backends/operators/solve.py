"""Vertices to matrices, and which are valid."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from ..declaration import Kernel
from ..layout import dense_like, flags_like, matrices_like
from ..operator import Operator
from ..reference.solve import solve as reference
from .examples import CUBOID, HYPERCUBOID, QUAD, shapes


class SolveArgs(NamedTuple):
    src: Tensor | None
    dst: Tensor | None
    check: bool
    wide: bool = False
    relative: bool = False

    def given(self) -> Tensor:
        """Whichever set of vertices is not None."""
        vertices = self.dst if self.src is None else self.src
        assert vertices is not None
        return vertices


class SolveOut(NamedTuple):
    matrix: Tensor
    valid: Tensor | None


def _allocate(args: SolveArgs) -> SolveOut:
    like = args.given()
    return SolveOut(matrices_like(like, like.shape[2] + 1, args.wide), flags_like(like, args.check))


def _examples() -> Iterator[SolveArgs]:
    for kind in (QUAD, CUBOID):
        src, dst = shapes(kind, spoiled=True), shapes(kind, 1)
        yield SolveArgs(src.float(), dst.float(), check=True, wide=kind == QUAD)
        yield SolveArgs(None, dst, check=kind == CUBOID, relative=True)
    yield SolveArgs(shapes(HYPERCUBOID).float(), shapes(CUBOID, 1).float(), check=False)
    yield SolveArgs(shapes(CUBOID), shapes(HYPERCUBOID, 1), check=False, relative=True)
    yield SolveArgs(shapes(HYPERCUBOID), shapes(HYPERCUBOID, 1, spoiled=True), check=True)


_KERNEL = Kernel(when=lambda args: 2 <= args.given().shape[2] <= 3)

solve = Operator(
    "solve",
    SolveArgs,
    SolveOut,
    reference=reference,
    allocate=_allocate,
    differentiable={"src": dense_like, "dst": dense_like},
    kernels={"cpu": _KERNEL, "triton": _KERNEL},
    examples=_examples,
    saves_outputs=True,
    specialised_on=("src", "dst"),
)
