"""The Triton kernels' values and gradients."""

import math
from itertools import product

import pytest
import torch
from emulator import emulating
from helpers import (
    INVALID_QUADS,
    close,
    corners,
    examples_for,
    meshes_in,
    rand,
    shapes,
    shapes_in,
    shaping_cases,
)
from matching import assert_example_matches, gradient_names
from on_triton import DEVICE

import torchpersp as tp

pytest.importorskip("triton")

pytestmark = [pytest.mark.slow, pytest.mark.triton]
REALS = [torch.float32, pytest.param(torch.float64, marks=pytest.mark.thorough)]


@pytest.mark.parametrize(("operator", "args"), examples_for("triton"))
@pytest.mark.parametrize("alone", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_each_operators_examples_match_the_reference(operator, args, alone, launches, no_trials):
    """Each gradient `alone` is another binary to compile."""
    assert_example_matches(operator, args, "triton", DEVICE, alone=alone)
    assert launches
    if DEVICE == "cpu":  # a missing barrier shows in one order or the other
        with emulating(reversed=True):
            assert_example_matches(operator, args, "triton", DEVICE, alone=alone)


@pytest.mark.skipif(DEVICE == "cuda", reason="only the emulator checks addresses")
@pytest.mark.parametrize(("operator", "args"), examples_for("triton"))
def test_no_value_leads_a_kernel_outside_its_tensors(operator, args, launches, no_trials):
    """Each input in turn is spoiled: in every third entry, and then throughout."""
    reals = {
        n: t for n, t in args._asdict().items() if torch.is_tensor(t) and t.is_floating_point()
    }
    for (name, tensor), value in product(reals.items(), (math.nan, math.inf, -1e30, 0)):
        for every in (3, 1):
            is_spoiled = torch.arange(tensor.numel()).view(tensor.shape) % every == 0
            wild = tensor.clone().copy_(tensor.double().masked_fill(is_spoiled, value))
            spoiled = args._replace(**{name: wild})
            out, needs = operator.run_forward("triton", spoiled), gradient_names(operator, args)
            if needs:
                saved, grad = operator.to_save(out), torch.ones_like(out[0])
                operator.run_backward("triton", spoiled, saved, grad, needs)
    assert launches


@pytest.mark.parametrize("dtype", REALS)
def test_shaping(compare, dtype):
    for function, inputs in shaping_cases(131 if dtype == torch.float32 else 12, dtype):
        compare(function, *inputs, tolerance=1e-11 if dtype == torch.float64 else 1e-6)


@pytest.mark.parametrize("dtype", REALS)
@pytest.mark.parametrize("unit", [corners(2), corners(3), corners(3)[[0, 1, 3, 4, 6]]], ids=len)
def test_solving_and_projecting(compare, unit, dtype):
    d = unit.shape[1]
    src, dst = shapes(2, 131, d=d, unit=unit).to(dtype)
    src[3, 2], dst[5, 1], dst[7, 0] = src[3, 0], torch.nan, dst[7, 0] + 0.02
    tolerance, points = 500 * torch.finfo(dtype).eps, rand(1, 700, d).to(dtype)
    to_unit = tp.cuboid_to_cube if len(unit) == 8 else tp.hypercuboid_to_hypercube
    compare(lambda v: to_unit(v, on_invalid="mask"), src, tolerance=tolerance)
    compare(tp.is_valid, dst)
    compare(
        lambda *a: tp.map_points(*a, on_invalid="mask"),
        points,
        src[:9],
        dst[:9],
        tolerance=tolerance,
    )
    compare(lambda *a: tp.map_points(*a, return_mask=True)[1], 40 * points - 20, src[:2], dst[0])
    compare(tp.transform_points, (torch.eye(d + 1) + rand(3, d + 1, d + 1) / 4).to(dtype), points)


def test_inverting(compare):
    matrices = torch.eye(3) + torch.rand(5, 3, 3) / 3
    matrices[1], matrices[2] = 1, torch.nan
    compare(lambda m: tp.invert(m, on_invalid="mask"), matrices)


def test_thin_cuboids_are_judged_alike(compare):
    noise = 0.4 * rand(100, 1, 1) ** 3 * torch.randn(100, 8, 3)
    compare(tp.is_valid, tp.outline((4, 512, 512)) + noise)


def test_invalid_quads_are_found(launches):
    with tp.use_backend("triton"):
        assert not tp.is_valid(torch.tensor(list(INVALID_QUADS.values()), device=DEVICE)).any()


@pytest.mark.parametrize("padding", ["constant", "border", "reflection"])
@pytest.mark.parametrize(
    ("mode", "size"),
    [
        *((m, s) for m in ("bilinear", "nearest") for s in ((17, 13), (5, 6, 4))),
        ("bicubic", (9, 11)),
    ],
)
def test_modes_and_paddings(compare, mode, padding, size):
    image, vertices = torch.rand(2, 3, *size), (2 * shapes_in(size, 3) - 4).float()
    options = {"mode": mode, "padding": padding, "fill": (0.1, 0.2, 0.3)}
    compare(lambda *a: tp.rectify(*a, size, index=[1, 1, 0], **options), image, vertices)
    compare(lambda *a: tp.rectify(*a, size, return_mask=True, **options)[1], image, vertices[:2])
    grid = 40 * torch.rand(2, *size, len(size)) - 12
    grid.view(-1)[:3] = torch.tensor([torch.nan, torch.inf, -torch.inf])
    compare(lambda *a: tp.sample(*a, **options), image, grid)


@pytest.mark.parametrize("size", [(17, 23), (5, 6, 7)], ids=len)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.uint8])
def test_dtypes_and_layouts(compare, dtype, size):
    image, frame = (255 * torch.rand(2, *size, 3)).to(dtype).movedim(-1, 1), tp.outline(size)
    compare(tp.warp, image, shapes_in(size, 2).float(), frame)
    with tp.use_backend("triton"):
        assert torch.equal(tp.warp(*(t.to(DEVICE) for t in (image, frame, frame))).cpu(), image)


