"""Finding a template in an image, from rough corners."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...arguments.batches import Shape, broadcast, from_items, to_items
from ...arguments.conversion import (
    TensorLike,
    check_choice,
    check_vertices,
    common_device,
)
from ...arguments.precision import as_exact
from ...arguments.validation import POLICIES, OnInvalid, enforce, or_else
from ...base.algebra import without_autocast
from ...base.motions import MOTIONS, Motion
from ...geometry.matrices import quad_to_quad
from ...geometry.vertices import is_valid, shared_outline
from ...imaging.checks import check_image, check_is_tensor
from ...imaging.pairing import Maps, by_broadcasting
from .grey import grey, with_presence
from .motions import nearest_quads
from .scene import SMALLEST, Scene, level_sizes
from .search import levels

_PIXELS_AT_ONCE = 2**20  # on a CPU, where more would only fall out of the cache


class Alignment(NamedTuple):
    """What `align` returns."""

    quad: Tensor
    """``(..., 4, 2)``: where the template's outline lies in the image. Always valid."""
    matrix: Tensor
    """``(..., 3, 3)``: from the template's pixels to the image's."""
    score: Tensor
    """``(...)``: the correlation of the template with what the quad shows, from -1 to 1."""
    converged: Tensor
    """Bool ``(...)``: the match is beyond chance, it pins the corners down, and they settled."""


def _weights(mask: TensorLike, template: Tensor, batch: Shape) -> Tensor:
    """``(..., 1, h, w)``, from 0 to 1."""
    if not isinstance(mask, Tensor):
        mask = torch.tensor(np.array(mask, np.float32), device=template.device)
    common_device({"template": template, "mask": mask})
    mask = mask[None] if mask.ndim == 2 else mask
    if (
        mask.shape[-3:] != template.shape[-3:]
        or broadcast(template=batch, mask=mask.shape[:-3]) != batch
    ):
        raise ValueError(
            f"mask must have shape (..., 1, h, w) or (h, w), like the template's "
            f"{tuple(template.shape[-2:])}, but has shape {tuple(mask.shape)}"
        )
    weights = mask.detach().float().nan_to_num(0).clamp(min=0)
    return weights / weights.amax((-2, -1), keepdim=True).clamp(min=1e-30)


def _picked(pictures: Tensor, starts: Tensor, batch: Shape) -> tuple[Tensor, Tensor]:
    """Along one axis, with no copy for each quad; and each quad's."""
    pictures, index, _ = by_broadcasting(pictures, 2, Maps(starts, None, batch, "quad"))
    return pictures, torch.arange(len(starts), device=starts.device) if index is None else index


def _start(
    quad: Tensor, motion: Motion, size: Shape, on_invalid: OnInvalid
) -> tuple[Tensor, Tensor]:
    """The nearest quads of the kind of motion, and which can be used."""
    start, valid = nearest_quads(quad, motion, size), is_valid(quad)
    if motion not in ("perspective", "affine"):
        one, other = (quad[..., 2:, :] - quad[..., :2, :]).unbind(-2)  # the diagonals
        valid &= is_valid(start) & (one[..., 0] * other[..., 1] > one[..., 1] * other[..., 0])
    if on_invalid == "raise":
        mirrored = (
            f"quad{{}} shows the template mirrored, which motion={motion!r} cannot; give the "
            "corners clockwise from the template's top left, or use an affine motion"
        )
        enforce(valid, mirrored if motion not in ("perspective", "affine") else "", quad=quad)
    return start, valid


def align(
    template: Tensor,
    image: Tensor,
    quad: TensorLike,
    *,
    motion: Motion = "perspective",
    mask: TensorLike | None = None,
    progress: Callable[[float, Tensor], object] | None = None,
    on_invalid: OnInvalid = "raise",
) -> Alignment:
    """Refine rough corners until the quad shows the template.

    The corners may be off by about a quarter of the quad's size. Brightness, contrast, uneven
    lighting and partial occlusion do not matter. Channels are averaged, so the two images need not
    have the same number, nor the same dtype or range. Pixels that are NaN are left out. The result
    has no gradient.

    Args:
        template: ``(..., C, h, w)``, at least 8 pixels a side.
        image: ``(..., C, H, W)``. One image can serve many templates.
        quad: ``(..., 4, 2)``: roughly where the template's outline lies, from its top left.
        motion: the kind of map from the template's pixels to the image's: ``"perspective"``,
            ``"affine"``, ``"similarity"``, ``"rigid"`` or ``"translation"``. The search starts from
            the quad of that kind that is nearest to `quad`.
        mask: ``(..., 1, h, w)`` or ``(h, w)``: which of the template's pixels count, or how much.
        progress: called after each level with the part done, up to 1, and the quads so far.
        on_invalid: for an invalid `quad`: ``"raise"``, or ``"mask"`` (the template's own outline,
            score 0, not converged). ``"ignore"`` is as ``"mask"``, since the result must be valid.

    Returns:
        Always look at `converged`: without it the quad is only the best guess.
    """
    for name, tensor in (("template", template), ("image", image)):
        check_is_tensor(name, tensor)
        check_image(name, tensor, 2)
    common_device({"template": template, "image": image})
    (quad,), rounding = as_exact(image, quad=quad)
    check_vertices("quad", quad, "quad")
    check_choice("on_invalid", on_invalid, POLICIES)
    check_choice("motion", motion, MOTIONS)
    size = template.shape[-2:]
    if min(size) < SMALLEST:
        raise ValueError(f"template must be at least {SMALLEST} pixels a side, not {tuple(size)}")
    batch = broadcast(template=template.shape[:-3], image=image.shape[:-3], quad=quad.shape[:-2])
    frame = shared_outline(tuple(size), False, quad.dtype, quad.device)
    start, valid = _start(quad.detach(), motion, size, on_invalid)
    starts, valid = to_items(or_else(valid, start, frame), batch, 2), to_items(valid, batch, 0)
    template = grey(template)
    weights = None if mask is None else _weights(mask, template, batch)
    if weights is not None:
        template = template.expand(torch.broadcast_shapes(template.shape, weights.shape))
    templates, own = _picked(with_presence(template, weights), starts, batch)
    images, index = _picked(with_presence(grey(image)), starts, batch)

    quads, score = starts.clone(), starts.new_zeros(len(starts))
    converged, sizes = torch.zeros_like(valid), level_sizes(*size)
    at_once = max(1, _PIXELS_AT_ONCE // math.prod(sizes[-1]) if quad.is_cpu else len(starts))
    firsts = range(0, len(starts), at_once)
    for number, first in enumerate(firsts):
        part = slice(first, first + at_once)
        with without_autocast(quad.device):
            scene = Scene(
                templates, own[part], mask is not None, images, index[part], starts[part], motion
            )
            for level, found in enumerate(levels(scene), 1):
                if progress is None and level < len(sizes):
                    continue
                corners = scene.found(found.poses)
                kept = valid[part] & is_valid(corners)
                quads[part] = or_else(kept, corners, starts[part])
                if found.score is not None and found.converged is not None:
                    score[part], converged[part] = (
                        found.score.where(kept, 0),
                        found.converged & kept,
                    )
                if progress is not None:
                    done = (number + level / len(sizes)) / len(firsts)
                    progress(done, from_items(quads.clone(), batch))
    results = quads, quad_to_quad(frame, quads, on_invalid="ignore"), score, converged
    return rounding.values(Alignment(*(from_items(result, batch) for result in results)))
