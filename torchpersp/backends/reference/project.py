"""Points through matrices (Eberly, eq. 14)."""

from collections.abc import Sequence

import torch
from torch import Tensor


def homogeneous(matrix: Tensor, coordinates: Sequence[Tensor]) -> list[Tensor]:
    """The d + 1 homogeneous coordinates of a point's image, each broadcast to ``(K, ...)``."""
    rows = []
    for row in matrix[(..., *[None] * (coordinates[0].ndim - 1))].unbind(1):
        *factors, total = row.unbind(1)
        for factor, coordinate in zip(factors[::-1], coordinates[::-1]):
            total = total + factor * coordinate
        rows.append(total)
    return rows


def project(
    matrix: Tensor,
    points: Tensor,
    src_origin: Tensor | None,
    dst_origin: Tensor | None,
    valid: Tensor | None,
    masked: bool,
) -> tuple[Tensor, Tensor | None]:
    """``dst_origin + matrix(points - src_origin)``. An image that is not finite has no gradient.

    Args:
        matrix: ``(K, d + 1, d + 1)``.
        points: ``(K, N, d)``.
        src_origin: ``(K, d)`` constants, or None for zeros.
        dst_origin: present exactly when `src_origin` is.
        valid: ``(K,)``; the points of other items pass through unchanged.
        masked: also return ``(K, N)``: finite, valid, and denominator above its own rounding error.
    """
    x = list(points.unbind(-1))
    if src_origin is not None:
        x = [c - origin[:, None] for c, origin in zip(x, src_origin.unbind(1))]
    *tops, w = homogeneous(matrix.detach(), [c.detach() for c in x])
    y = [top / w for top in tops]
    finite = all_finite(y)
    if valid is not None:
        finite = finite & valid[:, None]

    mask = None
    if masked:
        (terms,) = homogeneous(matrix.detach()[:, -1:].abs(), [c.detach().abs() for c in x])
        mask = finite & (w > 2 * torch.finfo(w.dtype).eps * terms)
    # Divide again with harmless values where that failed: 0 times infinity would poison the sums.
    *tops, w = homogeneous(matrix.nan_to_num(0, 0, 0), [c.where(finite, 0) for c in x])
    w = w.where(finite, 1)
    out = torch.stack([(top / w).where(finite, c) for top, c in zip(tops, y)], -1)
    if dst_origin is not None:
        out = out + dst_origin[:, None]
    return out if valid is None else out.where(valid[:, None, None], points), mask


def all_finite(coordinates: Sequence[Tensor]) -> Tensor:
    """Where every coordinate is finite."""
    largest = coordinates[0].detach().abs()
    for coordinate in coordinates[1:]:
        largest = torch.maximum(largest, coordinate.detach().abs())
    return largest < torch.inf
