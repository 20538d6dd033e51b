"""The IoU of cuboids, a pair in each lane. reference/cuboid_meeting.py has the mathematics.

Each lane belongs to one cuboid, its *own*. A pair is measured from that cuboid's first vertex, in a
unit that makes the largest coordinate of either 1. A *placed* solid is its record from solids.py,
then the factor and the offset that take the record's coordinates to the pair's.

These kernels are compiled without fused multiply-adds. Two faces that nearly coincide leave no gap
only if each is cut by exactly the same numbers, and a compiler could fuse one side's differently.
"""

import triton
import triton.language as tl

from .. import launchers
from ..core.common import (
    Pointer,
    Strided,
    Value,
    Vector,
    choose,
    cross,
    dot,
    items_of_program,
    magnitudes,
    minus,
    only,
    plus,
    scaled,
)
from .ratios import TIE, ratio, shared_fraction, sign
from .solids import (
    FRAME,
    HIGH,
    LOW,
    MEAN,
    PLANES,
    corner_of,
    cuboid_at,
    diagonals_and_middle,
    face_in,
    make_record,
    moments_of,
    reach_from,
    record_at,
    row_in,
    vector_in,
)

_SLOTS = tl.constexpr(10)  # A face has four corners, and each of six cuts can add one.


@launchers.kernel
def records_kernel(
    cuboids: Strided, records: Pointer, rows: Value, count: Value, BLOCK: tl.constexpr
) -> None:
    lanes, mask = items_of_program(count, BLOCK)
    k, n = lanes // rows, lanes % rows
    make_record(_item(cuboids, k, n), record_at(records, lanes), mask)


@triton.jit
def _item(tensor: Strided, k: Value, n: Value) -> Strided:
    return cuboid_at(tensor, k * tensor.strides[0] + n * tensor.strides[1])


@triton.jit
def _counts(valid: Strided, k: Value, n: Value, mask: Value) -> Value:
    if valid is not None:
        mask &= tl.load(valid.at + k * valid.strides[0] + n * valid.strides[1], mask, 0) != 0
    return mask


@triton.jit
def _plane(placed: tl.tuple, face: Value, mask: Value) -> tl.tuple:
    record, factor, offset = placed
    normal, level = row_in(record, PLANES + face, mask)
    return normal, level * factor + dot(normal, offset)


@triton.jit
def _face(placed: tl.tuple, face: Value, mask: Value) -> tl.tuple:
    record, factor, offset = placed
    c = face_in(record, face, (0.0, 0.0, 0.0), factor, mask)
    return plus(c[0], offset), plus(c[1], offset), plus(c[2], offset), plus(c[3], offset)


@triton.jit
def _either(first: Value, a: tl.tuple, b: tl.tuple) -> tl.tuple:
    return tl.where(first, a[0], b[0]), tl.where(first, a[1], b[1])


@triton.jit
def _height(point: tl.tuple, cut: Vector) -> Value:
    return point[0] * cut[0] + point[1] * cut[1] - cut[2]


@triton.jit
def _crossing(polygon: tl.tuple, cut: Vector, inner_slot: Value, STEP: tl.constexpr) -> tl.tuple:
    """Where the edge from an inner slot to the one `STEP` further on meets the cut."""
    inner, outer = polygon[0], polygon[STEP % _SLOTS]
    for n in tl.static_range(1, _SLOTS):
        inner = _either(inner_slot == n, polygon[n], inner)
        outer = _either(inner_slot == n, polygon[(n + STEP) % _SLOTS], outer)
    below, above = _height(inner, cut), _height(outer, cut)
    share = tl.where((below <= 0) & (above > 0), below / (below - above), 0.0)
    return inner[0] + (outer[0] - inner[0]) * share, inner[1] + (outer[1] - inner[1]) * share


