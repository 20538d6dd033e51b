"""Free parameters for vertices.

A shape is ``centre + canonical(tilt) @ axes``: a cube seen in perspective, then an affine map. The
parameters change the base's centre, turn and stretch its axes, and change its tilt, each within a
bound. Near zero they move the vertices in orthogonal directions and by similar amounts, so gradient
descent sees them much as it sees raw corners.

Saved modules hold these parameters: a change to their meaning needs a new format version.
"""

import math
import operator
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.tracing import cached_when_eager
from .algebra import inverse, times, with_ones
from .arguments import (
    TensorLike,
    as_geometry,
    broadcast,
    check_vertices,
    from_items,
    unit_vertices,
)
from .matrices import solve
from .validation import OnInvalid, apply_policy, both, or_else
from .vertices import is_valid

_SHIFT = 160.0  # in radii: the root mean square distance of the base's vertices from their centre
_LOG_SIZE = math.log(32)
_LOG_ASPECT = math.log(6)
_SHEAR = 2.0
_TILT = 0.98  # the corners' weights differ by up to (1 + 0.98) / (1 - 0.98) = 99 times
_SATURATED = 1e4  # beyond this, a bounded parameter changes nothing


class Parts(NamedTuple):
    """A shape taken apart."""

    centre: Tensor  # (..., 1, d)
    axes: Tensor  # (..., d, d): a row for each
    tilt: Tensor  # (..., d): the weight at corner s of [-1, 1]^d is 1 + tilt . s
    radius: Tensor  # (..., 1)


