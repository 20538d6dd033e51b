"""How much convex quads overlap. Quads are ``(..., 4, 2)`` here; an edge leaves each vertex.

No polygon is built for the intersection, since which vertices it has is not a continuous question.
Its area and that area's gradient each have a formula of their own that is.
"""

import torch
from torch import Tensor

from ...base.constants import LEAST_RUN, ROUNDINGS
from ...base.shapes import signed_area
from ...base.tracing import widened
from .solve import valid_or_unit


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
    """Of the intersection, with no gradient.

    A polygon is the signed sum of the strips under its edges, and two strips share the area under
    the lower edge. That is the mean of the two less half the gap between them. The means cancel,
    as a vertical line crosses a polygon's edges as often leftwards as rightwards.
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
    """By `own`: an edge sweeps area only along its part that lies in the other quad.

    Where two edges lie on one line, each counts half: the mean of the two one-sided derivatives.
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
    """Adds zero: the change from here by the midpoint rule, exact in its first two derivatives."""
    steps = [quads - quads.detach() for quads in (a, b)]
    a, b = (quads.detach() + step / 2 for quads, step in zip((a, b), steps))
    change = steps[0] * _shared_area_gradient(a, b) + steps[1] * _shared_area_gradient(b, a)
    return shared + change.sum((-2, -1))


def _mean_of(values: Tensor, chosen: Tensor) -> Tensor:
    """Of equal values along the last axis, exactly. They share the gradient."""
    fixed = values.detach()
    steps = (values - fixed).where(chosen, 0).sum(-1, keepdim=True)
    value = fixed.where(chosen, -torch.inf).amax(-1, keepdim=True)
    return value + steps / chosen.sum(-1, keepdim=True)


def _largest(values: Tensor) -> Tensor:
    return _mean_of(values, values == values.amax(-1, keepdim=True))


def _under_lower_hull(x: Tensor, y: Tensor) -> Tensor:
    """The area from the first point's level to the points' lower hull, ``(..., 1)``.

    The walk starts at the left, and always takes the least slope to the right, as far as it goes.
    """
    leftmost = x == x.amin(-1, keepdim=True)
    chosen = leftmost & (y == y.where(leftmost, torch.inf).amin(-1, keepdim=True))
    here, level, area = (
        (_mean_of(x, chosen), _mean_of(y, chosen)),
        y[..., :1].detach(),
        0 * x[..., :1],
    )
    for _ in range(7):
        runs, rises = (x - here[0]).detach(), (y - here[1]).detach()
        slopes = (rises / runs).where(runs > 0, torch.inf)
        least = (runs > 0) & (slopes == slopes.amin(-1, keepdim=True))
        farthest = least & (x == x.where(least, -torch.inf).amax(-1, keepdim=True))
        chosen = farthest | (chosen & ~least.any(-1, keepdim=True))
        there = _mean_of(x, chosen), _mean_of(y, chosen)
        area = area + (there[0] - here[0]) * ((here[1] - level) + (there[1] - level)) / 2
        here = there
    return area


def _hull_area(points: Tensor) -> Tensor:
    """The lower hull and the upper, and the upright edges between their ends."""
    x, y = points.unbind(-1)
    area, level = -_under_lower_hull(x, y) - _under_lower_hull(-x, -y), y[..., :1].detach()
    for sign in (1, -1):  # these have no area under them until an end moves
        side = sign * x == (sign * x).amax(-1, keepdim=True)
        start, end = (
            side & (s * y == (s * y).where(side, -torch.inf).amax(-1, True)) for s in (-sign, sign)
        )
        height = (_mean_of(y, start) - level) + (_mean_of(y, end) - level)
        area = area - (_mean_of(x, end) - _mean_of(x, start)) * height / 2
    return area.squeeze(-1)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return (top / bottom.where(bottom > 0, 1)).where(bottom > 0, 0)


def _at_most(value: Tensor, bound: Tensor) -> Tensor:
    """Against rounding, so the gradient stays the value's."""
    return torch.minimum(value, bound).detach() + (value - value.detach())


def overlap(
    a: Tensor, b: Tensor, valid_a: Tensor | None, valid_b: Tensor | None, kind: str
) -> tuple[Tensor]:
    """``(K, N, M)``: each of an item's N quads with each of its M.

    Args:
        a: ``(K, N, 4, 2)``. A quad that is not finite gives NaN, with no gradient.
        b: ``(K, M, 4, 2)``, likewise.
        valid_a: ``(K, N)``: other quads give the least value of the kind, with no gradient.
        valid_b: ``(K, M)``, likewise.
        kind: "iou", intersection over union; "giou", that less the share of their convex hull that
            neither covers; or "diou", that less the square of the distance between the means of
            their vertices over the diagonal of the upright box round both.
    """
    dtype, tamed, finite, valid = a.dtype, [], [], []
    for quads, flags, axis in ((a, valid_a, 2), (b, valid_b, 1)):
        sound = quads.isfinite().all(3).all(2)
        flags = torch.ones_like(sound) if flags is None else flags
        items = valid_or_unit((sound & flags).flatten(), widened(quads).flatten(0, 1))
        tamed.append(items.view(quads.shape).unsqueeze(axis))
        finite.append(sound.unsqueeze(axis))
        valid.append(flags.unsqueeze(axis))
    a, b = torch.broadcast_tensors(*tamed)
    areas = [signed_area(quads) * signed_area(quads).detach().sign() for quads in (a, b)]
    shared = torch.minimum(_shared_area(a.detach(), b.detach()), torch.minimum(*areas).detach())
    shared = _with_derivatives(shared, a, b)
    union = areas[0] + areas[1] - shared
    result, points = _ratio(shared, union), torch.cat([a, b], -2)
    if kind == "giou":
        hull = _hull_area(points)
        result = result - _ratio(hull - _at_most(union, hull), hull)
    elif kind == "diou":
        sides = (_largest(points.mT) + _largest(-points.mT)).squeeze(-1)
        result = result - _ratio((a - b).mean(-2).square().sum(-1), sides.square().sum(-1))
    result, least = result.where(finite[0] & finite[1], torch.nan), 0 if kind == "iou" else -1
    return (result.where(valid[0] & valid[1], least).to(dtype),)
