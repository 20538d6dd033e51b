"""Least-squares maps, with one program for each item. reference/fit.py has the mathematics.

least_squares.py says what clouds and pairs are.
"""

from functools import cache

import torch
import triton
import triton.language as tl
from torch import Tensor

from ....base import constants
from ....base.motions import least_pairs, spiral_of_tilts
from ...declaration import Gradients
from ...operators.fit import FitArgs, FitOut
from ...steps import Staging, Step, Steps
from .. import launchers
from ..core.common import OWN_EPS, Pointer, Value
from ..core.constants import (
    BAD_WEIGHTS,
    DST_DEGENERATE,
    FOLDED,
    NEAR_HORIZON,
    NO_MINIMUM,
    NO_ROTATION,
    SRC_DEGENERATE,
    TOO_FEW,
)
from ..core.tiles import (
    entries_of,
    indices,
    inverse,
    largest_on_diagonal,
    product,
    sum_where,
    trace,
    unit,
)
from .least_squares import (
    ALGEBRAIC,
    BLOCK,
    NEWTON,
    applied,
    block_at,
    equations,
    free_entries,
    given_at,
    last_of,
    normalised,
    search,
    store_spiral,
    store_starts,
    untilted,
    weights_at,
    with_last,
)
from .procrustes import best_rotation, turn_for

# Error codes are merged by their minimum, so this one stands for no error.
_NONE = tl.constexpr(255)
_NOT_FINITE = tl.constexpr((constants.SRC_NOT_FINITE, constants.DST_NOT_FINITE))


@triton.jit
def _unless(ok: Value, fault: Value) -> Value:
    return tl.where(ok, _NONE, fault)


@triton.jit
def _total_weight(pairs: tl.tuple, LEAST: tl.constexpr) -> tl.tuple:
    """The sum of the weights, the number of pairs that have weight, and an error code."""
    total, used, fault = (
        tl.zeros((), tl.float64),
        tl.zeros((), tl.int32),
        tl.full((), _NONE, tl.int32),
    )
    for first in range(0, pairs[4], BLOCK):
        weights = weights_at(pairs, first + tl.arange(0, BLOCK))
        total, used = total + tl.sum(weights), used + tl.sum((weights > 0).to(tl.int32))
        fault = tl.minimum(
            fault, tl.min(_unless((weights >= 0) & (weights < float("inf")), BAD_WEIGHTS))
        )
    return total, used, tl.minimum(fault, _unless(used >= LEAST, TOO_FEW))


@triton.jit
def _centred(pairs: tl.tuple, SIDE: tl.constexpr, D: tl.constexpr) -> tl.tuple:
    """One side as a centred cloud, its rounding error over epsilon, and an error code."""
    cloud = pairs[SIDE]
    centre, size, fault = (
        tl.zeros((4,), tl.float64),
        tl.zeros((), tl.float64),
        tl.full((), _NONE, tl.int32),
    )
    for _ in range(2):  # The second round mends the rounding of the first.
        offset, size = tl.zeros((4,), tl.float64), tl.zeros((), tl.float64)
        for first in range(0, pairs[4], BLOCK):
            rows = first + tl.arange(0, BLOCK)[:, None]
            weights = weights_at(pairs, rows)
            given = given_at(cloud, rows, weights != 0, D)
            centred = tl.where(weights != 0, given - centre[None, :], 0.0)
            offset, size = (
                offset + tl.sum(weights * centred, 0),
                tl.maximum(size, tl.max(tl.abs(given) + 16 * tl.abs(centred))),
            )
            fault = tl.minimum(
                fault, tl.min(_unless(tl.abs(given) < float("inf"), _NOT_FINITE[SIDE]))
            )
        centre += offset
    return (cloud[0], centre, unit()), size, fault


@triton.jit
def _between(pairs: tl.tuple, src: tl.tuple, dst: tl.tuple) -> tl.tuple:
    return src, dst, pairs[2], pairs[3], pairs[4]


@triton.jit
def _moments(pairs: tl.tuple, src: tl.tuple, dst: tl.tuple, D: tl.constexpr) -> Value:
    """The mean of y x^T."""
    r, c = indices(4)
    total = tl.zeros((4, 4), tl.float64)
    for first in range(0, pairs[4], BLOCK):
        x, y, weights = block_at(_between(pairs, src, dst), first, D)
        total += product(tl.trans(weights * y), x)
    return tl.where((r < D) & (c < D), total, 0.0)


