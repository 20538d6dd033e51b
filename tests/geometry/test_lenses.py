import math
from functools import partial

import cv2
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import check_gradients, close, pixel_grid, rand, value_and_gradients

import torchpersp as tp

CAMERA = torch.tensor([[420.0, 0, 317], [0, 415, 243], [0, 0, 1]]).double()
BROWN = torch.tensor(
    [-0.28, 0.07, 2e-3, -1e-3, 0.01, 0.02, -0.01, 4e-3, 1e-3, -2e-3, 3e-3, 1e-3, 0.02, -0.03]
).double()
FISHEYE = torch.tensor([0.04, -0.012, 3e-3, -2e-4]).double()
LENSES = [("brown", BROWN[:n]) for n in (4, 5, 8, 12, 14)] + [("fisheye", FISHEYE)]
each_lens = pytest.mark.parametrize(("model", "lens"), LENSES)


def rays_at(degrees):
    angles = torch.as_tensor(degrees).double().deg2rad()
    return torch.stack([0.6 * angles.sin(), 0.8 * angles.sin(), angles.cos()], -1)


def some_rays(count):
    return F.pad(1.4 * rand(count, 2) - 0.7, (0, 1), value=1) * (5 * rand(count, 1) + 0.1)


@each_lens
def test_both_ways_agree_with_opencv(model, lens):
    rays = torch.cat([some_rays(200), rays_at([0, 1e-7, 0.3, 0.6])])
    project = cv2.projectPoints if model == "brown" else cv2.fisheye.projectPoints
    given = rays.numpy()[None], np.zeros(3), np.zeros(3), CAMERA.numpy(), lens.numpy()
    pixels = torch.from_numpy(project(*given)[0].reshape(-1, 2))
    close(tp.project_rays(rays, CAMERA, lens, model=model), pixels)
    close(tp.cast_rays(pixels, CAMERA, lens, model=model), F.normalize(rays), 1e-12)
    for unit in 1e-25, 1, 1e25:
        found = tp.project_rays((unit * rays).float(), CAMERA.float(), lens.float(), model=model)
        close(found, pixels, 3e-4)
    close(
        tp.cast_rays(pixels.float(), CAMERA.float(), lens.float(), model=model),
        F.normalize(rays),
        1e-6,
    )


@pytest.mark.parametrize(("model", "lens"), LENSES[-2:])
def test_gradients(model, lens):
    rays = torch.cat([some_rays(2), rays_at([0])])
    pixels = tp.project_rays(rays, CAMERA, lens, model=model)
    check_gradients(partial(tp.project_rays, model=model), rays, CAMERA, lens)
    check_gradients(partial(tp.cast_rays, model=model), pixels, CAMERA, lens)


def test_nothing_is_seen_beyond_the_first_fold_even_where_the_polynomial_rises_again():
    lens, degrees = [-0.4, 0.05, 0, 0], torch.arange(0.0, 180, 0.01)
    fold = math.sqrt(min(np.roots([5 * 0.05, 3 * -0.4, 1])))
    pixels, seen = tp.project_rays(rays_at(degrees), CAMERA, lens, return_mask=True)
    assert torch.equal(seen, degrees < math.degrees(math.atan(fold)))
    assert torch.equal(seen, pixels.isfinite().all(-1))
    rim = fold * (1 - 0.4 * fold**2 + 0.05 * fold**4)
    beside = [[317 + 420 * rim * share, 243] for share in (0.9, 0.999, 1.001, 5)]
    rays, seen = tp.cast_rays(beside, CAMERA, lens, return_mask=True)
    assert seen.tolist() == [True, True, False, False] and (rays[:2, 0] < fold * rays[:2, 2]).all()


@pytest.mark.parametrize("lens", [[-0.4, 0, 0.001, 0.002], [-0.3, 0.1, 0.001, 0.001, -0.02]])
def test_rays_near_a_fold_come_back_in_spite_of_tangential_terms(lens):
    rays = torch.cat([4 * rand(20_000, 2) - 2, torch.ones(20_000, 1)], 1)
    further = rays * torch.tensor([1.002, 1.002, 1])
    rays = rays[tp.project_rays(further, CAMERA, lens, return_mask=True)[1]]
    found = tp.cast_rays(tp.project_rays(rays, CAMERA, lens), CAMERA, lens)
    close(found / found[:, 2:], rays)


def test_a_fisheye_sees_behind_itself():
    rays, lens = rays_at([90, 110, 150]), [0.01, 0, 0, 0]
    angles = torch.tensor([90, 110, 150]).double().deg2rad()
    pixels = tp.project_rays(rays, CAMERA, lens, model="fisheye")
    close(pixels[:, 0], 317 + 420 * 0.6 * angles * (1 + 0.01 * angles**2))
    close(tp.cast_rays(pixels, CAMERA, lens, model="fisheye"), rays)


@each_lens
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_stay_finite_beside_what_is_not_seen(model, lens, dtype):
    odd = [
        [0, 0, 0],
        [0, 0, -1],
        [1, 0, 0],
        [1, 1, 1e-30],
        [1, 0, 1e-4],
        [math.nan, 0, 1],
        [math.inf, 0, 1],
        [0, 0, math.inf],
    ]
    rays = torch.cat([torch.tensor(odd).double(), rays_at(range(0, 180, 5))])
    pixels = torch.cat([rays[:7, :2] * 1e30, 3000 * rand(50, 2) - 1200])
    for function, points in (tp.project_rays, rays), (tp.cast_rays, pixels):
        given = [t.to(dtype) for t in (points, CAMERA, lens)]
        out, *grads = value_and_gradients(partial(function, model=model), *given)
        assert all(grad.isfinite().all() and grad.any() for grad in grads)
        assert out[5:7].isnan().all() and not grads[0][out[:, 0].isnan()].any()


@each_lens
def test_a_mesh_of_8_pixels_follows_a_strong_lens(model, lens):
    def seen_at(pixels):
        rays = F.pad((pixels - CAMERA[:2, 2]) / 420, (0, 1), value=1)
        return tp.project_rays(rays, CAMERA, lens, model=model)

    lattice, pixels = tp.lattice((480, 640), (60, 80)).double(), pixel_grid((480, 640))[::7, ::7]
    close(tp.map_mesh(pixels, lattice, seen_at(lattice)), seen_at(pixels), 0.05)


def test_batches_and_bad_input():
    rays, lenses = some_rays(6), torch.stack([BROWN, 0.5 * BROWN])
    pixels = tp.project_rays(rays, CAMERA, lenses)
    close(pixels[1], tp.project_rays(rays, CAMERA, lenses[1]))
    close(
        tp.cast_rays(pixels[0], CAMERA, lenses[:, :5])[1],
        tp.cast_rays(pixels[0], CAMERA, lenses[1, :5]),
    )
    assert tp.cast_rays(tp.project_rays(rays[:0], CAMERA, BROWN), CAMERA, BROWN).shape == (0, 3)
    for lens, model in (BROWN[:6], "brown"), (BROWN[:5], "fisheye"), (FISHEYE[:, None], "fisheye"):
        with pytest.raises(ValueError, match=f'the "{model}" model takes 4'):
            tp.project_rays(rays, CAMERA, lens, model=model)
    with pytest.raises(tp.InvalidVerticesError, match="intrinsics"):
        tp.cast_rays(pixels, 0 * CAMERA, BROWN)
    assert tp.cast_rays(pixels, 0 * CAMERA, BROWN, on_invalid="mask").isnan().all()
