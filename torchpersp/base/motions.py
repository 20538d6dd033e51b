"""The kinds of map, from a translation to a perspective one, and facts that fitting them needs."""

import math
from typing import Literal, get_args

from torch import Tensor

from .constants import SPIRAL_GROWTH, SPIRAL_START, SPIRAL_STARTS, SPIRAL_TURN
from .shapes import unit_corners
from .small_tensors import constant

Motion = Literal["perspective", "affine", "similarity", "rigid", "translation"]
MOTIONS = get_args(Motion)


def least_pairs(motion: str, d: int) -> int:
    """The least number of point pairs that determine a map of this kind."""
    return {"perspective": d + 2, "affine": d + 1, "translation": 1}.get(motion, max(d, 2))


def spiral_of_tilts(d: int) -> tuple[tuple[float, ...], ...]:
    """The last rows of the matrices from which a perspective fit makes its further starts."""

    def entry(n: int, a: int) -> float:
        wave = math.sin if a % 2 else math.cos
        return SPIRAL_START * SPIRAL_GROWTH**n * wave(SPIRAL_TURN * n * (1 + a // 2))

    return tuple((*(entry(n, a) for a in range(d)), 1) for n in range(int(SPIRAL_STARTS)))


def generators(motion: str, d: int) -> tuple[tuple[int, ...], ...]:
    """A basis of the Lie algebra of this kind of map, as flattened matrices.

    Each map of that kind is the matrix exponential of a weighted sum of them.
    """
    axes = range(d)
    entries: list[dict[tuple[int, int], int]] = [{(a, d): 1} for a in axes]
    if motion in ("rigid", "similarity"):
        entries += [{(a, b): 1, (b, a): -1} for a in axes for b in range(a)]
    if motion == "similarity":
        entries += [{(a, a): 1 for a in axes}]
    if motion in ("affine", "perspective"):
        entries += [{(a, b): 1} for a in axes for b in axes]
    if motion == "perspective":
        entries += [{(d, b): 1} for b in axes]
    places = [(a, b) for a in range(d + 1) for b in range(d + 1)]
    return tuple(tuple(entry.get(place, 0) for place in places) for entry in entries)


def centred_corners(d: int, like: Tensor) -> Tensor:
    """The quad or cuboid whose sides run from -1 to 1. It is cached, so do not write to it."""
    corners = tuple(tuple(2 * i - 1 for i in corner) for corner in unit_corners(2**d, d))
    return constant(corners, like.dtype, like.device)
