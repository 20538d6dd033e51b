"""Whole programs on the compiled kernels, and what those execute."""

import os
import re
import subprocess
import sys

import pytest
import torch
from emulator import costs
from helpers import ROOT, Operations, close
from on_triton import DEVICE

import torchpersp as tp

pytestmark = [pytest.mark.slow, pytest.mark.triton]


def test_the_readmes_example(fresh_guard, binaries):
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    results = []
    for backend in ("triton", "reference" if DEVICE == "cuda" else "cpu"):
        torch.manual_seed(0)
        with tp.use_backend(backend), torch.device(DEVICE):
            exec(code, names := {})
        results.append([names["crops"], names["corners"].params.grad, names["warped"]])
    assert 8 <= len(binaries) <= 15
    for found, expected in zip(*results):
        close(found, expected, 1e-3 * float(expected.detach().abs().max()))


def test_corners_are_learned_on_a_photograph(launches):
    from skimage.data import astronaut

    photo = torch.from_numpy(astronaut()).permute(2, 0, 1).float() / 255
    truth = torch.tensor([[150.3, 60.8], [310.1, 75.4], [295.7, 230.2], [160.5, 215.9]])
    template = tp.rectify(photo, truth, (48, 48)).to(DEVICE)
    start = truth + torch.tensor([[4, -3], [-3, 4], [3, 3], [-4, -2]])
    corners, photo = tp.nn.LearnableVertices(start).to(DEVICE), photo.to(DEVICE)
    optimiser = torch.optim.Adam(corners.parameters(), lr=0.005)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 150)
    with tp.use_backend("triton"):
        for _ in range(150):
            optimiser.zero_grad()
            tp.photometric_loss(photo, template, corners()).backward()
            optimiser.step()
            schedule.step()
        error = (corners().cpu() - truth).norm(dim=1).max()
    assert len(launches) >= 6 * 150 and error < 0.1


@pytest.mark.skipif(DEVICE == "cuda", reason="only the emulator counts instructions")
@pytest.mark.parametrize(
    ("name", "instructions", "float64", "waits", "sectors"),
    [
        ("`warp`", 190, 4, 0, 3.1),
        ("With the vertex gradient", 450, 8, 6, 7.2),
        ("`photometric_loss` and its vertex gradient", 300, 4, 6, 3.8),
        ("A grey `warp` with its soft mask", 180, 8, 0, 1.5),
        ("`paste` over the whole canvas", 400, 10, 3, 3.6),
        ("`warp` of a volume", 220, 8, 0, 1.8),
    ],
)
def test_what_a_pixel_costs(name, instructions, float64, waits, sectors):
    counts = costs.per_pixel(*costs.calls()[name])
    assert 50 < counts.instructions <= instructions and counts.float64 <= float64
    assert counts.waits <= waits and counts.sectors <= sectors and counts.divisions < 1


@pytest.mark.skipif(DEVICE == "cuda", reason="only the emulator counts atomics")
def test_neighbouring_planes_of_a_sweep_share_their_atomics():
    """Without sharing, each sample would make four."""
    case, _ = costs.sweeps((16, 40), channels=4).values()
    assert 0.1 < costs.per_pixel(*case).atomics < 0.8


@pytest.mark.skipif(DEVICE == "cuda", reason="only the emulator records its launches")
def test_both_gradients_of_a_warp_leave_room_for_three_eighths_of_the_warps():
    costs.per_pixel(*costs.calls(side=32)["With the image's gradient too"])
    assert costs.occupancy(costs.longest_launch()) >= 3 / 8


@pytest.mark.skipif(DEVICE == "cuda", reason="the interpreter is for machines without a GPU")
@pytest.mark.parametrize(
    "name",
    ["coverage", *(pytest.param(n, marks=pytest.mark.thorough) for n in ("photometric", "solve"))],
)
def test_the_interpreter_runs_the_kernels_too(name):
    command = [sys.executable, ROOT / "tests" / "on_device.py", name]
    subprocess.run(command, check=True, env=os.environ | {"TRITON_INTERPRET": "1"})


@pytest.mark.parametrize("on_invalid", ["raise", "mask"])
def test_align_finds_a_template_from_a_guess(on_invalid, fresh_guard, launches, monkeypatch):
    """Only if it may raise does it wait for the device, to skip the work that no quad needs."""
    from skimage.data import astronaut

    photo = torch.from_numpy(astronaut()).permute(2, 0, 1).float().to(DEVICE)
    truth = torch.tensor([[150.3, 60.8], [310.1, 75.4], [295.7, 230.2], [160.5, 215.9]]).to(DEVICE)
    side = 128 if on_invalid == "raise" else 24
    template, start = tp.rectify(photo, truth, (side, side), antialias=True), truth + 8
    grey = sys.modules["torchpersp.estimation.alignment.grey"]
    monkeypatch.setattr(grey, "is_free_to_read", lambda _: False)  # as on a GPU
    with tp.use_backend("triton"):
        tp.align(template, photo, start, on_invalid=on_invalid)  # for the guard and the constants
        launches.clear()
        with Operations(eager=True) as operations:
            found = tp.align(template, photo, start, on_invalid=on_invalid)
    assert found.converged and (found.quad - truth).abs().max() < 20 / side
    count = len(launches) + len(operations.launched)
    assert count < 300 if on_invalid == "raise" else not operations.reads
