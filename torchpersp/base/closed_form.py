"""The paper's closed form: the perspective map between two shapes (Eberly, sections 2 to 5).

A shape is described by its *frame*: its first vertex, the edges from there to its d neighbours, and
the denominator that the map from the unit cube has at each neighbour. Tensors here have their batch
dimensions last, so that each line reads as the paper's equation for one shape.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .algebra import inverse_as_fraction, permanent, power_of_two_near, product
from .constants import ROUNDINGS
from .shapes import defining_rows
from .small_tensors import constant


class Frame(NamedTuple):
    """A shape in the paper's terms, with the batch last."""

    origin: Tensor  # (d, ...)
    scale: Tensor  # (...): the unit of length in which the edges are measured
    edges: Tensor  # (d, d, ...): M, whose columns lead from the origin to its neighbours
    adjugate: Tensor  # (d, d, ...): the adjugate of M
    determinant: Tensor
    denominators: Tensor  # (d, ...): the paper's t, one for each neighbour


def defining_of(vertices: Tensor) -> Tensor:
    """The d + 2 vertices that fix the map: ``(..., K, n, d)`` to ``(d, d + 2, ..., K)``."""
    rows = constant(defining_rows(*vertices.shape[-2:]), torch.int64, vertices.device)
    return vertices.movedim((-1, -2), (0, 1)).contiguous().index_select(1, rows)


def frame_from(defining: Tensor) -> Frame:
    """The frame of the defining vertices ``(d, d + 2, ...)``."""
    d = defining.shape[0]
    origin, others = defining.split([1, d + 1], 1)
    others = others - origin
    scale = power_of_two_near(others.detach().abs().amax((0, 1)))
    edges, opposite = (others / scale).split([d, 1], 1)
    adjugate, determinant = inverse_as_fraction(edges)
    a = product(adjugate, opposite).squeeze(1)  # eq. 48, times the determinant
    denominators = a / (a.sum(0) - determinant)  # eq. 24
    if d > 2:
        denominators = denominators * (d - 1)  # eq. 38 and 55
    return Frame(origin.squeeze(1), scale, edges, adjugate, determinant, denominators)


def frame_of(vertices: Tensor) -> Frame:
    """The frame of vertices ``(..., n, d)``."""
    return frame_from(defining_of(vertices))


def matrix_between(p: Frame, q: Frame) -> Tensor:
    """``(d + 1, d + 1, ...)``: the matrix that takes shape p to shape q."""
    # This is eq. 10 and 12, divided by their lambda. At first it acts on a point minus p's origin.
    ratio = q.denominators / p.denominators
    factors = torch.cat([q.edges * (ratio * q.scale), ratio[None] - 1])
    local, slope = (product(factors, p.adjugate) / p.determinant / p.scale).split([len(ratio), 1])
    linear = torch.cat([local + q.origin[:, None] * slope, slope])
    image_of_origin = torch.cat([q.origin, torch.ones_like(q.scale)[None]])
    shift = image_of_origin - (linear * p.origin).sum(1)
    return torch.cat([linear, shift[:, None]], 1)


def is_convex(frame: Frame, eps: float) -> Tensor:
    """Whether the denominator is positive, beyond rounding, at all 2^d corners of the cube.

    It is linear in the corner (eq. 51), so its extremes take d steps to find.
    """
    d, steps = frame.denominators.shape[0], frame.denominators - 1
    least, most = 1 + steps.clamp(max=0).sum(0), 1 + steps.clamp(min=0).sum(0)
    terms = (frame.adjugate * frame.edges.transpose(0, 1)).abs().sum((0, 1))
    rounding = eps / d * terms
    if d == 3:  # The cofactors may be pure rounding error; see "Singular matrices" in the manual.
        rounding = rounding + torch.finfo(steps.dtype).eps * permanent(frame.edges)
    return least * frame.determinant.abs() > ROUNDINGS * rounding * most


def map_miss(cuboid: Tensor) -> Tensor:
    """How far the closed form puts vertices 2, 7 and 5 from their places, over the diameter."""
    frame = frame_of(cuboid)
    points = (cuboid - cuboid[:, :1]).permute(2, 1, 0) / frame.scale
    tops, denominators = frame.edges * frame.denominators, frame.denominators
    images = (tops + tops.roll(-1, 1)) / (denominators + denominators.roll(-1, 0) - 1)
    implied = points.index_select(1, constant((2, 7, 5), torch.int64, cuboid.device))
    diameter2 = (points[:, None] - points[:, :, None]).square().sum(0).amax((0, 1))
    return ((images - implied).square().sum(0).amax(0) / diameter2).sqrt()
