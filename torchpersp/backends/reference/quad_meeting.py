"""How much convex quads ``(..., 4, 2)`` overlap. Edge n leads from vertex n to the next.

No polygon is built for the intersection, since its list of vertices changes discontinuously. Its
area, and that area's gradient, each have a continuous formula of their own.
"""

import torch
from torch import Tensor

from ...base.constants import LEAST_RUN, ROUNDINGS
from ...base.shapes import signed_area


def _edges(quads: Tensor) -> Tensor:
    return quads.roll(-1, -2) - quads


def _depths(own: Tensor, other: Tensor) -> Tensor:
    """``(..., 4, 4)``: how far each own vertex is inside each other edge, times the edge's length.

    It is exactly zero if it is within rounding of that, and 1 for an edge of no length.
    """
    edges = _edges(other)[..., None, :, :]
    offsets = own[..., :, None, :] - other[..., None, :, :]
    left, right = edges[..., 0] * offsets[..., 1], edges[..., 1] * offsets[..., 0]
    rounding = ROUNDINGS * torch.finfo(own.dtype).eps * (left.abs() + right.abs())
    depths = (left - right) * signed_area(other).sign()[..., None, None]
    depths = depths - depths.detach().where(depths.abs() <= rounding, 0)
    return depths.where((edges != 0).any(-1), 1)


def _shared_area(a: Tensor, b: Tensor) -> Tensor:
    """The area of the intersection, with no gradient.

    A polygon is the signed sum of the strips under its edges, and two strips share the area under
    the lower edge. That is the mean of the two less half the gap between them. The means cancel, as
    a vertical line crosses a polygon's edges as often leftwards as rightwards.
    """
    starts = a[..., :, None, :], b[..., None, :, :]
    ends = a.roll(-1, -2)[..., :, None, :], b.roll(-1, -2)[..., None, :, :]
    xs = [(start[..., 0], end[..., 0]) for start, end in zip(starts, ends)]
    low = torch.maximum(torch.minimum(*xs[0]), torch.minimum(*xs[1]))
    high = torch.minimum(torch.maximum(*xs[0]), torch.maximum(*xs[1]))
    runs, rises = zip(*((end - start).unbind(-1) for start, end in zip(starts, ends)))
    least = max(LEAST_RUN, torch.finfo(a.dtype).tiny ** 0.5 * (a.dtype != torch.float64))
    slopes = [(rise / run).where(run.abs() > least, 0) for run, rise in zip(runs, rises)]
    offset = starts[0][..., 1] - starts[1][..., 1]
    first, last = (
        offset + slopes[0] * (x - xs[0][0]) - slopes[1] * (x - xs[1][0]) for x in (low, high)
    )
    total = first.abs() + last.abs()
    twice_gap = ((first.square() + last.square()) / total).where(first * last < 0, total)
    parts = (runs[0].sign() * runs[1].sign() * (high - low) * twice_gap).where(high > low, 0)
    apart = [(_depths(*pair) <= 0).all(-2).any(-1) for pair in ((a, b), (b, a))]
    return (parts.sum((-2, -1)).abs() / 4).where(~(apart[0] | apart[1]), 0)


def _shared_area_gradient(own: Tensor, other: Tensor) -> Tensor:
    """The shared area's gradient by `own`. An edge sweeps area only where it lies in the other
    quad.

    Where two edges lie on one line, each counts half, which gives the mean of the two one-sided
    derivatives.
    """
    start = _depths(own, other)
    end = start.roll(-1, -2)
    on_line = (start == 0) & (end == 0)
    outside = ((start <= 0) & (end <= 0) & ~on_line).any(-1)
    enters, leaves = (start < 0) & (end > 0), (start > 0) & (end < 0)
    crossing = start / (start - end).where(enters | leaves, 1)
    first, last = crossing.where(enters, 0).amax(-1), crossing.where(leaves, 1).amin(-1)
    length = (last - first).where(~outside & (last > first), 0) / (1 + on_line.any(-1))
    x, y = _edges(own).unbind(-1)
    push = torch.stack([y, -x], -1) * (length * signed_area(own).sign()[..., None])[..., None]
    at_end = push * ((first + last) / 2)[..., None]
    return push - at_end + at_end.roll(1, -2)


def _with_derivatives(shared: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Give the shared area its first two derivatives, by adding a midpoint rule whose value is
    zero.
    """
    steps = [quads - quads.detach() for quads in (a, b)]
    a, b = (quads.detach() + step / 2 for quads, step in zip((a, b), steps))
    change = steps[0] * _shared_area_gradient(a, b) + steps[1] * _shared_area_gradient(b, a)
    return shared + change.sum((-2, -1))


def measures(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The areas of both quads, and of their intersection."""
    areas = [signed_area(quads) * signed_area(quads).detach().sign() for quads in (a, b)]
    shared = torch.minimum(_shared_area(a.detach(), b.detach()), torch.minimum(*areas).detach())
    return areas[0], areas[1], _with_derivatives(shared, a, b)
