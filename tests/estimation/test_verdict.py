"""`converged` is true of right answers, and false of wrong ones."""

import sys

import numpy as np
import pytest
import torch
from helpers import ROOT, close, read_image, shared_data

import torchpersp as tp

sys.path.append(str(ROOT))
from benchmarks import situations
from benchmarks.claims import outcome

pytestmark = pytest.mark.slow


def picture(array):
    return torch.from_numpy(np.atleast_3d(array).astype("f4")).permute(2, 0, 1)


def box(x, y, side):
    return tp.outline((side, side)) + torch.tensor([x, y])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("kind", situations.KINDS)
def test_a_sample_of_the_benchmarks_situations(kind):
    outcomes = [
        outcome(s, tp.align(s.template, s.image, **s.options))
        for _, s in zip(range(12), situations.drawn(kind, seed=2))
    ]
    right, wrong, claimed = np.array(outcomes).T
    assert not (wrong & claimed).any() and (right & ~claimed).sum() <= 2
    assert right.sum() >= 6 or kind == "Strangers"


@pytest.mark.parametrize(("quad", "multimodal"), [(None, False), (box(104, 97, 128), True)])
def test_a_passage_is_found_on_its_own_page_alone(rng, quad, multimodal):
    own, other = (picture(situations.page(rng, 16)) for _ in range(2))
    pages = torch.stack([own, other])
    found = tp.align(own[:, 100:228, 100:228], pages, quad, multimodal=multimodal)
    assert found.converged.tolist() == [True, False]
    close(found.quad[0], box(100, 100, 128), 0.3)


def test_fine_print_is_not_taken_for_a_repeat_by_its_lines_alone(rng):
    pages = torch.stack([picture(situations.page(rng, 12)) for _ in range(5)])
    assert not tp.align(pages[1:, :, 40:340, 30:330], pages[0], box(30, 40, 300)).converged.any()


def test_views_of_a_courtyard_that_share_nothing():
    assert not tp.align(*(read_image(shared_data(f"courtyard/{n}.jpg")) for n in "ab")).converged


@pytest.mark.parametrize("motion", ["perspective", "translation"])
@pytest.mark.parametrize("outside", [0, -9999, torch.finfo().min])
def test_a_scene_is_followed_behind_a_fixed_frame(rng, outside, motion):
    scene = picture(0.6 + 0.05 * situations.texture(rng, (280, 280)))
    shown = (torch.arange(256) - 127.5).square()[:, None] + (
        torch.arange(256) - 127.5
    ).square() < 120**2
    a, b = (view.where(shown, outside) for view in (scene[:, 7:263, 13:269], scene[:, :256, :256]))
    found = tp.align(a, b, box(0, 0, 256), motion=motion)
    assert found.converged and found.score.isfinite()
    close(found.quad, box(13, 7, 256), 1)


def test_a_guess_picks_the_nearest_repeat_and_without_one_none_is_claimed():
    wave = (torch.arange(300) * torch.pi / 8).cos()
    lattice, truth = (wave + wave[:, None])[None], box(83, 98, 128)
    guesses = torch.stack([truth + 3, truth + torch.tensor([30, -18])])
    found = tp.align(lattice[:, 98:226, 83:211], lattice, guesses, motion="translation")
    close(found.quad, torch.stack([truth, truth + torch.tensor([32, -16])]), 0.2)
    assert found.converged.all()
    assert not tp.align(lattice[:, 98:226, 83:211], lattice, motion="translation").converged


@pytest.mark.parametrize("is_guessed", [False, True])
def test_detail_in_one_part_fixes_a_shift_but_no_perspective(rng, is_guessed):
    scene = np.zeros((320, 320))
    scene[64:124, 64:124] = situations.texture(rng, (60, 60), (2,)) / 4
    template, image = (picture(p + rng.normal(0, 0.05, p.shape)) for p in (scene[60:, 60:], scene))
    quad = box(62, 57, 260) if is_guessed else None
    assert not tp.align(template, image, quad).converged
    assert tp.align(template, image, quad, motion="translation").converged


def test_a_plain_shape_on_black_is_found_unless_it_could_be_upside_down():
    shape = torch.zeros(1, 200, 200)
    shape[:, 60:110, 50:130] = 1
    moved, truth = shape.roll((-12, 15), (1, 2)), box(15, -12, 200)
    for found in (
        tp.align(shape, moved, motion="translation"),
        tp.align(shape, moved, box(0, 0, 200)),
    ):
        assert found.converged
        close(found.quad, truth, 0.3)
    assert not tp.align(shape, moved, motion="rigid").converged


@pytest.mark.parametrize("quad", [None, box(43, 38, 48)], ids=["no guess", "guess"])
@pytest.mark.parametrize("unit", [1e-30, 1e-17, 1, 1e25, -1e-200])
def test_neither_the_score_nor_the_flag_depends_on_the_unit(rng, unit, quad):
    image = unit * picture(situations.texture(rng, (128, 128))).double()
    image = image.float() if unit > 0 else image
    found = tp.align(image[:, 40:88, 40:88], image, quad)
    assert found.converged and found.score > 0.99


def test_each_template_of_a_batch_gets_its_own_colours(rng):
    a, b = (situations.texture(rng, (128, 128)) / 9 for _ in range(2))
    image = 0.5 + picture(
        np.hstack([np.dstack(p) for p in ((a, -a, 0 * a), (b, b, b), (a, a, -2 * a))])
    )
    truth = torch.stack([box(40 + 128 * n, 40, 48) for n in range(3)])
    templates = tp.rectify(image, truth, (48, 48))
    for multimodal in (False, True):
        found = tp.align(templates, image, truth + 3, multimodal=multimodal)
        close(found.quad, truth, 0.3)
        assert found.converged.all()


def test_results_and_callbacks_are_not_in_inference_mode(rng):
    image, modes = picture(situations.texture(rng, (96, 96))), []
    for quad in (None, box(22, 18, 48)):
        found = tp.align(
            image[:, 20:68, 20:68],
            image,
            quad,
            progress=lambda _, so_far: modes.extend(
                [so_far.is_inference(), torch.is_inference_mode_enabled()]
            ),
        )
        assert modes and not any(modes) and not any(part.is_inference() for part in found)
