import math

import pytest
import torch
from helpers import SQUARE, check_gradients, close, rand, shapes

import torchpersp as tp

BASES = {
    "image": tp.outline((480, 640)),
    "line": tp.outline((2, 40000)),
    "far": shapes().float() * 200 + 1e6,
    "volume": tp.outline((16, 256, 256)),
    "frustum": tp.frustum_vertices(SQUARE.float() - 0.5, 1, 200),
    "5-D": shapes(d=5).float(),
}


def count(base):
    return base.shape[-1] * (base.shape[-1] + 2)


@pytest.mark.parametrize("name", BASES)
def test_zeros_give_the_base_and_any_numbers_a_valid_shape(name, backend):
    base = BASES[name]
    assert torch.equal(tp.decode_vertices(torch.zeros(count(base)), base), base)
    sizes = torch.tensor([0, 0.1, 1, 10, 1e3, 1e30, 3e38])[torch.randint(7, (3000, count(base)))]
    params = (sizes * (2 * torch.rand(sizes.shape) - 1)).requires_grad_()
    vertices = tp.decode_vertices(params, base)
    assert vertices.dtype == torch.float32 and tp.is_valid(vertices).all()
    assert torch.autograd.grad(vertices.sum(), params)[0].isfinite().all()


def test_the_base_stands_in_only_where_float32_gives_out():
    vertices = tp.decode_vertices(1e30 * torch.randn(5000, 8), BASES["image"])
    assert not (vertices == BASES["image"]).all(-1).all(-1).any()


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("size", [1 / 16, 1, 16])
def test_any_rotation_and_the_promised_sizes_and_shifts_are_reached(d, size):
    base = tp.outline((30, 48, 64)[-d:], dtype=torch.float64)
    skew = torch.randn(200, d, d).double() * math.pi
    rotations = torch.linalg.matrix_exp(skew - skew.mT)
    rotations[0] = torch.tensor([-1.0, -1, 1][:d]).diag()
    shifts = (
        50 * torch.pdist(base).max() * torch.nn.functional.normalize(rand(200, 1, d) - 0.5, dim=-1)
    )
    targets = size * shapes(200, d=d) * base[6 if d == 3 else 2] @ rotations + shifts
    close(tp.decode_vertices(tp.encode_vertices(targets, base), base), targets, 1e-7)


@pytest.mark.parametrize("d", [2, 3, 4])
def test_encoding_undoes_decoding(d):
    base, params = shapes(50, d=d).flip(-1), 2 * rand(50, d * d + 2 * d) - 1
    close(tp.encode_vertices(tp.decode_vertices(params, base), base), params)


def test_what_cannot_be_encoded_raises():
    for vertices, cause in (
        (SQUARE.flip(0), "winding"),
        (SQUARE * 99, "range"),
        (SQUARE + 999, "range"),
    ):
        with pytest.raises(ValueError, match=cause):
            tp.encode_vertices(vertices, SQUARE)
        assert not tp.encode_vertices(vertices, SQUARE, on_invalid="mask").any()


@pytest.mark.parametrize("d", [2, 3, 4])
@pytest.mark.slow
def test_gradients_to_second_order(d):
    base = shapes(d=d)
    check_gradients(lambda p: tp.decode_vertices(p, base), rand(2, count(base)) - 0.5)
    check_gradients(lambda p: tp.decode_vertices(p, base), torch.zeros(count(base)).double())
    check_gradients(tp.decode_vertices, rand(count(base)) - 0.5, base)
    check_gradients(tp.encode_vertices, shapes(d=d), base)


def test_near_zero_the_parameters_are_as_well_conditioned_as_corners():
    jacobian = torch.func.jacrev(lambda p: tp.decode_vertices(p, SQUARE))(torch.zeros(8).double())
    assert torch.linalg.cond(jacobian.view(8, 8)) < 2.1


@pytest.mark.parametrize("size", [(3, 512, 512), (1, 2000, 2000), (2, 40000)])
def test_what_is_encoded_decodes_to_the_same_shape_however_thin(size, backend):
    base = tp.outline(size)
    vertices = tp.decode_vertices(torch.randn(2000, count(base)), base)
    params = tp.encode_vertices(vertices, base, on_invalid="mask")
    accepted, diameters = params.any(-1), torch.cdist(vertices, vertices).amax((1, 2))
    misses = (tp.decode_vertices(params, base) - vertices).norm(dim=-1).amax(-1) / diameters
    assert accepted.sum() > 1300 and misses[accepted].max() < 5e-3


def test_nan_parameters_give_nan(backend):
    params = torch.zeros(8, 8).fill_diagonal_(math.nan)
    assert tp.decode_vertices(params, BASES["image"]).isnan().all()