@pytest.mark.parametrize(
    ("mode", "padding"),
    [("bilinear", "constant"), ("nearest", "reflection"), ("bilinear", "border")],
)
@pytest.mark.parametrize("kind", ["mse", "l1", "huber", "zncc"])
def test_photometric_losses(compare, kind, mode, padding):
    """Over several blocks; "zncc" far from zero, and with NaN where there is no weight."""
    offset = 1000 * (kind == "zncc" and padding != "constant")
    image, target = torch.rand(2, 2, 14, 15) + offset, torch.rand(2, 2, 13, 21) + offset
    weights = (torch.rand(2, 1, 13, 21) - 0.2).relu()
    options = {"kind": kind, "mode": mode, "padding": padding, "masked": padding != "border"}

    def loss(image, target, src, weights):
        return 300 * tp.photometric_loss(image, target, src, weights=weights, delta=0.3, **options)

    inputs = image, target.where(weights > 0, torch.nan), shapes_in((14, 15), 2).float(), weights
    compare(loss, *inputs, tolerance=2e-4 if offset else 2e-5)  # float32 has 6e-5 at 1000


def test_a_bicubic_photometric_loss(compare):
    inputs = torch.rand(1, 6, 7), torch.rand(1, 5, 5), shapes_in((6, 7)).float()
    compare(lambda *a: 25 * tp.photometric_loss(*a, mode="bicubic"), *inputs)


def test_fits_that_need_several_starts_or_have_faults(compare):
    src = rand(4, 40, 2)
    dst = src / (1 + 20 * src[..., 1:]) + 0.004 * torch.randn(4, 40, 2)
    weights = torch.ones(4, 40).double()
    weights[1, 3:], weights[2, 0], dst[3, :, 1] = 0, -1, 0.5
    compare(
        lambda *a: tp.fit(*a[:2], weights=a[2], on_invalid="mask"),
        src,
        dst,
        weights,
        tolerance=1e-9,
    )


def test_suppression_measures_with_the_kernel(compare):
    compare(lambda q: tp.quad_nms(q, q[:, 0, 0], 0.3), shapes(30) + 3 * rand(30, 1, 2))


