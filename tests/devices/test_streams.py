"""Streams, CUDA graphs and compilation. A stand-in only rehearses these, since it never waits."""

import os

import pytest
import stand_in
import torch
from helpers import ROOT, close, shapes_in, value_and_gradients

import torchpersp as tp
from torchpersp.backends import selection

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA"),
    pytest.mark.filterwarnings("error:torchpersp's Triton kernel"),
]
needs_hardware = pytest.mark.skipif("STAND_IN" in os.environ, reason="needs a real GPU")


def crop(images, quads):
    return tp.rectify(images, quads, (64, 96), on_invalid="mask")


@pytest.fixture
def inputs():
    smooth = torch.nn.functional.interpolate(torch.rand(8, 3, 9, 9), (200, 300), mode="bicubic")
    return smooth.cuda(), (shapes_in((100, 150), 8).float() + 50).cuda()


@needs_hardware
def test_triton_is_the_default_and_matches_the_cpu_eager_and_compiled(inputs):
    assert selection.choose(inputs[0]) == selection.TRITON_IF_SOUND
    expected = value_and_gradients(crop, *(t.cpu() for t in inputs))
    for function in (crop, torch.compile(crop, fullgraph=True, dynamic=True)):
        for a, b in zip(value_and_gradients(function, *inputs), expected):
            close(a.cpu(), b, 1e-3 * float(b.abs().max()))


def step(images, corners):
    out = crop(images, corners())
    return out.detach(), *torch.autograd.grad(out.square().sum(), corners.params)


@needs_hardware
@pytest.mark.filterwarnings("ignore:Synchronization debug mode")
def test_a_warmed_up_step_never_synchronises(inputs):
    corners = tp.nn.LearnableVertices(inputs[1])
    expected = step(inputs[0], corners)
    torch.cuda.set_sync_debug_mode("error")
    try:
        found = step(inputs[0], corners)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert all(map(torch.equal, found, expected))


def test_a_step_runs_on_the_current_stream(inputs):
    """Its image is written late on that stream, so a kernel on any other would read zeros."""
    corners, stream = tp.nn.LearnableVertices(inputs[1]), torch.Stream("cuda")
    expected, late = step(inputs[0], corners), torch.zeros_like(inputs[0])
    torch.cuda.synchronize()
    with stream, stand_in.watching() as seen:
        torch.cuda._sleep(10**8)
        found = step(late.copy_(inputs[0]), corners)
    torch.cuda.synchronize()
    assert all(map(torch.equal, found, expected))
    assert {event.detail for event in seen if event.kind == "kernel"} <= {str(stream.stream_id)}


def test_a_step_can_be_captured_and_replayed_on_new_values(inputs):
    images, corners = inputs[0], tp.nn.LearnableVertices(inputs[1])
    with torch.Stream("cuda"):  # as torch's manual asks of a warm-up
        torch.cuda.synchronize()
        step(images, corners)
        torch.cuda.synchronize()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        found = step(images, corners)
    if "STAND_IN" not in os.environ:  # a stand-in does the work at once, and cannot replay it
        images.copy_(images.flip(0))
        corners.params.data += 0.05
    graph.replay()
    assert all(map(torch.equal, found, step(images, corners)))


def test_fake_tensors_pass_through(inputs):
    with torch._subclasses.FakeTensorMode() as mode:
        out = crop(*map(mode.from_tensor, inputs))
    assert out.shape == (8, 3, 64, 96) and out.is_cuda


@pytest.mark.skipif("STAND_IN" not in os.environ, reason="a real GPU runs the benchmark itself")
@pytest.mark.parametrize("seconds", [0, pytest.param(3000, marks=pytest.mark.thorough)])
def test_the_benchmark_runs(seconds, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks import gpu

    assert not gpu.main(["--small", f"--seconds={seconds}", f"--output={tmp_path / 'table.md'}"])
    assert (tmp_path / "table.md").read_text().count("x |") == (21 if seconds else 1)
