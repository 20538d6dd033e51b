"""What the Triton path costs in launches, waits, memory and registers."""

import copy
import subprocess
import sys
import weakref

import pytest
import torch
from helpers import (
    ROOT,
    Operations,
    close,
    examples_for,
    rand,
    shapes,
    shapes_in,
)
from looped_calls import WARPS, check_sequence
from on_triton import DEVICE

import torchpersp as tp
from torchpersp.backends.operator import OPERATORS
from torchpersp.backends.steps import Step, specs_in

pytest.importorskip("triton")
import math
import os

from torchpersp.backends.triton import launchers

pytestmark = [pytest.mark.slow, pytest.mark.triton]


@pytest.fixture
def cost(monkeypatch, launches, no_trials):
    """The launches and tensor operations of a call, which must read nothing back.

    The kernels do not run, so sizes can be real ones.
    """

    def unexecuted(kernel, grid, like, **_):
        return Step(lambda _: launches.append((kernel, grid)), [like])

    monkeypatch.setattr(launchers, "launch", unexecuted)
    for name, module in list(sys.modules.items()):
        if name.startswith("torchpersp.") and hasattr(module, "is_free_to_read"):
            monkeypatch.setattr(module, "is_free_to_read", lambda _: False)  # as on a GPU

    def count(call, *leaves):
        with tp.use_backend("triton"):
            grad = torch.ones_like(call())  # which also makes the constants that are kept
            launches.clear()
            with Operations(eager=True) as operations:
                out = call()
                if leaves:
                    torch.autograd.grad(out, leaves, grad)
        assert launches and not operations.reads
        return len(launches) + len(operations.launched)

    return count


def leaf(tensor):
    return tensor.float().to(DEVICE).requires_grad_()


def test_the_readmes_example(cost):
    photos = torch.empty(8, 3, 480, 640, device=DEVICE)
    corners = tp.nn.LearnableVertices(tp.outline((200, 300)) + 100).to(DEVICE)

    def loss():
        return tp.rectify(photos, corners(), (64, 96), antialias=True, on_invalid="mask").mean()

    assert cost(loss, corners.params) <= 30


@pytest.mark.parametrize(
    ("options", "most"),
    [({"antialias": True}, 25), ({"mode": "bicubic"}, 10), ({"fill": torch.nan}, 10)],
)
def test_warps_with_options(cost, options, most):
    inputs = [leaf(t) for t in (torch.empty(4, 3, 256, 256), *shapes_in((256, 256), 2, 4))]
    assert cost(lambda: tp.warp(*inputs, on_invalid="mask", **options), *inputs) <= most


def test_a_warp_with_a_soft_mask(cost):
    image, src, dst = (
        torch.empty(4, 3, 64, 64, device=DEVICE),
        *map(leaf, shapes_in((64, 64), 2, 4)),
    )
    grads = torch.ones_like(image), torch.ones_like(image[:, :1])

    def step():
        out = tp.warp(image, src, dst, return_mask="soft", on_invalid="mask")
        return torch.autograd.grad(out, src, grads)[0]

    assert cost(step) <= 10


def test_antialiasing_takes_at_most_four_times_the_images_memory(cost):
    inputs = [leaf(t) for t in (torch.empty(4, 3, 256, 256), *shapes_in((256, 256), 2, 4))]
    grad, made = torch.ones_like(inputs[0]), Operations(eager=True)
    with tp.use_backend("triton"), made:
        torch.autograd.grad(tp.warp(*inputs, antialias=True, on_invalid="mask"), inputs, grad)
    assert 2 * grad.nbytes < made.allocated <= 4 * grad.nbytes


@pytest.mark.parametrize("count", [32, 700])
def test_pasting_any_number_of_patches(cost, count):
    given = torch.empty(count, 3, 8, 8), torch.empty(16, 3, 64, 64), shapes_in((20, 20), count)
    inputs, index = [leaf(t) for t in given], torch.arange(count, device=DEVICE) % 16
    assert cost(lambda: tp.paste(*inputs, index=index, on_invalid="mask"), *inputs) <= 15


def test_augmentation_with_masks(cost):
    images, augment = torch.empty(4, 3, 32, 32, device=DEVICE), tp.nn.RandomPerspective()
    masks = images[:, 0].long()
    assert cost(lambda: augment.apply_to(images, masks).masks) <= 25


def test_augmentation_with_boxes(cost):
    images, augment = torch.empty(4, 3, 32, 32, device=DEVICE), tp.nn.RandomPerspective()
    boxes = torch.empty(4, 9, 4, device=DEVICE)
    with tp.as_given():  # or their order is checked, which waits
        assert cost(lambda: augment.apply_to(images, boxes=boxes).boxes) < 30


@pytest.mark.parametrize("kind", ["mse", "zncc"])
@pytest.mark.parametrize("placed", [False, True])
def test_a_masked_loss(cost, kind, placed):
    image, quads = torch.empty(4, 3, 64, 64, device=DEVICE), leaf(shapes_in((64, 64), 4))
    given = image, image, quads, *[quads.detach()] * placed
    options = {"kind": kind, "masked": True, "on_invalid": "mask"}
    assert cost(lambda: tp.photometric_loss(*given, **options), quads) <= 11


