"""Inputs and independent answers that several test files share."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

import torchpersp as tp
from torchpersp.backends.operator import OPERATORS

ROOT = Path(__file__).parent.parent
SQUARE = torch.tensor([[0, 0], [1, 0], [1, 1], [0, 1]], dtype=torch.float64)
CUBE = torch.cat([F.pad(SQUARE, (0, 1), value=z) for z in (0, 1)])
INVALID_QUADS = {
    "collinear": [[0, 0], [1, 0], [2, 0], [0, 1]],
    "repeated": [[0, 0], [1, 0], [1, 0], [0, 1]],
    "concave": [[0, 0], [1, 0], [0.2, 0.2], [0, 1]],
    "crosses": [[0, 0], [1, 0], [0, 1], [1, 1]],
    "not finite": [[0, 0], [1, 0], [1, float("nan")], [0, 1]],
}
# For overlap, which takes a quad with one corner repeated or in line as a triangle.
WITHOUT_AREA = INVALID_QUADS | {
    "collinear": [[0, 0], [1, 0], [2, 0], [3, 0]],
    "repeated": [[0, 0], [1, 0], [1, 0], [0, 0]],
}


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/data/{name}")
    return path


def needs_current_kornia():
    """Python 3.10 gets 0.8, whose grids are float32, and whose crops and volumes differ."""
    pytest.importorskip("kornia", "0.9")


def read_image(path):
    from PIL import Image

    return torch.from_numpy(np.array(Image.open(path).convert("RGB"))).permute(2, 0, 1)


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


def apply(matrix, points):
    images = F.pad(points, (0, 1), value=1) @ matrix.mT
    return images[..., :-1] / images[..., -1:]


def corners(d):
    """The unit quad, cuboid or hypercuboid."""
    if d <= 3:
        return SQUARE if d == 2 else CUBE
    return torch.cat([torch.zeros(1, d), torch.eye(d), torch.ones(1, d)]).double()


def shapes(*batch, d=2, strength=0.2, unit=None):
    """Valid vertices near the unit cube."""
    matrix = torch.eye(d + 1) + (2 * rand(*batch, d + 1, d + 1) - 1) * strength * 2 / d
    matrix[..., -1, -1] = 1
    return apply(matrix, corners(d) if unit is None else unit)


def shapes_in(size, *batch, strength=0.2):
    """Valid vertices near the outline of an image or volume."""
    return shapes(*batch, d=len(size), strength=strength) * torch.tensor(size[::-1]) - 0.5


def meshes_in(size, cells, *batch):
    """Meshes of convex cells, near the lattice of an image."""
    lattice = tp.lattice(size, cells, dtype=torch.float64)
    return lattice + 0.4 * (lattice[1, 1] - lattice[0, 0]) * (rand(*batch, *lattice.shape) - 0.5)


def shaping_cases(count, dtype):
    """Functions that make a shape from a base, with inputs; some of the bases are invalid."""
    for d in (2, 3):
        params, base = torch.randn(count, d * d + 2 * d).to(dtype), shapes(count, d=d).to(dtype)
        params[3::9], params[4::9, 2], base[5::9, 0] = 0, 1e30, 0.8
        yield partial(tp.decode_vertices, on_invalid="mask"), (params, base)
    base = (40 * shapes(count) + 30).to(dtype)
    vertices = base + 60 * rand(count, 1, 1).to(dtype) * torch.randn(count, 4, 2)
    base[5::9, 0] = 65
    for within in (None, (90, 110)):
        yield partial(tp.keep_valid, within=within, on_invalid="mask"), (vertices, base)


def examples_for(backend):
    """Every operator's examples that have a kernel there, as parameters (operator, args)."""
    return [
        pytest.param(operator, args, id=f"{name}-{n}")
        for name, operator in OPERATORS.items()
        for n, args in enumerate(operator.examples())
        if backend in operator.kernels and operator.kernels[backend].when(args)
    ]


