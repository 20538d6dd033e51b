"""A box filter over each output pixel's footprint, at bounded cost.

The footprint is the parallelogram whose *sides* are the map's derivatives along the output's axes.
A side that *spans* L pixels is cut into cells one pixel long, inwards from both ends, with a
*probe* in each. The two innermost cells are partial, so the result is continuous in L; it is the
exact box mean when L is whole, and the plain sample when L <= 1.

The probes number less than the *load*, the product of L + 1 over the sides. As the load passes from
3/4 of the budget to all of it, the pixel *overflows* into the next level of a pyramid, where spans
are half as long. So at most two levels have a *share* in a pixel. The budget may go to one long
side, which is what keeps a thin footprint sharp across its width.
"""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from .interpolate import interpolate
from .pyramid import halve

_LEVELS = 20
_PROBES_AT_ONCE = 2**21


def _overflow(lengths: Tensor, spacing: Tensor, budget: int) -> Tensor:
    load = reduce(torch.mul, ((lengths / spacing).clamp(min=1) + 1).unbind())
    part = load * (4 / budget) - 3
    return torch.where((part > 0) & (part < 1), part, part.detach().clamp(0, 1))


def _probes(spans: Tensor, numbers: Tensor) -> tuple[list[Tensor], Tensor]:
    """The numbered probes' shifts along each side, as fractions of it, and their weights."""
    shifts, weight = [], torch.ones_like(spans[0])
    for span in spans:
        # Rounding must not cost a further probe when the span is a whole number.
        count = (span.detach() * (1 - 8 * torch.finfo(span.dtype).eps)).ceil()
        span = torch.minimum(span.detach(), count) + (span - span.detach())
        n, numbers = numbers % count, (numbers / count).floor()
        reach, is_left = span / 2 - (n / 2).floor(), n % 2 == 1
        shift = torch.where(reach > 0.5, reach - 0.5, 0) / span
        shifts.append(torch.where(is_left, -shift, shift))
        both_halves = ~is_left & (n == count - 1)  # they meet at the centre
        weight = weight * torch.where(reach <= 1, reach, 1) * (1 + both_halves) / span
    return shifts, weight.where(numbers == 0, 0)


def filtered(
    image: Tensor,
    index: Tensor,
    positions: Sequence[Tensor],
    sides: Tensor,
    live: Tensor,
    fill: Tensor,
    mode: str,
    padding: str,
) -> Tensor:
    """Like `interpolate`, with `sides` ``(d, d, K, 1, P)``: output axis, then image axis."""
    d, real, device = len(positions), sides.dtype, sides.device
    budget = 64 if d == 2 else 192
    levels = [image.to(real)]
    while max(levels[-1].shape[2:]) > 1:
        levels.append(halve(levels[-1], real))
    packed = torch.cat([level.flatten(2) for level in levels], 2)
    extents = torch.tensor([level.shape[:1:-1] for level in levels], device=device)
    starts = extents.prod(1).cumsum(0) - extents.prod(1)
    channels = torch.arange(image.shape[1], device=device)[:, None]

    # Below one pixel a length does not matter, and the root has no derivative at zero.
    lengths = sides.square().sum(1).clamp(0.25, 4.0**_LEVELS).sqrt()
    finer = torch.zeros_like(lengths[0], dtype=torch.int64)
    for level in range(_LEVELS):
        finer = finer + (_overflow(lengths.detach(), lengths.new_full((), 2**level), budget) >= 1)
    passed_on = _overflow(lengths, finer.to(real).exp2(), budget)

    def at_level(level: Tensor, share: Tensor, slots: int) -> Tensor:
        spans = lengths / level.to(real).exp2()
        spans = torch.where(spans > 1, spans, 1)
        stored = level.clamp(max=len(levels) - 1)
        extent = extents[stored].unbind(-1)
        chunk = max(1, min(slots, _PROBES_AT_ONCE // max(1, live.numel() * image.shape[1])))
        start, *bounds = (t.repeat_interleave(chunk, -1) for t in (starts[stored], *extent))

        def fetch(indices: list[Tensor]) -> Tensor:
            offset = indices[-1]
            for i, side in zip(indices[-2::-1], bounds[-2::-1]):
                offset = offset * side + i
            return packed[index[:, None, None], channels, start + offset]

        total = torch.zeros_like(share)
        for first in range(0, slots, chunk):
            numbers = torch.arange(first, first + chunk, dtype=real, device=device)
            shifts, weight = _probes(spans[..., None], numbers)
            probes = []
            for a, x in enumerate(positions):
                x = x[..., None] + sum(s * side[a, ..., None] for s, side in zip(shifts, sides))
                ratio = (extent[a].to(real) / image.shape[-1 - a])[..., None]
                probes.append((x * ratio + (ratio - 1) / 2).flatten(-2))
            weight = weight * share[..., None]
            used = (live[..., None] & (weight > 0)).flatten(-2)
            values = interpolate(fetch, probes, bounds, used, fill, mode, padding)
            total = total + (values.where(used, 0).unflatten(-1, (-1, chunk)) * weight).sum(-1)
        return total

    result = at_level(finer, 1 - passed_on, budget) + at_level(
        finer + 1, passed_on, budget * 9 // 16
    )
    return torch.where(live, result, fill)
