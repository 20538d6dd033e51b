"""Comparing quads or cuboids: their size, overlap and distance."""

from functools import partial
from itertools import permutations
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from ..arguments.conversion import (
    TensorLike,
    check_choice,
    check_vertices,
)
from ..arguments.precision import as_exact
from ..arguments.sizes import check_fits
from ..arguments.validation import POLICIES, OnInvalid, both, enforce, one_wait, or_else
from ..backends import operators
from ..backends.operator import Call, Prepared
from ..backends.operators.overlap import Overlap
from ..backends.preparing import prepared
from ..base.batches import Shape, broadcast, count_of
from ..base.cuboids import signed_volume
from ..base.parts import in_parts
from ..base.shapes import signed_area, unit_corners
from ..base.small_tensors import constant
from ..base.tracing import widened

Figure = Literal["quad", "cuboid"]
CuboidKind = Literal["iou", "diou", "ios"]
_KINDS = {"quad": get_args(Overlap), "cuboid": get_args(CuboidKind)}
_PAIRS_AT_ONCE = {2: 2**18, 3: 2**14}  # by dimension


def _turns_of_the_cube() -> tuple[tuple[int, ...], ...]:
    """The 24 orders in which its vertices can be given with the same handedness."""
    corners = unit_corners(8, 3)
    return tuple(
        tuple(corners.index(tuple(c[a] ^ flip for a, flip in zip(axes, flips))) for c in corners)
        for axes in permutations(range(3))
        for flips in corners
        if sum(flips) % 2 == ((axes[1] - axes[0]) % 3 != 1)
    )


_STARTS = {
    2: tuple(tuple((start + n) % 4 for n in range(4)) for start in range(4)),
    3: _turns_of_the_cube(),
}


def _prepare_check(
    name: str, shapes: Tensor, figure: Figure, on_invalid: OnInvalid
) -> Prepared | None:
    check_vertices(name, shapes, figure)
    check_choice("on_invalid", on_invalid, POLICIES)
    check = operators.measurable.prepare(shapes.shape[:-2], (2,))
    return None if on_invalid == "ignore" else check.bound_to(shapes)


def _checked(
    check: Prepared | None, name: str, shapes: Tensor, on_invalid: OnInvalid
) -> Tensor | None:
    if check is None:
        return None
    (valid,) = check.run(shapes.detach() if shapes.requires_grad else shapes)
    return valid if on_invalid == "mask" else enforce(valid, "", False, **{name: shapes})


def measurable(name: str, shapes: Tensor, figure: Figure, on_invalid: OnInvalid) -> Tensor | None:
    """The flags to mask with, if any."""
    return _checked(_prepare_check(name, shapes, figure, on_invalid), name, shapes, on_invalid)


def quad_area(quads: TensorLike, *, on_invalid: OnInvalid = "raise") -> Tensor:
    """The area of convex quads of either winding, or of triangles given as quads.

    Args:
        quads: ``(..., 4, 2)``.
        on_invalid: ``"raise"``, ``"mask"`` (0, with no gradient) or ``"ignore"``.

    Example:
        >>> tp.quad_area([[0, 0], [4, 0], [3, 2], [1, 2]]).item()
        6.0
    """
    (quads,), rounding = as_exact(quads=quads)
    valid = measurable("quads", quads, "quad", on_invalid)
    return rounding.values(signed_area(widened(or_else(valid, quads, 0))).abs().to(quads.dtype))


def cuboid_volume(cuboids: TensorLike, *, on_invalid: OnInvalid = "raise") -> Tensor:
    """The volume of cuboids of either handedness, or of wedges and pyramids given as cuboids.

    Args:
        cuboids: ``(..., 8, 3)``. Corners may lie off their face's plane by 1% of the longest
            diagonal; such a face counts as the bilinear surface through them.
        on_invalid: ``"raise"``, ``"mask"`` (0, with no gradient) or ``"ignore"``.

    Example:
        >>> tp.cuboid_volume(tp.outline((2, 3, 4))).item()
        24.0
    """
    (cuboids,), rounding = as_exact(cuboids=cuboids)
    valid = measurable("cuboids", cuboids, "cuboid", on_invalid)
    volumes = signed_volume(widened(or_else(valid, cuboids, 0))).abs()
    return rounding.values(volumes.to(cuboids.dtype))


