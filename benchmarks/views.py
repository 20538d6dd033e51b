"""Cost volumes and lifted voxels, beside the `grid_sample` code that networks use for them."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp

from .case import Case
from .harness import label, with_gradient

# The kind of cost, its groups, the features' C, h and w, and the numbers of planes and of views.
COSTS = [
    ("dot", 1, (128, 64, 64), 64, 1),
    ("dot", 1, (16, 96, 128), 64, 3),
    ("variance", 32, (32, 128, 160), 48, 2),
    ("dot", 4, (8, 256, 320), 8, 4),
    ("l1", 1, (3, 192, 640), 1, 2),
    ("dot", 1, (8, 16, 16), 8, 2),
]


def plain_look(view: Tensor, matrix: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """One view at homogeneous points ``(4, D, h, w)``, and where it sees them."""
    top, w = (matrix @ points.flatten(1)).split(2)
    grid = ((2 * top / w.clamp(min=1e-6) + 1).T / view.new_tensor(view.shape[:0:-1]) - 1)[
        None, None
    ]
    seen = (grid.abs().amax(-1) <= 1) & (w > 0)
    values = F.grid_sample(view[None], grid, align_corners=False)
    return values.view(-1, *points.shape[1:]), seen.view(points.shape[1:])


def plain_lift(views: Tensor, cameras: Tensor, points: Tensor) -> Tensor:
    total = count = torch.zeros(())
    for view, camera in zip(views, cameras):
        values, seen = plain_look(view, camera, points)
        total, count = total + values * seen, count + seen
    return total / count.clamp(min=1)


def plain_costs(
    reference: Tensor, views: Tensor, matrices: Tensor, points: Tensor, kind: str, groups: int
) -> Tensor:
    own, zero = reference[:, None], reference.new_zeros(())
    total, squares, count = (own, own.square(), zero + 1) if kind == "variance" else (zero,) * 3
    for view, matrix in zip(views, matrices):
        values, seen = plain_look(view, matrix, points)
        if kind == "variance":
            values = values * seen
            squares = squares + values.square()
        else:
            values = values * own if kind == "dot" else (values - own).abs()
            values = values.unflatten(0, (groups, -1)).mean(1) * seen
        total, count = total + values, count + seen
    mean = total / count.clamp(min=1)
    return squares / count - mean.square() if kind == "variance" else mean


def _camera(size: tuple[int, ...], turn: float, shift: Tensor) -> Tensor:
    """It sees 64 degrees across, and is turned about the y axis."""
    height, width = size
    lens = torch.tensor([[0.8 * width, 0, width / 2], [0, 0.8 * width, height / 2], [0, 0, 1]])
    rotation = torch.matrix_exp(torch.tensor([[0.0, 0, turn], [0, 0, 0], [-turn, 0, 0]]))
    return lens @ torch.cat([rotation, shift[:, None]], 1)


def _points(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    """``(4, D, h, w)``, with a row of ones last."""
    grid = torch.meshgrid(z, y, x, indexing="ij")[::-1]
    return torch.stack([*grid, torch.ones_like(grid[0])])


def _case(name: str, ours: Callable, theirs: Callable, *features: Tensor) -> Case:
    with torch.no_grad():
        grad = torch.rand_like(ours(*features))
    inputs = tuple(t.requires_grad_() for t in features)
    ours, theirs = (with_gradient(f, inputs, grad) for f in (ours, theirs))
    return Case(name, "plain torch", [ours], theirs, grad, 2e-2)


def frustum(size: tuple[int, ...], planes: int, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The matrices of some views, the planes' depths, and each place as (x, y, 1, 1 / depth)."""
    depths = 1 / torch.linspace(1, 0.1, planes)
    cameras = [_camera(size, 0.1 * (n % 3 - 1), 0.3 * torch.rand(3) - 0.15) for n in range(count)]
    matrices = tp.camera_to_camera(_camera(size, 0, torch.zeros(3)), torch.stack(cameras))
    x, y = (torch.arange(side).float() for side in size[::-1])
    return matrices, depths, _points(x, y, 1 / depths)[[0, 1, 3, 2]]


def costing(kind: str, groups: int, shape: tuple[int, ...], planes: int, count: int) -> Case:
    matrices, depths, points = frustum(shape[1:], planes, count)
    return _case(
        f"`cost_volume`, {kind}: {label(shape)}, {planes=}, views={count}, {groups=}",
        partial(tp.cost_volume, matrices=matrices, depths=depths, kind=kind, groups=groups),
        partial(plain_costs, matrices=matrices, points=points, kind=kind, groups=groups),
        torch.rand(shape),
        torch.rand(count, *shape),
    )


def lifting(shape: tuple[int, ...], size: tuple[int, ...]) -> Case:
    """A ring of cameras, as on a car, in a cuboid 100 units square and 8 high."""
    turns = torch.arange(shape[0]) * 2 * torch.pi / shape[0]
    cameras = torch.stack([_camera(shape[2:], float(t), torch.tensor([0.0, 0, -1])) for t in turns])
    cameras = cameras[..., [0, 2, 1, 3]]  # The world's z is upright.
    sides = torch.tensor([100, 100, 8])
    axes = [((torch.arange(n) + 0.5) / n - 0.5) * side for n, side in zip(size[::-1], sides)]
    return _case(
        f"`lift`: {label(shape)} into {label(size)}",
        partial(tp.lift, cameras=cameras, cuboid=tp.outline((1, 1, 1)) * sides, size=size),
        partial(plain_lift, cameras=cameras, points=_points(*axes)),
        torch.rand(shape),
    )


def rows() -> Iterator[Case]:
    yield from (costing(*options) for options in COSTS)
    yield lifting((6, 64, 56, 100), (8, 100, 100))
    yield lifting((2, 8, 16, 16), (4, 16, 16))
