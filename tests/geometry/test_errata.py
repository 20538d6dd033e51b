"""Each misprint in the paper: the library has the corrected form, and the printed one is wrong."""

import pytest
import torch
from helpers import CUBE, apply, close, shapes

import torchpersp as tp

pytestmark = pytest.mark.usefixtures("backend")
A = torch.tensor([1.2, 0.9, 1.4], dtype=torch.float64)
D = 2 * A - A.sum() + 1  # d0, d1 and d2 of eq. 42


def canonical(a):
    return torch.cat([torch.zeros(1, len(a)), torch.eye(len(a)), torch.as_tensor(a)[None]]).double()


def test_equation_11_acts_on_the_source_point():
    p, q = shapes(), shapes()
    close(apply(tp.quad_to_quad(p, q), p), q)
    assert not torch.allclose(apply(tp.quad_to_quad(p, q), q), q)


def test_equation_13_ends_with_q11():
    (a, b), (c, d) = (1.5, 0.8), (0.7, 1.1)
    p, q = ([[0, 0], [1, 0], far, [0, 1]] for far in ([a, b], [c, d]))
    s, t = a + b - 1, c + d - 1
    image = a * b * t * tp.quad_to_quad(p, q) @ torch.tensor([a, b, 1], dtype=torch.float64)
    close(image, [a * b * s * c, a * b * s * d, a * b * s])


def test_equation_38_has_2_over_the_excess_for_t111():
    weight = tp.hypercube_to_hypercuboid(canonical(A))[3].sum()
    close(weight, 2 / (A.sum() - 1))
    assert abs(weight - (A.sum() + 1) / (A.sum() - 1)) > 0.5


def test_equation_42_has_minus_1_in_d3():
    ours = apply(tp.hypercube_to_hypercuboid(canonical(A)), CUBE)
    close(ours, 2 * A * CUBE / (CUBE @ D + A.sum() - 1)[:, None])
    assert not torch.allclose(ours, 2 * A * CUBE / (CUBE @ D + A.sum() + 1)[:, None])


def test_equation_43_maps_the_cuboid_to_the_cube():
    y = torch.rand(9, 3, dtype=torch.float64)
    printed = (A.sum() - 1) * (y / A) / (2 - (y / A) @ D)[:, None]
    close(apply(tp.hypercuboid_to_hypercube(canonical(A)), y), printed)


def test_section_5_needs_a_sum_above_1():
    assert not tp.is_valid(canonical([0.2] * 4))
    assert tp.is_valid(canonical([0.3] * 4))


def test_validity_needs_a_positive_weight_at_every_corner():
    assert not tp.is_valid(canonical([0.5, 0.5, 2.1]))
    assert tp.is_valid(canonical([0.5, 0.5, 1.9]))


def test_a_frustum_on_a_trapezoid_is_no_projective_cuboid():
    frustum = tp.frustum_vertices([[-1, -1], [1, -1], [0.8, 1], [-0.8, 1]], 1, 2)
    in_cube = apply(tp.cuboid_to_cube(frustum, on_invalid="ignore"), frustum)
    clip = in_cube * torch.tensor([2, 2, 1]) - torch.tensor([1, 1, 0])
    close(clip[[2, 7]], [[0.8, 0.8, 0], [-1, 1.25, 1.125]])
    assert not tp.is_valid(frustum)
