import pickle

import pytest
import torch
from helpers import close, pixel_grid, rand

import torchpersp as tp

SIZE = (12, 20, 28)
EVERYTHING = {"degrees": 40, "scale": (0.6, 1.8), "translate": (0.1, 0.2, 0.3)}


def augment(*args, p=1, **options):
    return tp.nn.RandomPerspective(*args, p=p, dims=3, **options)


def drawn_cuboids(module, count, size=SIZE):
    matrix = module.draw(torch.zeros(()).expand(count, 1, *size)).matrix
    cuboids, ahead = tp.transform_points(matrix, tp.outline(size), return_mask=True)
    assert ahead.all() and tp.is_valid(cuboids).all()
    return matrix, cuboids


@pytest.mark.parametrize("size", [SIZE, (1, 512, 300)])
@pytest.mark.parametrize("distortion", [0.05, 0.5, 1])
def test_corners_move_inwards_within_the_distortion_and_stay_a_cuboid(distortion, size):
    matrix, cuboids = drawn_cuboids(augment(distortion), 5000, size)
    frame = tp.outline(size)
    inwards = (cuboids - frame) / (frame.mean(0) - frame) / distortion
    assert -1e-4 < inwards.min() < 0.01 and 0.95 < inwards.max() < 1.0001
    assert (matrix.det() > 0).all()
    tilts = matrix[:, 3, :3] * torch.tensor(size[::-1])
    assert tilts.std(0).min() > distortion / 10


@pytest.mark.parametrize("cover", [False, True])
def test_every_option_leaves_a_cuboid(cover):
    module = augment(1, cover=cover, **EVERYTHING)
    matrix = module.draw(torch.zeros(()).expand(3000, 1, *SIZE)).matrix
    cuboids = tp.transform_points(matrix.inverse() if cover else matrix, tp.outline(SIZE))
    assert tp.is_valid(cuboids).all()
    if cover:
        assert cuboids.min() > -0.501 and (cuboids < torch.tensor(SIZE[::-1]) - 0.499).all()


def test_a_turn_is_by_the_angle_about_any_axis():
    matrix, cuboids = drawn_cuboids(augment(0, degrees=(30, 30)), 2000)
    rotation = matrix[:, :3, :3]
    close(rotation @ rotation.mT, torch.eye(3).expand(2000, 3, 3), 1e-5)
    close(rotation.diagonal(0, 1, 2).sum(1), [1 + 3**0.5] * 2000, 1e-5)
    axes = (rotation - rotation.mT)[:, [2, 0, 1], [1, 2, 0]]
    close(axes.T @ axes / 2000, torch.eye(3) / 3, 0.03)
    close(cuboids.mean(1), tp.outline(SIZE).mean(0).expand(2000, 3), 1e-4)


@pytest.mark.parametrize("options", [{}, EVERYTHING, {"cover": True, "size": (9, 16, 30)}])
def test_volumes_masks_and_points_move_alike(backend, options):
    volumes = pixel_grid(SIZE).movedim(3, 0).expand(3, 3, *SIZE)
    masks = torch.arange(volumes[0, 0].numel()).view(SIZE).expand(3, *SIZE)
    module = augment(mask_fill=-1, **options)
    out = module.apply_to(volumes, masks, rand(3, 5, 3), rand(3, 0, 6))
    assert out.masks.dtype == torch.int64 and out.boxes.shape == (3, 0, 6)
    places = pixel_grid(out.image.shape[2:]).flatten(0, 2)
    sources = tp.transform_points(out.matrix.inverse(), places)
    inside = ((sources >= 0) & (sources <= torch.tensor(SIZE[::-1]) - 1)).all(2)
    close(out.image.flatten(2).mT[inside], sources[inside])
    labels = (sources.round() * torch.tensor([1, SIZE[2], SIZE[1] * SIZE[2]])).sum(2)
    assert torch.equal(out.masks.flatten(1)[inside], labels[inside].long())
    assert (out.masks == -1).any() == ("cover" not in options)


def test_boxes_hold_their_points_and_are_visible_if_any_of_those_is():
    draw = augment(0.8, scale=(1.5, 3), degrees=90).draw(rand(4, 1, *SIZE))
    low = 30 * rand(4, 40, 3) - 8
    boxes = torch.cat([low, low + 2 + 6 * rand(4, 40, 3)], 2)
    moved, visible = draw.boxes(boxes)
    lattice = pixel_grid((21,) * 3).flatten(0, 2) / 20
    points, seen = draw.points(low[:, :, None].lerp(boxes[:, :, None, 3:], lattice).flatten(1, 2))
    points, seen = points.unflatten(1, (40, -1)), seen.unflatten(1, (40, -1)).any(2)
    close(moved, torch.cat([points.amin(2), points.amax(2)], 2))
    assert 20 < seen.sum() < 140 and visible[seen].all() and (visible != seen).sum() <= 3
    ragged, _ = draw.boxes([own[:n] for n, own in enumerate(boxes)])
    close(ragged[3], moved[3, :3])


def test_chance_evaluation_seeds_and_pickles():
    volumes = rand(40, 1, 3, 4, 5)
    module = augment(p=0.5, generator=torch.Generator().manual_seed(1), **EVERYTHING)
    twin, first = pickle.loads(pickle.dumps(module)), module(volumes)
    assert torch.equal(first, twin(volumes)) and "dims=3" in repr(twin)
    assert 10 < ((first - volumes).abs().flatten(1).amax(1) < 1e-12).sum() < 30
    close(module.eval()(volumes), volumes)
    assert augment()(volumes[:0]).shape == (0, 1, 3, 4, 5) == (0, *augment()(volumes[0]).shape)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tp.nn.RandomPerspective(dims=4), "dims must be"),
        (lambda: augment(size=(4, 4)), "depth, height, width"),
        (lambda: augment(translate=(0.1, 0.1)), "or 3 of them"),
        (lambda: augment(mode="bicubic"), "is for images"),
        (lambda: augment()(rand(3, 4, 5)), "C, D, H, W"),
        (lambda: augment().draw(rand(1, *SIZE)).quads(rand(2, 4, 2)), "to points"),
    ],
)
def test_what_is_for_images_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
