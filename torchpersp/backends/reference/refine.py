"""One damped Gauss-Newton step, in the inverse compositional form (Baker and Matthews, 2004)."""

import torch
from torch import Tensor

from ...base.algebra import chained, identity, inverse_as_fraction, times
from ...base.constants import LEAST_THICKNESS, LONGEST_CHANGE, ROUNDED_THICKNESS, SERIES_TERMS, TINY
from ...base.motions import centred_corners
from .residuals import residuals, ridge_of, trace_of


def _exponential(change: Tensor) -> Tensor:
    one = total = identity(change.shape[-1], change)
    for term in range(SERIES_TERMS, 0, -1):
        total = one + times(change, total) / term
    return total


def _is_sound(homography: Tensor) -> Tensor:
    """Whether the template's corners land in front of the horizon, on a shape that is far from
    flat.
    """
    d = homography.shape[-1] - 1
    corners = centred_corners(d, homography)
    tops, w = (times(corners, homography[:, :, :d].mT) + homography[:, None, :, d]).split([d, 1], 2)
    vertices = tops / w
    extent = (vertices.amax(1) - vertices.amin(1)).amax(1)
    least_volume = inverse_as_fraction(homography.permute(1, 2, 0))[1].abs() / w.amax((1, 2)) ** (
        d + 1
    )
    thickness = LEAST_THICKNESS * extent + ROUNDED_THICKNESS * vertices.abs().amax((1, 2))
    least = thickness * extent ** (d - 1)
    return (w.amin((1, 2)) > 0) & (least_volume > least)


def refine(
    template: Tensor,
    image: Tensor,
    homography: Tensor,
    basis: Tensor,
    damping: Tensor,
    weights: Tensor | None,
    index: Tensor | None,
    delta: float,
) -> tuple[Tensor, None]:
    """The homographies after one step. One stays if its template is blank, or the step is
    degenerate.

    Args:
        template: ``(K, C, [d,] h, w)``, float32 or float64, with sides of 2 or more.
        image: ``(B, C, [D,] H, W)``, likewise.
        homography: ``(K, d + 1, d + 1)``, as in residuals.py.
        basis: ``(K, n, (d + 1)²)``: the matrices X of which a step is a sum.
        damping: ``(K,)``, relative to the diagonal. What is not positive counts as 0.
        weights: ``(K, 1, [d,] h, w)``.
        index: ``(K,)`` int64, each item's image; None if K is B and they pair off.
        delta: Huber's, or infinity.
    """
    found = residuals(template, image, homography, weights, index, delta)
    normal = found.normal_matrix(found.weights * found.shares)
    reduced = chained(basis, normal, basis.mT)
    damping = damping.where(damping > 0, 0)[:, None] * reduced.diagonal(dim1=1, dim2=2)
    ridge = ridge_of(normal, found.misfit())[:, None] * basis.square().sum(2)
    can_move = (trace_of(normal) > TINY)[:, None, None]
    damped = reduced + (damping + ridge).diag_embed()
    inverse = torch.linalg.inv_ex(
        damped.where(can_move, identity(basis.shape[1], homography))
    ).inverse
    change = chained(basis.mT, inverse, basis, found.pull()[..., None])
    square = change.square().sum(1, keepdim=True) / LONGEST_CHANGE**2
    change = change * square.where(square > 1, 1).rsqrt()
    moved = times(homography, _exponential(-change.view(homography.shape)))
    return moved.where(can_move & _is_sound(moved.detach())[:, None, None], homography), None
