"""What differs on a GPU: waits, captures, stale memory, and autograd's own threads."""

import os
import threading

import pytest
import stand_in
import torch
from torch.utils.checkpoint import checkpoint

import torchpersp as tp

pytestmark = [
    pytest.mark.skipif(os.environ.get("STAND_IN") != "cuda", reason="needs the stand-in for CUDA"),
    pytest.mark.usefixtures("fresh_guard"),
]


def scene(device="cuda"):
    frame = tp.outline((20, 24))
    return [t.to(device) for t in (torch.rand(4, 3, 20, 24), frame + torch.rand(4, 4, 2), frame)]


@pytest.mark.parametrize(("on_invalid", "waits"), [("raise", 1), ("mask", 0)])
def test_a_warp_waits_at_most_once(on_invalid, waits):
    given = scene()
    tp.warp(*given, on_invalid=on_invalid)
    with stand_in.watching() as seen:
        out = tp.warp(*given, on_invalid=on_invalid)
    assert seen.waits == waits and seen.count("kernel") == 2
    torch.testing.assert_close(out.cpu(), tp.warp(*(t.cpu() for t in given)))


def test_a_fit_with_no_weight_reads_no_stale_memory():
    src, dst, weights = (t.cuda() for t in (*torch.rand(2, 9, 2), torch.zeros(9)))
    with tp.use_backend("triton"):
        matrix = tp.fit(src, dst, weights=weights, motion="similarity", on_invalid="mask")
    assert torch.equal(matrix.cpu(), torch.eye(3))


def test_a_fill_on_the_device_is_rounded_and_checked():
    def shown(fill, **options):
        image, away = torch.zeros(1, 8, 8).byte().cuda(), [[1, 0, 99], [0, 1, 0]]
        return int(
            tp.warp_perspective(image, away, fill=torch.tensor(fill).cuda(), **options).max()
        )

    with tp.use_backend("reference"):
        assert shown(127.7) == 128 and shown(300, on_invalid="mask") == 255
        with pytest.raises(ValueError, match="fill"):
            shown(300)


def test_an_error_that_is_not_the_kernels_leaves_no_verdict(monkeypatch):
    given, note = scene(), stand_in._note
    with monkeypatch.context() as patch:
        patch.setattr(stand_in, "_note", lambda *event: note(*event) and event[0] != "read")
        with pytest.raises(RuntimeError):
            tp.warp(*given, on_invalid="mask")
    tp.warp(*given, on_invalid="mask")
    with stand_in.watching() as seen:
        tp.warp(*given, on_invalid="mask")
    assert seen.count("kernel") == 2


def test_a_capture_says_what_it_needs():
    given = scene()
    with stand_in.capturing(), pytest.warns(RuntimeWarning, match="once before"):
        tp.warp(*given, on_invalid="mask")
    tp.warp(*given)
    with stand_in.capturing(), pytest.raises(RuntimeError, match="on_invalid"):
        tp.warp(*given)


def test_a_backend_that_a_finished_thread_forced_does_not_reach_a_checkpointed_pass():
    grads = []

    def earlier():
        image, src, dst = scene("cpu")
        with tp.use_backend("cpu"):
            for _ in range(50):
                tp.warp(image, src.requires_grad_(), dst).sum().backward()

    def later():
        image, src, dst = scene()
        out = checkpoint(tp.warp, image, src.requires_grad_(), dst, use_reentrant=False)
        grads.extend(torch.autograd.grad(out.sum(), src))

    for work in (earlier, later):
        (thread := threading.Thread(target=work)).start()
        thread.join()
    assert grads[0].is_cuda


def test_a_gpu_that_is_too_old_gets_the_reference(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda *_: (6, 1))
    with stand_in.watching() as seen, pytest.warns(RuntimeWarning, match="falling back"):
        tp.warp(*scene("cuda:1"))
    assert seen.launches and not seen.count("kernel")
