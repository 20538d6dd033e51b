import numpy as np
import pytest
import skimage.data
import torch
import torch.nn.functional as F
from helpers import close, rand, shared_data, value_and_gradients

import torchpersp as tp
from torchpersp.base.motions import MOTIONS


def smooth(count, channels, size, cell=6):
    """Blurred noise, whose detail is about `cell` pixels across."""
    noise = torch.randn(count, channels, *(side + 4 * cell for side in size))
    kernel = torch.hann_window(2 * cell + 3, False)[1:-1]
    for _ in range(2):
        for axis in range(2, noise.ndim):
            noise = noise.unfold(axis, len(kernel), 1) @ kernel
    return noise / noise.std()


def placed(count, size, margin=8.0):
    vertices = tp.outline(size) + margin + 3 * torch.rand(count, 2 ** len(size), len(size))
    return vertices if len(size) == 2 else tp.fit_cuboid(vertices)


def nudged(vertices, by):
    moved = vertices + by * (2 * torch.rand_like(vertices) - 1)
    return moved if vertices.shape[-1] == 2 else tp.fit_cuboid(moved)


def scene(count, channels, size, cell=6):
    image, truth = smooth(count, channels, [side + 20 for side in size], cell), placed(count, size)
    return tp.rectify(image, truth, size), image, truth


@pytest.mark.parametrize("size", [(32, 32), (13, 70), (14, 16, 18)], ids=str)
@pytest.mark.parametrize("channels", [1, 11])
def test_from_two_pixels_off(size, channels, backend):
    template, image, truth = scene(3, channels, size, 4)
    found = tp.refine(template, image, nudged(truth, 2))
    close(found.vertices, truth, 0.02)
    assert found.vertices.dtype == torch.float32 and (found.cost < 1e-5).all()


