import numpy as np
import pytest
import torch
from helpers import ROOT, apply, close, rand, shared_data, value_and_gradients

import torchpersp as tp

pytestmark = pytest.mark.usefixtures("backend")
TRUTH = torch.tensor([[0.9, 0.2, 30], [-0.1, 1.1, 12], [4e-4, -2e-4, 1]]).double()
GRID = 500 * torch.cartesian_prod(*[torch.linspace(0.1, 0.9, 4).double()] * 2)
on_cpu_only = pytest.mark.parametrize("backend", ["cpu"], indirect=True)


def matches(good, bad, matrix=TRUTH, noise=0.3):
    src = 500 * rand(good + bad, 2)
    dst = apply(matrix, src) + noise * torch.randn(src.shape)
    dst[good:] = 500 * rand(bad, 2)
    return src, dst


def miss(result, matrix=TRUTH):
    assert result.found
    return (apply(result.matrix.double(), GRID) - apply(matrix, GRID)).norm(dim=1).max()


@pytest.mark.parametrize(
    ("motion", "rows"),
    [
        ("perspective", TRUTH),
        ("perspective", TRUTH[[1, 0, 2]]),  # a mirror
        ("affine", [[0.9, 0.2, 30], [-0.1, 1.1, 12], [0, 0, 1]]),
        ("similarity", [[0.4, -0.3, 200], [0.3, 0.4, 12], [0, 0, 1]]),
        ("rigid", [[0.8, -0.6, 200], [0.6, 0.8, -90], [0, 0, 1]]),
        ("translation", [[1, 0, 20], [0, 1, -9], [0, 0, 1]]),
    ],
)
def test_the_result_is_the_fit_of_the_inliers(motion, rows):
    matrix = torch.as_tensor(rows).double()
    src, dst = matches(60, 140, matrix)
    result = tp.robust_fit(src, dst, motion=motion)
    assert miss(result, matrix) < 0.6
    assert torch.equal(result.inliers, (apply(result.matrix, src) - dst).norm(dim=1) <= 3)
    close(result.matrix, tp.fit(src[result.inliers], dst[result.inliers], motion=motion), 1e-7)


def test_only_inliers_have_a_gradient_and_it_is_the_fits():
    src, dst = matches(30, 30)
    dst[-1] = torch.nan
    _, *found = value_and_gradients(lambda *a: tp.robust_fit(*a).matrix, src, dst)
    for ours, theirs in zip(found, value_and_gradients(tp.fit, src[:30], dst[:30])[1:]):
        close(ours[:30], theirs)
        assert not ours[30:].any()


def test_a_padded_batch_says_which_items_have_a_map():
    src, dst = (torch.stack(side) for side in zip(*(matches(n, 80 - n) for n in (40, 0, 80, 80))))
    mask = torch.arange(80) < torch.tensor([70, 80, 3, 0])[:, None]
    matrices, inliers, found = tp.robust_fit(src.requires_grad_(), dst, mask=mask, trials=2000)
    assert found.tolist() == [True, False, False, False] and inliers.sum(1).tolist() == [
        40,
        0,
        0,
        0,
    ]
    assert torch.equal(matrices[1:], torch.eye(3).expand(3, 3, 3))
    assert not torch.autograd.grad(matrices.sum(), src)[0][1:].any()
    with pytest.raises(tp.InvalidVerticesError, match=r"src_points\[1\].*no map"):
        tp.robust_fit(src, dst, mask=mask, trials=100, on_invalid="raise")


@pytest.mark.parametrize("count", [0, 3, 4, 5])
def test_a_few_matches_count_if_all_agree(count):
    src = GRID[[0, 3, 15, 12, 6]][:count]
    result = tp.robust_fit(src.tolist(), apply(TRUTH, src).tolist())
    assert result.found == (count >= 4) and result.inliers.tolist() == [count >= 4] * count


def test_scores_find_a_map_that_blind_sampling_would_miss():
    src, dst = matches(25, 1500)
    scores = torch.rand(1525) + (torch.arange(1525) < 25) * 0.99
    assert miss(tp.robust_fit(src, dst, scores=scores, trials=1000)) < 1.5
    assert miss(tp.robust_fit(src[:60], dst[:60], scores=-scores[:60])) < 1.5  # misleading ones


