"""How well a template matches under a homography, and how well that fixes the vertices."""

import torch
from torch import Tensor

from ...base.algebra import chained, times, with_ones
from ...base.motions import centred_corners
from .residuals import Residuals, residuals, ridge_of


def _sharing(found: Residuals) -> Tensor:
    """The factor on each residual's variance for the noise that it shares with its neighbours.

    Along one axis a bilinear sample has two taps, and its variance is the sum of their squared
    weights. Its covariances with all samples add up to 1 over their spacing, where that is under a
    pixel. Farther apart, a tap is shared with the next sample at most.
    """
    f, spacing = found.fractions, found.spacings
    own = f.square() + (1 - f).square()
    shared = (1 - f) * (1 + f - spacing).relu() + f * (2 - f - spacing).relu()
    return (torch.where(spacing < 1, 1 / spacing, own + shared) / own).prod(1, keepdim=True)


def _covariance(found: Residuals, homography: Tensor, basis: Tensor) -> Tensor:
    """The vertices' covariance by Huber and White's sandwich estimator, which allows uneven noise.

    The ridge acts as a prior, so a direction that nothing constrains has a variance of 1 in the
    template's units.
    """
    d = homography.shape[-1] - 1
    bread = found.normal_matrix(found.weights * (found.shares == 1))
    pulls = (found.weights * found.clipped).square()
    meat = found.normal_matrix((pulls * _sharing(found)).where(pulls > 0, 0))
    ridge, prior = (
        ridge_of(bread, found.misfit())[:, None, None],
        basis.square().sum(2).diag_embed(),
    )
    inverse = torch.linalg.inv_ex(chained(basis, bread / ridge, basis.mT) + prior).inverse
    of_steps = chained(inverse, chained(basis, meat / ridge / ridge, basis.mT) + prior, inverse)

    corners = with_ones(centred_corners(d, homography))
    tops, w = times(corners, homography.mT)[..., None].split([d, 1], 2)
    rows = (homography[:, None, :d] - tops / w * homography[:, None, d:]) / w
    by_change = (rows[..., None] * corners[:, None, None]).flatten(3).flatten(1, 2)
    by_step = chained(by_change, basis.mT)
    return chained(by_step, of_steps, by_step.mT)


def assess(
    template: Tensor,
    image: Tensor,
    homography: Tensor,
    basis: Tensor,
    weights: Tensor | None,
    index: Tensor | None,
    delta: float,
) -> tuple[Tensor, Tensor, None]:
    """The mean loss ``(K,)``, and the covariance of the flattened vertices, in `template`'s dtype.

    The arguments are those of `refine`. With no weight the loss is infinite, and has no gradient.
    """
    found = residuals(template, image, homography, weights, index, delta)
    weight = found.weights.sum((1, 2))
    cost = (found.misfit() / weight.where(weight != 0, 1)).where(weight != 0, torch.inf)
    cost = cost / 2 if delta < torch.inf else cost
    fixed = Residuals(*(part.detach() for part in found))
    covariance = _covariance(fixed, homography.detach(), basis.detach())
    return cost.to(template.dtype), covariance.to(template.dtype), None
