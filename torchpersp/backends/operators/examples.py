"""What the operators' examples are made of."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...base.shapes import unit_corners
from ..layout import in_layout, memory_format

ITEMS = 5  # This is one more than the C++ kernels take in a vector.
QUAD, CUBOID, HYPERCUBOID = (4, 2), (8, 3), (5, 3)


def scattered(*shape: int, seed: int = 0) -> Tensor:
    """Numbers in (0, 1), the same every time, that leave the user's random state alone."""
    generator = torch.Generator().manual_seed(seed + sum(shape))
    return torch.rand(shape, dtype=torch.float64, generator=generator)


def textured(*shape: int) -> Tensor:
    """Images in (0, 1) with detail at every scale, as a pyramid's levels need to differ."""
    total = scattered(*shape) / 8
    for cell in (3, 7):
        coarse = scattered(*shape[:2], *(side // cell + 1 for side in shape[2:]), seed=cell)
        mode = "bilinear" if len(shape) == 4 else "trilinear"
        total += F.interpolate(coarse, shape[2:], mode=mode) * cell / 12
    return total


def matrices(d: int, seed: int = 0) -> Tensor:
    return torch.eye(d + 1) + scattered(ITEMS, d + 1, d + 1, seed=seed) / 8 - 0.05


def shrinking(d: int) -> Tensor:
    """Two matrices.

    One's footprints lie between two levels of a pyramid, and the other's deep in it.
    """
    factors = torch.tensor([[25, 0.8], [14, 15.0]] if d == 2 else [[0.9, 0.7, 39], [95, 0.9, 1.6]])
    result = matrices(d)[:2] * F.pad(factors, (0, 1), value=1)[:, None]
    result[:, d, :d] /= 4 * factors
    result[:, :d, d] = torch.tensor([5.3, 6.1, 2.7][:d])
    return result


def meshes(size: tuple[int, int], seed: int = 0) -> Tensor:
    """Meshes of 2 by 3 convex cells, near the outline of an image. The last has a NaN vertex."""
    y, x = torch.meshgrid(torch.arange(3.0) / 2, torch.arange(4.0) / 3, indexing="ij")
    unit = torch.stack([x, y], 2) + (scattered(ITEMS, 3, 4, 2, seed=seed) - 0.5) / 7
    unit[-1, 0, 1, 0] = torch.nan
    return unit * torch.tensor(size[::-1]) - 0.5


def shapes(kind: tuple[int, int], seed: int = 0, spoiled: bool = False) -> Tensor:
    """Valid shapes near the unit cube. If they are `spoiled`, the second is concave."""
    maps = matrices(kind[1], seed)
    images = maps.new_tensor([(*corner, 1) for corner in unit_corners(*kind)]) @ maps.mT
    vertices = images[..., :-1] / images[..., -1:]
    if spoiled:
        vertices[1, 0] = 0.7
    return vertices


def flags() -> Tensor:
    return torch.arange(ITEMS) != 1


def with_channels(images: Tensor, count: int) -> Tensor:
    """The images with `count` channels, which repeat if need be, in the same memory format."""
    picked = torch.stack([images[:, c % images.shape[1]] for c in range(max(count, 1))], 1)
    return in_layout(picked[:, :count], memory_format(images))