def test_map_coordinates_and_a_tiny_threshold():
    shift = torch.tensor([[1, 0, 6e5], [0, 1, 6e6], [0, 0, 1]]).double()
    src, dst = matches(40, 40, noise=1e-6)
    assert miss(tp.robust_fit(src, apply(shift, dst), threshold=1e-5), shift @ TRUTH) < 1e-5


def test_the_generator_alone_decides(threads):
    src, dst = (torch.stack(side) for side in zip(*(matches(30, 50, noise=2) for _ in range(3))))
    state, results = torch.get_rng_state(), []
    for count in (1, 3):
        threads(count)
        results.append(
            tp.robust_fit(src, dst, generator=torch.Generator().manual_seed(7), trials=999)
        )
    assert all(map(torch.equal, *results)) and torch.equal(torch.get_rng_state(), state)


def test_inliers_are_never_on_both_sides_of_the_horizon():
    src, dst = matches(200, 0, torch.tensor([[1, 0, 0], [0, 1, 0], [0.01, 0, -2.0]]).double(), 0)
    result = tp.robust_fit(src, dst)
    assert result.found and torch.equal(result.inliers, src[:, 0] > 200)


def decoys(kind):
    src, dst = matches(0, 300)
    if kind == "repeats":
        return (side[:6].repeat(50, 1) + 0.1 * torch.randn(300, 2) for side in (src, dst))
    if kind == "many to one":
        return src, dst[:2].repeat(150, 1) + 0.3 * torch.randn(300, 2)
    src[:, 1] = 0.5 * src[:, 0] + 99
    if kind == "collapse to a line":
        return torch.stack([src[:, 0], 500 * rand(300)], 1), src
    return src, apply(TRUTH, src) + 0.3 * torch.randn(300, 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["repeats", "many to one", "collinear", "collapse to a line"])
def test_degenerate_matches_neither_make_a_map_nor_hide_one(kind):
    extra = list(decoys(kind))
    for good in (0, 30):
        src, dst = (torch.cat(pair) for pair in zip(matches(good, 30), extra))
        result = tp.robust_fit(src, dst, trials=4000)
        assert miss(result) < 1.5 if good else not result.found


@pytest.mark.slow
@on_cpu_only
def test_a_line_that_is_met_in_parts_is_one_line():
    sets = [[torch.cat(p) for p in zip(matches(0, 30), decoys("collinear"))] for _ in range(100)]
    assert not tp.robust_fit(*map(torch.stack, zip(*sets)), trials=4000).found.any()


@pytest.mark.slow
@on_cpu_only
@pytest.mark.parametrize(("count", "side"), [(1000, 640), (1000, 100), (12, 640), (5000, 300)])
def test_random_matches_have_no_map(count, side):
    assert tp.robust_fit(*side * torch.rand(2, 100, count, 2)).found.sum() <= 1


