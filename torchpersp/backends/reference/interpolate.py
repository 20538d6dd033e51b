"""Blending the pixels round each position."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.constants import TIE_CAP, TIE_SCALE
from ...base.weighting import is_surely_finite

TAPS = {"nearest": 1, "bilinear": 2, "bicubic": 4}


class Edges(NamedTuple):
    """What lies outside an image."""

    padding: str  # "constant", "border" or "reflection"
    fill: Tensor  # (C, 1): finite, in the dtype in which pixels are blended
    # (C, 1): flags for the channels that take "border" in place of "constant"
    bordered: Tensor | None = None


def nudged(x: Tensor, side: int | Tensor) -> Tensor:
    """A position for "nearest", increased a little so that a tie goes to the later pixel."""
    return x + side / (TIE_SCALE + TIE_CAP * side)


def _mirror(x: Tensor, side: int | Tensor) -> Tensor:
    """Reflect a coordinate back into the image, across its outline."""
    phase = x + 0.5
    phase = phase - 2 * side * (phase.detach() / (2 * side)).floor()
    folded = torch.where(phase > side, 2 * side - phase, phase) - 0.5
    return torch.where((x < -0.5) | (x > side - 0.5), folded, x)


def _blend(taps: Sequence[Tensor], t: Tensor) -> Tensor:
    if len(taps) == 1:
        return taps[0]
    if len(taps) == 2:
        return taps[0] + t * (taps[1] - taps[0])
    s = 1 - t  # This is Keys's cubic with A = -0.75, as in grid_sample and OpenCV.
    outer = -0.75 * t * s * (taps[0] * s + taps[3] * t)
    inner = [tap * ((1.25 * u - 2.25) * u * u + 1) for tap, u in ((taps[1], t), (taps[2], s))]
    return outer + inner[0] + inner[1]


def _blend_axes(taps: Tensor, fractions: Sequence[Tensor]) -> Tensor:
    for t in fractions:
        taps = _blend(taps.unbind(-4), t)
    return taps


def _blend_past_missing(taps: Tensor, fractions: Sequence[Tensor]) -> Tensor:
    """Blend taps so that NaN or infinity spoils only the values that give it weight.

    A value with such a tap, even of weight zero, has no derivative by its position.
    """
    finite, count = taps.isfinite(), taps.shape[0]
    whole, weights = finite, torch.ones_like(fractions[0])
    units = torch.eye(count, dtype=taps.dtype, device=taps.device)
    for axis, t in enumerate(fractions):
        weights = weights * _blend(units.view(count, count, *[1] * (axis + 3)).unbind(), t.detach())
        whole = whole.all(0)
    wild = (taps.where(~finite & (weights != 0), 0) * weights).sum(list(range(len(fractions))))
    return (
        _blend_axes(taps.where(finite, 0), [t.where(whole, t.detach()) for t in fractions]) + wild
    )


def interpolate(
    fetch: Callable[[list[Tensor]], Tensor],
    positions: Sequence[Tensor],
    sides: Sequence[int | Tensor],
    live: Tensor,
    mode: str,
    edges: Edges,
    finite: bool = False,
) -> Tensor:
    """Sample at d finite coordinates (x first), each ``(K, 1, P)``; the result is ``(K, C, P)``.

    Args:
        fetch: gives the pixels ``(..., K, C, P)`` at d integer coordinates ``(..., K, 1, P)``.
        positions: the coordinates.
        sides: the image's extent along each: numbers, or tensors like the positions.
        live: where there is anything to see.
        mode: a key of `TAPS`.
        edges: what lies outside.
        finite: the pixels are known to be.
    """
    count, indices, fractions = TAPS[mode], [], []
    padding, fill, bordered = edges
    reached, present = live, live
    for axis, (x, side) in enumerate(zip(positions, sides)):
        x = nudged(x, side) if count == 1 else x
        if padding == "constant":
            reached = reached & (x >= -count / 2) & (x <= side - 1 + count / 2)
        elif padding == "reflection":
            x = _mirror(x, side)
        x = torch.where(x > side + 2, side + 2, x).clamp(min=-3)
        first = (x.detach() + 0.5 if count == 1 else x.detach()).floor()
        fractions.append(x - first)
        steps = torch.arange(count, device=x.device).view(count, *[1] * (axis + 3))
        i = first.long() + (steps - 1 if count == 4 else steps)
        if padding == "constant":
            present = present & (i >= 0) & (i < side)
        elif padding == "reflection":
            i = torch.where(i < 0, -1 - i, torch.where(i >= side, 2 * side - 1 - i, i))
        indices.append(torch.where(i >= side, side - 1, i).clamp(min=0))
    if bordered is not None:
        reached, present = reached | (live & bordered), present | (live & bordered)
    taps = torch.where(present, fetch(indices), fill)
    plain = count == 1 or finite or is_surely_finite(taps)
    values = (_blend_axes if plain else _blend_past_missing)(taps, fractions)
    if count == 1 and values.is_floating_point():
        # The result must still depend on the positions, so that their gradient is zero and not
        # None.
        values = values.where(torch.ones_like(live), torch.stack(fractions).sum(0).to(values.dtype))
    return torch.where(reached, values, fill)


def picked(image: Tensor, where: tuple[Tensor, ...]) -> Tensor:
    """``image[where]``, which torch lacks for uint16."""
    if image.dtype == torch.uint16:
        return image.view(torch.int16)[where].view(torch.uint16)
    return image[where]


def reader(image: Tensor, index: Tensor, dtype: torch.dtype) -> Callable[[list[Tensor]], Tensor]:
    """A `fetch` for the images ``(B, C, ...)`` that `index` picks; it copies none of them."""
    if image.requires_grad:
        image = image.to(dtype)  # This keeps its gradient from being added up in half precision.
    planes = index[:, None, None], torch.arange(image.shape[1], device=image.device)[:, None]
    return lambda indices: picked(image, (*planes, *indices[::-1])).to(dtype)


def gather_and_blend(
    image: Tensor, index: Tensor, positions: Sequence[Tensor], live: Tensor, mode: str, edges: Edges
) -> Tensor:
    fetch, whole = reader(image, index, edges.fill.dtype), not image.is_floating_point()
    return interpolate(fetch, positions, image.shape[:1:-1], live, mode, edges, whole)
