"""Lists and integers far from the origin, beside float32."""

import warnings

import numpy as np
import pytest
import torch
from helpers import SQUARE, close

import torchpersp as tp

pytestmark = pytest.mark.filterwarnings("error")
ROAD = torch.tensor([[60.0, 50], [100, 50], [150, 110], [10, 110]])
DEGREES = [
    [151.20931, -33.86512],
    [151.20938, -33.86513],
    [151.20937, -33.86527],
    [151.2093, -33.86526],
]
FIELD = np.array([[0, 0], [101, 3], [97, 101], [2, 99]]) + np.array([32500001, 5600001])
TO_DEGREES = tp.quad_to_quad(ROAD.double(), DEGREES).tolist()
POINT = torch.tensor([[100.0, 50]])

HELD = {
    "map_points": (tp.map_points, FIELD[:1] + 51, FIELD, ROAD),
    "from degrees": (tp.map_points, DEGREES, DEGREES, ROAD),
    "rows of arrays": (tp.map_points, list(FIELD + 1), list(FIELD), ROAD),
    "a matrix": (
        tp.transform_points,
        [[0.1, 0, -3250000.07], [0, 0.1, -560000.03]],
        torch.tensor(FIELD),
    ),
    "area": (tp.quad_area, FIELD),
    "iou": (lambda a, b: tp.quad_iou(a=a, b=b), FIELD, FIELD + 1),
    "distance": (tp.corner_distance, FIELD, FIELD + 1),
    "size": (tp.natural_size, FIELD),
    "encode": (tp.encode_vertices, FIELD + np.eye(4, 2, dtype=int), FIELD),
}


@pytest.mark.parametrize("name", HELD)
def test_an_answer_that_float32_can_hold_is_right(name):
    function, *inputs = HELD[name]
    found, exact = (
        function(*inputs),
        function(*(np.array(x.numpy() if torch.is_tensor(x) else x, float) for x in inputs)),
    )
    assert found.dtype == torch.float32
    close(found, exact, 1e-6 * float(exact.abs().max()))


CAMERA, NADIR = torch.tensor([[900.0, 0, 320], [0, 900, 240], [0, 0, 1]]), np.eye(3, dtype=int)
SPOILED = {
    "map_points": (tp.map_points, POINT, ROAD, DEGREES),
    "one point": (tp.transform_points, TO_DEGREES, POINT),
    "points": (tp.transform_points, TO_DEGREES, ROAD),
    "from the field": (tp.quad_to_quad, FIELD, ROAD),
    "to degrees": (tp.quad_to_quad, ROAD, DEGREES),
    "square_to_quad": (tp.square_to_quad, FIELD),
    "fit": (tp.fit, ROAD, FIELD),
    "robust_fit": (lambda *a: tp.robust_fit(*a).matrix, ROAD, FIELD),
    "order_quad": (tp.order_quad, FIELD),
    "box_from_quad": (tp.box_from_quad, FIELD),
    "plane_to_image": (tp.plane_to_image, CAMERA, NADIR, [-32500050.3, -5600050.7, 100]),
    "QuadToQuad": (lambda *a: tp.nn.QuadToQuad(*a).dst, ROAD, FIELD),
    "LearnableVertices": (lambda v: tp.nn.LearnableVertices(v).base, FIELD),
}


@pytest.mark.parametrize("name", SPOILED)
def test_one_that_it_would_spoil_stays_float64(name):
    function, *inputs = SPOILED[name]
    found, exact = function(*inputs), function(*(np.asarray(x).astype(float) for x in inputs))
    assert found.dtype == torch.float64 and torch.allclose(found, exact, 1e-12, 0)


def test_ordinary_pixels_stay_float32():
    word = [[1200.3, 700.1], [1230.7, 701.2], [1230.1, 712.9], [1199.9, 711.4]]
    assert (
        tp.map_points(ROAD, ROAD, word).dtype == tp.quad_to_quad(word, ROAD).dtype == torch.float32
    )
    assert tp.map_points(POINT.tolist(), ROAD.tolist(), DEGREES).dtype == torch.float64


def test_a_far_output_quad_and_gradients_and_graphs():
    image, far = torch.rand(1, 9, 9), (SQUARE.numpy() * 9 + 3e7 + 0.1).tolist()
    near = (np.array(far) + 0.5).tolist()
    close(tp.warp(image, far, near), tp.warp(image, np.array(far), np.array(near)), 1e-6)
    road = ROAD.clone().requires_grad_()
    compiled = torch.compile(
        lambda dst: tp.map_points(DEGREES, DEGREES, dst), fullgraph=True, backend="eager"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        close(compiled(road), ROAD, 1e-4)
    close(
        torch.autograd.grad(tp.map_points(DEGREES, DEGREES, road).sum(), road)[0],
        torch.ones(4, 2),
        1e-5,
    )
