import gc

import cv2
import numpy as np
import pytest
import skimage.data
import torch
from helpers import INVALID_QUADS, apply, close, read_image, shapes_in, shared_data

import torchpersp as tp

IMAGE = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)


def problems(count, offset, size=(96, 96)):
    truth = shapes_in((130, 130), count, strength=0.12).float() + 60 + 150 * torch.rand(count, 1, 2)
    start = truth + offset * (2 * torch.rand(count, 4, 2) - 1)
    return tp.rectify(IMAGE / 255, truth, size, antialias=True), truth, start


@pytest.mark.parametrize(
    ("size", "backend"),
    [
        ((96, 96), "cpu"),
        ((40, 150), "cpu"),
        ((24, 24), "cpu"),
        ((700, 600), "cpu"),
        ((40, 40), "reference"),
    ],
    indirect=["backend"],
)
@pytest.mark.slow
def test_rough_corners_become_right_under_other_lighting(size, backend):
    templates, truth, start = problems(3, 12, size)
    result = tp.align(1e-3 * templates * torch.linspace(0.5, 1, size[1]) + 1e-3, IMAGE, start)
    assert (result.quad - truth).norm(dim=-1).mean() < max(0.1, 0.25 * 130 / min(size))
    close(apply(result.matrix, tp.outline(size)), result.quad, 1e-2)
    assert result.converged.all() and (result.score > 0.8).all()


@pytest.mark.parametrize(("scene", "view"), [("graf", 2), ("graf", 3), ("boat", 2), ("boat", 3)])
@pytest.mark.slow
def test_real_views_agree_with_the_published_homography(scene, view):
    first, second = (read_image(shared_data(f"{scene}/img{n}.jpg")) for n in (1, view))
    places = tp.outline((128, 128)) + torch.randint(200, 370, (30, 1, 2))
    truth = tp.transform_points(np.loadtxt(shared_data(f"{scene}/H1to{view}p")), places)
    start = truth + 48 * torch.rand(30, 4, 2) - 24
    result = tp.align(tp.rectify(first, places, (128, 128)), second, start, on_invalid="mask")
    right = (result.quad - truth).norm(dim=-1).mean(-1) < 3
    assert right.sum() >= 28 and result.converged.sum() >= 26 and right[result.converged].all()


def test_failure_is_reported_with_a_valid_quad():
    templates, _, start = problems(6, 5)
    unrelated = torch.from_numpy(skimage.data.camera())[None]
    edge = (torch.arange(512) > 200).float().expand(1, 512, 512) + 0.01 * torch.randn(
        2, 1, 512, 512
    )
    for template, image, quad in (
        (templates, unrelated, start),
        (templates, torch.full((1, 512, 512), 0.3), start),
        (templates, torch.full((1, 512, 512), torch.nan), start),
        (torch.ones(1, 64, 64), IMAGE, start),
        (templates, IMAGE, start + 5000),
        (edge[0, :, 150:250, 150:250], edge[1], tp.outline((100, 100)) + 152),  # it can slide
    ):
        result = tp.align(template, image, quad)
        assert not result.converged.any() and tp.is_valid(result.quad).all()
        assert result.score.isfinite().all()


def test_a_mask_hides_what_does_not_belong():
    templates, truth, start = problems(3, 6)
    templates[..., :45] = tp.rectify(IMAGE / 255, truth + 9, (96, 96))[..., :45]
    result = tp.align(templates, IMAGE, start, mask=(torch.arange(96) >= 45).expand(96, 96))
    close(result.quad[:, 1:3], truth[:, 1:3], 0.4)  # the other two lie far inside the mask
    assert result.converged.all()


def test_a_template_may_hang_over_the_edge():
    quad = tp.outline((100, 100)) + torch.tensor([150, 60])
    result = tp.align(IMAGE[:, 60:160, 150:250], IMAGE[..., :225], quad + 4)
    close(result.quad, quad, 0.3)


