"""Finding a template in an image, from rough corners or from none.

From rough corners, search.py descends from coarse to fine on local contrast. With no corners, or
between two kinds of sensor, finding.py matches edges instead: keypoints.py and turns.py make its
guesses, and blocks.py improves them. Both routes end in verdict.py, which decides `converged`.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...arguments.conversion import (
    TensorLike,
    check_choice,
    check_vertices,
    common_device,
)
from ...arguments.precision import as_exact
from ...arguments.validation import POLICIES, OnInvalid, enforce, or_else
from ...backends.layout import blend_dtype
from ...base.algebra import without_autocast
from ...base.batches import Shape, broadcast, count_of, from_items, to_items
from ...base.motions import MOTIONS, Motion
from ...base.tracing import is_eager, refuse_export
from ...geometry.matrices import quad_to_quad
from ...geometry.vertices import is_valid, outline, outline_like
from ...imaging.checks import check_channels_first, check_image, check_is_tensor
from .finding import find, find_near, score_of
from .grey import colour_mixes, grey, mixed, with_presence
from .motions import nearest_quads
from .pictures import Pair, Picture, sent
from .scene import SMALLEST, Pictures, Scene, level_sizes
from .search import levels, rough_quads
from .verdict import Judge

# A CPU works on this many pixels at a time, since more would fall out of its cache.
_PIXELS_AT_ONCE = 2**20
Function = TypeVar("Function", bound=Callable[..., object])


class Alignment(NamedTuple):
    """What `align` returns."""

    quad: Tensor
    """``(..., 4, 2)``: where the template's outline lies in the image. Always valid."""
    matrix: Tensor
    """``(..., 3, 3)``: from the template's pixels to the image's."""
    score: Tensor
    """``(...)``: the correlation of the template with what the quad shows, from -1 to 1. With
    `multimodal`, that of their edges."""
    converged: Tensor
    """Bool ``(...)``: the match clearly beats chance and every rival, and it fixes the corners."""


def _in_inference_mode(function: Function) -> Function:
    """Run a search in inference mode, which makes each of its hundreds of small operations cheaper.

    A generator leaves the mode whenever it yields, so a user's callback does not run in it.
    """
    return torch.inference_mode()(function) if is_eager() else function


def _weights(mask: TensorLike, template: Tensor, batch: Shape) -> Tensor:
    """The user's mask as weights ``(..., 1, h, w)``, from 0 to 1."""
    if not isinstance(mask, Tensor):
        mask = torch.tensor(np.array(mask, np.float32), device=template.device)
    common_device({"template": template, "mask": mask})
    mask = mask[None] if mask.ndim == 2 else mask
    if (
        mask.shape[-3:] != (1, *template.shape[-2:])
        or broadcast(template=batch, mask=mask.shape[:-3]) != batch
    ):
        raise ValueError(
            f"mask must have shape (..., 1, h, w) or (h, w), like the template's "
            f"{tuple(template.shape[-2:])}, but has shape {tuple(mask.shape)}"
        )
    weights = mask.detach().float().nan_to_num(0).clamp(min=0)
    return weights / weights.amax((-2, -1), keepdim=True).clamp(min=1e-30)


def _picked(pictures: Tensor, batch: Shape) -> tuple[Tensor, Tensor]:
    """The pictures along one batch axis, and for each quad the index of its picture."""
    own = pictures.shape[:-3]
    numbers = torch.arange(count_of(own), device=pictures.device).view(own)
    return to_items(pictures, own, 3), to_items(numbers, batch, 0)


def _pictures(
    template: Tensor, weights: Tensor | None, image: Tensor, batch: Shape, may_wait: bool
) -> tuple[Pictures, Tensor, Tensor]:
    """The call's pictures, and for each quad the indices of its template and of its image."""
    if weights is not None:
        template = template.expand(torch.broadcast_shapes(template.shape, weights.shape))
        weights = to_items(weights, template.shape[:-3], 3)
    templates, own = _picked(template, batch)
    has_colours = template.shape[-3] == image.shape[-3] > 1
    mixes = colour_mixes(templates, weights, may_wait) if has_colours else None
    templates = with_presence(grey(templates, mixes), weights, may_wait)
    images = with_presence(grey(image) if mixes is None else image, None, may_wait)
    images, index = _picked(images, batch)
    return Pictures(templates, images, mixes, weights is not None, may_wait), own, index


