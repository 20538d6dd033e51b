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


@pytest.mark.slow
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


def test_a_margin_shows_a_share_of_the_height_on_every_side():
    image, quad = rand(2, 30, 50), tp.outline((8, 20)) + torch.tensor([9, 11])
    crop, width = tp.rectify_lines(image, quad, 12, margin=0.25)
    assert width == 24
    close(crop, image[:, 9:21, 7:31])
    check_gradients(lambda q: tp.rectify_lines(image[:1], q, 2, margin=0.3)[0], quad + rand(4, 2))


def test_only_tall_lines_are_turned():
    image, quads = rand(2, 30, 50), torch.stack([tp.outline((n, 8)) + 3 for n in (12, 11)])
    crops, widths = tp.rectify_lines(image, quads, 8, turn=1.5)
    assert widths.tolist() == [12, 6]
    close(crops[0], np.rot90(image[:, 3:15, 3:11].numpy(), axes=(1, 2)).copy())
    close(crops[1, ..., :6], tp.rectify(image, quads[1], (8, 6)))


@pytest.mark.parametrize(("max_width", "width"), [(100, 20), (15, 15)])
def test_with_trim_the_width_is_only_a_cap(max_width, width):
    image, quads = rand(2, 30, 50), torch.stack([tp.outline((8, n)) + 3 for n in (20, 10)])
    crops, _ = tp.rectify_lines(image, quads, 8, max_width=max_width, trim=True)
    assert torch.equal(
        crops, tp.rectify_lines(image, quads, 8, max_width=max_width)[0][..., :width]
    )


@pytest.mark.parametrize(
    "option", [{"margin": -1}, {"margin": np.nan}, {"turn": True}, {"turn": 0}]
)
def test_a_senseless_margin_or_turn_is_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        tp.rectify_lines(rand(1, 9, 9), tp.outline((4, 4)), 4, **option)
