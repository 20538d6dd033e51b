"""Fixtures for the Triton tests, which run on a GPU if there is one, else in the emulator."""

from contextlib import nullcontext

import pytest
import torch
from emulator import emulating
from helpers import value_and_gradients
from matching import assert_matches

import torchpersp as tp
from torchpersp.backends.triton import guard

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def on_device():
    return nullcontext() if DEVICE == "cuda" else emulating()


@pytest.fixture(autouse=True)
def triton_device(request):
    wanted = request.node.get_closest_marker("triton") and pytest.importorskip("triton")
    with on_device() if wanted else nullcontext():
        yield


@pytest.fixture
def launches(monkeypatch):
    """The kernels launched, each with its grid."""
    from torchpersp.backends.triton import launchers

    seen, launch = [], launchers.launch

    def counted(kernel, grid, *args, **constants):
        step = launch(kernel, grid, *args, **constants)
        return step._replace(run=lambda *tensors: seen.append((kernel, grid)) or step.run(*tensors))

    monkeypatch.setattr(launchers, "launch", counted)
    return seen


@pytest.fixture
def binaries(monkeypatch):
    """The set of those that have been prepared for a launch."""
    from triton import JITFunction

    seen, run = set(), JITFunction.run

    def noted(*args, **named):
        binary = run(*args, **named)
        seen.add(binary.hash)
        return binary

    monkeypatch.setattr(JITFunction, "run", noted)
    return seen


@pytest.fixture
def fresh_guard(monkeypatch):
    monkeypatch.setattr(guard, "verdicts", {})
    monkeypatch.setattr(guard, "_warned", set())


def skip_trials(monkeypatch):
    """The guard's trials have tests of their own, and would double the time of the others."""
    ran = guard.Guarded._ran
    monkeypatch.setattr(
        guard.Guarded, "_ran", lambda self, key, _, *rest: ran(self, key, lambda: True, *rest)
    )


@pytest.fixture
def no_trials(monkeypatch, fresh_guard):
    skip_trials(monkeypatch)


@pytest.fixture
def compare(launches, no_trials):
    def check(function, *inputs, tolerance=2e-5):
        with tp.use_backend("reference"):
            expected = value_and_gradients(function, *inputs)
        launches.clear()
        with tp.use_backend("triton"):
            found = value_and_gradients(function, *(t.to(DEVICE) for t in inputs))
        assert launches
        for a, b in zip(found, expected, strict=True):
            assert_matches(a, b, tolerance)

    return check
