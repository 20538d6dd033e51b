"""The mipmap pyramids that antialiasing reads, as in reference/pyramid.py.

A *slot* holds the levels of one image, end to end in each channel. Only the box that the slot's
items read is computed. That box is found on the device, so nothing is read back.
"""

import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from ....steps import Steps, zeroing
from ... import launchers
from ...core.common import (
    Pointer,
    Strided,
    Strides,
    Value,
    Vector,
    advanced,
    apply_matrix,
    dot,
    items_of_program,
    load_row,
)
from ...core.constants import PROBES_IN_IMAGE, PROBES_IN_VOLUME, PYRAMID_MARGIN
from ..pixels import image_of, pixel_at, spatial

MOST_LEVELS = tl.constexpr(21)
# A box is the top level, and then for each axis its distances from the start and from the end.
_BOX = tl.constexpr(7)
# One program halves a level of this many pixels sooner than another launch could start.
_FEW = 2**15
_BLOCK = 512


@triton.jit
def load_at(lengths: Vector, spacing: Value, D: tl.constexpr) -> Value:
    """The footprints' load at a level, as a fraction of the budget of probes."""
    load = 1.0 / (PROBES_IN_IMAGE if D == 2 else PROBES_IN_VOLUME)
    for b in tl.static_range(D):
        load *= tl.maximum(lengths[b] / spacing, 1.0) + 1
    return load


@triton.jit
def halved(sides: tl.tuple) -> tl.tuple:
    return (sides[0] + 1) // 2, (sides[1] + 1) // 2, (sides[2] + 1) // 2


@triton.jit
def level_of(extent: tl.tuple, level: Value, D: tl.constexpr) -> tl.tuple:
    """A level's sides, and its offset in a slot. The levels after that of one pixel repeat it."""
    one = tl.full((), 1, tl.int32)
    sides = one * extent[0], one * extent[1], one * extent[2] if D == 3 else one
    start, count, n = tl.zeros((), tl.int64), tl.zeros((), tl.int64), one * 0
    while (n < level) & (count != 1):
        sides, start = halved(sides), start + count
        count, n = sides[0].to(tl.int64) * sides[1] * sides[2], n + 1
    return sides, start


@triton.jit
def level_strides(sides: tl.tuple) -> Strides:
    return 0, 0, 1, sides[0].to(tl.int64), sides[0].to(tl.int64) * sides[1]


