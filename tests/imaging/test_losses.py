import math

import pytest
import torch
import torch.nn.functional as F
from helpers import (
    INVALID_QUADS,
    check_gradients,
    close,
    composed_loss,
    rand,
    shapes_in,
    value_and_gradients,
)
from matching import assert_matches

import torchpersp as tp

KINDS = ["mse", "l1", "huber", "zncc"]


def problem(extent=(11, 13), size=(9, 10), count=2):
    """An image, a target, vertices on both sides and weights."""
    src, dst = (shapes_in(s, count, strength=0.15) for s in (extent, size))
    return 3 * rand(count, 2, *extent), 3 * rand(count, 2, *size), src, dst, rand(count, 1, *size)


def assert_is_composed(inputs, tolerance=1e-11, **options):
    def results(loss):
        return value_and_gradients(lambda *a: loss(*a[:4], weights=a[4], **options), *inputs)

    ours = results(lambda *a, **k: tp.photometric_loss(*a, **k, reduction="none"))
    for a, b in zip(ours, results(composed_loss), strict=True):
        assert_matches(a, b, tolerance)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("padding", ["constant", "border", "reflection"])
@pytest.mark.parametrize("mode", ["bilinear", "nearest", "bicubic"])
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_a_warp_and_then_a_loss(backend, kind, mode, padding, masked):
    options = {"kind": kind, "mode": mode, "padding": padding, "masked": masked, "fill": (0.5, 1)}
    assert_is_composed(problem(), **options)
    if mode != "bicubic":
        assert_is_composed(problem((5, 6, 7), (4, 5, 6)), **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "options", [{"antialias": True}, {"fill": math.nan}], ids=["antialias", "nan"]
)
def test_options_that_need_a_stored_warp(kind, options):
    inputs = problem((30, 40))
    if "fill" in options:  # only the pixels inside can count
        inside = tp.warp(*inputs[:1], *inputs[2:4], (9, 10), return_mask=True)[1]
        loss = tp.photometric_loss(*inputs[:4], weights=inside, kind=kind, **options)
        close(loss, composed_loss(*inputs[:4], weights=inside, kind=kind, padding="border").mean())
    else:
        assert_is_composed(inputs, kind=kind, masked=True, **options)


@pytest.mark.parametrize("clip", [False, True])
def test_the_horizon(backend, clip):
    road = torch.tensor([[[6, 10], [10, 10], [14, 14], [2, 14.0]]]).double() + 0.013
    plan = torch.tensor([[[16, 0], [20, 0], [20, 4], [16, 4.0]]]).double() + 0.21
    inputs = rand(1, 1, 16, 16), rand(1, 1, 30, 36), road, plan, rand(1, 1, 30, 36)
    assert_is_composed(inputs, masked=True, clip_horizon=clip)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_gradients_to_second_order(kind, masked):
    def loss(*inputs):
        return tp.photometric_loss(*inputs[:4], weights=inputs[4], kind=kind, masked=masked)

    check_gradients(loss, *problem((4, 5), (3, 4), 1))


def test_a_learned_fill_gets_its_gradient():
    image, target, src, dst, _ = problem()
    check_gradients(
        lambda fill: tp.photometric_loss(image, target, 2 * src, dst, fill=fill), rand(2)
    )


