"""The descent of `align`, with one program for each homography. See reference/descend.py."""

import math

import triton
import triton.language as tl

from ....base import constants
from ...operators.descend import DescendArgs, DescendOut
from ...steps import Steps
from .. import launchers
from ..core.common import Pointer, Strided, Value, in_each_lane
from ..core.constants import (
    LEAST_MISFIT,
    LEAST_NOISE,
    LEAST_STIFFNESS,
    LONGEST_STEP,
    OUTLIER_MISFIT,
    OVERSHOOT,
    PERSPECTIVE_BRAKE,
    SETTLED,
)
from ..core.tiles import indices, inverse, product, sum_where
from .blocks import applied, load_homography, sandwiched, store_homography
from .planes import (
    LANES,
    SPARE_PLANES,
    blur,
    later,
    local_contrast,
    pixels_from,
    plane_of,
    read,
    write,
)
from .views import comparison, inner_of, look, normal_equations

_TOTALS = tl.constexpr(36 + 8)  # The totals are a triangle of the Hessian, and the gradient.


@triton.jit
def _corner_motion(size: tl.tuple) -> Value:
    """How far each unknown moves the corners, in pixels.

    There is a row for each corner's x and y.
    """
    r, c = indices(8)
    x, y, is_down = (r & 2) - 1.0, (r & 4) / 2 - 1.0, r & 1
    along_x, along_y = (1 - is_down) * size[0] / 2, is_down * size[1] / 2
    rate = tl.where(c < 3, along_x, tl.where(c < 6, along_y, -along_x * x - along_y * y))
    return (rate * tl.where(c % 3 == 0, x, tl.where(c % 3 == 1, y, 1.0))).to(tl.float64)


@triton.jit
def _inverse(hessian: Value, onto: Value) -> tl.tuple:
    """The Hessian's inverse within the free unknowns, and whether it is positive definite there."""
    r, c = indices(8)
    if onto is not None:
        others = ((r == c).to(tl.float64) - onto) * tl.abs(sum_where((r == 2) & (c == 2), hessian))
        hessian = sandwiched(onto, hessian) + others
    result, is_definite = inverse(hessian, tl.arange(0, 8) >= 0)
    return result if onto is None else sandwiched(onto, result), is_definite


@triton.jit
def _misfit(
    inner: tl.tuple, misfit: tl.tuple, spare: tl.tuple, size: tl.tuple, patch: Value
) -> Value:
    """Write the mean squared residual of the patch round each pixel, and return a typical one."""
    inner_size, total = (size[0] - 2, size[1] - 2), tl.zeros((LANES,), tl.float32)
    for first in range(0, inner_size[0] * inner_size[1], LANES):
        pixels = pixels_from(first, inner_size)
        residual = read(inner[0], pixels) - read(inner[1], pixels)
        write(misfit, pixels, residual * residual)
    tl.debug_barrier()
    blur(misfit, None, misfit, spare, inner_size, patch)
    for first in range(0, inner_size[0] * inner_size[1], LANES):
        pixels = pixels_from(first, inner_size)
        total += read(misfit, pixels) * read(inner[2], pixels)
    return OUTLIER_MISFIT * tl.sum(total) + LEAST_MISFIT


@triton.jit
def _moved(homography: Value, step: Value, motion: Value, IS_RESTRICTED: tl.constexpr) -> tl.tuple:
    """The homography after a step, and how far the whole step would have moved a corner."""
    step = tl.where(tl.abs(step) < float("inf"), step, 0.0)
    moves = tl.reshape(applied(motion, step), (4, 2))
    length = tl.sqrt(tl.max(tl.sum(moves * moves, 1)))
    r, c = indices(4)
    places = tl.where(c < 3, 3 * r + c, 8)[:, :, None] == tl.arange(0, 8)[None, None, :]
    change = tl.sum(places.to(tl.float64) * step[None, None, :], 2)
    change *= LONGEST_STEP / tl.maximum(length, LONGEST_STEP)
    if IS_RESTRICTED:
        change += product(change, change) / 2
    return homography + product(homography, change), length