@launchers.kernel
def reach_kernel(
    mapping: Strided,
    index: Strided,
    valid: Strided,
    images: Value,
    extent: tl.tuple,
    size: tl.tuple,
    boxes: Pointer,
    count: Value,
    BY_ITEM: tl.constexpr,
    REFLECTS: tl.constexpr,
    D: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Widen each slot's box for its items, by the bounds of cpu/csrc/warp/maps/reach.h."""
    items, mask = items_of_program(count, BLOCK)
    items = tl.minimum(items, count - 1)
    number, shown = image_of(items, index, valid, images)
    mapping = advanced(mapping, items * mapping.strides[0])
    zero = tl.zeros((BLOCK,), tl.float64)
    far = zero + float("inf")
    least_w, most_w, lows, highs, squares = (
        far,
        -far,
        (far, far, far),
        (-far, -far, -far),
        (zero, zero, zero),
    )
    last, _ = load_row(mapping, D, D, tl.float64)
    for n in range(1 << D):
        x = (
            zero + (n & 1) * (size[0] - 1),
            zero + (n >> 1 & 1) * (size[1] - 1),
            zero + (n >> 2) * (size[D - 1] - 1),
        )
        tops, w = apply_matrix(mapping, x, D)
        least_w, most_w, sums = tl.minimum(least_w, w), tl.maximum(most_w, w), (zero, zero, zero)
        for r in tl.static_range(D):
            row, _ = load_row(mapping, r, D, tl.float64)
            more = ()
            for b in tl.static_range(3):
                side = row[b] * w - tops[r] * last[b]
                more = more + (sums[b] + side * side,)
            sums = more
        low, high, square = (), (), ()
        for a in tl.static_range(3):
            low, high = (
                low + (tl.minimum(lows[a], tops[a] / w),),
                high + (tl.maximum(highs[a], tops[a] / w),),
            )
            square = square + (tl.maximum(squares[a], sums[a]),)
        lows, highs, squares = low, high, square
    # The factor leaves room for rounding.
    over = 1.001 / tl.minimum(least_w * least_w, most_w * most_w)
    lengths = tl.sqrt(squares[0]) * over, tl.sqrt(squares[1]) * over, tl.sqrt(squares[2]) * over
    bounded = (least_w * most_w > 0) & (dot(lengths, lengths) < float("inf"))
    lengths = lengths[0].to(tl.float32), lengths[1].to(tl.float32), lengths[2].to(tl.float32)
    top = tl.zeros((BLOCK,), tl.int32)
    for level in range(MOST_LEVELS):
        top += (
            ~bounded | (load_at(lengths, tl.full((), 1, tl.float32) * (1 << level), D) > 0.75)
        ).to(tl.int32)
    inwards = (1 << top).to(tl.float64) * PYRAMID_MARGIN
    margin = (lengths[0] + lengths[1] + lengths[2]) / 2 + inwards
    boxes += (items if BY_ITEM else number) * _BOX
    mask &= shown & (top > 0)
    tl.atomic_max(boxes, top, mask, sem="relaxed")
    for a in tl.static_range(D):
        end = zero + (extent[a] - 1)
        ends = end - lows[a] + margin, highs[a] + margin
        if REFLECTS:
            ends = tl.maximum(ends[0], ends[1] - end), tl.maximum(ends[1], ends[0] - end)
        for which in tl.static_range(2):
            near = tl.where(bounded, tl.minimum(tl.maximum(ends[which], inwards), end), end)
            tl.atomic_max(boxes + 1 + 2 * a + which, near.to(tl.int32), mask, sem="relaxed")


@triton.jit
def _parent(j: Value, n: Value, side: Value) -> tl.tuple:
    """The n-th of the finer pixels whose mean is pixel j, and its weight."""
    odd, coarse = side & 1, (side + 1) // 2
    weight = tl.where(n == 0, j, tl.where(n == 1, coarse, coarse - 1 - j)).to(tl.float32) / side
    return 2 * j + n - odd, tl.where(odd == 1, weight, 0.5)


@launchers.kernel
def halve_kernel(
    image: Strided,
    index: Strided,
    images: Value,
    channels: Value,
    extent: tl.tuple,
    levels: Pointer,
    length: Value,
    boxes: Pointer,
    first: Value,
    last: Value,
    blocks: Value,
    BACKWARD: tl.constexpr,
    D: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Make the levels `first` to `last` of a plane, or hand their gradients down.

    Programs cannot wait for each other, so a launch for several levels has one program a plane.
    """
    plane, block = (tl.program_id(0) // blocks).to(tl.int64), tl.program_id(0) % blocks
    slot = plane // channels
    number, shown = image_of(slot, index, None, images)
    image = advanced(image, number * image.strides[0] + plane % channels * image.strides[1])
    levels += plane * length
    top = tl.where(shown, last, 0)
    if boxes is not None:
        top = tl.minimum(top, tl.load(boxes + slot * _BOX))
    for step in range(top - first + 1):
        level = top - step if BACKWARD else first + step
        fine, fine_start = level_of(extent, level - 1, D)
        sides, start = level_of(extent, level, D)
        corner, box = (), ()
        for a in tl.static_range(3):
            low, high = sides[a] * 0, sides[a] - 1
            if boxes is not None and a < D:
                at = boxes + slot * _BOX + 1 + 2 * a
                low = ((extent[a] - 1 - tl.load(at)).to(tl.int64) * sides[a] // extent[a]).to(
                    tl.int32
                )
                high = (((tl.load(at + 1) + 1).to(tl.int64) * sides[a] - 1) // extent[a]).to(
                    tl.int32
                )
            corner, box = corner + (low,), box + (high - low + 1,)
        count, done = box[0].to(tl.int64) * box[1] * box[2], block.to(tl.int64) * BLOCK
        across, down = 2 + fine[0] % 2, 2 + fine[1] % 2
        while done < count:
            numbers = done + tl.arange(0, BLOCK)
            place, own, pixel = pixel_at(numbers, box), levels + start, ()
            for a in tl.static_range(D):
                pixel = pixel + (corner[a] + place[a].to(tl.int32),)
                own += pixel[a] * level_strides(sides)[2 + a]
            total = tl.zeros((BLOCK,), tl.float32)
            if BACKWARD:
                total = tl.load(own, numbers < count, 0.0, volatile=True)
            for n in range(across * down * (2 + fine[2] % 2 if D == 3 else 1)):
                picks = n % across, n // across % down, n // across // down
                weight, finest, finer = (
                    (numbers < count).to(tl.float32),
                    image.at,
                    levels + fine_start,
                )
                for a in tl.static_range(D):
                    parent, share = _parent(pixel[a], picks[a], fine[a])
                    weight *= share
                    finest += parent.to(tl.int64) * image.strides[2 + a]
                    finer += parent * level_strides(fine)[2 + a]
                if BACKWARD:
                    if level == 1:
                        tl.atomic_add(finest, weight * total, weight > 0, sem="relaxed")
                    else:
                        tl.atomic_add(finer, weight * total, weight > 0, sem="relaxed")
                elif level == 1:
                    total += weight * tl.load(finest, weight > 0, 0).to(tl.float32)
                else:
                    total += weight * tl.load(finer, weight > 0, 0.0)
            if not BACKWARD:
                tl.store(own, total, numbers < count)
            done += blocks * BLOCK
        tl.debug_barrier()


class Pyramid:
    """The pyramids of a call: one for each image, or one for each item if that makes fewer."""

    def __init__(self, image: Tensor, index: Tensor | None) -> None:
        self.by_item = index is not None and len(index) < len(image)
        self.image, self.index = image, index if self.by_item else None
        self.boxes: Tensor | None = None
        self.counts, sides = [], image.shape[2:]
        while self.counts[-1:] != [1]:
            sides = [(side + 1) // 2 for side in sides]
            self.counts.append(math.prod(sides))
        slots = len(image if self.index is None else self.index)
        self.levels = image.new_empty(
            (slots, image.shape[1], sum(self.counts)), dtype=torch.float32
        )

    def limit_to(
        self,
        mapping: Tensor,
        index: Tensor | None,
        valid: Tensor | None,
        size: Sequence[int],
        padding: str,
    ) -> Steps:
        """The steps that limit each pyramid to the box that these items read."""
        self.boxes = self.levels.new_empty((len(self.levels), _BOX.value), dtype=torch.int32)
        yield zeroing(self.boxes)
        yield launchers.launch_per_item(
            reach_kernel,
            mapping,
            **launchers.strided(mapping=mapping, index=index, valid=valid),
            images=len(self.image),
            extent=tuple(self.image.shape[:1:-1]),
            size=tuple(size[::-1]),
            boxes=self.boxes,
            BY_ITEM=self.by_item,
            REFLECTS=padding == "reflection",
            D=len(size),
        )

    def build(self) -> Steps:
        return self._halve(self.image, self.levels, False)

    def spread(self, of_levels: Tensor, of_image: Tensor) -> Steps:
        """The steps that add the levels' gradient to the image's."""
        return self._halve(of_image, of_levels, True)

    def _halve(self, image: Tensor, levels: Tensor, backward: bool) -> Steps:
        large = [count for count in self.counts if count > _FEW]
        steps = [(n + 1, n + 1, math.ceil(count / _BLOCK)) for n, count in enumerate(large)]
        steps.append((len(large) + 1, len(self.counts), 1))
        for first, last, blocks in reversed(steps) if backward else steps:
            yield launchers.launch(
                halve_kernel,
                (len(levels) * image.shape[1] * blocks,),
                image,
                **spatial(image=image),
                **launchers.strided(index=self.index),
                images=len(image),
                channels=image.shape[1],
                extent=tuple(image.shape[:1:-1]),
                levels=levels,
                length=levels.shape[2],
                boxes=self.boxes,
                first=first,
                last=last,
                blocks=blocks,
                BACKWARD=backward,
                D=image.ndim - 2,
                BLOCK=_BLOCK,
            )
