"""Runs compiled Triton kernels on CPU tensors, with no GPU.

Triton's own JIT, compiler, assembler and launcher run. Only the driver is replaced, by one that
executes the PTX and checks every address and barrier. It does not model the assembler, caches,
true concurrency, flushed subnormals or the last bits of approximate instructions, and it gives no
timing. It needs Linux and a C++20 compiler.
"""

import ctypes
import hashlib
import math
import os
import re
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch

import torchpersp.backends.triton as backend

from .ptx import Kernel

HERE = Path(__file__).parent
CAPABILITY = divmod(int(os.environ.get("TORCHPERSP_EMULATED_SM", "90")), 10)
SHARED_MEMORY = 48 * 1024  # what every NVIDIA GPU gives a program


@dataclass
class Settings:
    reversed: bool = False  # the order of the programs, and of the warps in each
    dry: bool = False  # launch, but execute nothing
    checked: bool = True  # tell the driver where the tensors lie; a dry run need not


class Launch(NamedTuple):
    kernel: Kernel
    programs: int
    warps: int  # in each


settings = Settings()
loaded: list[Kernel] = []  # every binary so far
launched: list[Launch] = []  # since `executed` began


@cache
def _library():
    sources = sorted([*HERE.glob("*.h"), *HERE.glob("*.cpp")])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    folder = HERE.parents[1] / "build" / "emulator" / digest[:16]
    path = folder / "libcuda.so.1"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:  # other processes may build too
            flags = "-std=c++20 -O1 -fwrapv -ffp-contract=off -fno-strict-aliasing -shared -fPIC"
            names = [HERE / "driver.cpp", f"-Wl,-soname,{path.name}", "-o", f"{scratch}/built"]
            subprocess.run([os.environ.get("CXX", "c++"), *flags.split(), *names], check=True)
            os.replace(f"{scratch}/built", path)
    library = ctypes.CDLL(str(path), ctypes.RTLD_GLOBAL)
    library.find_handler.restype, library.last_fault.restype = ctypes.c_void_p, ctypes.c_char_p
    return library, folder


def tensors_in(arguments):
    """A kernel takes a tensor alone, or in a tuple with its strides."""
    firsts = (value[0] if isinstance(value, tuple) and value else value for value in arguments)
    return [value for value in firsts if isinstance(value, torch.Tensor)]


def _checked(launcher, library):
    class Checked(launcher):
        def __init__(self, source, metadata):
            super().__init__(source, metadata)
            self.warps = metadata.num_warps

        def __call__(self, *values):
            if not settings.checked:
                library.prepare_launch(None, 0, False, settings.dry)
                return super().__call__(*values)
            storages = [tensor.untyped_storage() for tensor in tensors_in(values)]
            ends = [end for s in storages for end in (s.data_ptr(), s.data_ptr() + s.nbytes())]
            regions = (ctypes.c_uint64 * len(ends))(*ends)
            library.prepare_launch(regions, len(storages), settings.reversed, settings.dry)
            super().__call__(*values)
            kernel = next(k for k in loaded if k.address == values[4])
            launched.append(Launch(kernel, math.prod(values[:3]), self.warps))
            if fault := library.last_fault():
                raise RuntimeError(f"{kernel.name}: {fault.decode()}")

    return Checked


@cache
def _install_driver():
    import triton
    from triton.backends.nvidia.driver import CudaDriver

    library, folder = _library()
    triton.knobs.nvidia.libcuda_path = str(folder)

    def decode(module, function, name, files, digest):
        (path,) = (path for file, path in files.items() if file.endswith(".ptx"))
        loaded.append(Kernel(Path(path).read_text(), library.find_handler))
        loaded[-1].path = path

    triton.knobs.runtime.kernel_load_start_hook.add(decode)
    driver = CudaDriver()
    driver.launcher_cls = _checked(driver.launcher_cls, library)
    driver.get_current_device, driver.get_current_stream = lambda: 0, lambda device: 0
    driver.get_device_capability = lambda device: CAPABILITY
    driver.utils.get_device_properties = lambda device: {"max_shared_mem": SHARED_MEMORY}
    driver.utils.load_binary = lambda *_: (1, loaded[-1].address, 0, 0, 1024)
    driver.utils.unload_module = lambda module: None
    triton.runtime.driver.set_active(driver)


@contextmanager
def emulating(**chosen):
    """Lets `use_backend("triton")` take CPU tensors. The keywords are those of `Settings`."""
    global settings
    _install_driver()
    before = settings, backend._is_interpreted
    settings, backend._is_interpreted = Settings(**chosen), lambda: True
    try:
        yield
    finally:
        settings, backend._is_interpreted = before


class Counts(NamedTuple):
    """Over all threads. An instruction counts even where its guard is false."""

    instructions: float
    float64: float
    divisions: float  # of integers
    waits: float  # barriers and shuffles
    sectors: float  # of 32 bytes, that each warp's loads and stores touch
    least_sectors: float  # the different ones among those, in each launch
    atomics: float  # only those whose guard is true


KINDS = (
    r"(?!ld\.param)",
    r"(add|sub|mul|fma|div|rcp|sqrt|cvt|setp|min|max)\..*f64",
    r"(div|rem)\.[su]",
    r"bar|shfl|redux",
)


def _memory_counts():
    counts = (ctypes.c_uint64 * 3)()
    _library()[0].memory_counts(counts)
    return list(counts)


def executed(call):
    """What a call executes, once its kernels have had their trials."""
    call()
    for kernel in loaded:
        kernel.executions[:] = 0
    launched.clear()
    before = _memory_counts()
    call()
    done = [(o, int(n)) for k in loaded for o, n in zip(k.opcodes, k.executions) if n]
    counts = (sum(n for opcode, n in done if re.match(kind, opcode)) for kind in KINDS)
    return Counts(*counts, *(b - a for a, b in zip(before, _memory_counts())))
