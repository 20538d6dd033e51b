import cv2
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import check_gradients, close, rand, read_image, shapes_in, shared_data

import torchpersp as tp

pytestmark = pytest.mark.usefixtures("backend")


@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
@pytest.mark.parametrize("size", [(23, 9), (1, 7), (6, 1), (1, 1)])
def test_rectifying_the_outline_is_interpolation(mode, size):
    image = rand(2, 3, 12, 17)
    out = tp.rectify(image, tp.outline((12, 17)), size, mode=mode, padding="border")
    close(out, F.interpolate(image, size, mode=mode, align_corners=False))


def test_one_row_with_aligned_corners_is_the_middle_row():
    image = rand(1, 5, 7)
    close(
        tp.rectify(image, tp.outline((5, 7), align_corners=True), (1, 7), align_corners=True),
        image[:, 2:3],
    )


def test_index_picks_the_image_and_gathers_its_gradient():
    images, quads, index = rand(3, 2, 6, 7), shapes_in((6, 7), 4), [2, 0, 2, 2]
    close(tp.rectify(images, quads, (3, 4), index=index), tp.rectify(images[index], quads, (3, 4)))
    check_gradients(lambda x, q: tp.rectify(x, q, (3, 4), index=index), images, quads)


def test_spatial_scale_finds_the_same_place_in_a_feature_map():
    ramp = (torch.arange(64.0) + 100 * torch.arange(64.0)[:, None]).double()[None]
    quad = shapes_in((30, 30)) + 16
    for pool, scale in ((4, 0.25), ((2, 4), (0.5, 0.25))):
        coarse = tp.rectify(F.avg_pool2d(ramp, pool), quad, (5, 6), spatial_scale=scale)
        close(coarse, tp.rectify(ramp, quad, (5, 6)))


@pytest.mark.parametrize(
    ("picture", "labels"),
    [
        ("icdar2015/img_1.jpg", "icdar2015/gt_img_1.txt"),
        ("icdar2015/img_8.jpg", "icdar2015/gt_img_8.txt"),
        ("dota/P1888.jpg", "dota/P1888.txt"),
    ],
)
def test_real_crops_match_opencv(picture, labels):
    image = read_image(shared_data(picture))
    rows = [
        x.replace(",", " ").split() for x in shared_data(labels).read_text("utf-8-sig").splitlines()
    ]
    quads = np.float32([row[:8] for row in rows if len(row) > 8]).reshape(-1, 4, 2)
    target = np.float32([[0, 0], [99, 0], [99, 31], [0, 31]])
    for crop, quad in zip(tp.rectify(image, quads, (32, 100), align_corners=True), quads):
        matrix = cv2.getPerspectiveTransform(quad, target)
        expected = cv2.warpPerspective(image.permute(1, 2, 0).numpy(), matrix, (100, 32))
        close(crop.permute(1, 2, 0).float(), expected, 1)


@pytest.mark.parametrize(("max_width", "widths"), [(None, [16, 40, 4]), (30, [16, 30, 4])])
def test_lines_keep_their_aspect_and_are_padded(max_width, widths):
    images = rand(2, 3, 40, 60)
    quads = torch.stack([tp.outline(size) + 3.25 for size in ((10, 20), (10, 50), (20, 10))])
    crops, found = tp.rectify_lines(images, quads, 8, index=[1, 0, 1], max_width=max_width, fill=-1)
    assert found.tolist() == widths and crops.shape == (3, 3, 8, max(widths))
    for crop, image, quad, width in zip(crops, images[[1, 0, 1]], quads, widths):
        close(crop[..., :width], tp.rectify(image, quad, (8, width)))
        assert (crop[..., width:] == -1).all()
    check_gradients(
        lambda q: tp.rectify_lines(images[0, :1], q, 2)[0], quads[:1] + rand(1, 4, 2) / 9
    )
