"""Fixtures for the Triton tests, which run on a GPU if there is one, else in the interpreter."""

from dataclasses import replace

import pytest
import torch
from helpers import value_and_gradients
from matching import assert_matches

import torchpersp as tp
from torchpersp.backends.triton import guard

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def _hasten_interpreter(monkeypatch, patched):
    """Three times as fast, by leaving out work that has no effect.

    It patches its language for every call, where once for each module in a launch will do; and it
    computes overflow checks that are only looked at when debugging.
    """
    from triton.runtime import interpreter

    call, builder = interpreter.InterpretedFunction.__call__, interpreter.interpreter_builder

    def call_directly(self, *args, **named):
        if self.fn.__module__ in patched or self.fn.__module__.startswith("torchpersp"):
            return self.rewrite()(*args, **named)
        patched.add(self.fn.__module__)
        return call(self, *args, **named)

    monkeypatch.setattr(interpreter.InterpretedFunction, "__call__", call_directly)
    monkeypatch.setattr(builder, "options", replace(builder.options, sanitize_overflow=False))


def count_launches(monkeypatch):
    """The kernels launched; the interpreter's own tensor operations are hidden from counters."""
    from torchpersp.backends.triton import launchers

    seen, launch, patched = [], launchers.launch, set()

    def counted(kernel, grid, *args, **constants):
        seen.append((kernel, grid))
        patched.clear()
        with torch.utils._python_dispatch._disable_current_modes():
            launch(kernel, grid, *args, **constants)

    monkeypatch.setattr(launchers, "launch", counted)
    _hasten_interpreter(monkeypatch, patched)
    return seen


@pytest.fixture
def launches(monkeypatch):
    return count_launches(monkeypatch)


@pytest.fixture
def fresh_guard(monkeypatch):
    monkeypatch.setattr(guard, "verdicts", {})
    monkeypatch.setattr(guard, "_warned", set())


def skip_trials(monkeypatch):
    """The guard's trials have tests of their own, and would double the time of the others."""
    ran = guard.Guarded._ran
    monkeypatch.setattr(
        guard.Guarded, "_ran", lambda self, key, _, kernel: ran(self, key, lambda: True, kernel)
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