def test_refine_takes_two_launches_a_step(cost):
    template, image = (torch.empty(8, 16, n, n, device=DEVICE) for n in (32, 64))
    quads = shapes_in((64, 64), 8).float().to(DEVICE)

    def launches(steps):
        return cost(
            lambda: tp.refine(template, image, quads, steps=steps, on_invalid="ignore").cost
        )

    assert launches(5) <= 28 and launches(6) == launches(5) + 2


def test_a_correlation_and_its_gradients(cost):
    inputs = [leaf(t) for t in (*torch.empty(2, 8, 16, 32, 32), shapes_in((32, 32), 8))]
    assert cost(lambda: tp.correlate(*inputs, 4, on_invalid="mask"), *inputs) <= 11


def test_a_pose(cost):
    quads, camera = leaf(shapes(5)), torch.eye(3, device=DEVICE)

    def pose():
        return tp.plane_pose(quads, (1, 2), camera, on_invalid="mask").translation

    assert cost(pose, quads) < 60


def test_encoding_quads(cost):
    quads = shapes(2, 5).float().to(DEVICE)
    assert cost(lambda: tp.encode_vertices(*quads, on_invalid="mask")) < 60


def test_searches_run_on_the_host(launches, no_trials):
    src, quads = 500 * torch.rand(300, 2), shapes(600) + 9 * rand(600, 1, 2)
    dst, scores = torch.cat([src[:90] + 20, 500 * torch.rand(210, 2)]), rand(600)
    for call, inputs in (
        (lambda *a: tp.robust_fit(*a).inliers[:90], (src, dst)),
        (lambda *a: tp.quad_nms(*a, 0.3), (quads, scores)),
    ):
        expected, there = call(*inputs), [t.to(DEVICE) for t in inputs]
        launches.clear()
        with tp.use_backend("triton"), Operations(eager=True) as operations:
            found = call(*there)
        assert torch.equal(found.cpu(), expected) and found.device == there[0].device
        assert len(launches) + len(operations.launched) <= 20 and operations.reads <= 2


@pytest.mark.parametrize(("operator", "args"), examples_for("triton"))
def test_a_prepared_call_keeps_no_tensor(operator, args, monkeypatch, no_trials):
    """``mode="reduce-overhead"`` refuses one that outlives a registered operator."""
    given = []

    def noting(kernel, grid, like, **named):
        assert not any(map(torch.is_tensor, named.values()))
        return Step(lambda *tensors: given.extend(map(weakref.ref, tensors)), specs_in(named))

    monkeypatch.setattr(launchers, "launch", noting)
    operator.run_forward("triton", copy.deepcopy(args))
    assert given and not any(alive() is not None for alive in given)


def test_a_batch_of_images_fills_a_gpu(cost, launches):
    images, quads = torch.empty(32, 3, 256, 256, device=DEVICE), leaf(shapes_in((256, 256), 32))
    for call in (
        lambda: tp.rectify(images, quads, (256, 256), on_invalid="mask"),
        lambda: tp.photometric_loss(images, images, quads, on_invalid="mask"),
        lambda: tp.paste(images, images, quads, on_invalid="mask"),
    ):
        cost(call)
        assert max(grid[0] for _, grid in launches) >= 1024


@pytest.mark.parametrize("shape", [(8, 3, 64, 98), (1, 3, 224, 224), (2, 1, 50, 500)], ids=str)
def test_fifty_thousand_pixels_give_every_multiprocessor_a_program(cost, launches, shape):
    images, size = torch.empty(shape, device=DEVICE), shape[2:]
    quads, options = leaf(shapes_in(size, shape[0])), {"on_invalid": "mask"}
    for call in (
        lambda: tp.rectify(images, quads, size, **options),
        lambda: tp.rectify(images, quads, size, antialias=True, **options),
        lambda: tp.photometric_loss(images, images, quads, **options),
        lambda: tp.paste(images, images, quads, **options),
        lambda: tp.correlate(images, images, quads, 2, **options),
        lambda: tp.refine(images, images, quads, **options).cost,
    ):
        cost(call)
        assert max(math.prod(grid) for _, grid in launches) >= 132  # on an H100


@pytest.mark.parametrize("motion", ["perspective", "rigid"])
def test_a_fit(cost, motion):
    inputs = [leaf(t) for t in rand(2, 4, 100, 2)]
    assert cost(lambda: tp.fit(*inputs, motion=motion, on_invalid="mask"), *inputs) <= 3


def test_the_overlap_of_all_pairs(cost):
    a, b = leaf(shapes(50, 1)), leaf(shapes(1, 70))
    assert cost(lambda: tp.quad_iou(a, b, kind="giou", on_invalid="mask"), a, b) <= 7


