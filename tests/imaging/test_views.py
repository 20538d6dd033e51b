import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import (
    CUBE,
    by_grid_sample,
    check_gradients,
    close,
    pixel_grid,
    rand,
    read_image,
    shapes,
    shared_data,
    value_and_gradients,
)
from matching import assert_matches
from PIL import Image

import torchpersp as tp

SIZE, VIEW, KINDS = (9, 21), (11, 17), ("dot", "l1", "variance")
DEPTHS = torch.tensor([0.4, 1, 1.7, 3, 9], dtype=torch.float64)


def matrices_near(*batch):
    """Some places fall outside each view, and the nearest plane is behind some of them."""
    spread = torch.tensor([[0.2, 0.2, 2, 9], [0.2, 0.2, 2, 6], [0.01, 0.01, 0.1, 1.5]])
    return torch.eye(3, 4) + spread * (rand(*batch, 3, 4) - 0.5)


def scene(channels=6, views=3, batch=2):
    return (
        rand(batch, channels, *SIZE),
        rand(batch, views, channels, *VIEW),
        matrices_near(batch, views),
        0.3 + 3 * rand(batch, 4, *SIZE),
    )


def seen_at(images, matrices, points):
    """Images (B, V, C, H, W) at points (B, D, h, w, 4), by grid_sample; and where they see."""
    found = torch.einsum("bvij,bdhwj->bvdhwi", matrices, points)
    pixels = (found[..., :2] / found[..., 2:]).where(found[..., 2:] > 0, -9)
    values = by_grid_sample(images.flatten(0, 1), pixels.flatten(0, 1).flatten(1, 2))
    seen = ((pixels >= -0.5) & (pixels <= torch.tensor(images.shape[:2:-1]) - 0.5)).all(-1)
    return values.view(*images.shape[:3], *points.shape[1:4]), seen[:, :, None]


def swept(images, matrices, depths):
    x, y, t = torch.broadcast_tensors(*pixel_grid(SIZE).unbind(-1), 1 / depths)
    return seen_at(images, matrices, torch.stack([x, y, torch.ones_like(x), t], -1))


def defined_costs(reference, views, matrices, depths, kind, groups):
    (values, seen), own = swept(views, matrices, depths), reference[:, None, :, None]
    if kind == "variance":
        values = torch.cat([own.expand_as(values[:, :1]), values], 1)
        seen = F.pad(seen, (0, 0) * 4 + (1, 0), value=True)

    def mean(each):
        return (each * seen).sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp(min=1)

    each = {
        "dot": own * values,
        "l1": (own - values).abs(),
        "variance": (values - mean(values)) ** 2,
    }
    return mean(each[kind])[:, 0].unflatten(1, (groups, -1)).mean(2)


def assert_same(ours, expected, *inputs, tolerance=1e-9):
    for a, b in zip(value_and_gradients(ours, *inputs), value_and_gradients(expected, *inputs)):
        close(a, b, tolerance)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("channels", "groups"), [(1, 1), (6, 2), (6, 6), (19, 1), (32, 2), (20, 4)]
)
def test_costs_and_their_gradients_follow_the_definition(backend, flat, kind, channels, groups):
    *rest, depths = scene(channels)
    assert_same(
        lambda *given: tp.cost_volume(*given, kind=kind, groups=groups),
        lambda *given: defined_costs(*given, kind, groups),
        *rest,
        depths[..., :1, :1] if flat else depths,
    )


def test_a_sweep_is_grid_sample_on_each_plane(backend):
    _, views, matrices, depths = scene(views=1)
    assert_same(
        lambda x, m, d: tp.sweep(x[:, 0], m[:, 0], d),
        lambda *given: swept(*given)[0][:, 0],
        *(views, matrices, depths),
    )
    mask = tp.sweep(views[:, 0], matrices[:, 0], depths, return_mask=True)[1]
    assert torch.equal(mask, swept(views, matrices, depths)[1][:, 0])
    assert 0.2 < mask.float().mean() < 0.9