def test_defaults_reductions_broadcasting_and_index(backend):
    image, target, src, _, weights = problem(count=3)
    frame = tp.outline((9, 10))
    each = tp.photometric_loss(image, target, src, reduction="none")
    close(each, (tp.rectify(image, src, (9, 10)) - target).square().mean((1, 2, 3)))
    close(tp.photometric_loss(image, target, src), each.mean())
    close(tp.photometric_loss(image, target, src, reduction="sum"), each.sum())
    close(tp.photometric_loss(image[1], target[1], src[1], reduction="none"), each[1])
    close(tp.photometric_loss(image.flip(0), target, src, index=[2, 1, 0], reduction="none"), each)
    pairs = tp.photometric_loss(image[:, None], target[None], src[:, None], reduction="none")
    close(pairs.diagonal(), each)
    for given in (weights, weights[0, 0], weights[0, 0] > 0.5, weights[:, :, :1, :1], 2):
        full = torch.as_tensor(given).double().expand_as(weights)
        expected = composed_loss(image[0], target[0], src[0].expand(3, 4, 2), frame, weights=full)
        close(tp.photometric_loss(image[0], target[0], src[0], weights=given), expected.mean())
    close(
        tp.photometric_loss(image, target, src, kind="huber", delta=0.3),
        F.huber_loss(tp.rectify(image, src, (9, 10)), target, delta=0.3),
    )
    assert tp.photometric_loss(image[:0], target[:0], src[:0], reduction="none").shape == (0,)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16, torch.bfloat16])
def test_narrow_images_are_compared_in_float32_without_rounding(backend, dtype):
    image, target, src, _, _ = problem()
    image, target = (80 * image).to(dtype), (80 * target).to(dtype)
    found = value_and_gradients(lambda v: tp.photometric_loss(image, target, v), src)
    expected = value_and_gradients(
        lambda v: tp.photometric_loss(image.float(), target.float(), v), src
    )
    for a, b in zip(found, expected):
        assert_matches(a, b, 1e-6)


@pytest.mark.parametrize("masked", [False, True])
def test_zncc_keeps_its_digits_far_from_zero(backend, masked):
    image = F.interpolate(2 * torch.rand(2, 3, 9, 9) - 1, (150, 150), mode="bicubic") + 1000
    src = shapes_in((150, 150), 2, strength=0.1).float()
    options = {"padding": "border", "masked": masked, "kind": "zncc"}
    target = tp.rectify(image, src + 2, (128, 128), padding="border")
    found = value_and_gradients(lambda v: tp.photometric_loss(image, target, v, **options), src)
    frame, wide = tp.outline((128, 128)), (image.double(), target.double())
    expected = value_and_gradients(
        lambda v: composed_loss(*wide, v, frame, **options).mean(), src.double()
    )
    close(found[0], expected[0], 1e-6)
    close(found[1], expected[1], 2e-3 * float(expected[1].abs().max()))


@pytest.mark.parametrize("level", [0, 0.3, 1000.1])
@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
def test_zncc_of_a_blank_is_one_with_no_gradient(backend, level, mode):
    blank, other, src = (
        torch.full((2, 40, 40), float(level)),
        torch.rand(2, 40, 40),
        shapes_in((40, 40)),
    )
    for pair in ((blank, other), (other, blank), (blank, blank)):
        loss, *grads = value_and_gradients(
            lambda *a: tp.photometric_loss(*a, kind="zncc", padding="border", mode=mode), *pair, src
        )
        assert loss == 1 and not any(grad.any() for grad in grads)


@pytest.mark.parametrize("scale", [0.01, 1, 255])
@pytest.mark.parametrize("kind", KINDS)
def test_a_masked_loss_is_not_lowered_by_leaving_the_image(backend, kind, scale):
    """The last columns match the target's first exactly, and all the others badly."""
    image, target = scale * (0.5 + rand(1, 40, 40) / 2), scale * rand(1, 40, 40) / 10
    image[..., -1] = target[..., 0]
    shifts = torch.tensor([0, 37.3, 38.3, 39, 39.5, 41, 1e4]).double()
    quads = (tp.outline((40, 40)) + F.pad(shifts[:, None, None], (0, 1))).requires_grad_()
    losses = tp.photometric_loss(image, target, quads, kind=kind, masked=True, reduction="none")
    assert losses.isfinite().all() and (losses[1:] > losses[0]).all()
    (grad,) = torch.autograd.grad(losses.sum(), quads)
    assert grad.isfinite().all() and grad[4, :, 0].sum() > 0  # it is drawn back


