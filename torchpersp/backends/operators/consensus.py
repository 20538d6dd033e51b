"""The matches that agree on one map."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.motions import Motion
from ..declaration import Kernel
from ..operator import Operator
from ..reference.consensus import consensus as reference
from .examples import matrices, scattered
from .fit import fit


class ConsensusArgs(NamedTuple):
    src: Tensor
    dst: Tensor
    scores: Tensor | None
    mask: Tensor | None
    seeds: Tensor
    threshold: float
    motion: Motion = "perspective"
    trials: int = 1000


class ConsensusOut(NamedTuple):
    inliers: Tensor


def _examples() -> Iterator[ConsensusArgs]:
    """Backends draw different samples, so each example has one clear answer."""
    src, seeds = scattered(2, 40, 2), torch.tensor([5, 6])
    images = torch.nn.functional.pad(src, (0, 1), value=1) @ matrices(2)[:2].mT
    dst, wrong = images[..., :2] / images[..., 2:], scattered(2, 40, 1) < 0.3
    junk, scores = scattered(2, 40, 2, seed=1), scattered(2, 40).float()
    yield ConsensusArgs(src, junk.where(wrong, dst), None, None, seeds, 1e-5)
    shifted = junk.where(wrong, src + 0.3).float()
    yield ConsensusArgs(src.float(), shifted, scores, scores > 0.1, seeds, 1e-3, "rigid")


consensus = Operator(
    "consensus",
    ConsensusArgs,
    ConsensusOut,
    # Without the C++ kernels, a GPU still fits with Triton's.
    reference=partial(reference, fit=fit),
    allocate=lambda args: ConsensusOut(args.src.new_empty(args.src.shape[:2], dtype=torch.bool)),
    differentiable={},
    kernels={"cpu": Kernel(when=lambda args: args.src.shape[2] == 2)},
    examples=_examples,
    searches=True,
)
