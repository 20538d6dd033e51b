"""The pose of a rectangle, with one thread for each item. reference/pose.py has the mathematics.

A pose is the rotation's three columns, and the centre. A *view* is pointers to the corners and to
their pixels, the camera's rows, and the mask of the threads. A symmetric matrix is kept as its
lower triangle.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ...declaration import Gradients
from ...operators.pose import PoseArgs, PoseOut
from ...steps import Staging, Steps
from .. import launchers
from ..core.common import (
    Pointer,
    Value,
    Vector,
    choose,
    cross,
    dot,
    dots,
    items_of_program,
    load_vector,
    minus,
    mix,
    plus,
    scaled,
    store_vector,
)
from ..core.constants import POSE_STEPS


@triton.jit
def _columns(at: Pointer, mask: Value, COUNT: tl.constexpr) -> tl.tuple:
    """Load the columns of a dense matrix with three rows."""
    columns = ()
    for c in tl.static_range(COUNT):
        columns = columns + (load_vector(at + c, COUNT, mask, 3, tl.float64),)
    return columns


@triton.jit
def _view(
    corners: Pointer, pixels: Pointer, camera: Pointer, items: Value, mask: Value
) -> tl.tuple:
    rows = ()
    for r in tl.static_range(3):
        rows = rows + (load_vector(camera + items * 9 + 3 * r, 1, mask, 3, tl.float64),)
    return corners + items * 12, pixels + items * 8, rows, mask


@triton.jit
def _unit(v: Vector) -> Vector:
    return scaled(v, 1 / tl.sqrt(dot(v, v)))


@triton.jit
def _seen(view: tl.tuple, pose: tl.tuple, n: Value) -> tl.tuple:
    """A corner's offset from the centre, its homogeneous image, its residual, and 1 / w."""
    corners, pixels, camera, mask = view
    arm = mix(pose, load_vector(corners + 3 * n, 1, mask, 3, tl.float64))
    h = dots(camera, plus(arm, pose[3]))
    over = 1 / h[2]
    image, pixel = scaled(h, over), load_vector(pixels + 2 * n, 1, mask, 2, tl.float64)
    return arm, image, (image[0] - pixel[0], image[1] - pixel[1], pixel[2]), over


@triton.jit
def _cost(view: tl.tuple, pose: tl.tuple) -> Value:
    cost = tl.zeros_like(pose[0][0])
    for n in range(4):
        _, _, residual, over = _seen(view, pose, n)
        cost += tl.where(over > 0, dot(residual, residual), float("inf"))
    return cost


@triton.jit
def _start(view: tl.tuple, slopes: tl.tuple, mirror: Value) -> tl.tuple:
    ray = plus(slopes[2], scaled(plus(slopes[0], slopes[1]), 0.5))
    sight, half, across = _unit(ray), load_vector(view[0] + 6, 1, view[3], 2, tl.float64), ()
    for a in tl.static_range(2):
        side = scaled(slopes[a], 0.5 / (half[a] * dot(ray, sight)))
        across = across + (minus(side, scaled(sight, dot(sight, side))),)
    lengths, shared = (dot(across[0], across[0]), dot(across[1], across[1])), dot(*across)
    spread = (lengths[0] - lengths[1]) / 2
    nearness = (lengths[0] + lengths[1]) / 2 + tl.sqrt(spread * spread + shared * shared)
    distance, axes = 1 / tl.sqrt(nearness), ()
    for a in tl.static_range(2):
        along = tl.sqrt(tl.maximum(1 - lengths[a] / nearness, 0.0)) * mirror
        along = tl.where(shared > 0, -along, along) if a == 1 else along
        axes = axes + (plus(scaled(across[a], distance), scaled(sight, along)),)
    x = _unit(axes[0])
    z = _unit(cross(x, axes[1]))
    return x, cross(z, x), z, scaled(sight, distance)


