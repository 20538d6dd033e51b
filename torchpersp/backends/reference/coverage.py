"""How much of each output pixel an image covers: soft masks, and the edges of pasted patches."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from ...base.constants import LABEL_SLACK
from ...base.pixels import pixel_coordinates
from .mesh import grid_of_mesh
from .project import homogeneous


def _ramp(distance: Tensor) -> Tensor:
    """The fraction of a pixel that is inside an edge, from its centre's signed distance to the
    edge.
    """
    part = distance + 0.5
    # The interval is half open, so an edge exactly between two pixels has its gradient only once.
    return torch.where(part > 0, part.where(part <= 1, 1), 0)


def _between(low: Tensor, high: Tensor) -> Tensor:
    return (_ramp(low) - (1 - _ramp(high))).relu()


def matrix_coverage(
    matrix: Tensor,
    extent: Sequence[int],
    size: Sequence[int],
    clip: bool,
    dtype: torch.dtype,
    is_hard: bool = False,
) -> Tensor:
    """The coverage ``(K, 1, *size)``, for matrices from the output to an image of size `extent`.

    Distances are in output pixels, so an edge is one pixel soft at any magnification. With
    `is_hard`, a pixel is covered if its centre is inside, or on one of the two first edges.
    """
    d = len(size)
    matrix = matrix.where(matrix.isfinite().all(2, keepdim=True).all(1, keepdim=True), 0)
    tiny = torch.finfo(matrix.dtype).tiny
    matrix = matrix / matrix.detach().abs().amax((1, 2), keepdim=True).clamp(min=tiny)
    tops, w = matrix.split([d, 1], 1)
    far = torch.cat([(side - 0.5) * w for side in extent[::-1]], 1)
    edges = torch.cat([tops + w / 2, far - tops], 1)  # Each is positive on its inner side.
    steepness = edges[..., :d].square().sum(2, keepdim=True)
    # An edge that is the output's line at infinity has no distance, only a side.
    edges = (edges / steepness.clamp(min=tiny**0.5).sqrt()).to(dtype)
    distances = homogeneous(edges, pixel_coordinates(size, edges))
    pairs = list(zip(distances[:d], distances[d:]))
    if is_hard:
        inside = [(low > -LABEL_SLACK) & (high > LABEL_SLACK) for low, high in pairs]
        return reduce(torch.logical_and, inside)[:, None].to(dtype)
    coverage = reduce(torch.mul, [_between(low, high) for low, high in pairs])
    if not clip:  # Behind the horizon, the inside is where all the distances are negative.
        behind = reduce(torch.mul, [_between(-low, -high) for low, high in pairs])
        coverage = torch.maximum(coverage, behind)
    return coverage[:, None]


def grid_coverage(grid: Tensor, extent: Sequence[int]) -> Tensor:
    """The coverage ``(K, 1, *size)`` of a grid.

    Distances are in the image's pixels, not the output's.
    """
    axes = grid.where(grid.isfinite(), -1).unbind(-1)
    parts = [_between(x + 0.5, side - 0.5 - x) for x, side in zip(axes, extent[::-1])]
    return reduce(torch.mul, parts)[:, None]


def coverage(
    mapping: Tensor,
    valid: Tensor | None,
    extent: Sequence[int],
    size: Sequence[int],
    clip: bool,
    dtype: str,
    map: str,
) -> tuple[Tensor]:
    """The soft masks ``(K, 1, *size)`` of `sample`, in the dtype named, for images of `extent`."""
    if map == "matrix":
        real = torch.float64 if dtype == "float64" else torch.float32
        cover = matrix_coverage(mapping, extent, size, clip, real)
    else:
        cover = grid_coverage(mapping if map == "grid" else grid_of_mesh(mapping, size), extent)
    if valid is not None:
        cover = cover.where(valid.view(-1, *[1] * (len(size) + 1)), 0)
    return (cover.to(getattr(torch, dtype)),)