def test_progress_batches_and_invalid_starts():
    templates, truth, start = problems(2, 5)
    start[1], reports = torch.tensor(INVALID_QUADS["crosses"]), []
    with pytest.raises(tp.InvalidVerticesError, match=r"quad\[1\] crosses"):
        tp.align(templates, IMAGE, start)
    images = IMAGE.expand(1, 2, -1, -1, -1)
    result = tp.align(
        templates[None],
        images,
        start[None],
        on_invalid="mask",
        progress=lambda *a: reports.append(a),
    )
    assert result.converged.tolist() == [[True, False]] and tp.is_valid(result.quad).all()
    close(result.quad[0, 0], truth[0], 0.3)
    assert [done for done, _ in reports] == [0.25, 0.5, 0.75, 1] and torch.equal(
        reports[-1][1], result.quad
    )
    assert tp.align(templates[:0], IMAGE, start[:0]).quad.shape == (0, 4, 2)


def test_it_reads_nothing_back_and_ignores_autocast():
    templates, _, start = problems(2, 5, (32, 32))
    assert tp.align(
        *(t.to("meta") for t in (templates, IMAGE, start)), on_invalid="mask"
    ).quad.is_meta
    with torch.autocast("cpu", dtype=torch.bfloat16):
        cast = tp.align(templates, IMAGE, start)
    assert torch.equal(cast.quad, tp.align(templates, IMAGE, start).quad)


MOVES = {
    "translation": [[1, 0, 140.3], [0, 1, 70.6], [0, 0, 1]],
    "rigid": [[0.8, -0.6, 190.3], [0.6, 0.8, 40.6], [0, 0, 1]],
    "similarity": [[1.2, 0.5, 100.3], [-0.5, 1.2, 130.6], [0, 0, 1]],
    "affine": [[1.2, 0.3, 120.3], [-0.1, 0.9, 90.6], [0, 0, 1]],
}


@pytest.mark.parametrize("motion", MOVES)
@pytest.mark.slow
def test_a_motion_gives_a_map_of_its_kind_from_rough_corners(motion, backend):
    size, matrix = (60, 140), torch.tensor(MOVES[motion]).double()
    truth = apply(matrix, tp.outline(size).double())
    template = tp.rectify(IMAGE / 255, truth, size, antialias=True)
    start = truth + 8 * (2 * torch.rand(3, 4, 2) - 1) + 8 * (2 * torch.rand(3, 1, 2) - 1)
    result = tp.align(template + 0.02 * torch.randn(template.shape), IMAGE, start, motion=motion)
    assert result.converged.all() and (result.quad - truth).abs().max() < 0.15
    linear = result.matrix[:, :2, :2]
    scales = torch.linalg.svdvals(linear)
    close(result.matrix[:, 2], [[0, 0, 1]] * 3)
    assert motion == "affine" or (scales.diff() > -1e-9).all()
    assert motion != "rigid" or (scales - 1).abs().max() < 1e-9
    assert motion != "translation" or (linear - torch.eye(2)).abs().max() < 1e-9


def test_only_a_free_enough_motion_can_mirror():
    quad = (tp.outline((64, 64)) + 150)[[1, 0, 3, 2]]
    template = tp.rectify(IMAGE, quad, (64, 64))
    assert tp.align(template, IMAGE, quad + 3, motion="affine").converged
    with pytest.raises(tp.InvalidVerticesError, match="mirrored"):
        tp.align(template, IMAGE, quad, motion="rigid")
    assert not tp.align(template, IMAGE, quad, motion="rigid", on_invalid="mask").converged


@pytest.mark.parametrize("side", ["image", "template"])
@pytest.mark.parametrize("missing", [0.002, 0.3, "block"])
def test_nan_pixels_are_left_out_whatever_the_brightness(side, missing):
    truth = torch.tensor([[130.0, 60], [290, 80], [280, 220], [120, 200]])
    images = {
        "template": tp.rectify(IMAGE / 255, truth, (96, 96)) + 100,
        "image": IMAGE / 255 + 100,
    }
    holed = images[side]
    if missing == "block":
        window = slice(30, 60) if side == "template" else slice(140, 190)
        holed[:, window, window] = torch.nan
    else:
        holed[0, torch.rand(holed.shape[1:]) < missing] = torch.nan
    result = tp.align(
        images["template"], images["image"], truth + 8 * (2 * torch.rand(3, 4, 2) - 1)
    )
    assert result.converged.all() and (result.quad - truth).abs().max() < 0.5
    assert (result.score > 0.95).all()


