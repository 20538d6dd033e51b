"""`align` with no guess, and between pictures that look different."""

import cv2
import numpy as np
import pytest
import skimage.data
import torch
from helpers import INVALID_QUADS, apply, close, read_image, shared_data

import torchpersp as tp
from torchpersp.base.motions import MOTIONS

pytestmark = pytest.mark.slow
SCENE = cv2.cvtColor(skimage.data.astronaut(), cv2.COLOR_RGB2GRAY)


def picture(array):
    return torch.from_numpy(np.ascontiguousarray(array))[None]


def view(degrees=0, scale=1, squeeze=1, source=SCENE):
    """By OpenCV, whole and on black; and the matrix to it."""
    turn, tilt = (cv2.getRotationMatrix2D((0, 0), a, 1)[:, :2] for a in (degrees, 25))
    matrix, frame = np.eye(3), tp.outline(source.shape).double().numpy()
    matrix[:2, :2] = scale * turn @ tilt.T @ np.diag([squeeze, 1]) @ tilt
    corners = frame @ matrix[:2, :2].T
    matrix[:2, 2], size = -corners.min(0), np.ceil(np.ptp(corners, axis=0)).astype(int)
    smooth = cv2.GaussianBlur(source, (0, 0), 0.4 / min(1, scale * squeeze))
    return cv2.warpPerspective(smooth, matrix, size), torch.from_numpy(matrix)


def place(matrix, left, top, height, width):
    return apply(matrix, tp.outline((height, width)).double() + torch.tensor([left, top]))


def other_sensor(grey):
    """Its values are folded twice, so that some edges are inverted and others are not."""
    return (127 + 127 * np.cos(grey / 28.0)).astype("f4")


@pytest.mark.parametrize(
    ("degrees", "scale", "squeeze"),
    [(0, 1, 1), (133, 0.7, 1), (-80, 0.25, 1), (200, 4, 1), (40, 1, 0.5)],
)
def test_any_turn_scale_and_tilt(degrees, scale, squeeze):
    seen, matrix = view(degrees, scale, squeeze)
    found = tp.align(picture(SCENE[60:380, 100:420]), picture(seen))
    close(found.quad, place(matrix, 100, 60, 320, 320), 0.5 * max(1, scale))
    close(apply(found.matrix, tp.outline((320, 320))), found.quad, 0.01)
    assert found.converged and found.score > 0.95


def test_on_the_reference():
    seen, _ = view(70, 0.4)
    with tp.use_backend("reference"):
        found = tp.align(picture(view(0, 0.4)[0][30:150, 40:160]), picture(seen))
    assert found.converged and found.score > 0.95


@pytest.mark.parametrize("side", [160, 64])
def test_a_small_template(side):
    seen, matrix = view(-115, 1.2)
    found = tp.align(picture(SCENE[70 : 70 + side, 190 : 190 + side]), picture(seen))
    close(found.quad, place(matrix, 190, 70, side, side), 0.5)
    assert found.converged


def test_photographs_that_overlap_by_a_third():
    seen, matrix = view(15, 0.9, source=SCENE[:, 204:])
    found = tp.align(picture(SCENE[:, :306]), picture(seen))
    close(found.quad, place(matrix, -204, 0, 512, 306), 1)
    assert found.converged


@pytest.mark.parametrize("change", [lambda grey: grey, lambda grey: 255 - grey, other_sensor])
@pytest.mark.parametrize("is_guessed", [False, True])
def test_multimodal(change, is_guessed):
    seen, matrix = view(160, 0.8)
    truth = place(matrix, 130, 100, 200, 240)
    start = truth + 50 * torch.rand(4, 2) - 25 if is_guessed else None
    found = tp.align(
        picture(change(SCENE[100:300, 130:370])), picture(seen), start, multimodal=True
    )
    close(found.quad, truth, 0.7)
    assert found.converged and found.score > 0.5


