"""Turned boxes as detectors give them, by centre, size and angle."""

import torch
from torch import Tensor

from ..arguments.conversion import TensorLike, check_vertices, unit_vertices
from ..arguments.precision import as_exact
from ..base.algebra import times
from ..base.batches import broadcast
from ..base.constants import ROUNDINGS
from ..base.tracing import widened


def _check_shape(name: str, tensor: Tensor, shape: tuple[int, ...], meaning: str) -> None:
    if tuple(tensor.shape[-len(shape) :]) != shape:
        raise ValueError(
            f"{name} must have shape (..., {', '.join(map(str, shape))}), {meaning}, but has "
            f"shape {tuple(tensor.shape)}"
        )


def _quarter_turned(vectors: Tensor) -> Tensor:
    """From +x towards +y."""
    x, y = vectors.unbind(-1)
    return torch.stack([-y, x], -1)


def quad_from_box(boxes: TensorLike) -> Tensor:
    """The corners of turned rectangles. At angle 0 they go clockwise from the top left.

    Args:
        boxes: ``(..., 5)``: the centre's x and y, width, height and angle. The angle is in radians,
            and turns +x towards +y, which is clockwise on a screen. OpenCV's is that in degrees;
            torchvision's ``CXCYWHR`` has its negative in degrees.

    Returns:
        ``(..., 4, 2)``.

    Example:
        >>> tp.quad_from_box([5, 5, 4, 2, 0]).tolist()
        [[3.0, 4.0], [7.0, 4.0], [7.0, 6.0], [3.0, 6.0]]
    """
    (boxes,), rounding = as_exact(boxes=boxes, coefficients=("boxes",))
    boxes = boxes.view(0, 5) if boxes.shape == (0,) else boxes
    _check_shape("boxes", boxes, (5,), "as x, y, width, height and angle")
    centre, sides, angle = boxes[..., None, :].split(2, -1)
    arms = (unit_vertices(4, 2, boxes) - 0.5) * sides
    return rounding.points(centre + (angle.cos() * arms + angle.sin() * _quarter_turned(arms)))


def box_from_quad(quads: TensorLike) -> Tensor:
    """The rectangle of least area round each quad, as `quad_from_box` takes it.

    Its width lies along whichever of its sides is nearest in direction to the quad's first edge. So
    it undoes `quad_from_box`, but for whole turns.

    Args:
        quads: ``(..., 4, 2)``: any four points. If they are in line, a side is 0.

    Returns:
        ``(..., 5)``: the centre's x and y, width, height, and an angle from -pi to pi that turns +x
        towards +y.

    Example:
        >>> tp.box_from_quad([[0, 0], [4, 0], [3, 2], [1, 2]]).tolist()
        [2.0, 1.0, 4.0, 2.0, 0.0]
    """
    (quads,), rounding = as_exact(quads=quads)
    check_vertices("quads", quads, "quad")
    origin = widened(quads[..., :1, :].detach())
    points = widened(quads) - origin

    def extents(axes: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the most along unit vectors ``(..., n, 2)``, and across them."""
        both = torch.stack([axes, _quarter_turned(axes)], -2)
        places = times(both, points[..., None, :, :].mT)
        return places.min(-1).values, places.max(-1).values

    # One of its sides passes through two of the points.
    lines = torch.cat([points.roll(-1, -2) - points, points[..., 2:, :] - points[..., :2, :]], -2)
    has_length = (lines != 0).any(-1, keepdim=True)
    lines = lines.where(has_length, unit_vertices(4, 2, points)[1])
    axes = lines / lines.square().sum(-1, keepdim=True).sqrt()
    low, high = extents(axes.detach())
    areas = (high - low).detach().prod(-1)
    ties = areas <= areas.amin(-1, keepdim=True) * (1 + ROUNDINGS * torch.finfo(quads.dtype).eps)
    best = ties.byte().argmax(-1)[..., None, None]
    axis, first = axes.gather(-2, best.expand(*best.shape[:-1], 2)), axes[..., :1, :].detach()

    across = _quarter_turned(axis)
    cosine, sine = ((side.detach() * first).sum(-1, keepdim=True) for side in (axis, across))
    axis = (axis * cosine.sign()).where(cosine.abs() >= sine.abs(), across * sine.sign())
    low, high = extents(axis)
    along, aside = ((low + high) / 2).split(1, -1)
    centre = origin + along * axis + aside * _quarter_turned(axis)
    angle = torch.atan2(axis[..., 1:] + 0, axis[..., :1])  # adding 0 makes -0 give pi, not -pi
    boxes = torch.cat([centre, high - low, angle], -1).squeeze(-2)
    return rounding.shapes(boxes.to(quads.dtype), quad_from_box)


def cuboid_from_box(centre: TensorLike, lengths: TensorLike, rotation: TensorLike) -> Tensor:
    """The vertices of turned boxes in space. Batches broadcast.

    Args:
        centre: ``(..., 3)``.
        lengths: ``(..., 3)``, along the box's own x, y and z.
        rotation: ``(..., 3, 3)``, whose columns are those three axes.

    Returns:
        ``(..., 8, 3)``: the face at the low end of the box's z, round its perimeter from the lowest
        x and y, and then the opposite face likewise.

    Example:
        >>> tp.cuboid_from_box([0, 0, 0], [4, 2, 6], torch.eye(3))[6].tolist()
        [2.0, 1.0, 3.0]
    """
    named = {"centre": centre, "lengths": lengths, "rotation": rotation}
    (centre, lengths, rotation), rounding = as_exact(coefficients=("centre",), **named)
    _check_shape("centre", centre, (3,), "as x, y, z")
    _check_shape("lengths", lengths, (3,), "along the box's own x, y and z")
    _check_shape("rotation", rotation, (3, 3), "as a matrix and not as angles or a quaternion")
    broadcast(centre=centre.shape[:-1], lengths=lengths.shape[:-1], rotation=rotation.shape[:-2])
    arms = (unit_vertices(8, 3, centre) - 0.5) * lengths[..., None, :]
    return rounding.points(centre[..., None, :] + times(arms, rotation.mT))
