"""What only a real GPU can show. `make gpu` runs this."""

import warnings

import pytest
import torch
from helpers import close, shapes_in, value_and_gradients

import torchpersp as tp
from torchpersp.backends import selection

pytestmark = [
    pytest.mark.triton,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"),
    pytest.mark.filterwarnings("error:torchpersp's Triton kernel"),
]


def crop(images, quads):
    return tp.rectify(images, quads, (64, 96), on_invalid="mask")


@pytest.fixture
def inputs():
    smooth = torch.nn.functional.interpolate(torch.rand(8, 3, 9, 9), (200, 300), mode="bicubic")
    return smooth.cuda(), (shapes_in((100, 150), 8).float() + 50).cuda()


def test_triton_is_the_default_and_matches_the_cpu_eager_and_compiled(inputs):
    assert selection.choose(inputs[0]) == selection.TRITON_IF_SOUND
    expected = value_and_gradients(crop, *(t.cpu() for t in inputs))
    for function in (crop, torch.compile(crop, fullgraph=True, dynamic=True)):
        for a, b in zip(value_and_gradients(function, *inputs), expected):
            close(a.cpu(), b, 1e-3 * float(b.abs().max()))


def test_a_warmed_up_call_never_synchronises_and_can_be_captured(inputs):
    module = tp.nn.LearnableVertices(inputs[1])
    expected = crop(inputs[0], module())
    expected.sum().backward()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.cuda.set_sync_debug_mode("error")
    try:
        crop(inputs[0], module()).sum().backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    graph = torch.cuda.CUDAGraph()
    with torch.no_grad(), torch.cuda.graph(graph):
        out = crop(inputs[0], module())
    graph.replay()
    assert torch.equal(out, expected)


def test_fake_tensors_pass_through(inputs):
    with torch._subclasses.FakeTensorMode() as mode:
        out = crop(*map(mode.from_tensor, inputs))
    assert out.shape == (8, 3, 64, 96) and out.is_cuda


def test_align_runs_on_the_device(inputs):
    image, quads = torch.rand(1, 1, 40, 60).cuda(), inputs[1][:2]
    image = torch.nn.functional.interpolate(image, (200, 300), mode="bicubic")
    result = tp.align(tp.rectify(image, quads, (64, 96)), image, quads + 3)
    close(result.quad, quads, 0.5)