def test_each_plane_is_a_homography(backend):
    image, matrix = rand(3, *VIEW), matrices_near()
    found = tp.sweep(image, matrix, DEPTHS[2:], SIZE)
    for plane, depth in zip(found.unbind(1), DEPTHS[2:]):
        homography = matrix[:, :3] + F.pad(matrix[:, 3:], (2, 0)) / depth
        close(plane, tp.warp_perspective(image, homography.inverse(), SIZE))


def test_counts_are_of_the_views_that_see(backend):
    reference, *rest = scene()
    count = tp.cost_volume(reference, *rest, return_count=True)[1]
    assert count.dtype == torch.int64
    assert torch.equal(count, swept(*rest)[1].sum(1))


def cameras_round_the_cube(*batch):
    """They stand some 3 units from the unit cube, and each sees a part of it."""
    lens = torch.tensor([[40.0, 0, 8], [0, 40, 5], [0, 0, 1]]).double()
    turn = torch.linalg.qr(torch.randn(*batch, 3, 3).double())[0]
    return lens @ torch.cat([turn, torch.tensor([[0], [0], [3]]) - turn.sum(-1, True) / 2], -1)


def test_lifted_voxels_are_means_of_the_views_that_see_them(backend):
    size = 3, 5, 10

    def defined(views, cameras, cuboid):
        cube = ((pixel_grid(size) + 0.5) / torch.tensor(size[::-1])).flatten(0, 2)
        centres = F.pad(cube, (0, 1), value=1) @ tp.cube_to_cuboid(cuboid).mT
        values, seen = seen_at(views, cameras, centres.unflatten(1, size))
        assert 0.2 < seen.float().mean() < 0.9
        return (values * seen).sum(1) / seen.sum(1).clamp(min=1)

    given = rand(2, 4, 5, *VIEW), cameras_round_the_cube(2, 4), shapes(2, d=3)
    assert_same(lambda *given: tp.lift(*given, size), defined, *given)
    far = torch.tensor([5e5, 4e6, 100]).double()  # as in a map's coordinates
    views, cameras, cuboid = given
    moved = torch.cat([cameras[..., :3], cameras[..., 3:] - cameras[..., :3] @ far[:, None]], -1)
    close(tp.lift(views.float(), moved, cuboid + far, size), defined(*given), 2e-5)


@pytest.mark.parametrize("scale", [1, 1e-20, 1e20])
def test_a_point_at_a_depth_lands_where_the_other_camera_sees_it(scale):
    (first, second), points = cameras_round_the_cube(2), F.pad(rand(9, 3), (0, 1), value=1)
    here, there = points @ first.T, points @ second.T
    rays = torch.cat([here, torch.ones(9, 1)], 1) / here[:, 2:]
    square = torch.cat([first * scale, torch.tensor([[0, 0, 0, 1]])])
    for dtype, tolerance in (torch.float64, 1e-11), (torch.float32, 1e-4):
        found = rays @ tp.camera_to_camera(square.to(dtype), (second / scale).to(dtype)).double().T
        close(found[:, :2] / found[:, 2:], there[:, :2] / there[:, 2:], tolerance)
        assert (found[:, 2] > 0).all()


