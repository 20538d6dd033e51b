"""Which backend serves a call."""

import math
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from torch import Tensor
from torch.compiler import is_compiling

from ..base.tracing import node_in_backward, nodes_made
from . import cpu, triton

BackendName = Literal["reference", "cpu", "triton"]
FAST = {"cpu": cpu, "triton": triton}
# What `choose` gives for Triton when nobody forced it: a kernel that fails is then replaced.
TRITON_IF_SOUND = "triton if sound"
ON_HOST = "host"  # the C++ kernels, on a copy of another device's tensors


class _State(threading.local):
    def __init__(self) -> None:
        self.forced: str | None = None
        # Autograd's own threads only ever come here from a backward pass.
        self.runs_forward = node_in_backward() is None
        self.identity = object()


@dataclass(eq=False)
class _Block:
    """A `use_backend` block, and the nodes of autograd's graph that were made in it."""

    backend: str
    thread: object  # each numbers its nodes by itself
    first: int
    end: float = math.inf


_state = _State()
# Checkpointing runs a forward pass again in the backward pass: maybe later, or on another thread.
_blocks: deque[_Block] = deque(maxlen=1024)


def _forced_in_forward() -> str | None:
    node = node_in_backward()
    if node is None:
        _state.runs_forward = True
        return None
    is_own = _state.runs_forward and node < nodes_made()
    for block in list(_blocks)[::-1]:
        if block.first <= node < block.end and (block.thread is _state.identity or not is_own):
            return block.backend
    return None


def available_backends() -> list[str]:
    """The names that `use_backend` accepts on this machine."""
    return ["reference", *(name for name in FAST if FAST[name].why_unavailable() is None)]


@contextmanager
def use_backend(name: BackendName) -> Iterator[None]:
    """Force a backend for the calls that this thread makes inside the block.

    A backward pass uses the backend of its forward pass, under checkpointing too. What the
    backend has no kernel for, such as a second derivative, still goes to the reference. But a
    kernel that fails is an error here, where by default the reference would take its place.

    Args:
        name: ``"reference"``, ``"cpu"`` or ``"triton"``.

    Raises:
        RuntimeError: if the backend is unavailable, a call's tensors are on a device that it does
            not serve, or its kernel fails.
    """
    if name != "reference":
        if name not in FAST:
            raise ValueError(f"unknown backend {name!r}; choose 'reference', 'cpu' or 'triton'")
        if reason := FAST[name].why_unavailable():
            raise RuntimeError(f"the {name} backend is unavailable: {reason}")
    previous, _state.forced = _state.forced, name
    block = None if is_compiling() else _Block(name, _state.identity, nodes_made())
    if block is not None:
        _blocks.append(block)
    try:
        yield
    finally:
        _state.forced = previous
        if block is not None:
            block.end = nodes_made()
            if block.end == block.first and block in _blocks:
                _blocks.remove(block)


@contextmanager
def forcing(backend: str | None) -> Iterator[None]:
    """To run a forward pass again as it first ran."""
    previous, _state.forced = _state.forced, backend
    try:
        yield
    finally:
        _state.forced = previous


def forced_backend() -> str | None:
    forced = _state.forced
    return _forced_in_forward() if forced is None and not is_compiling() and _blocks else forced


def choose(tensor: Tensor) -> str:
    """The backend for a call on this tensor's device."""
    forced = forced_backend()
    if forced is None:
        if tensor.is_cpu:
            return "cpu" if cpu.is_built_or_warn() else "reference"
        return TRITON_IF_SOUND if tensor.is_cuda and triton.INSTALLED else "reference"
    if forced != "reference" and not tensor.is_meta and not FAST[forced].serves(tensor):
        raise RuntimeError(f"the {forced} backend was forced, but tensors are on {tensor.device}")
    return "reference" if tensor.is_meta else forced


def may_search_on_host(tensor: Tensor) -> bool:
    """For a call that its own backend has no kernel for."""
    return _state.forced != "reference" and not tensor.is_meta and cpu.why_unavailable() is None
