"""Warping a surround through a homography, and comparing it with the template.

The names are those of reference/descend.py.
"""

import triton
import triton.language as tl

from ..core.common import Pointer, Value, in_each_lane
from ..core.tiles import indices
from .planes import LANES, TINY, at, pixels_from, read, write


@triton.jit
def look(
    surround: tl.tuple, extent: tl.tuple, homography: Pointer, view: tl.tuple, size: tl.tuple
) -> None:
    """Write the bilinear view of the surround, with its border repeated."""
    m, none = (), in_each_lane((0,), tl.program_id(0), LANES)[0]
    for n in tl.static_range(9):
        m = m + (tl.load(homography + none + n),)
    for first in range(0, size[0] * size[1], LANES):
        pixels = pixels_from(first, size)
        u, v = (2 * pixels[0] + 1 - size[0]) / size[0], (2 * pixels[1] + 1 - size[1]) / size[1]
        w, whole, part = m[6] * u + m[7] * v + m[8], (), ()
        for a in tl.static_range(2):
            place = (
                (m[3 * a] * u + m[3 * a + 1] * v + m[3 * a + 2]) / w * size[a] + extent[a] - 1
            ) / 2
            place = tl.minimum(tl.where(place > 0, place, 0.0), extent[a] - 1.0)
            whole = whole + (tl.minimum(place.to(tl.int32), extent[a] - 2),)
            part = part + (place - whole[a],)
        rows = ()
        for down in tl.static_range(2):
            left = tl.load(at(surround, whole[0], whole[1] + down))
            right = tl.load(at(surround, whole[0] + 1, whole[1] + down))
            rows = rows + (left + part[0] * (right - left),)
        write(view, pixels, rows[0] + part[1] * (rows[1] - rows[0]))
    tl.debug_barrier()


@triton.jit
def inner_of(plane: tl.tuple) -> tl.tuple:
    """The plane without its outermost pixels, which have no central differences."""
    return plane[0] + (plane[1] + plane[2]), plane[1], plane[2]


@triton.jit
def _difference(inner: tl.tuple, pixels: tl.tuple, axis: Value) -> Value:
    middle, step = at(inner, pixels[0], pixels[1]), tl.where(axis == 0, inner[1], inner[2])
    return tl.load(middle + step, pixels[2], 0.0) - tl.load(middle - step, pixels[2], 0.0)


@triton.jit
def comparison(planes: tl.tuple, size: tl.tuple, OF_EDGES: tl.constexpr) -> tl.tuple:
    """Statistics of the planes of a template, a view and their weights.

    They are the view's mean and variance, the correlation, and the sums of the weighted squared
    differences and of the squared weights.
    """
    zero, means = tl.zeros((LANES,), tl.float32), (0.0, 0.0)
    sums = zero, zero, zero, zero, zero, zero, zero
    for _ in range(2):  # The second pass knows the means.
        means = tl.sum(sums[0]), tl.sum(sums[1])
        sums = zero, zero, zero, zero, zero, zero, zero
        for first in range(0, size[0] * size[1], LANES):
            pixels = pixels_from(first, size)
            w = read(planes[2], pixels) / (1 + OF_EDGES)
            for axis in range(1 + OF_EDGES):
                t = _difference(planes[0], pixels, axis) if OF_EDGES else read(planes[0], pixels)
                v = _difference(planes[1], pixels, axis) if OF_EDGES else read(planes[1], pixels)
                a, b, more = t - means[0], v - means[1], ()
                terms = t, v, a * a, b * b, a * b, (t - v) * (t - v), w
                for n in tl.static_range(7):
                    more = more + (sums[n] + w * terms[n],)
                sums = more
    variances = tl.sum(sums[2]) + TINY, tl.sum(sums[3]) + TINY
    match = tl.sum(sums[4]) / (tl.sqrt_rn(variances[0]) * tl.sqrt_rn(variances[1]))
    match = tl.where(match > 1, 1.0, tl.where(match < -1, -1.0, match))
    return means[1], variances[1], match, tl.sum(sums[5]), tl.sum(sums[6])


@triton.jit
def _by_unknowns(along_x: Value, along_y: Value, x: Value, y: Value) -> tl.tuple:
    """The derivatives by the eight unknowns of a value that has these slopes at (x, y)."""
    outwards = along_x * x + along_y * y
    return (
        along_x * x,
        along_x * y,
        along_x,
        along_y * x,
        along_y * y,
        along_y,
        -outwards * x,
        -outwards * y,
    )


@triton.jit
def normal_equations(
    inner: tl.tuple,
    misfit: tl.tuple,
    typical: Value,
    size: tl.tuple,
    is_step: Value,
    totals: Pointer,
) -> tl.tuple:
    """The Hessian and the gradient, from the inner template, view and weights.

    If it is not for a step, all patches count, and only the slopes that both pictures have.
    """
    sums, inner_size = (), (size[0] - 2, size[1] - 2)
    for _ in tl.static_range(44):
        sums = sums + (tl.zeros((LANES,), tl.float32),)
    for first in range(0, inner_size[0] * inner_size[1], LANES):
        pixels = pixels_from(first, inner_size)
        x, y = (2 * pixels[0] + 3 - size[0]) / size[0], (2 * pixels[1] + 3 - size[1]) / size[1]
        doubt = 1 + read(misfit, (pixels[0], pixels[1], pixels[2] & is_step)) / typical
        w, ours, theirs = read(inner[2], pixels) / tl.where(is_step, doubt * doubt, 4.0), (), ()
        for axis in tl.static_range(2):
            t, v = _difference(inner[0], pixels, axis), _difference(inner[1], pixels, axis)
            ours = ours + (tl.where(is_step, t + v, t) * w * (size[axis] / 2),)
            theirs = theirs + (tl.where(is_step, t + v, v) * (size[axis] / 2),)
        a, b = _by_unknowns(ours[0], ours[1], x, y), _by_unknowns(theirs[0], theirs[1], x, y)
        residual, more = 4 * (read(inner[0], pixels) - read(inner[1], pixels)), ()
        for m in tl.static_range(8):
            for n in tl.static_range(m + 1):
                more = more + (sums[len(more)] + a[m] * b[n] + a[n] * b[m],)
        for m in tl.static_range(8):
            more = more + (sums[36 + m] + a[m] * residual,)
        sums = more
    # The totals go through memory, since a mask for each would exhaust AMD's scalar registers.
    for n in tl.static_range(44):
        tl.store(totals + n, tl.sum(sums[n]))
    tl.debug_barrier()
    r, c = indices(8)
    hessian = tl.load(totals + tl.maximum(r, c) * (tl.maximum(r, c) + 1) // 2 + tl.minimum(r, c))
    return hessian.to(tl.float64) / 2, tl.load(totals + 36 + tl.arange(0, 8)).to(tl.float64)
