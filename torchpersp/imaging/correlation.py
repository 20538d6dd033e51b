"""Looking up correlations round an estimate."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from ..arguments.conversion import TensorLike, check_vertices
from ..arguments.precision import as_exact
from ..arguments.sizes import as_count, check_fits
from ..arguments.validation import OnInvalid, one_wait
from ..backends import operators
from ..base.batches import broadcast
from ..geometry.matrices import solve
from ..geometry.vertices import outline_like
from .checks import as_features, check_is_tensor
from .cropping import rescaled
from .options import Options
from .pairing import as_index
from .resampling import resample


def correlate(
    template: Tensor,
    image: Tensor,
    quad: TensorLike,
    radius: int,
    *,
    index: TensorLike | None = None,
    spatial_scale: float | Sequence[float] = 1,
    on_invalid: OnInvalid = "raise",
) -> Tensor:
    """How well each pixel of a template matches the image, at and round where a quad puts it.

    The image is rectified to the template's size, and goes on beyond the quad; beyond its own
    outline it is zero. Channel ``(dy + radius) * (2 * radius + 1) + dx + radius`` at ``(y, x)`` is
    the sum over channels of the template there times that view at ``(y + dy, x + dx)``. Nothing is
    normalised. Gradients reach both feature maps and the quad.

    Args:
        template: ``(..., C, h, w)``, floating point or uint8.
        image: ``(..., C, H, W)``, likewise.
        quad: ``(..., 4, 2)``: where the template's outline lies in the image.
        radius: the largest offset, in the template's pixels.
        index: ``(K,)``: which of B images each of K quads lies in. Without it, batches broadcast.
        spatial_scale: the image's resolution over that in which the quad is given, such as 1/8
            for a feature map; one number, or one for its height and one for its width.
        on_invalid: ``"raise"``, ``"mask"`` (zeros) or ``"ignore"``.

    Returns:
        ``(..., (2 * radius + 1) ** 2, h, w)``: float64 if a feature map is, and else float32.

    Example:
        >>> image = torch.arange(9.0).view(1, 3, 3)
        >>> tp.correlate(torch.ones(1, 1, 1), image, tp.outline((1, 1)) + 1, 1).flatten().tolist()
        [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0]
    """
    check_is_tensor("template", template)
    check_is_tensor("image", image)
    (quad,), _ = as_exact(image, quad=quad)
    check_vertices("quad", quad, "quad")
    radius = as_count("radius", radius)
    template, image = as_features(template, image, 2)
    (height, width), side = template.shape[-2:], 2 * radius + 1
    size, index = (height + side - 1, width + side - 1), as_index(index, image)
    images = image.shape[:-3] if index is None else ()
    batch = broadcast(template=template.shape[:-3], quad=quad.shape[:-2], image=images)
    check_fits((*batch, side * side, height, width), template)
    ends = outline_like((height, width), quad) + radius, rescaled(quad, spatial_scale)
    with one_wait(image):
        matrix, valid = solve(*ends, on_invalid, ("", "quad"), wide=True)
        if index is not None and matrix.ndim == 2:
            matrix = matrix.expand(*template.shape[:-3], 3, 3)
        image = image.double() if template.dtype == torch.float64 else image
        options = Options(unrounded=True)
        view = cast(
            Tensor, resample(image, matrix, valid, "quad", size, options, index, on_invalid)
        )
    return operators.correlate.prepare(batch, (3, 3), side=side).run(template, view)[0]
