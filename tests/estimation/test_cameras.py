from xml.etree import ElementTree

import cv2
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import (
    INVALID_QUADS,
    SQUARE,
    apply,
    check_gradients,
    close,
    rand,
    shared_data,
    value_and_gradients,
)

import torchpersp as tp

CAMERA = torch.tensor([[900, 0, 639.5], [0, 900, 359.5], [0, 0, 1]]).double()
SIZE = (0.297, 0.21)
PAGE = F.pad(SQUARE * torch.tensor(SIZE[::-1], dtype=torch.float64), (0, 1))


def seen(turn, shift):
    return cv2.projectPoints(PAGE.numpy(), turn, shift, CAMERA.numpy(), None)[0][:, 0]


def views(count, tilt=0.9, distance=0.8):
    turns = (2 * rand(count, 3) - 1) * torch.tensor([tilt, tilt, 1.5]) * rand(count, 1)
    shifts = (F.pad(0.4 * rand(count, 2) - 0.2, (0, 1), value=1) * distance).numpy()
    quads = np.array([seen(*pose) for pose in zip(turns.numpy(), shifts)])
    return torch.from_numpy(quads), turns.numpy(), shifts


def test_the_aspect_is_exact_with_the_focal_length_or_face_on():
    close(tp.aspect_ratio(views(50)[0], (720, 1280), focal=900), [0.21 / 0.297] * 50)
    close(tp.aspect_ratio(views(50, 0)[0], (720, 1280)), [0.21 / 0.297] * 50)
    check_gradients(
        lambda *a: tp.aspect_ratio(a[0], (720, 1280), focal=a[1]), views(2)[0], 900 + rand(2)
    )
    check_gradients(
        lambda quads: tp.aspect_ratio(quads, (720, 1280)),
        torch.cat([views(1, t)[0] for t in (0, 1)]),
    )


def test_the_aspect_of_a_page_in_a_hand_held_video():
    frames = ElementTree.parse(shared_data("smartdoc/paper004.gt.xml")).iter("frame")
    points = [{p.get("name"): [float(p.get(a)) for a in "xy"] for p in frame} for frame in frames]
    quads = [[frame[name] for name in ("tl", "tr", "br", "bl")] for frame in points]
    errors = (tp.aspect_ratio(quads, (1080, 1920), on_invalid="ignore") / (210 / 297) - 1).abs()
    assert errors.median() <= 0.025 and errors.max() <= 0.15
    answered = tp.aspect_ratio(quads, (1080, 1920), on_invalid="mask") != 1
    assert answered.float().mean() > 0.8 and errors[answered].max() <= 0.03


def test_the_aspect_needs_the_lens_when_two_sides_are_parallel():
    quad = (
        seen(np.array([0.87, 0, 0]), np.array([-0.1, -0.1, 0.6])) + torch.randn(200, 4, 2).numpy()
    )
    with pytest.raises(tp.InvalidVerticesError, match="Pass focal"):
        tp.aspect_ratio(quad[0], (720, 1280))
    assert (tp.aspect_ratio(quad, (720, 1280), on_invalid="mask") == 1).all()
    guessed = tp.aspect_ratio(quad, (720, 1280), on_invalid="ignore")
    assert (guessed / (210 / 297) - 1).abs().max() < 0.2


@pytest.mark.parametrize("tilt", [0, 0.9])
def test_a_pose_is_recovered_from_exact_corners(tilt):
    quads, turns, shifts = views(50, tilt)
    pose = tp.plane_pose(quads, SIZE, CAMERA)
    close(pose.rotation, np.array([cv2.Rodrigues(turn)[0] for turn in turns]), 1e-7)
    close(pose.translation, shifts, 1e-7)
    close(apply(tp.plane_to_image(CAMERA, *pose), PAGE[:, :2]), quads, 1e-7)


