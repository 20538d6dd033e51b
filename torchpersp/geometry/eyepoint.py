"""The paper's geometric construction: a map as a projection from a point, one dimension up."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..arguments.conversion import TensorLike, check_vertices
from ..arguments.precision import as_exact
from ..arguments.validation import OnInvalid
from ..base.algebra import identity, inverse_as_fraction, times
from .matrices import inverse, solve

_ANGLE = math.radians(60)


class Eyepoint(NamedTuple):
    """What `eyepoint` returns."""

    eyepoint: Tensor
    """``(..., d + 1)``."""
    normal: Tensor
    """``(..., d + 1)``: the unit normal of the hyperplane that the shape is turned into."""
    rotation: Tensor
    """``(..., d + 1, d + 1)``: takes ``(vertex - first vertex, 0)`` into that hyperplane."""


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def eyepoint(vertices: TensorLike, *, on_invalid: OnInvalid = "raise") -> Eyepoint:
    """An eye from which the shape, suitably placed, looks like the unit square or cube.

    The ray from the eyepoint through ``rotation @ (p - vertices[0], 0)`` meets the hyperplane where
    the last coordinate is 0 at the image of p under the closed form (Eberly, eq. 15, 30 and 47).

    The paper asks for a pure rotation, which seldom exists: where the two hyperplanes meet, the
    shape must already coincide with the cube. So `rotation` includes the stretch that this takes.
    For a quad that is a uniform scale, and `rotation` is a multiple of an orthogonal matrix; in
    more dimensions it is in general not uniform. The free parameter, the angle between the
    hyperplanes, is 60 degrees, with the eye on the positive side. A parallelogram would have its
    eye at infinity, so very near one the eye is put at height 1 above the cube's centre, and
    `rotation` is the linear map that then serves.

    Args:
        vertices: quads, cuboids or hypercuboids.
        on_invalid: ``"raise"``, ``"mask"`` (the unit cube's answer) or ``"ignore"``.
    """
    (vertices,), rounding = as_exact(vertices=vertices)
    d = check_vertices("vertices", vertices)
    relative = vertices - vertices[..., :1, :]
    matrix, _ = solve(None, relative, on_invalid, ("", "vertices"))
    # Eq. 47 puts t_i times rotated edge i at B_i + (t_i - 1) E.
    edges, steps = matrix[..., :d, :d], matrix[..., d, :d]  # t_i times edge i in columns; t - 1
    over_edges = inverse(edges)
    tilted = _dot(steps, steps) > torch.finfo(steps.dtype).eps ** (2 / 3)
    steepness = _dot(steps.where(tilted, 1), steps.where(tilted, 1)).sqrt()
    uphill = steps.where(tilted, 1) / steepness

    # Across `uphill` the shape lies in the cube's own hyperplane, which fixes the scale.
    along = times(edges, uphill[..., None]).squeeze(-1)
    scale = ((d - 1) / (edges.square().sum((-2, -1))[..., None] - _dot(along, along))).sqrt()
    dual = times(uphill[..., None, :], over_edges)
    lean = times(dual, over_edges.mT).squeeze(-2) / _dot(dual, dual).squeeze(-2)
    rise = scale / _dot(dual, dual).squeeze(-2).sqrt()
    foot = ((rise * math.cos(_ANGLE) * uphill - lean) / steepness).where(tilted, 0.5)
    height = (rise * math.sin(_ANGLE) / steepness).where(tilted, 1)

    eye = torch.cat([foot, height], -1)
    turned = times(identity(d + 1, eye)[:, :d] + eye[..., None] * steps[..., None, :], over_edges)
    normal = torch.cat([-steps * height, 1 + _dot(steps, foot)], -1)
    normal = normal / _dot(normal, normal).sqrt() * _winding(edges)
    rotation = torch.cat([turned, (scale * normal)[..., None]], -1)
    return rounding.values(Eyepoint(eye, normal, rotation))


def _winding(edges: Tensor) -> Tensor:
    """The sign of the determinant, ``(..., 1)``."""
    if edges.shape[-1] > 4:
        return torch.linalg.det(edges.detach()).sign()[..., None]
    return inverse_as_fraction(edges.detach().movedim((-2, -1), (0, 1)))[1].sign()[..., None]