@triton.jit
def _whitened(pairs: tl.tuple, cloud: tl.tuple, D: tl.constexpr) -> tl.tuple:
    r, c = indices(4)
    whole = unit()
    for _ in range(2):  # The second round recovers the digits of a thin set of points.
        now = cloud[0], cloud[1], whole
        given = _moments(pairs, now, now, D)
        covariance = given
        for i in range(D):
            own = (r == i) & (c == i)
            pivot = tl.maximum(sum_where(own, covariance), sum_where(own, given) * OWN_EPS)
            step = tl.where(
                own,
                1 / tl.sqrt(pivot),
                unit() - tl.where((c == i) & (r > i), covariance / pivot, 0.0),
            )
            covariance, whole = (
                product(product(step, covariance), tl.trans(step)),
                product(step, whole),
            )
    return cloud[0], cloud[1], whole


@triton.jit
def _indeterminacy(pairs: tl.tuple, dst: tl.tuple, rounding: tl.tuple, D: tl.constexpr) -> Value:
    """The error code for pairs that determine no perspective map. `dst` is whitened."""
    src, fault = pairs[0], _NONE
    axes, free = tl.arange(0, 4) < D, free_entries(True, D)
    blurs = (
        rounding[0] * largest_on_diagonal(src[2], axes),
        rounding[1] * largest_on_diagonal(dst[2], axes),
    )
    for n in tl.static_range(3):
        sides = _between(pairs, (src, dst, src)[n], (src, dst, dst)[n])
        softness, _ = inverse(equations(sides, untilted(), ALGEBRAIC, D)[3], free)
        blur = (blurs[0], blurs[1], tl.maximum(blurs[0], blurs[1]))[n]
        determined = largest_on_diagonal(softness, free) * (blur * blur + 64 * OWN_EPS) < 1
        fault = tl.minimum(fault, _unless(determined, (SRC_DEGENERATE, DST_DEGENERATE, FOLDED)[n]))
    return fault


@triton.jit
def _rotation_of(pairs: tl.tuple, SCALES: tl.constexpr, D: tl.constexpr) -> tl.tuple:
    """The best rotation and scale, the inverse Hessian of the angles, and the source's variance."""
    rotation, stretch, softness = best_rotation(_moments(pairs, pairs[0], pairs[1], D), D)
    variance = trace(_moments(pairs, pairs[0], pairs[0], D))
    return rotation, stretch / variance if SCALES else 1.0, softness, variance


@triton.jit
def _solved(
    pairs: tl.tuple, m: Value, gradient: Value, MOTION: tl.constexpr, D: tl.constexpr
) -> Value:
    """The inverse Hessian, within the motion's matrices, times a gradient."""
    r, c = indices(4)
    way = tl.where((r < D) & ((c == 3) | (MOTION == "affine")), gradient, 0.0)
    if MOTION == "perspective":
        way = applied(
            inverse(equations(pairs, m, NEWTON, D)[3], free_entries(True, D))[0], gradient
        )
    elif MOTION == "rigid" or MOTION == "similarity":
        rotation, scale, softness, variance = _rotation_of(pairs, MOTION == "similarity", D)
        way += scale * turn_for(gradient, rotation, softness)
        if MOTION == "similarity":
            way += rotation * (tl.sum(rotation * gradient) / variance)
    return way


