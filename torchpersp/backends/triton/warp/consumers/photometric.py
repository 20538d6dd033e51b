"""Photometric losses. A thread takes a strip in all its channels, and stores no warped value.

The forward pass writes a few sums for each warp, which totals.py turns into each item's loss and
statistics. Except for "zncc", it also finds the loss's derivatives by a matrix, so that the
matrix's gradient needs no second look at the pixels. Any other gradient takes a second pass, which
uses the statistics.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ....declaration import Gradients
from ....operators.photometric import PhotometricArgs, PhotometricOut
from ....operators.sample import CHANNELS_TOGETHER
from ....steps import Staging, Step, Steps, in_torch
from ... import launchers
from ...core.common import Pointer, Strided, Value, advanced, is_finite, only, plus, scaled
from ...core.constants import LARGEST_UNUSED
from ..maps import map_arguments, map_sums
from ..maps.edges import (
    cover_at,
    cover_of_spot,
    edges_of,
    no_tallies,
    pull_from_edges,
    pull_to_edges,
    seen_from,
)
from ..maps.matrix import (
    entrywise_sum,
    pull_to_matrix,
)
from ..pixels import TAPS, as_type, image_of, in_plane, offset_of, spatial
from ..sampler.taps import add_to_plane, blend_taps, cell_of, load_taps
from ..strips import Tiling, number_of, rows_of, store_sums, strip_of_thread, tiling_of
from .comparison import (
    MOMENT_SUMS,
    derivatives,
    error,
    load_statistics,
    over,
    store_moments,
    with_pair,
)
from .totals import STATISTICS, finish, pull_to_mapping


@triton.jit
def _factors(grad: Strided, statistics: Pointer, channels: Value, MASKED: tl.constexpr) -> tl.tuple:
    """The gradient of one value's loss; and those of a weight and a given weight, via the visible
    part.
    """
    given, weight = tl.load(statistics), tl.load(statistics + 1)
    of_visible = over(tl.load(grad.at + grad.strides[1]), given, 0.0) if MASKED else 0 * given
    factors = over(tl.load(grad.at), weight * channels, 0.0), of_visible
    return as_type(factors + (-of_visible * over(weight, given, 0.0),), tl.float32)


@launchers.kernel
def photometric_kernel(
    image: Strided,
    mapping: Strided,
    target: Strided,
    weights: Strided,
    index: Strided,
    valid: Strided,
    fill: Strided,
    images: Value,
    turns: Value,
    extent: tl.tuple,
    size: tl.tuple,
    tiling: tl.tuple,
    delta: Value,
    sums: Pointer,
    statistics: Pointer,
    grad: Strided,
    grad_image: Strided,
    grad_target: Strided,
    grad_weights: Pointer,
    grad_map: Pointer,
    MAP: tl.constexpr,
    TOGETHER: tl.constexpr,
    KIND: tl.constexpr,
    MASKED: tl.constexpr,
    TAPS: tl.constexpr,
    PADDING: tl.constexpr,
    CLIP: tl.constexpr,
    D: tl.constexpr,
) -> None:
    """Write the warps' `sums`; or, given the result's `grad`, the gradients.

    In the forward pass `grad_map` gets the derivatives of the weighted error, and if `MASKED` those
    of the weight. A thread takes `TOGETHER` channels in each of its `turns`, where None means one
    turn.
    """
    BACKWARD: tl.constexpr = grad is not None
    WHOLE: tl.constexpr = image.at.dtype.element_ty.is_int()
    BY_EDGES: tl.constexpr = MASKED and MAP.is_matrix
    item, group, middle, end = strip_of_thread(tiling, size, D)
    end = tl.where(group == 0, end, -tiling[2])
    strip = MAP.start(mapping, item, item, middle, tiling[2], extent, size, D)
    number, shown = image_of(item, index, valid, images)
    shown_end, channels = tl.where(shown, end, -tiling[2]), TOGETHER if turns is None else turns
    if BY_EDGES:
        edges = edges_of(advanced(mapping, item * mapping.strides[0]), extent, D)
        edges = seen_from(edges, as_type(middle, tl.float64), D)
    if BACKWARD:
        statistics += item * STATISTICS
        known = load_statistics(statistics)
        factors = _factors(advanced(grad, item * grad.strides[0]), statistics, channels, MASKED)
    image = advanced(image, number * image.strides[0])
    target = advanced(target, offset_of(middle, item, target.strides, 2, D))
    if weights is not None:
        weights = advanced(weights, offset_of(middle, item, weights.strides, 2, D))
    if grad_image is not None:
        grad_image = advanced(grad_image, number * grad_image.strides[0])
    if grad_target is not None:
        grad_target = advanced(grad_target, offset_of(middle, item, grad_target.strides, 2, D))

    zero = tl.zeros(end.shape, tl.float32)
    totals, moments = (zero, zero, zero), (zero, (zero, zero), (zero, zero), (zero, zero, zero))
    entries, tallies, weight_tallies = MAP.no_sums(end, D), no_tallies(end, D), no_tallies(end, D)
    first, last = rows_of(tiling)
    for row in range(first, last):
        mask = row < end
        spot, in_front = MAP.spot(strip, row, mask, D)
        live = (row < shown_end) & is_finite(spot[1])
        if CLIP:
            live &= in_front
        cell = cell_of(spot[0], spot[1], extent, TAPS, PADDING, D)
        given, cover = mask.to(tl.float32), 1.0
        if weights is not None:
            given = tl.load(weights.at + in_plane(row, weights.strides, 1), mask, 0.0)
        if BY_EDGES:
            found = cover_at(edges, row, CLIP, D)
            found = tl.where(row < shown_end, found[0], 0.0), found[1], found[2]
            cover = found[0]
        elif MASKED:
            found = cover_of_spot(spot, extent, D)
            cover = tl.where(live, found[0], 0.0)
        weight = given * cover
        gain = factors[0] * weight if BACKWARD else weight
        total, slopes = zero, (zero, zero, zero)
        for turn in range(1 if turns is None else turns):
            # These are written after all the turn's loads, so that the loads can overlap.
            results = ()
            for k in tl.static_range(TOGETHER):
                channel, outside = tl.cast(turn * TOGETHER + k, tl.int64), None
                if fill is not None:
                    outside = tl.load(fill.at + channel * fill.strides[0]).to(tl.float32)
                plane = image.at + channel * image.strides[1]
                taps = load_taps(
                    plane, image.strides, extent, cell, live, outside, TAPS, PADDING, D
                )
                value, own = blend_taps(taps, cell, WHOLE, grad_map is not None, TAPS, D)
                value = tl.where(live, value, 0.0 if fill is None else tl.where(mask, outside, 0.0))
                at = target.at + channel * target.strides[1] + in_plane(row, target.strides, 1)
                wanted = tl.load(at, mask, 0).to(tl.float32)
                if MASKED or weights is not None:
                    counts = (weight != 0) | (tl.abs(value) + tl.abs(wanted) < LARGEST_UNUSED)
                    value, wanted = tl.where(counts, value, 0.0), tl.where(counts, wanted, 0.0)
                if BACKWARD:
                    by_value, by_wanted, by_weight = derivatives(value, wanted, known, delta, KIND)
                elif KIND == "zncc":
                    moments, by_weight = with_pair(moments, value, wanted, weight), 0.0
                else:
                    by_weight, by_value = error(value - wanted, delta, KIND)
                total += by_weight
                if grad_map is not None:
                    slopes = plus(slopes, scaled(own, by_value))
                if BACKWARD:
                    own = (
                        channel,
                        gain * by_value,
                        gain * by_wanted,
                        0.0 if fill is None else outside,
                    )
                    results = results + (own,)
            for k in tl.static_range(len(results)):
                channel, g, of_wanted, given_fill = results[k]
                if grad_image is not None:
                    at = grad_image.at + channel * grad_image.strides[1]
                    outside = None if fill is None else given_fill
                    add_to_plane(
                        at, grad_image.strides, extent, cell, live, outside, g, TAPS, PADDING, D
                    )
                if grad_target is not None:
                    at = grad_target.at + channel * grad_target.strides[1]
                    tl.store(at + in_plane(row, grad_target.strides, 1), of_wanted, mask)
        totals = plus(totals, (given, weight, weight * total))
        of_weight = factors[0] * total + factors[1] if BACKWARD else total
        if grad_weights is not None:
            place = number_of((middle[0], middle[1] + row, middle[2]), size)
            place += item * size[0] * size[1] * size[2]
            tl.store(grad_weights + place, of_weight * cover + factors[2], mask)
        if grad_map is not None:
            pull = scaled(slopes, gain)
            if MASKED and not BY_EDGES:
                pull = plus(pull, only(cover > 0, scaled(found[1], of_weight * given)))
            entries = MAP.pull(entries, strip, grad_map, row, spot, mask, live, None, (pull,), D)
            if BY_EDGES:
                tallies = pull_to_edges(tallies, row, found, of_weight * given, D)
                weight_tallies = pull_to_edges(weight_tallies, row, found, given, D)

    if KIND == "zncc" and not BACKWARD:
        store_moments(sums, totals[0], moments, channels)
    elif not BACKWARD:
        store_sums(sums, (totals[0], totals[1], totals[2] / channels))
    if grad_map is not None and BY_EDGES:
        entries = pull_to_matrix(entries, strip[0], middle, D)
        entries = entrywise_sum(entries, pull_from_edges(tallies, edges, extent, middle, D))
        if not BACKWARD:
            entries = entries + pull_from_edges(weight_tallies, edges, extent, middle, D)
        store_sums(grad_map, entries)
    elif grad_map is not None:
        MAP.store(entries, strip, grad_map, D)


def _tiling(args: PhotometricArgs) -> Tiling:
    items, channels, *size = args.target.shape
    return tiling_of(items, size, effort=max(1, math.ceil(channels / CHANNELS_TOGETHER)))


def _launch(
    args: PhotometricArgs,
    grads: Gradients,
    sums: Tensor | None = None,
    statistics: Tensor | None = None,
    grad: Tensor | None = None,
) -> Step:
    image, target, tiling = args.image, args.target, _tiling(args)
    together = args.channels_together()
    return launchers.launch(
        photometric_kernel,
        (len(target) * tiling.programs(),),
        image,
        maxnreg=launchers.ALL_REGISTERS,
        **spatial(image=image, target=target, weights=args.weights),
        **spatial(grad_image=grads.get("image"), grad_target=grads.get("target")),
        **map_arguments(args.map, args.mapping),
        **launchers.strided(index=args.index, valid=args.valid),
        **launchers.strided(fill=args.fill, grad=grad),
        images=image.shape[0],
        turns=None if together else image.shape[1],
        extent=tuple(image.shape[:1:-1]),
        size=(*target.shape[:1:-1], 1)[:3],
        tiling=tuple(tiling),
        delta=args.delta,
        sums=sums,
        statistics=statistics,
        grad_weights=grads.get("weights"),
        grad_map=grads.get("mapping"),
        TOGETHER=together or 1,
        KIND=args.kind,
        MASKED=args.masked,
        TAPS=TAPS[args.mode],
        PADDING=args.padding,
        CLIP=args.clip,
        D=image.ndim - 2,
    )


def _finds_slopes(args: PhotometricArgs) -> bool:
    return args.with_slopes and args.kind != "zncc" and args.map == "matrix"


def forward(args: PhotometricArgs, out: PhotometricOut) -> Steps:
    parts, is_zncc, grads = (len(out.result), _tiling(args).parts()), args.kind == "zncc", {}
    sums = out.result.new_empty((*parts, MOMENT_SUMS.value if is_zncc else 3))
    out = out if _finds_slopes(args) else out._replace(slopes=None)
    if out.slopes is not None:
        grads["mapping"] = out.result.new_empty((*parts, math.prod(out.slopes.shape[1:])))
    yield _launch(args, grads, sums=sums)
    yield from finish(args, sums, grads.get("mapping"), out)


def backward(args: PhotometricArgs, saved: PhotometricOut, grad: Tensor, grads: Gradients) -> Steps:
    if "mapping" in grads and saved.slopes is not None and _finds_slopes(args):
        yield in_torch(pull_to_mapping, saved.slopes, grad, grads["mapping"])
        grads = {name: tensor for name, tensor in grads.items() if name != "mapping"}
    if grads:
        staging = Staging()
        sums = grads | {
            "image": staging.added_to(grads.get("image"), torch.float32),
            "mapping": map_sums(args.map, grads.get("mapping"), staging, _tiling(args).parts(), 1),
        }
        yield from staging.around(_launch(args, sums, statistics=saved.statistics, grad=grad))
