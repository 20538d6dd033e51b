"""What a user without kornia would write, under kornia's names."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor


def _equations(src: Tensor, dst: Tensor) -> tuple[Tensor, Tensor]:
    points = F.pad(src, (0, 1), value=1)
    rows = [F.pad(points, (3 * a, 3 - 3 * a)) for a in range(2)]
    system = torch.cat([torch.cat([r, -src * dst[..., a, None]], 2) for a, r in enumerate(rows)], 1)
    return system, dst.mT.flatten(1)[..., None]


def _solved(system: Tensor, right: Tensor) -> Tensor:
    return F.pad(torch.linalg.solve_ex(system, right).result[..., 0], (0, 1), value=1).view(
        -1, 3, 3
    )


def get_perspective_transform(src: Tensor, dst: Tensor) -> Tensor:
    return _solved(*_equations(src, dst))


def find_homography_dlt(src: Tensor, dst: Tensor) -> Tensor:
    system, right = _equations(src.double(), dst.double())
    return _solved(system.mT @ system, system.mT @ right).to(src.dtype)


def box_iou(a: Tensor, b: Tensor) -> Tensor:
    """Of the upright boxes round quads."""
    (a_low, a_high), (b_low, b_high) = ((q.amin(-2), q.amax(-2)) for q in (a, b))
    shared = (torch.minimum(a_high, b_high) - torch.maximum(a_low, b_low)).relu().prod(-1)
    return shared / ((a_high - a_low).prod(-1) + (b_high - b_low).prod(-1) - shared)


def transform_points(matrix: Tensor, points: Tensor) -> Tensor:
    images = F.pad(points, (0, 1), value=1) @ matrix.mT
    return images[..., :2] / images[..., 2:]


def warp_perspective(
    image: Tensor, matrix: Tensor, size: Sequence[int], mode: str = "bilinear"
) -> Tensor:
    axes = (torch.arange(side, dtype=matrix.dtype, device=matrix.device) for side in size[::-1])
    pixels = torch.stack(torch.meshgrid(*axes, indexing="xy"), -1).view(-1, 2)
    x, y = transform_points(torch.linalg.inv_ex(matrix).inverse, pixels).unbind(-1)
    grid = torch.stack([x * (2 / (image.shape[3] - 1)), y * (2 / (image.shape[2] - 1))], -1) - 1
    return F.grid_sample(image, grid.view(-1, *size, 2), mode, align_corners=True)
