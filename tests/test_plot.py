import matplotlib.pyplot as plt
import pytest
import torch
from helpers import CUBE, INVALID_QUADS, apply, close, corners, linear_solve, shapes

import torchpersp as tp


@pytest.fixture(autouse=True)
def no_open_figure():
    plt.close("all")


def test_the_grid_is_in_perspective():
    quad = shapes().requires_grad_()
    edges, _, grid = tp.plot.vertices(quad, grid=2).lines
    assert len(edges.get_xydata()) == 4 * 3
    middle = apply(
        linear_solve(corners(2), quad.detach()), torch.tensor([[0, 0.5], [1, 0.5]]).double()
    )
    close(torch.tensor(grid.get_xydata()[3:5]), middle)


def test_cuboids_get_twelve_edges_on_3d_axes():
    assert len(tp.plot.vertices(shapes(2, d=3), grid=3).lines[0].get_data_3d()[0]) == 2 * 12 * 3
    with pytest.raises(ValueError, match="projection"):
        tp.plot.vertices(CUBE, ax=plt.subplots()[1])


def test_an_invalid_quad_is_drawn_without_a_grid():
    edges, _, grid = tp.plot.vertices(INVALID_QUADS["crosses"], grid=3).lines
    assert len(edges.get_xydata()) == 12 and len(grid.get_xydata()) == 0


def test_a_mesh_is_drawn_edge_by_edge():
    mesh = tp.lattice((8, 8), (2, 4))
    segments = torch.tensor(tp.plot.vertices(mesh).lines[0].get_xydata()).view(-1, 3, 2)
    assert (segments[:, 1] - segments[:, 0]).tolist() == [[2, 0]] * 12 + [[0, 4]] * 10
    assert len(tp.plot.vertices(mesh[:, :4], mesh=True).lines[-2].get_xydata()) == 3 * 17
