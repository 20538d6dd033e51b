"""How much warped images differ from their targets."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...base.comparison import compare
from ..layout import blend_dtype
from .coverage import coverage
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
    map: str,
) -> tuple[Tensor, None, None]:
    """Each item's loss ``(K, 1)``. If `masked`, the fraction of its weight that is visible follows.

    The result is float64 for a float64 image, and float32 for any other. The later outputs are used
    only by the kernels. Arguments that are not listed are as for `sample`.

    Args:
        mapping: matrices or meshes. A matrix that holds NaN gives NaN.
        target: ``(K, C, *size)``.
        weights: ``(K, 1, *size)``, in the result's dtype; None for ones.
        kind: "mse", "l1", "huber" or "zncc".
        delta: where "huber" turns from square to linear.
        masked: also weigh each pixel by how much of it the image covers.
        with_slopes: the gradient of `mapping` will be wanted, so a kernel may find it at once.
            That is not for "zncc" with a mesh.
    """
    size: Sequence[int] = target.shape[2:]
    real = blend_dtype(image)

    given = image.to(real), mapping, index, valid, fill, None, size, mode, padding, clip
    warped, cover = sample(*given, map=map)[0], None
    if masked:
        name = "float64" if real == torch.float64 else "float32"
        (cover,) = coverage(mapping, valid, image.shape[2:], size, clip, name, map)
    result = compare(warped, target, weights, cover, kind, delta)
    if map == "matrix":
        result = result.masked_fill(mapping.isnan().flatten(1).any(1, keepdim=True), torch.nan)
    return result, None, None
