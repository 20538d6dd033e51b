"""How much cuboids ``(..., 8, 3)`` overlap, each as the solid inside the planes of its faces.

The intersection's surface consists of the parts of each cuboid's faces that lie in the other. Their
areas give its volume, by the divergence theorem. They also give the volume's gradient, since a face
that moves sweeps out its own area.
"""

import torch
from torch import Tensor

from ...base.cuboids import Solid, cross, dot, faces_of, solid_of, tie_of


def _clipped(polygons: Tensor, heights: Tensor) -> Tensor:
    """Convex polygons ``(..., n, 3)`` without their parts of positive height, as n + 1 vertices.

    Going round from the highest vertex, those before the first one that stays move to where the
    boundary enters, and those after the last to where it leaves.
    """
    count = polygons.shape[-2]
    slots = torch.arange(count + 1, device=polygons.device)
    order = (heights.argmax(-1, keepdim=True) + slots) % count
    both = torch.cat([polygons, heights[..., None]], -1)

    def picked(rows: Tensor, places: Tensor) -> Tensor:
        return rows.gather(-2, places[..., None].expand(*places.shape, 4))

    both = picked(both, order)
    stays = both[..., 3] <= 0
    first = slots.where(stays, count).amin(-1, keepdim=True)
    last = slots.where(stays, 0).amax(-1, keepdim=True)
    inner = picked(both, torch.cat([first, last], -1))
    outer = picked(both, torch.cat([first - 1, last + 1], -1).clamp(0, count))
    crosses = (inner[..., 3:] <= 0) & (outer[..., 3:] > 0)
    share = (inner[..., 3:] / (inner - outer)[..., 3:].where(crosses, 1)).where(crosses, 0)
    enters, leaves = (inner + share * (outer - inner)).split(1, -2)
    kept = both.where((slots <= last)[..., None], leaves).where((slots >= first)[..., None], enters)
    return kept[..., :3]


def _parts_inside(own: Solid, other: Solid) -> tuple[Tensor, Tensor]:
    """The parts of `own`'s faces inside `other`: polygons ``(..., 6, 10, 3)`` and weights
    ``(..., 6)``.

    A face is cut by the difference of each other plane and its own. On the face that changes
    nothing; but two faces that nearly coincide are then cut along the very same line, and so leave
    no gap. If they do coincide, each counts half, which gives the mean of the two one-sided
    derivatives.
    """
    ours, theirs = (torch.cat([s.normals, -s.levels[..., None]], -1) for s in (own, other))
    ours, theirs = ours[..., :, None, :], theirs[..., None, :, :]
    cuts = theirs - ours * dot(ours[..., :3], theirs[..., :3]).detach().sign()[..., None]
    coincide = (cuts.abs() <= tie_of(cuts)).all(-1)
    polygons = faces_of(own.vertices)
    for cut in cuts.where(~coincide[..., None], 0)[..., None, :].unbind(-3):
        polygons = _clipped(polygons, dot(polygons, cut[..., :3]) + cut[..., 3])
    halved = (coincide & (theirs[..., :3] != 0).any(-1)).any(-1)
    return polygons, 1 - halved.to(cuts.dtype) / 2


def _moments(polygons: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
    """The polygons' areas, and their first moments: each area times its centroid."""
    first, spokes = polygons[..., 0, :], polygons[..., 1:, :] - polygons[..., :1, :]
    near, far = spokes[..., :-1, :], spokes[..., 1:, :]
    fan = dot(cross(near, far), normals[..., None, :]) / 2
    areas = fan.sum(-1, keepdim=True)
    moments = areas * first + (fan[..., None] * (near + far)).sum(-2) / 3
    return areas[..., 0].abs(), moments * areas.detach().sign()


def _midway(values: Tensor) -> Tensor:
    """The same values, with half the derivative."""
    return values.detach() + (values - values.detach()) / 2


def _swept(solid: Solid, areas: Tensor, moments: Tensor) -> Tensor:
    """A term that is zero, but has the derivatives of a volume with these faces.

    It is the midpoint rule for the volume's change. That is exact in its first two derivatives, if
    the faces are those of the `_midway` solid.
    """
    turns, rises = (t - t.detach() for t in (solid.normals, solid.levels))
    return (areas * rises - dot(moments, turns)).sum(-1)


def measures(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The volumes of both cuboids, and of their intersection. No coordinate may be far beyond 1."""
    solids = solid_of(a), solid_of(b)
    midway = [Solid(*map(_midway, solid)) for solid in solids]
    volumes, surfaces, parts, changes = [], [], [], []
    for solid, own, other in zip(solids, midway, midway[::-1]):
        areas, moments = _moments(faces_of(own.vertices), own.normals)
        volumes.append(dot(areas, own.levels).detach() / 3 + _swept(solid, areas, moments))
        surfaces.append(areas.detach().sum(-1))
        polygons, weights = _parts_inside(own, other)
        areas, moments = _moments(polygons, own.normals * weights[..., None])
        parts.append(dot(areas, own.levels).detach() / 3)
        changes.append(_swept(solid, areas, moments))
    shared, most = parts[0] + parts[1], torch.minimum(*volumes).detach()
    rounding = tie_of(a) * torch.minimum(*surfaces)
    shared = shared.where(shared > rounding, 0).where(shared < most - rounding, most)
    near = ((a.amin(-2) <= b.amax(-2)) & (b.amin(-2) <= a.amax(-2))).all(-1) & (most > rounding)
    return volumes[0], volumes[1], (shared + changes[0] + changes[1]).where(near, 0)