@triton.jit
def _clipped(polygon: tl.tuple, cut: Vector) -> tl.tuple:
    """A convex polygon without its part beyond a line, and whether any of it is left.

    Slots that it does not need repeat its first vertex, and a cut takes one more of them. Rounding
    can make several runs of vertices seem to lie beyond; the true run holds the highest vertex.
    """
    highest, top = tl.zeros_like(cut[1]), tl.zeros(cut[1].shape, tl.int32)
    stays = ()
    for n in tl.static_range(_SLOTS):
        height = _height(polygon[n], cut)
        top, highest = tl.where(height > highest, n, top), tl.maximum(height, highest)
        stays = stays + (height <= 0,)
    entry, leaving = top, top  # These become the slots of the first and the last vertex that stay.
    # Places are counted onwards from the highest vertex.
    first, last, places = top * 0 + _SLOTS, top * 0 - 1, ()
    for n in tl.static_range(_SLOTS):
        place = tl.where(n < top, n + _SLOTS - top, n - top)
        is_first, is_last = stays[n] & (place < first), stays[n] & (place > last)
        first, entry = tl.where(is_first, place, first), tl.where(is_first, n, entry)
        last, leaving = tl.where(is_last, place, last), tl.where(is_last, n, leaving)
        places = places + (place,)
    enters, leaves = _crossing(polygon, cut, entry, _SLOTS - 1), _crossing(polygon, cut, leaving, 1)

    # The removed vertices move to where the boundary enters, and the point where it leaves is
    # inserted.
    inserted, kept, result = tl.where(highest > 0, leaving + 1, _SLOTS), (), ()
    for n in tl.static_range(_SLOTS):
        kept = kept + (_either((places[n] < first) | (places[n] > last), enters, polygon[n]),)
        later = _either(n == inserted, leaves, kept[n - 1]) if n > 0 else kept[0]
        result = result + (_either(n < inserted, kept[n], later),)
    return result, last >= 0


@triton.jit
def _rolled(a: Vector, first: Value) -> Vector:
    """The vector with its axes in cyclic order from the `first`."""
    return choose(first == 0, a, choose(first == 1, (a[1], a[2], a[0]), (a[2], a[0], a[1])))


@triton.jit
def _part_inside(own: tl.tuple, other: tl.tuple, face: Value, near: Value) -> tl.tuple:
    """The area and the first moment of the part of an own face that lies in the other solid.

    The face is cut as it is seen along the axis that is nearest its normal, which comes last here.
    """
    normal, level = _plane(own, face, near)
    x, y, z = magnitudes(normal)
    first = tl.where(z > tl.maximum(x, y), 0, tl.where(y > x, 2, 1))
    normal, corners, polygon = _rolled(normal, first), _face(own, face, near), ()
    for n in tl.static_range(_SLOTS):
        x, y, z = _rolled(corners[n if n < 4 else 0], first)
        polygon = polygon + ((x, y),)
    weight, over = (near & (normal[2] != 0)).to(tl.float64), 1 / normal[2]
    for f in range(6):
        theirs, their_level = _plane(other, f, near)
        facing = sign(dot(normal, _rolled(theirs, first)))
        slope = minus(_rolled(theirs, first), scaled(normal, facing))
        height, sizes = their_level - level * facing, magnitudes(slope)
        differs = (
            tl.maximum(tl.maximum(sizes[0], sizes[1]), tl.maximum(sizes[2], tl.abs(height))) > TIE
        )
        cut = minus(
            (slope[0], slope[1], height), scaled((normal[0], normal[1], level), slope[2] * over)
        )
        polygon, is_left = _clipped(polygon, only(differs, cut))
        weight = tl.where(differs | (facing == 0), weight, tl.minimum(weight, 0.5))
        weight = tl.where(is_left, weight, 0.0)
    shadow = ()
    for n in tl.static_range(_SLOTS):
        shadow = shadow + ((polygon[n][0], polygon[n][1], 0.0),)
    area, moment = moments_of(shadow, (0.0, 0.0, weight * over))
    moment = (
        moment[0],
        moment[1],
        (area * level - moment[0] * normal[0] - moment[1] * normal[1]) * over,
    )
    return (
        tl.where(weight > 0, area, 0.0),
        only(weight > 0, _rolled(moment, (3 - first) % 3)),
        level,
    )


