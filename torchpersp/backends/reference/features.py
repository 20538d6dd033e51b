"""What `align` compares: grey images ``(..., h, w)`` with their lighting taken out."""

import torch
from torch import Tensor

from ...base.algebra import chained
from ...base.constants import CONTRAST_FLOOR, GAUSSIAN_REACH, LIGHTING, NOISE, TINY


def _gaussian(side: int, sigma: float, like: Tensor) -> Tensor:
    places = torch.arange(side, dtype=like.dtype, device=like.device)
    distances = places[:, None] - places
    matrix = (-(distances / sigma).square() / 2).exp() * (distances.abs() < GAUSSIAN_REACH * sigma)
    return matrix / matrix.sum(1, keepdim=True)


def blur(images: Tensor, sigma: float, weights: Tensor | None = None) -> Tensor:
    """A Gaussian blur, renormalised at the edges.

    At these sizes two products beat a convolution.
    """
    if weights is not None:
        return blur(images * weights, sigma) / (blur(weights, sigma) + TINY)
    rows, columns = (_gaussian(side, sigma, images) for side in images.shape[-2:])
    return chained(rows, images, columns.T)


def local_contrast(images: Tensor, weights: Tensor | None = None) -> Tensor:
    """Fine detail divided by its local strength, which is the same under any slowly varying
    lighting.
    """
    detail = blur(images, NOISE, weights) - blur(images, LIGHTING, weights)
    energy = blur(detail * detail, LIGHTING, weights)
    floor = CONTRAST_FLOOR * energy.mean((-2, -1), keepdim=True)
    return detail * (energy + floor + TINY).rsqrt()


def features(images: Tensor, weights: Tensor | None, sigma: float) -> tuple[Tensor]:
    """float32 images ``(K, h, w)`` blurred by `sigma`; or, if that is 0, their local contrast.

    `weights`, of the same shape, say how much each pixel counts.
    """
    return (blur(images, sigma, weights) if sigma else local_contrast(images, weights),)
