"""Fixtures for the Triton tests, which run on a GPU if there is one, and else in the interpreter."""

import pytest
import torch
from helpers import value_and_gradients
from matching import assert_matches

import torchpersp as tp
from torchpersp.backends.triton import guard

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture
def launches(monkeypatch):
    """The kernels launched; the interpreter's own tensor operations are hidden from counters."""
    interpreter = pytest.importorskip("triton.runtime.interpreter")
    from torchpersp.backends.triton import launchers

    seen, launch, call = [], launchers.launch, interpreter.InterpretedFunction.__call__

    def counted(kernel, grid, *args, **constants):
        seen.append((kernel, grid))
        with torch.utils._python_dispatch._disable_current_modes():
            launch(kernel, grid, *args, **constants)

    # The interpreter patches its language for each launch, and again for each function called. Ours
    # see the same language as their kernel, so skipping that halves the time and changes nothing.
    def call_directly(self, *args, **named):
        ours = self.fn.__module__.startswith("torchpersp")
        return self.rewrite()(*args, **named) if ours else call(self, *args, **named)

    monkeypatch.setattr(launchers, "launch", counted)
    monkeypatch.setattr(interpreter.InterpretedFunction, "__call__", call_directly)
    return seen


@pytest.fixture
def fresh_guard(monkeypatch):
    monkeypatch.setattr(guard, "verdicts", {})
    monkeypatch.setattr(guard, "_warned", set())


@pytest.fixture
def no_trials(monkeypatch, fresh_guard):
    """The guard's trials have tests of their own, and would double the time of the others."""
    ran = guard.Guarded._ran
    monkeypatch.setattr(
        guard.Guarded, "_ran", lambda self, key, _, kernel: ran(self, key, lambda: True, kernel)
    )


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
