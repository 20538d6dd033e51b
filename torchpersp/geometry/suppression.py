"""Non-maximum suppression of quads and cuboids."""

from typing import get_args

import numpy as np
import torch
from torch import Tensor

from ..arguments.conversion import TensorLike, check_choice, common_device
from ..arguments.precision import as_exact
from ..arguments.validation import OnInvalid, both, enforce
from ..backends import operators
from ..backends.operators.overlap import Overlap
from ..base.compiling import outside_compiled_graphs
from ..base.tracing import refuse_export
from .overlap import CuboidKind, Figure, measurable


def _one_for_each(name: str, values: TensorLike, shapes: Tensor, figure: Figure) -> Tensor:
    if not isinstance(values, Tensor):
        values = torch.from_numpy(np.array(values)).to(shapes.device)
    common_device({f"{figure}s": shapes, name: values})
    if values.shape != shapes.shape[:1]:
        raise ValueError(
            f"{name} must have shape ({len(shapes)},), one for each {figure}, "
            f"not {tuple(values.shape)}"
        )
    return values.detach()


def _kept(
    figure: Figure,
    given: TensorLike,
    scores: TensorLike,
    threshold: float,
    labels: TensorLike | None,
    kind: Overlap,
    on_invalid: OnInvalid,
) -> Tensor:
    refuse_export(f"{figure}_nms")
    name, rows = f"{figure}s", (4, 2) if figure == "quad" else (8, 3)
    placed = scores if isinstance(scores, Tensor) and not isinstance(given, Tensor) else None
    (shapes,), _ = as_exact(placed, "scores", coefficients=(), **{name: given})
    shapes = shapes.detach().view(0, *rows) if shapes.shape == (0,) else shapes.detach()
    valid = measurable(name, shapes, figure, on_invalid)
    if shapes.ndim != 3:
        raise ValueError(
            f"{name} must have shape (N, {rows[0]}, {rows[1]}), not {tuple(shapes.shape)}; for a "
            f"batch of images, flatten it and pass each {figure}'s image number as labels"
        )
    if not 0 <= threshold <= 1:
        raise ValueError(f"threshold must be an IoU from 0 to 1, not {threshold!r}")
    scores = _one_for_each("scores", scores, shapes, figure)
    ranked = scores == scores
    if on_invalid == "raise":
        enforce(ranked, f'scores{{}} is NaN; on_invalid="mask" passes over such {name}', True)
    valid = both(
        valid, ranked & shapes.isfinite().all(2).all(1) if on_invalid == "ignore" else ranked
    )
    order = scores.argsort(stable=True, descending=True)
    if labels is not None:
        labels = _one_for_each("labels", labels, shapes, figure)
        if labels.is_floating_point():
            enforce(labels % 1 == 0, "labels{} is no whole number; are these the scores?", True)
        labels = labels.long()[order][None]
    assert valid is not None
    shapes = shapes.index_select(0, order)[None]
    return order[
        operators.suppress(shapes, labels, valid[order][None], float(threshold), kind).kept[0]
    ]


@outside_compiled_graphs  # the number kept depends on the values
def quad_nms(
    quads: TensorLike,
    scores: TensorLike,
    threshold: float,
    *,
    labels: TensorLike | None = None,
    kind: Overlap = "iou",
    on_invalid: OnInvalid = "raise",
) -> Tensor:
    """Non-maximum suppression: from the best quad down, drop those that overlap one that is kept.

    Args:
        quads: ``(N, 4, 2)``, convex or triangles, of either winding.
        scores: ``(N,)``; higher is better. Of equal scores, the first counts as the better.
        threshold: from 0 to 1: a quad whose overlap with a better one is above this is dropped.
        labels: integers ``(N,)``, such as classes or image numbers. Only equal ones compete.
        kind: the overlap that is held against `threshold`: ``"iou"``; ``"ios"``, over the smaller
            of the two, which also drops a part that a tile's edge has cut off; or `quad_iou`'s
            ``"giou"`` or ``"diou"``.
        on_invalid: for an invalid quad or a score of NaN: ``"raise"``, ``"mask"`` (it is never
            kept, and drops no other) or ``"ignore"`` (likewise, but only if it is not finite).

    Returns:
        The indices of the quads kept, best first: int64, on the quads' device.

    Example:
        >>> quads = tp.outline((10, 10)) + torch.tensor([0, 1, 20]).view(3, 1, 1)
        >>> tp.quad_nms(quads, [0.5, 0.9, 0.7], 0.5).tolist()
        [1, 2]
    """
    check_choice("kind", kind, get_args(Overlap))
    return _kept("quad", quads, scores, threshold, labels, kind, on_invalid)


@outside_compiled_graphs  # the number kept depends on the values
def cuboid_nms(
    cuboids: TensorLike,
    scores: TensorLike,
    threshold: float,
    *,
    labels: TensorLike | None = None,
    kind: CuboidKind = "iou",
    on_invalid: OnInvalid = "raise",
) -> Tensor:
    """Non-maximum suppression: from the best cuboid down, drop those that overlap a kept one.

    Args:
        cuboids: ``(N, 8, 3)``, of either handedness. Corners may lie off their face's plane by 1%
            of the longest diagonal.
        scores: ``(N,)``; higher is better. Of equal scores, the first counts as the better.
        threshold: from 0 to 1: a cuboid whose overlap with a better one is above this is dropped.
        labels: integers ``(N,)``, such as classes or image numbers. Only equal ones compete.
        kind: the overlap that is held against `threshold`: ``"iou"``; ``"ios"``, over the smaller
            of the two, which also drops a part that a tile's edge has cut off; or ``"diou"``.
        on_invalid: for an invalid cuboid or a score of NaN: ``"raise"``, ``"mask"`` (it is never
            kept, and drops no other) or ``"ignore"`` (likewise, but only if it is not finite).

    Returns:
        The indices of the cuboids kept, best first: int64, on the cuboids' device.

    Example:
        >>> cuboids = tp.outline((10, 10, 10)) + torch.tensor([0, 1, 20]).view(3, 1, 1)
        >>> tp.cuboid_nms(cuboids, [0.5, 0.9, 0.7], 0.5).tolist()
        [1, 2]
    """
    check_choice("kind", kind, get_args(CuboidKind))
    return _kept("cuboid", cuboids, scores, threshold, labels, kind, on_invalid)
