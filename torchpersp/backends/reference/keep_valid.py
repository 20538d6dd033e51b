"""Any four points to a valid quad, by a step from a valid base towards them.

A step t along the offsets multiplies the area at a corner by 1 - 2 fall t + bend t^2. That first
reaches zero at t = 1 / strain, where strain = fall + sqrt(fall^2 - bend). If the root is not real,
the corner only passes near a collapse, as in a rotation, and the strain falls away continuously.

The quad's strain is the greatest of its corners', and is proportional to the offsets. Up to a
*knee* just short of 1, the whole step is taken. Greater strains are compressed into the margin
between the knee and 1, keeping their order, so that the gradient always points back. The margin is
wide where the quad would collapse to a triangle, which makes that gradient strong. It is narrow
where the quad would collapse to a line or a point, which leaves small and thin quads alone.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...base.constants import (
    AREA_MARGIN,
    FARTHEST_OFFSET,
    LEAST_MARGIN,
    MARGIN_USED,
    MOST_AREA,
    ROOT_ROUNDING,
    TURN_RELIEF,
)
from ...base.tracing import widened
from .shaping import or_base
from .solve import are_valid, valid_or_unit


def _at_least(x: Tensor, low: Tensor | float) -> Tensor:
    return torch.where(x < low, low, x)


def _at_most(x: Tensor, high: Tensor | float) -> Tensor:
    return torch.where(x > high, high, x)


def _is_inside(points: Tensor, sides: Tensor) -> Tensor:
    return (points >= -0.5) & (points <= sides - 0.5)


def _mirrored(points: Tensor, sides: Tensor) -> Tensor:
    """Reflect points into the image across its outline. Unlike a clamp, that keeps the gradient."""
    turns = (points + 0.5) / (2 * sides)
    phase = turns - turns.detach().floor()
    folded = 2 * sides * torch.where(phase > 0.5, 1 - phase, phase) - 0.5
    return points.where(_is_inside(points, sides), folded)


def _rounded_root(x: Tensor) -> Tensor:
    """A function of bounded slope that is at least the square root, where there is one."""
    near = ROOT_ROUNDING**2
    root = _at_least(x.abs(), near).sqrt()
    otherwise = torch.where(
        x < -near, TURN_RELIEF * (ROOT_ROUNDING - root), (x + near) / 2 / ROOT_ROUNDING
    )
    return torch.where(x > near, root, otherwise)


def _cross(first: Tensor, second: Tensor) -> Tensor:
    """The cross product of each corner's next edge in `first` with its last in `second`."""
    after, before = first.roll(-1, 1) - first, second.roll(1, 1) - second
    return after[..., 0] * before[..., 1] - after[..., 1] * before[..., 0]


def _safe_step(offsets: Tensor, base: Tensor) -> Tensor:
    """``(K,)``: the fraction of the offsets that may be taken, up to 1."""
    bend = _cross(offsets, offsets) / _cross(base, base)
    fall = -(_cross(offsets, base) + _cross(base, offsets)) / 2 / _cross(base, base)
    strain = torch.full_like(fall[:, 0], 0.5)  # This is below any knee.
    for corner in (fall + _rounded_root(fall.square() - bend)).unbind(1):
        strain = _at_least(strain, corner)
    area = 1 + (bend.mean(1) / strain - 2 * fall.mean(1)) / strain
    margin = LEAST_MARGIN + AREA_MARGIN * _at_most(area, MOST_AREA)
    knee = 1 - margin
    pressed = knee + MARGIN_USED * margin * (1 - knee / strain)
    return torch.where(strain <= knee, 1, pressed / strain)


def keep_valid(
    vertices: Tensor, base: Tensor, within: Sequence[int] | None, check: bool
) -> tuple[Tensor, Tensor | None]:
    """Valid quads ``(K, 4, 2)``.

    Args:
        vertices: ``(K, 4, 2)``.
        base: likewise.
        within: the size of an image that the result must lie in.
        check: also return which bases are valid, and inside that image. Others are returned as
            they are, with no gradient.
    """
    points, valid, sides = widened(vertices), are_valid(base) if check else None, None
    if within is not None:
        sides = torch.stack([points.new_ones(()) * side for side in within[::-1]])
        valid = None if valid is None else valid & _is_inside(base, sides).all(2).all(1)
    points, start = valid_or_unit(valid, points), widened(valid_or_unit(valid, base))
    points = points.where(points.isfinite(), torch.nan)
    points = points if sides is None else _mirrored(points, sides)
    relative = start - start[:, :1]
    extent = relative.detach().abs().amax((1, 2), keepdim=True)
    farthest = FARTHEST_OFFSET * extent
    points = _at_most(_at_least(points, start - farthest), start + farthest)

    step = _safe_step((points - start) / extent, relative / extent)[:, None, None]
    drawn = start + step * (points - start)
    if sides is not None:  # Rounding must not put a vertex outside.
        held = _at_most(_at_least(drawn.detach(), -0.5), sides - 0.5)
        drawn = held + (drawn - drawn.detach())
    return or_base(points.where(step == 1, drawn).to(base.dtype), base, valid), valid