@triton.jit
def _equations(view: tl.tuple, pose: tl.tuple, damping: Value) -> tl.tuple:
    """The Hessian and the gradient of half the cost, in a turn about the centre and a shift."""
    camera, zero, hessian = view[2], tl.zeros_like(pose[0][0]), ()
    gradient = (zero, zero, zero), (zero, zero, zero)
    for _ in tl.static_range(21):
        hessian = hessian + (zero,)
    for n in range(4):
        arm, image, residual, over = _seen(view, pose, n)
        across = scaled(minus(camera[0], scaled(camera[2], image[0])), over)
        down = scaled(minus(camera[1], scaled(camera[2], image[1])), over)
        pull = plus(scaled(across, residual[0]), scaled(down, residual[1]))
        depth = scaled(camera[2], over)
        x, y = cross(arm, across) + across, cross(arm, down) + down
        pulls, deepening, added = cross(arm, pull) + pull, cross(arm, depth) + depth, ()
        for r in tl.static_range(6):
            for c in tl.static_range(r + 1):
                entry = (x[r] * x[c] + y[r] * y[c]) * (1 + damping if r == c else 1)
                entry -= deepening[r] * pulls[c] + deepening[c] * pulls[r]
                if r < 3:
                    entry += (arm[r] * pull[c] + arm[c] * pull[r]) / 2
                    entry -= dot(arm, pull) if r == c else 0
                added = added + (hessian[len(added)] + entry,)
        hessian, gradient = added, (plus(gradient[0], cross(arm, pull)), plus(gradient[1], pull))
    return hessian, gradient


