"""A piece of work that `speed` times: ours and a peer's, through public functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchpersp as tp

from .harness import Call


class Case(NamedTuple):
    name: str  # "work: size"
    peer: str
    ours: list[Call]  # in torch's usual layout, and maybe with channels last
    theirs: Call
    data: Tensor  # whose plain copy is the yardstick
    tolerance: float = 2e-3
    as_ours: Callable[[Any], Any] = lambda result: result
    compared: Callable[[Any], Any] = lambda result: result  # what of both results must agree


def stacked(arrays: list[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.stack([np.atleast_3d(a) for a in arrays])).permute(0, 3, 1, 2)


def on_reference(case: Case) -> Case:
    def run() -> Any:
        with tp.use_backend("reference"):
            return case.ours[0]()

    return case._replace(ours=[run])