class _Pairs(NamedTuple):
    """The operator has three axes: along which both shapes vary, only a does, and only b does."""

    checks: tuple[Prepared | None, Prepared | None]
    overlap: Call
    sides: tuple[Shape, ...]  # the two batch shapes, with as many dimensions as the result
    order: tuple[int, ...] | None  # of those dimensions, to group them so; None if they are already
    counts: tuple[int, ...]  # the lengths of the three axes
    shape: Shape  # the result's, in that order

    def arranged(self, tensor: Tensor, side: int, rest: Shape = ()) -> Tensor:
        if self.order is not None:
            places = tuple(range(len(self.order)))
            tensor = tensor.reshape((*self.sides[side], *rest)).movedim(self.order, places)
        return tensor.reshape(self.counts[0], self.counts[1 + side], *rest)

    def restored(self, result: Tensor) -> Tensor:
        result = result.view(self.shape)
        if self.order is None:
            return result
        return result.movedim(tuple(range(len(self.order))), self.order).contiguous()


@prepared
def _prepare_iou(
    shapes: tuple[Tensor, Tensor], figure: Figure, kind: Overlap, on_invalid: OnInvalid
) -> _Pairs:
    a, b = shapes
    check_choice("kind", kind, _KINDS[figure])
    checks = _prepare_check("a", a, figure, on_invalid), _prepare_check("b", b, figure, on_invalid)
    batch = broadcast(a=a.shape[:-2], b=b.shape[:-2])
    check_fits(batch, a)
    sides = tuple((1,) * (len(batch) + 2 - q.ndim) + tuple(q.shape[:-2]) for q in shapes)
    roles = [1 if m == 1 and n != 1 else 2 if n == 1 and m != 1 else 0 for n, m in zip(*sides)]
    order = tuple(axis for role in range(3) for axis in range(len(batch)) if roles[axis] == role)
    counts = tuple(
        count_of([n for n, own in zip(batch, roles) if own == role]) for role in range(3)
    )
    overlap = operators.overlap.prepare(counts[:1], (3, 3, 1, 1), kind=kind)
    shape, in_order = tuple(batch[axis] for axis in order), order == tuple(range(len(order)))
    return _Pairs(checks, overlap, sides, None if in_order else order, counts, shape)


def _iou(
    a: TensorLike, b: TensorLike, figure: Figure, kind: Overlap, on_invalid: OnInvalid
) -> Tensor:
    (a, b), rounding = as_exact(a=a, b=b)
    pairs, rows = _prepare_iou((a, b), figure, kind, on_invalid), a.shape[-2:]
    with one_wait(a):
        valid_a = _checked(pairs.checks[0], "a", a, on_invalid)
        valid_b = _checked(pairs.checks[1], "b", b, on_invalid)
    (iou,) = pairs.overlap.run(
        pairs.arranged(a, 0, rows),
        pairs.arranged(b, 1, rows),
        None if valid_a is None else pairs.arranged(valid_a, 0),
        None if valid_b is None else pairs.arranged(valid_b, 1),
    )
    return rounding.values(pairs.restored(iou))


def quad_iou(
    a: TensorLike, b: TensorLike, *, kind: Overlap = "iou", on_invalid: OnInvalid = "raise"
) -> Tensor:
    """The exact intersection over union of convex quads. One minus it is a loss.

    Batches broadcast, so ``quad_iou(a[:, None], b[None])`` is all pairs; neither is copied.

    Args:
        a: ``(..., 4, 2)``, of either winding and from any corner. A repeated corner, or three in
            line, makes a triangle.
        b: likewise.
        kind: ``"iou"``, from 0 to 1, or ``"ios"``, the intersection over the smaller quad; these
            have no gradient between quads that lie apart. The other two have, and go down to -1.
            ``"giou"`` subtracts from the IoU the share of the convex hull of both that neither
            covers. ``"diou"`` subtracts the square of the distance between their centres (the means
            of their corners) over the diagonal of the upright box round both.
        on_invalid: ``"raise"``, ``"mask"`` (the kind's least value, 0 or -1, with no gradient) or
            ``"ignore"``.

    Example:
        >>> tp.quad_iou([[0, 0], [4, 0], [3, 2], [1, 2]], [[0, 0], [4, 0], [4, 2], [0, 2]]).item()
        0.75
    """
    return _iou(a, b, "quad", kind, on_invalid)


