"""A shape moved one parameter at a time, so that some vertices stay and none leaves a box.

base/moves.py lists the steps. The values of a step for which the shape fits in the box form an
interval with a closed form, and a parameter beyond it is mirrored back into it. So the gradient
never vanishes at an edge, as it would under a clamp.

Points are measured from the first pinned vertex; or, with none, from the centre. Then only the
shape's extent has to fit until the last steps, which shift it.

Saved modules hold these parameters: a change to their meaning needs a new format version.
"""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.algebra import identity, times
from ...base.constants import (
    LEAST_RATE,
    MOST_SHEAR,
    MOST_SHIFT,
    MOST_SIZE,
    MOST_STEP_TILT,
    NO_LIMIT,
    SATURATED,
)
from ...base.motions import Motion
from ...base.moves import Step, moves_under
from ...base.small_tensors import constant
from ...base.squashing import LOG_SIZE, squash
from ...base.tracing import widened
from .decode import inverse


def _mirrored(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Reflect x back from the bound that it has passed, but never as far as the other bound."""
    room = (high - low).relu()

    def back(excess: Tensor) -> Tensor:
        return excess * room / (excess.square() + room.square() + LEAST_RATE**2).sqrt()

    return torch.where(
        x > high, high - back(x - high), torch.where(x < low, low + back(low - x), x)
    )


def _linear_limits(rates: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest s with s * rates <= slack, in all entries of ``(..., n)``."""
    limits = slack / rates.where(rates.abs() > LEAST_RATE, 1)
    low = limits.where(rates < -LEAST_RATE, -NO_LIMIT).amax(-1, keepdim=True)
    return low, limits.where(rates > LEAST_RATE, NO_LIMIT).amin(-1, keepdim=True)


def _angle_limits(cos: Tensor, sin: Tensor, room: Tensor) -> tuple[Tensor, Tensor]:
    """The widest interval of angles a round 0 in which cos * cos(a) + sin * sin(a) <= room."""
    excess2 = cos.square() + sin.square() - room.square()
    binds = excess2 > LEAST_RATE
    half_width = torch.atan2(excess2.where(binds, 1).sqrt(), room)
    peak = torch.atan2(sin, cos.where(binds, 1))
    ahead = torch.where(peak >= 0, peak, peak + math.tau) - half_width
    behind = torch.where(peak <= 0, -peak, math.tau - peak) - half_width
    low, high = (
        side.relu().where(binds, NO_LIMIT).amin(-1, keepdim=True) for side in (behind, ahead)
    )
    return -low, high


class _Box(NamedTuple):
    """How far the points may reach along each axis, forwards and backwards: ``(..., 1, d)``."""

    ahead: Tensor
    behind: Tensor
    # If true, the shape may still shift, so only the differences of its points count.
    floating: bool

    def rows(self, points: Tensor) -> Tensor:
        """The quantities that must stay within `room`, as one row."""
        if self.floating:
            return (points[..., None, :] - points[..., None, :, :]).flatten(-3)
        return torch.cat([points, -points], -2).flatten(-2)

    def room(self, like: Tensor) -> Tensor:
        if self.floating:
            return (self.ahead + self.behind).expand_as(like).flatten(-2).tile(like.shape[-2])
        return torch.cat([self.ahead.expand_as(like), self.behind.expand_as(like)], -2).flatten(-2)

    def limits(self, points: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        """How far the points can go back and forth at that velocity."""
        return _linear_limits(self.rows(velocity), self.room(points) - self.rows(points))


class _Stepper(NamedTuple):
    """Each method takes points ``(..., n, d)`` through a kind of step, by a value ``(..., 1)``."""

    directions: Tensor  # (..., d, d): a row for each direction
    # (..., d, d): the dual basis, whose rows give a point's coordinates along the directions
    readers: Tensor
    box: _Box | None

    def take(self, step: Step, points: Tensor, value: Tensor) -> Tensor:
        along = self.directions[..., step.along, None, :]
        if step.kind == "shift":
            return self._shift(points, value, along)
        if step.kind == "grow":
            return self._scale(points, value, points)
        height = self._coordinate(points, step.read)
        if step.kind == "stretch":
            return self._scale(points, value, height * along)
        if step.kind == "shear":
            return self._shear(points, value, height * along)
        if step.kind == "turn":
            other, across = (
                self._coordinate(points, step.along),
                self.directions[..., step.read, None, :],
            )
            return self._turn(
                points, value, height * across + other * along, height * along - other * across
            )
        return self._project(points, value, height, along if step.kind == "slide" else 0 * along)

    def _coordinate(self, points: Tensor, number: int) -> Tensor:
        return (points * self.readers[..., number, None, :]).sum(-1, keepdim=True)

    def _shift(self, points: Tensor, value: Tensor, along: Tensor) -> Tensor:
        value = squash(value, MOST_SHIFT, "each")
        if self.box is not None:
            fixed = self.box._replace(floating=False)
            value = _mirrored(value, *fixed.limits(points, along.expand_as(points)))
        return points + value[..., None] * along

    def _scale(self, points: Tensor, value: Tensor, part: Tensor) -> Tensor:
        """Scale that `part` of each point, by the exponential of the value."""
        value = squash(value, LOG_SIZE, "each")
        if self.box is not None:
            factors = (1 + limit for limit in self.box.limits(points, part))
            low, high = (f.where(f > 1 / MOST_SIZE, 1 / MOST_SIZE).log() for f in factors)
            value = _mirrored(value, low, high)
        return points + (value.exp() - 1)[..., None] * part

    def _shear(self, points: Tensor, value: Tensor, velocity: Tensor) -> Tensor:
        value = squash(value, MOST_SHEAR, "each")
        if self.box is not None:
            value = _mirrored(value, *self.box.limits(points, velocity))
        return points + value[..., None] * velocity

    def _turn(self, points: Tensor, value: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        """Turn by the value.

        `cos` is each point's part in the plane of the turn, and `sin` its normal.
        """
        if (box := self.box) is not None:
            room = box.room(points) - box.rows(points - cos)
            value = _mirrored(value, *_angle_limits(box.rows(cos), box.rows(sin), room))
        return points + (value.cos() - 1)[..., None] * cos + value.sin()[..., None] * sin

    def _project(self, points: Tensor, value: Tensor, height: Tensor, pole: Tensor) -> Tensor:
        """A perspective step towards the pole: x goes to (x + s height pole) / (1 + s height)."""
        height, value = (
            height / height.abs().amax(-2, keepdim=True),
            squash(value, MOST_STEP_TILT, "each"),
        )
        # A floating shape is made to fit by the stretches that follow.
        if (box := self.box) is not None and not box.floating:
            room, heights = box.room(points), torch.cat([height.expand_as(points)] * 2, -2)
            rates = box.rows(height * pole) - room * heights.flatten(-2)
            low, high = _linear_limits(rates, room - box.rows(points))
            value = _mirrored(
                value,
                low.where(low > -MOST_STEP_TILT, -MOST_STEP_TILT),
                high.where(high < MOST_STEP_TILT, MOST_STEP_TILT),
            )
        return (points + value[..., None] * height * pole) / (1 + value[..., None] * height)


def _directions(points: Tensor, spanning: Sequence[int]) -> Tensor:
    """``(..., d, d)``: a row for each pinned edge, and then for each of their normals."""
    d, edges = points.shape[-1], [points[..., k : k + 1, :] for k in spanning]
    if not edges:
        return identity(d, points)
    rest = identity(d, points).expand(*points.shape[:-2], d, d)
    normals: list[Tensor] = []
    # This is the Gram-Schmidt process; `rest` projects onto the space that is left.
    for n in range(d):
        if n < len(edges):
            vector = times(edges[n], rest)
        else:
            longest = rest.detach().square().sum(-1, keepdim=True).argmax(-2, keepdim=True)
            vector = rest.take_along_dim(longest, -2)
        vector = vector / vector.square().sum(-1, keepdim=True).sqrt()
        rest, normals = rest - vector.mT * vector, [*normals, vector]
    return torch.cat(edges + normals[len(edges) :], -2)


def move(
    params: Tensor, base: Tensor, motion: Motion, pinned: int, within: Sequence[int] | None
) -> tuple[Tensor]:
    """The vertices ``(K, n, d)`` after one step for each parameter.

    Args:
        params: ``(K, steps)``.
        base: ``(K, n, d)``.
        motion: the kind of map that takes the base to the vertices.
        pinned: has bit k set if vertex k stays.
        within: the size of an image or a volume whose outline the vertices do not leave.
    """
    count, d = operator.index(base.shape[1]), operator.index(base.shape[2])
    steps, anchor, spanning = moves_under(motion, count, d, pinned)
    start, values = widened(base), widened(params).clamp(-SATURATED, SATURATED)
    centre = start.mean(-2, keepdim=True)
    origin = centre if anchor is None else start[..., anchor, None, :]
    radius = (start - centre).square().sum(-1, keepdim=True).mean(-2, keepdim=True).sqrt()
    points, box = (start - origin) / radius, None
    if within is not None:
        far = constant(tuple(within[::-1]), start.dtype, start.device) - 0.5
        box = _Box((far - origin) / radius, (origin + 0.5) / radius, anchor is None)
    directions = _directions(points, spanning)
    stepper = _Stepper(directions, inverse(directions).mT if spanning else directions, box)
    for step, value in zip(steps, values.split(1, -1)):
        points = stepper.take(step, points, value)

    vertices = origin + radius * points
    if within is not None:  # Rounding must not put a vertex outside.
        held = torch.minimum(vertices.detach().clamp(min=-0.5), far)
        vertices = held + (vertices - vertices.detach())
    moves = tuple((not pinned >> k & 1,) for k in range(count))
    return (vertices.to(base.dtype).where(constant(moves, torch.bool, base.device), base),)
