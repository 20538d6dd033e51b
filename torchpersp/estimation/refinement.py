"""Gauss-Newton steps on features, which a network can be trained through."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..arguments.conversion import (
    TensorLike,
    as_geometry,
    check_choice,
    check_vertices,
)
from ..arguments.precision import as_exact
from ..arguments.sizes import as_count
from ..arguments.validation import OnInvalid, or_else
from ..backends import operators
from ..base.algebra import identity, times
from ..base.batches import Shape, broadcast, count_of, unexpanded
from ..base.motions import MOTIONS, Motion, centred_corners, generators
from ..base.small_tensors import cached_when_eager, constant
from ..base.specs import is_dense
from ..base.tracing import can_read, is_free_to_read, widened
from ..geometry.matrices import inverse, solve
from ..imaging.checks import as_features, as_weights, check_is_tensor, shape_of_weights
from ..imaging.cropping import as_scales, rescaled
from ..imaging.pairing import as_index, prepare_pairing

_NO_BETTER = 0.9  # of the cost of a blank image: a match that costs more fixes nothing


class Refined(NamedTuple):
    """What `refine` found."""

    vertices: Tensor
    """``(..., 4, 2)`` or ``(..., 8, 3)``, in the units in which they were given."""
    cost: Tensor
    """``(...)``: the weighted mean of the squared error there, or with `delta` of Huber's loss. It
    is infinite if nothing of the template lies in the image."""
    covariance: Tensor
    """``(..., 8, 8)`` or ``(..., 24, 24)``: of the flattened vertices, if what is left of the error
    is independent noise on the image's pixels. It has no gradient."""