def test_a_sparse_image_cannot_be_left_to_advantage_either():
    image, target = torch.zeros(1, 200, 200), torch.zeros(1, 128, 128)
    image[:, 99:103], target[:, 61:65] = 255, 255
    quads = tp.outline((128, 128)) + torch.tensor([[[0, 30]], [[0, 500]]])
    near, gone = tp.photometric_loss(image, target, quads, masked=True, reduction="none")
    assert gone > near > 0


def test_a_thin_slanting_dst_is_measured_by_its_area():
    image, frame, dst = rand(1, 16, 16), tp.outline((16, 16)), [[2, 0], [63, 61], [61, 63], [0, 2]]
    target = tp.warp(image, frame, dst, (64, 64), padding="border")
    close(tp.photometric_loss(image, target, frame, dst, masked=True), 0)


@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_nan_neighbour_of_weight_zero_does_not_count(backend, kind, mode):
    image, target, frame = torch.rand(2, 16, 16), torch.rand(2, 16, 16), tp.outline((16, 16))
    holed, weights = image.clone(), torch.ones(16, 16)
    holed[0, 8, 8], holed[1, 0, 15], weights[8, 8], weights[0, 15] = math.nan, math.inf, 0, 0
    options = {"weights": weights, "kind": kind, "mode": mode}
    loss, *grads = value_and_gradients(
        lambda *a: tp.photometric_loss(*a, **options), holed, target, frame
    )
    close(loss, composed_loss(image, target, frame, frame, **options), 1e-6)
    assert all(grad.isfinite().all() and grad.any() for grad in grads)


def test_a_small_dst_in_a_large_target_is_not_taken_for_a_lost_one():
    image, target = rand(1, 8, 8), rand(1, 100, 100)
    src, dst = tp.outline((8, 8)).double(), shapes_in((8, 8)) + 40
    expected = composed_loss(image, target, src, dst, masked=True)
    close(tp.photometric_loss(image, target, src, dst, masked=True), expected)
    assert tp.photometric_loss(image, target, src, dst + 100, masked=True) >= 1


