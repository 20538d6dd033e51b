import pytest
import torch
from helpers import (
    CUBE,
    SQUARE,
    apply,
    check_gradients,
    close,
    linear_solve,
    rand,
    shapes,
    shared_data,
)

import torchpersp as tp

pytestmark = pytest.mark.usefixtures("backend")
TRAPEZOID = torch.tensor([[-1, -1], [1, -1], [0.8, 1], [-0.8, 1]], dtype=torch.float64)


def test_a_rectangle_gives_the_textbook_matrices():
    left, right, bottom, top, n, f = -1, 3, -2, 1, 2, 10
    viewport = [[left, bottom], [right, bottom], [right, top], [left, top]]
    sx, sy, cx, cy = 2 * n / 4, 2 * n / 3, (right + left) / 4, (top + bottom) / 3
    direct3d = [[sx, 0, -cx, 0], [0, sy, -cy, 0], [0, 0, f / 8, -n * f / 8], [0, 0, 1, 0]]
    opengl = [[sx, 0, cx, 0], [0, sy, cy, 0], [0, 0, -(f + n) / 8, -2 * n * f / 8], [0, 0, -1, 0]]
    close(tp.frustum_projection(viewport, n, f), direct3d)
    close(tp.frustum_projection(viewport, n, f, depth_range=(-1, 1), looking="-z"), opengl)
    close(tp.frustum_projection(viewport, n, torch.inf)[2], [0, 0, 1, -n])


def test_a_parallelogram_gives_the_papers_matrix():
    viewport = SQUARE @ torch.tensor([[2, 0.3], [0.5, 1]]).double() - 0.4
    q = tp.frustum_vertices(viewport, 1.5, 7)
    h = torch.eye(4).double()
    h[:3, :3], h[:3, 3] = (q[[1, 3, 4]] - q[0]).T, q[0]
    a = torch.linalg.solve(h[:3, :3], q[6] - q[0])
    (d0, d1, d2), d3, (r0, r1, _) = 2 * a - a.sum() + 1, a.sum() - 1, a[2] / a
    p = [
        [r0 * (2 * d3 + d0), r1 * d1, d2, -2 * a[2]],
        [r0 * d0, r1 * (2 * d3 + d1), d2, -2 * a[2]],
        [0, 0, d3, 0],
        [-r0 * d0, -r1 * d1, -d2, 2 * a[2]],
    ]
    paper = torch.tensor(p) @ h.inverse()
    assert paper[3, 2] > 0
    close(tp.frustum_projection(viewport, 1.5, 7), paper / paper[3, 2])


def test_any_viewport_is_exact_in_x_and_y_and_monotone_in_depth():
    for viewport in (*shapes(10, strength=0.3), TRAPEZOID):
        uv, depths = torch.cat([SQUARE, rand(20, 2)]), torch.linspace(2, 9, 15).double()
        rays = torch.nn.functional.pad(
            apply(linear_solve(SQUARE, viewport), uv) / 2, (0, 1), value=1
        )
        clip = apply(tp.frustum_projection(viewport, 2, 9), depths[:, None, None] * rays)
        close(clip[..., :2], (2 * uv - 1).expand(15, -1, -1))
        close(torch.stack([clip[..., 2].min(), clip[..., 2].max()]), [0, 1])
        assert (clip[..., 2].diff(dim=0) > 0).all()


@pytest.mark.parametrize("looking", ["+z", "-z"])
@pytest.mark.parametrize(
    ("depth", "middle"),
    [("inverse", 1.8), ("linear", 5), ("log", 3), ((torch.sqrt, torch.square), 4)],
)
def test_the_cube_is_exact_at_all_eight_vertices(depth, middle, looking):
    frustum, options = (TRAPEZOID, 1, 9), {"depth": depth, "looking": looking}
    vertices = tp.frustum_vertices(*frustum, looking=looking)
    close(tp.frustum_to_cube(vertices, *frustum, **options), CUBE)
    close(tp.cube_to_frustum(CUBE, *frustum, **options), vertices)
    close(tp.cube_to_frustum([[0.5] * 3], *frustum, **options)[0, 2].abs(), middle)


def test_points_behind_the_camera_are_masked():
    _, mask = tp.frustum_to_cube(
        [[0, 0, 2], [0, 0, 0], [0, 0, -2]], TRAPEZOID, 1, 9, return_mask=True
    )
    assert mask.tolist() == [True, False, False]


