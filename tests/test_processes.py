"""Run as a script, this file is the training program that torchrun starts."""

import os
import subprocess
import sys
from multiprocessing import get_all_start_methods

import pytest
import torch
from torch.utils.data import DataLoader

import torchpersp as tp

pytestmark = pytest.mark.slow

IMAGES = torch.arange(4 * 3 * 200 * 200.0).sin().view(4, 3, 200, 200)


def test_eager_calls_import_neither_triton_nor_torchs_compiler():
    """They take seconds to import, in every worker of a data loader too."""
    code = """if True:
        import sys, torch, torchpersp as tp
        quads = (tp.outline((8, 8)) + torch.rand(3, 4, 2)).requires_grad_()
        tp.rectify(torch.rand(3, 1, 9, 9), quads, (4, 4)).sum().backward()
        tp.quad_iou(quads, quads[0]).sum().backward()
        tp.quad_nms(quads, [1, 2, 3], 0.5)
        tp.nn.RandomPerspective()(torch.rand(3, 1, 9, 9))
        assert not {"triton", "torch._dynamo"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.everywhere
@pytest.mark.parametrize("method", sorted({"fork", "spawn"} & {*get_all_start_methods()}))
def test_workers_can_warp_after_their_parent_has(method, threads):
    threads(2)
    module = tp.nn.RandomPerspective(size=(150, 150)).eval()
    expected = module(IMAGES)
    loader = DataLoader(
        IMAGES, None, num_workers=2, collate_fn=module, multiprocessing_context=method, timeout=90
    )
    assert torch.equal(torch.stack(list(loader)), expected)


def train(rank, ranks):
    square = tp.outline((9, 9), dtype=torch.float64)
    module = tp.nn.QuadToQuad(square, square)
    model = torch.nn.parallel.DistributedDataParallel(module) if ranks > 1 else module
    points = (9 * torch.arange(32.0).double().sin()).view(16, 2).chunk(ranks)[rank]
    optimiser = torch.optim.SGD(model.parameters(), 0.001)
    for _ in range(20):
        optimiser.zero_grad()
        twice = (model(points) + model(points)) / 2  # the second call rewrites the buffers
        (twice - points.flip(1) / 5 - points).square().mean().backward()
        optimiser.step()
    return module.src.detach() - square


def test_two_processes_learn_what_one_does(tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    local = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(
        [*launcher, *local, __file__, tmp_path], check=True, timeout=200, env=environment
    )
    expected = train(0, 1)
    assert expected.abs().max() > 0.1
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), expected)


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    rank = torch.distributed.get_rank()
    torch.save(train(rank, 2), f"{sys.argv[1]}/{rank}.pt")
    torch.distributed.destroy_process_group()


def test_a_missing_extra_says_how_to_get_it():
    code = "import sys; sys.modules['PIL'] = None; import torchpersp.transforms"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install torchvision" in done.stderr


@pytest.mark.everywhere
@pytest.mark.parametrize("count", [1, 2])
def test_running_out_of_memory_raises_on_any_thread(count):
    code = f"""if True:
        import pytest, torch, torchpersp as tp
        torch.set_num_threads({count})
        points = torch.rand(4, 1, 2).expand(4, 10**15, 2)  # no machine has the kernel's scratch
        with pytest.raises(MemoryError):
            tp.fit(points, points)
        assert tp.fit(*torch.rand(2, 400, 50, 2), motion="affine").isfinite().all()
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