@triton.jit
def _shared_volume(own: tl.tuple, other: tl.tuple, near: Value) -> Value:
    volume = tl.zeros(near.shape, tl.float64)
    for _ in range(2):
        for f in range(6):
            area, _moment, level = _part_inside(own, other, f, near)
            volume += area * level / 3
        own, other = other, own
    return volume


@triton.jit
def _add_to_vertex(sums: Pointer, vertex: Value, gradient: Vector, mask: Value) -> None:
    for a in tl.static_range(3):
        at = sums + 3 * vertex + a
        tl.store(at, tl.load(at, mask, 0.0) + gradient[a], mask)


@triton.jit
def _pull_face(
    sums: Pointer, given: tl.tuple, normal: Vector, face: Value, swept: tl.tuple, mask: Value
) -> None:
    """Add the gradient of the volume that a face of this area and first moment sweeps.

    The face's plane moves with the middle of its corners, and turns with its diagonals.
    """
    area, moment = swept
    first, second, middle = diagonals_and_middle(given)
    torque, twice_area = minus(scaled(middle, area), moment), dot(cross(first, second), normal)
    torque = minus(torque, scaled(normal, dot(torque, normal)))
    torque, push = only(twice_area != 0, scaled(torque, 1 / twice_area)), scaled(normal, area / 4)
    turns = cross(second, torque), cross(torque, first)
    for n in tl.static_range(4):
        total = minus(push, turns[n % 2]) if n < 2 else plus(push, turns[n % 2])
        _add_to_vertex(sums, corner_of(face, n), total, mask)


@triton.jit
def _pull_box(
    sums: Pointer, cuboids: tl.tuple, box: tl.tuple, of_sides: Vector, of_mean: Vector, mask: Value
) -> None:
    """Add the gradients of the sides of the box round both cuboids, and of the own mean vertex.

    The vertices that lie on one end of the box share its gradient.
    """
    zero = tl.zeros(mask.shape, tl.float32)
    lows, highs = (zero, zero, zero), (zero, zero, zero)
    for k in range(8):
        for side in tl.static_range(2):
            on_low, on_high = _on_ends(vector_in(cuboids[side], k, mask), box)
            lows, highs = plus(lows, on_low), plus(highs, on_high)
    for k in range(8):
        on_low, on_high = _on_ends(vector_in(cuboids[0], k, mask), box)
        gradient = ()
        for a in tl.static_range(3):
            share = of_sides[a] * on_high[a] / highs[a] - of_sides[a] * on_low[a] / lows[a]
            gradient = gradient + (share + of_mean[a] / 8,)
        _add_to_vertex(sums, k, gradient, mask)


@triton.jit
def _on_ends(x: Vector, box: tl.tuple) -> tl.tuple:
    ends = ()
    for end in tl.static_range(2):
        at = box[end]
        flags = x[0] == at[0], x[1] == at[1], x[2] == at[2]
        ends = ends + ((flags[0].to(tl.float32), flags[1].to(tl.float32), flags[2].to(tl.float32)),)
    return ends


@triton.jit
def _joint_box(own: Strided, other: Strided, mask: Value) -> tl.tuple:
    """The bounding box of both cuboids, and whether their own boxes meet."""
    lows = vector_in(own, LOW, mask), vector_in(other, LOW, mask)
    highs = vector_in(own, HIGH, mask), vector_in(other, HIGH, mask)
    low, high, meet = (), (), mask
    for a in tl.static_range(3):
        low = low + (tl.minimum(lows[0][a], lows[1][a]),)
        high = high + (tl.maximum(highs[0][a], highs[1][a]),)
        meet &= (lows[0][a] <= highs[1][a]) & (lows[1][a] <= highs[0][a])
    return (low, high), meet


