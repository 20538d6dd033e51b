"""Every public call on a stand-in device gives what it gives on the CPU."""

import copy

import calls
import pytest
import torch
from helpers import value_and_gradients
from stand_in import watching

import torchpersp as tp

MODULES = "QUAD_MAP", "CUBE_MAP", "PINNED", "RIGID"
WAITS = {"fit_rigid": 2, "Rectify": 1}  # torch's SVD waits, and that module was made to raise


@pytest.mark.parametrize("name", calls.CALLS)
def test_the_reference_matches_the_cpu_and_masking_does_not_wait(name, device, monkeypatch):
    function, *inputs = calls.CALLS[name]
    real = torch.float32 if device.type == "mps" else torch.float64
    inputs = [t.to(real) for t in inputs]

    def on(where):
        for module in MODULES:
            moved = copy.deepcopy(getattr(calls, module)).to(real).to(where)
            monkeypatch.setattr(calls, module, moved)
        return [t.to(where) for t in inputs]

    expected, there = value_and_gradients(function, *on("cpu")), on(device)
    with tp.use_backend("reference"):
        found = value_and_gradients(function, *there)
        function(*there, on_invalid="mask")  # which makes the constants that are kept
        with watching() as seen:
            function(*there, on_invalid="mask")
    assert found[0].device == device
    assert seen.waits == WAITS.get(name, 0), seen.places("read", "upload")
    for a, b in zip(found, expected, strict=True):
        share = 1e-3 if real == torch.float32 else 1e-9
        torch.testing.assert_close(a.cpu(), b, rtol=0, atol=share * max(float(b.abs().max()), 0.01))
