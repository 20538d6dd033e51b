"""Random quads in images and cuboids in volumes, from uniform draws."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import operators
from ..base.algebra import identity, times
from ..base.batches import Shape
from ..base.cuboids import cross, dot
from ..base.motions import centred_corners
from ..base.small_tensors import constant
from ..geometry.matrices import solve
from ..geometry.vertices import outline_like

Range = tuple[float, float]
_CUBOID_DRAWS = 19  # 9 for the shear, 3 for the tilt, 6 for the margins, and whether to do anything
_STRENGTHS = tuple(n / 16 for n in range(5))  # of the shear and the tilt, which keep it convex
_MOST_MARGIN = 0.8  # of half a side, so that something is left between two faces


class Spread(NamedTuple):
    """The settings of `RandomPerspective` that decide its maps."""

    distortion: float
    p: float
    degrees: Any  # a range; or in space, one for each axis
    scale: Range
    translate: tuple[float, ...]
    cover: bool

    def widths(self, d: int) -> tuple[int, ...]:
        """How many numbers an item draws for its corners; and then, if at all, to be moved."""
        corners, moves = (9, 4) if d == 2 else (_CUBOID_DRAWS, 7)
        is_still = (self.degrees, self.scale) == ((0, 0), (1, 1)) and not any(self.translate)
        return (corners,) if is_still else (corners, moves)


def random_maps(
    draws: Sequence[Tensor], spread: Spread, extent: Shape, size: Shape, frames: int | None
) -> tuple[Tensor, Tensor]:
    """As `maps_of`, from draws of `spread.widths`. So many `frames` in a row share each."""
    if len(size) == 2:
        shapes = operators.jitter(draws[0], size, spread.distortion, spread.p).corners
    else:
        shapes = jittered_cuboids(draws[0], size, spread.distortion, spread.p)
    if len(draws) > 1:
        moved = _moved(shapes, draws[1], spread, size)
        shapes = moved.where(draws[0][:, -1:, None] < spread.p, shapes)
    if frames is not None:
        shapes = shapes.repeat_interleave(frames, 0)
    return maps_of(shapes, extent, size, spread.cover)


def maps_of(shapes: Tensor, extent: Shape, size: Shape, cover: bool) -> tuple[Tensor, Tensor]:
    """The shapes, and the matrices from the output's pixels to the image's.

    The shapes are where the image goes in the output. With `cover` they are what is cut out, and
    come back in the image's pixels.
    """
    whole = outline_like(extent, shapes)
    if cover:
        view = outline_like(size, shapes)
        shapes = (shapes + 0.5) * ((whole[-2] + 0.5) / (view[-2] + 0.5)) - 0.5
        pair = view, shapes
    else:
        pair = shapes, whole
    return shapes, solve(*pair, "ignore", ("src", "dst"), wide=True)[0]


def _moved(shapes: Tensor, draws: Tensor, spread: Spread, size: Shape) -> Tensor:
    """Turned and scaled about the output's centre, and shifted."""
    d, view = len(size), outline_like(size, shapes)
    reach = [share * side for share, side in zip(spread.translate, size[::-1])]
    by_axis = len(spread.degrees) == 3
    angles = [
        tuple(map(math.radians, r)) for r in (spread.degrees if by_axis else [spread.degrees])
    ]
    ranges = angles[0], spread.scale, *((-far, far) for far in reach)
    ranges += tuple(angles[1:]) if by_axis else ((0, 1), (0, 1)) if d == 3 else ()
    low, high = constant(ranges, view.dtype, view.device).unbind(1)
    drawn = low.lerp(high, draws)
    angle, factor, shift, axis = drawn[:, None].split([1, 1, d, len(ranges) - d - 2], 2)
    centre = (view[0] + view[-2]) / 2
    if by_axis:
        turns: list[Any] = list(zip((angle, *axis.split(1, 2)), identity(3, view)[:, None, None]))
    else:
        turns = [(angle, _uniform_axis(axis) if d == 3 else None)]
    arms = shapes - centre
    if not spread.cover:
        for angle, about in turns:
            arms = turned(arms, angle, about)
        return centre + (factor * arms + shift)
    arms = arms - shift
    for angle, about in turns[::-1]:
        arms = turned(arms, -angle, about)
    arms = (1 / factor) * arms
    return centre + brought_inside(arms, view[-2] - centre)


def jittered_cuboids(draws: Tensor, size: Shape, distortion: float, p: float) -> Tensor:
    """``(K, 8, 3)``: a volume's outline, whose corners move inwards by up to `distortion`.

    Eight free corners would be no cuboid. So the cube is sheared and tilted as strongly as that
    bound allows, and then each face moves in by a share of what is left of it.
    """
    shear, tilt, margins, coin = draws[:, None].split([9, 3, 6, 1], -1)
    corners = centred_corners(3, draws)
    strengths = constant(_STRENGTHS, draws.dtype, draws.device)[:, None, None] * distortion
    shear = (2 * shear - 1).unflatten(-1, (3, 3)) * (1 - identity(3, draws))
    denominators = 1 + strengths * times(corners, (2 * tilt - 1)[..., None])
    shapes = (corners + strengths * times(corners, shear)) / denominators
    low, high = shapes.amin(2, keepdim=True), shapes.amax(2, keepdim=True)
    shapes = (shapes - low) / (high - low)  # (K, strengths, 8, 3), in the unit cube

    depths = 2 * shapes.where(corners < 0, 1 - shapes)
    used = torch.cat([depths.where(corners * side > 0, 0).amax(2) for side in (-1, 1)], -1)
    allowed = (used <= distortion).all(-1) * torch.arange(len(_STRENGTHS), device=draws.device)
    strongest = allowed.amax(1)[:, None, None]
    shapes = shapes.gather(1, strongest[..., None].expand(-1, 1, 8, 3))[:, 0]
    left = distortion - used.gather(1, strongest.expand(-1, 1, 6))
    near, far = (margins * left.clamp(max=_MOST_MARGIN) / 2).split(3, -1)
    shapes = (near + shapes * (1 - near - far)).where(coin < p, (corners + 1) / 2)
    return torch.stack([x * side for x, side in zip(shapes.unbind(-1), size[::-1])], -1) - 0.5


def _uniform_axis(draws: Tensor) -> Tensor:
    """``(K, 1, 3)``, from two draws ``(K, 1, 2)``."""
    height, bearing = 2 * draws[..., :1] - 1, 2 * torch.pi * draws[..., 1:]
    level = torch.cat([bearing.cos(), bearing.sin()], 2) * (1 - height.square()).sqrt()
    return torch.cat([level, height], 2)


def turned(arms: Tensor, angle: Tensor, axis: Tensor | None) -> Tensor:
    """Vectors ``(K, n, d)``. Only those in space have an axis."""
    if axis is None:
        across = arms.flip(2) * constant((-1, 1), arms.dtype, arms.device)
        return angle.cos() * arms + angle.sin() * across
    along = axis * dot(axis, arms)[..., None]
    return along + angle.cos() * (arms - along) + angle.sin() * cross(axis, arms)


def brought_inside(arms: Tensor, room: Tensor) -> Tensor:
    """Shrunk and moved as little as will put each coordinate within `room` of zero."""
    least, most = arms.aminmax(dim=1, keepdim=True)
    middle, half = (least + most) / 2, (most - least) / 2
    shrink = (room / half).amin(2, keepdim=True).clamp(max=1)
    slack = (room - shrink * half).relu()
    return (arms - middle) * shrink + middle.clamp(-slack, slack)
