import kornia.geometry.transform as K
import pytest
import torch
from helpers import CUBE, INVALID_QUADS, SQUARE, apply, close, rand, shapes

import torchpersp as tp

pytestmark = pytest.mark.usefixtures("backend")
IMAGE, POINTS = rand(1, 3, 3), rand(5, 2)
USES = {
    "quad_to_square": lambda q, **kw: tp.quad_to_square(q, **kw),
    "src": lambda q, **kw: tp.quad_to_quad(q, SQUARE, **kw),
    "dst": lambda q, **kw: tp.quad_to_quad(SQUARE, q, **kw),
    "map_points": lambda q, **kw: tp.map_points(POINTS, q, SQUARE, **kw),
    "warp": lambda q, **kw: tp.warp(IMAGE, q, SQUARE, **kw),
    "rectify": lambda q, **kw: tp.rectify(IMAGE, q, (4, 4), antialias=True, **kw),
    "soft mask": lambda q, **kw: tp.warp(IMAGE, SQUARE, q, return_mask="soft", **kw)[1],
    "rectify_lines": lambda q, **kw: tp.rectify_lines(IMAGE, q, 4, max_width=6, **kw)[0],
    "paste": lambda q, **kw: tp.paste(IMAGE, IMAGE / 2, q, **kw),
    "frustum": lambda q, **kw: tp.frustum_projection(q, 1, 2, **kw),
    "frustum_to_cube": lambda q, **kw: tp.frustum_to_cube(CUBE + 1, q, 1, 2, **kw),
    "decode": lambda q, **kw: tp.decode_vertices([0.1] * 8, q, **kw),
    "encode": lambda q, **kw: tp.encode_vertices(q, SQUARE, **kw),
    "eyepoint": lambda q, **kw: tp.eyepoint(q, **kw).rotation,
}


@pytest.mark.parametrize("cause", INVALID_QUADS)
@pytest.mark.parametrize("use", USES)
def test_each_fault_has_its_own_error(use, cause):
    quads = torch.stack([SQUARE, SQUARE, torch.tensor(INVALID_QUADS[cause]).double()])
    with pytest.raises(tp.InvalidVerticesError, match=rf"^\w+\[2\] .*{cause}.*; "):
        USES[use](quads)


def test_the_error_names_the_argument_and_its_own_index():
    dst = shapes(1, 3)
    dst[0, 1] = torch.tensor(INVALID_QUADS["crosses"])
    with pytest.raises(ValueError, match=r"^dst\[0, 1\] crosses itself; .*order_quad"):
        tp.quad_to_quad(shapes(2, 1), dst)


@pytest.mark.parametrize("cause", INVALID_QUADS)
@pytest.mark.parametrize("use", USES)
def test_a_masked_item_leaves_a_shared_gradient_right(use, cause):
    good, shared = shapes(2), (0.01 * rand(4, 2)).requires_grad_()
    bad = torch.tensor(INVALID_QUADS[cause]).double()[None]
    quads = torch.cat([good, bad]) + (shared - shared.detach())
    out = USES[use](quads, on_invalid="mask")
    expected = USES[use](good + (shared - shared.detach()))
    close(out[:2], expected)
    close(*(torch.autograd.grad(o.nansum(), shared)[0] for o in (out, expected)))


def test_what_a_masked_item_gives():
    bad, kw = INVALID_QUADS["not finite"], {"on_invalid": "mask"}
    assert torch.equal(tp.quad_to_quad(bad, SQUARE, **kw), torch.eye(3).double())
    points, mask = tp.map_points(POINTS, SQUARE + 5, bad, return_mask=True, **kw)
    assert torch.equal(points, POINTS) and not mask.any()
    image, mask = tp.warp(IMAGE, bad, SQUARE, fill=7, padding="border", return_mask=True, **kw)
    assert (image == 7).all() and not mask.any()
    assert torch.equal(tp.paste(IMAGE * 2, IMAGE, bad, **kw), IMAGE)
    for clip in (True, False):
        assert tp.sampling_grid(bad, SQUARE, (2, 2), clip_horizon=clip, **kw).isnan().all()


def test_ignore_gives_kornias_matrix_for_a_concave_quad():
    quad = torch.tensor(INVALID_QUADS["concave"]).double()[None]
    close(
        tp.square_to_quad(quad, on_invalid="ignore"),
        K.get_perspective_transform(SQUARE[None], quad),
    )


def test_validity_is_convexity_in_either_winding():
    quads = torch.randint(0, 6, (5000, 4, 2))
    edges = quads.roll(-1, 1) - quads
    turns = edges[..., 0] * edges.roll(1, 1)[..., 1] - edges[..., 1] * edges.roll(1, 1)[..., 0]
    convex = (turns > 0).all(1) | (turns < 0).all(1)
    assert torch.equal(tp.is_valid(quads), convex)
    assert torch.equal(tp.is_valid(quads * 0.1), convex)


@pytest.mark.parametrize("vertex", range(8))
@pytest.mark.parametrize("axis", range(3))
def test_a_cube_with_a_moved_vertex_is_refused(vertex, axis):
    cuboid = CUBE.clone()
    cuboid[vertex, axis] += 0.1
    with pytest.raises(
        tp.InvalidVerticesError, match=r"lie up to 0\.0\d* .*miss .* by 0\.[012].*fit_cuboid"
    ):
        tp.cuboid_to_cube(cuboid)
    assert tp.is_valid(CUBE + (cuboid - CUBE) / 100)


def test_a_cube_in_binary_order_is_told_so():
    for function in (tp.cube_to_cuboid, tp.fit_cuboid):
        with pytest.raises(tp.InvalidVerticesError, match="binary order"):
            function(CUBE[[0, 1, 3, 2, 4, 5, 7, 6]])


def test_a_deep_frustum_stays_valid_when_rounded_to_float32():
    pose = torch.eye(4).double()
    pose[:3, :3], pose[:3, 3] = torch.linalg.qr(rand(3, 3))[0], 10
    assert tp.is_valid(apply(pose, tp.frustum_vertices(SQUARE / 10 - 0.05, 0.1, 100)).float())


def test_no_accepted_cuboid_has_a_map_that_misses_it():
    thin = tp.outline((4, 512, 512)).double() + 0.4 * rand(3000, 1, 1) ** 3 * torch.randn(
        3000, 8, 3
    )
    valid = tp.is_valid(thin)
    miss = (tp.map_points(CUBE, CUBE, thin, on_invalid="ignore") - thin).norm(dim=-1).amax(-1) / 724
    assert 500 < valid.sum() < 2500 and miss[valid].max() < 0.0051 and valid[miss < 5e-4].all()
    with pytest.raises(tp.InvalidVerticesError, match="fit_cuboid"):
        tp.cube_to_cuboid(thin[(miss > 0.006) & (miss < 0.01)])


@pytest.mark.parametrize("use", USES)
def test_a_misspelt_policy_is_refused(use):
    with pytest.raises(ValueError, match="on_invalid must be one of"):
        USES[use](SQUARE, on_invalid="Raise")
