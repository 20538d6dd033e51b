"""Keeping predicted corners a valid quad, inside an image."""

import torch
from torch import Tensor

from ..arguments.conversion import TensorLike, check_choice, check_vertices
from ..arguments.precision import as_exact
from ..arguments.sizes import Size, as_size, frozen_size
from ..arguments.validation import POLICIES, OnInvalid, enforce, or_else, surely_holds
from ..backends import operators
from ..backends.operator import Prepared
from ..backends.preparing import prepared
from ..base.batches import broadcast


@prepared
def _prepare(shapes: tuple[Tensor, Tensor], within: Size | None, on_invalid: OnInvalid) -> Prepared:
    vertices, base = shapes
    if check_vertices("base", base) != 2:
        raise ValueError(
            f"base must be a quad (..., 4, 2), but has shape {tuple(base.shape)}. Offsets to a "
            "cuboid's vertices hardly ever give a projective one; predict it with decode_vertices"
        )
    check_vertices("vertices", vertices, "quad")
    check_choice("on_invalid", on_invalid, POLICIES)
    size = None if within is None else as_size("within", within, 2)
    batch = broadcast(vertices=vertices.shape[:-2], base=base.shape[:-2])
    call = operators.keep_valid.prepare(batch, (2, 2), within=size, check=on_invalid != "ignore")
    return call.bound_to(vertices, base)


def keep_valid(
    vertices: TensorLike,
    base: TensorLike,
    *,
    within: Size | None = None,
    on_invalid: OnInvalid = "raise",
) -> Tensor:
    """Leave good quads as they are, and draw the others back towards a valid one.

    So ``keep_valid(base + offsets, base)`` is a network head that is plain offsets wherever those
    work, and a valid quad for any finite output. It is continuous, and its gradient leads a quad
    back, if weakly from far away. A corner equal to the base's stays. NaN gives NaN.

    A quad is returned bit for bit unless it is near to degenerate, winds the other way to `base`,
    is under about 1/30 of its size, or is turned from it by more than about 160 degrees.

    Args:
        vertices: ``(..., 4, 2)``, any numbers.
        base: ``(..., 4, 2)``, valid quads.
        within: the ``(height, width)`` of an image whose outline holds the base and the result.
            A corner outside it is mirrored back across the edge, and so keeps its gradient.
        on_invalid: for a base that is invalid, or not within the image: ``"raise"``, ``"mask"``
            (that base is returned, with no gradient) or ``"ignore"``.

    Example:
        >>> base = tp.outline((20, 20))
        >>> torch.equal(tp.keep_valid(base + 3, base), base + 3)
        True
        >>> tp.is_valid(tp.keep_valid(base[[1, 0, 2, 3]], base))
        tensor(True)
    """
    (vertices, base), rounding = as_exact(vertices=vertices, base=base)
    call = _prepare((vertices, base), frozen_size("within", within), on_invalid)
    kept, valid = call.run(vertices, base)
    if on_invalid != "raise" or surely_holds(valid):
        return rounding.points(kept)
    outside = (
        "base{} reaches outside the image that within gives, whose outline runs from -0.5 to its "
        "width or height less 0.5; check that within is (height, width), or move the base inside"
    )
    valid = enforce(valid, outside if base.ndim > 2 else outside.format(""), base=base)
    return rounding.points(or_else(valid, kept, torch.nan))
