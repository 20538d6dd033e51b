import pytest
import torch
import torch.nn.functional as F
from helpers import apply, check_gradients, close, corners, linear_solve, rand, shapes

import torchpersp as tp


@pytest.mark.parametrize("d", [2, 3, 4])
def test_rays_from_the_eyepoint_reproduce_the_closed_form(d, backend):
    for vertices in (*shapes(5, d=d), shapes(d=d).flip(-1) * 300, corners(d), corners(d) * rand(d)):
        eye, normal, rotation = tp.eyepoint(vertices)
        targets = rand(20, d)
        points = apply(linear_solve(corners(d), vertices), targets)
        turned = F.pad(points - vertices[0], (0, 1)) @ rotation.T
        close(turned @ normal, torch.zeros(20))
        hits = eye + (turned - eye) * eye[d] / (eye[d] - turned[:, d:])
        close(hits[:, :d], targets, 1e-7)
        assert torch.det(rotation) > 0


def test_a_quad_is_only_scaled_and_turned_by_60_degrees():
    _, normal, rotation = tp.eyepoint(shapes(50))
    gram = rotation.mT @ rotation
    close(gram / gram[:, :1, :1], torch.eye(3).expand(50, 3, 3))
    close(normal[:, 2].abs(), [0.5] * 50)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.slow
def test_gradients_to_second_order(d):
    check_gradients(lambda v: tuple(tp.eyepoint(v)), shapes(d=d, strength=0.4))
