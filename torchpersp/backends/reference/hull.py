"""The convex hull and the bounding box of points ``(..., n, d)``. Ties share the gradient."""

import torch
from torch import Tensor


def _mean_of(values: Tensor, chosen: Tensor) -> Tensor:
    """The common value of the `chosen` entries along the last axis, exactly.

    They share the gradient.
    """
    fixed = values.detach()
    steps = (values - fixed).where(chosen, 0).sum(-1, keepdim=True)
    value = fixed.where(chosen, -torch.inf).amax(-1, keepdim=True)
    return value + steps / chosen.sum(-1, keepdim=True)


def _largest(values: Tensor) -> Tensor:
    return _mean_of(values, values == values.amax(-1, keepdim=True))


def _under_lower_hull(x: Tensor, y: Tensor) -> Tensor:
    """The signed area ``(..., 1)`` between the first point's height and the points' lower hull.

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


def hull_area(points: Tensor) -> Tensor:
    """The area of the convex hull of eight points in a plane, from its lower and upper chains."""
    x, y = points.unbind(-1)
    area, level = -_under_lower_hull(x, y) - _under_lower_hull(-x, -y), y[..., :1].detach()
    # Vertical edges at the two ends have no area under them, but they have a derivative.
    for sign in (1, -1):
        side = sign * x == (sign * x).amax(-1, keepdim=True)
        start, end = (
            side & (s * y == (s * y).where(side, -torch.inf).amax(-1, True)) for s in (-sign, sign)
        )
        height = (_mean_of(y, start) - level) + (_mean_of(y, end) - level)
        area = area - (_mean_of(x, end) - _mean_of(x, start)) * height / 2
    return area.squeeze(-1)


def diagonal_squared(points: Tensor) -> Tensor:
    """The squared diagonal of the points' axis-aligned bounding box."""
    return (_largest(points.mT) + _largest(-points.mT)).squeeze(-1).square().sum(-1)
