"""`refine` and `correlate` in plain torch, round a peer's warp: kornia's, or plain_torch.py."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp


def refined(peer: Any, template: Tensor, image: Tensor, quad: Tensor, steps: int = 5) -> Tensor:
    """Inverse compositional steps, whose normal matrix is made and inverted once."""
    size, device = template.shape[2:], template.device
    frame = tp.outline(size, device=device).expand_as(quad)
    centring = tp.quad_to_quad(frame[0], 2 * tp.outline((1, 1), device=device))
    y, x = torch.meshgrid([torch.arange(side, device=device) for side in size], indexing="ij")
    points = torch.stack([x, y, torch.ones_like(x)], -1).flatten(0, 1).float() @ centring.mT
    # How each pixel moves along x and along y with each of eight entries.
    lift = torch.cat(
        [torch.eye(2, device=device).expand(len(points), 2, 2), -points[:, :2, None]], 2
    )
    flows = (lift[..., None] * points[:, None, None]).flatten(2)[..., :8]
    across, down = (flows / centring.diagonal()[:2, None]).unbind(1)
    slope_y, slope_x = (slope.flatten(2) for slope in torch.gradient(template, dim=(2, 3)))
    xx, xy, yy = (
        (a * b).sum(1)[..., None]
        for a, b in ((slope_x, slope_x), (slope_x, slope_y), (slope_y, slope_y))
    )
    one = torch.eye(8, device=device)
    normal = across.mT @ (xx * across + xy * down) + down.mT @ (xy * across + yy * down)
    inverse = (normal * (1 + 1e-3 * one)).inverse()
    to_template, uncentring = peer.get_perspective_transform(quad, frame), centring.inverse()
    for _ in range(steps):
        errors = (peer.warp_perspective(image, to_template, size) - template).flatten(2)
        pull = (slope_x * errors).sum(1) @ across + (slope_y * errors).sum(1) @ down
        change = F.pad((inverse @ pull[..., None])[..., 0], (0, 1)).view(-1, 3, 3) + one[:3, :3]
        to_template = uncentring @ change @ centring @ to_template
    corners = F.pad(frame, (0, 1), value=1) @ to_template.inverse().mT
    return corners[..., :2] / corners[..., 2:]


def correlated(
    peer: Any, by_rows: bool, template: Tensor, image: Tensor, quad: Tensor, radius: int = 4
) -> Tensor:
    """With a product for each offset; or `by_rows`, as the bands of matrix products."""
    (height, width), offsets = template.shape[2:], range(2 * radius + 1)
    frame = tp.outline((height, width), device=quad.device).expand_as(quad) + radius
    wider = height + 2 * radius, width + 2 * radius
    view = peer.warp_perspective(image, peer.get_perspective_transform(quad, frame), wider)
    if not by_rows:
        shifted = (view.narrow(2, y, height).narrow(3, x, width) for y in offsets for x in offsets)
        return torch.stack([(template * part).sum(1) for part in shifted], 1)
    left, right = template.movedim(1, 3).contiguous(), view.transpose(1, 2).contiguous()
    band = torch.arange(wider[1], device=quad.device).unfold(0, len(offsets), 1)
    band = band.expand(len(left), height, -1, -1)
    parts = [(left @ right.narrow(1, y, height)).gather(3, band) for y in offsets]
    return torch.cat(parts, 3).movedim(3, 1)


def mesh_warped(image: Tensor, mesh: Tensor) -> Tensor:
    """Two matrix products interpolate the grid, which is the quickest way in torch."""
    weights = []
    for pixels, vertices in zip(image.shape[2:], mesh.shape[1:3]):
        centres = (torch.arange(pixels, device=mesh.device) + 0.5) * ((vertices - 1) / pixels)
        weights.append(
            (1 - (centres[:, None] - torch.arange(vertices, device=mesh.device)).abs()).relu()
        )
    unit = (2 * mesh + 1) / mesh.new_tensor(image.shape[:1:-1]) - 1
    grid = weights[0] @ unit.movedim(3, 1) @ weights[1].T
    return F.grid_sample(image, grid.movedim(1, 3), align_corners=False)
