"""Filters of a grey image, by one whole program. reference/features.py has the mathematics.

A *plane* is a pointer, and the steps along x and along y. Each function that writes a plane ends at
a barrier, so that the next may read any of it.
"""

import triton
import triton.language as tl

from ..core.common import Pointer, Strided, Value, in_each_lane
from ..core.constants import CONTRAST_FLOOR, GAUSSIAN_REACH, LIGHTING, NOISE, TINY

LANES = tl.constexpr(256)
SPARE_PLANES = 4  # `local_contrast` needs this many scratch planes, and `blur` two.


@triton.jit
def plane_of(images: Strided, item: Value) -> tl.tuple:
    none, across, down = in_each_lane(
        (0, images.strides[2], images.strides[1]), tl.program_id(0), LANES
    )
    return images.at + item * images.strides[0] + none, across, down


@triton.jit
def later(spare: tl.tuple, count: Value, size: tl.tuple) -> tl.tuple:
    """The plane `count` places further on, among dense planes that follow each other."""
    return spare[0] + count * size[1] * spare[2], spare[1], spare[2]


@triton.jit
def pixels_from(first: Value, size: tl.tuple) -> tl.tuple:
    """The x and y of one pixel for each lane, from pixel number `first` on, and which of them
    exist.
    """
    numbers = first + tl.arange(0, LANES)
    return numbers % size[0], numbers // size[0], numbers < size[0] * size[1]


@triton.jit
def at(plane: tl.tuple, x: Value, y: Value) -> Pointer:
    return plane[0] + (x * plane[1] + y * plane[2])


@triton.jit
def read(plane: tl.tuple, pixels: tl.tuple) -> Value:
    return tl.load(at(plane, pixels[0], pixels[1]), pixels[2], 0.0)


@triton.jit
def write(plane: tl.tuple, pixels: tl.tuple, values: Value) -> None:
    tl.store(at(plane, pixels[0], pixels[1]), values, pixels[2])


@triton.jit
def _along(
    plane: tl.tuple,
    weights: tl.tuple,
    pixels: tl.tuple,
    size: tl.tuple,
    sigma: Value,
    AXIS: tl.constexpr,
) -> tl.tuple:
    """Blur the values and the weights along one axis. The pass along x also weights the values."""
    zero, radius = tl.zeros((LANES,), tl.float32), tl.ceil(GAUSSIAN_REACH * sigma).to(tl.int32) - 1
    total, mass, taps = zero, zero, zero
    for k in range(-radius, radius + 1):
        exists = pixels[2] & (pixels[AXIS] + k >= 0) & (pixels[AXIS] + k < size[AXIS])
        there = pixels[0] + k * (1 - AXIS), pixels[1] + k * AXIS, exists
        tap, value = (
            tl.where(exists, tl.exp(-(k * k) / (2 * sigma * sigma)), 0.0),
            read(plane, there),
        )
        if weights is not None:
            weight = read(weights, there)
            mass += tap * weight
            if AXIS == 0:
                value *= weight
        total, taps = total + tap * value, taps + tap
    return total / taps, mass / taps


@triton.jit
def blur(
    plane: tl.tuple, weights: tl.tuple, out: tl.tuple, spare: tl.tuple, size: tl.tuple, sigma: Value
) -> None:
    """Write a Gaussian blur of the plane. `out` may be `plane`, and `weights` may be None."""
    masses, sigma = (
        None if weights is None else later(spare, 1, size),
        tl.full((), sigma, tl.float32),
    )
    for first in range(0, size[0] * size[1], LANES):
        pixels = pixels_from(first, size)
        total, mass = _along(plane, weights, pixels, size, sigma, 0)
        write(spare, pixels, total)
        if weights is not None:
            write(masses, pixels, mass)
    tl.debug_barrier()
    for first in range(0, size[0] * size[1], LANES):
        pixels = pixels_from(first, size)
        total, mass = _along(spare, masses, pixels, size, sigma, 1)
        write(out, pixels, total if weights is None else total / (mass + TINY))
    tl.debug_barrier()


@triton.jit
def local_contrast(
    plane: tl.tuple, weights: tl.tuple, out: tl.tuple, spare: tl.tuple, size: tl.tuple
) -> None:
    """Write the plane's local contrast. `out` may be `plane`, and `weights` may be None."""
    detail, energy, count = later(spare, 2, size), later(spare, 3, size), size[0] * size[1]
    source = plane
    # A loop has one copy of the blur, which takes fewer registers than three.
    for n in range(count * 0, 3):
        blur(
            source,
            weights,
            later(detail, tl.minimum(n, 1), size),
            spare,
            size,
            tl.where(n == 0, NOISE, LIGHTING),
        )
        if n == 1:
            for first in range(0, count, LANES):
                pixels = pixels_from(first, size)
                fine = read(detail, pixels) - read(energy, pixels)
                write(detail, pixels, fine)
                write(energy, pixels, fine * fine)
            tl.debug_barrier()
            source = energy
    total = tl.zeros((LANES,), tl.float32)
    for first in range(0, count, LANES):
        total += read(energy, pixels_from(first, size))
    floor = CONTRAST_FLOOR * tl.sum(total) / count + TINY
    for first in range(0, count, LANES):
        pixels = pixels_from(first, size)
        write(out, pixels, read(detail, pixels) / tl.sqrt(read(energy, pixels) + floor))
    tl.debug_barrier()
