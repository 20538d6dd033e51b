"""Comparing quads: areas, overlap, distance, and non-maximum suppression."""

from typing import get_args

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..arguments.batches import broadcast, count_of, from_items, to_items
from ..arguments.conversion import (
    TensorLike,
    check_choice,
    check_vertices,
    common_device,
    unit_vertices,
)
from ..arguments.precision import as_exact
from ..arguments.validation import POLICIES, OnInvalid, both, enforce, holds, or_else
from ..backends import operators
from ..backends.operators.overlap import Kind
from ..backends.plans import planned
from ..base.compiling import outside_compiled_graphs
from ..base.shapes import signed_area
from ..base.small_tensors import constant
from ..base.tracing import can_read, is_eager, refuse_export, widened

_PAIRS_AT_ONCE = 2**18
_STARTS = tuple(tuple((start + n) % 4 for n in range(4)) for start in range(4))


@planned
def _checked(name: str, quads: Tensor, on_invalid: OnInvalid) -> Tensor | None:
    """The flags to mask with, if any."""
    check_vertices(name, quads, "quad")
    check_choice("on_invalid", on_invalid, POLICIES)
    if on_invalid == "ignore":
        return None
    batch = quads.shape[:-2]
    valid = from_items(operators.measurable(to_items(quads.detach(), batch, 2)).valid, batch)
    if on_invalid == "mask":
        return valid
    if can_read(valid) and holds(valid):
        return None
    # The diagnosis would blame a triangle.
    return enforce(valid, "", False, **{name: or_else(~valid, quads, unit_vertices(4, 2, quads))})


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
    valid = _checked("quads", quads, on_invalid)
    return rounding.values(signed_area(widened(or_else(valid, quads, 0))).abs().to(quads.dtype))


@planned
def quad_iou(
    a: TensorLike, b: TensorLike, *, kind: Kind = "iou", on_invalid: OnInvalid = "raise"
) -> Tensor:
    """The exact intersection over union of convex quads. One minus it is a loss.

    Batches broadcast, so ``quad_iou(a[:, None], b[None])`` is all pairs; neither is copied.

    Args:
        a: ``(..., 4, 2)``, of either winding and from any corner. A repeated corner, or three in
            line, makes a triangle.
        b: likewise.
        kind: ``"iou"``, from 0 to 1, has no gradient between quads that lie apart. The other two
            have, and go down to -1. ``"giou"`` subtracts the share of the convex hull of both that
            neither covers. ``"diou"`` subtracts the square of the distance between their centres
            (the means of their corners) over the diagonal of the upright box round both.
        on_invalid: ``"raise"``, ``"mask"`` (the kind's least value, 0 or -1, with no gradient) or
            ``"ignore"``.

    Example:
        >>> tp.quad_iou([[0, 0], [4, 0], [3, 2], [1, 2]], [[0, 0], [4, 0], [4, 2], [0, 2]]).item()
        0.75
    """
    (a, b), rounding = as_exact(a=a, b=b)
    check_choice("kind", kind, get_args(Kind))
    valid = _checked("a", a, on_invalid), _checked("b", b, on_invalid)
    batch = broadcast(a=a.shape[:-2], b=b.shape[:-2])

    # The operator has three axes: along which both vary, only a does, and only b does.
    sides = [(1,) * (len(batch) + 2 - q.ndim) + tuple(q.shape[:-2]) for q in (a, b)]
    roles = [1 if m == 1 and n != 1 else 2 if n == 1 and m != 1 else 0 for n, m in zip(*sides)]
    order = [axis for role in range(3) for axis in range(len(batch)) if roles[axis] == role]
    counts = [count_of([n for n, own in zip(batch, roles) if own == role]) for role in range(3)]
    in_order = order == list(range(len(order)))

    def arranged(tensor: Tensor, side: int, *rest: int) -> Tensor:
        if not in_order:
            tensor = tensor.reshape(*sides[side], *rest).movedim(order, list(range(len(order))))
        return tensor.reshape(counts[0], counts[1 + side], *rest)

    valid_a, valid_b = (v if v is None else arranged(v, side) for side, v in enumerate(valid))
    (iou,) = operators.overlap(arranged(a, 0, 4, 2), arranged(b, 1, 4, 2), valid_a, valid_b, kind)
    iou = rounding.values(iou.view([batch[axis] for axis in order]))
    return iou if in_order else iou.movedim(list(range(len(order))), order).contiguous()


