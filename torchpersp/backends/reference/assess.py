"""How well a template matches under a pose, and how well that fixes the vertices."""

import torch
from torch import Tensor

from ...base.algebra import chained, times, with_ones
from ...base.motions import centred_corners
from .residuals import Residuals, residuals, ridge_of


def _sharing(found: Residuals) -> Tensor:
    """How much more a residual weighs than its own square tells, as others read the same noise.

    Along one axis a sample has two taps, whose squares add up to its variance. Its covariances
    with all samples add up to 1 over their spacing where that is under a pixel. Farther apart, a
    tap is shared with the next sample at most.
    """
    f, spacing = found.fractions, found.spacings
    own = f.square() + (1 - f).square()
    shared = (1 - f) * (1 + f - spacing).relu() + f * (2 - f - spacing).relu()
    return (torch.where(spacing < 1, 1 / spacing, own + shared) / own).prod(1, keepdim=True)


def _covariance(found: Residuals, pose: Tensor, basis: Tensor) -> Tensor:
    """Huber and White's sandwich, which assumes no one variance for all the noise.

    With the ridge as a prior, what nothing fixes has a variance of 1 in the template's units.
    """
    d = pose.shape[-1] - 1
    bread = found.normal_matrix(found.weights * (found.shares == 1))
    pulls = (found.weights * found.clipped).square()
    meat = found.normal_matrix((pulls * _sharing(found)).where(pulls > 0, 0))
    ridge, prior = (
        ridge_of(bread, found.misfit())[:, None, None],
        basis.square().sum(2).diag_embed(),
    )
    inverse = torch.linalg.inv_ex(chained(basis, bread / ridge, basis.mT) + prior).inverse
    of_steps = chained(inverse, chained(basis, meat / ridge / ridge, basis.mT) + prior, inverse)

    corners = with_ones(centred_corners(d, pose))
    tops, w = times(corners, pose.mT)[..., None].split([d, 1], 2)
    rows = (pose[:, None, :d] - tops / w * pose[:, None, d:]) / w
    by_change = (rows[..., None] * corners[:, None, None]).flatten(3).flatten(1, 2)
    by_step = chained(by_change, basis.mT)
    return chained(by_step, of_steps, by_step.mT)


def assess(
    template: Tensor,
    image: Tensor,
    pose: Tensor,
    basis: Tensor,
    weights: Tensor | None,
    index: Tensor | None,
    delta: float,
) -> tuple[Tensor, Tensor, None]:
    """The mean loss ``(K,)``, and the covariance of the flattened vertices, in `template`'s dtype.

    The arguments are those of `refine`. With no weight the loss is infinite, and has no gradient.
    """
    found = residuals(template, image, pose, weights, index, delta)
    weight = found.weights.sum((1, 2))
    cost = (found.misfit() / weight.where(weight != 0, 1)).where(weight != 0, torch.inf)
    cost = cost / 2 if delta < torch.inf else cost
    fixed = Residuals(*(part.detach() for part in found))
    covariance = _covariance(fixed, pose.detach(), basis.detach())
    return cost.to(template.dtype), covariance.to(template.dtype), None
