"""The gradients of pasting. `on_x` is the sum over the colours of x times the result's gradient.

Each layer needs both what lies under it and the transmittance of those above, and there is nowhere
to keep either. So a tile's layers are swept upwards twice. The first sweep multiplies the layers'
transmittances together, and the second divides them out again, one by one. Both run the same
instructions, so the factors agree.
"""

import triton
import triton.language as tl

from ... import launchers
from ...core.common import Pointer, Strided, Value, in_each_lane
from ..maps.edges import no_tallies, pull_from_edges, pull_to_edges
from ..maps.matrix import entrywise_sum, footprint_of, no_entries, pull_to_anchor, pull_to_matrix
from ..pixels import offset_of, tame, weighted
from ..sampler.reading import added, in_channel, no_pulls, planes_of, read
from .placements import (
    LANES,
    OPACITY,
    ROW,
    anchor_in,
    factors,
    layer_at,
    nearby,
    outline_of,
    repeated,
    rotated,
    source_of,
    tile_of_program,
)


@triton.jit
def _at_pixels(images: Strided, number: Value, middle: tl.tuple) -> tl.tuple:
    """The strips' middles in the first channel, and the strides of channels and rows."""
    steps = in_each_lane((images.strides[1], images.strides[3]), number, LANES)
    at = images.at + offset_of(middle, number.to(tl.int64), images.strides, 2, 2)
    return at, steps[0].to(tl.int64), steps[1].to(tl.int64)


@triton.jit
def _in_row(pixels: tl.tuple, down: Value) -> tl.tuple:
    return pixels[0] + down * pixels[2], pixels[1]


@triton.jit
def _split(x: Value) -> tl.tuple:
    """x as a mantissa from 1 to 2 in size, and an exponent. Zero gets the least exponent."""
    bits = x.to(tl.int32, bitcast=True)
    return (bits & ~(255 << 23) | (127 << 23)).to(tl.float32, bitcast=True), (
        bits >> 23 & 255
    ) - 127


@triton.jit
def _joined(factor: Value, power: Value) -> Value:
    return factor * (tl.maximum(power + 127, 0) << 23).to(tl.float32, bitcast=True)


@triton.jit
def _pull_to_canvas(
    canvas: tl.tuple,
    grad: tl.tuple,
    grad_canvas: tl.tuple,
    colours: Value,
    mask: Value,
    through: Value,
    alpha_sum: Value,
    on_patches: Value,
    TRANSLUCENT: tl.constexpr,
) -> tl.tuple:
    """Write the canvas's gradient. Return the derivative by `through`, and the patches' factor."""
    on_under = tl.zeros_like(through)
    over, of_canvas = on_under + 1, through
    if TRANSLUCENT:
        own = tl.load(canvas[0] + colours * canvas[1], mask, 0).to(tl.float32)
        over, of_canvas = factors(through, alpha_sum, own)
    for c in range(colours):
        g = tl.load(grad[0] + c * grad[1], mask, 0).to(tl.float32)
        on_under += g * tame(tl.load(canvas[0] + c * canvas[1], mask, 0).to(tl.float32))
        if grad_canvas is not None:
            tl.store(grad_canvas[0] + c * grad_canvas[1], g * of_canvas, mask)
    if TRANSLUCENT:
        g = tl.load(grad[0] + colours * grad[1], mask, 0).to(tl.float32)
        if grad_canvas is not None:
            of_own = through * (g + over * (over * (alpha_sum * on_under - on_patches)))
            tl.store(grad_canvas[0] + colours * grad_canvas[1], of_own, mask)
        on_under = over * (over * ((1 - own) * on_patches + own * on_under)) + g * (own - 1)
    return on_under, over


@triton.jit
def _add_in_lanes(at: Pointer, values: tl.tuple) -> None:
    """Add each value's sum to its own place, in one atomic.

    Ramps pick the lanes, to spare masks.
    """
    lanes, own = tl.arange(0, LANES), tl.zeros((LANES,), tl.float32)
    for n in tl.static_range(len(values)):
        own += tl.sum(values[n]) * tl.maximum(1 - tl.abs(lanes.to(tl.float32) - n), 0.0)
    wanted = (lanes < len(values)) & (own != 0)
    tl.atomic_add(at + lanes, own.to(at.dtype.element_ty), wanted, sem="relaxed")


@triton.jit
def _past(product: tl.tuple, alpha: Value, sweep: Value) -> tl.tuple:
    """The transmittance, as `_split` gives it, with one layer multiplied in or divided out."""
    factor, power = _split(1 - alpha)
    factor, carry = _split(tl.where(sweep == 0, product[0] * factor, tl.div_rn(product[0], factor)))
    return factor, product[1] + carry + power * (1 - 2 * sweep)