def linear_solve(src, dst):
    """The matrix through d + 2 pairs, as the null vector of its equations; weight 1 at src[0]."""
    d = src.shape[-1]
    x = np.c_[np.asarray(src), np.ones(len(src))]
    rows = [np.kron(np.c_[np.eye(d), -q], p) for p, q in zip(x, np.asarray(dst))]
    matrix = np.linalg.svd(np.vstack(rows))[2][-1].reshape(d + 1, d + 1)
    return torch.from_numpy(matrix / (matrix[-1] @ x[0]))


def pixel_grid(size):
    axes = torch.meshgrid(*[torch.arange(n, dtype=torch.float64) for n in size], indexing="ij")
    return torch.stack(axes[::-1], -1)


def by_grid_sample(image, grid, mode="bilinear", padding="constant"):
    """torch's sampler, at positions in pixels."""
    normalised = (2 * grid + 1) / torch.tensor(image.shape[:1:-1]) - 1
    padding = "zeros" if padding == "constant" else padding
    return F.grid_sample(image, normalised, mode, padding, align_corners=False)


def composed_loss(image, target, src, dst, *, kind="mse", weights=None, masked=False, **options):
    """Each item's photometric loss, from `warp` and torch's own losses."""
    d = src.shape[-1]
    if masked and options.get("padding", "constant") == "constant":
        options["padding"] = "border"
    seen, cover = tp.warp(image, src, dst, target.shape[-d:], return_mask="soft", **options)
    weights = (cover if masked else torch.ones_like(cover)) * (1 if weights is None else weights)
    seen, target, weights = (t.expand_as(seen).flatten(-d - 1) for t in (seen, target, weights))

    def mean(values):
        return (weights * values).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)

    if kind != "zncc":
        return mean(getattr(F, f"{kind}_loss")(seen, target, reduction="none"))[..., 0]
    a, b = seen - mean(seen), target - mean(target)
    return 1 - (mean(a * b) / (mean(a * a) * mean(b * b)).sqrt())[..., 0]


def close(actual, expected, tolerance=1e-9):
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=0, equal_nan=True)


def check_gradients(function, *inputs):
    inputs = [t.detach().clone().requires_grad_() for t in inputs]
    assert torch.autograd.gradcheck(function, inputs, check_batched_grad=True, fast_mode=False)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True, nondet_tol=1e-12)


def value_and_gradients(function, *inputs):
    """The result, then its gradients for one fixed random cotangent."""
    inputs = [t.detach().requires_grad_(t.is_floating_point()) for t in inputs]
    out = function(*inputs)
    wanted = [t for t in inputs if t.requires_grad]
    if not out.is_floating_point():
        return [out]
    cotangent = torch.rand(
        out.shape, generator=torch.Generator().manual_seed(1), dtype=torch.float32
    )
    return [out.detach(), *torch.autograd.grad(out, wanted, torch.empty_like(out).copy_(cotangent))]


class Operations(TorchDispatchMode):
    """Records the tensor operations that do work; and, apart, bytes allocated and scalars read.

    Any dispatch mode sends torchpersp through its registered operators, which would hide their
    insides; `eager` keeps it on its usual route.
    """

    def __init__(self, eager=False):
        super().__init__()
        self.launched, self.reads, self.patch = [], 0, pytest.MonkeyPatch()
        self.eager, self.allocated = eager, 0

    def __enter__(self):
        if self.eager:
            self.patch.setattr("torchpersp.base.tracing._dispatch_modes", lambda: 0)
            self.patch.setattr(
                "torchpersp.base.specs.empty_on_cpu",
                lambda shape, strides, dtype: torch.empty_strided(shape, strides, dtype=dtype),
            )
        return super().__enter__()

    def __exit__(self, *details):
        self.patch.undo()
        return super().__exit__(*details)

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.__name__
        self.reads += "_local_scalar" in name
        if not operation.is_view and not any(
            s in name for s in ("empty", "_local_scalar", "_view")
        ):
            self.launched.append(name)
        out = operation(*args, **(kwargs or {}))
        if torch.is_tensor(out) and operation._schema.returns[0].alias_info is None:
            self.allocated += out.nbytes
        return out


def public_names():
    modules = {"": tp, "nn.": tp.nn, "plot.": tp.plot}
    found = {p + name: getattr(m, name) for p, m in modules.items() for name in m.__all__}
    return {name: thing for name, thing in found.items() if callable(thing)}
