"""The last step of the operators that make a valid shape from some numbers and a valid base."""

import torch
from torch import Tensor

from .solve import are_valid


def or_base(
    vertices: Tensor, base: Tensor, valid: Tensor | None, moved: Tensor | None = None
) -> Tensor:
    """Replace a shape by its base if it has not `moved`, or if rounding has made it invalid.

    The shape's gradient stays, so that an optimiser can return. A shape that is not finite becomes
    NaN throughout, so that the fault shows. A base that is not `valid` is returned with no
    gradient.
    """
    held = are_valid(vertices) if moved is None else are_valid(vertices) & moved
    finite = vertices.detach().isfinite().all(2, keepdim=True).all(1, keepdim=True)
    stand_in = base.detach().where(finite, torch.nan) + (vertices - vertices.detach())
    vertices = vertices.where(held[:, None, None], stand_in)
    return vertices if valid is None else vertices.where(valid[:, None, None], base.detach())
