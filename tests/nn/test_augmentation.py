import copy
from functools import partial

import numpy as np
import pytest
import torch
from helpers import apply, close, pixel_grid
from scipy.spatial.transform import Rotation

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


def test_the_released_draws_are_kept():
    found = seeded(p=1).apply_to(torch.zeros(1, 20, 30), points=tp.outline((20, 30))).points
    moves = torch.rand(9, generator=torch.Generator().manual_seed(3))[:8].view(4, 2)
    inwards = torch.tensor([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * torch.tensor([7.5, 5])
    close(found, tp.outline((20, 30)) + moves * inwards, 1e-4)


def test_turning_scaling_and_shifting_keep_to_their_ranges():
    options = {"degrees": (10, 30), "scale": (0.5, 2), "translate": (0.1, 0)}
    moved, _ = (
        seeded(0, p=1, **options)
        .draw(torch.zeros(2000, 1, 41, 61))
        .points(torch.tensor([[30.0, 20], [31, 20]]))
    )
    centre, arm = moved[:, 0], torch.view_as_complex(moved[:, 1] - moved[:, 0])
    for values, ends in (
        (arm.angle().rad2deg(), (10, 30)),
        (arm.abs(), (0.5, 2)),
        (centre[:, 0], (23.9, 36.1)),
        (centre[:, 1], (20, 20)),
    ):
        close(torch.stack(values.aminmax()), ends, 0.05)
    image = torch.rand(1, 9, 9)
    close(seeded(0, p=1, degrees=(90, 90))(image), image.rot90(-1, (1, 2)), 1e-5)
    assert torch.equal(seeded(p=0, **options)(image), image)


@pytest.mark.parametrize("size", [None, (50, 20)])
def test_cover_shows_no_fill_and_labels_follow(size):
    options = {"degrees": 180, "scale": (0.3, 2), "translate": 0.5, "size": size, "mask_fill": 9}
    ramps = pixel_grid((30, 40)).float().permute(2, 0, 1).expand(300, 2, 30, 40)
    draw = seeded(1, p=1, cover=True, fill=-99, **options).draw(ramps)
    seen = draw.image(ramps).flatten(2).mT
    expected = apply(draw.matrix.double().inverse(), pixel_grid(size or (30, 40)).flatten(0, 1))
    assert (expected >= -0.501).all() and (expected <= torch.tensor([39.501, 29.501])).all()
    close(seen, expected.clamp(torch.zeros(2), torch.tensor([39, 29])), 2e-3)
    assert not draw.mask(torch.zeros(300, 30, 40).byte()).any()


@pytest.mark.parametrize("cover", [False, True])
def test_a_box_holds_what_is_seen_of_its_object_even_across_the_horizon(cover):
    """Its mask tells where that is, and whether there is any."""
    corners = torch.randint(-20, 45, (400, 1, 2))
    boxes = torch.cat([corners, corners + torch.randint(4, 60, (400, 1, 2))], 2)
    grid = pixel_grid((50, 50))
    masks = ((grid >= boxes[:, None, :, :2]) & (grid < boxes[:, None, :, 2:])).all(3)
    draw = seeded(1, p=1, cover=cover, translate=0.4, origin="corner").draw(masks[:, None])
    (moved, visible), seen = draw.boxes(boxes), draw.mask(masks)
    inside = (
        (grid + 0.5 >= moved[:, None, :, :2] - 1e-3) & (grid + 0.5 <= moved[:, None, :, 2:] + 1e-3)
    ).all(3)
    assert not (seen & ~inside).any() and moved.isfinite().all()
    shows = seen.flatten(1).any(1)
    assert visible[shows].all() and 20 < (~visible).sum() >= (~shows).sum() - 15


def test_ragged_labels_equal_a_loop():
    draw = seeded(p=1, translate=0.5).draw(torch.zeros(3, 1, 20, 20))
    quads = [tp.outline((4, 4)) + 30 * torch.rand(n, 1, 2) - 5 for n in (6, 0, 2)]
    for method, labels in (
        (draw.quads, quads),
        (draw.points, [q[:, 0] for q in quads]),
        (draw.boxes, [q[:, ::2].flatten(1) for q in quads]),
    ):
        for n, (moved, visible) in enumerate(zip(*method(labels))):
            expected = method(labels[n])
            assert torch.equal(moved, expected[0][n]) and torch.equal(visible, expected[1][n])
    assert [len(own) for own in draw.points([[], [[1, 2]], []])[0]] == [0, 1, 0]
    with pytest.raises(ValueError, match="list for 2 images"):
        draw.quads(quads[:2])


def test_a_point_is_visible_only_from_the_image_and_in_the_output():
    draw = seeded(0, p=1, scale=(0.5, 0.5)).draw(torch.zeros(1, 21, 21))
    assert draw.points([[0, 0], [-5, 10], [torch.nan, 3]])[1].tolist() == [True, False, False]
    draw = seeded(0, p=1, scale=2).draw(torch.zeros(1, 21, 21))
    assert draw.points([[0, 0], [6, 6]])[1].tolist() == [False, True]


def test_with_the_origin_at_the_corner_a_whole_image_box_stays_whole():
    module = tp.nn.RandomPerspective(size=(40, 80), origin="corner").eval()
    close(
        module.apply_to(torch.zeros(1, 10, 20), boxes=[[0, 0, 20, 10]]).boxes,
        [[0, 0, 80, 40]],
        1e-4,
    )


@pytest.mark.parametrize("options", [{"mode": "bicubic"}, {"antialias": True}], ids=str)
def test_resizing_keeps_a_plain_image_plain(options):
    plain = torch.full((1, 64, 64), 128, dtype=torch.uint8)
    for size in ((48, 48), (5, 70), (60, 3)):
        assert (tp.nn.RandomPerspective(size=size, **options).eval()(plain) == 128).all()


@pytest.mark.parametrize("padding", ["reflection", "border"])
def test_padding_shows_no_fill_at_high_distortion(padding):
    assert seeded(1, p=1, padding=padding)(torch.ones(200, 1, 32, 32)).min() > 0.99


def test_each_image_may_have_its_own_number_of_masks():
    draw = tp.nn.RandomPerspective(p=1, size=(12, 20)).draw(torch.rand(3, 3, 16, 24))
    stacked, counts = torch.rand(3, 4, 16, 24) > 0.5, (4, 0, 1)
    moved = draw.mask([own[:count] for own, count in zip(stacked, counts)])
    for found, expected, count in zip(moved, draw.mask(stacked), counts, strict=True):
        assert torch.equal(found, expected[:count])
    with pytest.raises(ValueError, match="list for 2 images"):
        draw.mask(list(stacked[:2]))


def test_mistakes_with_a_detection_sample_are_named():
    augment, images = tp.nn.RandomPerspective(), torch.rand(2, 3, 96, 128)
    with pytest.raises(ValueError, match="width, height"):
        augment.draw(images).boxes(torch.tensor([[58.0, 56, 24, 33]]))
    with pytest.raises(ValueError, match=r"different numbers of boxes.*draw"):
        augment.apply_to(images, boxes=[torch.ones(1, 4), torch.empty(0, 4)])
    with pytest.raises(TypeError, match=r"transforms\.RandomPerspective"):
        augment(images, {"labels": [3]})


def test_the_matrix_is_for_pixel_centres_whatever_the_origin():
    image, points = torch.rand(2, 1, 20, 30), 20 * torch.rand(2, 5, 2)
    out = tp.nn.RandomPerspective(p=1, origin="corner").apply_to(image, points=points)
    close(out.points, tp.transform_points(out.matrix, points - 0.5) + 0.5, 1e-4)
    close(out.image, tp.warp_perspective(image, out.matrix, clip_horizon=True), 1e-4)


def test_one_small_number_is_no_scale():
    with pytest.raises(ValueError, match=r"\(0.9, 1.1\)"):
        tp.nn.RandomPerspective(scale=0.1)


@pytest.mark.parametrize("axis", range(3))
def test_a_volume_turns_about_the_axis_that_is_named(axis):
    degrees = [(30, 30) if a == axis else 0 for a in range(3)]
    draw = seeded(0, p=1, dims=3, degrees=degrees).draw(torch.zeros(2, 1, 6, 20, 20))
    expected = Rotation.from_euler("xyz"[axis], 30, degrees=True).as_matrix()
    close(draw.matrix[:, :3, :3] / draw.matrix[:, 3:, 3:], np.stack([expected] * 2), 1e-5)


@pytest.mark.parametrize("make", [tp.nn.RandomPerspective, partial(tp.nn.Rectify, (4, 4))])
def test_a_tensor_fill_moves_and_is_saved_with_its_module(make):
    module, other = make(fill=torch.tensor([1.0, 2, 3])), make(fill=torch.zeros(3))
    other.load_state_dict(make().state_dict())  # as one that was saved without its fill
    assert not other.fill.any()
    other.load_state_dict(module.state_dict())
    assert other.double().fill.tolist() == [1, 2, 3] and other.fill.dtype == torch.float64
    state = module.__getstate__() | {"_buffers": {}, "fill": module.fill}  # as 1.2 pickled it
    (opened := object.__new__(type(module))).__setstate__(state)
    assert opened.to("meta").fill.is_meta
