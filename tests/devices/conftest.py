"""A stand-in cannot be removed, so these tests run only in a process that STAND_IN gives one."""

import os

import pytest
import stand_in

KIND = os.environ.get("STAND_IN")
collect_ignore_glob = [] if KIND else ["test_*.py"]
DEVICE = KIND and stand_in.install(KIND)


@pytest.fixture
def device():
    return DEVICE