@pytest.mark.parametrize("count", [1, 1000])
def test_the_overlap_of_all_pairs_of_cuboids(cost, count):
    a, b = leaf(shapes(count, 1, d=3)), leaf(shapes(1, count, d=3))
    assert cost(lambda: tp.cuboid_iou(a, b, kind="diou", on_invalid="mask"), a, b) <= 11


@pytest.mark.parametrize("pinned", [None, [0, 1]])
def test_a_learnable_cuboid_within_a_volume(cost, pinned):
    start = tp.outline((4, 5, 6)) + 2
    cuboid = tp.nn.LearnableVertices(start, pinned=pinned, within=(9, 9, 9)).to(DEVICE)
    assert cost(cuboid, cuboid.params) <= 15


def test_many_channels_make_many_programs(cost, launches):
    image, quad = torch.empty(1, 256, 64, 64, device=DEVICE), tp.outline((60, 60), device=DEVICE)
    cost(lambda: tp.rectify(image, quad, (64, 64), on_invalid="mask"))
    assert launches[-1][1][0] >= 1024


def test_a_warp_is_three_launches_and_eight_with_its_backward_pass(launches, no_trials):
    inputs = (
        torch.rand(2, 3, 9, 9).half(),
        shapes_in((9, 9), 2).float(),
        shapes_in((9, 9), 2).float(),
    )
    inputs = [t.to(DEVICE).requires_grad_() for t in inputs]
    grad = torch.ones_like(inputs[0])
    with tp.use_backend("triton"):
        torch.autograd.grad(tp.warp(*inputs), inputs, grad)  # makes the constants that are kept
        launches.clear()
        with Operations(eager=True) as operations:
            out = tp.warp(*inputs)
            assert len(launches) == 2 and len(launches) + len(operations.launched) <= 3
            torch.autograd.grad(out, inputs, grad)
    assert len(launches) == 4 and len(launches) + len(operations.launched) <= 8


@pytest.mark.parametrize("learn", ["src", "both"])
def test_a_modules_step_is_at_most_ten_launches_and_reads_nothing_back(launches, no_trials, learn):
    frame = tp.outline((9, 9), device=DEVICE)
    quad_map = tp.nn.QuadToQuad(frame + 0.3, frame, learn=learn)
    cube_map = tp.nn.CuboidToCube(tp.outline((3, 4, 5), device=DEVICE))
    for module, call, data in (
        (quad_map, quad_map.warp, torch.rand(2, 3, 9, 9, device=DEVICE)),
        (quad_map, quad_map, torch.rand(9, 2, device=DEVICE)),
        (cube_map, cube_map, torch.rand(2, 9, 3, device=DEVICE)),
    ):
        with tp.use_backend("triton"):
            torch.autograd.grad(call(data), [*module.parameters()], data)  # makes constants
            launches.clear()
            with Operations(eager=True) as operations:
                torch.autograd.grad(call(data), [*module.parameters()], data)
        assert 6 <= len(launches) <= 10 - len(operations.launched) and not operations.reads


def test_deterministic_mode_keeps_clear_of_atomics(launches):
    image, quad = (
        torch.rand(1, 9, 9, device=DEVICE, requires_grad=True),
        tp.outline((5, 5), device=DEVICE),
    )
    with tp.use_backend("triton"):
        out = tp.rectify(image, quad + 0.3, (7, 7))
    (expected,) = torch.autograd.grad(out.sum(), image, retain_graph=True)
    launches.clear()
    torch.use_deterministic_algorithms(True)
    try:
        close(torch.autograd.grad(out.sum(), image)[0], expected, 1e-5)
    finally:
        torch.use_deterministic_algorithms(False)
    assert not launches


def spills(*options):
    """In bytes, of each kernel that has any."""
    command = [sys.executable, "-m", "benchmarks.triton_resources", *options]
    optimised = os.environ | {"DISABLE_PTXAS_OPT": "0"}
    table = subprocess.check_output(command, cwd=ROOT, env=optimised, text=True)
    rows = [line.split("|")[1:-1] for line in table.splitlines() if line.startswith("| ")][1:]
    assert rows and all(int(row[2]) > 0 for row in rows), table
    return {row[0].strip(): int(row[-1]) for row in rows if int(row[-1])}


@pytest.mark.thorough
def test_no_kernel_spills_on_sm_90():
    assert not spills("--target", "sm_90")


@pytest.mark.thorough
def test_a_warp_compiles_for_amd_without_spills():
    assert not spills("--target", "gfx942", "sample")


@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name, o in OPERATORS.items() if "triton" in o.kernels])
def test_the_kernels_compile_for_three_gpus_without_spills(name):
    assert not spills("--quick", name)


@pytest.mark.parametrize("name", WARPS)
def test_a_later_call_launches_what_a_first_one_would(name, no_trials):
    changes = ["values", "strides", "tracking", "no_grad", "array"]  # which share their binaries
    with tp.use_backend("triton"):  # on a GPU, an image's gradient is added up in no fixed order
        check_sequence(*WARPS[name], changes, 12, DEVICE, 1e-5 if DEVICE == "cuda" else 0)
