import pytest
import torch
from helpers import apply, close, rand
from scipy.spatial.transform import Rotation

import torchpersp as tp

MOTIONS = "perspective", "affine", "similarity", "rigid", "translation"


def a_map(motion):
    matrix = torch.eye(4, dtype=torch.float64)
    matrix[:3, 3] = 50 * rand(3)
    if motion != "translation":
        matrix[:3, :3] = torch.from_numpy(Rotation.from_quat(torch.randn(4)).as_matrix())
    matrix[:3, :3] *= 1.4 if motion == "similarity" else 1
    matrix[:3, :3] += 0.3 * rand(3, 3) if motion in ("affine", "perspective") else 0
    matrix[3, :3] = rand(3) / 1000 if motion == "perspective" else 0
    return matrix


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
@pytest.mark.parametrize("motion", MOTIONS)
def test_a_map_is_found_among_outliers(motion, unit):
    src, truth = 200 * rand(2, 150, 3), a_map(motion)
    dst = apply(truth, src) + 0.3 * torch.randn(2, 150, 3)
    dst[:, 60:] = dst[:, 60:].roll(1, 1)
    src[1, 0] = torch.nan
    dst = (dst * unit).requires_grad_()
    matrix, inliers, found = tp.robust_fit(src * unit, dst, threshold=2 * unit, motion=motion)
    assert found.all() and inliers[:, 1:60].all() and inliers.sum(1).tolist() == [60, 59]
    close(apply(matrix, src * unit)[:, 1:60] / unit, apply(truth, src)[:, 1:60], 1)
    (grad,) = torch.autograd.grad(matrix.sum(), dst)
    assert torch.equal(grad.any(2), inliers)


@pytest.mark.parametrize("motion", MOTIONS)
def test_noise_is_not_found_and_few_exact_points_are(motion):
    assert not tp.robust_fit(*(100 * rand(2, 6, 60, 3)), motion=motion, trials=1000).found.any()
    src = 100 * rand(8, 3)
    dst = apply(a_map(motion), src)
    dst[7] += 40
    assert tp.robust_fit(src, dst, motion=motion).inliers.tolist() == [True] * 7 + [False]
    assert not tp.robust_fit(src[:0], dst[:0], motion=motion).found


def test_a_plane_fixes_a_rigid_map_but_no_affine_one():
    src = 200 * rand(120, 3)
    src[:60, 2] = 0
    dst = apply(a_map("rigid"), src) + 0.2 * torch.randn(120, 3)
    wrong = torch.cat([dst[:60], dst[60:].roll(1, 0)])
    assert tp.robust_fit(src, wrong, threshold=1.5, motion="rigid").inliers.sum() == 60
    assert not tp.robust_fit(src, wrong, threshold=1.5, motion="affine").found
    wrong[60:70] = dst[60:70]
    assert tp.robust_fit(src, wrong, threshold=1.5, motion="affine").inliers[:70].all()


def test_a_mirror_image_is_no_rigid_map():
    src = 100 * rand(400, 3)
    assert not tp.robust_fit(src, src * torch.tensor([-1, 1, 1]), motion="rigid").found


def test_a_threshold_as_large_as_the_points_extent_is_refined():
    src = rand(80, 3)
    dst = torch.cat([apply(a_map("rigid"), src[:50]), rand(30, 3)])
    matrix, _, found = tp.robust_fit(src, dst, motion="rigid")
    assert found
    close(apply(matrix, src[:50]), dst[:50], 1e-6)
