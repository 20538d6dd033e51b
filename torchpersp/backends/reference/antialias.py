"""Antialiasing: a box filter over each output pixel's footprint, at bounded cost.

The footprint is the parallelogram whose *sides* are the columns of the map's Jacobian. A side that
*spans* L pixels is cut into cells one pixel long, inwards from both ends, with one sample, or
*probe*, in each. The two innermost cells are partial, so the result is continuous in L. It is the
exact box mean when L is whole, and the plain sample when L <= 1.

The number of probes is less than the *load*, the product of L + 1 over the sides. As the load
passes from 3/4 of the budget to all of it, the pixel *overflows* into the next level of a mipmap
pyramid, where spans are half as long. So at most two levels have a *share* in a pixel. The budget
may go to one long side, which keeps a thin footprint sharp across its width.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ...base.constants import LONGEST_SIDE, PROBES_IN_IMAGE, PROBES_IN_VOLUME
from ...base.small_tensors import constant
from ...base.tracing import can_read, is_free_to_read
from ...base.weighting import weighted
from .interpolate import Edges, interpolate, picked, reader
from .pyramid import halve

_LEVELS = 20
_PROBES_AT_ONCE = 2**21
_MOST_PARTS = 64  # Each part costs a pass over the image's gradient.


def _overflow(lengths: Tensor, spacing: Tensor, budget: int) -> Tensor:
    load = reduce(torch.mul, ((lengths / spacing).clamp(min=1) + 1).unbind())
    part = load * (4 / budget) - 3
    return torch.where((part > 0) & (part < 1), part, part.detach().clamp(0, 1))


def probes_of(spans: Tensor, numbers: Tensor) -> tuple[list[Tensor], Tensor]:
    """The numbered probes' shifts along each side, as fractions of it, and their weights."""
    shifts, weight = [], torch.ones_like(spans[0])
    for span in spans:
        # Rounding must not cost a further probe when the span is a whole number.
        count = (span.detach() * (1 - 8 * torch.finfo(span.dtype).eps)).ceil()
        span = torch.minimum(span.detach(), count) + (span - span.detach())
        later = (numbers / count).floor()
        n, numbers = numbers - later * count, later
        cell = (n / 2).floor()
        reach, is_left = span / 2 - cell, n > 2 * cell
        shift = torch.where(reach > 0.5, reach - 0.5, 0) / span
        shifts.append(torch.where(is_left, -shift, shift))
        # The two innermost cells meet at the centre, and share this probe.
        both_halves = ~is_left & (n == count - 1)
        weight = weight * torch.where(reach <= 1, reach, 1) * (1 + both_halves) / span
    return shifts, weight.where(numbers == 0, 0)


class _Pyramid:
    """The images that `index` picks, without a copy, and their coarser levels up to `top`."""

    def __init__(self, image: Tensor, index: Tensor, top: int, real: torch.dtype) -> None:
        self.size, self.finest = image.shape[:1:-1], reader(image, index, real)
        if top and can_read(image) and len(index) < len(image):
            image, index = picked(image, (index,)), torch.arange(len(index), device=index.device)
        levels = [image]
        while len(levels) <= top and max(levels[-1].shape[2:]) > 1:
            levels.append(halve(levels[-1], real))
        extents = constant(tuple(tuple(x.shape[:1:-1]) for x in levels), torch.int64, index.device)
        self.extents, counts = extents, extents.prod(1)
        self.starts, self.coarser = counts.cumsum(0) - counts - counts[:1], None
        if levels[1:]:
            self.coarser = reader(torch.cat([x.flatten(2) for x in levels[1:]], 2), index, real)

    def at(self, level: Tensor) -> tuple[Callable[[list[Tensor]], Tensor], Sequence[Tensor]]:
        """A `fetch` function for `interpolate` that reads each probe's level, and that level's
        size.
        """
        level = level.clamp(max=len(self.extents) - 1)
        sides, start = self.extents[level].unbind(-1), self.starts[level]

        def fetch(indices: list[Tensor]) -> Tensor:
            if self.coarser is None:
                return self.finest(indices)
            offset = indices[-1]
            for i, side in zip(indices[-2::-1], sides[-2::-1]):
                offset = offset * side + i
            finest = self.finest([i * (level == 0) for i in indices])
            return finest.where(level == 0, self.coarser([(start + offset) * (level > 0)]))

        return fetch, sides


