"""Making, checking, ordering and measuring vertices."""

import operator
from typing import Any

import torch
from torch import Tensor

from ..arguments.conversion import TensorLike, check_vertices, device_or_default
from ..arguments.precision import as_exact
from ..arguments.sizes import Size, as_size
from ..backends import operators
from ..backends.operator import Prepared
from ..backends.preparing import prepared
from ..base.algebra import times
from ..base.batches import Shape
from ..base.shapes import unit_corners
from ..base.small_tensors import cached_when_eager, constant
from ..base.specs import UNKNOWN, Spec
from ..base.tracing import is_eager
from .matrices import real_dtype, solve


def is_valid(vertices: TensorLike) -> Tensor:
    """Whether each shape is a perspective image of the unit square or cube.

    That is: finite, convex, in order, not degenerate to within rounding, and, for a cuboid, within
    1e-3 of its diameter of a projective one, with a map that misses no vertex by over 5e-3 of it.
    To learn why a shape fails, build a map from it.

    Args:
        vertices: quads, cuboids or hypercuboids.

    Returns:
        Bool ``(...)``.

    Example:
        >>> tp.is_valid([[0, 0], [1, 1], [1, 0], [0, 1]])
        tensor(False)
    """
    (vertices,), _ = as_exact(vertices=vertices)
    return _prepare_validity((vertices,)).run(None, vertices.detach())[1]


@prepared
def _prepare_validity(shapes: tuple[Tensor]) -> Prepared:
    check_vertices("vertices", shapes[0])
    call = operators.solve.prepare(shapes[0].shape[:-2], (2, 2), check=True)
    return call.bound_to(None, *shapes)


def _outline(
    size: tuple[int, ...],
    align_corners: bool,
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    corners = constant(unit_corners(2 ** len(size), len(size)), dtype, device)
    if is_eager() and device.type == "cpu":
        sides = torch.tensor(size[::-1], dtype=dtype, device=device)
    else:  # sides may be symbols, and a CUDA graph can take nothing from the host
        sides = torch.stack([corners.new_ones(()) * side for side in size[::-1]])
    if align_corners:
        return torch.where(sides > 1, corners * (sides - 1), corners - 0.5)
    return corners * sides - 0.5


shared_outline = cached_when_eager(_outline)


def outline_like(size: Shape, like: Tensor) -> Tensor:
    """With that tensor's dtype and device. It is shared, so never write to it."""
    return shared_outline(tuple(size), False, like.dtype, like.device)


def outline_spec(d: int, like: Any) -> Any:
    """The spec of what `outline_like` will give, for a call that is being prepared."""
    return like.new_empty((2**d, d)) if isinstance(like, Spec) else UNKNOWN


def outline(
    size: Size,
    *,
    align_corners: bool = False,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """The quad round an image, or the cuboid round a volume.

    Args:
        size: ``(height, width)`` or ``(depth, height, width)``.
        align_corners: put the vertices on the corner pixels' centres instead of their outer
            corners. A side of one pixel keeps its extent, so that the shape is valid.
        dtype: by default, torch's default.
        device: by default, torch's default.

    Example:
        >>> tp.outline((2, 3)).tolist()
        [[-0.5, -0.5], [2.5, -0.5], [2.5, 1.5], [-0.5, 1.5]]
    """
    kind = real_dtype(dtype), device_or_default(device)
    return shared_outline(tuple(as_size("size", size)), bool(align_corners), *kind).clone()


def order_quad(points: TensorLike) -> Tensor:
    """Put four points in quad order: clockwise on an image, from the top left.

    The top left is the point with the least x + y, and the higher one if two tie.

    Args:
        points: ``(..., 4, 2)``, in any order.

    Example:
        >>> tp.order_quad([[4, 3], [0, 0], [0, 3], [4, 0]]).tolist()
        [[0.0, 0.0], [4.0, 0.0], [4.0, 3.0], [0.0, 3.0]]
    """
    (points,), rounding = as_exact(points=points)
    check_vertices("points", points, "quad")
    # Sorted first, so that not even rounding depends on the order given.
    x, y = points.detach()[..., None, :].unbind(-1)
    ranks = ((x > x.mT) | ((x == x.mT) & (y > y.mT))).sum(-1)
    points = points.gather(-2, ranks.argsort(dim=-1)[..., None].expand_as(points))
    relative = points.detach() - points.detach()[..., :1, :]
    x, y = (relative - relative.mean(-2, keepdim=True)).unbind(-1)
    slack = 2 * torch.finfo(x.dtype).eps * points.detach().abs().amax((-2, -1))[..., None]
    is_nearest = x + y <= (x + y).amin(-1, keepdim=True) + slack
    first = y.where(is_nearest, torch.inf).argmin(-1, keepdim=True)
    angles = torch.atan2(y, x)
    order = ((angles - angles.gather(-1, first)) % (2 * torch.pi)).argsort(dim=-1)
    return rounding.points(points.gather(-2, order[..., None].expand_as(points)))


def natural_size(vertices: TensorLike) -> Tensor:
    """The longest edge along each axis: a size at which `rectify` keeps about the same scale.

    Under strong perspective the near end is still sampled several pixels apart, so antialias. It is
    not the shape's true proportions either; `aspect_ratio` gives those.

    Args:
        vertices: quads, cuboids or hypercuboids. Of a hypercuboid's edges, only those at the first
            and at the opposite corner count.

    Returns:
        ``(..., d)``, in the order of a size (height, width), not rounded.

    Example:
        >>> tp.natural_size([[3, 0], [7, 0], [10, 4], [0, 4]]).tolist()
        [5.0, 10.0]
    """
    (vertices,), rounding = as_exact(vertices=vertices)
    d = check_vertices("vertices", vertices)
    if vertices.shape[-2] != 2**d:
        edges = _hypercuboid_edges(vertices, d)
    else:
        corners = unit_corners(operator.index(vertices.shape[-2]), d)
        ends = tuple(
            tuple(corners.index((*c[:axis], 1 - c[axis], *c[axis + 1 :])) for c in corners)
            for axis in range(d)
        )
        edges = (
            vertices[..., constant(ends, torch.int64, vertices.device), :]
            - vertices[..., None, :, :]
        )
    return rounding.values(edges.square().sum(-1).amax(-1).sqrt().flip(-1))


def _hypercuboid_edges(vertices: Tensor, d: int) -> Tensor:
    """``(..., d, 2, d)``: along each axis, the edges at the two corners that are given."""
    relative = vertices - vertices[..., :1, :]
    matrix, _ = solve(None, relative, "ignore", ("", "vertices"))
    corners = 1 - torch.eye(d, d + 1, dtype=vertices.dtype, device=vertices.device)
    images = times(corners, matrix.mT)
    far_edges = images[..., :-1] / images[..., -1:] - relative[..., -1:, :]
    return torch.stack([relative[..., 1:-1, :], far_edges], -2)
