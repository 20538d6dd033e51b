"""The photometric losses, of images that are already warped."""

import torch
from torch import Tensor

from .constants import BLANK_ROUNDINGS, LARGEST_UNUSED, LEAST_VARIANCE


def _total(values: Tensor) -> Tensor:
    return values.sum((1, 2), keepdim=True)


def _over(top: Tensor, bottom: Tensor, otherwise: float) -> Tensor:
    return (top / bottom.where(bottom != 0, 1)).where(bottom != 0, otherwise)


def _standardised(values: Tensor, shares: Tensor) -> Tensor:
    """The values with a weighted mean of 0 and variance of 1; or zeros, if the image is blank."""
    rough = _total(shares * values).detach()
    centred = values - rough
    centred = centred - _total(shares * centred)
    variance = _total(shares * centred.square())
    blank = (
        variance <= (BLANK_ROUNDINGS * torch.finfo(values.dtype).eps * rough) ** 2 + LEAST_VARIANCE
    )
    return centred * variance.where(~blank, 1).rsqrt().where(~blank, 0)


def _error(difference: Tensor, kind: str, delta: float) -> Tensor:
    if kind == "mse":
        return difference.square()
    size = difference * difference.detach().sign()
    if kind == "l1":
        return size
    return torch.where(size <= delta, difference.square() / 2, delta * (size - delta / 2))


def compare(
    warped: Tensor,
    target: Tensor,
    weights: Tensor | None,
    cover: Tensor | None,
    kind: str,
    delta: float,
) -> Tensor:
    """The `photometric` operator's result, for warped images ``(K, C, ...)`` and their masks."""
    warped, target = warped.flatten(2), target.to(warped.dtype).flatten(2)
    given = torch.ones_like(warped[:, :1]) if weights is None else weights.flatten(2)
    weights = given if cover is None else given * cover.flatten(2)
    shares = _over(weights, _total(weights) * warped.shape[1], 0)
    both = (weights != 0) | (warped.abs() + target.abs() < LARGEST_UNUSED)
    warped, target = warped.where(both, 0), target.where(both, 0)
    if kind == "zncc":
        loss = 1 - _total(shares * _standardised(warped, shares) * _standardised(target, shares))
    else:
        loss = _total(shares * _error(warped - target, kind, delta))
    if cover is None:
        return loss[:, 0]
    return torch.cat([loss, _over(_total(weights), _total(given), 1)], 1)[..., 0]