def _start(
    quad: Tensor, motion: Motion, size: Shape, on_invalid: OnInvalid
) -> tuple[Tensor, Tensor]:
    """The nearest quads that this kind of motion can make, and flags for those that are valid."""
    start, valid = nearest_quads(quad, motion, size), is_valid(quad)
    if motion not in ("perspective", "affine"):
        one, other = (quad[..., 2:, :] - quad[..., :2, :]).unbind(-2)  # These are the diagonals.
        valid &= is_valid(start) & (one[..., 0] * other[..., 1] > one[..., 1] * other[..., 0])
    if on_invalid == "raise":
        mirrored = (
            f"quad{{}} shows the template mirrored, which motion={motion!r} cannot; give the "
            "corners clockwise from the template's top left, or use an affine motion"
        )
        enforce(valid, mirrored if motion not in ("perspective", "affine") else "", quad=quad)
    return start, valid


def _by_contrast(
    scene: Scene, valid: Tensor, report: Callable[[float, Tensor], object] | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Search from the scene's guesses, and return the quads, the scores and `converged`.

    `report` is called after each level, with the part done and the quads so far.
    """
    for level, found in enumerate(_in_inference_mode(levels)(scene), 1):
        if report is None and level < len(scene.sizes):
            continue
        corners = scene.found(found.homographies)
        kept = valid & is_valid(corners)
        quads = or_else(kept, corners, scene.quads)
        if report is not None:
            report(level / len(scene.sizes), quads)
    assert found.score is not None and found.converged is not None
    return quads, found.score.where(kept, 0), found.converged & kept


def _by_edges(
    scene: Scene, pair: Pair, is_guessed: bool, multimodal: bool
) -> tuple[Tensor, Tensor | float, Tensor | bool]:
    """Search by edges, and return what `_by_contrast` does.

    The scene has one quad, which is only a placeholder unless it `is_guessed`.
    """
    frame = outline_like(scene.size, pair.template.like)
    found: Tensor | None
    if is_guessed:
        starts = quad_to_quad(frame, rough_quads(scene)[0], on_invalid="mask")
        found = find_near(pair, starts, scene.motion)
    else:
        found = find(pair, scene.motion)
    if found is None:
        return scene.quads, 0, False
    corners, in_front = sent(found, frame)
    quads = nearest_quads(corners[None], scene.motion, scene.size).to(scene.quads.dtype)
    if not in_front.all() or not is_valid(quads):
        return scene.quads, 0, False
    scene = (
        scene if is_guessed else Scene(scene.pictures, scene.own, scene.index, quads, scene.motion)
    )
    homographies, converged = Judge(is_guessed, by_edges=True)(
        scene,
        scene.homographies_of(quads[:, None]),
        torch.zeros(1, dtype=torch.bool, device=quads.device),
    )
    kept = is_valid(corners := scene.found(homographies))
    quads = or_else(kept, corners, quads)
    maps = quad_to_quad(frame, quads.to(frame.dtype), on_invalid="ignore")
    return quads, score_of(pair, maps, multimodal), converged & kept


def align(
    template: Tensor,
    image: Tensor,
    quad: TensorLike | None = None,
    *,
    multimodal: bool = False,
    motion: Motion = "perspective",
    mask: TensorLike | None = None,
    progress: Callable[[float, Tensor], object] | None = None,
    on_invalid: OnInvalid = "raise",
) -> Alignment:
    """Find where a template lies in an image, from rough corners or from none.

    Rough corners may be off by about a quarter of the quad's size. Without them the template may
    be turned by any angle, be a quarter to four times as large, and be tilted by about 60 degrees;
    it may be a small part of the image, or a second photograph that overlaps it by a third.

    Brightness, contrast, uneven lighting and partial occlusion do not matter. The two pictures
    need not have the same dtype, range or number of channels; with the same number, a pattern of
    equally bright colours is seen too. Pixels that are NaN, or 1e35 or more in size, are left out.
    The result has no gradient.

    The template comes first here. `photometric_loss` takes the image first, and its `weights` are
    what `mask` is here.

    Args:
        template: ``(..., C, h, w)``, at least 8 pixels a side.
        image: ``(..., C, H, W)``. One image can serve many templates.
        quad: ``(..., 4, 2)``: roughly where the template's outline lies, from its top left. With
            None the whole image is searched, one pair at a time.
        multimodal: the two may come from different sensors or bands, or have inverted contrast.
            Only the directions of their edges are then compared, one pair at a time.
        motion: the kind of map from the template's pixels to the image's: ``"perspective"``,
            ``"affine"``, ``"similarity"``, ``"rigid"`` or ``"translation"``. The search starts from
            the quad of that kind that is nearest to `quad`.
        mask: ``(..., 1, h, w)`` or ``(h, w)``: which of the template's pixels count, or how much.
        progress: called now and then with the part done, up to 1, and the quads so far.
        on_invalid: for an invalid `quad`: ``"raise"``, or ``"mask"`` (the template's own outline,
            score 0, not converged). ``"ignore"`` is as ``"mask"``, since the result must be valid.

    Returns:
        Always look at `converged`: without it the quad is only the best guess. With it, twice each
        corner's standard error is under 3 pixels, 1.5 of the template's, or 1% of the quad's size;
        between different sensors, 7%. Among exact repeats the one nearest to `quad` counts.
    """
    for name, tensor in (("template", template), ("image", image)):
        check_is_tensor(name, tensor)
        check_image(name, tensor, 2)
        check_channels_first(name, tensor)
    common_device({"template": template, "image": image})
    is_guessed, by_edges = quad is not None, multimodal or quad is None
    if by_edges:
        refuse_export("align, with no guess or with multimodal,")
    if quad is None:
        quad = outline(template.shape[-2:], dtype=blend_dtype(image), device=image.device)
    (quad,), rounding = as_exact(image, quad=quad)
    check_vertices("quad", quad, "quad")
    check_choice("on_invalid", on_invalid, POLICIES)
    check_choice("motion", motion, MOTIONS)
    size = template.shape[-2:]
    if min(size) < SMALLEST:
        raise ValueError(f"template must be at least {SMALLEST} pixels a side, not {tuple(size)}")
    batch = broadcast(template=template.shape[:-3], image=image.shape[:-3], quad=quad.shape[:-2])
    frame = outline_like(size, quad)
    start, valid = _start(quad.detach(), motion, size, on_invalid)
    starts, valid = to_items(or_else(valid, start, frame), batch, 2), to_items(valid, batch, 0)
    weights = None if mask is None else _weights(mask, template, batch)
    may_wait = by_edges or on_invalid == "raise"
    with without_autocast(quad.device):
        pictures, own, index = _pictures(template, weights, image, batch, may_wait)

    quads, score = starts.clone(), starts.new_zeros(len(starts))
    converged, pixels = torch.zeros_like(valid), math.prod(level_sizes(*size)[-1])
    at_once = 1 if by_edges else max(1, _PIXELS_AT_ONCE // pixels if quad.is_cpu else len(starts))
    firsts = range(0, len(starts), at_once)
    # Consecutive quads often share a picture, so the last one's pyramid is kept.
    template_at = lru_cache(1)(lambda n: Picture(pictures.templates[n]))

    @lru_cache(1)
    def image_at(n: int, mix: int | None) -> Picture:
        mixes = None if pictures.mixes is None else pictures.mixes[mix]
        return Picture(mixed(pictures.images[n, None], mixes)[0])

    def report(part: slice, share: float, so_far: Tensor) -> None:
        quads[part] = so_far
        if progress is not None:
            done = (part.start // at_once + share) / len(firsts)
            progress(done, from_items(quads.clone(), batch))

    for first in firsts:
        part = slice(first, first + at_once)
        with without_autocast(quad.device):
            scene = Scene(pictures, own[part], index[part], starts[part], motion)
            if not by_edges:
                listener = None if progress is None else partial(report, part)
                quads[part], score[part], converged[part] = _by_contrast(
                    scene, valid[part], listener
                )
                continue
            if valid[first]:
                number = int(own[first])
                mix = None if pictures.mixes is None else number
                pair = Pair(template_at(number), image_at(int(index[first]), mix))
                quads[part], score[part], converged[part] = _in_inference_mode(_by_edges)(
                    scene, pair, is_guessed, multimodal
                )
        report(part, 1, quads[part])
    results = quads, quad_to_quad(frame, quads, on_invalid="ignore"), score, converged
    return rounding.points(Alignment(*(from_items(result, batch) for result in results)))
