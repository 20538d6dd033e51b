"""Nothing may rely on a float32 matrix product, which a GPU may compute with ten bits."""

import pytest
import torch
import torch.nn.functional as F
from helpers import apply, close, shapes_in
from torch.overrides import TorchFunctionMode

import torchpersp as tp

pytestmark = pytest.mark.usefixtures("backend")


class Rounded(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__.strip("_") in ("matmul", "mm", "bmm", "einsum", "linear", "conv2d"):
            args = [
                a.half().float() if getattr(a, "dtype", 0) == torch.float32 else a for a in args
            ]
        return function(*args, **kwargs or {})


def test_fit_and_align_are_as_accurate():
    image = F.interpolate(torch.rand(1, 1, 40, 50), (240, 300), mode="bicubic")[0]
    quad, src = shapes_in((120, 150)).float() + 60, 1000 * torch.rand(50, 2)
    template = tp.rectify(image, quad, (64, 64))
    expected = tp.align(template, image, quad + 3).quad
    with Rounded():
        assert not torch.equal(src @ torch.eye(2), src)
        found = tp.fit(src, src + 100), tp.align(template, image, quad + 3).quad
    close(apply(found[0], src), src + 100, 1e-3)
    close(found[1], expected, 1e-3)
