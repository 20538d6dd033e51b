"""From the sums that a photometric loss's warps leave, to each item's results."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ....base import constants
from ...operators.photometric import PhotometricArgs, PhotometricOut, Statistics
from ...steps import Step
from .. import launchers
from ..core.common import Pointer, Strided, Value, advanced
from ..core.constants import LEAST_VARIANCE
from ..warp.pixels import holds_nan
from .comparison import MOMENT_SUMS, over

STATISTICS = tl.constexpr(len(Statistics._fields))
_BLANK = tl.constexpr(constants.BLANK_ROUNDINGS * torch.finfo(torch.float32).eps)
_AT_ONCE = tl.constexpr(launchers.THREADS)  # parts


@triton.jit
def _totals(sums: Pointer, parts: Value, about: tl.tuple, ZNCC: tl.constexpr) -> tl.tuple:
    """An item's sums without the shifts, in float64. Those of "zncc" are taken `about` new ones."""
    WIDTH: tl.constexpr = MOMENT_SUMS if ZNCC else 3
    totals = ()
    for _ in tl.static_range(7 if ZNCC else 3):
        totals = totals + (tl.zeros((_AT_ONCE,), tl.float64),)
    for first in range(0, parts, _AT_ONCE):
        numbers, own, added = first + tl.arange(0, _AT_ONCE), (), ()
        for n in tl.static_range(WIDTH):
            at = sums + numbers.to(tl.int64) * WIDTH + n
            own = own + (tl.load(at, numbers < parts, 0.0).to(tl.float64),)
        if ZNCC:
            given, weight, shift_x, shift_t, x, t, xx, tt, xt = own
            dx, dt = shift_x - about[0], shift_t - about[1]
            products = (
                xx + dx * (2 * x + dx * weight),
                tt + dt * (2 * t + dt * weight),
                xt + dt * x + dx * (t + dt * weight),
            )
            own = (given, weight, x + dx * weight, t + dt * weight) + products
        for n in tl.static_range(len(own)):
            added = added + (totals[n] + own[n],)
        totals = added
    result = ()
    for n in tl.static_range(len(totals)):
        result = result + (tl.sum(totals[n]),)
    return result


@triton.jit
def _matrix_total(sums: Pointer, parts: Value, width: Value, exists: Value) -> Value:
    """Of the 16 or fewer entries that start each of an item's parts."""
    total = tl.zeros((_AT_ONCE, 16), tl.float64)
    for first in range(0, parts, _AT_ONCE):
        numbers = first + tl.arange(0, _AT_ONCE)[:, None]
        at = sums + numbers.to(tl.int64) * width + tl.arange(0, 16)[None, :]
        total += tl.load(at, (numbers < parts) & exists[None, :], 0.0).to(tl.float64)
    return tl.sum(total, 0)


@triton.jit
def _scale(variance: Value, mean: Value) -> Value:
    noise = mean * _BLANK
    return tl.where(variance <= noise * noise + LEAST_VARIANCE, 0.0, 1 / tl.sqrt(variance))


@launchers.kernel
def finish_kernel(
    sums: Pointer,
    slope_sums: Pointer,
    parts: Value,
    channels: Value,
    mapping: Strided,
    result: Pointer,
    statistics: Pointer,
    slopes: Pointer,
    ZNCC: tl.constexpr,
    COLUMNS: tl.constexpr,
    D: tl.constexpr,
) -> None:
    """A program for each item. With two `COLUMNS` the loss is masked."""
    ENTRIES: tl.constexpr = (D + 1) * (D + 1)
    item, zero = tl.program_id(0).to(tl.int64), tl.zeros((), tl.float64)
    sums += item * parts * (MOMENT_SUMS if ZNCC else 3)
    totals = _totals(sums, parts, (zero, zero), ZNCC)
    given, weight = totals[0], totals[1]
    stats = given, weight, over(totals[2], weight, 0.0), zero, zero, zero, zero
    if ZNCC:
        means = over(totals[2], weight, 0.0), over(totals[3], weight, 0.0)
        _, _, _, _, xx, tt, xt = _totals(sums, parts, means, ZNCC)
        scales = _scale(over(xx, weight, 0.0), means[0]), _scale(over(tt, weight, 0.0), means[1])
        stats = (given, weight, 1 - over(xt, weight, 0.0) * scales[0] * scales[1]) + means + scales
    for n in tl.static_range(STATISTICS):
        tl.store(statistics + item * STATISTICS + n, stats[n])
    lost = holds_nan(advanced(mapping, item * mapping.strides[0]), D)
    tl.store(result + item * COLUMNS, tl.where(lost, float("nan"), stats[2]))
    if COLUMNS == 2:
        tl.store(result + item * 2 + 1, tl.where(lost, float("nan"), over(weight, given, 1.0)))

    if slopes is not None:
        WIDTH: tl.constexpr = COLUMNS * ENTRIES
        slopes, exists = slopes + item * WIDTH + tl.arange(0, 16), tl.arange(0, 16) < ENTRIES
        of_error, of_weight = 0.0, 0.0  # and so they stay for "zncc", which does not use them
        if slope_sums is not None:
            slope_sums += item * parts * WIDTH
            of_error = _matrix_total(slope_sums, parts, WIDTH, exists) / channels
            if COLUMNS == 2:
                of_weight = _matrix_total(slope_sums + ENTRIES, parts, WIDTH, exists)
                of_error -= stats[2] * of_weight
        tl.store(slopes, over(of_error, weight, 0.0), exists)
        if COLUMNS == 2:
            tl.store(slopes + ENTRIES, over(of_weight, given, 0.0), exists)


def finish(
    args: PhotometricArgs, sums: Tensor, slope_sums: Tensor | None, out: PhotometricOut
) -> Step:
    return launchers.launch(
        finish_kernel,
        (len(sums),),
        sums,
        **launchers.strided(mapping=args.mapping),
        **out._asdict(),
        sums=sums,
        slope_sums=slope_sums,
        parts=sums.shape[1],
        channels=args.image.shape[1],
        ZNCC=args.kind == "zncc",
        COLUMNS=out.result.shape[1],
        D=args.image.ndim - 2,
    )


def pull_to_mapping(slopes: Tensor, grad: Tensor, of_mapping: Tensor) -> None:
    """From the result's gradient, and its derivatives by the matrices."""
    torch.mul(slopes[:, 0], grad[:, :1, None], out=of_mapping)
    if slopes.shape[1] == 2:
        of_mapping.addcmul_(slopes[:, 1], grad[:, 1:, None])
