"""Weighting pixels, some of which may be NaN or infinite."""

from torch import Tensor

from .tracing import is_free_to_read


def is_surely_finite(values: Tensor) -> bool:
    if not values.is_floating_point():
        return True
    return is_free_to_read(values) and bool(values.detach().sum().isfinite())


def weighted(values: Tensor, weight: Tensor, finite: bool = False) -> Tensor:
    """The product of values and weights, in which a weight of zero hides even NaN.

    A value that is not finite gives its weight no gradient.
    """
    if finite or is_surely_finite(values):
        return values * weight
    tame = values.isfinite()
    return values.where(tame, 0) * weight + values.where(~tame & (weight != 0), 0) * weight.detach()