def test_gradients_to_cameras_depths_and_cuboids(backend):
    views, cameras = rand(2, 2, 4, 5), cameras_round_the_cube(3) / torch.tensor([[4], [4], [1]])
    check_gradients(tp.camera_to_camera, cameras[0], cameras[1:])
    check_gradients(
        lambda own, c, d: tp.cost_volume(
            own, views, tp.camera_to_camera(c[0], c[1:]), d, kind="variance"
        ),
        *(rand(2, 3, 3), cameras, 2.5 + rand(2)),
    )
    check_gradients(
        lambda c, p: tp.lift(views, c, tp.decode_vertices(p, CUBE), (2, 2, 2)),
        *(cameras[1:], rand(15) / 9),
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bad", [0, -1, 1e-320, torch.nan, -torch.inf])
def test_a_bad_depth_is_not_seen_and_spoils_no_gradient(backend, kind, bad):
    *rest, depths = scene()
    is_bad = rand(*depths.shape) < 0.3
    spoilt = depths.masked_fill(is_bad, bad)
    assert not tp.cost_volume(*rest, spoilt, return_count=True)[1][:, 0][is_bad].any()
    found = value_and_gradients(lambda *given: tp.cost_volume(*given, kind=kind), *rest, spoilt)
    expected = value_and_gradients(
        lambda *given: defined_costs(*given, kind, 1) * ~is_bad[:, None], *rest, depths
    )
    for a, b in zip(found, expected):
        close(a, b)


def test_a_nan_gradient_where_nothing_is_seen_goes_no_further(backend):
    """Normalising the swept features makes one."""

    def normalised(image, matrix, depths):
        swept, seen = tp.sweep(image, matrix, depths, return_mask=True)
        return (swept / swept.norm(dim=0)).where(seen, 0)

    shift = torch.eye(3, 4).double()
    shift[0, 3] = 1.1
    found = value_and_gradients(normalised, rand(3, 6, 7) + 1, shift, DEPTHS[:1].expand(1, 6, 7))
    assert all(each.isfinite().all() and each.any() for each in found)


@pytest.mark.compiled
def test_an_exported_cost_volume_takes_any_size():
    class Costs(torch.nn.Module):
        def forward(self, *given):
            return tp.cost_volume(*given)

    (reference, views, matrices, _), any_size = (
        [t.float() for t in scene()],
        torch.export.Dim.DYNAMIC,
    )
    shapes = (({2: any_size, 3: any_size}, {3: any_size, 4: any_size}, None, {0: any_size}),)
    program = torch.export.export(
        Costs(), (reference, views, matrices, DEPTHS.float()), dynamic_shapes=shapes
    )
    given = reference[..., 2:, 5:], views[..., 1:, 3:], matrices, DEPTHS[2:].float()
    close(program.module()(*given), tp.cost_volume(*given), 1e-5)


def test_an_infinite_depth_is_the_plane_at_infinity(backend):
    image, matrix = rand(2, *VIEW), matrices_near()
    assert_same(
        lambda x, m, d: tp.sweep(x, m, d),
        lambda x, m, d: tp.sweep(x, m, d.clamp(max=1e30)),
        *(image, matrix, torch.tensor([torch.inf]).double()),
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_view_that_sees_nothing_changes_nothing(backend, kind):
    reference, views, matrices, depths = scene()
    views[:, 0], matrices[0, 0, 1, 1], matrices[1, 0] = torch.nan, torch.nan, -torch.eye(3, 4)
    assert_same(
        lambda own, x, m, d: tp.cost_volume(own, x, m, d, kind=kind),
        lambda own, x, m, d: tp.cost_volume(own, x[:, 1:], m[:, 1:], d, kind=kind),
        *(reference, views, matrices, depths),
    )


def test_a_variance_keeps_its_digits_far_from_zero(backend):
    reference, views, matrices, depths = scene()
    matrices = torch.eye(3, 4).expand_as(matrices)
    views = F.pad(reference, (0, 1, 0, 1))[:, None] + views[..., :1, :1] / 10
    given = [t.float() for t in (reference + 1000, views + 1000, matrices, depths)]
    expected = defined_costs(*(t.double() for t in given), "variance", 1)
    close(tp.cost_volume(*given, kind="variance"), expected, 1e-9)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.uint8])
def test_narrow_features_are_added_up_in_float32(backend, dtype):
    reference, views, matrices, depths = scene(channels=300)
    own, others = (100 * reference).to(dtype), (100 * views).to(dtype)
    given = matrices.float(), depths.float()
    with torch.autocast("cpu", torch.bfloat16):
        found = tp.cost_volume(own, others, *given)
    assert found.dtype == (dtype if dtype.is_floating_point else torch.float32)
    expected = defined_costs(*(t.double() for t in (own, others, *given)), "dot", 1)
    rounding = max(torch.finfo(found.dtype).eps, 1e-5)
    torch.testing.assert_close(found.double(), expected, rtol=rounding, atol=0.02)


