import os
import sys

import pytest
import torch

os.environ.setdefault("MPLBACKEND", "agg")

import torchpersp as tp
from torchpersp.backends import operator
from torchpersp.backends.preparing import describe, forget_prepared

pytest_plugins = ["on_triton"]


def pytest_collectstart():
    """What a file draws as it is imported must not depend on the process or on other files."""
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def nothing_prepared():
    """A call that was prepared earlier would skip what a test has patched."""
    forget_prepared()


@pytest.fixture(autouse=True)
def true_specs(monkeypatch):
    """In every test, kernels run only on tensors of the layouts that they were prepared for."""
    prepare = operator.forward_pass

    def checked(*call):
        found = prepare(*call)

        def run(tensors):
            assert describe(tensors) == call[-1]
            return found[0](tensors)

        return found and (run, found[1])

    monkeypatch.setattr(operator, "forward_pass", checked)


@pytest.fixture(autouse=True)
def no_open_figure():
    """A plot goes to the current axes, which must not be another test's."""
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(params=["reference", "cpu"])
def backend(request):
    with tp.use_backend(request.param):
        yield request.param


@pytest.fixture
def threads():
    """Sets torch's thread count for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def as_given():
    """For random shapes, some of which do look like mistakes."""
    with tp.as_given():
        yield
