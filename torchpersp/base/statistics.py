"""Weighted statistics of grey images ``(..., h, w)``."""

from torch import Tensor

from .constants import TINY


def total(images: Tensor) -> Tensor:
    return images.sum((-2, -1), keepdim=True)


def slopes_of(grey: Tensor) -> tuple[Tensor, Tensor]:
    """Twice the gradient along x and along y, for all but the outermost pixels."""
    return grey[..., 1:-1, 2:] - grey[..., 1:-1, :-2], grey[..., 2:, 1:-1] - grey[..., :-2, 1:-1]


def standardised(images: Tensor, weights: Tensor) -> Tensor:
    """The images with a weighted mean of 0 and variance of 1. The weights must add up to 1."""
    images = images - total(images * weights)
    return images * (total(images * images * weights) + TINY).rsqrt()


def correlation(first: Tensor, second: Tensor, weights: Tensor) -> Tensor:
    products = standardised(first, weights) * standardised(second, weights) * weights
    return products.sum((-2, -1)).clamp(-1, 1)
