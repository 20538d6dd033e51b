"""`refine` and `correlate` on feature maps."""

from collections.abc import Iterator
from functools import partial

import kornia.geometry as K
import torch

import torchpersp as tp

from .case import Case
from .harness import best_times, feature_pair, label, with_gradient
from .plain_layers import correlated, refined

SHAPES = [(8, 16, 64, 64), (32, 8, 32, 32), (8, 64, 32, 32)]
PEER = "kornia and torch"


def refining(shape: tuple[int, ...], backward: bool) -> Case:
    """Only the vertices are compared: the steps differ a little, and so do their gradients."""
    inputs = tuple(t.requires_grad_(backward) for t in feature_pair(shape))
    ours, theirs = (
        with_gradient(f, inputs, torch.rand_like(inputs[2])) if backward else partial(f, *inputs)
        for f in (lambda *a: tp.refine(*a).vertices, partial(refined, K))
    )
    return Case(
        f"`refine`, 5 steps{', with all gradients' * backward}: {label(shape)}",
        PEER,
        [ours],
        theirs,
        inputs[0].detach(),
        1e-4,
        compared=lambda result: result[0] if backward else result,
    )


def correlating(shape: tuple[int, ...]) -> Case:
    inputs = tuple(t.requires_grad_() for t in feature_pair(shape))
    grad = torch.rand(shape[0], 81, *shape[2:])
    peers = [with_gradient(partial(correlated, K, rows), inputs, grad) for rows in (False, True)]
    times = best_times(peers, rounds=2)
    return Case(
        f"`correlate`, radius 4, with all gradients: {label(shape)}",
        PEER,
        [with_gradient(lambda t, x, q: tp.correlate(t, x, q, 4), inputs, grad)],
        peers[times.index(min(times))],
        grad,
    )


def rows() -> Iterator[Case]:
    for backward in (False, True):
        yield from (refining(shape, backward) for shape in SHAPES)
    yield from map(correlating, SHAPES)
