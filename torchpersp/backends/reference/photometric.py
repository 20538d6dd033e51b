"""How much warped images differ from their targets."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...base.comparison import compare
from ..layout import blend_dtype
from .coverage import matrix_coverage
from .sample import sample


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