@pytest.mark.parametrize("is_jpeg", [False, True])
def test_black_borders_are_not_matched_with_each_other(is_jpeg):
    def framed(grey):
        seen = view(30, 0.6, source=grey // 16 + 200)[0]
        return cv2.imdecode(cv2.imencode(".jpg", seen)[1], 0) if is_jpeg else seen

    first, second = (
        picture(framed(255 - grey)) for grey in (SCENE[:400, :400], SCENE[:400, 50:450])
    )
    found = tp.align(first.float(), second, multimodal=True)
    shift = torch.tensor([-50.0, 0]).double() @ view(30, 0.6)[1][:2, :2].mT
    close(found.quad, tp.outline(first.shape[1:]) + shift, 2)


@pytest.mark.parametrize("motion", MOTIONS)
@pytest.mark.parametrize("is_guessed", [False, True])
def test_the_map_is_of_the_motions_kind(motion, is_guessed):
    seen, matrix = view(50 * (motion != "translation"), 1 if motion in MOTIONS[3:] else 0.8)
    truth, frame = place(matrix, 150, 90, 120, 200), tp.outline((120, 200)).double()
    template = picture(255 - SCENE[90:210, 150:350])
    found = tp.align(
        template, picture(seen), truth + 9 if is_guessed else None, motion=motion, multimodal=True
    )
    close(found.quad, truth, 0.5)
    close(apply(tp.fit(frame, found.quad, motion=motion), frame), found.quad, 1e-3)
    assert found.converged


def test_masks_missing_pixels_and_units():
    seen, matrix = view(100)
    template, image = picture(SCENE[50:300, 100:350]) * 1e-9, picture(seen).double() + 3e4
    mask = torch.ones(250, 250)
    template[:, 100:], mask[100:] = picture(SCENE[330:480, 200:450]) * 1e-9, 0  # a larger decoy
    image[:, 200:230, 100:130] = torch.nan
    found = tp.align(template, image, mask=mask)
    close(found.quad[:2], place(matrix, 100, 50, 250, 250)[:2], 0.5)
    assert found.converged and found.quad.dtype == torch.float64


def test_batches_progress_and_random_numbers():
    seen, matrix = view(-30, 0.7)
    corners, calls = [(120, 40), (60, 260)], []
    templates = torch.stack([picture(SCENE[y : y + 180, x : x + 180]) for x, y in corners])
    images, state = torch.stack([picture(seen), picture(0 * seen)]), torch.get_rng_state()
    found = tp.align(templates[None], images[:, None], progress=lambda *a: calls.append(a))
    close(found.quad[0], torch.stack([place(matrix, *c, 180, 180) for c in corners]), 0.5)
    assert found.converged.tolist() == [[True, True], [False, False]]
    assert [done for done, _ in calls] == [0.25, 0.5, 0.75, 1] and torch.equal(
        calls[-1][1], found.quad
    )
    assert torch.equal(state, torch.get_rng_state())
    assert tp.align(templates[:0], images[0]).quad.shape == (0, 4, 2)


def test_an_invalid_guess():
    arguments = picture(SCENE[:50, :50]), picture(SCENE), INVALID_QUADS["crosses"]
    with pytest.raises(tp.InvalidVerticesError):
        tp.align(*arguments, multimodal=True)
    found = tp.align(*arguments, multimodal=True, on_invalid="mask")
    assert not found.converged and found.score == 0 and tp.is_valid(found.quad)


def stripes(side):
    places = np.arange(side)
    return (
        np.sin((places + 0.6 * places[:, None]) / 3)
        + np.random.default_rng(side).normal(0, 0.1, (side, side))
    ).astype("f4")


NOTHING_TO_FIND = {
    "unrelated": lambda: (skimage.data.camera()[100:400, 100:400], SCENE),
    "a small unrelated one": lambda: (skimage.data.coins()[30:62, 30:62], SCENE[::2, ::2]),
    "noise": lambda: np.random.default_rng(0).random((2, 120, 120)),
    "blank": lambda: (np.zeros((60, 60)), SCENE[::4, ::4]),
    "grey": lambda: (SCENE[:60, :60], np.full((90, 90), 0.3)),
    "missing": lambda: (SCENE[:60, :60], np.full((90, 90), np.nan)),
    "tiny": lambda: (SCENE[200:208, 200:208], SCENE[:2, :1]),
    "a strip": lambda: (SCENE[:8], SCENE[:, 300:309]),
    "stripes, along which nothing is fixed": lambda: (stripes(100), stripes(160)),
}


@pytest.mark.parametrize("name", NOTHING_TO_FIND)
@pytest.mark.parametrize("is_guessed", [False, True])
def test_failure_is_reported_with_a_valid_quad(name, is_guessed):
    template, image = map(picture, NOTHING_TO_FIND[name]())
    start = tp.outline(template.shape[1:]) + 3 if is_guessed else None
    found = tp.align(template, image, start, multimodal=True)
    assert not found.converged and tp.is_valid(found.quad) and found.score.abs() <= 1


@pytest.mark.parametrize("scene", ["graf", "boat"])
@pytest.mark.parametrize("number", [2, 3, 4, 5])
def test_real_views_agree_with_the_published_homography(scene, number):
    first, second = (read_image(shared_data(f"{scene}/img{n}.jpg")) for n in (1, number))
    found, middle = tp.align(first, second), tp.outline((400, 500)) + torch.tensor([150, 120])
    truth = tp.transform_points(np.loadtxt(shared_data(f"{scene}/H1to{number}p")), middle)
    assert found.converged and tp.corner_distance(apply(found.matrix, middle), truth) < 1.5