def cuboid_iou(
    a: TensorLike, b: TensorLike, *, kind: CuboidKind = "iou", on_invalid: OnInvalid = "raise"
) -> Tensor:
    """The exact intersection over union of cuboids: turned boxes, frusta and their kin.

    Batches broadcast, so ``cuboid_iou(a[:, None], b[None])`` is all pairs. One minus it is a loss.

    Each cuboid is the solid inside the planes of its faces. Rounding may have twisted a face, so
    its plane is the one midway between its diagonals. The gradient is the true one of that solid.

    Args:
        a: ``(..., 8, 3)``: a face round its perimeter, then the opposite one likewise; of either
            handedness and from any corner. Corners may lie off their face's plane by 1% of the
            longest diagonal. Repeated corners make a wedge or a pyramid.
        b: likewise.
        kind: ``"iou"``, from 0 to 1, or ``"ios"``, the intersection over the smaller cuboid; these
            have no gradient between cuboids that lie apart. ``"diou"`` has, and goes down to -1: it
            subtracts the square of the distance between their centres (the means of their corners)
            over the diagonal of the upright box round both.
        on_invalid: ``"raise"``, ``"mask"`` (the kind's least value, 0 or -1, with no gradient) or
            ``"ignore"``.

    Example:
        >>> cube = tp.outline((2, 2, 2))
        >>> tp.cuboid_iou(cube, cube + 1, kind="ios").item()
        0.125
    """
    return _iou(a, b, "cuboid", kind, on_invalid)


def _corner_distance(
    starts: Tensor | None, a: Tensor, b: Tensor, valid: Tensor | None = None
) -> Tensor:
    b = b[..., None, :, :] if starts is None else b[..., starts, :]
    offsets = a[..., None, :, :] - b
    if valid is not None:
        finite = offsets.isfinite().flatten(-3).all(-1)
        offsets = or_else(valid, offsets, or_else(finite, offsets.detach(), 0, rank=3), rank=3)
    squares = offsets.square().sum(-1)
    distances = squares.where(squares != 0, 1).sqrt().where(squares != 0, 0).mean(-1)
    return distances.min(-1).values


def corner_distance(
    a: TensorLike, b: TensorLike, *, any_start: bool = False, on_invalid: OnInvalid = "raise"
) -> Tensor:
    """The mean distance between the corners of quads or cuboids, in order. Batches broadcast.

    Args:
        a: ``(..., 4, 2)`` or ``(..., 8, 3)``.
        b: likewise.
        any_start: take the least over the four corners that a quad `b` could start from, or the 24
            ways to turn a cuboid, for objects that have no top. A mirror image still differs.
        on_invalid: ``"raise"``, ``"mask"`` (no gradient; 0 if a shape is not finite) or
            ``"ignore"``, which lets this loss lead a concave prediction back.

    Example:
        >>> quad = tp.outline((3, 4))
        >>> [tp.corner_distance(quad, quad.roll(2, 0), any_start=s).item() for s in (False, True)]
        [5.0, 0.0]
    """
    (a, b), rounding = as_exact(a=a, b=b)
    d = 3 if a.shape[-1:] == (3,) else 2
    figure: Figure = "cuboid" if d == 3 else "quad"
    with one_wait(a):
        valid_a, valid_b = (measurable(n, v, figure, on_invalid) for n, v in (("a", a), ("b", b)))
    check_fits(batch := broadcast(a=a.shape[:-2], b=b.shape[:-2]), a)
    valid = both(valid_a, valid_b)
    starts = constant(_STARTS[d], torch.int64, b.device) if any_start else None
    tensors = [v[(None,) * (len(batch) + 2 - v.ndim)] for v in (a, b)]
    tensors += [] if valid is None else [valid.expand(batch)]
    formula = partial(_corner_distance, starts)
    return rounding.values(in_parts(formula, tensors, batch, _PAIRS_AT_ONCE[d]))