@pytest.mark.parametrize(("near", "far"), [(0, 1), (2, 1), (-1, 1), (1, float("nan"))])
def test_bad_planes_raise(near, far):
    with pytest.raises(ValueError, match="0 < near < far"):
        tp.frustum_projection(TRAPEZOID, near, far)


def test_opengls_camera_sees_the_same_image_from_its_bottom_left():
    intrinsics, point = (
        torch.tensor([[50, 0, 10], [0, 60, 5], [0, 0, 1.0]]),
        torch.tensor([[0.2, 0.3, 2]]),
    )
    viewport = tp.camera_viewport(intrinsics, (20, 40), 1, looking="-z")
    in_cube = tp.frustum_to_cube(point * torch.tensor([1, -1, -1]), viewport, 1, 9, looking="-z")
    close(in_cube[0, :2], [15.5 / 40, 1 - 14.5 / 20], 1e-6)


def test_kitti_points_reach_the_pixels_that_p2_gives():
    line = next(
        x for x in shared_data("kitti/calib_000001.txt").read_text().splitlines() if "P2" in x
    )
    p2 = torch.tensor([float(x) for x in line.split()[1:]], dtype=torch.float64).view(3, 4)
    points = rand(500, 3) * torch.tensor([20, 4, 60]) + torch.tensor([-10, -2, 5])
    in_camera = points + torch.linalg.solve(p2[:, :3], p2[:, 3])
    viewport, sides = tp.camera_viewport(p2[:, :3], (375, 1242), 0.5), torch.tensor([1242, 375])
    in_cube = tp.frustum_to_cube(in_camera, viewport, 0.5, 80)
    in_clip = tp.transform_points(tp.frustum_projection(viewport, 0.5, 80), in_camera)
    for uv in (in_cube[:, :2], (in_clip[:, :2] + 1) / 2):
        close(uv * sides - 0.5, apply(p2, points), 1e-6)


@pytest.mark.parametrize("viewport", [TRAPEZOID, SQUARE, shapes()])
@pytest.mark.slow
def test_gradients_to_second_order(viewport):
    near, far = rand(2) + 0.5, rand() + 3
    for function in (tp.frustum_to_cube, tp.cube_to_frustum):
        check_gradients(function, rand(3, 3) / 2 + 0.4, viewport, near, far)
    check_gradients(tp.frustum_vertices, viewport, near, far)
    check_gradients(
        lambda k, n: tp.camera_viewport(k, (4, 5), n), torch.eye(3) + rand(3, 3) / 50, near
    )
    assert torch.autograd.gradcheck(
        tp.frustum_projection, (viewport.clone().requires_grad_(), near, far)
    )
    check_gradients(tp.frustum_projection, shapes(), near, far)


@pytest.mark.parametrize("function", [tp.frustum_to_cube, tp.cube_to_frustum])
def test_a_nan_point_leaves_the_planes_gradients_finite(function):
    near, points = rand().add(0.5).requires_grad_(), [[0.1, 0.2, 0.9], [torch.nan, 0, 1]]
    out, mask = function(points, TRAPEZOID, near, 5, return_mask=True)
    assert mask.tolist() == [True, False]
    assert torch.autograd.grad(out[mask].sum(), near)[0].isfinite()


@pytest.mark.parametrize(
    ("function", "lost", "far", "depth"),
    [
        (tp.cube_to_frustum, 1, torch.inf, "inverse"),
        (tp.frustum_to_cube, 0.5, 10, (lambda z: (z - 0.9).sqrt(), lambda s: s**2 + 0.9)),
        (tp.cube_to_frustum, -5, 10, (torch.square, torch.sqrt)),
    ],
)
def test_a_masked_point_spoils_no_gradient(function, lost, far, depth):
    def gradients(*depths):
        viewport = torch.tensor([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
        given = torch.tensor([[0.2, 0.3, z] for z in depths]), viewport, torch.tensor(1.0)
        inputs = [t.requires_grad_() for t in given]
        out, mask = function(*inputs, far, depth=depth, return_mask=True)
        assert mask.sum() == 1
        return torch.autograd.grad(out[mask].sum(), inputs)

    (points, *rest), (alone, *expected) = gradients(0.95, lost), gradients(0.95)
    assert torch.equal(points, torch.cat([alone, 0 * alone])) and all(
        map(torch.equal, rest, expected)
    )
