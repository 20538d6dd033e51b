"""The steps by which a constrained shape moves, one for each of its parameters.

Each *step* is a one-parameter family of maps. It keeps the shape valid, keeps to the kind of
motion, and fixes the point, line or plane that the pinned vertices span. Saved modules depend on
the order of the steps.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Literal, NamedTuple

from .motions import Motion
from .shapes import unit_corners

Kind = Literal["slide", "tilt", "grow", "stretch", "shear", "turn", "shift"]


class Step(NamedTuple):
    """One step.

    Its directions are numbered: first the edges between pinned vertices, then normals.
    """

    kind: Kind
    read: int = 0  # A point moves in proportion to its coordinate in this direction,
    along: int = 0  # and along this direction.


class Moves(NamedTuple):
    steps: tuple[Step, ...]
    anchor: int | None  # the first pinned vertex
    # the pinned vertices whose edges from the anchor span the fixed space
    spanning: tuple[int, ...]


def _independent(corners: Sequence[Sequence[int]], pinned: Sequence[int]) -> list[int]:
    """The pinned vertices after the first that each add a dimension to their span.

    A projective map does not change which they are, so the unit cube's corners decide.
    """
    rest = {k: [a - b for a, b in zip(corners[k], corners[pinned[0]])] for k in pinned[1:]}
    chosen = []
    for k in pinned[1:]:  # This is Gaussian elimination, in whole numbers.
        edge = rest.pop(k)
        if pivots := [i for i, x in enumerate(edge) if x]:
            chosen.append(k)
            i = pivots[0]
            rest = {
                n: [x * edge[i] - y * row[i] for x, y in zip(row, edge)] for n, row in rest.items()
            }
    return chosen


def moves_under(motion: Motion, count: int, d: int, pinned: int) -> Moves:
    """The steps of a shape with `count` vertices.

    Bit k of `pinned` is set if vertex k must stay.
    """
    held = [k for k in range(count) if pinned >> k & 1]
    spanning = _independent(unit_corners(count, d), held)
    normals, steps = range(len(spanning), d), []
    if motion == "perspective":
        if len(held) == len(spanning) + 1:
            steps += [Step("slide", i, i) for i in range(len(spanning))]
        steps += [Step("tilt", i) for i in normals]
    if motion in ("perspective", "affine"):
        steps += [Step("stretch", i, i) for i in normals]
        steps += [Step("shear", i, j) for i in normals for j in range(i)]
    if motion == "similarity" and not spanning:
        steps += [Step("grow")]
    if motion != "translation":
        steps += [Step("turn", i, j) for i, j in combinations(normals, 2)]
    if not pinned:
        steps += [Step("shift", along=i) for i in range(d)]
    return Moves(tuple(steps), held[0] if held else None, tuple(spanning))
