"""The sums over a template's pixels that `refine` and `assess` start from.

Each warp writes a *record*. It starts with the products of each entry of p p^T with each of j j^T,
both kept as lower triangles. Then come J^T r, the errors' sum, and the weight. For `assess` there
are two *tables* of records; the second is the middle of the sandwich covariance.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...steps import Step
from .. import launchers
from ..core.common import Pointer, Strided, Value, advanced, in_each_lane
from ..warp.pixels import weighted
from ..warp.strips import FEWEST_PROGRAMS, LANES, WARPS, store_sums
from .residuals import (
    given_weight,
    located,
    pair_arguments,
    pixel_of,
    place_of,
    product_of,
    residual_of,
    sharing_of,
    source_of,
)

# These are for one item. A single program adds up the records, so each program takes many pixels
# before more programs are launched.
_USUAL_PROGRAMS, _MOST_PROGRAMS, _USUAL_TURNS = 16, 256, 32


@triton.jit
def _zeros(COUNT: tl.constexpr) -> tl.tuple:
    values = ()
    for _ in tl.static_range(COUNT):
        values = values + (tl.zeros((LANES,), tl.float32),)
    return values


@triton.jit
def _with_pixel(
    record: tl.tuple, products: tl.tuple, pull: tl.tuple, point: tl.tuple, D: tl.constexpr
) -> tl.tuple:
    """Add one pixel to a record, but for its last two entries.

    `products` is the triangle of the slopes' products, already weighted.
    """
    p, jj, corner, last_pull = (), products, 0.0, 0.0
    for a in tl.static_range(D):
        p = p + (point[a].to(tl.float32),)
    for a in tl.static_range(D):
        last = 0.0
        for b in tl.static_range(D):
            last -= p[b] * products[a * (a + 1) // 2 + b if b < a else b * (b + 1) // 2 + a]
        jj, corner, last_pull = jj + (last,), corner - p[a] * last, last_pull - p[a] * pull[a]
    p, jj, j, sums = p + (1.0,), jj + (corner,), pull + (last_pull,), ()
    for a in tl.static_range(D + 1):
        for b in tl.static_range(a + 1):
            for n in tl.static_range(len(jj)):
                sums = sums + (record[len(sums)] + p[a] * p[b] * jj[n],)
    for e in tl.static_range((D + 1) * (D + 1)):
        sums = sums + (record[len(sums)] + j[e // (D + 1)] * p[e % (D + 1)],)
    return sums


@launchers.kernel
def sums_kernel(
    template: Strided,
    image: Strided,
    weights: Strided,
    homography: Strided,
    index: Strided,
    size: tl.tuple,
    extent: tl.tuple,
    images: Value,
    channels: Value,
    delta: Value,
    programs: Value,
    turns: Value,
    tables: Value,
    records: Pointer,
    D: tl.constexpr,
) -> None:
    TRIANGLE: tl.constexpr = (D + 1) * (D + 2) // 2
    part, rest = tl.program_id(0) % programs, tl.program_id(0) // programs
    is_meat, item = rest % tables == 1, (rest // tables).to(tl.int64)
    template = advanced(template, item * template.strides[0])
    homography = advanced(homography, item * homography.strides[0])
    image = advanced(image, source_of(item, index, images) * image.strides[0])
    if D == 3:
        homography = Strided(
            in_each_lane((homography.at,), tl.program_id(0), LANES)[0], homography.strides
        )
        image = Strided(image.at, in_each_lane(image.strides, tl.program_id(0), LANES))
    record = _zeros(TRIANGLE * TRIANGLE + (D + 1) * (D + 1))
    total_misfit, total_weight = _zeros(2)
    for turn in range(turns):
        pixel, exists = pixel_of((part * turns + turn) * LANES + tl.arange(0, LANES), size, D)
        live, point, position, over_w, cell, fraction, ramp, _ = located(
            homography, pixel, exists, size, extent, D
        )
        weight = given_weight(weights, item, pixel, live) * product_of(ramp)
        factor = weight
        if is_meat:
            factor *= weight * sharing_of(homography, position, over_w, fraction, size, D)
            factor = tl.where(live, factor, 0.0)
        own, seen = (
            template.at + place_of(pixel, template.strides),
            image.at + place_of(cell, image.strides),
        )
        products, pull = _zeros(D * (D + 1) // 2), _zeros(D)
        for _channel in range(channels):
            counts, value, clipped, share, slopes, _unused = residual_of(
                own, template.strides, seen, image.strides, pixel, size, fraction, live, delta, D
            )
            if tables == 2:
                share = tl.where(is_meat, clipped * clipped, (clipped == value).to(tl.float32))
            more, pulled = (), ()
            for a in tl.static_range(D):
                pulled = pulled + (pull[a] + weighted(clipped * slopes[a], weight),)
                for b in tl.static_range(a + 1):
                    more = more + (
                        products[len(more)] + weighted(share * slopes[a] * slopes[b], factor),
                    )
            products, pull = more, pulled
            total_misfit += weighted(clipped * (2 * value - clipped), weight)
            total_weight += tl.where(counts, weight, 0.0)
            own, seen = own + template.strides[1], seen + image.strides[1]
        record = _with_pixel(record, products, pull, point, D)
    store_sums(records, record + (total_misfit, total_weight))


def records_of(args: Any, tables: int) -> tuple[Tensor, Step]:
    """The records ``(K, tables, parts, length)``, and the step that fills them."""
    count, d = len(args.homography), args.image.ndim - 2
    blocks = math.ceil(math.prod(args.template.shape[2:]) / launchers.THREADS)
    least = max(_USUAL_PROGRAMS, math.ceil(FEWEST_PROGRAMS / max(count, 1)))
    programs = min(max(least, blocks // _USUAL_TURNS), _MOST_PROGRAMS, blocks)
    turns = math.ceil(blocks / programs)
    programs, length = math.ceil(blocks / turns), ((d + 1) * (d + 2) // 2) ** 2 + (d + 1) ** 2 + 2
    records = args.homography.new_empty(
        (count, tables, programs * WARPS.value, length), dtype=torch.float32
    )
    return records, launchers.launch(
        sums_kernel,
        (count * tables * programs,),
        records,
        maxnreg=launchers.ALL_REGISTERS,
        **pair_arguments(args),
        programs=programs,
        turns=turns,
        tables=tables,
        records=records,
    )
