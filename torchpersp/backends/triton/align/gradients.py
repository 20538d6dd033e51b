"""The backward pass of sums.py: from the sums' gradients to those of the inputs.

cpu/csrc/align/residual_gradients.h derives the adjoint.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...declaration import Gradients
from ...steps import Staging, Steps
from .. import launchers
from ..core.common import Pointer, Strided, Value, advanced, dot, dots, in_each_lane
from ..warp.pixels import spatial, weighted
from ..warp.strips import LANES, WARPS, store_sums
from .residuals import (
    given_weight,
    located,
    neighbours_of,
    padded,
    pair_arguments,
    pixel_of,
    place_of,
    product_of,
    residual_of,
    source_of,
    tap_offset,
)


@triton.jit
def _entry(point: tl.tuple, number: Value) -> Value:
    """One entry of the homogeneous point p."""
    entry = tl.full((LANES,), 1, tl.float32)
    for a in tl.static_range(len(point)):
        entry = tl.where(number == a, point[a].to(tl.float32), entry)
    return entry


@triton.jit
def _forms(of_sums: Pointer, point: tl.tuple, D: tl.constexpr) -> tl.tuple:
    """The quadratic and the linear form, in a pixel's slopes, that give its part of the loss.

    A value with slopes s adds its Huber weight times s^T quadratic s, and its clipped residual
    times linear . s.
    """
    N: tl.constexpr = D + 1
    lanes, jj, j = tl.zeros((LANES,), tl.int32), (), ()
    for _ in tl.static_range(N * N):
        jj = jj + (lanes.to(tl.float32),)
    for _ in tl.static_range(N):
        j = j + (lanes.to(tl.float32),)
    (of_sums,) = in_each_lane((of_sums,), tl.program_id(0), LANES)
    for e in range(N * N):
        b, c, more, pulled = e // N, e % N, (), ()
        pp, at = _entry(point, b) * _entry(point, c), of_sums + b * N * N + c
        for n in tl.static_range(N * N):
            if n % N <= n // N:
                more = more + (jj[n] + pp * tl.load(at + n // N * N * N * N + n % N * N),)
            else:
                more = more + (jj[n],)
        for a in tl.static_range(N):
            pull = tl.load(of_sums + N * N * N * N + a * N + b)
            pulled = pulled + (j[a] + tl.where(c == D, pp * pull, 0.0),)
        jj, j = more, pulled
    quadratic, linear = (), ()
    for a in tl.static_range(D):
        u, own = point[a].to(tl.float32), ()
        for b in tl.static_range(D):
            v = point[b].to(tl.float32)
            entry = jj[a * N + b if b < a else b * N + a] + u * v * jj[N * N - 1]
            own = own + (entry - u * jj[D * N + b] - v * jj[D * N + a],)
        quadratic, linear = quadratic + (padded(own),), linear + (j[a] - u * j[D],)
    return quadratic if D == 3 else quadratic + (padded((lanes * 0.0, lanes * 0.0)),), padded(
        linear
    )


@launchers.kernel
def gradients_kernel(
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
    pixels: Value,
    of_sums: Pointer,
    grad_template: Strided,
    grad_image: Strided,
    grad_weights: Pointer,
    grad_homography: Pointer,
    D: tl.constexpr,
) -> None:
    """Write the inputs' gradients.

    For each item, `of_sums` holds the gradients of the symmetric normal matrix, of J^T r, of the
    errors' sum and of the weight. Last comes the part of the homography's gradient that does not
    pass through those.
    """
    E: tl.constexpr = (D + 1) * (D + 1)
    part, item = tl.program_id(0) % programs, (tl.program_id(0) // programs).to(tl.int64)
    number, source = (
        part * LANES + tl.arange(0, LANES),
        source_of(item, index, images),
    )
    of_sums += item * (E * E + 2 * E + 2)
    pixel, exists = pixel_of(number, size, D)
    live, point, position, over_w, cell, fraction, ramp, rise = located(
        advanced(homography, item * homography.strides[0]), pixel, exists, size, extent, D
    )
    given = given_weight(weights, item, pixel, live)
    quadratic, linear = _forms(of_sums, point, D)
    of_misfit, of_total = tl.load(of_sums + E * E + E), tl.load(of_sums + E * E + E + 1)
    own = template.at + item * template.strides[0] + place_of(pixel, template.strides)
    seen = image.at + source * image.strides[0] + place_of(cell, image.strides)
    if grad_template is not None:
        grad_template = advanced(
            grad_template, item * grad_template.strides[0] + place_of(pixel, grad_template.strides)
        )
    if grad_image is not None:
        grad_image = advanced(
            grad_image, source * grad_image.strides[0] + place_of(cell, grad_image.strides)
        )

    of_weight = tl.zeros((LANES,), tl.float32)
    of_position = of_weight, of_weight, of_weight
    for _channel in range(channels):
        counts, value, clipped, share, slopes, image_slopes = residual_of(
            own, template.strides, seen, image.strides, pixel, size, fraction, live, delta, D
        )
        weight, rows = tl.where(counts, given * product_of(ramp), 0.0), dots(quadratic, slopes)
        square, line = share * dot(rows, slopes), dot(linear, slopes)
        of_value = tl.where(clipped == value, line, -square / value) + 2 * of_misfit * clipped
        of_value *= weight
        of_weight += square + clipped * (line + of_misfit * (2 * value - clipped))
        of_weight += tl.where(counts, of_total, 0.0)
        of_position = (
            of_position[0] + of_value * image_slopes[0],
            of_position[1] + of_value * image_slopes[1],
            of_position[2] + of_value * image_slopes[2],
        )
        if grad_template is not None:
            tl.atomic_add(grad_template.at, -of_value, counts, "relaxed")
            for a in tl.static_range(D):
                back, on, factor = neighbours_of(pixel, size, a)
                of_rise = weight * factor * (2 * share * rows[a] + clipped * linear[a])
                step, matters = grad_template.strides[2 + a], of_rise != 0
                tl.atomic_add(grad_template.at + on * step, of_rise, matters, "relaxed")
                tl.atomic_add(grad_template.at - back * step, -of_rise, matters, "relaxed")
            grad_template = advanced(grad_template, grad_template.strides[1])
        if grad_image is not None:
            for tap in tl.static_range(1 << D):
                amount = of_value
                for a in tl.static_range(D):
                    amount *= fraction[a] if tap >> a & 1 else 1 - fraction[a]
                tl.atomic_add(
                    grad_image.at + tap_offset(grad_image.strides, tap, D),
                    amount,
                    counts,
                    "relaxed",
                )
            grad_image = advanced(grad_image, grad_image.strides[1])
        own, seen = own + template.strides[1], seen + image.strides[1]

    if grad_weights is not None:
        tl.store(
            grad_weights + item * pixels + number, weighted(of_weight, product_of(ramp)), exists
        )
    if grad_homography is not None:
        of_tops, of_w, entries = (), 0.0, ()
        for a in tl.static_range(D):
            by_cover = weighted(of_weight, given * rise[a] * product_of(ramp, a))
            of_tops = of_tops + ((of_position[a] + by_cover).to(tl.float64) * over_w,)
            of_w -= of_tops[a] * position[a]
        for e in tl.static_range(E):
            entry = (of_tops + (of_w,))[e // (D + 1)] * (point + (1.0,))[e % (D + 1)]
            entries = entries + (
                entry + tl.load(of_sums + E * E + E + 2 + e + 0 * number, number == 0, 0.0),
            )
        store_sums(grad_homography, entries)


def gradients_of_sums(args: Any) -> Tensor:
    """Allocate the `of_sums` that `gradients_kernel` reads."""
    entries = args.basis.shape[2]
    return args.homography.new_empty(
        (len(args.homography), entries * (entries + 2) + 2), dtype=torch.float32
    )


def pull_to_pixels(args: Any, of_sums: Tensor, grads: Gradients) -> Steps:
    if grads.keys().isdisjoint(("template", "image", "weights", "homography")):
        return
    staging, pixels = Staging(), math.prod(args.template.shape[2:])
    programs = math.ceil(pixels / launchers.THREADS)
    of_template, of_image = (
        staging.added_to(grads.get(name), torch.float32) for name in ("template", "image")
    )
    pulling = launchers.launch(
        gradients_kernel,
        (len(of_sums) * programs,),
        of_sums,
        maxnreg=launchers.ALL_REGISTERS,
        **pair_arguments(args),
        programs=programs,
        pixels=pixels,
        of_sums=of_sums,
        **spatial(grad_template=of_template, grad_image=of_image),
        grad_weights=grads.get("weights"),
        grad_homography=staging.in_parts(grads.get("homography"), programs * WARPS.value),
    )
    yield from staging.around(pulling)