@triton.jit
def _placed(record: Strided, origin: Vector, scale: Value, mask: Value) -> tl.tuple:
    """A placed solid, its volume and its surface."""
    start, unit = row_in(record, FRAME, mask)
    factor = unit * scale
    volume = row_in(record, LOW, mask)[1] * factor * factor * factor
    surface = row_in(record, HIGH, mask)[1] * factor * factor
    return (record, factor, scaled(minus(start, origin), scale)), volume, surface


@launchers.kernel
def cuboid_kernel(
    own: Strided,
    other: Strided,
    own_records: Pointer,
    other_records: Pointer,
    own_valid: Strided,
    other_valid: Strided,
    pairs: Strided,
    sums: Pointer,
    rows: Value,
    columns: Value,
    parts: Value,
    count: Value,
    KIND: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Write `pairs`; or, if there are `sums`, read its gradient and write that of the own cuboids.

    Each own cuboid has `parts` lanes, which share out the other cuboids.
    """
    lanes, mask = items_of_program(count, BLOCK)
    part, n, k = lanes % parts, lanes // parts % rows, lanes // parts // rows
    ours, counts = record_at(own_records, lanes // parts), _counts(own_valid, k, n, mask)
    if sums is not None:
        sums += 24 * lanes
        for entry in range(24):
            tl.store(sums + entry, 0.0, mask)
    for first in range(0, columns, parts):
        m = first + part
        at = pairs.at + k * pairs.strides[0] + n * pairs.strides[1] + m * pairs.strides[2]
        theirs = record_at(other_records, k * columns + m)
        valid = _counts(other_valid, k, m, counts & (m < columns))
        live = row_in(ours, MEAN, valid)[1] * row_in(theirs, MEAN, valid)[1] > 0
        box, near = _joint_box(ours, theirs, live)
        origin = vector_in(ours, FRAME, live)
        scale = ratio(1.0, reach_from(origin, box[0], box[1]))
        grad, penalty = 0.0 if sums is None else tl.load(at, live, 0.0) * scale, 0.0
        if KIND == "diou":
            gap = scaled(minus(vector_in(ours, MEAN, live), vector_in(theirs, MEAN, live)), scale)
            sides = scaled(minus(box[1], box[0]), scale)
            penalty = ratio(dot(gap, gap), dot(sides, sides))
            if sums is not None:
                gain = 2 * ratio(grad, dot(sides, sides))
                both = _item(own, k, n), _item(other, k, m)
                _pull_box(sums, both, box, scaled(sides, gain * penalty), scaled(gap, -gain), live)
        a, b = _placed(ours, origin, scale, live), _placed(theirs, origin, scale, live)
        most, rounding = tl.minimum(a[1], b[1]), tl.minimum(a[2], b[2]) * TIE
        near &= most > rounding
        any_near, shared = tl.max(near.to(tl.int32)) > 0, tl.zeros_like(most)
        if any_near:  # Among all the pairs of scattered cuboids, few blocks have one that is near.
            shared = _shared_volume(a[0], b[0], near)
            shared = tl.where(shared < most - rounding, shared, most)
            shared = tl.where(near & ((shared > rounding) | (shared == most)), shared, 0.0)
        result, of_own, of_shared = shared_fraction((a[1], b[1]), shared, KIND)
        if sums is None:
            result = tl.where(live, result - penalty, float("nan"))
            tl.store(at, tl.where(valid, result, -1.0 if KIND == "diou" else 0.0), mask)
        else:
            of_own, of_shared = of_own * grad, of_shared * grad
            for f in range(tl.where(any_near, 6, 0)):
                inside, normal = _part_inside(a[0], b[0], f, near), _plane(a[0], f, near)[0]
                whole = moments_of(_face(a[0], f, near), normal)
                swept = (
                    whole[0] * of_own + inside[0] * of_shared,
                    plus(scaled(whole[1], of_own), scaled(inside[1], of_shared)),
                )
                given = face_in(_item(own, k, n), f, vector_in(ours, FRAME, near), scale, near)
                _pull_face(sums, given, normal, f, swept, near)