@triton.jit
def _solved(hessian: tl.tuple, gradient: tl.tuple) -> tl.tuple:
    """The Newton step's rotation and shift, by L D L^T.

    The gradient is eliminated as a seventh row.
    """
    given, lower, overs = hessian + gradient[0] + gradient[1], (), ()
    for r in tl.static_range(7):
        row = ()
        for c in tl.static_range(6 if r == 6 else r + 1):
            entry = given[r * (r + 1) // 2 + c]
            for k in tl.static_range(c):
                entry -= row[k] * (row[k] * overs[k] if c == r else lower[c * (c - 1) // 2 + k])
            row = row + (entry,)
        for c in tl.static_range(r):
            lower = lower + (row[c] * overs[c],)
        if r < 6:
            overs = overs + (1 / row[r],)
    step = ()
    for r in tl.static_range(5, -1, -1):
        entry = lower[15 + r]
        for k in tl.static_range(r + 1, 6):
            entry -= lower[k * (k - 1) // 2 + r] * step[k - r - 1]
        step = (entry,) + step
    return (step[0], step[1], step[2]), (step[3], step[4], step[5])


@triton.jit
def _stepped(view: tl.tuple, pose: tl.tuple, damping: Value) -> tl.tuple:
    hessian, gradient = _equations(view, pose, damping)
    turn, shift = _solved(hessian, gradient)
    half, moved = scaled(turn, -0.5), ()
    for a in tl.static_range(3):
        turned = cross(half, pose[a])
        change = scaled(plus(turned, cross(half, turned)), 2 / (1 + dot(half, half)))
        moved = moved + (plus(pose[a], change),)
    return moved + (minus(pose[3], shift),)


@triton.jit
def _either(first: Value, a: tl.tuple, b: tl.tuple) -> tl.tuple:
    pose = ()
    for n in tl.static_range(4):
        pose = pose + (choose(first, a[n], b[n]),)
    return pose


@triton.jit
def _store(at: Pointer, pose: tl.tuple, mask: Value) -> None:
    for e in tl.static_range(12):
        tl.store(at + e, pose[e % 4][e // 4], mask)


@launchers.kernel
def pose_kernel(
    corners: Pointer,
    pixels: Pointer,
    camera: Pointer,
    slopes: Pointer,
    found: Pointer,
    minimum: Pointer,
    count: Value,
    BLOCK: tl.constexpr,
) -> None:
    items, mask = items_of_program(count, BLOCK)
    view, lowest = _view(corners, pixels, camera, items, mask), tl.zeros((BLOCK,), tl.float64)
    for start in range(2):
        pose = _start(view, _columns(slopes + items * 9, mask, 3), 1 - 2 * start)
        cost, damping, going = _cost(view, pose), tl.full((BLOCK,), 1e-4, tl.float64), mask
        steps = 0
        while (steps < POSE_STEPS) & (tl.max(going.to(tl.int32)) > 0):
            trial = _stepped(view, pose, damping)
            its_cost = _cost(view, trial)
            going &= ~(tl.abs(its_cost - cost) <= 1e-9 * cost + 1e-20)
            better = going & (its_cost < cost)
            pose, cost = _either(better, trial, pose), tl.where(better, its_cost, cost)
            damping = tl.where(better, damping / 10, tl.maximum(10 * damping, 1e-3))
            steps += 1
        settled = pose
        for _ in range(2):
            settled = _stepped(view, settled, 0)
        pose = _either(_cost(view, settled) <= 1.001 * cost + 1e-12, settled, pose)
        is_best, lowest = mask & ((start == 0) | (cost < lowest)), cost
        _store(found + items * 12, pose, is_best)
        _store(minimum + items * 12, pose, is_best)


@launchers.kernel
def pose_backward_kernel(
    corners: Pointer,
    pixels: Pointer,
    camera: Pointer,
    minimum: Pointer,
    grad: Pointer,
    grad_corners: Pointer,
    grad_pixels: Pointer,
    grad_camera: Pointer,
    count: Value,
    BLOCK: tl.constexpr,
) -> None:
    """The gradients by the implicit function theorem; cpu/csrc/fit/pose.cpp derives them."""
    items, mask = items_of_program(count, BLOCK)
    view = _view(corners, pixels, camera, items, mask)
    pose, pulls = _columns(minimum + items * 12, mask, 4), _columns(grad + items * 12, mask, 4)
    torque = plus(
        plus(cross(pose[0], pulls[0]), cross(pose[1], pulls[1])), cross(pose[2], pulls[2])
    )
    turn, shift = _solved(_equations(view, pose, 0)[0], (scaled(torque, -1), scaled(pulls[3], -1)))
    zero = tl.zeros((BLOCK,), tl.float64)
    of_camera = (zero, zero, zero), (zero, zero, zero), (zero, zero, zero)
    for n in range(4):
        arm, image, residual, over = _seen(view, pose, n)
        move = plus(cross(turn, arm), shift)
        change = scaled(dots(view[2], move), over)
        drift = minus(change, scaled(image, change[2]))
        bend = minus(drift, scaled(residual, change[2]))
        of_change = scaled((residual[0], residual[1], -dot(residual, image)), over)
        of_h = scaled((bend[0], bend[1], -dot(bend, image) - dot(residual, drift)), over)
        if grad_pixels is not None:
            store_vector(grad_pixels + items * 8 + 2 * n, scaled(drift, -1), mask, 2)
        if grad_corners is not None:
            of_arm = plus(mix(view[2], of_h), cross(mix(view[2], of_change), turn))
            store_vector(grad_corners + items * 12 + 3 * n, dots(pose, of_arm), mask, 3)
        rows = ()
        for r in tl.static_range(3):
            own = plus(scaled(plus(arm, pose[3]), of_h[r]), scaled(move, of_change[r]))
            rows = rows + (plus(of_camera[r], own),)
        of_camera = rows
    for r in tl.static_range(0 if grad_camera is None else 3):
        store_vector(grad_camera + items * 9 + 3 * r, of_camera[r], mask, 3)


def _launch(kernel: triton.JITFunction, inputs: launchers.Arguments, **outputs: Any) -> Steps:
    """Launch on contiguous inputs, since strides would take more scalar registers than AMD has
    left.
    """
    staging, most = Staging(), launchers.ALL_REGISTERS
    dense = {name: staging.dense(tensor) for name, tensor in inputs.items()}
    step = launchers.launch_per_item(kernel, inputs["pixels"], maxnreg=most, **dense, **outputs)
    return staging.around(step)


def forward(args: PoseArgs, out: PoseOut) -> Steps:
    return _launch(pose_kernel, args._asdict(), **out._asdict())


def backward(args: PoseArgs, saved: PoseOut, grad: Tensor, grads: Gradients) -> Steps:
    names = "corners", "pixels", "camera"
    inputs = {name: getattr(args, name) for name in names}
    outputs = {f"grad_{name}": grads.get(name) for name in names}
    return _launch(
        pose_backward_kernel, inputs | {"minimum": saved.minimum, "grad": grad}, **outputs
    )