@cached_when_eager
def _generators(motion: Motion, d: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return constant(generators(motion, d), dtype, device)


def _basis(homography: Tensor, motion: Motion, scales: Tensor | None) -> Tensor:
    """The motion's generators, which act on the given vertices, as they act on the template.

    Seen from the shape's centre, the start is its Jacobian there after a pure tilt. An affine
    change is the same with or without that Jacobian, and without it thin shapes are no harder.
    """
    d = homography.shape[-1] - 1
    flat = _generators(motion, d, homography.dtype, homography.device)
    if motion == "perspective":
        return flat
    tops, bottom = (homography / homography[..., d:, d:]).split([d, 1], -2)
    tops = tops if scales is None else tops / scales[:, None]
    tops = tops - tops[..., d:] * bottom
    if motion == "affine":
        tops = identity(d + 1, homography)[:d].expand_as(tops)
    start = torch.cat([tops, bottom], -2)[..., None, :, :]
    return times(times(inverse(start), flat.view(-1, d + 1, d + 1)), start).flatten(-2)


def _as_damping(damping: float | TensorLike, homography: Tensor) -> Tensor:
    if not isinstance(damping, (int, float)):
        return as_geometry(homography, "vertices", damping=damping)[0].to(homography.dtype)
    if not 0 <= damping < math.inf:
        raise ValueError(f"damping must be 0 or more, such as 0.001, not {damping!r}")
    return constant(float(damping), homography.dtype, homography.device)


def _dense(images: Tensor, d: int) -> Tensor:
    """With contiguous channels, as the kernels need; what was expanded is not copied for each."""
    own = unexpanded(images, d + 1)
    return (
        images
        if can_read(own) and is_dense(own, own.ndim - d)
        else own.contiguous().expand(images.shape)
    )


def _cost_of_blank(template: Tensor, weights: Tensor | None, delta: float, d: int) -> Tensor:
    """That of an image with one colour, the template's own mean. What is not finite is left out."""
    values, axes = unexpanded(template.detach(), d + 1).flatten(-d), (-2, -1)
    if weights is None and delta == math.inf and values.numel():
        spread = torch.linalg.vector_norm(values - values.mean(-1, keepdim=True), dim=axes)
        variance = spread.square() / count_of(values.shape[-2:])  # `var` takes ten times as long
        if not is_free_to_read(variance) or math.isfinite(variance.sum()):
            return variance
    values = values.nan_to_num(torch.nan, torch.nan, torch.nan)
    if weights is None:
        errors = (values - values.nanmean(-1, keepdim=True)).abs()
        return _loss(errors, delta).nanmean(axes)
    weights = unexpanded(weights.detach(), d + 1).flatten(-d).where(values == values, 0)
    mean = (weights * values).nansum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
    return (weights * _loss((values - mean).abs(), delta)).nansum(axes) / weights.sum(axes)


def _loss(errors: Tensor, delta: float) -> Tensor:
    if delta == math.inf:
        return errors.square()
    held = errors.clamp(max=delta)
    return held * (errors - held / 2)


def _loosened(covariance: Tensor, start: Tensor, is_blank: Tensor) -> Tensor:
    """Where nothing fixes the vertices, each may be off by about half the shape's extent."""
    if not start.numel() or (is_free_to_read(is_blank) and not is_blank.any()):
        return covariance
    variance = start.var(-2, correction=0).amax(-1)
    unit = identity(covariance.shape[-1], covariance)
    return covariance + (is_blank * variance)[..., None, None] * unit


def _check_sides(name: str, size: Shape) -> None:
    if any(side < 2 for side in size):
        raise ValueError(f"{name} must be at least 2 pixels a side, but is {tuple(size)}")


def refine(
    template: Tensor,
    image: Tensor,
    vertices: TensorLike,
    *,
    steps: int = 5,
    weights: TensorLike | None = None,
    motion: Motion = "perspective",
    damping: float | TensorLike = 1e-3,
    delta: float | None = None,
    index: TensorLike | None = None,
    spatial_scale: float | Sequence[float] = 1,
    on_invalid: OnInvalid = "raise",
) -> Refined:
    """Move vertices until the image there looks like the template, by damped Gauss-Newton steps.

    It lowers the squared difference, over all channels, between `template` and
    ``rectify(image, vertices, template's size)``. It is a layer: gradients reach the template, the
    image, the start, the weights and the damping, through the steps as they were taken. The start
    must be within about the size of the features' detail; `align` searches farther.

    What lies outside the image or is not finite is left out. The vertices stay valid: a step that
    would flatten them is not taken.

    Args:
        template: ``(..., C, h, w)``, or with cuboids ``(..., C, d, h, w)``; of floats or uint8.
        image: likewise, of any size.
        vertices: quads ``(..., 4, 2)`` or cuboids ``(..., 8, 3)``: where the template's outline
            roughly lies in the image.
        steps: how many; with 0 it only measures the start.
        weights: not negative, and broadcasting to ``(..., 1, h, w)`` of the template.
        motion: the kind of map that takes the start to the result: ``"perspective"``,
            ``"affine"``, ``"similarity"``, ``"rigid"`` or ``"translation"``.
        damping: added to the diagonal of each step's equations, as a share of it. It may be a
            tensor ``(...)`` that learns, in which what is negative counts as 0.
        delta: the error in one channel at which the loss turns from square to linear (Huber's).
        index: ``(K,)``: which of B images each of K shapes lies in. Without it, batches broadcast.
        spatial_scale: the image's resolution over that in which the vertices are given, such as
            1/8 for a feature map; one number, or one for each side in the order of a size.
        on_invalid: for the start: ``"raise"``, ``"mask"`` (it is returned, with a cost of 0, an
            infinite covariance and no gradient) or ``"ignore"``. Only the first waits for a GPU.

    Example:
        >>> image = tp.rectify(torch.rand(4, 8, 8), tp.outline((8, 8)), (48, 48), mode="bicubic")
        >>> truth = tp.outline((24, 24)) + 12
        >>> found = tp.refine(tp.rectify(image, truth, (24, 24)), image, truth + 1.5)
        >>> bool((found.vertices - truth).abs().max() < 0.01)
        True
    """
    check_is_tensor("template", template)
    check_is_tensor("image", image)
    (start,), rounding = as_exact(image, vertices=vertices)
    d = check_vertices("vertices", start)
    if d > 2:
        check_vertices("vertices", start, "cuboid")
    check_choice("motion", motion, MOTIONS)
    steps = as_count("steps", steps)
    if delta is not None and not 0 < delta < math.inf:
        raise ValueError(f"delta must be a positive number or None, not {delta!r}")
    template, image = as_features(template, image, d, same_range=True)
    size, factors = template.shape[-d:], as_scales(spatial_scale, d)
    _check_sides("template", size)
    _check_sides("image", image.shape[-d:])

    ends = centred_corners(d, start), rescaled(start, spatial_scale)
    homography, valid = solve(*ends, on_invalid, ("", "vertices"), wide=True)
    homography, index = widened(homography), as_index(index, image)
    damping = _as_damping(damping, homography)
    if weights is not None:
        weights = as_weights(weights, template)
        weights = _dense(weights.expand(shape_of_weights(weights, size)), d)
    batch = broadcast(
        vertices=start.shape[:-2],
        template=template.shape[: -d - 1],
        image=image.shape[: -d - 1] if index is None else (),
        weights=() if weights is None else weights.shape[: -d - 1],
        damping=damping.shape,
    )
    pairing = prepare_pairing(image, d, index, "vertices", batch, on_invalid)
    index, valid = pairing.run(image, index, valid)
    limit, pictures = math.inf if delta is None else float(delta), (_dense(template, d), image)
    scales = (
        None
        if factors is None
        else constant(factors, homography.dtype, homography.device).expand(d)
    )

    basis = _basis(homography, motion, scales)
    step = operators.refine.prepare(batch, (d + 1, d + 1, 2, 2, 0, d + 1), delta=limit)
    for _ in range(steps):
        homography, _ = step.run(*pictures, homography, basis, damping, weights, index)
    assess = operators.assess.prepare(batch, (d + 1, d + 1, 2, 2, d + 1), delta=limit)
    cost, covariance, _ = assess.run(*pictures, homography, basis.detach(), weights, index)
    project = operators.project.prepare(batch, (2, 2))
    found, _ = project.run(homography, centred_corners(d, homography), None, None, None)
    if scales is not None:
        found, each = (found + 0.5) / scales - 0.5, scales.repeat(2**d)
        covariance = covariance / (each[:, None] * each)
    # The covariance takes its slopes from the template, which says nothing if the image has none.
    is_blank = cost > _NO_BETTER * _cost_of_blank(template, weights, limit, d)
    covariance = _loosened(covariance, start.detach(), is_blank)
    if valid is not None:
        found = or_else(valid, found, start.detach())
        cost = or_else(valid, cost, 0, rank=0)
        covariance = or_else(valid, covariance, torch.inf)
    found, covariance = rounding.points((found.to(start.dtype), covariance.to(start.dtype)))
    return Refined(found, cost, covariance)
