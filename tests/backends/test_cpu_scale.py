"""Sizes that a careless index or copy would show up at."""

import signal
from functools import partial

import pytest
import torch
from helpers import close, shapes_in, value_and_gradients
from matching import NONE, Outliers, assert_matches

import torchpersp as tp
from torchpersp.backends.operators import sample
from torchpersp.backends.passes import launchers
from torchpersp.backends.reference.interpolate import nudged
from torchpersp.backends.steps import run_once


def test_one_plane_of_more_than_2_to_the_31_pixels():
    image = torch.empty(1, 50000, 50000, dtype=torch.uint8)  # only the pages touched exist
    window = torch.randint(256, (1, 40, 40), dtype=torch.uint8)
    image[:, -40:, -40:] = window
    quad = shapes_in((20, 20)) + 12
    nudge = nudged(quad, 50000) - nudged(quad, 40)  # which decides ties, and grows with the image
    for mode, shift in (("bilinear", 0), ("nearest", nudge)):
        out = tp.rectify(image, quad + 49960, (30, 30), mode=mode)
        close(out.float(), tp.rectify(window, quad + shift, (30, 30), mode=mode), 1)


def test_a_batch_of_more_than_2_to_the_31_values():
    images = torch.empty(2300, 1, 1000, 1000, dtype=torch.uint8)
    images[-1].random_()
    quad = shapes_in((1000, 1000), 1)
    assert torch.equal(
        tp.rectify(images, quad, (9, 9), index=[2299]), tp.rectify(images[-1], quad, (9, 9))
    )


def test_float32_keeps_its_fractions_in_a_wide_image():
    image, matrix = (
        torch.rand(1, 2, 40000),
        torch.tensor([[1, 0, 0.3], [0, 1, 0], [0, 0, 1]]).double(),
    )
    close(
        tp.warp_perspective(image, matrix)[..., 1:],
        0.3 * image[..., :-1] + 0.7 * image[..., 1:],
        1e-5,
    )


def test_many_crops_allocate_one_gradient_and_no_copy():
    image, quads = (
        torch.rand(1, 3, 2448, 3264),
        shapes_in((60, 200), 1000) + 2000 * torch.rand(1000, 1, 2),
    )
    for index in (None, [0] * 1000):
        with torch.profiler.profile(profile_memory=True) as profile:
            crops = value_and_gradients(
                partial(tp.rectify, size=(8, 32), index=index), image, quads
            )[0]
        allocated = sum(max(event.self_cpu_memory_usage, 0) for event in profile.events())
        assert image.nbytes < allocated < image.nbytes + 4 * crops.nbytes


def test_the_references_route_for_large_warps_matches_too():
    image, quads = torch.rand(2, 2, 20, 20), shapes_in((20, 20), 2).float()

    def curvature(x, q):
        q = q.requires_grad_()
        loss = tp.rectify(x, q, (400, 400)).square().mean()
        return torch.autograd.grad(loss, q, create_graph=True)[0]

    # The slope of a bilinear image jumps at each pixel's edge. Of 320,000 float32 positions a few
    # fall on the other side of one, and each moves a term in the gradients of four of 1,600 pixels.
    jumps = Outliers(0.01, 0.02)
    for function, x in ((curvature, image), (lambda *a: tp.rectify(*a, (400, 400)), image[:1])):
        expected = value_and_gradients(function, x.double(), quads.double())
        with tp.use_backend("reference"):
            found = value_and_gradients(function, x, quads)
        for n, (a, b) in enumerate(zip(found, expected)):
            scale, jumpy = b.abs().max(), function is curvature and n == 1
            assert_matches(a / scale, (b / scale).float(), 5e-4, jumps if jumpy else NONE)


@pytest.mark.skipif(not hasattr(signal, "SIGALRM"), reason="Windows has no alarm signal")
@pytest.mark.parametrize("count", [1, 2])
def test_a_signal_ends_a_long_call_with_its_work_unfinished(threads, count):
    threads(count)
    matrices = torch.tensor([5.0, 5, 1]).diag().expand(200, 3, 3)
    inputs = torch.ones(1, 3, 1500, 1500), matrices, torch.zeros(200).long(), None, None, None
    args = sample.make_args(*inputs, (300, 300), "bicubic", antialias=True)
    out = sample.allocate(args)
    out.out[-1] = -1
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.05)
            run_once(launchers(sample, "cpu").forward, args, out)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert (out.out[-1] == -1).all()
