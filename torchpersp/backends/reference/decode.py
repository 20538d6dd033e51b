"""Free parameters to vertices.

A shape is ``centre + canonical(tilt) @ axes``: a cube seen in perspective, then an affine map. The
parameters change the base's centre, turn and stretch its axes, and change its tilt, each within a
bound. Near zero they move the vertices in orthogonal directions and by similar amounts, so gradient
descent sees them much as it sees raw corners.

Saved modules hold these parameters: a change to their meaning needs a new format version.
"""

import operator
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.algebra import inverse_as_fraction, times
from ...base.closed_form import frame_of
from ...base.constants import MOST_SHEAR, MOST_SHIFT, MOST_TILT, SATURATED
from ...base.shapes import unit_corners
from ...base.small_tensors import cached_when_eager, constant
from ...base.squashing import LOG_ASPECT, LOG_SIZE, squash, sum_of_magnitudes, unsquash
from ...base.tracing import widened
from .shaping import or_base
from .solve import are_valid, valid_or_unit


class Parts(NamedTuple):
    """A shape as its centre, its affine axes and its perspective tilt."""

    centre: Tensor  # (..., 1, d)
    axes: Tensor  # (..., d, d): a row for each axis
    tilt: Tensor  # (..., d): the denominator at corner s of [-1, 1]^d is 1 + tilt . s
    radius: Tensor  # (..., 1)


def inverse(matrix: Tensor) -> Tensor:
    adjugate, determinant = inverse_as_fraction(matrix.movedim((-2, -1), (0, 1)))
    return (adjugate / determinant).movedim((0, 1), (-2, -1))


def _corners(count: int, d: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The corners of the cube [-1, 1]^d."""
    corners = unit_corners(count, d)
    return constant(tuple(tuple(2 * i - 1 for i in corner) for corner in corners), dtype, device)


@cached_when_eager
def _affine_fit(count: int, d: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The ``(d, count)`` matrix that takes centred vertices to the axes that fit them best."""
    corners = _corners(count, d, dtype, device)
    corners = corners - corners.mean(0)
    return times(inverse(times(corners.mT, corners)), corners.mT)


def centre_and_axes(vertices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    count, d = operator.index(vertices.shape[-2]), operator.index(vertices.shape[-1])
    relative = vertices - vertices[..., :1, :]
    middle = relative.mean(-2, keepdim=True)
    centred = relative - middle
    fit = _affine_fit(count, d, vertices.dtype, vertices.device)
    return vertices[..., :1, :] + middle, times(fit, centred), centred


def take_apart(vertices: Tensor) -> Parts:
    centre, axes, centred = centre_and_axes(vertices)
    half_steps = (frame_of(centred).denominators.movedim(0, -1) - 1) / 2
    tilt = half_steps / (1 + half_steps.sum(-1, keepdim=True))
    radius = centred.square().sum(-1).mean(-1, keepdim=True).sqrt()
    return Parts(centre, axes, tilt, radius)


def _canonical(tilt: Tensor, count: int, d: int) -> Tensor:
    """The cube with the given tilt, mapped so that its centre is 0 and its axes the identity."""
    corners = _corners(count, d, tilt.dtype, tilt.device)
    if d == 2:  # This is the general case below, simplified.
        return corners - corners[:, :1] * corners[:, 1:] * tilt.flip(-1)[..., None, :]
    _, axes, centred = centre_and_axes(corners / (1 + times(corners, tilt[..., None])))
    return times(centred, inverse(axes))


def tilt_bound(base: Parts) -> Tensor:
    halfway = (1 + sum_of_magnitudes(base.tilt)) / 2
    return halfway.where(halfway >= MOST_TILT, MOST_TILT)


def planes(d: int) -> list[tuple[int, int]]:
    """Pairs of axes, in an order that lets their rotations be undone one row at a time."""
    return [(i, j) for j in range(d) for i in range(j)]


def turn(columns: list[Tensor], i: int, j: int, cos: Tensor, sin: Tensor) -> None:
    columns[i], columns[j] = (
        cos * columns[i] - sin * columns[j],
        sin * columns[i] + cos * columns[j],
    )


def _stretch_root(logs: Tensor, shear: Tensor, d: int) -> Tensor:
    """The Cholesky factor of the symmetric matrix that stretches the axes."""
    size = logs.mean(-1, keepdim=True)
    logs = squash(size, LOG_SIZE, "each") + squash(logs - size, LOG_ASPECT, "each")
    entries = [
        torch.zeros_like(size),
        torch.ones_like(size),
        squash(shear, MOST_SHEAR, "euclidean"),
    ]
    number = {plane: n + 2 for n, plane in enumerate(planes(d))}
    places = tuple(number[c, r] if c < r else int(c == r) for r in range(d) for c in range(d))
    lower = torch.cat(entries, -1).index_select(-1, constant(places, torch.int64, logs.device))
    return lower.unflatten(-1, (d, d)) * (logs / 2).exp()[..., None]


def _vertices(params: Tensor, base: Tensor) -> Tensor:
    count, d = operator.index(base.shape[-2]), operator.index(base.shape[-1])
    pairs, parts = d * (d - 1) // 2, take_apart(base)
    angles, bounded = params.split([pairs, 3 * d + pairs], -1)
    shift, logs, shear, tilt = bounded.clamp(-SATURATED, SATURATED).split([d, d, pairs, d], -1)

    root = _stretch_root(logs, shear, d)
    columns = list(times(root, times(root.mT, parts.axes)).unbind(-1))
    for (i, j), cos, sin in zip(planes(d), angles.cos().split(1, -1), angles.sin().split(1, -1)):
        turn(columns, i, j, cos, sin)
    bound = tilt_bound(parts)
    tilt = squash(tilt + unsquash(parts.tilt, bound, "sum"), bound, "sum")
    centre = parts.centre + (parts.radius * squash(shift, MOST_SHIFT, "euclidean"))[..., None, :]
    return centre + times(_canonical(tilt, count, d), torch.stack(columns, -1))


def decode(params: Tensor, base: Tensor, check: bool) -> tuple[Tensor, Tensor | None]:
    """The vertices ``(K, n, d)`` that parameters stand for. Zeros give the base exactly.

    Args:
        params: ``(K, d * d + 2 * d)``.
        base: ``(K, n, d)``.
        check: also return which bases are valid. Others are returned as they are, with no gradient.
    """
    valid = are_valid(base) if check else None
    params = params if valid is None else params.where(valid[:, None], 0)
    vertices = _vertices(widened(params), widened(valid_or_unit(valid, base))).to(base.dtype)
    return or_base(vertices, base, valid, moved=(params != 0).any(-1)), valid