@pytest.mark.parametrize("antialias", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_nan_pixels_under_zero_weight_do_no_harm(backend, kind, antialias):
    image, target, src, dst, weights = (t.float() for t in problem((40, 48), (40, 48)))
    holed_image, holed_target = image.clone(), target.clone()
    holed_image[:, 0, 20, 20], holed_target[:, 1, 5:9, 30:] = math.nan, math.inf
    spot = F.max_pool2d(holed_image.isnan().any(1, keepdim=True).float(), 7, 1, 3)
    harmless = (tp.warp(spot, src, dst) == 0) & holed_target.isfinite().all(1, keepdim=True)

    def results(*images):
        options = {
            "weights": weights * harmless,
            "kind": kind,
            "masked": True,
            "antialias": antialias,
        }
        return value_and_gradients(lambda *a: tp.photometric_loss(*a, **options), *images, src, dst)

    for a, b in zip(results(holed_image, holed_target), results(image, target)):
        assert_matches(a, b, 1e-6)
    assert tp.photometric_loss(image, holed_target, src, kind=kind).isfinite().logical_not()
    assert tp.photometric_loss(holed_image, target, src, kind=kind).isnan()


def test_items_without_weight_invalid_or_nan(backend):
    image, target, src, _, weights = problem(count=3)
    src[1], weights[2] = torch.tensor(INVALID_QUADS["crosses"]), 0
    with pytest.raises(tp.InvalidVerticesError, match=r"src\[1\] crosses"):
        tp.photometric_loss(image, target, src)
    for masked in (False, True):
        options = {"weights": weights, "masked": masked, "on_invalid": "mask", "reduction": "none"}
        losses, grad = value_and_gradients(
            lambda v, o=options: tp.photometric_loss(image, target, v, **o), src
        )
        assert grad[0].any() and not grad[1:].any() and losses[2] == 0 and losses[1] > losses[0]
    src[1] = math.nan
    losses = tp.photometric_loss(image, target, src, on_invalid="ignore", reduction="none")
    assert losses.isnan().tolist() == [False, True, False]


def test_the_gradient_to_the_vertices_stores_next_to_nothing():
    image, target, src = (
        torch.rand(4, 3, 256, 256),
        torch.rand(4, 3, 256, 256),
        shapes_in((256, 256), 4),
    )
    for kind, masked in (("mse", False), ("zncc", True)):
        with torch.profiler.profile(profile_memory=True) as profile:
            tp.photometric_loss(
                image, target, src.requires_grad_(), kind=kind, masked=masked
            ).backward()
        allocated = sum(max(event.self_cpu_memory_usage, 0) for event in profile.events())
        assert 0 < allocated < image.nbytes / 100


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"kind": "ssim"}, ValueError, "kind must be one of"),
        ({"reduction": None}, ValueError, "reduction must be one of"),
        ({"delta": 0}, ValueError, "positive"),
        ({"target": rand(2, 3, 9, 10)}, ValueError, "same number of channels"),
        ({"target": rand(3, 2, 9, 10)}, ValueError, "do not broadcast"),
        ({"target": rand(2, 2, 9, 10).byte()}, TypeError, "different ranges"),
        ({"target": rand(2, 2, 9, 10).long()}, TypeError, "floating point or uint8"),
        ({"weights": rand(2, 9, 10)}, ValueError, r"weights\[:, None\]"),
        ({"index": [0, 2]}, ValueError, "out of range"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    image, target, src, _, _ = problem()
    with pytest.raises(error, match=message):
        tp.photometric_loss(**{"image": image, "target": target, "src": src} | change)


@pytest.mark.parametrize("antialias", [False, True])
@pytest.mark.parametrize(
    ("mode", "size"),
    [("bilinear", (9, 11)), ("nearest", (9, 11)), ("bicubic", (9, 11)), ("bilinear", (5, 6, 7))],
)
@pytest.mark.parametrize("fill", [0, 5, math.nan])
def test_a_masked_loss_takes_nothing_from_the_fill(backend, fill, mode, size, antialias):
    ones, options = torch.ones(2, *size), {"mode": mode, "fill": fill, "antialias": antialias}
    loss, grad = value_and_gradients(
        lambda v: tp.photometric_loss(ones, ones, v, masked=True, **options),
        shapes_in(size).float() + 1.4,
    )
    assert loss < 1e-12 and grad.abs().max() < 1e-6


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shift", [-100, 100])
def test_an_item_is_not_spoiled_by_another_nor_by_a_huge_pixel_that_none_sees(backend, shift, kind):
    image, target, seen = torch.rand(1, 20, 20), torch.rand(1, 4, 4), tp.outline((5, 5)) + 8.3
    image[0, 0, 0] = torch.finfo(torch.float32).min  # GeoTIFF's "no data"

    def loss(image, quads):
        return tp.photometric_loss(image, target, quads, kind=kind, masked=True, reduction="none")

    both = value_and_gradients(loss, image, torch.stack([seen, seen + shift]))
    assert all(t.isfinite().all() for t in both) and both[0][1] >= 2
    close(both[0][0], loss(image, seen), 1e-6)


def test_masked_losses_can_be_edited_in_place():
    quads = (tp.outline((5, 5)) + torch.rand(2, 1, 2)).requires_grad_()
    losses = tp.photometric_loss(rand(1, 9, 9), rand(1, 4, 4), quads, masked=True, reduction="none")
    (once,) = torch.autograd.grad(losses.sum(), quads, retain_graph=True)
    losses *= 2
    close(torch.autograd.grad(losses.sum(), quads)[0], 2 * once)
