import cv2
import numpy as np
import pytest
import scipy.optimize
import skimage.transform
import torch
from helpers import CUBE, SQUARE, apply, check_gradients, close, rand, shared_data

import torchpersp as tp

pytestmark = pytest.mark.usefixtures("backend")
MOTIONS = ["affine", "similarity", "rigid", "translation"]


def noisy_pairs(d, count=20, noise=0.02):
    matrix, src = torch.eye(d + 1) + (rand(d + 1, d + 1) - 0.5) / d, rand(count, d)
    return matrix, src, apply(matrix, src) + noise * torch.randn(count, d)


def rms(matrix, src, dst):
    return (apply(matrix, src) - dst).square().sum(-1).mean().sqrt()


@pytest.mark.parametrize("d", [1, 2, 3, 5])
def test_the_fit_is_scipys_minimum_of_the_weighted_distance(d):
    truth, src, dst = noisy_pairs(d)
    weights = rand(20)

    def residuals(entries):
        matrix = torch.from_numpy(np.append(entries, 1)).view(d + 1, d + 1)
        return (weights.sqrt()[:, None] * (apply(matrix, src) - dst)).flatten().numpy()

    start = (truth / truth[-1, -1]).flatten()[:-1].numpy()
    best = scipy.optimize.least_squares(
        residuals, start, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    matrix = tp.fit(src, dst, weights=weights)
    close((matrix / matrix[-1, -1]).flatten()[:-1], best.x, 1e-6)
    close(matrix[-1, :-1] @ (weights @ src) / weights.sum() + matrix[-1, -1], 1)


def test_map_control_points_fit_no_worse_than_in_opencv():
    table = np.loadtxt(shared_data("qgis/maridalen_kart-000.png.points"), delimiter=",", skiprows=1)
    world, pixels = torch.from_numpy(table[:, :2]), torch.from_numpy(table[:, 2:4])
    for src, dst in ((pixels, world), (world, pixels)):
        theirs = torch.from_numpy(cv2.findHomography(src.numpy(), dst.numpy(), 0)[0])
        assert rms(tp.fit(src, dst), src, dst) <= rms(theirs, src, dst) + 1e-9


@pytest.mark.parametrize("noise", [0.001, 0.005])
def test_strong_perspective_and_noise_fit_no_worse_than_in_opencv(noise):
    matrix = torch.tensor([[1, 0, 0], [0, 1, 0], [0, 20, 1]]).double()
    src = rand(100, 12, 2)
    dst = apply(matrix, src) + noise * torch.randn(src.shape)
    for ours, a, b in zip(tp.fit(src, dst), src, dst):
        theirs = torch.from_numpy(cv2.findHomography(a.numpy(), b.numpy(), 0)[0])
        assert rms(ours, a, b) <= rms(theirs, a, b) * (1 + 1e-6)


def test_float32_copes_with_a_thin_set_of_points():
    _, src, dst = noisy_pairs(2, noise=0)
    src = src * torch.tensor([4000, 4])
    assert rms(tp.fit(src.float(), dst.float()).double(), src, dst) < 1e-5


def test_pairs_of_zero_weight_are_left_out():
    _, src, dst = noisy_pairs(2)
    dst[0], src[1] = torch.nan, 1e6
    close(tp.fit(src, dst, weights=(torch.arange(20) >= 2).double()), tp.fit(src[2:], dst[2:]))


@pytest.mark.slow
def test_gradients_to_second_order():
    check_gradients(tp.fit, SQUARE, SQUARE)
    check_gradients(lambda a, b, w: tp.fit(a, b, weights=w), *noisy_pairs(2, 7)[1:], rand(7) + 0.5)
    check_gradients(tp.fit_cuboid, CUBE + 0.1 * rand(8, 3))


LINE = torch.arange(6.0)[:, None] * torch.tensor([0.1, 0.3])


@pytest.mark.parametrize(
    ("src", "cause"),
    [
        (LINE, "collinear"),
        (LINE + 1e4, "collinear"),
        (torch.cat([LINE[:5], torch.tensor([[3.0, 0]])]), "collinear"),
        (torch.rand(3, 2).repeat(2, 1), "repeated"),
        (torch.full((6, 2), torch.nan), "not finite"),
    ],
)
def test_points_that_fix_no_map_follow_the_policy(src, cause):
    batch, dst = torch.stack([torch.rand(6, 2), src]).requires_grad_(), torch.rand(6, 2)
    with pytest.raises(tp.InvalidVerticesError, match=rf"src_points\[1\].*{cause}"):
        tp.fit(batch, dst)
    matrices = tp.fit(batch, dst, on_invalid="mask")
    matrices.sum().backward()
    assert torch.equal(matrices[1], torch.eye(3))
    assert batch.grad[0].isfinite().all() and not batch.grad[1].any()


def test_too_few_points_and_bad_weights_raise():
    with pytest.raises(ValueError, match="too few points"):
        tp.fit(SQUARE[:3], SQUARE[:3])
    with pytest.raises(ValueError, match="too few points"):
        tp.fit(SQUARE, SQUARE, weights=[1, 1, 1, 0])
    with pytest.raises(ValueError, match="not negative"):
        tp.fit(SQUARE, SQUARE, weights=[1, 1, 1, -1])


@pytest.mark.parametrize("vertex", range(8))
def test_fit_cuboid_mends_a_moved_vertex_with_gradients_to_all(vertex):
    cuboid = CUBE.float()
    cuboid[vertex, vertex % 3] += 0.1
    fitted = tp.fit_cuboid(cuboid.requires_grad_())
    assert tp.is_valid(fitted) and (fitted - cuboid).norm() < 0.1
    (fitted * torch.rand(8, 3)).sum().backward()
    assert (cuboid.grad.norm(dim=1) > 1e-3).all()


def test_a_horizon_through_the_centroid_is_refused():
    with pytest.raises(tp.InvalidVerticesError, match="same order"):
        tp.fit(SQUARE, SQUARE[[0, 1, 3, 2]])


def test_float32_copes_with_a_point_near_the_horizon_and_a_bool_mask():
    src = torch.rand(50, 2) * torch.tensor([1000, 500]) + 0.1
    src[0, 1] = 0.1
    dst = torch.stack([src[:, 0] - 500, torch.full((50,), 1000)], 1) / src[:, 1:]
    src[-1] = 1e20
    close(apply(tp.fit(src, dst, weights=torch.arange(50) < 49), src[:-1]), dst[:-1], 0.02)


@pytest.mark.parametrize("motion", MOTIONS)
@pytest.mark.parametrize("d", [2, 3, 4])
def test_other_motions_are_the_known_closed_forms(d, motion):
    """A whole weight is so many repeats. The second item is mirrored, which no rotation follows."""
    src, counts = rand(2, 12, d) + 1000, torch.randint(1, 4, (12,))
    dst = src @ torch.linalg.qr(torch.randn(d, d).double()).Q * 1.5 + 0.2 * rand(2, 12, d)
    dst[1, :, 0] *= -1
    for ours, a, b in zip(tp.fit(src, dst, weights=counts, motion=motion), src, dst):
        a, b = (t.repeat_interleave(counts, 0).numpy() for t in (a, b))
        linear = np.eye(d)
        if motion == "affine":
            linear = np.linalg.lstsq(a - a.mean(0), b - b.mean(0))[0].T
        elif motion != "translation":
            kind = "euclidean" if motion == "rigid" else motion
            linear = skimage.transform.estimate_transform(kind, a, b).params[:d, :d]
        close(ours[:d], np.c_[linear, b.mean(0) - linear @ a.mean(0)], 1e-7)
        assert ours[d].tolist() == [0] * d + [1]


@pytest.mark.slow
@pytest.mark.parametrize("motion", MOTIONS)
@pytest.mark.parametrize("unit", [SQUARE, CUBE], ids=len)
def test_gradients_of_other_motions_where_singular_values_are_equal(unit, motion):
    for dst in (unit, unit.flip(1).roll(1, 0) + rand(*unit.shape)):
        inputs = unit, dst, torch.ones(len(unit)).double()
        check_gradients(lambda a, b, w: tp.fit(a, b, weights=w, motion=motion), *inputs)


@pytest.mark.parametrize(
    ("motion", "src", "cause"),
    [
        ("affine", LINE, "collinear"),
        ("similarity", torch.full((3, 2), 0.1), "no rotation"),
        ("rigid", torch.arange(5.0)[:, None] * torch.tensor([0.1, 0.2, 0.3]), "no rotation"),
    ],
)
def test_each_motion_knows_what_fixes_it(motion, src, cause):
    with pytest.raises(tp.InvalidVerticesError, match=cause):
        tp.fit(src, torch.rand(src.shape), motion=motion)
    close(
        apply(tp.fit(LINE[:2], 3 * LINE[:2].flip(1), motion="similarity"), LINE[1]),
        [0.9, 0.3],
        1e-6,
    )


def test_the_gradient_is_right_on_unrelated_points():
    """As an untrained matcher gives them."""
    src, dst, way = rand(20, 10, 2), rand(20, 10, 2).requires_grad_(), 1e-8 * torch.randn(20, 10, 2)
    matrices = tp.fit(src, dst)
    probe = torch.randn(20, 3, 3) / matrices.detach().norm(dim=(1, 2), keepdim=True)
    (grad,) = torch.autograd.grad(matrices, dst, probe)
    change = (tp.fit(src, dst + way) - tp.fit(src, dst - way)).detach() / 2
    close((change * probe).sum((1, 2)) / (grad * way).sum((1, 2)), torch.ones(20), 1e-3)
