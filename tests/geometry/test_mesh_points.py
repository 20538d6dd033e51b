import math

import pytest
import torch
from helpers import check_gradients, close, meshes_in, rand

import torchpersp as tp


def inside(mesh, rows, columns, u, v):
    top = torch.lerp(mesh[rows, columns], mesh[rows, columns + 1], u)
    return torch.lerp(top, torch.lerp(mesh[rows + 1, columns], mesh[rows + 1, columns + 1], u), v)


@pytest.mark.parametrize("cells", [(1, 1), (4, 7), (1, 300), (30, 40)])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_point_keeps_its_place_in_its_cell(backend, cells, unit):
    turn = unit * torch.tensor([[1.0, 1], [-1, 1]]).double()
    src, dst = meshes_in((50, 60), cells) @ turn, rand(cells[0] + 1, cells[1] + 1, 2)
    where = torch.randint(cells[0], (500,)), torch.randint(cells[1], (500,)), *rand(2, 500, 1)
    close(tp.map_mesh(inside(src, *where), src, dst), inside(dst, *where), 1e-10)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_vertices_and_edges_belong_to_the_mesh_in_float32(backend, unit):
    src, dst = (unit * (meshes_in((50, 60), (4, 5)) + 300)).float(), torch.rand(5, 6, 2)

    def probes(mesh):
        return torch.cat([t.flatten(0, 1) for t in (mesh, mesh[1:].lerp(mesh[:-1], 0.3))])

    close(tp.map_mesh(probes(src), src, dst), probes(dst), 2e-5)


def test_a_point_in_no_cell_is_nan_and_spoils_no_gradient(backend):
    src = tp.lattice((4, 4), 2).requires_grad_()
    points = torch.tensor([[1, 1], [9, 1], [math.nan, 0], [math.inf, 0]], requires_grad=True)
    mapped, mask = tp.map_mesh(points, src, 2 * src, return_mask=True)
    assert mask.tolist() == [True, False, False, False] and mapped[1:].isnan().all()
    mapped.square().sum().backward()
    assert points.grad.tolist() == [[8, 8], [0, 0], [0, 0], [0, 0]] and src.grad.isfinite().all()


def test_gradients_and_batches(backend):
    src, dst, points = meshes_in((9, 9), (2, 2), 2), rand(3, 3, 2), 5 * rand(2, 4, 2) + 1.5
    check_gradients(tp.map_mesh, points, src, dst)
    each = torch.stack([tp.map_mesh(p, src[0], dst) for p in points])
    close(tp.map_mesh(points, src[0], dst), each)
    assert tp.map_mesh(points[:, :0], src, dst).shape == (2, 0, 2)
    assert tp.map_mesh(points[:0], src[:0], dst).shape == (0, 4, 2)
    with pytest.raises(tp.InvalidVerticesError, match=r"src\[0, 0\] is not convex"):
        tp.map_mesh(points, torch.zeros_like(dst), dst)
