import itertools
from itertools import permutations
from xml.etree import ElementTree

import pytest
import torch
from helpers import CUBE, SQUARE, close, corners, shapes, shared_data

import torchpersp as tp


def test_outlines():
    close(tp.outline((2, 3), align_corners=True), [[0, 0], [2, 0], [2, 1], [0, 1]])
    close(tp.outline((2, 3, 4)), CUBE * torch.tensor([4, 3, 2]) - 0.5)
    assert tp.is_valid(tp.outline((1, 40000), align_corners=True))


def test_every_order_of_four_points_gives_one_quad():
    diamond = torch.tensor([[1, 0], [2, 1], [1, 2], [0, 1]]).double()
    orders = torch.tensor(list(permutations(range(4))))
    for quad in (*shapes(20), diamond, SQUARE + 1e9):
        assert (tp.order_quad(quad[orders]) == quad).all()


def test_real_pages_are_put_in_order_from_the_top_left():
    frames = ElementTree.parse(shared_data("smartdoc/paper004.gt.xml")).iter("frame")
    pages = torch.tensor(
        [[[float(p.get(a)) for a in "xy"] for p in f.iter("point")] for f in frames]
    )
    ordered = tp.order_quad(pages[:, [0, 2, 1, 3]])
    assert len(ordered) == 119 and tp.is_valid(ordered).all()
    assert (ordered.sum(-1).argmin(-1) == 0).all()


def test_natural_size_is_in_the_order_of_a_size():
    close(tp.natural_size(tp.outline((3, 4, 5))), [3, 4, 5])
    close(tp.natural_size(corners(4) * torch.tensor([1, 2, 3, 4])), [4, 3, 2, 1])
    close(tp.natural_size(tp.frustum_vertices(SQUARE, 1, 3)), [12**0.5, 3, 3])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_order_quad_does_not_depend_on_the_order_given(dtype):
    diamond = torch.tensor([[0, -1], [1, 0], [0, 1], [-1, 0]])
    quads = diamond * 50 * torch.rand(200, 1, 1, dtype=dtype) + 99 * torch.rand(
        200, 1, 2, dtype=dtype
    )
    for order in itertools.permutations(range(4)):
        assert torch.equal(tp.order_quad(quads[:, order]), quads)
