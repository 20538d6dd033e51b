"""From the partial sums that a photometric loss's warps write, to each item's results."""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .....base import constants
from ....operators.photometric import PhotometricArgs, PhotometricOut, Statistics
from ....steps import Steps
from ... import launchers
from ...core.common import Pointer, Strided, Value, advanced
from ...core.constants import LEAST_VARIANCE
from ..pixels import holds_nan
from .comparison import MOMENT_SUMS, over

STATISTICS = tl.constexpr(len(Statistics._fields))
_BLANK = tl.constexpr(constants.BLANK_ROUNDINGS * torch.finfo(torch.float32).eps)
_AT_ONCE = tl.constexpr(launchers.THREADS)  # A program reads this many partial sums at once.
# One program adds up at most this many. More are first merged by many programs.
_MOST_PARTS = 8 * _AT_ONCE.value


@triton.jit
def _totals(sums: Pointer, parts: Value, about: tl.tuple, ZNCC: tl.constexpr) -> tl.tuple:
    """An item's total sums in float64, without the shifts.

    For "zncc" they are centred on `about`.
    """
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
    """The totals of the 16 or fewer entries that start each of an item's partial sums."""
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


@triton.jit
def _centred_totals(sums: Pointer, parts: Value, ZNCC: tl.constexpr) -> tl.tuple:
    """The total of some partial sums, in the form of one. Its shifts are the means, in float32."""
    zero = tl.zeros((), tl.float64)
    totals = _totals(sums, parts, (zero, zero), ZNCC)
    if ZNCC:
        means = over(totals[2], totals[1], 0.0), over(totals[3], totals[1], 0.0)
        shifts = means[0].to(tl.float32).to(tl.float64), means[1].to(tl.float32).to(tl.float64)
        given, weight, x, t, xx, tt, xt = _totals(sums, parts, shifts, ZNCC)
        totals = given, weight, shifts[0], shifts[1], x, t, xx, tt, xt
    return totals


@triton.jit
def _statistics(totals: tl.tuple, ZNCC: tl.constexpr) -> tl.tuple:
    given, weight, zero = totals[0], totals[1], tl.zeros((), tl.float64)
    statistics = given, weight, over(totals[2], weight, 0.0), zero, zero, zero, zero
    if ZNCC:
        x, t = over(totals[4], weight, 0.0), over(totals[5], weight, 0.0)
        means = totals[2] + x, totals[3] + t
        scales = (
            _scale(over(totals[6], weight, 0.0) - x * x, means[0]),
            _scale(over(totals[7], weight, 0.0) - t * t, means[1]),
        )
        loss = 1 - (over(totals[8], weight, 0.0) - x * t) * scales[0] * scales[1]
        statistics = (given, weight, loss) + means + scales
    return statistics


@launchers.kernel
def finish_kernel(
    sums: Pointer,
    slope_sums: Pointer,
    parts: Value,
    merged: Pointer,
    merged_slopes: Pointer,
    programs: Value,
    channels: Value,
    mapping: Strided,
    result: Pointer,
    statistics: Pointer,
    slopes: Pointer,
    ZNCC: tl.constexpr,
    COLUMNS: tl.constexpr,
    D: tl.constexpr,
) -> None:
    """Write each item's results; or, if it has several `programs`, one `merged` sum for each.

    With two `COLUMNS` the loss is masked. A matrix in `mapping` that holds NaN gives NaN.
    """
    ENTRIES: tl.constexpr = (D + 1) * (D + 1)
    SUMS: tl.constexpr = MOMENT_SUMS if ZNCC else 3
    WIDTH: tl.constexpr = COLUMNS * ENTRIES
    program, share = tl.program_id(0).to(tl.int64), tl.cdiv(parts, programs)
    item, first = program // programs, program % programs * share
    count, first = tl.minimum(share, parts - first), item * parts + first
    totals = _centred_totals(sums + first * SUMS, count, ZNCC)
    entries, exists = tl.arange(0, 16), tl.arange(0, 16) < ENTRIES
    of_error, of_weight = 0.0, 0.0  # They stay zero for "zncc", which does not use them.
    if slope_sums is not None:
        of_error = _matrix_total(slope_sums + first * WIDTH, count, WIDTH, exists)
        if COLUMNS == 2:
            of_weight = _matrix_total(slope_sums + first * WIDTH + ENTRIES, count, WIDTH, exists)

    if programs > 1:
        for n in tl.static_range(SUMS):
            tl.store(merged + program * SUMS + n, totals[n])
        if slope_sums is not None:
            for n in tl.static_range(COLUMNS):
                offsets = program * WIDTH + n * ENTRIES + entries
                tl.store(merged_slopes + offsets, of_weight if n else of_error, exists)
    else:
        stats = _statistics(totals, ZNCC)
        for n in tl.static_range(STATISTICS):
            tl.store(statistics + item * STATISTICS + n, stats[n])
        lost = False
        if mapping is not None:
            lost = holds_nan(advanced(mapping, item * mapping.strides[0]), D)
        tl.store(result + item * COLUMNS, tl.where(lost, float("nan"), stats[2]))
        if COLUMNS == 2:
            visible = over(stats[1], stats[0], 1.0)
            tl.store(result + item * 2 + 1, tl.where(lost, float("nan"), visible))
        if slopes is not None:
            at, of_loss = slopes + item * WIDTH + entries, of_error / channels
            if COLUMNS == 2 and slope_sums is not None:
                of_loss -= stats[2] * of_weight
            tl.store(at, over(of_loss, stats[1], 0.0), exists)
            if COLUMNS == 2:
                tl.store(at + ENTRIES, over(of_weight, stats[0], 0.0), exists)


def finish(
    args: PhotometricArgs, sums: Tensor, slope_sums: Tensor | None, out: PhotometricOut
) -> Steps:
    items, parts, _ = sums.shape
    programs = math.ceil(parts / _AT_ONCE.value) if parts > _MOST_PARTS else 1
    merged: Any = [
        t if t is None or programs == 1 else t.new_empty((items, programs, t.shape[2]))
        for t in (sums, slope_sums)
    ]
    yield launchers.launch(
        finish_kernel,
        (items * programs,),
        sums,
        **launchers.strided(mapping=args.mapping if args.map == "matrix" else None),
        **out._asdict(),
        sums=sums,
        slope_sums=slope_sums,
        parts=parts,
        merged=merged[0],
        merged_slopes=merged[1],
        programs=programs,
        channels=args.image.shape[1],
        ZNCC=args.kind == "zncc",
        COLUMNS=out.result.shape[1],
        D=args.image.ndim - 2,
    )
    if programs > 1:
        yield from finish(args, merged[0], merged[1], out)


def pull_to_mapping(slopes: Tensor, grad: Tensor, of_mapping: Tensor) -> None:
    """Write the matrices' gradient: the result's gradient times its saved derivatives by them."""
    torch.mul(slopes[:, 0], grad[:, :1], out=of_mapping.flatten(1))
    if slopes.shape[1] == 2:
        of_mapping.flatten(1).addcmul_(slopes[:, 1], grad[:, 1:])
