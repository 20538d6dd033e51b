"""The vertices of a `LearnableMesh`: they go as far towards a goal as they can without a fold.

A cell is convex as long as none of the triangles at its four corners has turned over. Usually all
vertices can go straight to the goal. If not, they first go together towards a blurred copy of it,
which carries a tight cell along with its neighbours. The rest they go in a few short steps, in
which only the vertices of thin triangles are slowed.

Vertices and their moves are ``(2, ..., V)`` here, with x and y first.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..base.meshes import corners_of
from ..base.small_tensors import cached_when_eager
from ..base.tracing import is_free_to_read

# Saved parameters mean what these numbers make of them, so a change needs a new format version.
_UNIT = 0.5  # of a parameter, over the square root of the mesh's area
_FARTHEST = 16.0  # that a vertex may go, in those units
_THIN = 0.2  # A triangle is thin at this share of its first area,
_THINNEST = 0.01  # and never falls below this share.
_BLUR = 5  # vertices across
_STEPS = 5
_ROOM_USED = 0.75  # in one move, of the area that a triangle may still lose


@cached_when_eager
def _triangle_vertices(rows: int, columns: int, device: torch.device) -> Tensor:
    """``(3 * T,)``: each corner of each cell; then the next one round the cell; then the last."""
    corners = corners_of(torch.arange(rows * columns, device=device).view(rows, columns, 1))
    return torch.stack([corners, corners.roll(-1, -2), corners.roll(1, -2)]).flatten()


def _cross(a: Tensor, b: Tensor) -> Tensor:
    (ax, ay), (bx, by) = a.unbind(), b.unbind()
    return ax * by - ay * bx


def _safe_share(room: Tensor, loss: Tensor, bend: Tensor) -> Tensor:
    """The greatest t up to 1 for which ``loss * t + bend * t * t`` stays within `room`."""
    least = torch.finfo(room.dtype).eps
    room = room.clamp(min=least)
    haste = (loss + (loss.square() + 4 * bend * room + least**2).sqrt()) / 2
    return room / haste.maximum(room)


class _Triangles(NamedTuple):
    vertices: Tensor  # their numbers
    edges: Tensor  # (2, ..., 2, T): from each corner to its two neighbours, at first
    areas: Tensor  # (..., T): twice their signed areas, at first
    unit: Tensor  # (..., 1): of the parameters
    extent: Tensor  # (..., 1): the largest coordinate, at first

    def of(self, vectors: Tensor) -> Tensor:
        """``(2, ..., 3, T)``."""
        return vectors.index_select(-1, self.vertices).unflatten(-1, (3, -1))

    def edges_of(self, vectors: Tensor) -> Tensor:
        corner, neighbours = self.of(vectors).split([1, 2], -2)
        return neighbours - corner

    def share(self, edges: Tensor) -> Tensor:
        """The area between two edges, over the first area."""
        return _cross(*edges.unbind(-2)) / self.areas

    def rounding(self, farthest: Tensor) -> Tensor:
        """How much of that share rounding can take, for each unit of the edges' lengths."""
        step = torch.finfo(self.areas.dtype).eps * (self.extent + farthest)
        return (2 * step / self.areas.abs()).detach()


def _triangles_of(mesh: Tensor) -> _Triangles:
    vertices = _triangle_vertices(mesh.shape[-3], mesh.shape[-2], mesh.device)
    flat = mesh.flatten(-3, -2).movedim(-1, 0)
    corner, neighbours = flat.index_select(-1, vertices).unflatten(-1, (3, -1)).split([1, 2], -2)
    areas = _cross(*(neighbours - corner).unbind(-2))
    unit = _UNIT * (areas.abs().sum(-1, keepdim=True) / 4).sqrt()  # They cover each cell twice.
    return _Triangles(
        vertices, neighbours - corner, areas, unit, flat.abs().amax((0, -1))[..., None]
    )


def _length(edges: Tensor) -> Tensor:
    return edges.detach().abs().sum((0, -2))