@triton.jit
def _pull_to_pairs(
    pairs: tl.tuple,
    m: Value,
    way: Value,
    of_scale: Value,
    sound: Value,
    grad_src: Pointer,
    grad_dst: Pointer,
    grad_weights: Pointer,
    D: tl.constexpr,
) -> None:
    """Write the gradients of the pairs and their weights, by the implicit function theorem.

    They are the gradient of the cost's slope along `way`; cpu/csrc/fit/fit.cpp derives that.
    """
    axes = tl.arange(0, 4)[None, :]
    tilt = with_last(of_scale * tl.sum(tl.where(indices(4)[0] == 3, m, 0.0), 0)[None, :], 0.0)
    for first in range(0, pairs[4], BLOCK):
        rows, sides = first + tl.arange(0, BLOCK)[:, None], ()
        exists, weights = rows < pairs[4], weights_at(pairs, rows)
        for side in tl.static_range(2):
            given = given_at(pairs[side], rows, exists, D)
            sides = sides + (
                normalised(pairs[side], tl.where(tl.abs(given) < float("inf"), given, 0.0)),
            )
        h, u = product(sides[0], tl.trans(m)), product(sides[0], tl.trans(way))
        w = last_of(h)
        over = tl.where((weights > 0) | (tl.abs(w) > NEAR_HORIZON), 1 / w, 1.0)
        images = with_last(h * over, 0.0)
        moves, pulls = (
            with_last((u - images * last_of(u)) * over, 0.0),
            with_last(images - sides[1], 0.0) * over,
        )
        slope, bends = tl.sum(pulls * moves, 1)[:, None], (moves - pulls * last_of(u)) * over
        bends = with_last(bends, -tl.sum(bends * images, 1)[:, None] - slope)
        pulls = with_last(pulls, -tl.sum(pulls * images, 1)[:, None])
        of_x = with_last(product(pulls, way) + product(bends, m) + tilt, 0.0)
        places, used = tl.program_id(0).to(tl.int64) * pairs[4] + rows, sound & (weights != 0)
        if grad_src is not None:
            tl.store(
                grad_src + places * D + axes,
                tl.where(used, weights * product(of_x, pairs[0][2]), 0.0),
                exists & (axes < D),
            )
        if grad_dst is not None:
            tl.store(
                grad_dst + places * D + axes,
                tl.where(used, -weights * product(moves, pairs[1][2]), 0.0),
                exists & (axes < D),
            )
        if grad_weights is not None:
            of_weights = (slope / over + tl.sum(tilt * sides[0], 1)[:, None]) * pairs[3]
            tl.store(grad_weights + places, tl.where(sound, of_weights, 0.0), exists)


@launchers.kernel
def fit_kernel(
    src: Pointer,
    dst: Pointer,
    weights: Pointer,
    count: Value,
    matrix: Pointer,
    solution: Pointer,
    faults: Pointer,
    spiral: Pointer,
    grad_src: Pointer,
    grad_dst: Pointer,
    grad_weights: Pointer,
    STAGE: tl.constexpr,
    MOTION: tl.constexpr,
    CHECK: tl.constexpr,
    UNFOLDED: tl.constexpr,
    LEAST: tl.constexpr,
    TILTS: tl.constexpr,
    EPS: tl.constexpr,
    D: tl.constexpr,
) -> None:
    """The "forward" stage writes the outputs; "backward" reads them, with a gradient for `matrix`.

    A perspective map first needs the stage "prepare", since one kernel for both would run out of
    registers. That writes the error codes and `spiral`, and puts the starts and the destination's
    least variance in `solution`.
    """
    item = tl.program_id(0).to(tl.int64)
    r, c = indices(4)
    clouds = (src + item * count * D,), (dst + item * count * D,)
    at = count if weights is None else weights + item * count
    total, used, fault = _total_weight((clouds[0], clouds[1], at, 1.0, count), LEAST)
    given = clouds[0], clouds[1], at, 1 / total, count
    x, x_size, x_fault = _centred(given, 0, D)
    y, y_size, y_fault = _centred(given, 1, D)
    fault, spread = (
        tl.minimum(fault, tl.minimum(x_fault, y_fault)),
        tl.sqrt(trace(_moments(given, y, y, D))),
    )
    if MOTION == "perspective" or MOTION == "affine":
        x = _whitened(given, x, D)
    after = unit() + tl.where(c == 3, y[1][:, None], 0.0)
    if MOTION == "perspective":
        y, after = (y[0], y[1], unit() / spread), tl.where(c == 3, after, after * spread)
    before = product(x[2], unit() - tl.where(c == 3, x[1][:, None], 0.0))
    pairs = _between(given, x, y)
    starts = solution + item * (D + 1) * (D + 1)

    if STAGE == "prepare":
        white = _whitened(pairs, y, D)
        if CHECK:
            fault = tl.minimum(fault, _indeterminacy(pairs, white, (x_size * EPS, y_size * EPS), D))
        tl.store(faults + item, fault if CHECK else _NONE)
        store_spiral(spiral, TILTS)
        store_starts(starts, pairs, _between(pairs, x, white), D)
        thinness = spread * largest_on_diagonal(white[2], tl.arange(0, 4) < D)
        tl.store(starts + 3 * D, 1 / (thinness * thinness))
    elif STAGE == "backward":
        entries, exists = entries_of(D)
        m, grad = (
            tl.load(solution + entries, exists, 0.0),
            tl.load(matrix + entries, exists, 0.0).to(tl.float64),
        )
        grad = product(product(tl.trans(after), grad), tl.trans(before))
        way, sound = -_solved(pairs, m, grad, MOTION, D), tl.load(faults + item) == 0
        _pull_to_pairs(pairs, m, way, -tl.sum(grad * m), sound, grad_src, grad_dst, grad_weights, D)
    else:
        m = unit()
        if MOTION == "perspective":
            fault = tl.load(faults + item).to(tl.int32)
            variance = tl.load(starts + 3 * D)
            m, settled = search(pairs, starts, spiral, used, variance, fault == _NONE, UNFOLDED, D)
            fault = tl.minimum(fault, _unless(settled, NO_MINIMUM))
            tl.debug_barrier()  # Every thread must have read what is about to be overwritten.
        elif MOTION == "affine":
            m = _moments(pairs, x, y, D) + untilted()
            blur = x_size * EPS * largest_on_diagonal(x[2], tl.arange(0, 4) < D)
            fault = tl.minimum(
                fault,
                _unless((blur < 1) & (trace(_moments(pairs, x, x, D)) > D - 0.5), SRC_DEGENERATE),
            )
        elif MOTION != "translation":
            rotation, scale, softness, variance = _rotation_of(pairs, MOTION == "similarity", D)
            noise = (x_size * spread + y_size * tl.sqrt(variance)) * EPS
            fault = tl.minimum(
                fault, _unless(noise * tl.sqrt(tl.sum(softness * softness)) < 1, NO_ROTATION)
            )
            m = scale * rotation + untilted()
        fault = tl.where((fault == _NONE) | (not CHECK), 0, fault)
        tl.store(faults + item, fault)
        entries, exists = entries_of(D)
        tl.store(solution + entries, tl.where(fault == 0, m, unit()), exists)
        tl.store(
            matrix + entries,
            tl.where(fault == 0, product(after, product(m, before)), (r == c).to(tl.float64)),
            exists,
        )


