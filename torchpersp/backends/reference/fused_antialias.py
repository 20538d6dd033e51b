"""The filter of antialias.py for exported programs, through `grid_sample`.

The number of probes is a size that the program reads from the values, so a pixel takes only as many
as the largest footprint has. The coarser levels lie side by side in one image, the *atlas*, which
is built only if some pixel needs it.
"""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ...base.constants import PROBES_IN_IMAGE
from ...base.tracing import assume
from . import fused
from .antialias import levels_of, probes_of
from .pyramid import halve


def _level_sizes(height: int, width: int) -> list[tuple[int, int]]:
    """The sizes of the levels after the image itself, down to one pixel."""
    sizes = [((height + 1) // 2, (width + 1) // 2)]
    while max(sizes[-1]) > 1:
        sizes.append(((sizes[-1][0] + 1) // 2, (sizes[-1][1] + 1) // 2))
    return sizes


def _atlas(image: Tensor, sizes: list[tuple[int, int]], padding: str) -> Tensor:
    """All the coarser levels in one image. Each has a rim of one pixel, which holds its padding."""
    parts = []
    for height, _ in sizes:
        image = halve(image, torch.float32)
        rimmed = F.pad(image, (1, 1, 1, 1), "constant" if padding == "zeros" else "replicate")
        parts.append(F.pad(rimmed, (0, 0, 0, sizes[0][0] - height)))
    return torch.cat(parts, 3)


def _averaged(
    padding: str,
    sampler: fused.Sampler,
    image: Tensor,
    positions: Tensor,
    sides: Tensor,
    spans: Tensor,
    share: Tensor,
    bounds: Tensor | None = None,
) -> Tensor:
    """One level's part of the result. `bounds` are the least and the greatest coordinates."""
    spans, count = spans.clamp(min=1), PROBES_IN_IMAGE
    # The other sampler runs inside `torch.cond`, which needs fixed sizes.
    if sampler is fused.plain:
        across, down = spans.detach().ceil()
        count = (across * down).where(share > 0, 0).max().clamp(2, count).long().item()
        assume(count >= 2)
    numbers = torch.arange(count, device=spans.device).to(spans.dtype)
    shifts, weights = probes_of(spans[..., None], numbers)
    places = (
        positions[..., None] + shifts[0] * sides[0, ..., None] + shifts[1] * sides[1, ..., None]
    )
    if bounds is not None:
        places = places.maximum(bounds[0, ..., None]).minimum(bounds[1, ..., None])
    grid = fused.grid_of_positions(places.unbind(), image.shape[:1:-1])
    values = sampler(image.float(), grid.float(), "bilinear", padding)
    weights = (weights * share[..., None])[:, None]
    return (values * weights).where(weights > 0, 0).sum(3)


def filtered(image: Tensor, positions: Tensor, sides: Tensor, live: Tensor, padding: str) -> Tensor:
    """The antialiased values ``(K, C, P)``, and 0 where a pixel is not `live`.

    `positions` is ``(2, K, P)``, and `sides` is ``(2, 2, K, P)``: first the output's axis, and then
    the image's. `padding` is "zeros" or "border".
    """
    if image.shape[0] == 1 and live.shape[0] != 1:  # All items' pixels are read as one item's.
        long = positions.flatten(1)[:, None], sides.flatten(2)[:, :, None], live.flatten()[None]
        return filtered(image, *long, padding)[0].unflatten(1, live.shape).transpose(0, 1)
    lengths, finer, passed_on = levels_of(sides)
    kept, passed_on = (1 - passed_on) * live, passed_on * live
    total = fused.carefully(
        partial(_averaged, padding), image, positions, sides, lengths, kept * (finer == 0)
    )

    height, width = (int(side) for side in image.shape[2:])
    sizes = _level_sizes(height, width)
    lefts = [sum(w + 2 for _, w in sizes[:n]) for n in range(len(sizes) + 1)]
    table = lengths.new_tensor([(w, h, left, 0) for (h, w), left in zip(sizes, lefts)])
    # A pixel's two levels are sampled as if they were two pixels.
    levels, shares = torch.cat([finer, finer + 1], 1), torch.cat([kept * (finer > 0), passed_on], 1)
    atlas = torch.cond(
        shares.detach().max() > 0,
        lambda image: _atlas(image, sizes, padding).contiguous(),
        lambda image: image.new_zeros((*image.shape[:2], sizes[0][0] + 2, lefts[-1])),
        (image.float(),),
    )
    positions, sides, lengths = (torch.cat([t, t], -1) for t in (positions, sides, lengths))
    extent, start = table[(levels - 1).clamp(0, len(sizes) - 1)].permute(2, 0, 1).split(2)
    ratio = extent / lengths.new_tensor([width, height])[:, None, None]
    given = (
        (positions + 0.5) * ratio + (start + 0.5),
        sides * ratio,
        lengths / levels.to(lengths.dtype).exp2(),
    )
    bounds = torch.stack([start, start + extent + 1])
    coarser = fused.carefully(partial(_averaged, "border"), atlas, *given, shares, bounds)
    return total + coarser.unflatten(2, (2, -1)).sum(2)