@triton.jit
def _sweep_past(
    states: tl.tuple,
    sweep: Value,
    row: Pointer,
    outline: tl.tuple,
    planes: tl.tuple,
    sums: tl.tuple,
    extent: tl.tuple,
    grad: tl.tuple,
    colours: Value,
    grad_map: Pointer,
    grad_opacity: Pointer,
    item: Value,
    PREMULTIPLIED: tl.constexpr,
    TRANSLUCENT: tl.constexpr,
    ROWS: tl.constexpr,
    TAPS: tl.constexpr,
) -> tl.tuple:
    """The states after one layer. The second sweep also adds to that item's gradients."""
    anchor, opacity = anchor_in(row, outline, extent, ROWS), tl.load(row + OPACITY).to(tl.float32)
    zero = tl.zeros((LANES,), tl.float32)
    entries, tallies, of_opacity = no_entries(zero, 2), no_tallies(zero, 2), zero
    for down in range(-ROWS // 2, ROWS // 2):
        product, alpha_sum, on_under, of_patches = states[0]
        found, spot, live = layer_at(outline, anchor, down, TAPS)
        footprint = footprint_of(anchor, spot, live, 2) if len(planes) > 2 else None
        weight, alpha, through, on_colour = found[0] * opacity, zero + 1, zero, zero
        pulls, own_grad = no_pulls(zero), _in_row(grad, down)
        # Alpha is read first. Then each colour is read and gets its gradient, and last alpha gets
        # its own.
        for c in range(-1, tl.where(sweep == 1, colours + PREMULTIPLIED, colours * TRANSLUCENT)):
            is_colour, value = (c >= 0) & (c < colours), zero + 1
            if is_colour | PREMULTIPLIED:
                channel = tl.where(is_colour, c, colours)
                g = tl.load(own_grad[0] + channel * grad[1], live & is_colour, 0).to(tl.float32)
                pull = weighted(tl.where(is_colour, g * of_patches, -on_under), through * weight)
                own = in_channel(planes, channel)
                own_sums = None if sums is None else in_channel(sums, channel)
                value, more, _ = read(
                    own,
                    own_sums,
                    extent,
                    spot,
                    footprint,
                    live,
                    None,
                    pull,
                    False,
                    TAPS,
                    "border",
                    2,
                )
                on_colour, pulls = on_colour + g * tame(value), added(pulls, more)
            if c < 0:
                alpha, product = value, _past(product, weighted(value, weight), sweep)
                through = _joined(product[0], product[1]) * sweep
        gain = of_patches * on_colour - on_under * alpha
        alpha_sum += (1 - alpha_sum) * weighted(alpha, weight)
        states = rotated(
            states, (product, alpha_sum, on_under + weighted(gain, weight), of_patches)
        )
        if sweep == 1:
            of_opacity += weighted(gain, through * found[0])
            if grad_map is not None and TAPS > 1:
                tallies = pull_to_edges(tallies, down, found, through * gain * opacity, 2)
                entries = pull_to_anchor(entries, anchor, down, spot, live, footprint, pulls, 2)
    if sweep == 1:
        if grad_opacity is not None:
            _add_in_lanes(grad_opacity + item, (of_opacity,))
        if grad_map is not None:
            by_edges = pull_from_edges(tallies, outline[0], extent, outline[1], 2)
            by_colour = pull_to_matrix(entries, anchor, outline[1], 2)
            _add_in_lanes(grad_map + item.to(tl.int64) * 9, entrywise_sum(by_edges, by_colour))
    return states


@launchers.kernel
def paste_backward_kernel(
    patch: Strided,
    canvas: Strided,
    table: Pointer,
    levels: Strided,
    count: Value,
    colours: Value,
    extent: tl.tuple,
    size: tl.tuple,
    grad: Strided,
    grad_patch: Strided,
    grad_canvas: Strided,
    grad_levels: Strided,
    grad_map: Pointer,
    grad_opacity: Pointer,
    PAIRED: tl.constexpr,
    PREMULTIPLIED: tl.constexpr,
    TRANSLUCENT: tl.constexpr,
    ROWS: tl.constexpr,
    TAPS: tl.constexpr,
) -> None:
    number, middle, past = tile_of_program(size, ROWS)
    canvas = _at_pixels(canvas, number, middle)
    grad = _at_pixels(grad, number, middle)
    if grad_canvas is not None:
        grad_canvas = _at_pixels(grad_canvas, number, middle)
    patch = Strided(patch.at, in_each_lane(patch.strides, number, LANES))
    if grad_patch is not None:
        grad_patch = Strided(grad_patch.at, in_each_lane(grad_patch.strides, number, LANES))
    (none,) = in_each_lane((0,), number, LANES)
    if grad_map is not None:
        grad_map += none
    if grad_opacity is not None:
        grad_opacity += none
    begin, end = (number, number + 1) if PAIRED else (number * 0, number * 0 + count)
    zero, colours = tl.zeros((LANES,), tl.float32), number * 0 + colours
    states = repeated(((zero + 1, zero.to(tl.int32)), zero, zero, zero + 1), ROWS)
    touched = number < 0
    for sweep in range(number * 0, 2):
        for lowest in range(begin, end, LANES):
            items = nearby(table, lowest + tl.arange(0, LANES), end, number, middle, ROWS)
            item = tl.min(tl.where(items >= 0, items, end))
            while item < end:
                row = table + item.to(tl.int64) * ROW
                outline, covers = outline_of(row, middle, past, ROWS)
                touched |= covers
                if covers:
                    which, sums = source_of(row), None
                    planes = planes_of(patch, levels, which, which)
                    if grad_patch is not None:
                        sums = planes_of(
                            grad_patch,
                            grad_levels,
                            which,
                            which,
                        )
                    states = _sweep_past(
                        states,
                        sweep,
                        row,
                        outline,
                        planes,
                        sums,
                        extent,
                        grad,
                        colours,
                        grad_map,
                        grad_opacity,
                        item,
                        PREMULTIPLIED,
                        TRANSLUCENT,
                        ROWS,
                        TAPS,
                    )
                item = tl.min(tl.where(items > item, items, end))
        if (sweep == 0) & (touched | (grad_canvas is not None)):
            for down in range(-ROWS // 2, ROWS // 2):
                product, alpha_sum, on_patches, _ = states[0]
                on_under, of_patches = _pull_to_canvas(
                    _in_row(canvas, down),
                    _in_row(grad, down),
                    None if grad_canvas is None else _in_row(grad_canvas, down),
                    colours,
                    down < past,
                    _joined(product[0], product[1]),
                    alpha_sum,
                    on_patches,
                    TRANSLUCENT,
                )
                states = rotated(states, (product, alpha_sum, on_under, of_patches))
