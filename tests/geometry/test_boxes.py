import math

import cv2
import pytest
import shapely
import torch
from helpers import SQUARE, check_gradients, close, rand, shapes
from scipy.spatial.transform import Rotation

import torchpersp as tp

BOXES = rand(50, 5) * torch.tensor([500, 500, 90, 90, 6.2]) + torch.tensor([0, 0, 5, 5, -3.1])


def test_opencvs_rectangle_has_the_angle_in_degrees():
    for box, quad in zip(BOXES.tolist(), tp.quad_from_box(BOXES)):
        theirs = cv2.boxPoints((box[:2], box[2:4], math.degrees(box[4])))
        close(quad, torch.from_numpy(theirs).roll(-1, 0), 1e-3)  # it starts at the bottom left


def test_torchvisions_box_has_the_negative_angle_in_degrees():
    ops = pytest.importorskip("torchvision.ops")
    theirs = torch.cat([BOXES[:, :4], -BOXES[:, 4:].rad2deg()], 1)
    close(tp.quad_from_box(BOXES), ops.box_convert(theirs, "cxcywhr", "xyxyxyxy").view(-1, 4, 2))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-4), (torch.float64, 1e-9)])
def test_a_box_comes_back_as_it_was(unit, dtype, tolerance):
    units = torch.tensor([unit] * 4 + [1], dtype=torch.float64)
    found = tp.box_from_quad(tp.quad_from_box((BOXES * units).to(dtype)))
    assert found.dtype == dtype
    close(found / units, BOXES, tolerance)


def test_the_box_is_the_least_round_any_four_points():
    quads = torch.cat([shapes(100), shapes(100).flip(1), rand(200, 4, 2)])
    boxes = tp.box_from_quad(quads)
    least = shapely.minimum_rotated_rectangle(shapely.multipoints(quads.numpy()))
    close(boxes[:, 2] * boxes[:, 3], shapely.area(least))
    rectangles = shapely.polygons(tp.quad_from_box(boxes).numpy())
    assert shapely.distance(rectangles[:, None], shapely.points(quads.numpy())).max() < 1e-12
    first = torch.view_as_complex(quads[:, 1] - quads[:, 0]).angle()
    assert (boxes[:, 4] - first).cos().min() >= 0.5**0.5


def test_points_in_line_repeated_or_missing():
    quads = [[[1, 1], [1, 3], [1, 5], [1, 2]], [[2, 3]] * 4, [[math.nan, 0]] * 4, SQUARE.roll(2, 0)]
    quads = torch.stack([torch.as_tensor(q).double() for q in quads]).requires_grad_()
    boxes = tp.box_from_quad(quads)
    close(boxes[[0, 1, 3]], [[1, 3, 4, 0, math.pi / 2], [2, 3, 0, 0, 0], [0.5, 0.5, 1, 1, math.pi]])
    assert boxes[2].isnan().all()
    assert torch.autograd.grad(boxes[:2].sum(), quads)[0][:2].isfinite().all()
    assert tp.box_from_quad(tp.quad_from_box([])).shape == (0, 5)


def test_gradients():
    check_gradients(tp.quad_from_box, BOXES[:2])
    check_gradients(tp.box_from_quad, shapes(3))
    check_gradients(lambda boxes: tp.box_from_quad(tp.quad_from_box(boxes)), BOXES[:2])
    check_gradients(tp.cuboid_from_box, rand(2, 3), rand(3), rand(2, 3, 3))


def test_a_cuboids_edges_are_its_lengths_along_the_rotations_columns():
    rotation = Rotation.from_quat(torch.randn(6, 4)).as_matrix()
    centre, lengths = rand(6, 3), 1 + rand(3)
    cuboids = tp.cuboid_from_box(centre, lengths, rotation)
    assert tp.is_valid(cuboids).all()
    close(cuboids.mean(1), centre)
    close((cuboids[:, [1, 3, 4]] - cuboids[:, :1]).mT / lengths, rotation)


def test_wrong_shapes_say_what_is_wanted():
    with pytest.raises(ValueError, match="x, y, width, height and angle"):
        tp.quad_from_box(rand(3, 4))
    with pytest.raises(ValueError, match="not as angles or a quaternion"):
        tp.cuboid_from_box(rand(5, 3), rand(5, 3), rand(5, 4))
    with pytest.raises(ValueError, match="do not broadcast"):
        tp.cuboid_from_box(rand(5, 3), rand(4, 3), torch.eye(3))
