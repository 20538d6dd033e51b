"""Vertices to free parameters: the inverse of decode.py."""

import math
import operator

import torch
from torch import Tensor

from ...base.algebra import times
from ...base.closed_form import map_miss
from ...base.constants import CUBOID_TOLERANCE, MOST_SHEAR, MOST_SHIFT
from ...base.shapes import fit_projective
from ...base.squashing import LOG_ASPECT, LOG_SIZE, unsquash
from ...base.tracing import widened
from .decode import Parts, inverse, planes, take_apart, tilt_bound, turn


def _nearest_orthogonal(matrix: Tensor) -> Tensor:
    """The polar factor, by Newton's iteration, which unlike an SVD is smooth at the identity."""

    def unit(x: Tensor) -> Tensor:
        return x / x.square().sum((-2, -1), keepdim=True).sqrt()

    for _ in range(10):
        matrix = unit(matrix)
        matrix = matrix + unit(inverse(matrix).mT)
    return unit(matrix) * math.sqrt(matrix.shape[-1])


def _measured(vertices: Tensor) -> Parts:
    """The shape's parts.

    Where the closed form magnifies a cuboid's noise, the tilt is fitted instead.
    """
    parts = take_apart(vertices)
    if vertices.shape[-2:] != (8, 3):
        return parts
    noisy = map_miss(vertices.detach()) > CUBOID_TOLERANCE
    return parts._replace(tilt=fit_projective(vertices).tilt.where(noisy[:, None], parts.tilt))


def encode(vertices: Tensor, base: Tensor) -> tuple[Tensor, Tensor]:
    """The parameters ``(K, d * d + 2 * d)``, and whether each shape winds as its base does.

    Both arguments are ``(K, n, d)``. Parameters that would be out of range are not finite.
    """
    d = operator.index(base.shape[-1])
    shape, start = _measured(widened(vertices)), take_apart(widened(base))
    z = times(start.axes.mT / start.radius[..., None], shape.axes / shape.radius[..., None])
    if d == 2:  # This is a multiple of the polar factor, however thin the base is.
        cos, sin = z[..., 0, 0] + z[..., 1, 1], z[..., 0, 1] - z[..., 1, 0]
        rotation = torch.stack([cos, sin, -sin, cos], -1).unflatten(-1, (2, 2))
    else:
        rotation = _nearest_orthogonal(z)
    turned, columns = list(rotation.unbind(-1)), list(shape.axes.unbind(-1))
    angles: list[Tensor] = []
    for i, j in planes(d)[::-1]:
        angle = torch.atan2(-turned[i][..., j : j + 1], turned[j][..., j : j + 1])
        for target in (turned, columns):
            turn(target, i, j, angle.cos(), -angle.sin())
        angles.insert(0, angle)

    stretch = times(torch.stack(columns, -1), inverse(start.axes))
    rest, roots, definite = (stretch + stretch.mT) / 2, [], []
    for i in range(d):  # This is Cholesky's decomposition.
        definite.append(rest[..., i, i] > 0)
        roots.append(rest[..., i] / rest[..., i, i, None].sqrt())
        rest = rest - roots[i][..., None] * roots[i][..., None, :]
    diagonal = torch.stack([roots[i][..., i] for i in range(d)], -1)
    shear = torch.stack([roots[i][..., j] / diagonal[..., j] for i, j in planes(d)], -1)
    logs = 2 * diagonal.log()
    size, bound = logs.mean(-1, keepdim=True), tilt_bound(start)
    pieces = [
        *angles,
        unsquash((shape.centre - start.centre).squeeze(-2) / start.radius, MOST_SHIFT, "euclidean"),
        unsquash(size, LOG_SIZE, "each") + unsquash(logs - size, LOG_ASPECT, "each"),
        unsquash(shear, MOST_SHEAR, "euclidean"),
        unsquash(shape.tilt, bound, "sum") - unsquash(start.tilt, bound, "sum"),
    ]
    return torch.cat(pieces, -1).to(vertices.dtype), torch.stack(definite).all(0)