def test_a_head_under_a_known_map():
    volume = torch.from_numpy(np.load(shared_data("volumes/chris_t1.npz"))["volume"]).float()
    volume = F.avg_pool3d(volume[None], 3, 1, 1)
    size = [side // 2 for side in volume.shape[1:]]
    truth = nudged(tp.outline(size) + torch.tensor(size[::-1]) / 2, 4)
    close(
        tp.refine(tp.rectify(volume, truth, size), volume, nudged(truth, 2)).vertices, truth, 0.02
    )


@pytest.mark.parametrize("size", [(24, 28), (12, 13, 14)], ids=str)
@pytest.mark.parametrize("motion", MOTIONS)
def test_a_motion_takes_the_start_to_the_result(motion, size, backend):
    template, image, truth = (t.double() for t in scene(2, 3, size))
    truth, d = truth if len(size) == 2 else tp.fit_cuboid(truth), len(size)
    change = tp.fit(nudged(truth, 1), truth, motion=motion)
    start = tp.transform_points(tp.invert(change), truth)
    close(tp.refine(template, image, start, motion=motion).vertices, truth, 0.01)

    scales = torch.tensor([0.5, 2, 1][:d]).double()  # the motion is in the units given
    start = (nudged(truth, 1.5) + 0.5) / scales - 0.5
    found = tp.refine(template, image, start, motion=motion, spatial_scale=scales.flip(0)).vertices
    close(tp.transform_points(tp.fit(start, found, motion=motion), start), found, 1e-8)
    assert (found - start).abs().max() > 0.1


@pytest.mark.parametrize("damping", [0, 0.5])
def test_one_step_solves_the_normal_equations(damping, backend):
    template, image, _ = (t.double()[0] for t in scene(1, 2, (9, 12)))
    start, weights = tp.outline((9, 12)).double() + 9.3, rand(9, 12)
    down, across = torch.gradient(template, dim=(1, 2))
    rows = (torch.stack([across, down], -1) * weights.sqrt()[..., None]).flatten(0, 2)
    errors = ((tp.rectify(image, start, (9, 12)) - template) * weights.sqrt()).flatten()
    normal = rows.mT @ rows
    shift = torch.linalg.solve(normal + damping * normal.diag().diag(), rows.mT @ errors)
    options = {"steps": 1, "weights": weights, "motion": "translation", "damping": damping}
    close(tp.refine(template, image, start, **options).vertices, start - shift, 1e-3)


@pytest.mark.parametrize("delta", [None, 0.3])
def test_the_cost_is_the_weighted_mean_at_the_result(delta, backend):
    template, image, truth = scene(2, 3, (15, 17))
    template, weights = template + torch.randn_like(template) / 3, torch.rand(2, 1, 15, 17)
    found = tp.refine(template, image, truth + 1, weights=weights, delta=delta, steps=2)
    seen = tp.rectify(image, found.vertices, (15, 17))
    errors = F.huber_loss(seen, template, "none", delta) if delta else (seen - template).square()
    close(found.cost, (errors * weights).mean((1, 2, 3)) / weights.mean((1, 2, 3)), 1e-6)


@pytest.mark.parametrize("size", [(5, 6), (3, 4, 3)], ids=str)
@pytest.mark.parametrize(("motion", "delta"), [("perspective", None), ("similarity", 0.2)])
def test_gradients_to_every_input(size, motion, delta, backend):
    image, start = (
        smooth(2, 2, [side + 2 for side in size], 1).double(),
        placed(2, size, -1.0) * 0.8,
    )
    template = tp.rectify(image, start + 0.3, size) + rand(2, 2, *size) / 9

    def function(template, image, start, weights, damping):
        options = {"weights": weights, "damping": damping, "motion": motion, "delta": delta}
        return tp.refine(template, image, start, steps=2, index=[1, 1], **options)[:2]

    inputs = template, image, start.double(), rand(1, *size) + 0.1, rand(2) / 5 + 0.1
    leaves = [t.requires_grad_() for t in inputs]
    assert torch.autograd.gradcheck(function, leaves, fast_mode=backend == "reference")
    if len(size) == 2:
        assert torch.autograd.gradgradcheck(function, leaves, fast_mode=True)


def coverage(found, truth):
    """The share of true corners in their 95% ellipses."""
    misses = (found.vertices - truth).double()[..., None]
    blocks = found.covariance.double().view(-1, 4, 2, 4, 2).diagonal(dim1=1, dim2=3).movedim(3, 1)
    return float(((misses.mT @ blocks.inverse() @ misses) < 5.991).double().mean())


def photograph():
    return torch.from_numpy(skimage.data.camera()[100:260, 180:340] / 64).float()[None]


TRIALS = {
    "generic": (lambda: smooth(1, 4, (60, 60))[0], lambda: placed(1, (32, 32))[0], {}),
    "whole pixels": (lambda: smooth(1, 4, (60, 60))[0], lambda: tp.outline((32, 32)) + 9, {}),
    "half pixels": (lambda: smooth(1, 4, (60, 60))[0], lambda: tp.outline((32, 32)) + 9.5, {}),
    "shrunk": (lambda: smooth(1, 2, (120, 120), 12)[0], lambda: placed(1, (90, 90))[0], {}),
    "enlarged": (lambda: smooth(1, 4, (40, 40), 3)[0], lambda: placed(1, (16, 16))[0], {}),
    "one channel": (lambda: smooth(1, 1, (60, 60), 3)[0], lambda: placed(1, (32, 32))[0], {}),
    "photograph": (photograph, lambda: placed(1, (32, 32), 40)[0], {}),
    "huber": (lambda: smooth(1, 4, (60, 60))[0], lambda: placed(1, (32, 32))[0], {"delta": 0.03}),
    "weighted": (
        lambda: smooth(1, 4, (60, 60))[0],
        lambda: placed(1, (32, 32))[0],
        {"weights": torch.linspace(0.1, 3, 32).square()},
    ),
}


@pytest.mark.parametrize("name", TRIALS)
def test_the_covariance_is_honest(name):
    make_image, make_truth, options = TRIALS[name]
    image, truth = make_image(), make_truth()
    noisy = image + 0.05 * torch.randn(400, *image.shape)
    found = tp.refine(tp.rectify(image, truth, (32, 32)), noisy, truth + 0.2, steps=8, **options)
    assert 0.9 <= coverage(found, truth) <= 0.99


def test_units(backend):
    template, image, truth = scene(2, 3, (16, 20))
    image, start = image + torch.randn_like(image) / 20, truth + 1
    plain = tp.refine(template, image, start)
    scaled = tp.refine(template, image, 8 * (start + 0.5) - 0.5, spatial_scale=1 / 8)
    close(scaled.vertices, 8 * (plain.vertices + 0.5) - 0.5, 1e-3)
    close(scaled.covariance / 64, plain.covariance, 1e-3 * float(plain.covariance.max()))
    for gain in (1e-6, 6e4):
        bright = tp.refine(gain * template, gain * image, start)
        close(bright.vertices, plain.vertices, 1e-4)
        close(bright.covariance, plain.covariance, 1e-3 * float(plain.covariance.max()))


def test_what_is_outside_missing_or_without_weight_is_left_out(backend):
    template, image, truth = scene(2, 3, (24, 24))
    image, weights = image[..., :27].clone(), torch.ones(24, 24)
    image[..., 14, 15], template[0, 1, 3, 4] = torch.nan, torch.inf
    template[..., 18:, :6], weights[17:, :7] = 50, 0

    def function(template, image, start):
        return tp.refine(template, image, start, weights=weights, steps=8).vertices

    found, *grads = value_and_gradients(function, template, image, truth + 1)
    close(found, truth, 0.02)
    assert all(grad.isfinite().all() for grad in grads)


def test_huber_sees_past_an_obstacle():
    template, image, truth = scene(4, 3, (32, 32))
    image[..., 12:20, 12:20] += 6
    plain, robust, more_so = (
        (tp.refine(template, image, truth + 1, steps=25, delta=delta).vertices - truth).abs().max()
        for delta in (None, 0.02, 0.002)
    )
    assert more_so < 0.02 and 5 * more_so < robust < plain / 10  # its pull is in step with delta


HOPELESS = {
    "blank": lambda *shape: torch.zeros(shape),
    "grey": lambda *shape: torch.full(shape, 0.3),
    "noise": lambda *shape: torch.randn(shape),
    "ramp": lambda *shape: 99 + torch.arange(shape[-1]).expand(shape) / 99,
    "stripes": lambda *shape: (
        (torch.arange(shape[-1]) + torch.arange(shape[-2])[:, None]).sin().expand(shape)
    ),
}


@pytest.mark.parametrize("size", [(8, 9), (4, 5, 6)], ids=str)
@pytest.mark.parametrize("name", HOPELESS)
def test_hopeless_pairs_stay_valid_and_finite(name, size, backend):
    images = torch.cat([make(2, 2, *(side + 9 for side in size)) for make in HOPELESS.values()])
    template = HOPELESS[name](len(images), 2, *size).clone().requires_grad_()
    start = placed(len(images), size, 3.0).requires_grad_()
    inputs = template, images.requires_grad_(), start
    found = tp.refine(*inputs)
    grads = torch.autograd.grad(found.vertices.sum() + found.cost.sum(), inputs)
    assert all(t.isfinite().all() for t in (found.vertices, found.covariance, *grads))
    # The cost is infinite only for those that have left the image.
    seen = tp.rectify(torch.ones_like(images), found.vertices, size).flatten(1).amax(1) > 0.999
    assert found.cost[seen].isfinite().all() and not found.cost.isnan().any()
    assert tp.is_valid(found.vertices).all()
    if name != "noise":  # nothing fixes them along the stripes
        assert (found.covariance.diagonal(dim1=1, dim2=2).amax(1) > 1).all()
    if backend == "cpu":
        assert tp.is_valid(tp.refine(*inputs, steps=200, damping=0).vertices).all()


def test_a_start_that_sees_nothing_stays(backend):
    template, image, truth = scene(1, 2, (8, 8))
    found = tp.refine(template, image, truth + 500)
    close(found.vertices, truth + 500, 1e-4)
    assert found.cost == torch.inf and found.covariance.diagonal(dim1=1, dim2=2).min() > 9


def test_batches_broadcast_and_index_picks(backend):
    template, image, truth = scene(3, 2, (8, 9))
    each = tp.refine(template, image, truth + 1)
    order = [2, 0, 2, 1]
    picked = tp.refine(template[order], image, truth[order] + 1, index=order)
    crossed = tp.refine(template[:, None], image[None], truth[:, None] + 1)
    one = tp.refine(template[1], image[1], (truth[1] + 1).tolist())
    for whole, *parts in zip(each, picked, crossed, one):
        for part, expected in zip(parts, (whole[order], None, whole[1])):
            part = part[range(3), range(3)] if expected is None else part
            close(part, whole if expected is None else expected, 1e-4)
    assert tp.refine(template[:0], image[:0], truth[:0]).covariance.shape == (0, 8, 8)
    dampings = tp.refine(template[0], image[0], truth[0] + 1, damping=[1e-3, 1e9]).vertices
    close(dampings, torch.stack([each.vertices[0], truth[0] + 1]), 1e-4)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16, torch.bfloat16, torch.float64])
