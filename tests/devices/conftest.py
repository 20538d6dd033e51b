"""These tests run on a real GPU; or on a stand-in, in a process that STAND_IN gives one."""

import os

import pytest
import stand_in
import torch

KIND = os.environ.get("STAND_IN")
DEVICE = stand_in.install(KIND) if KIND else torch.device("cuda", 0)
collect_ignore_glob = [] if KIND or torch.cuda.is_available() else ["test_*.py"]


@pytest.fixture
def device():
    return DEVICE


def pytest_addoption(parser):
    parser.addoption("--part", default="0/1", help="as 2/5: every fifth test, from the third on")


def pytest_collection_modifyitems(config, items):
    first, step = map(int, config.getoption("--part", "0/1").split("/"))
    items[:] = items[first::step]
