"""Several steps of training under torch's wrappers learn what one process on the reference does."""

import os
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchpersp as tp

pytestmark = pytest.mark.slow
STEPS, SIZE, PROCESSES = 6, (6, 8), 2
CHECKPOINTS = {"plain": None, "reentrant": True, "non-reentrant": False}
WRAPPERS = ["DDP", "FSDP"]


class Transformer(nn.Module):
    """A predicted crop, a learned warp of it, and the fused loss at learned corners."""

    def __init__(self, reentrant):
        super().__init__()
        frame, self.reentrant = tp.outline(SIZE), reentrant
        self.head = nn.Linear(8, 8)
        self.map = tp.nn.QuadToQuad(frame + 0.3, frame, learn="both")
        self.corners = tp.nn.LearnableVertices(frame.repeat(2, 1, 1) + 2.3)

    def loss(self, images, codes):
        quads = tp.decode_vertices(self.head(codes) / 9, tp.outline(SIZE) + 3.3)
        crops = self.map.warp(tp.rectify(images, quads, SIZE))
        # The map and the corners are each used twice, and DDP rewrites buffers in between.
        losses = (tp.photometric_loss(images, crops, self.corners()) for _ in range(2))
        return sum(losses) + self.map(quads).mean() / 99

    def forward(self, images, codes):
        if self.reentrant is None:
            return self.loss(images, codes)
        return checkpoint(self.loss, images, codes, use_reentrant=self.reentrant)


def train(ranks, reentrant=None, wrapper=None):
    """The parameters' changes, from the batches of these ranks."""
    torch.manual_seed(0)
    module = model = Transformer(reentrant).double()
    images = torch.rand(PROCESSES, 2, 1, 14, 16, dtype=torch.float64)
    codes = torch.randn(PROCESSES, 2, 8, dtype=torch.float64, requires_grad=True)
    before = [p.detach().clone() for p in module.parameters()]
    if wrapper == "DDP":
        model = nn.parallel.DistributedDataParallel(module)
    elif wrapper == "FSDP":
        from torch.distributed.fsdp import fully_shard

        mesh = torch.distributed.init_device_mesh("cpu", (PROCESSES,))
        for part in (module.corners, module.map.source, module):
            fully_shard(part, mesh=mesh, reshard_after_forward=True)
    optimiser = torch.optim.SGD(model.parameters(), 0.05)
    for _ in range(STEPS):
        optimiser.zero_grad()
        (sum(model(images[rank], codes[rank]) for rank in ranks) / len(ranks)).backward()
        optimiser.step()
    after = (p.full_tensor() if wrapper == "FSDP" else p for p in module.parameters())
    return [new.detach() - old for new, old in zip(after, before)]


@pytest.fixture(scope="module")
def expected():
    with tp.use_backend("reference"):
        changes = train(range(PROCESSES))
    assert all(change.abs().max() > 1e-4 for change in changes)
    return changes


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_checkpointing(name, expected):
    found = train(range(PROCESSES), CHECKPOINTS[name])
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-10)


def test_ddp_and_fsdp_with_each_kind_of_checkpointing(expected, tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={PROCESSES}"]
    local = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [*launcher, *local, __file__, tmp_path]
    subprocess.run(command, check=True, timeout=200, env=environment)
    for rank in range(PROCESSES):
        found = torch.load(tmp_path / f"{rank}.pt")
        wanted = {f"{wrapper}, {name}": expected for wrapper in WRAPPERS for name in CHECKPOINTS}
        torch.testing.assert_close(found, wanted, rtol=1e-7, atol=1e-10)


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    rank = torch.distributed.get_rank()
    results = {
        f"{wrapper}, {name}": train([rank], reentrant, wrapper)
        for wrapper in WRAPPERS
        for name, reentrant in CHECKPOINTS.items()
    }
    torch.save(results, f"{sys.argv[1]}/{rank}.pt")
    torch.distributed.destroy_process_group()