def test_the_volume_has_the_layout_of_the_views(backend):
    reference, views, matrices, depths = scene()
    last = views.flatten(0, 1).contiguous(memory_format=torch.channels_last).unflatten(0, (2, 3))
    for function in (
        lambda x: tp.cost_volume(reference, x, matrices, depths, groups=3),
        lambda x: tp.sweep(x[:, 0], matrices[:, 0], depths),
        lambda x: tp.lift(x, matrices, 9 * CUBE + 1, (2, 3, 4)),
    ):
        assert function(views).is_contiguous()
        assert function(last).is_contiguous(memory_format=torch.channels_last_3d)
        for a, b in zip(value_and_gradients(function, last), value_and_gradients(function, views)):
            close(a, b)


def test_batches_broadcast_and_may_be_empty(backend):
    reference, views, matrices, _ = scene()
    assert_same(
        lambda own, x, m, d: tp.cost_volume(own[:, None], x[0], m[None], d),
        lambda own, x, m, d: torch.stack(
            [torch.stack([tp.cost_volume(one, x[0], each, d) for each in m]) for one in own]
        ),
        *(reference, views, matrices, DEPTHS),
    )
    for own, x, m in (
        (reference[:0], views[:0], matrices[:0]),
        (reference, views[:, :0], matrices[:, :0]),
    ):
        found = value_and_gradients(tp.cost_volume, own, x, m, DEPTHS)
        assert found[0].shape == (len(own), 1, 5, *SIZE)
        assert not any(each.any() for each in found)


def large_scene():
    matrices = torch.eye(3, 4) + (matrices_near(1, 3) - torch.eye(3, 4)) / 9
    given = rand(1, 24, 70, 90), rand(1, 3, 24, 66, 95), matrices, 0.3 + 3 * rand(40)
    return [t.float() for t in given]


@pytest.mark.parametrize("kind", KINDS)
def test_any_number_of_threads_gives_the_same_bits(threads, kind):
    given, results = large_scene(), []
    for count in 1, 2, 5:
        threads(count)
        results.append(value_and_gradients(lambda *a: tp.cost_volume(*a, kind=kind), *given))
    assert all(torch.equal(a, b) for other in results[1:] for a, b in zip(results[0], other))


@pytest.mark.slow
def test_many_tiles_and_planes_match_the_reference():
    given, found = [t.double() for t in large_scene()], {}
    given[3] = given[3][:18]
    for name in "cpu", "reference":
        with tp.use_backend(name):
            found[name] = value_and_gradients(
                lambda *a: tp.cost_volume(*a, kind="variance", groups=4), *given
            )
    for a, b in zip(*found.values()):
        assert_matches(a, b, 1e-11)


def test_no_swept_view_is_saved_for_the_backward_pass(backend):
    given, saved = [t.requires_grad_() for t in large_scene()], {}

    def note(tensor):
        saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        volume = tp.cost_volume(*given)
    assert 0 < sum(saved.values()) < 2 * (volume.nbytes + sum(t.nbytes for t in given))


def test_singular_cameras_follow_on_invalid(backend):
    cameras, views = cameras_round_the_cube(3), rand(3, 2, *VIEW)
    cameras[1, 2] = cameras[1, 0]
    with pytest.raises(ValueError, match=r"other\[1\] is singular"):
        tp.camera_to_camera(cameras[0], cameras)
    with pytest.raises(ValueError, match=r"reference\[1\] is singular"):
        tp.camera_to_camera(cameras, cameras[0])
    with pytest.raises(ValueError, match=r"cameras\[1\] is singular"):
        tp.lift(views, cameras, CUBE, (2, 3, 4))
    for bad in cameras[1].clone(), torch.nan:
        cameras[1] = bad
        assert_same(
            lambda c: tp.camera_to_camera(c, c[0], on_invalid="mask"),
            lambda c: (
                tp.camera_to_camera(c[[0, 0, 2]], c[0]) * torch.tensor([1, 0, 1]).view(3, 1, 1)
            ),
            cameras,
        )
        assert_same(
            lambda x, c: tp.lift(x, c, CUBE, (2, 3, 4), on_invalid="mask"),
            lambda x, c: tp.lift(x[::2], c[::2], CUBE, (2, 3, 4)),
            *(views, cameras),
        )