def test_the_horizon_is_clipped(compare):
    road, plan = torch.tensor(
        [[[6, 10], [10, 10], [14, 14], [2, 14.0]], [[6, 0], [10, 0], [10, 4], [6, 4]]]
    )
    compare(
        lambda *a: tp.warp(*a, padding="border"), torch.rand(1, 16, 16), road + 0.013, plan + 0.21
    )


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize(("channels", "size"), [(37, (7, 7)), (6, (17, 19))])
def test_channels_are_shared_out_in_either_layout(compare, channels, size, last):
    image = torch.rand(1, 8, 9, channels).movedim(-1, 1)
    inputs = image if last else image.contiguous(), shapes_in((8, 9)).float(), torch.rand(channels)
    compare(lambda x, quad, fill: tp.rectify(x, quad, size, fill=fill), *inputs)


def test_float32_keeps_its_fractions_in_a_4k_frame(launches, no_trials):
    image, quad = torch.rand(1, 2160, 3840), shapes_in((20, 20)) + torch.tensor([3800, 2100])
    with tp.use_backend("triton"):
        found = tp.rectify(image.to(DEVICE), quad.to(DEVICE), (16, 16))
    close(found.cpu(), tp.rectify(image.double(), quad, (16, 16)), 1e-6)


@pytest.mark.parametrize("padding", ["constant", "border", "reflection"])
def test_antialiasing_builds_every_part_of_the_pyramid_that_it_reads(compare, padding):
    """Each crop overhangs a corner of an image whose first level takes a launch of its own."""
    quads = tp.outline((58, 62)) + torch.tensor([[[-35.2, -20.7]], [[340.1, 330.3]]])
    options = {"index": [2, 0], "padding": padding, "antialias": True}
    compare(lambda *a: tp.rectify(*a, (2, 2), **options), torch.rand(3, 1, 365, 371), quads)


def test_pasting_more_patches_than_a_tile_looks_through_at_once(compare):
    quads = shapes_in((6, 6), 140).float() + 1000
    quads[[3, 127, 128, 139]] -= 997 + torch.rand(4, 1, 2)
    inputs = torch.rand(140, 6, 3, 3), torch.rand(1, 5, 8, 12), quads
    compare(lambda *a: tp.paste(*a, index=[0] * 140, alpha="last"), *inputs)


@pytest.mark.parametrize("mode", ["nearest", "bilinear", "bicubic"])
def test_a_neighbour_of_weight_zero_does_not_count(launches, no_trials, mode):
    image = torch.rand(1, 6, 7, device=DEVICE)
    image[0, 2, 2], image[0, 4, 5] = math.nan, -math.inf
    with tp.use_backend("triton"):
        close(tp.warp_perspective(image, torch.eye(3, device=DEVICE), mode=mode), image, 0)


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize(
    "size", [(1, 1), (1, 70), (70, 1), (67, 33), (130, 5), (3, 35, 9)], ids=str
)
@pytest.mark.usefixtures("as_given")
def test_strips_take_each_pixel_once(compare, size, last):
    extent = (4, 9, 8)[-len(size) :]
    image = torch.rand(2, *extent, 5).movedim(-1, 1)
    inputs = image if last else image.contiguous(), shapes_in(extent, 2).float()
    compare(lambda *a: torch.mul(*tp.rectify(*a, size, return_mask="soft")), *inputs)
    compare(
        lambda *a: tp.photometric_loss(*a, masked=True), inputs[0], torch.rand(5, *size), inputs[1]
    )


@pytest.mark.parametrize("kind", ["mse", "l1", "huber", "zncc"])
def test_a_masked_loss_that_sees_too_little(compare, kind):
    quads = tp.outline((8, 8)) + torch.tensor([2.3, 15.1, 40]).view(3, 1, 1)
    inputs = 5 * torch.rand(1, 17, 17), torch.rand(1, 8, 8), quads
    compare(lambda *a: tp.photometric_loss(*a, kind=kind, masked=True, reduction="none"), *inputs)


def test_a_4k_frame_in_perspective_keeps_its_fractions(launches, no_trials):
    """Whole strips, at its far corner."""
    image, whole = torch.rand(1, 2160, 3840), tp.outline((2160, 3840), dtype=torch.float64)
    matrix = tp.quad_to_quad(whole, 0.9 * whole + 150 * rand(4, 2))
    matrix = matrix @ torch.tensor([[1, 0, 3700], [0, 1, 2000], [0, 0, 1]]).double()
    with tp.use_backend("triton"):
        found = tp.warp_perspective(image.to(DEVICE), matrix.to(DEVICE), (128, 96), inverse=True)
    close(found.cpu(), tp.warp_perspective(image.double(), matrix, (128, 96), inverse=True), 3e-6)


