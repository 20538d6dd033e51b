import copy

import pytest
import torch
from helpers import apply, close, pixel_grid

import torchpersp as tp


def seeded(*args, seed=3, **options):
    return tp.nn.RandomPerspective(*args, generator=torch.Generator().manual_seed(seed), **options)


@pytest.mark.parametrize("size", [None, (150, 90)])
def test_a_blob_stays_with_its_keypoint(size):
    points = 30 + 40 * torch.rand(16, 1, 2)
    blobs = (
        (-(pixel_grid((100, 110)) - points[:, None]).square().sum(-1) / 6).exp().float()[:, None]
    )
    result = seeded(p=0.8, size=size).apply_to(blobs, points=points)
    grid, mass = pixel_grid(size or (100, 110)), result.image[:, 0, ..., None]
    close((grid * mass).sum((1, 2)) / mass.sum((1, 2)), result.points[:, 0], 0.1)


def test_one_draw_moves_everything():
    image, masks = torch.rand(5, 3, 40, 50), torch.zeros(5, 40, 50, dtype=torch.long)
    masks[:, 10:30, 5:25] = 7
    result = seeded(p=1, mask_fill=-1).apply_to(image, masks=masks, boxes=[[4.5, 9.5, 24.5, 29.5]])
    close(result.image, tp.warp_perspective(image, result.matrix), 1e-4)
    assert result.masks.unique().tolist() == [-1, 0, 7] and result.points is None
    for mask, (box,) in zip(result.masks, result.boxes):
        inside = (mask == 7).nonzero().flip(1)
        close(box, torch.cat([inside.amin(0), inside.amax(0)]), 1.5)


def test_every_item_gets_its_own_valid_map_even_at_full_distortion():
    matrices = seeded(1, p=1).apply_to(torch.zeros(20000, 1, 2, 3)).matrix
    assert tp.is_valid(apply(matrices, tp.outline((2, 3)))).all() and (matrices.det() > 0).all()
    assert len(matrices.unique(dim=0)) == 20000


def test_p_is_the_chance_and_the_rest_are_untouched():
    image = torch.rand(2000, 1, 4, 4)
    assert 0.66 < (seeded(p=0.3)(image) == image).flatten(1).all(1).float().mean() < 0.74


def test_the_generator_alone_decides():
    image, state, module = torch.rand(4, 1, 9, 9), torch.get_rng_state(), seeded(p=1)
    twin, first = copy.deepcopy(module), module(image)
    assert torch.equal(first, twin(image)) and not torch.equal(first, module(image))
    assert torch.equal(torch.get_rng_state(), state)


def test_it_is_off_in_eval_and_stays_on_the_device():
    image, model = torch.rand(3, 9, 9), torch.nn.Sequential(tp.nn.RandomPerspective(p=1))
    assert model(image.to("meta")).is_meta
    assert not torch.equal(torch.compile(model, fullgraph=True, backend="aot_eager")(image), image)
    assert torch.equal(model.eval()(image), image)


def test_enlarging_is_interpolation_with_no_dark_frame():
    image = torch.rand(2, 1, 10, 10)
    expected = torch.nn.functional.interpolate(image, (40, 30), mode="bilinear")
    close(tp.nn.RandomPerspective(size=(40, 30)).eval()(image), expected, 1e-5)
    assert seeded(p=1, size=(40, 30), fill=-1)(image).min() == -1
