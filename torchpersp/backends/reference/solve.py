"""Vertices to matrices (Eberly, sections 2 to 5)."""

from functools import reduce

import torch
from torch import Tensor

from ...base.closed_form import (
    Frame,
    defining_of,
    frame_from,
    frame_of,
    is_convex,
    map_miss,
    matrix_between,
)
from ...base.constants import CUBOID_TOLERANCE, MAP_TOLERANCE
from ...base.shapes import cuboid_miss, unit_corners
from ...base.small_tensors import constant
from ...base.tracing import widened


def _unit(like: Tensor) -> Tensor:
    return constant(unit_corners(*like.shape[1:]), like.dtype, like.device).expand_as(like)


def are_valid(vertices: Tensor) -> Tensor:
    """Flags ``(K,)`` for the valid shapes, judged with their own dtype's rounding error."""
    eps, vertices = torch.finfo(vertices.dtype).eps, widened(vertices.detach())
    valid = is_convex(frame_of(vertices), eps)
    if vertices.shape[1:] != (8, 3):
        return valid
    close = (cuboid_miss(vertices) <= CUBOID_TOLERANCE) & (map_miss(vertices) <= MAP_TOLERANCE)
    return valid & close


def valid_or_unit(valid: Tensor | None, vertices: Tensor) -> Tensor:
    """The vertices, with the unit cube in place of each invalid item."""
    return vertices if valid is None else vertices.where(valid[:, None, None], _unit(vertices))


def solve(
    src: Tensor | None, dst: Tensor | None, check: bool, wide: bool, relative: bool
) -> tuple[Tensor, Tensor | None]:
    """The matrices that take `src` to `dst`, with w = 1 at the first vertex of `src`.

    Args:
        src: ``(K, n, d)``, or None for the unit cube.
        dst: likewise; not None as well.
        check: also return which items are valid. Others get the identity and no gradient.
        wide: the result only feeds `sample`, so a backend may keep more digits than the input has.
        relative: on each side, measure points from the first vertex, taken as a constant.
    """
    given = [vertices for vertices in (src, dst) if vertices is not None]
    shapes = [_unit(given[0]) if vertices is None else vertices for vertices in (src, dst)]
    stacked = torch.stack(shapes) if shapes[0].shape[1] == shapes[1].shape[1] else None
    if stacked is not None:
        both = defining_of(stacked)
    else:
        both = torch.stack([defining_of(vertices) for vertices in shapes], 2)
    valid = None
    if check:
        if stacked is not None and given[1:]:  # One pass over both sides takes half the operations.
            valid = are_valid(stacked.flatten(0, 1)).unflatten(0, stacked.shape[:2]).all(0)
        else:
            valid = reduce(torch.logical_and, map(are_valid, given))
        both = torch.where(valid, both, defining_of(_unit(given[0])[None]))
    if relative:
        both = both - both[:, :1].detach()

    p, q = (Frame(*parts) for parts in zip(*(part.unbind(-2) for part in frame_from(both))))
    return matrix_between(p, q).permute(2, 0, 1).contiguous(), valid