@pytest.mark.parametrize("shrink", [2, 3, 5, 6, 7])
def test_a_whole_shrink_has_its_gradient_with_or_without_fusion(compare, monkeypatch, shrink):
    """The probes lie on pixels, where the gradient has a kink."""
    from torchpersp.backends.triton import launchers

    image, quad = torch.rand(1, 50, 50), tp.outline((4 * shrink, 4 * shrink)) + 7
    compare(lambda q: tp.rectify(image.to(q.device), q, (4, 4), antialias=True), quad)
    monkeypatch.setattr(
        launchers, "for_gpu", lambda *a, f=launchers.for_gpu: f(*a) | {"enable_fp_fusion": False}
    )
    compare(lambda q: tp.rectify(image.to(q.device), q, (4, 4), antialias=True), quad)


@pytest.mark.parametrize("unit", [1e-7, 1, 500, 1e7])
def test_a_fit_without_weights_does_not_depend_on_the_unit(launches, no_trials, unit):
    src = unit * torch.tensor(
        [[0, 0], [1, 0], [1, 1], [0, 1], [0.3, 0.6], [0.8, 0.1]], device=DEVICE
    )
    in_line = src @ src.new_tensor([[0.7], [0.31]]) * src.new_tensor([0.37, 0.91]) + unit / 5
    with tp.use_backend("triton"):
        close(tp.fit(src, 2 * src)[:2, :2].cpu(), 2 * torch.eye(2), 1e-5)
        with pytest.raises(ValueError, match="dst_points is degenerate"):
            tp.fit(src, in_line)


def test_noisy_poses(compare):
    camera = torch.tensor([[800, 0, 320], [0, 800, 240], [0, 0, 1]]).double()
    inputs = 200 * shapes(140) + 300 * rand(140, 1, 2), 1 + rand(140, 2), camera

    def pose(quads, size, camera):
        return tp.plane_to_image(camera, *tp.plane_pose(quads, size, camera))

    compare(pose, *inputs, tolerance=1e-9)


def test_encoding_quads(compare):
    base = 40 * shapes(131)
    quads = tp.decode_vertices(torch.randn(131, 8).double(), base)
    quads[0], quads[1], quads[2] = base[0], base[1].flip(0), base[2] + 1e5
    compare(lambda *a: tp.encode_vertices(*a, on_invalid="mask"), quads, base, tolerance=1e-10)


@pytest.mark.parametrize("kind", ["iou", "diou", "ios"])
def test_cuboids_that_share_faces_or_are_pointed(compare, kind):
    """All pairs, of which some lie apart, some touch and some are the same."""
    low, sides = torch.randint(2, (9, 1, 3)).double(), torch.randint(1, 3, (9, 1, 3))
    pointed = corners(3)[torch.tensor([[0, 1, 2, 3, 4, 4, 4, 4], [0, 1, 2, 3, 4, 4, 7, 7]])]
    cuboids = torch.cat([low + sides * corners(3), pointed + rand(2, 1, 3), 3 * shapes(3, d=3)])
    others = torch.cat([cuboids[:, [7, 4, 0, 3, 6, 5, 1, 2]], cuboids[:2] + 50])
    compare(
        lambda a, b: tp.cuboid_iou(a[:, None], b[None], kind=kind), cuboids, others, tolerance=1e-11
    )


def test_cuboids_whose_faces_nearly_coincide_leave_no_gap(launches, no_trials):
    nudges = 10 ** (-8 - 9 * rand(300, 1, 1)) * torch.randn(300, 3, 3)
    turn = torch.linalg.qr(torch.randn(300, 3, 3).double()).Q
    moved = corners(3) + corners(3) @ (nudges - nudges.mT) + torch.tensor([0.5, 0, 0])
    with tp.use_backend("triton"):
        found = tp.cuboid_iou((corners(3) @ turn).to(DEVICE), (moved @ turn).to(DEVICE))
    close(found.cpu(), [1 / 3] * 300, 1e-7)