def test_dtypes_and_layouts(dtype, backend):
    template, image, truth = scene(2, 3, (12, 12))
    template, image = ((30 * t + 128).to(dtype) for t in (template, image))
    expected = tp.refine(template.float(), image.float(), truth + 1).vertices
    last = (t.contiguous(memory_format=torch.channels_last) for t in (template, image))
    close(tp.refine(*last, truth + 1).vertices, expected, 1e-4)


def test_an_invalid_start(backend):
    template, image, truth = scene(2, 2, (8, 9))
    start = torch.stack([truth[0] + 1, truth[1, [0, 2, 1, 3]]])
    with pytest.raises(tp.InvalidVerticesError, match=r"vertices\[1\] crosses"):
        tp.refine(template, image, start)
    inputs = [t.requires_grad_() for t in (template, image, start)]
    found = tp.refine(*inputs, on_invalid="mask")
    close(found.vertices, torch.stack([truth[0], start[1]]), 0.02)
    assert found.cost[1] == 0 and found.covariance[1].isinf().all()
    for grad in torch.autograd.grad(found.vertices.sum() + found.cost.sum(), inputs):
        assert grad[0].any() and not grad[1].any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": -1}, "steps must be a whole number"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"damping": -1}, "damping must be 0 or more"),
        ({"damping": [1, 2, 3]}, "do not broadcast"),
        ({"delta": 0}, "delta must be a positive"),
        ({"motion": "euclidean"}, "motion must be one of"),
        ({"weights": torch.ones(3, 3)}, "weights must broadcast"),
        ({"template": torch.ones(2, 3, 8, 9)}, "same number of channels"),
        ({"template": torch.ones(2, 2, 1, 9)}, "at least 2 pixels"),
        ({"template": torch.ones(2, 2, 8, 9).byte()}, "different ranges"),
        ({"index": [0, 2]}, "out of range"),
    ],
)
def test_bad_arguments(change, message):
    arguments = dict(zip(("template", "image", "vertices"), scene(2, 2, (8, 9))))
    with pytest.raises((TypeError, ValueError), match=message):
        tp.refine(**arguments | change)


