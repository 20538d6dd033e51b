"""How well a template matches at every shift from its place. The other peaks are its rivals."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.algebra import chained
from ...base.constants import TINY
from .fields import Kind

_OWN_PEAK = 2  # A peak within this many pixels of no shift is the match itself.
# A shift that overlaps less than this fraction of the match's energy has its correlation reduced.
_LEAST_ENERGY = 0.5
_NOTHING = 1e-4  # A smaller correlation is rounding error, at a shift where nothing overlaps.
_REPEAT = 0.8  # If a match correlates this well, a rival that equals it is a true repeat.
# One peak is clearly nearer, or clearly better, than another at these ratios.
_NEARER, _BETTER = 1.25, 1.25
# The height of a peak between whole pixels is known only to within this.
_HEIGHT_ERROR = {"directions": 0.25, "edges": 0.25, "gradients": 0.05}


class Surface(NamedTuple):
    """The correlations of K templates at N shifts."""

    shifts: Tensor  # (N, 2), as x and y
    rivals: Tensor  # (K, N): the height of a peak at each shift, or 0
    own: Tensor  # (K,): the correlation with no shift
    deviation: Tensor  # (K,): the root mean square of the correlations at all shifts


class Contest(NamedTuple):
    """The outcome of K matches against their rivals.

    If it is too close to call, both flags are false.
    """

    wins: Tensor
    loses: Tensor
    best: Tensor  # the correlation of the best rival
    shift: Tensor  # (K, 2): the shift to the rival that the match loses to


def quick_length(least: int) -> int:
    """A length of at least `least` whose Fourier transform is fast."""
    return min(k << max(0, math.ceil(math.log2(least / k))) for k in (8, 9, 10, 12, 14))


def _peaks(values: Tensor) -> Tensor:
    """Each local maximum's interpolated height, and 0 elsewhere, without the outermost pixels."""
    across = torch.maximum(torch.maximum(values[..., 2:], values[..., :-2]), values[..., 1:-1])
    most = torch.maximum(torch.maximum(across[:, 2:], across[:, :-2]), across[:, 1:-1])
    centre = values[:, 1:-1, 1:-1]
    before = centre - torch.stack([values[:, 1:-1, :-2], values[:, :-2, 1:-1]])
    after = centre - torch.stack([values[:, 1:-1, 2:], values[:, 2:, 1:-1]])
    # This is 8 times how far the parabolas through the neighbours rise above the centre.
    rise = ((before - after).square() / (before + after + TINY)).sum(0)
    return centre.add(rise, alpha=1 / 8).where(centre >= most, 0)


def surface_of(template: Tensor, surround: Tensor, half_turn: int = 0) -> Surface:
    """The normalised cross-correlation of fields with larger or equal ones, about their middles.

    The template may overhang by half its size. With a `half_turn` of 1 or -1 it is upside down, its
    vectors have that sign, and even its peak at no shift is a rival.
    """
    sides, outer = template.shape[2:], surround.shape[2:]
    if half_turn:
        template = torch.cat([half_turn * template[:, :2], template[:, 2:]], 1).flip(2, 3)
    # Like the products, a field's energy is weighted once by its own weights and once by the
    # other's.
    energies = [
        field[:, :2].square().sum(1, keepdim=True) / (field[:, 2:] + TINY)
        for field in (template, surround)
    ]
    lengths = [quick_length(m + n // 2) for n, m in zip(sides, outer)]
    ours = torch.fft.rfft2(torch.cat([template, energies[0]], 1), lengths)
    theirs = torch.fft.rfft2(torch.cat([surround[:, :2], energies[1], surround[:, 2:]], 1), lengths)
    products = theirs.mul_(ours.conj())
    products[:, 1] += products[:, 0]

    # These are the longest shifts, and so also the indices of no shift.
    down, across = (m // 2 for m in outer)
    first = [reach - (m - n) // 2 for reach, n, m in zip((down, across), sides, outer)]
    sums = torch.fft.irfft2(products[:, 1:], lengths).roll(first, (2, 3))
    sums = sums[..., : 2 * down + 1, : 2 * across + 1]
    least = _LEAST_ENERGY * sums[:, 1:, down, across, None, None].clamp(min=TINY**0.5)
    values = sums[:, 0] * torch.maximum(sums[:, 1:], least).prod(1).rsqrt_()
    overlapping = (values.abs() > _NOTHING).sum((1, 2)).clamp(min=1)
    deviation = (values.square().sum((1, 2)) / overlapping).sqrt()
    rivals = _peaks(values)
    if not half_turn:
        rows, columns = (slice(max(n - 1 - _OWN_PEAK, 0), n + _OWN_PEAK) for n in (down, across))
        rivals[:, rows, columns] = 0
    steps = (torch.arange(1 - n, n, dtype=sums.dtype, device=sums.device) for n in (down, across))
    shifts = torch.cartesian_prod(*steps).flip(1)
    return Surface(shifts, rivals.flatten(1), values[:, down, across], deviation)


def as_good(fit: Tensor, kind: Kind) -> Tensor:
    """The least correlation that is not clearly worse than `fit`.

    It is half of `fit`, or three times as far from 1, whichever is the higher.
    """
    return torch.maximum(fit / 2, 3 * fit.clamp(max=1) - (2 + _HEIGHT_ERROR[kind]))


def is_repeat(template: Tensor, view: Tensor) -> Tensor:
    """Whether two fields are so alike that a rival which equals this match is a true repeat.

    Their vectors must correlate along every direction. Two pages of print do so across their lines
    by chance, but not along them.
    """
    both = torch.cat([template[:, :2] * view[:, 2:], view[:, :2] * template[:, 2:]], 1).flatten(2)
    both = (
        both
        * (both.square().sum(2).view(-1, 2, 2).sum(2) + TINY)
        .rsqrt()
        .repeat_interleave(2, 1)[..., None]
    )
    products = chained(both, both.mT)
    excess = products[:, :2, 2:] + products[:, 2:, :2]
    excess = excess - _REPEAT * (products[:, :2, :2] + products[:, 2:, 2:])
    xx, xy, _, yy = excess.flatten(1).unbind(1)
    return (xx > 0) & (xx * yy > xy * xy)  # That is, the excess is positive definite.


def contest(surface: Surface, guess: Tensor | None, repeats: Tensor | None, kind: Kind) -> Contest:
    """Compare each match with its rivals. Among true `repeats`, the nearest to `guess` wins.

    `guess` ``(K, 2)`` is the shift from the match to the user's quad.
    """
    fit, (best, winner) = surface.own, surface.rivals.max(1)
    bar = as_good(torch.maximum(fit, best), kind)
    wins, loses = best < bar, (fit < bar) | (best > _BETTER * fit)
    if guess is not None and repeats is not None:
        x, y = surface.shifts.unbind(1)
        distances = (x - guess[:, :1]).square_() + (y - guess[:, 1:]).square_()
        distance, nearest = distances.where(surface.rivals > bar[:, None], torch.inf).min(1)
        own, is_tied = guess.square().sum(1), repeats & (fit > bar)
        wins |= is_tied & (distance > _NEARER**2 * own)
        loses = (distance < own).where(is_tied, loses)
        winner = nearest.where(repeats, winner)
    return Contest(wins, loses & ~wins, best, surface.shifts[winner])