@pytest.mark.slow
@on_cpu_only
def test_real_matches_are_fitted_as_well_as_by_magsac(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks.matches import by_magsac, by_ours, shares

    sets = [sorted(folder.glob("*.npz")) for folder in sorted(shared_data("matches").glob("*/"))]
    ours, theirs = (
        [shares(paths, estimate) for paths in sets] for estimate in (by_ours, by_magsac)
    )
    assert np.concatenate(ours).mean() >= np.concatenate(theirs).mean()
    assert all(a.mean() >= b.mean() - 0.03 for a, b in zip(ours, theirs))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 0}, "positive distance"),
        ({"trials": float("inf")}, "trials must be"),
        ({"trials": 10**19}, "trials must be"),
        ({"scores": [1, 2]}, "one for each pair"),
        ({"motion": "homography"}, "motion must be one of"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        tp.robust_fit(*matches(9, 0), **options)


@pytest.mark.parametrize("unit", [1, 1e-3, 1e-6])
@pytest.mark.parametrize("count", [4, 5, 9, 40])
@pytest.mark.parametrize("motion", ["perspective", "affine", "similarity"])
def test_exact_matches_are_found_however_few_thresholds_they_span(motion, count, unit):
    src = torch.cat([GRID[[0, 3, 15, 12]], 500 * rand(count - 4, 2)])
    dst = unit * (apply(TRUTH, src) if motion == "perspective" else src) / 500 + 7
    result = tp.robust_fit(src, dst, motion=motion, trials=500)
    assert result.inliers.all()
    close(apply(result.matrix, src), dst, 1e-7 * unit)


def test_outliers_are_left_out_even_if_the_threshold_spans_everything():
    src, dst = matches(60, 40)
    result = tp.robust_fit(src, dst / 1e4, trials=1000)
    assert result.inliers[:60].all() and result.inliers[60:].sum() == 0


@pytest.mark.parametrize("noise", [0, 0.1])
def test_five_good_points_of_six(noise):
    src = torch.cat([GRID[[0, 3, 15, 12, 6]], GRID[9:10] + 20])
    dst = apply(TRUTH, src) + noise * torch.randn(6, 2)
    dst[5] += 150
    assert tp.robust_fit(src, dst).inliers.tolist() == [True] * 5 + [False]


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("size", [(300, 10), (16, 16)])
def test_a_thin_or_small_target(size, noise):
    src = 3 * rand(100, 2) * torch.tensor(size)
    dst = src / 3 + 100 + noise * torch.randn(100, 2)
    dst[:20] = 300 + 340 * rand(20, 2)
    assert tp.robust_fit(src, dst).inliers.tolist() == [False] * 20 + [True] * 80


@pytest.mark.parametrize("count", [100, 1000])
def test_exact_matches_in_a_strip_beat_a_crowd_of_near_misses(count):
    src = 100 * rand(count, 2)
    dst, good = src * torch.tensor([2, 0.12]), 4 * count // 10
    dst[good:] += 15 + 20 * rand(count - good, 2)
    inliers = tp.robust_fit(src, dst, motion="affine", trials=2000).inliers
    assert inliers[:good].all() and not inliers[good:].any()


@pytest.mark.parametrize("count", [40, 400])
@pytest.mark.parametrize("motion", ["similarity", "rigid", "translation"])
def test_mirrored_matches_have_no_map_that_cannot_mirror(motion, count):
    src = 500 * rand(count, 2)
    dst = src * torch.tensor([1, -1]) + 600 + 0.3 * torch.randn(count, 2)
    assert not tp.robust_fit(src, dst, motion=motion, trials=2000).found


@pytest.mark.parametrize("far", [1e6, 1e16, -3e38])
@pytest.mark.parametrize("wild", [20, 70])
@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("alike", [False, True])
def test_outliers_may_be_as_far_as_they_like(alike, side, wild, far):
    pair = [points.float() for points in matches(40, 80)]
    pair[side][-wild:] = far * (1 if alike else torch.rand(wild, 2))
    assert miss(tp.robust_fit(*pair, trials=2000)) < 1


@on_cpu_only
def test_far_outliers_do_not_make_noise_look_sparse():
    src, dst = 200 * torch.rand(2, 50, 80, 2)
    dst[:, 50:] = 1e12 * torch.rand(50, 30, 2)
    assert tp.robust_fit(src, dst, trials=2000).found.sum() <= 1


@on_cpu_only
@pytest.mark.parametrize("motion", ["perspective", "affine", "similarity", "translation"])
@pytest.mark.parametrize(
    ("count", "step", "side"), [(8, 1, 40), (100, 1, 100), (100, 8, 80), (500, 1, 640)]
)
def test_random_matches_on_a_lattice_have_no_map(count, step, side, motion):
    pairs = step * torch.randint(side, (2, 100, count, 2))
    assert tp.robust_fit(*pairs, motion=motion, trials=1000).found.sum() <= 2


@pytest.mark.parametrize("scale", [lambda n: n.double() * 1e-60, lambda n: n + 2**62])
def test_only_the_order_of_scores_counts(scale):
    (src, dst), ranks = (t.float() for t in matches(25, 1500)), -torch.arange(1525)
    assert miss(tp.robust_fit(src, dst, scores=scale(ranks), trials=1000)) < 1.5
