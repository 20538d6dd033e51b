"""Gives a CPU build of torch a "cuda" or an "mps" device, whose memory is really the host's.

Its tensors are plain ones with `is_cuda` or `is_mps` set, and no mode is active. So the package
takes the routes that it takes on a GPU, and autograd runs backward passes on its device threads.
Like a real device it refuses tensors of two devices in one operation, and on "mps" float64. Memory
is NaN when it is new and once it is freed.

    install("cuda")                  # once in a process, before any backward pass
    with watching() as seen:
        tp.warp(image.cuda(), ...)
    seen.count("read"), seen.places("read")

Triton's kernels run in `emulator`. Other values come from torch's CPU kernels, nothing is
asynchronous, and an operation counts as one launch however many it really takes. It needs Linux, a
C++20 compiler and a CPU build of torch.
"""

import ctypes
import hashlib
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import torch

SOURCE = Path(__file__).parent / "devices" / "stand_in.cpp"


class Event(NamedTuple):
    kind: str  # "launch" of torch's, "kernel" of Triton's, "read" back, or "upload"
    name: str
    detail: str  # an operation's dtypes, or a kernel's stream
    place: str  # the package's innermost line


class Seen(list):
    """Events. A read waits for the device, and so does an upload from pageable memory."""

    def count(self, *kinds):
        return sum(event.kind in kinds for event in self)

    def places(self, *kinds):
        return Counter(event.place for event in self if event.kind in kinds)

    @property
    def launches(self):
        return self.count("launch", "kernel")

    @property
    def waits(self):
        return self.count("read", "upload")


_watchers: list[Seen] = []
_is_capturing = False
_kept = []  # for as long as C++ may call them


def _place():
    frame = sys._getframe()
    while frame:
        _, found, name = frame.f_code.co_filename.rpartition("/torchpersp/")
        if found:
            return f"{name}:{frame.f_lineno}"
        frame = frame.f_back
    return "elsewhere"


def _note(kind, name, detail):
    """Whether it is allowed."""
    for seen in _watchers:
        seen.append(Event(kind, name, detail, _place()))
    return not (_is_capturing and kind in ("read", "upload"))


@contextmanager
def watching():
    _watchers.append(seen := Seen())
    try:
        yield seen
    finally:
        _watchers.pop()


@contextmanager
def capturing():
    """As inside `torch.cuda.graph`, a wait is an error. But the work is done, and not recorded."""
    global _is_capturing
    _is_capturing = True
    try:
        yield
    finally:
        _is_capturing = False


def _library():
    digest = hashlib.sha256(SOURCE.read_bytes() + torch.__version__.encode()).hexdigest()[:16]
    path = Path(__file__).parents[1] / "build" / "emulator" / f"stand_in_{digest}.so"
    root = Path(torch.__file__).parent
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            flags = f"-std=c++20 -shared -fPIC -w -I{root}/include {SOURCE} -o {scratch}/built"
            libraries = f"-L{root}/lib -Wl,-rpath,{root}/lib -lc10 -ltorch_cpu"
            command = [os.environ.get("CXX", "c++"), *flags.split(), *libraries.split()]
            subprocess.run(command, check=True)
            os.replace(f"{scratch}/built", path)
    return ctypes.CDLL(str(path))


class _Event:
    """It reads the host's clock."""

    def __init__(self, enable_timing=False):
        self.time = None

    def record(self):
        self.time = time.perf_counter()

    def synchronize(self):
        pass

    def elapsed_time(self, end):
        return 1e3 * (end.time - self.time)


def _answer_for_cuda(library):
    cuda = torch.cuda
    cuda._initialized, cuda.is_available, cuda.device_count = True, lambda: True, lambda: 2
    for name in ("_exchange_device", "_maybe_exchange_device", "set_device"):
        setattr(cuda, name, lambda index: library.exchange_device(index))  # Dynamo hashes them
    cuda.current_device = lambda: library.exchange_device(-1)
    cuda.is_current_stream_capturing = lambda: _is_capturing
    cuda.is_bf16_supported = lambda *_, **__: True
    card = SimpleNamespace(name="a stand-in", major=9, minor=0, multi_processor_count=132)
    card.L2_cache_size = 2**10  # small, so that a benchmark makes few copies
    cuda._get_device_properties = lambda _: card
    # Its random numbers are the CPU's.
    cuda.get_rng_state = lambda *_: torch.get_rng_state()
    for name in ("set_rng_state", "manual_seed_all", "synchronize", "_sleep"):
        setattr(cuda, name, lambda *_: None)
    cuda.Event, cuda.graph = _Event, lambda graph: capturing()
    cuda.CUDAGraph = lambda: SimpleNamespace(replay=lambda: None)


def _emulate_triton(library):
    import emulator
    import triton

    emulator._install_driver()
    driver = triton.runtime.driver.active
    driver.get_current_device = torch.cuda.current_device
    driver.get_current_stream = library.current_stream

    class Watched(driver.launcher_cls):
        def __init__(self, source, metadata):
            super().__init__(source, metadata)
            self.name = metadata.name

        def __call__(self, *values):
            here = torch.device("cuda", torch.cuda.current_device())
            if strays := {v.device for v in emulator.tensors_in(values)} - {here}:
                raise ValueError(f"{self.name} runs on {here}, but has tensors on {strays}")
            _note("kernel", self.name, str(values[3]))
            super().__call__(*values)

    driver.launcher_cls = Watched


def install(kind="cuda", with_triton=True):
    """Without Triton, "cuda" is served by the reference, as it is on Windows."""
    import torchpersp.backends.triton as backend

    if _kept or torch.cuda.is_available() or torch.backends.mps.is_available():
        raise RuntimeError("this process already has a device")
    library = _library()
    listener = ctypes.CFUNCTYPE(ctypes.c_bool, *[ctypes.c_char_p] * 3)
    _kept.append(listener(lambda *texts: _note(*(text.decode() for text in texts))))
    library.install(kind == "cuda", _kept[0])
    if kind == "cuda":
        _answer_for_cuda(library)
        backend.INSTALLED &= with_triton
        if backend.INSTALLED:
            _emulate_triton(library)
    return torch.device(kind, 0)