def _corner_distance(a: Tensor, b: Tensor, valid: Tensor | None, any_start: bool) -> Tensor:
    b = b[..., constant(_STARTS, torch.int64, b.device), :] if any_start else b[..., None, :, :]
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
    """The mean distance between the corners of quads, in order. Batches broadcast.

    Args:
        a: ``(..., 4, 2)``.
        b: likewise.
        any_start: take the least over the four corners that `b` could start from, for objects that
            have no top. The winding still counts.
        on_invalid: ``"raise"``, ``"mask"`` (no gradient; 0 if a quad is not finite) or
            ``"ignore"``, which lets this loss lead a concave prediction back.

    Example:
        >>> quad = tp.outline((3, 4))
        >>> [tp.corner_distance(quad, quad.roll(2, 0), any_start=s).item() for s in (False, True)]
        [5.0, 0.0]
    """
    (a, b), rounding = as_exact(a=a, b=b)
    valid_a, valid_b = _checked("a", a, on_invalid), _checked("b", b, on_invalid)
    batch = broadcast(a=a.shape[:-2], b=b.shape[:-2])
    valid = both(valid_a, valid_b)
    if count_of(batch) <= _PAIRS_AT_ONCE or not is_eager():
        return rounding.values(_corner_distance(a, b, valid, any_start))
    # A part at a time, of which autograd keeps only the inputs.
    axis, parts = max(range(len(batch)), key=batch.__getitem__), count_of(batch) // _PAIRS_AT_ONCE
    step = -(-batch[axis] // (parts + 1))

    def part(tensor: Tensor, rank: int, first: int) -> Tensor:
        varies = tensor.ndim > rank and tensor.shape[axis] > 1
        return tensor.narrow(axis, first, min(step, batch[axis] - first)) if varies else tensor

    results = []
    for first in range(0, batch[axis], step):
        own = part(a, 2, first), part(b, 2, first), None if valid is None else part(valid, 0, first)
        results.append(checkpoint(_corner_distance, *own, any_start, use_reentrant=False))
    return rounding.values(torch.cat(results, axis))


def _one_for_each(name: str, values: TensorLike, quads: Tensor) -> Tensor:
    if not isinstance(values, Tensor):
        values = torch.from_numpy(np.array(values)).to(quads.device)
    common_device({"quads": quads, name: values})
    if values.shape != quads.shape[:1]:
        raise ValueError(
            f"{name} must have shape ({len(quads)},), one for each quad, not {tuple(values.shape)}"
        )
    return values.detach()


@outside_compiled_graphs  # the number of quads kept depends on their values
def quad_nms(
    quads: TensorLike,
    scores: TensorLike,
    threshold: float,
    *,
    labels: TensorLike | None = None,
    on_invalid: OnInvalid = "raise",
) -> Tensor:
    """Non-maximum suppression: from the best quad down, drop those that overlap one that is kept.

    Args:
        quads: ``(N, 4, 2)``, convex or triangles, of either winding.
        scores: ``(N,)``; higher is better. Of equal scores, the first counts as the better.
        threshold: from 0 to 1: a quad is dropped if its IoU with a better one is above this.
        labels: integers ``(N,)``, such as classes or image numbers. Only equal ones compete.
        on_invalid: for an invalid quad or a score of NaN: ``"raise"``, ``"mask"`` (it is never
            kept, and drops no other) or ``"ignore"`` (likewise, but only if it is not finite).

    Returns:
        The indices of the quads kept, best first: int64, on the quads' device.

    Example:
        >>> quads = tp.outline((10, 10)) + torch.tensor([0, 1, 20]).view(3, 1, 1)
        >>> tp.quad_nms(quads, [0.5, 0.9, 0.7], 0.5).tolist()
        [1, 2]
    """
    refuse_export("quad_nms")
    (quads,), _ = as_exact(
        scores if isinstance(scores, Tensor) and not isinstance(quads, Tensor) else None,
        "scores",
        quads=quads,
    )
    quads = quads.detach().view(0, 4, 2) if quads.shape == (0,) else quads.detach()
    valid = _checked("quads", quads, on_invalid)
    if quads.ndim != 3:
        raise ValueError(
            f"quads must have shape (N, 4, 2), not {tuple(quads.shape)}; for a batch of images, "
            "flatten it and pass each quad's image number as labels"
        )
    if not 0 <= threshold <= 1:
        raise ValueError(f"threshold must be an IoU from 0 to 1, not {threshold!r}")
    scores = _one_for_each("scores", scores, quads)
    ranked = scores == scores
    if on_invalid == "raise":
        enforce(ranked, 'scores{} is NaN; on_invalid="mask" passes over such quads', True)
    valid = both(
        valid, ranked & quads.isfinite().all(2).all(1) if on_invalid == "ignore" else ranked
    )
    order = scores.argsort(stable=True, descending=True)
    if labels is not None:
        labels = _one_for_each("labels", labels, quads)
        if labels.is_floating_point():
            enforce(labels % 1 == 0, "labels{} is no whole number; are these the scores?", True)
        labels = labels.long()[order][None]
    assert valid is not None
    quads = quads.index_select(0, order)[None]
    return order[operators.suppress(quads, labels, valid[order][None], float(threshold)).kept[0]]
