"""The kinds of map, from a translation to a perspective one, and what a fit of each needs."""

import math
from typing import Literal, get_args

from .constants import SPIRAL_GROWTH, SPIRAL_START, SPIRAL_STARTS, SPIRAL_TURN

Motion = Literal["perspective", "affine", "similarity", "rigid", "translation"]
MOTIONS = get_args(Motion)


def least_pairs(motion: str, d: int) -> int:
    """That fix a map."""
    return {"perspective": d + 2, "affine": d + 1, "translation": 1}.get(motion, max(d, 2))


def spiral_of_tilts(d: int) -> tuple[tuple[float, ...], ...]:
    """The last rows of the further starts of a perspective fit."""

    def entry(n: int, a: int) -> float:
        wave = math.sin if a % 2 else math.cos
        return SPIRAL_START * SPIRAL_GROWTH**n * wave(SPIRAL_TURN * n * (1 + a // 2))

    return tuple((*(entry(n, a) for a in range(d)), 1) for n in range(int(SPIRAL_STARTS)))