def levels_of(sides: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The sides' lengths, the finest level that has a share in each pixel, and the next one's
    share.
    """
    budget = PROBES_IN_IMAGE if len(sides) == 2 else PROBES_IN_VOLUME
    # Below one pixel a length does not matter, and the root has no derivative at zero.
    lengths = sides.square().sum(1).clamp(0.25, float(LONGEST_SIDE) ** 2).sqrt()
    spacings = constant(tuple(2**n for n in range(_LEVELS)), lengths.dtype, lengths.device)
    if is_free_to_read(lengths) and lengths.numel():
        spacings = spacings[spacings < lengths.detach().nan_to_num(0).max()]
    full = _overflow(lengths.detach()[..., None], spacings, budget) >= 1
    finer = full.sum(-1)
    return lengths, finer, _overflow(lengths, finer.to(lengths.dtype).exp2(), budget)


def filtered(
    image: Tensor,
    index: Tensor,
    positions: Tensor,
    sides: Tensor,
    live: Tensor,
    mode: str,
    edges: Edges,
) -> Tensor:
    """Like `interpolate`, but averaged over each footprint. `positions` is ``(d, K, 1, P)``.

    `sides` is ``(d, d, K, 1, P)``: first the output's axis, and then the image's.
    """
    d, real, channels = len(positions), sides.dtype, image.shape[1]
    budget = PROBES_IN_IMAGE if d == 2 else PROBES_IN_VOLUME
    lengths, finer, passed_on = levels_of(sides)
    # Where reading values needs no wait, leave out the levels and the probes that no pixel has.
    sparing, top = is_free_to_read(live) and live.numel() > 0, _LEVELS + 1
    if sparing:
        top = int(((finer + (passed_on > 0)) * live).max())
    pyramid, whole = _Pyramid(image, index, top, real), not image.is_floating_point()

    def at_level(slots: int, level: Tensor, share: Tensor, *pixels: Tensor) -> Tensor:
        positions, sides, lengths, live = pixels
        spans = lengths / level.to(real).exp2()
        spans = torch.where(spans > 1, spans, 1)
        if sparing:
            slots = min(slots, int((spans.detach().ceil().prod(0) * (live & (share > 0))).max()))
        chunk = max(1, min(slots, _PROBES_AT_ONCE // max(1, live.numel() * channels)))
        fetch, bounds = pyramid.at(level[..., None].expand(*level.shape, chunk).flatten(-2))
        total = torch.zeros_like(share)
        for first in range(0, max(slots, 1), chunk):
            numbers = torch.arange(first, first + chunk, dtype=real, device=level.device)
            shifts, weight = probes_of(spans[..., None], numbers)
            probes = []
            for a, x in enumerate(positions.unbind()):
                x = x[..., None] + sum(s * side[a, ..., None] for s, side in zip(shifts, sides))
                ratio = bounds[a].to(real) / pyramid.size[a]
                probes.append(x.flatten(-2) * ratio + (ratio - 1) / 2)
            weight = weight * share[..., None]
            used = (live[..., None] & (weight > 0)).flatten(-2)
            values = interpolate(fetch, probes, bounds, used, mode, edges, whole).where(used, 0)
            parts = weighted(values.unflatten(-1, (-1, chunk)), weight, whole)
            total = total + parts.sum(-1)
        return total

    def at_both(finer: Tensor, passed_on: Tensor, *pixels: Tensor) -> Tensor:
        coarser = at_level(budget * 9 // 16, finer + 1, passed_on, *pixels)
        return at_level(budget, finer, 1 - passed_on, *pixels) + coarser

    inputs = finer, passed_on, positions, sides, lengths, live
    parts = (
        min(_MOST_PARTS, budget * live.numel() * channels // _PROBES_AT_ONCE)
        if can_read(live)
        else 0
    )
    if parts <= 1:
        return at_both(*inputs).where(live, edges.fill)
    # Autograd would keep every probe. With checkpoints it holds those of one part at a time.
    results = [
        checkpoint(at_both, *part, use_reentrant=False, preserve_rng_state=False)
        for part in zip(*(t.chunk(parts, -1) for t in inputs))
    ]
    return torch.cat(results, -1).where(live, edges.fill)
