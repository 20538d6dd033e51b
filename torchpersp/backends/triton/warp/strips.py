"""Which pixels of an output each thread takes, and how a program adds up what they found.

A thread takes a *strip*: a few pixels, one under the other. All that is slow on a GPU is done once
for the strip: integer division, float64, and waiting for other threads. Neighbouring threads take
neighbouring strips, so that their accesses coalesce in either memory format.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import triton
import triton.language as tl

from .. import launchers
from ..core.common import Pointer, Value, Vector

LANES = tl.constexpr(launchers.THREADS)
_WARP = tl.constexpr(32)
WARPS = tl.constexpr(LANES.value // _WARP.value)
# In a strip this long, float32 offsets from the middle keep a pixel's fraction to about 1e-6.
MOST_ROWS = 16
_BUSY = 1024 * launchers.THREADS  # This many threads fill a large GPU.
# Even a small job gets this many, which is about two for each multiprocessor of a large GPU.
FEWEST_PROGRAMS = 256


class Tiling(NamedTuple):
    """How one item's output is divided among programs.

    Within a program, the channel group varies fastest, then the column, and then the rest.
    """

    group_bits: int
    column_bits: int
    rows: int  # pixels in a strip
    across: int  # programs along x
    down: int  # strips along y
    stacked: int  # programs for the rest: y, then z, then further groups

    def programs(self) -> int:
        return self.across * self.stacked

    def parts(self) -> int:
        """How many partial sums `store_sums` writes for each item: one for each warp."""
        return self.programs() * WARPS.value


def tiling_of(
    items: int,
    size: Sequence[int],
    groups: int = 1,
    adjacent: bool = False,
    effort: int = 1,
    most_rows: int = MOST_ROWS,
) -> Tiling:
    """The tiling for `groups` of channels, which each take a thread and may be `adjacent` in
    memory.

    A pixel that is `effort` times the usual work needs no long strip to pay for the strip's start.
    It gets a shorter one, unless there are threads enough. So does every pixel of a small job,
    whose long strips would leave multiprocessors idle.
    """
    *depth, height, width = size
    group_bits = min(groups - 1, _WARP.value - 1).bit_length() if adjacent else 0
    column_bits = min(width - 1, _WARP.value - 1, (LANES.value >> group_bits) - 1).bit_length()
    stack = LANES.value >> (group_bits + column_bits)
    planes = math.prod(depth) * math.ceil(groups / (1 << group_bits))
    work = items * groups * math.prod(size)
    rows = min(max(most_rows // effort, work // _BUSY), work // (FEWEST_PROGRAMS * LANES.value))
    rows = max(1, min(rows, most_rows, math.ceil(height * planes / stack)))
    down = max(1, math.ceil(height / rows))
    if planes == 1:  # Shorter strips are better than idle threads.
        down += -down % stack
    across, stacked = math.ceil(width / (1 << column_bits)), math.ceil(down * planes / stack)
    return Tiling(group_bits, column_bits, math.ceil(height / down), across, down, stacked)


@triton.jit
def strip_of_thread(tiling: tl.tuple, size: tl.tuple, D: tl.constexpr) -> tl.tuple:
    """This thread's item, its channel group, its strip's middle, and the first row past the output.

    The group may not exist. Rows count from the middle, as `rows_of` gives them.
    """
    group_bits, column_bits, rows, across, down, stacked = tiling
    program, lanes = tl.program_id(0), tl.arange(0, LANES)
    x = (program % across << column_bits) + ((lanes >> group_bits) & ((1 << column_bits) - 1))
    rest = (program // across % stacked * LANES + lanes) >> (group_bits + column_bits)
    y, rest, z = rest % down * rows + rows // 2, rest // down, tl.zeros_like(x)
    if D == 3:
        z, rest = rest % size[2], rest // size[2]
    group = (rest << group_bits) + (lanes & ((1 << group_bits) - 1))
    end = tl.where(x < size[0], size[1] - y, -rows)
    return (program // across // stacked).to(tl.int64), group, (x, y, z), end


@triton.jit
def rows_of(tiling: tl.tuple) -> tl.tuple:
    """The range of a strip's rows."""
    return -(tiling[2] // 2), tiling[2] - tiling[2] // 2


@triton.jit
def number_of(pixel: Vector, size: tl.tuple) -> Value:
    """A pixel's index in a dense plane."""
    return (pixel[2].to(tl.int64) * size[1] + pixel[1]) * size[0] + pixel[0]


@triton.jit
def by_warp(values: Value) -> Value:
    return tl.reshape(values, (WARPS, _WARP))


@triton.jit
def part_of_warp() -> Value:
    return tl.program_id(0).to(tl.int64) * WARPS + tl.arange(0, WARPS)


@triton.jit
def store_sums(parts: Pointer, values: tl.tuple) -> None:
    """Sum each value over each warp, and write those partial sums to `parts`.

    That needs no barrier, and adding the parts up later is deterministic.
    """
    at = parts + part_of_warp() * len(values)
    for n in tl.static_range(len(values)):
        tl.store(at + n, tl.sum(by_warp(values[n]), 1))
