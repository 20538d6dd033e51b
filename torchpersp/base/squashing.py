"""Smooth bounds on parameters. Saved modules depend on them, as on the `decode` operator."""

import math
from typing import Literal

from torch import Tensor

from .constants import MOST_ASPECT, MOST_SIZE

LOG_SIZE, LOG_ASPECT = math.log(MOST_SIZE), math.log(MOST_ASPECT)
Norm = Literal["each", "euclidean", "sum"]


def sum_of_magnitudes(x: Tensor) -> Tensor:
    return (x * x.detach().sign()).sum(-1, keepdim=True)


def _norm4(x: Tensor, norm: Norm) -> Tensor:
    if norm == "sum":
        return sum_of_magnitudes(x).square().square()
    if norm == "euclidean":
        return x.square().sum(-1, keepdim=True).square()
    return x.square().square().mean(-1, keepdim=True)


def squash(x: Tensor, bound: Tensor | float, norm: Norm) -> Tensor:
    """Shorten vectors smoothly so that none exceeds `bound`. Short ones hardly change."""
    return x * (1 + _norm4(x / bound, norm)) ** -0.25


def unsquash(y: Tensor, bound: Tensor | float, norm: Norm) -> Tensor:
    return y * (1 - _norm4(y / bound, norm)) ** -0.25