def test_more_steps_keep_no_more_pixels():
    inputs = [t.requires_grad_() for t in scene(2, 8, (64, 64))]

    def kept(steps):
        sizes = {}

        def note(tensor):
            sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            assert tp.refine(*inputs, steps=steps).vertices.requires_grad
        return sum(sizes.values())

    assert 0 < kept(12) - kept(2) < 10 * 2 * 1024


@pytest.mark.parametrize("index", [None, [0, 1, 0]])
def test_the_bits_do_not_depend_on_the_threads(index, threads):
    template, image, truth = scene(3, 17, (50, 45))

    def function(template, image, start, weights):
        return tp.refine(template, image, start, weights=weights, index=index).vertices

    inputs, results = (template, image, truth + 1, torch.rand(3, 1, 50, 45)), []
    for count in (1, 3):
        threads(count)
        torch.manual_seed(0)
        results.append(value_and_gradients(function, *inputs))
    assert all(map(torch.equal, *results))


@pytest.mark.parametrize("options", [{}, {"delta": 0.1}, {"weights": torch.ones(1, 16, 16)}])
def test_a_blank_image_fixes_nothing(options, backend):
    template, image, truth = scene(1, 2, (16, 16))
    found = tp.refine(template, torch.full_like(image, 0.5), truth, **options)
    assert found.covariance.diagonal(dim1=1, dim2=2).min() > 9
    sure = tp.refine(template, image, truth, **options)
    assert sure.covariance.diagonal(dim1=1, dim2=2).max() < 0.1


def test_a_small_patch_far_along_a_strip_moves(backend):
    template, image, truth = scene(1, 2, (8, 8))
    strip, far = torch.nn.functional.pad(image, (200_000, 0)), truth + torch.tensor([200_000, 0])
    close(tp.refine(template, strip, far + 0.5).vertices, far, 0.05)
