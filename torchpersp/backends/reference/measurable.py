"""Which shapes overlap can measure: the convex ones, even if a corner is repeated."""

import torch
from torch import Tensor

from ...base.constants import MOST_DENT, MOST_THIN_TWIST, MOST_TWIST, ROUNDINGS
from ...base.cuboids import cross, dot, faces_of, signed_volume, solid_of, tie_of
from ...base.tracing import widened


def _quads(quads: Tensor, rounding: float) -> Tensor:
    """Whether each quad is convex. A corner may be straight, or concave by a rounding error."""
    first, second = (quads[:, 2:] - quads[:, :2]).unbind(1)
    left, right = first[:, 0] * second[:, 1], first[:, 1] * second[:, 0]
    leaving = quads.roll(-1, 1) - quads
    arriving = leaving.roll(1, 1)
    turns = arriving[..., 0] * leaving[..., 1] - arriving[..., 1] * leaving[..., 0]
    noise = rounding * quads.abs().amax((1, 2))[:, None] * (arriving.abs() + leaving.abs()).sum(2)
    dent = torch.minimum(noise, MOST_DENT * (arriving * leaving).sum(2).clamp(min=0))
    convex = (turns * (left - right).sign()[:, None] >= -dent).all(1)
    return convex & ((left - right).abs() > rounding * (left.abs() + right.abs()))


def _cuboids(cuboids: Tensor) -> Tensor:
    """Whether each cuboid is convex, with nearly flat faces that do not cross themselves."""
    cuboids = cuboids - cuboids[:, :1]
    cuboids = cuboids / cuboids.abs().amax((1, 2), keepdim=True)
    vertices, normals, levels = solid_of(cuboids)
    depths = levels[..., None] - dot(normals[:, :, None], vertices[:, None])
    widths, twists = depths.amax(2), (dot(normals, faces_of(cuboids)[:, :, 0]) - levels).abs()
    diagonals = cuboids[:, :4] - cuboids[:, 4:].roll(2, 1)
    longest = dot(diagonals, diagonals).amax(1, keepdim=True).sqrt()
    flat = (twists <= MOST_TWIST * longest) & (twists <= MOST_THIN_TWIST * widths)
    # Making the faces flat moves their corners by about their twist.
    convex = depths.amin(2) >= -MOST_DENT * widths - 2 * twists.amax(1, keepdim=True)
    # In a face that crosses itself or is concave, opposite corners turn opposite ways.
    leaving = faces_of(cuboids).roll(-1, 2) - faces_of(cuboids)
    turns = cross(leaving.roll(1, 2), leaving)
    largest = dot(turns, turns).amax((1, 2))[:, None]
    convex = convex & (dot(turns[:, :, :2], turns[:, :, 2:]).amin(2) >= -MOST_DENT * largest)
    thick = (widths > tie_of(widths)) | (normals == 0).all(2)
    return (flat & convex & thick).all(1) & (signed_volume(cuboids).abs() > 0)


def measurable(shapes: Tensor) -> tuple[Tensor]:
    """Flags ``(K,)`` for the quads ``(K, 4, 2)`` or cuboids ``(K, 8, 3)`` that can be measured."""
    wide, rounding = widened(shapes.detach()), ROUNDINGS * torch.finfo(shapes.dtype).eps
    return (_quads(wide, rounding) if shapes.shape[2] == 2 else _cuboids(wide),)
