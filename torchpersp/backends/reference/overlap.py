"""The intersection over union of quads or cuboids, and its variants."""

from functools import partial

import torch
from torch import Tensor

from ...base.cuboids import tie_of
from ...base.parts import in_parts
from ...base.tracing import widened
from . import cuboid_meeting, quad_meeting
from .hull import diagonal_squared, hull_area
from .solve import valid_or_unit

_PAIRS_AT_ONCE = {2: 2**18, 3: 2**14}  # These bound the memory, by dimension.


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return (top / bottom.where(bottom > 0, 1)).where(bottom > 0, 0)


def _at_most(value: Tensor, bound: Tensor) -> Tensor:
    """Clamp a value that only rounding takes past the bound. Its gradient is unchanged."""
    return torch.minimum(value, bound).detach() + (value - value.detach())


def _smaller(first: Tensor, second: Tensor) -> Tensor:
    """The minimum. Two values that are equal but for rounding share the gradient."""
    least = torch.minimum(first, second).detach()
    tied = (first - second).abs() <= tie_of(least) * least
    chosen = ((first + second) / 2).where(tied, first.where(first < second, second))
    return least + (chosen - chosen.detach())


def _of_pairs(a: Tensor, b: Tensor, kind: str) -> Tensor:
    a, b = torch.broadcast_tensors(a, b)
    if a.shape[-1] == 2:
        first, second, shared = quad_meeting.measures(a, b)
    else:
        points = torch.cat([a, b], -2) - a[..., :1, :].detach()
        scale = _ratio(points.new_ones(()), points.detach().abs().amax((-2, -1), keepdim=True))
        first, second, shared = cuboid_meeting.measures(*(points * scale).split(8, -2))
    union = first + second - shared
    result = _ratio(shared, _smaller(first, second) if kind == "ios" else union)
    if kind == "giou":
        hull = hull_area(torch.cat([a, b], -2))
        return result - _ratio(hull - _at_most(union, hull), hull)
    if kind == "diou":
        distances = (a - b).mean(-2).square().sum(-1)
        return result - _ratio(distances, diagonal_squared(torch.cat([a, b], -2)))
    return result


def overlap(
    a: Tensor, b: Tensor, valid_a: Tensor | None, valid_b: Tensor | None, kind: str
) -> tuple[Tensor]:
    """The overlap ``(K, N, M)`` of each of an item's N shapes with each of its M others.

    Args:
        a: quads or cuboids ``(K, N, n, d)``. One that is not finite gives NaN, with no gradient.
        b: ``(K, M, n, d)``, likewise.
        valid_a: ``(K, N)``: other shapes give the least value of the kind, with no gradient.
        valid_b: ``(K, M)``, likewise.
        kind: "iou", intersection over union; "ios", over the smaller shape; "giou", for quads, the
            first less the share of their convex hull that neither covers; or "diou", the first
            less the square of the distance between the means of their vertices over the diagonal
            of the upright box round both.
    """
    tamed, finite, valid = [], [], []
    for shapes, flags, axis in ((a, valid_a, 2), (b, valid_b, 1)):
        sound = shapes.isfinite().all(3).all(2)
        flags = torch.ones_like(sound) if flags is None else flags
        items = valid_or_unit((sound & flags).flatten(), widened(shapes).flatten(0, 1))
        tamed.append(items.view(shapes.shape).unsqueeze(axis))
        finite.append(sound.unsqueeze(axis))
        valid.append(flags.unsqueeze(axis))
    batch, most = (*a.shape[:2], b.shape[1]), _PAIRS_AT_ONCE[3 if a.shape[3] == 3 else 2]
    result = in_parts(partial(_of_pairs, kind=kind), tamed, batch, most)
    result, least = result.where(finite[0] & finite[1], torch.nan), -(kind in ("giou", "diou"))
    return (result.where(valid[0] & valid[1], least).to(a.dtype),)