@pytest.mark.parametrize(("tilt", "distance"), [(0.05, 0.8), (0.9, 0.8), (0.5, 6)])
def test_a_pose_reprojects_no_worse_than_ippe(tilt, distance):
    quads = views(200, tilt, distance)[0] + torch.randn(200, 4, 2)
    pose = tp.plane_pose(quads, SIZE, CAMERA)
    close(pose.rotation @ pose.rotation.mT, torch.eye(3).expand(200, 3, 3), 1e-12)
    ours = (apply(tp.plane_to_image(CAMERA, *pose), PAGE[:, :2]) - quads).norm(dim=(1, 2))
    for error, quad in zip(ours, quads.numpy()):
        _, *theirs = cv2.solvePnP(PAGE.numpy(), quad, CAMERA.numpy(), None, flags=cv2.SOLVEPNP_IPPE)
        assert error <= np.linalg.norm(seen(*theirs) - quad) + 1e-9


def test_the_kernel_finds_as_good_a_pose_as_the_reference():
    quads = torch.cat([views(100, tilt, far)[0] for tilt in (0, 1) for far in (0.8, 6)])
    quads, errors = quads + torch.randn_like(quads), []
    for backend in ("cpu", "reference"):
        with tp.use_backend(backend):
            matrices = tp.plane_to_image(CAMERA, *tp.plane_pose(quads, SIZE, CAMERA))
        errors.append((apply(matrices, PAGE[:, :2]) - quads).norm(dim=(1, 2)))
    close(*errors, 1e-7)


def joined(*inputs, **options):
    rotation, translation = tp.plane_pose(*inputs, **options)
    return torch.cat([rotation, translation[..., None]], -1)


@pytest.mark.slow
def test_a_pose_has_its_gradient_even_face_on():
    centred = torch.from_numpy(seen(np.zeros(3), np.array([-0.105, -0.1485, 0.7])))
    for quad in (centred, views(1)[0][0] + rand(4, 2)):
        scale = torch.tensor([[1], [1], [1e-3]])  # the last row's steps must be small too
        check_gradients(
            lambda q, s, k, scale=scale: joined(q, s, k * scale),
            quad,
            PAGE[2, [1, 0]],
            CAMERA / scale,
        )


@pytest.mark.parametrize("cause", INVALID_QUADS)
def test_invalid_quads_follow_the_policy(cause):
    quads = torch.stack([views(1)[0][0], torch.tensor(INVALID_QUADS[cause])])
    for function, rest, stand_in in (
        (joined, (SIZE, CAMERA), torch.eye(3, 4)),
        (tp.aspect_ratio, ((720, 1280),), 1),
    ):
        with pytest.raises(tp.InvalidVerticesError, match=rf"quad\[1\].*{cause}"):
            function(quads, *rest)
        out, grad = value_and_gradients(
            lambda q, f=function, r=rest: f(q, *r, on_invalid="mask"), quads
        )
        close(out[1], stand_in)
        assert grad[0].isfinite().all() and not grad[1].any()


def test_the_road_is_where_kittis_projection_puts_it():
    lines = shared_data("kitti/calib_000001.txt").read_text().splitlines()
    projection = torch.from_numpy(np.array(lines[2].split()[1:], float)).view(3, 4)
    rotation, shift = [[1, 0, 0], [0, 0, -1], [0, 1, 0]], torch.tensor([0, 1.65, 0]).double()
    road = 40 * rand(30, 2) - 10
    expected = apply(projection, torch.stack([road[:, 0], shift[1].expand(30), road[:, 1]], 1))
    camera = projection[:, :3]
    for given in (
        (projection, rotation, shift),
        (camera, rotation, shift + camera.inverse() @ projection[:, 3]),
    ):
        pixels, ahead = tp.transform_points(tp.plane_to_image(*given), road, return_mask=True)
        close(pixels, expected, 1e-6)
        assert torch.equal(ahead, road[:, 1] > 0)