def test_an_invalid_cuboid_follows_on_invalid(backend):
    given = rand(2, 2, *VIEW), cameras_round_the_cube(2), CUBE[[1, 0, 2, 3, 4, 5, 6, 7]]
    with pytest.raises(ValueError, match="cuboid"):
        tp.lift(*given, (2, 3, 4))
    masked = value_and_gradients(lambda *a: tp.lift(*a, (2, 3, 4), on_invalid="mask"), *given)
    assert not any(each.any() for each in masked)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": 4}, "groups must divide the 6 channels"),
        ({"groups": 0}, "groups"),
        ({"kind": "ssd"}, "kind must be"),
        ({"reference": rand(2, 5, *SIZE)}, "channels"),
        ({"reference": rand(3, 6, *SIZE)}, "broadcast"),
        ({"matrices": rand(2, 2, 3, 4)}, "must have the same V"),
        ({"matrices": rand(2, 3, 3, 3)}, r"K @ \[R \| t\]"),
        ({"views": rand(6, *VIEW), "matrices": rand(3, 4)}, "a single view needs that axis"),
        ({"depths": rand(2, 5)}, r"depths\[..., None, None\]"),
        ({"depths": rand(2, 5, *VIEW)}, "1 or those of the result"),
        ({"depths": rand(0)}, "at least one plane"),
        ({"depths": rand(1).expand(2**40)}, "too large|too many|memory"),
    ],
)
def test_bad_input_is_named(change, message):
    given = dict(zip(["reference", "views", "matrices", "depths"], scene()))
    with pytest.raises(ValueError, match=message):
        tp.cost_volume(**given | change)


def test_a_list_of_views_and_a_soft_mask_are_refused():
    reference, views, matrices, depths = scene()
    with pytest.raises(TypeError, match=r"torch.stack\(views, -4\)"):
        tp.cost_volume(reference, list(views.unbind(1)), matrices, depths)
    with pytest.raises(ValueError, match="return_mask"):
        tp.sweep(reference, matrices[:, 0], depths, return_mask="soft")


def test_depth_of_real_rooms_agrees_with_a_sensor():
    depths, right = 1 / torch.linspace(1 / 0.25, 1 / 20, 64), []
    to_quarter = torch.tensor([[0.25, 0, -0.375], [0, 0.25, -0.375], [0, 0, 1]]).double()
    for folder in sorted(shared_data("rooms").iterdir()):
        pictures = torch.stack([read_image(folder / f"view{n}.jpg") for n in range(4)])
        grey = F.pad(F.avg_pool2d(pictures.float().mean(1, True), 4), (2, 2, 2, 2), "replicate")
        patches = F.unfold(grey, 5).unflatten(2, (90, 135))
        patches = F.normalize(patches - patches.mean(1, True))
        cameras = to_quarter @ torch.from_numpy(np.loadtxt(folder / "cameras.txt")).view(4, 3, 4)
        matrices = tp.camera_to_camera(cameras[0], cameras[1:])
        scores = tp.cost_volume(patches[0], patches[1:], matrices, depths)
        found = depths[F.avg_pool2d(scores[0], 9, 1, 4).argmax(0)]
        measured = torch.from_numpy(np.array(Image.open(folder / "depth.png"))[2::4, 2::4] / 1000)
        right.append(((found / measured)[measured > 0].log().abs() < np.log(1.25)).float().mean())
    assert len(right) == 4 and sum(right) / 4 > 0.66
