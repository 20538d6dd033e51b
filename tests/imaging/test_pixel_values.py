"""Pixels that are missing, 16 bits deep, or labels; and fills that learn."""

import math

import cv2
import pytest
import torch
from helpers import check_gradients, close, rand, shapes_in

import torchpersp as tp

pytestmark = pytest.mark.usefixtures("backend")


@pytest.mark.parametrize("padding", ["constant", "border", "reflection"])
@pytest.mark.parametrize(("mode", "reach"), [("nearest", 1), ("bilinear", 2), ("bicubic", 4)])
@pytest.mark.parametrize("side", [9, pytest.param(420, marks=pytest.mark.slow)])
def test_a_missing_pixel_spoils_only_the_values_that_weigh_it(mode, reach, padding, side):
    image = torch.rand(3, side, side)
    image[0, 4, 4], image[1, 4, 5] = math.nan, math.inf
    options = {"mode": mode, "padding": padding}
    close(tp.warp_perspective(image, 2 * torch.eye(3), **options), image, 1e-4)
    shifted = tp.warp_perspective(image, [[1, 0, 0.25], [0, 1, 1], [0, 0, 1]], **options)
    assert (~shifted.isfinite()).sum((1, 2)).tolist() == [reach, reach, 0]
    assert shifted[:, :5].isfinite().all() and shifted[:, 6:].isfinite().all()


@pytest.mark.parametrize("padding", ["constant", "border"])
def test_nan_fill_leaves_the_gradient_of_what_is_seen_finite(padding):
    road = torch.tensor([[21.5, 15], [26.5, 15], [38, 29], [10, 29]], requires_grad=True)
    plan, options = [[12, 6], [18, 6], [18, 20], [12, 20]], {"fill": math.nan, "padding": padding}
    out, mask = tp.warp(torch.rand(1, 30, 40), road, plan, (40, 30), return_mask=True, **options)
    out[mask].sum().backward()
    assert out.isnan().any() and road.grad.isfinite().all() and road.grad.any()


@pytest.mark.parametrize("options", [{}, {"antialias": True}, {"mode": "bicubic"}], ids=str)
def test_a_fill_learns(options):
    image, quad = rand(2, 20, 21), 1.6 * shapes_in((20, 21)) - 4
    check_gradients(lambda fill: tp.rectify(image, quad, (3, 4), fill=fill, **options), rand(2))


@pytest.mark.parametrize(
    ("mode", "flag"), [("bilinear", cv2.INTER_LINEAR), ("bicubic", cv2.INTER_CUBIC)]
)
@pytest.mark.parametrize("dtype", [torch.uint16, torch.int16])
def test_sixteen_bit_images_blend_and_saturate_as_in_opencv(dtype, mode, flag):
    image = (torch.randint(2**16, (20, 30)) + torch.iinfo(dtype).min).to(dtype)
    matrix = torch.tensor([[1, 0, 0.25], [0, 1, -0.5], [0, 0, 1]]).double()
    out = tp.warp_perspective(image[None], matrix, mode=mode, fill=9)[0]
    expected = cv2.warpPerspective(
        image.numpy(), matrix.numpy(), (30, 20), flags=flag, borderValue=9
    )
    assert out.dtype == dtype
    close(out.double(), expected.astype(float), 1)


@pytest.mark.parametrize(
    "dtype", [torch.int8, torch.int16, torch.int32, torch.int64, torch.uint64], ids=str
)
def test_labels_keep_every_bit(dtype):
    labels = torch.randint(256, (2, 7, 9 * dtype.itemsize), dtype=torch.uint8).view(dtype)
    out = tp.warp_perspective(labels, [[1, 0, 2.2], [0, 1, 0], [0, 0, 1]], mode="nearest", fill=5)
    assert out[..., 2:].tolist() == labels[..., :-2].tolist()
    assert set(out[..., :2].flatten().tolist()) == {5}
