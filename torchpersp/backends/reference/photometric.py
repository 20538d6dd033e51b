"""How much warped images differ from their targets."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..constants import BLANK_ROUNDINGS, LARGEST_UNUSED, LEAST_VARIANCE
from ..layout import blend_dtype
from .coverage import matrix_coverage
from .sample import sample


def _total(values: Tensor) -> Tensor:
    return values.sum((1, 2), keepdim=True)


def _over(top: Tensor, bottom: Tensor, otherwise: float) -> Tensor:
    return (top / bottom.where(bottom != 0, 1)).where(bottom != 0, otherwise)


def _standardised(values: Tensor, shares: Tensor) -> Tensor:
    """Mean 0 and variance 1 under weights that add up to 1; or all 0, if it is blank."""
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
    """`photometric`'s result, for images ``(K, C, ...)`` and soft masks that are already made."""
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


def photometric(
    image: Tensor,
    mapping: Tensor,
    target: Tensor,
    weights: Tensor | None,
    index: Tensor | None,
    valid: Tensor | None,
    fill: Tensor | None,
    kind: str,
    delta: float,
    masked: bool,
    mode: str,
    padding: str,
    clip: bool,
    with_slopes: bool,
) -> tuple[Tensor, None, None]:
    """``(K, 1)``: each item's loss. If `masked`, ``(K, 2)``: that, and its visible share of weight.

    The result is float64 for a float64 image, and float32 for any other. The later outputs are the
    kernels' own. Arguments that are not listed are as for `sample`.

    Args:
        mapping: matrices. One that holds NaN gives NaN.
        target: ``(K, C, *size)``.
        weights: ``(K, 1, *size)``, in the result's dtype; None for ones.
        kind: "mse", "l1", "huber" or "zncc".
        delta: where "huber" turns from square to linear.
        masked: also weigh each pixel by how much of it the image covers.
        with_slopes: the gradient of `mapping` will be wanted, so a kernel may find it at once.
    """
    size: Sequence[int] = target.shape[2:]
    real = blend_dtype(image)

    warped, _ = sample(image.to(real), mapping, index, valid, fill, None, size, mode, padding, clip)
    cover = None
    if masked:
        cover = matrix_coverage(mapping, image.shape[2:], size, clip, real)
        cover = cover if valid is None else cover.where(valid.view(-1, *[1] * (cover.ndim - 1)), 0)
    result = compare(warped, target, weights, cover, kind, delta)
    return (
        result.masked_fill(mapping.isnan().flatten(1).any(1, keepdim=True), torch.nan),
        None,
        None,
    )