def has_room(base: Tensor) -> Tensor:
    """Whether each cell is thick enough that rounding cannot fold it, wherever it goes."""
    triangles = _triangles_of(base)
    doubt = triangles.rounding(2 * _FARTHEST * triangles.unit) * _length(triangles.edges)
    return (doubt < 1 - _THIN).unflatten(-1, (base.shape[-3] - 1, -1, 4)).all(-1)


def _together(
    triangles: _Triangles, edges: Tensor, change: Tensor, room: Tensor, rounding: Tensor
) -> Tensor:
    """``(..., 1)``: how much of a `change` to all the edges keeps each triangle in its room."""
    (a, b), (da, db) = edges.unbind(-2), change.unbind(-2)
    loss = rounding * _length(change) - (_cross(da, b) + _cross(a, db)) / triangles.areas
    return _safe_share(room, loss.relu(), (-triangles.share(change)).relu()).amin(-1, keepdim=True)


def _each_alone(
    triangles: _Triangles, edges: Tensor, step: Tensor, room: Tensor, rounding: Tensor
) -> Tensor:
    """``(..., V)``: how much of its step each vertex may take, whatever less the others take."""
    (a, b), steps = edges.unbind(-2), triangles.of(step)
    opposite, areas = torch.stack([b - a, -b, a], -2), triangles.areas[..., None, :]
    loss = (_cross(steps, opposite) / areas).relu().sum(-2) + 2 * rounding * _length(steps)
    bend = (_cross(steps.roll(-1, -2), steps) / areas).relu().sum(-2)
    shares = torch.cat([_safe_share(room, loss, bend)] * 3, -1)
    vertices = triangles.vertices.expand_as(shares)
    return torch.ones_like(step[0]).scatter_reduce(-1, vertices, shares, "amin")


def _blurred(vectors: Tensor, rows: int, columns: int) -> Tensor:
    planes = F.pad(vectors.reshape(-1, 1, rows, columns), [_BLUR // 2] * 4, "replicate")
    return F.avg_pool2d(planes, _BLUR, 1).view(vectors.shape)


def unfolded(params: Tensor, base: Tensor, pinned: Tensor) -> Tensor:
    """`params` and `base` are meshes; `pinned` is bool, and has no last axis."""
    triangles, pinned = _triangles_of(base), pinned.flatten(-2)
    goal = (params.flatten(-3, -2).movedim(-1, 0) / _FARTHEST).tanh() * (_FARTHEST * triangles.unit)
    goal = goal.masked_fill(pinned, 0)
    rounding = triangles.rounding(2 * goal.abs().amax((0, -1))[..., None])

    def as_mesh(moves: Tensor) -> Tensor:
        return base + moves.movedim(0, -1).reshape(base.shape)

    room = 1 - _THIN - rounding * _length(triangles.edges)
    change = triangles.edges_of(goal)
    straight = _together(triangles, triangles.edges, change, room, rounding)
    if is_free_to_read(straight) and (straight == 1).all():
        return as_mesh(goal)

    # The further the goal turns a triangle over, the thinner it may get. So it keeps a gradient.
    excess = (_THIN - triangles.share(triangles.edges + change)).relu()
    floor = _THINNEST + (_THIN / 2 - _THINNEST) / (1 + excess)

    def after(left: Tensor) -> tuple[Tensor, Tensor]:
        """The edges when so much of the way is left, and how much the next move may take."""
        edges = triangles.edges + triangles.edges_of(goal - left)
        return edges, _ROOM_USED * (triangles.share(edges) - floor - rounding * _length(edges))

    # The straight part fades out quickly, so that the mesh is continuous and has room for the rest.
    left = goal * (1 - (4 * straight - 3).relu())
    (edges, room), step = after(left), _blurred(left, *base.shape[-3:-1]).masked_fill(pinned, 0)
    left = left - step * _together(triangles, edges, triangles.edges_of(step), room, rounding)
    cell = triangles.areas.abs().mean(-1, keepdim=True)
    for _ in range(_STEPS):
        (edges, room), step = after(left), left * (cell / left.square().sum(0).maximum(cell)).sqrt()
        left = left - step * _each_alone(triangles, edges, step, room, rounding)
    return as_mesh(goal - left)