@cache
def _tilts(d: int) -> tuple[float, ...]:
    return sum(spiral_of_tilts(d), ())


def _launch(
    stage: str,
    args: FitArgs,
    matrix: Tensor,
    saved: FitOut,
    grads: Gradients,
    spiral: Tensor | None = None,
) -> Step:
    items, count, d = args.src.shape
    return launchers.launch(
        fit_kernel,
        (items,),
        matrix,
        threads=256,  # There is one thread for each entry of a Hessian.
        maxnreg=launchers.ALL_REGISTERS,
        src=args.src,
        dst=args.dst,
        weights=args.weights,
        matrix=matrix,
        solution=saved.solution,
        count=count,
        faults=saved.fault,
        spiral=spiral,
        grad_src=grads.get("src"),
        grad_dst=grads.get("dst"),
        grad_weights=grads.get("weights"),
        STAGE=stage,
        MOTION=args.motion,
        CHECK=args.check,
        UNFOLDED=args.unfolded,
        LEAST=least_pairs(args.motion, d),
        TILTS=_tilts(d),
        EPS=torch.finfo(args.src.dtype).eps,
        D=d,
    )


def _dense(args: FitArgs, staging: Staging) -> FitArgs:
    """Contiguous inputs, since their strides would take more scalar registers than AMD has left."""
    src, dst, weights = map(staging.dense, (args.src, args.dst, args.weights))
    return args._replace(src=src, dst=dst, weights=weights)


def forward(args: FitArgs, out: FitOut) -> Steps:
    staging, stages, spiral = Staging(), ["forward"], None
    args = _dense(args, staging)
    if args.motion == "perspective":
        stages = ["prepare", "forward"]
        spiral = args.src.new_empty((len(_tilts(args.src.shape[2])),), dtype=torch.float64)
    return staging.around(*(_launch(stage, args, out.matrix, out, {}, spiral) for stage in stages))


def backward(args: FitArgs, saved: FitOut, grad: Tensor, grads: Gradients) -> Steps:
    staging = Staging()
    args, grad = _dense(args, staging), staging.dense(grad)
    return staging.around(_launch("backward", args, grad, saved, grads))