@pytest.mark.parametrize(
    ("d", "motion", "pinned"),
    [
        (3, "perspective", []),
        (3, "perspective", [0, 1, 2, 3]),
        (2, "rigid", []),
        pytest.param(3, "similarity", [6], marks=pytest.mark.thorough),
        pytest.param(3, "perspective", [1, 3, 4, 6], marks=pytest.mark.thorough),
        pytest.param(2, "affine", [2], marks=pytest.mark.thorough),
    ],
)
def test_constrained_vertices(compare, d, motion, pinned):
    """From small parameters to some that are mirrored far back, and NaN."""
    base = 4 * shapes(7, d=d) + 6
    module = tp.nn.LearnableVertices(base, motion=motion, pinned=pinned, within=(16,) * d)
    params = torch.randn_like(module.params) * torch.tensor([0, 0.01, 0.3, 1, 3, 9, 1e5])[:, None]

    def vertices(params):
        return torch.func.functional_call(module.to(params.device), {"params": params}, ())

    compare(vertices, params, tolerance=1e-9)
    with tp.use_backend("triton"):
        assert vertices(torch.nan * params.to(DEVICE)).isnan().flatten(1).any(1).all()


@pytest.mark.parametrize("kind", ["mse", "zncc"])
def test_a_loss_of_many_parts_is_added_up_in_stages(compare, launches, monkeypatch, kind):
    from torchpersp.backends.triton.warp.consumers import totals

    monkeypatch.setattr(totals, "_MOST_PARTS", 100)
    image, target = (
        torch.rand(2, 2, 14, 15),
        torch.rand(2, 2, 70, 70) + torch.arange(70)[:, None] / 9,
    )
    options = {"kind": kind, "masked": True, "reduction": "none"}
    compare(
        lambda *a: tp.photometric_loss(*a, **options), image, target, shapes_in((14, 15), 2).float()
    )
    assert [grid for kernel, grid in launches if kernel is totals.finish_kernel] == [(4,), (2,)]


def test_a_plane_that_spans_over_two_billion_bytes(launches, no_trials):
    """Only the rows that are written take any memory."""
    image = torch.empty(5, 2**29 + 9, dtype=torch.uint8, device=DEVICE)[None, :, :7]
    image.copy_(255 * torch.rand(1, 5, 7))
    with tp.use_backend("triton"):
        assert torch.equal(tp.warp_perspective(image, torch.eye(3, device=DEVICE)), image)


@pytest.mark.parametrize("side", ["src", "dst"])
def test_a_mesh_of_more_cells_than_a_program_has_threads(compare, side):
    def warp(image, mesh):
        return torch.cat(tp.warp_mesh(image, size=(45, 37), return_mask="soft", **{side: mesh}), 1)

    compare(warp, torch.rand(2, 5, 40, 50), meshes_in((40, 50), (10, 14), 2))


def test_a_strip_of_pixels_crosses_cells(compare, monkeypatch):
    monkeypatch.setattr("torchpersp.backends.triton.warp.strips.FEWEST_PROGRAMS", 1)
    image, mesh = torch.rand(1, 1, 40, 50), meshes_in((40, 50), (9, 2)).float()
    compare(lambda *a: tp.warp_mesh(*a, size=(64, 32), return_mask="soft")[0], image, mesh)
    compare(lambda a, b, m: tp.photometric_loss(a, b, mesh=m), image, torch.rand(1, 64, 32), mesh)


@pytest.mark.parametrize("kind", ["dot", "variance"])
def test_a_sweep_over_many_programs_and_planes_in_any_order(compare, kind):
    features = torch.nn.functional.interpolate(torch.rand(3, 6, 3, 4), (12, 25), mode="bicubic")
    matrices = torch.eye(3, 4) + 0.01 * torch.rand(2, 3, 4)
    matrices[:, :2, 3] = torch.tensor([[5, 2], [-3, 4]])
    depths = 1 / torch.linspace(0.1, 1, 12)[[0, 1, 2, 3, 4, 11, 10, 9, 5, 8, 6, 7]]
    compare(
        lambda x, m, d: tp.cost_volume(x[0], x[1:], m, d, kind=kind, groups=2),
        *(features, matrices, depths),
    )