@launchers.kernel
def descend_kernel(
    templates: Strided,
    weights: Strided,
    known: Strided,
    surrounds: Strided,
    index: Strided,
    homographies: Strided,
    free: Strided,
    scratch: Pointer,
    scratch_length: Value,
    moved: Pointer,
    length: Pointer,
    match: Pointer,
    edge_match: Pointer,
    uncertainty: Pointer,
    size: tl.tuple,
    extent: tl.tuple,
    steps: Value,
    most_steps: Value,
    damping: Value,
    decay: Value,
    patch: Value,
    DESCRIBE: tl.constexpr,
) -> None:
    item = tl.program_id(0).to(tl.int64)
    which = item if index is None else tl.load(index.at + item * index.strides[0])
    surround, view = (
        plane_of(surrounds, which),
        plane_of(Strided(scratch + _TOTALS, (scratch_length, size[0], 1)), item),
    )
    whole = (
        plane_of(templates, item),
        view,
        plane_of(weights, item),
    )
    inner = inner_of(whole[0]), inner_of(view), inner_of(whole[2])
    own = None if known is None else plane_of(known, item)
    spare, misfit = later(view, 1, size), later(view, 2, size)
    moved, length, totals = moved + item * 9, length + item, scratch + item * scratch_length
    match, edge_match, uncertainty = match + item, edge_match + item, uncertainty + item
    r, c = indices(8)
    motion, onto = _corner_motion(size), None
    metric = product(tl.trans(motion), motion) / 4
    brake = metric * tl.where((r == c) & (r >= 6), PERSPECTIVE_BRAKE, 1.0)
    of_shifts = tl.where((r == c) & (r % 3 == 2), 1 / metric, 0.0)
    if free is not None:
        onto = tl.load(free.at + r * free.strides[0] + c * free.strides[1]).to(tl.float64)
    homography, far = (
        load_homography(homographies, item, 2).to(tl.float64),
        tl.zeros((), tl.float64),
    )
    extent = in_each_lane(extent, steps, LANES)  # AMD GPUs have few scalar registers.
    for n in range(most_steps + 1):
        is_step = n < most_steps  # The last round only assesses the homography.
        store_homography(moved, homography, 2)
        tl.debug_barrier()
        look(surround, extent, moved, view, size)
        if DESCRIBE == "contrast":
            local_contrast(view, own, view, spare, size)
        elif DESCRIBE == "standardised":
            mean, variance, _match, _noise, _mass = comparison(whole, size, 0)
            for first in range(0, size[0] * size[1], LANES):
                pixels = pixels_from(first, size)
                write(view, pixels, (read(view, pixels) - mean) / tl.sqrt_rn(variance))
            tl.debug_barrier()
        typical = tl.full((), 1, tl.float32)
        if is_step:
            typical = _misfit(inner, misfit, spare, size, patch)
        hessian, gradient = normal_equations(inner, misfit, typical, size, is_step, totals)
        energy = tl.sum(hessian * of_shifts)
        hessian += tl.where(is_step, damping * energy / 2 + LEAST_STIFFNESS, 0.0) * brake
        inverted, is_definite = _inverse(hessian, onto)
        if is_step:
            step = OVERSHOOT * applied(inverted, gradient)
            ahead, latest = _moved(homography, step, motion, free is not None)
            is_moving = (n < steps) | (far >= SETTLED)
            homography, far = (
                tl.where(is_moving, ahead, homography),
                tl.where(is_moving, latest, far),
            )
        else:
            spread = tl.sum(inverted * metric)
            _mean, _variance, alike, noise, mass = comparison(whole, size, 0)
            error = tl.sqrt((noise + LEAST_NOISE) * mass * spread)
            tl.store(uncertainty, tl.where(is_definite, error, float("inf")))
            tl.store(match, alike)
            tl.store(edge_match, comparison(inner, (size[0] - 2, size[1] - 2), 1)[2])
        damping *= decay
        tl.debug_barrier()
    tl.store(length, far)


def forward(args: DescendArgs, out: DescendOut) -> Steps:
    count, height, width = args.templates.shape
    scratch = args.templates.new_empty((count, _TOTALS.value + (1 + SPARE_PLANES) * height * width))
    patch = math.sqrt(height * width) / constants.PATCHES_ACROSS
    tensors = "templates", "weights", "known", "surrounds", "index", "homographies", "free"
    yield launchers.launch(
        descend_kernel,
        (count,),
        args.homographies,
        threads=LANES.value,
        maxnreg=launchers.ALL_REGISTERS,
        **launchers.strided(**{name: getattr(args, name) for name in tensors}),
        scratch=scratch,
        scratch_length=scratch.shape[1],
        **out._asdict(),
        size=(width, height),
        extent=tuple(args.surrounds.shape[:0:-1]),
        steps=args.steps,
        most_steps=args.steps + args.spare_steps,
        damping=float(args.damping),
        decay=float(args.decay),
        patch=min(constants.MOST_PATCH, max(constants.LEAST_PATCH, patch)),
        DESCRIBE=args.describe,
    )
