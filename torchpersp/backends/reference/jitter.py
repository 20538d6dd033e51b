"""An outline with each corner moved inwards at random."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...base.constants import LEAST_TURN, SAFE_JITTER
from ...base.shapes import unit_corners
from ...base.small_tensors import constant


def jitter(draws: Tensor, size: Sequence[int], distortion: float, p: float) -> tuple[Tensor]:
    """Convex quads ``(K, 4, 2)`` in an image of the given size.

    Args:
        draws: ``(K, 9)``, uniform in [0, 1): how far each coordinate moves, and whether any does.
        size: the image's.
        distortion: the farthest that a corner moves, over half the side.
        p: the chance that any moves.
    """
    square = constant(unit_corners(4, 2), draws.dtype, draws.device)
    amounts, coin = draws.split([8, 1], -1)
    moves = (amounts * (coin < p)).unflatten(-1, (4, 2)) * (0.5 - square) * distortion
    edges = (square + moves).roll(-1, -2) - (square + moves)
    following = edges.roll(-1, -2)
    turns = edges[..., 0] * following[..., 1] - edges[..., 1] * following[..., 0]
    convex = (turns > LEAST_TURN).all(-1)[..., None, None]
    x, y = (square + moves.where(convex, SAFE_JITTER * moves)).unbind(-1)
    return (torch.stack([x * size[1], y * size[0]], -1) - 0.5,)