def test_nothing_large_is_kept_for_a_template_size(backend):
    def held():
        return sum(t.nbytes for t in gc.get_objects() if type(t) is torch.Tensor)

    quad, before = tp.outline((13, 301)) + 100, held()
    tp.align(tp.rectify(IMAGE, quad, (13, 301)), IMAGE, quad + 1)
    assert held() - before < 50_000


def shaken(image, shift):
    """The image moved by (x, y), and where its outline has gone."""
    (height, width), matrix = image.shape[1:], np.float32([[1, 0, shift[0]], [0, 1, shift[1]]])
    moved = cv2.warpAffine(
        image[0].numpy(), matrix, (width, height), None, cv2.INTER_CUBIC, cv2.BORDER_REPLICATE
    )
    return torch.from_numpy(moved)[None], tp.outline((height, width)) + torch.tensor(shift)


def page(lines, pitch):
    paper = np.full((500, 400), 240, np.uint8)
    for n, line in enumerate(lines[: 460 // pitch]):
        cv2.putText(paper, line, (20, 46 + n * pitch), 0, 0.6, 30, 1, cv2.LINE_AA)
    return torch.from_numpy(paper)[None] / 255


@pytest.mark.slow
@pytest.mark.parametrize("motion", ["perspective", "affine", "translation"])
@pytest.mark.parametrize("pitch", [17, 20, 23, 31])
def test_a_good_start_is_not_lost_to_the_next_line_of_a_form(pitch, motion):
    form = page([f"Item {n}   Qty ____   Price ______" for n in range(30)], pitch)
    for shift in ((3.0, 3.0), (-2.0, 3.0), (0.5, -2.5)):
        image, truth = shaken(form, shift)
        result = tp.align(form, image, tp.outline((500, 400)), motion=motion)
        assert result.converged and (result.quad - truth).abs().max() < 0.2


def mostly_blank(kind):
    if kind == "sparse form":
        return page(["Name and date: ______" if n % 9 == 0 else "" for n in range(19)], 23)
    if kind == "burst":
        return torch.from_numpy(skimage.data.camera())[None] / 255
    x, y = (torch.arange(400.0) - 400 * torch.rand(2, 40, 1)).square().div(-3.4).exp()
    return (y.T @ (x * (0.2 + 0.8 * torch.rand(40, 1))))[None]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["burst", "stars", "sparse form"])
def test_noise_on_blank_parts_does_not_hide_that_it_is_right(kind):
    clean = mostly_blank(kind)
    image, truth = shaken(clean, (2.5, -1.75))
    templates, images = (p + 0.03 * torch.randn(6, *p.shape) for p in (clean, image))
    frame, still = tp.outline(clean.shape[1:]), np.eye(3, dtype=np.float32)
    result = tp.align(templates, images, frame)
    # ECC is least squares, which is as near as this noise lets any method come.
    pairs = zip(templates[:, 0].numpy(), images[:, 0].numpy())
    best = np.stack(
        [cv2.findTransformECC(*p, still.copy(), cv2.MOTION_HOMOGRAPHY)[1] for p in pairs]
    )
    ours, least = (
        (q - truth).norm(dim=2).mean() for q in (result.quad, tp.transform_points(best, frame))
    )
    assert result.converged.all() and ours < 2 * least


@pytest.mark.slow
@pytest.mark.parametrize("blurred", ["template", "image"])
@pytest.mark.parametrize("streak", [np.ones((1, 15)), np.ones((11, 1)), np.eye(9)])
def test_motion_blur_does_not_bias_it(streak, blurred):
    sharp = IMAGE.float().mean(0)
    pair = [torch.from_numpy(cv2.filter2D(sharp.numpy(), -1, streak / streak.sum())), sharp]
    template, image = pair if blurred == "template" else pair[::-1]
    truth = tp.outline((200, 200)) + torch.tensor([130, 60])
    result = tp.align(template[None, 60:260, 130:330], image[None], truth + 3 * torch.randn(4, 2))
    assert result.converged and (result.quad - truth).norm(dim=1).mean() < 0.3


@pytest.mark.slow
def test_pages_with_the_same_lines_and_other_words_do_not_match():
    letters = np.random.default_rng(0).choice(list("abcdefghijklmnop  rstu"), (8, 20, 32))
    pages = torch.stack([page(["".join(line) for line in text], 23) for text in letters])
    assert not tp.align(pages[:4], pages[4:], tp.outline((500, 400))).converged.any()
