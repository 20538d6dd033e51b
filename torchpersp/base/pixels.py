"""Pixels' coordinates, and matrices between those and the square from -1 to 1."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .algebra import chained
from .small_tensors import constant


def pixel_coordinates(size: Sequence[int], like: Tensor) -> list[Tensor]:
    """x, y[, z] of every pixel, shaped to broadcast to ``(1, *size)``."""
    return [
        torch.arange(side, dtype=like.dtype, device=like.device).view(
            *[1] * (len(size) - axis), side, *[1] * axis
        )
        for axis, side in enumerate(size[::-1])
    ]


def to_pixels(size: Sequence[int], span: Sequence[int], like: Tensor) -> Tensor:
    """The matrix from the square [-1, 1] to the central `span` of pixels in an image of `size`."""
    x, y = (span[1] / 2, 0, (size[1] - 1) / 2), (0, span[0] / 2, (size[0] - 1) / 2)
    return constant((x, y, (0, 0, 1)), like.dtype, like.device)


def from_pixels(size: Sequence[int], span: Sequence[int], like: Tensor) -> Tensor:
    """The inverse of `to_pixels`."""
    x, y = (2 / span[1], 0, (1 - size[1]) / span[1]), (0, 2 / span[0], (1 - size[0]) / span[0])
    return constant((x, y, (0, 0, 1)), like.dtype, like.device)


def view_matrices(
    homographies: Tensor, surround_size: Sequence[int], size: Sequence[int]
) -> Tensor:
    """Matrices from a template's pixels to its *surround*, the crop that it is sought in."""
    return chained(
        to_pixels(surround_size, size, homographies),
        homographies,
        from_pixels(size, size, homographies),
    )