@cached_when_eager
def _affine_fit(count: int, d: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """``(d, count)``: takes centred vertices to the axes that fit them best."""
    corners = 2 * unit_vertices(count, d, torch.empty(0, dtype=dtype, device=device)) - 1
    corners = corners - corners.mean(0)
    return times(inverse(times(corners.mT, corners)), corners.mT)


def _centre_and_axes(vertices: Tensor, d: int) -> tuple[Tensor, Tensor, Tensor]:
    relative = vertices - vertices[..., :1, :]
    middle = relative.mean(-2, keepdim=True)
    centred = relative - middle
    fit = _affine_fit(operator.index(vertices.shape[-2]), d, vertices.dtype, vertices.device)
    return vertices[..., :1, :] + middle, times(fit, centred), centred


def take_apart(vertices: Tensor) -> Parts:
    d = operator.index(vertices.shape[-1])
    centre, axes, centred = _centre_and_axes(vertices, d)
    matrix, _, batch = solve(None, centred, "ignore", ("", ""))
    half_steps = from_items(matrix, batch)[..., -1, :-1] / 2
    tilt = half_steps / (1 + half_steps.sum(-1, keepdim=True))
    radius = centred.square().sum(-1).mean(-1, keepdim=True).sqrt()
    return Parts(centre, axes, tilt, radius)


def _canonical(tilt: Tensor, count: int, d: int) -> Tensor:
    """The cube with the given tilt, mapped so that its centre is 0 and its axes the identity."""
    corners = 2 * unit_vertices(count, d, tilt) - 1
    if d == 2:  # the same, simplified
        return corners - corners[:, :1] * corners[:, 1:] * tilt.flip(-1)[..., None, :]
    seen = corners / (1 + times(corners, tilt[..., None]))
    _, axes, centred = _centre_and_axes(seen, d)
    return times(centred, inverse(axes))


def _norm4(x: Tensor, norm: str) -> Tensor:
    if norm == "sum":
        return x.abs().sum(-1, keepdim=True).square().square()
    if norm == "euclidean":
        return x.square().sum(-1, keepdim=True).square()
    return x.square().square().mean(-1, keepdim=True)


def _squash(x: Tensor, bound: Tensor | float, norm: str) -> Tensor:
    """Nearly the identity for small vectors, and never longer than `bound`."""
    return x * (1 + _norm4(x / bound, norm)) ** -0.25


def _unsquash(y: Tensor, bound: Tensor | float, norm: str) -> Tensor:
    return y * (1 - _norm4(y / bound, norm)) ** -0.25


def _tilt_bound(base: Parts) -> Tensor:
    return ((1 + base.tilt.abs().sum(-1, keepdim=True)) / 2).clamp(min=_TILT)


def _planes(d: int) -> list[tuple[int, int]]:
    """Pairs of axes, in an order that lets `_encode` undo their rotations one row at a time."""
    return [(i, j) for j in range(d) for i in range(j)]


def _turn(columns: list[Tensor], i: int, j: int, cos: Tensor, sin: Tensor) -> None:
    columns[i], columns[j] = (
        cos * columns[i] - sin * columns[j],
        sin * columns[i] + cos * columns[j],
    )


@cached_when_eager
def _shear_places(d: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """``(d * d,)``: where each entry of a unit lower triangle stands in (0, 1, *shears)."""
    number = {plane: n + 2 for n, plane in enumerate(_planes(d))}
    places = [number[c, r] if c < r else int(c == r) for r in range(d) for c in range(d)]
    return torch.tensor(places, dtype=dtype, device=device)


def decode(params: Tensor, base: Tensor, parts: Parts) -> Tensor:
    """`decode_vertices` for tensors that are ready."""
    count, d = operator.index(base.shape[-2]), operator.index(base.shape[-1])
    pairs = d * (d - 1) // 2
    angles, bounded = params.split([pairs, 3 * d + pairs], -1)
    shift, logs, shear, tilt = bounded.clamp(-_SATURATED, _SATURATED).split([d, d, pairs, d], -1)

    size = logs.mean(-1, keepdim=True)
    logs = _squash(size, _LOG_SIZE, "each") + _squash(logs - size, _LOG_ASPECT, "each")
    zero_and_one = with_ones(torch.zeros_like(size))
    entries = torch.cat([zero_and_one, _squash(shear, _SHEAR, "euclidean")], -1)
    lower = entries.index_select(-1, _shear_places(d, torch.int64, params.device))
    root = lower.unflatten(-1, (d, d)) * (logs / 2).exp()[..., None]
    columns = list(times(root, times(root.mT, parts.axes)).unbind(-1))
    for (i, j), cos, sin in zip(_planes(d), angles.cos().split(1, -1), angles.sin().split(1, -1)):
        _turn(columns, i, j, cos, sin)

    bound = _tilt_bound(parts)
    tilt = _squash(tilt + _unsquash(parts.tilt, bound, "sum"), bound, "sum")
    centre = parts.centre + (parts.radius * _squash(shift, _SHIFT, "euclidean"))[..., None, :]
    vertices = centre + times(_canonical(tilt, count, d), torch.stack(columns, -1))

    # The base stands in where rounding would do harm: at zero, and for shapes so thin and
    # far away that the dtype cannot hold them. The gradient stays, so an optimiser can return.
    keep = is_valid(vertices) & (params != 0).any(-1)
    return or_else(keep, vertices, base.detach() + (vertices - vertices.detach()))


def _checked_base(base: Tensor, on_invalid: OnInvalid) -> tuple[Tensor, Tensor | None]:
    if on_invalid == "ignore":
        return base, None
    valid = apply_policy(is_valid(base), on_invalid, "", base=base)
    return or_else(valid, base, unit_vertices(base.shape[-2], base.shape[-1], base)), valid


def decode_vertices(
    params: TensorLike, base: TensorLike, *, on_invalid: OnInvalid = "raise"
) -> Tensor:
    """Turn any finite numbers into valid vertices, such as a network's output into a quad.

    Zeros give `base`. The parameters have no unit: a change of 0.01 moves the vertices by about 1%
    of the base's radius. They reach any rotation, 1/32 to 32 times the size, shifts of over 50
    diameters, and strong stretch and perspective; the guide to learning vertices has the bounds.

    Args:
        params: ``(..., d * d + 2 * d)``: 8 for a quad, 15 for a cuboid.
        base: quads, cuboids or hypercuboids.
        on_invalid: for an invalid base: ``"raise"``, ``"mask"`` (that base is returned, with no
            gradient) or ``"ignore"``.

    Example:
        >>> tp.is_valid(tp.decode_vertices(1e30 * torch.randn(8), tp.outline((32, 32))))
        tensor(True)
    """
    params, base = as_geometry(params=params, base=base)
    d = check_vertices("base", base)
    if params.ndim == 0 or params.shape[-1] != d * d + 2 * d:
        raise ValueError(
            f"params must have shape (..., {d * d + 2 * d}) for a base in {d} dimensions, but has "
            f"shape {tuple(params.shape)}"
        )
    broadcast(params=params.shape[:-1], base=base.shape[:-2])
    safe, valid = _checked_base(base, on_invalid)
    return or_else(valid, decode(params, safe, take_apart(safe)), base.detach())


def _nearest_orthogonal(matrix: Tensor) -> Tensor:
    """The polar factor, by Newton's iteration, which unlike an SVD is smooth at the identity."""

    def unit(x: Tensor) -> Tensor:
        return x / x.square().sum((-2, -1), keepdim=True).sqrt()

    for _ in range(10):
        matrix = unit(matrix)
        matrix = matrix + unit(inverse(matrix).mT)
    return unit(matrix) * math.sqrt(matrix.shape[-1])


def _encode(shape: Parts, base: Parts, d: int) -> tuple[Tensor, Tensor]:
    """The parameters, not finite if out of range, and whether the winding is the base's."""
    z = times(base.axes.mT / base.radius[..., None], shape.axes / shape.radius[..., None])
    if d == 2:  # a multiple of the polar factor, which holds however thin the base is
        cos, sin = z[..., 0, 0] + z[..., 1, 1], z[..., 0, 1] - z[..., 1, 0]
        rotation = torch.stack([cos, sin, -sin, cos], -1).unflatten(-1, (2, 2))
    else:
        rotation = _nearest_orthogonal(z)
    turned, columns = list(rotation.unbind(-1)), list(shape.axes.unbind(-1))
    angles: list[Tensor] = []
    for i, j in _planes(d)[::-1]:
        angle = torch.atan2(-turned[i][..., j : j + 1], turned[j][..., j : j + 1])
        for target in (turned, columns):
            _turn(target, i, j, angle.cos(), -angle.sin())
        angles.insert(0, angle)

    stretch = times(torch.stack(columns, -1), inverse(base.axes))
    rest, roots, definite = (stretch + stretch.mT) / 2, [], []
    for i in range(d):  # Cholesky
        definite.append(rest[..., i, i] > 0)
        roots.append(rest[..., i] / rest[..., i, i, None].sqrt())
        rest = rest - roots[i][..., None] * roots[i][..., None, :]
    diagonal = torch.stack([roots[i][..., i] for i in range(d)], -1)
    shear = torch.stack([roots[i][..., j] / diagonal[..., j] for i, j in _planes(d)], -1)
    logs = 2 * diagonal.log()
    size, bound = logs.mean(-1, keepdim=True), _tilt_bound(base)
    pieces = [
        *angles,
        _unsquash((shape.centre - base.centre).squeeze(-2) / base.radius, _SHIFT, "euclidean"),
        _unsquash(size, _LOG_SIZE, "each") + _unsquash(logs - size, _LOG_ASPECT, "each"),
        _unsquash(shear, _SHEAR, "euclidean"),
        _unsquash(shape.tilt, bound, "sum") - _unsquash(base.tilt, bound, "sum"),
    ]
    return torch.cat(pieces, -1), torch.stack(definite).all(0)


def encode_vertices(
    vertices: TensorLike, base: TensorLike, *, on_invalid: OnInvalid = "raise"
) -> Tensor:
    """The parameters for which `decode_vertices` gives `vertices`, such as a regression target.

    Args:
        vertices: of the same shape and winding as `base`, and within `decode_vertices`'s range.
        base: quads, cuboids or hypercuboids.
        on_invalid: for vertices that are invalid or out of range: ``"raise"``, ``"mask"`` (zeros,
            with no gradient) or ``"ignore"``.

    Returns:
        ``(..., d * d + 2 * d)``.
    """
    vertices, base = as_geometry(vertices=vertices, base=base)
    d = check_vertices("base", base)
    if vertices.shape[-2:] != base.shape[-2:]:
        raise ValueError(
            f"vertices and base must be the same kind of shape, but have shapes "
            f"{tuple(vertices.shape)} and {tuple(base.shape)}"
        )
    broadcast(vertices=vertices.shape[:-2], base=base.shape[:-2])
    base, valid = _checked_base(base, on_invalid)
    if on_invalid != "ignore":
        valid = both(valid, apply_policy(is_valid(vertices), on_invalid, "", vertices=vertices))
        trial, same_winding = _encode(take_apart(vertices.detach()), take_apart(base.detach()), d)
        mirrored = "vertices{} has the opposite winding to base; reverse the order of one of them"
        valid = both(valid, apply_policy(same_winding, on_invalid, mirrored))
        too_far = (
            "vertices{} is outside the range that decode_vertices reaches from base: too far, or "
            "too different in size, aspect or perspective; choose a base more like it"
        )
        valid = both(valid, apply_policy(trial.isfinite().all(-1), on_invalid, too_far))
    params, _ = _encode(take_apart(or_else(valid, vertices, base)), take_apart(base), d)
    return or_else(valid, params, 0, rank=1)
