"""The search behind `plane_pose`. Corners ``(..., 4, 3)`` are measured from their centre."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...base.algebra import identity, times, with_ones
from ...base.compiling import opaque_when_compiled
from ...base.constants import POSE_STEPS
from ...base.tracing import is_eager, is_free_to_read

_UNROLLED_STEPS = 10


def _crossing(vectors: Tensor) -> Tensor:
    """The skew-symmetric matrices that take cross products with these vectors."""
    return torch.linalg.cross(*torch.broadcast_tensors(identity(3, vectors), vectors[..., None, :]))


def _starts(slopes: Tensor, corners: Tensor) -> Tensor:
    """Poses ``(2, ..., 3, 4)`` that have the right image and derivative at the rectangle's centre.

    There are two, mirrored in the line of sight: Collins and Bartoli's IPPE. `slopes` takes the
    unit square to the quad, on the plane z = 1.
    """
    ray = slopes[..., 2] + (slopes[..., 0] + slopes[..., 1]) / 2
    sight = F.normalize(ray, dim=-1)[..., None]
    sides = slopes[..., :2] / (2 * corners[..., 2:3, :2] * ray.norm(dim=-1)[..., None, None])
    across = sides - sight * times(sight.mT, sides)
    gram = times(across.mT, across)
    a, b, c = gram[..., :1, :1], gram[..., :1, 1:], gram[..., 1:, 1:]
    # This is the Gram matrix's larger eigenvalue.
    nearness = (a + c) / 2 + (((a - c) / 2).square() + b.square()).sqrt()
    along = (1 - torch.cat([a, c], -1) / nearness).clamp(min=0).sqrt()
    along = along * torch.cat([torch.ones_like(b), 1 - 2.0 * (b > 0)], -1)
    x, y = (across / nearness.sqrt() + sight * torch.stack([along, -along])).unbind(-1)
    # Normalise again, since the square roots above lose half their digits when the plane is face
    # on.
    x = F.normalize(x, dim=-1)
    z = F.normalize(torch.linalg.cross(x, y), dim=-1)
    return torch.stack(
        [x, torch.linalg.cross(z, x), z, (sight / nearness.sqrt())[..., 0].expand_as(x)], -1
    )


class View(NamedTuple):
    corners: Tensor
    pixels: Tensor
    camera: Tensor

    def settled(self, pose: Tensor) -> Tensor:
        """Take two Newton steps. From a minimum they give its last digits and its derivatives."""
        return self.stepped(self.stepped(pose, 0), 0)

    def seen(self, pose: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The corners' images, their denominators, and the cost, which is infinite behind the
        camera.
        """
        tops, w = times(with_ones(self.corners), times(self.camera, pose).mT).split(2, -1)
        errors = (tops / w - self.pixels).square().where(w > 0, torch.inf)
        return tops / w, w, errors.sum((-2, -1), keepdim=True)

    def stepped(self, pose: Tensor, damping: Tensor | float) -> Tensor:
        """The pose after one Newton step, in a rotation about the centre and a translation."""
        images, w, _ = self.seen(pose)
        residuals, arms = (images - self.pixels)[..., None], times(self.corners, pose[..., :3].mT)
        camera = self.camera[..., None, :, :]
        depth = camera[..., 2:, :] / w[..., None]
        slopes = (
            camera[..., :2, :] / w[..., None] - images[..., None] * depth
        )  # This is the Jacobian by a corner's position.
        pulls = times(residuals.mT, slopes)
        moves = torch.cat(torch.broadcast_tensors(-_crossing(arms), identity(3, arms)), -1)
        jacobian, bend = times(slopes, moves), times(times(depth, moves).mT, times(pulls, moves))
        twist = arms[..., None] * pulls
        twist = (
            twist / 2 - identity(3, arms) * (arms[..., None, :] * pulls).sum(-1, keepdim=True) / 2
        )
        gauss, curved = (
            times(jacobian.mT, jacobian).sum(-3),
            (F.pad(twist, (0, 3, 0, 3)) - bend).sum(-3),
        )
        hessian = gauss * (1 + damping * identity(6, arms)) + curved + curved.mT
        step = times(torch.linalg.inv_ex(hessian).inverse, times(pulls, moves).sum(-3).mT)
        half = -step[..., :3, 0] / 2
        turn = _crossing(half)  # Cayley's rotation agrees with the exponential to second order.
        turn = 2 * (turn + times(turn, turn)) / (1 + half.square().sum(-1))[..., None, None]
        return pose + torch.cat([times(turn, pose[..., :3]), -step[..., 3:, :]], -1)


@opaque_when_compiled("pose_search", lambda *given: given[3].new_empty((*given[3].shape[:-1], 4)))
def _search(corners: Tensor, pixels: Tensor, camera: Tensor, slopes: Tensor) -> Tensor:
    view, pose = View(corners, pixels, camera), _starts(slopes, corners)
    cost = view.seen(pose)[2]
    damping, may_stop = torch.full_like(cost, 1e-4), is_free_to_read(cost)
    for _ in range(POSE_STEPS if may_stop else _UNROLLED_STEPS):
        trial = view.stepped(pose, damping)
        its_cost = view.seen(trial)[2]
        if may_stop and not ((its_cost - cost).abs() > 1e-9 * cost + 1e-20).any():
            break
        better = its_cost < cost
        pose, cost = trial.where(better, pose), its_cost.where(better, cost)
        damping = (damping / 10).where(better, (10 * damping).clamp(min=1e-3))
    found = pose[1].where(cost[1] < cost[0], pose[0])
    settled = view.settled(found)
    return settled.where(view.seen(settled)[2] <= 1.001 * view.seen(found)[2] + 1e-12, found)


def pose(corners: Tensor, pixels: Tensor, camera: Tensor, slopes: Tensor) -> tuple[Tensor, None]:
    """The pose ``(K, 3, 4)``: a rotation, and the centre's position.

    `slopes` only gives the starts.
    """
    view, found = View(corners, pixels, camera), _search(corners, pixels, camera, slopes)
    if is_eager() and not any(part.requires_grad for part in view):
        return found, None
    settled = view.settled(found)
    return found + (settled - settled.detach()), None
