"""Subclasses, slices and expanded views are taken as they come."""

import pytest
import torch
from calls import CALLS
from helpers import Operations, value_and_gradients

import torchpersp as tp


class Strict(torch.Tensor):
    """Like MONAI's MetaTensor, it takes a size only as one argument."""

    def new_empty(self, size, dtype=None, device=None, requires_grad=False):
        return super().new_empty(size, dtype=dtype, device=device, requires_grad=requires_grad)

    def new_zeros(self, size, **options):
        return super().new_zeros(size, **options)

    def new_ones(self, size, **options):
        return super().new_ones(size, **options)


@pytest.mark.parametrize("name", CALLS)
def test_a_strict_subclass_gives_the_same(name, backend):
    function, *inputs = CALLS[name]
    found = value_and_gradients(function, *(t.as_subclass(Strict) for t in inputs))
    for a, b in zip(found, value_and_gradients(function, *inputs), strict=True):
        torch.testing.assert_close(a.as_subclass(torch.Tensor), b)


QUAD = tp.outline((20, 20)) + 5


@pytest.mark.parametrize(
    "call",
    [
        lambda x: tp.rectify(x[:, :3], QUAD, (8, 8)),
        lambda x: tp.refine(x[0, 0].expand(20, -1, -1, -1), x[0, 0], QUAD.expand(20, 4, 2)),
        lambda x: tp.correlate(torch.ones(3, 8, 8), x.view(torch.uint8)[0], QUAD, 1),
    ],
    ids=["a slice of clips", "an expanded template", "bytes"],
)
def test_a_large_input_is_not_copied(call):
    clips = torch.rand(3, 4, 3, 256, 256)
    with tp.use_backend("cpu"), Operations(eager=True) as made:
        call(clips)
    assert 0 < made.allocated < 1.5 * clips[0, 0].nbytes
