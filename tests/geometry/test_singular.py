"""Every backend draws the line between singular and invertible in the same place."""

from fractions import Fraction

import mpmath
import pytest
import torch
from helpers import close, corners, rand, shapes

import torchpersp as tp
from torchpersp.backends import operators
from torchpersp.base.constants import ROUNDINGS

DTYPES = [torch.float32, torch.float64]
ON_TRITON = [pytest.mark.slow, pytest.mark.triton]


@pytest.fixture(params=["reference", "cpu", pytest.param("triton", marks=ON_TRITON)])
def device(request):
    if request.param not in tp.available_backends():
        pytest.skip(f"needs the {request.param} backend")
    with tp.use_backend(request.param):
        yield "cuda" if request.param == "triton" and torch.cuda.is_available() else "cpu"


def deficient(count, n, rank, dtype):
    """Of that rank, but for one rounding of each entry."""
    left, right = (
        torch.randint(-999, 1000, s).double() for s in ((count, n, rank), (count, rank, n))
    )
    return (left @ right * rand(count, 1, 1)).to(dtype)


def exists(matrices, device):
    return operators.invert(matrices.to(device), check=True).valid.cpu()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("n", "rank"), [(3, 1), (3, 2), (4, 1), (4, 2), (4, 3), (6, 5)])
@pytest.mark.slow
def test_matrices_of_low_rank_are_singular(device, n, rank, dtype):
    assert not exists(deficient(2000, n, rank, dtype), device).any()


def test_near_the_line_the_verdict_is_that_of_exact_arithmetic(device):
    matrices = deficient(300, 3, 2, torch.float32) * (1 + 3e-6 * torch.randn(300, 3, 3))
    with mpmath.workdps(50):
        exact = [mpmath.matrix(m) for m in matrices.tolist()]
        pairs = [zip(m, (m**-1).T) for m in exact]
        expected = [ROUNDINGS * 2**-23 * sum(abs(a * b) for a, b in p) < 1 for p in pairs]
    assert 50 < sum(expected) < 250 and exists(matrices, device).tolist() == expected


@pytest.mark.parametrize("rank", [1, 2])
def test_the_verdict_holds_when_multiplications_and_additions_are_fused(rank):
    def fused(a, b, c):
        return float(Fraction(a) * Fraction(b) + Fraction(c))

    for m in deficient(300, 3, rank, torch.float64).tolist():
        det = terms = sensitivity = 0
        for r, c in ((r, c) for r in range(3) for c in range(3)):
            (a, b), (p, q) = ((m[r - i][c - 2], m[r - i][c - 1]) for i in (2, 1))
            cofactor = fused(a, q, -(b * p))
            sensitivity += abs(m[r][c] * cofactor)
            if r == 0:
                det = fused(m[r][c], cofactor, det)
                terms += abs(m[r][c]) * (abs(a * q) + abs(b * p))
        assert abs(det) <= ROUNDINGS * 2**-52 * (sensitivity + terms)


@pytest.mark.parametrize("dtype", DTYPES)
def test_scale_and_distance_make_no_matrix_singular(device, dtype):
    far = tp.quad_to_quad(200 * shapes(50) + 3e4, 200 * shapes(50) + 3e4).to(dtype)
    shift = torch.tensor([[[1, 0, 6e6], [0, 1, 3e7], [0, 0, 1]]], dtype=dtype)
    tiny = torch.finfo(dtype).tiny ** 0.7
    scaled = (torch.eye(3) + rand(50, 3, 3) / 4).to(dtype) * shift.new_tensor(
        [[tiny], [1], [1 / tiny]]
    )
    assert exists(torch.cat([far, shift, scaled]), device).all()
    close((tp.invert(scaled.to(device)).cpu() @ scaled), torch.eye(3).expand(50, 3, 3), 1e-5)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("unit", [corners(2), corners(3)[[0, 1, 3, 4, 6]]], ids=len)
def test_shapes_flattened_to_a_line_are_invalid(device, unit, dtype):
    d = unit.shape[1]
    lines = shapes(500, d=d, unit=unit) @ rand(500, d, 1) * rand(500, 1, d)
    assert not tp.is_valid(lines.to(device, dtype)).any()
