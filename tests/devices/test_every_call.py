"""Every public call gives on a device what it gives on the CPU, in few launches and waits."""

import copy
import os
import re
from pathlib import Path

import calls
import pytest
import torch
from devices import more_calls
from devices.more_calls import CALLS, MODULES
from helpers import value_and_gradients
from stand_in import watching

import torchpersp as tp

pytestmark = pytest.mark.filterwarnings("error:torchpersp's Triton kernel")
KIND = os.environ.get("STAND_IN")
TABLE = [line.split() for line in (Path(__file__).parent / "bounds.txt").read_text().splitlines()]
BOUNDS = {name: [int(n) for n in numbers] for name, *numbers in TABLE if name != "#"}


@pytest.fixture
def placed(monkeypatch):
    """Puts a call's inputs, and the modules that it uses, on a device."""

    def place(name, device, real):
        for key, module in MODULES.items():
            moved = copy.deepcopy(module).to(real).to(device)
            monkeypatch.setitem(MODULES, key, moved)
            monkeypatch.setattr(calls, key, moved, raising=False)
        return [t.to(real).to(device) for t in CALLS[name][1:]]

    return place


def assert_same(found, expected, share):
    for a, b in zip(found, expected, strict=True):
        torch.testing.assert_close(a.cpu(), b, rtol=0, atol=share * max(float(b.abs().max()), 0.01))


@pytest.mark.parametrize("name", CALLS)
def test_a_call_matches_the_cpu_within_its_bounds(name, device, placed):
    function = CALLS[name][0]
    expected = value_and_gradients(function, *placed(name, "cpu", torch.float32))
    there = placed(name, device, torch.float32)
    found = value_and_gradients(function, *there)
    assert found[0].device == device
    assert_same(found, expected, 1e-3)
    if not KIND or "cpu" not in tp.available_backends():  # the searches borrow its kernels
        return
    leaves = [t.requires_grad_() for t in there]
    function(*leaves, on_invalid="mask")  # which makes the constants that are kept
    with watching() as masking:
        function(*leaves, on_invalid="mask")
    with watching() as seen:
        out = function(*leaves)
        if out.requires_grad:
            torch.autograd.grad(out, leaves, torch.ones_like(out))
    counts = seen.launches, seen.waits, masking.waits
    bounds = BOUNDS[name][:3] if KIND == "cuda" else BOUNDS[name][3:]
    assert all(map(int.__le__, counts, bounds)), (counts, seen.places("read", "upload"))


@pytest.mark.skipif(KIND == "mps", reason="it has no float64, and the test above is its reference")
@pytest.mark.parametrize("name", calls.CALLS)
def test_the_reference_matches_the_cpu_in_float64(name, device, placed):
    expected = value_and_gradients(CALLS[name][0], *placed(name, "cpu", torch.float64))
    with tp.use_backend("reference"):
        found = value_and_gradients(CALLS[name][0], *placed(name, device, torch.float64))
    assert_same(found, expected, 1e-9)


def test_the_calls_name_every_public_function_and_module():
    source = Path(calls.__file__).read_text() + Path(more_calls.__file__).read_text()
    public = {*tp.__all__, *(f"nn.{name}" for name in tp.nn.__all__)}
    results = {"Alignment", "Eyepoint", "Pose", "Refined", "RobustFit", "nn.Augmented", "nn.Draw"}
    others = {
        "InvalidVerticesError",
        "as_given",
        "available_backends",
        "use_backend",
        "__version__",
    }
    others |= {"nn", "plot"}
    assert public - {*re.findall(r"tp\.((?:nn\.)?\w+)", source)} - results - others == set()
