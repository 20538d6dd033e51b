"""What is compared: grey images ``(..., h, w)`` with their lighting taken out."""

import torch
from torch import Tensor

from ..backends.tracing import cached_when_eager

_TINY = 1e-30
_NOISE = 0.6  # the standard deviations, in pixels, of the finest detail kept and of the coarsest
_LIGHTING = 2.25


@cached_when_eager
def _gaussian(side: int, sigma: float, device: torch.device) -> Tensor:
    places = torch.arange(side, dtype=torch.float32, device=device)
    distances = (places[:, None] - places) / sigma
    matrix = (-distances.square() / 2).exp() * (distances.abs() < 4)
    return matrix / matrix.sum(1, keepdim=True)


def blur(images: Tensor, sigma: float, weights: Tensor | None = None) -> Tensor:
    """A Gaussian mean over the pixels there are. At these sizes two products beat a convolution."""
    if weights is not None:
        return blur(images * weights, sigma) / (blur(weights, sigma) + _TINY)
    rows, columns = (_gaussian(side, sigma, images.device) for side in images.shape[-2:])
    return rows @ images @ columns.T


def total(images: Tensor) -> Tensor:
    return images.sum((-2, -1), keepdim=True)


def standardised(images: Tensor, weights: Tensor) -> Tensor:
    """Mean 0 and variance 1, under weights that add up to 1."""
    images = images - total(images * weights)
    return images * (total(images * images * weights) + _TINY).rsqrt()


def correlation(first: Tensor, second: Tensor, weights: Tensor) -> Tensor:
    products = standardised(first, weights) * standardised(second, weights) * weights
    return products.sum((-2, -1)).clamp(-1, 1)


def smoothed(images: Tensor, weights: Tensor | None = None) -> Tensor:
    """For a thumbnail, whose broad shapes are what can be matched from afar."""
    return blur(images, _NOISE, weights)


def local_contrast(images: Tensor, weights: Tensor | None = None) -> Tensor:
    """Fine detail over its local strength: the same under any lighting that varies slowly."""
    detail = blur(images, _NOISE, weights) - blur(images, _LIGHTING, weights)
    energy = blur(detail * detail, _LIGHTING, weights)
    # The floor keeps the noise of flat regions from counting as much as real detail.
    return detail * (energy + 0.03 * energy.mean((-2, -1), keepdim=True) + _TINY).rsqrt()
