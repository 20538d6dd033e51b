"""Which backend serves a call."""

import math
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal

from torch.compiler import is_compiling, is_dynamo_compiling

from ..base.tracing import context_of_backward, node_in_backward, nodes_made
from . import cpu, triton

BackendName = Literal["reference", "cpu", "triton"]
FAST = {"cpu": cpu, "triton": triton}
# `choose` returns this for Triton when nobody forced it. A kernel that fails is then replaced.
TRITON_IF_SOUND = "triton if sound"
ON_HOST = "host"  # This runs the C++ kernels on a copy of another device's tensors.


# This identifies the calling thread. Unlike thread-local state, it can be read on the threads that
# run a GPU's backward passes.
_identity: ContextVar[object] = ContextVar("torchpersp_thread")


class _State(threading.local):
    def __init__(self) -> None:
        self.forced: str | None = None
        # Autograd's own threads first come here from a backward pass, and users' threads do not.
        self.runs_forward = node_in_backward() is None
        self.identity = object()
        if self.runs_forward:
            _identity.set(self.identity)


@dataclass(eq=False)
class _Block:
    """A `use_backend` block, with the range of autograd's node numbers that were made in it."""

    backend: str
    thread: object  # Each thread numbers its nodes separately.
    first: int
    end: float = math.inf


_state = _State()
# Recent blocks are remembered, since checkpointing repeats a forward pass during the backward pass.
# That may happen after the block has ended, or on another thread.
_blocks: deque[_Block] = deque(maxlen=1024)


def _forced_in_forward() -> str | None:
    node = node_in_backward()
    if node is None:
        _state.runs_forward = True
        return None
    # Each thread numbers its nodes from zero, so only the blocks of the node's maker count.
    if _state.runs_forward:
        maker = _state.identity if node < nodes_made() else None
    else:
        context = context_of_backward()
        maker = None if context is None else context.get(_identity)
    for block in list(_blocks)[::-1]:
        if block.first <= node < block.end and maker in (None, block.thread):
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


def forced_backend() -> str | None:
    forced = _state.forced
    if forced is None and not is_dynamo_compiling() and _blocks:
        return _forced_in_forward()
    return forced


def choose(tensor: Any, is_search: bool = False) -> str:
    """The backend for a call on this tensor's device."""
    forced = forced_backend()
    if forced is None and tensor.is_cpu:
        return "cpu" if cpu.is_built_or_warn() else "reference"
    if forced == "reference" or tensor.is_meta:
        return "reference"
    if forced is not None and not FAST[forced].serves(tensor):
        raise RuntimeError(f"the {forced} backend was forced, but tensors are on {tensor.device}")
    if is_search and forced != "cpu" and cpu.why_unavailable() is None:
        return ON_HOST
    return forced or (TRITON_IF_SOUND if tensor.is_cuda and triton.INSTALLED else "reference")
