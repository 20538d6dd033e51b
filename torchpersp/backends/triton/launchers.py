"""Compiling and launching Triton kernels, for the launchers of all operators."""

import inspect
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from triton._C.libtriton import passes

from ...base.specs import Spec
from ..steps import Step, replaced, specs_in
from .core.common import Strided

THREADS = 128
# Long kernels pass this as `maxnreg`. Without it, NVIDIA's assembler spills to fit more threads.
ALL_REGISTERS = 255
Arguments = dict[str, Any]  # A kernel's arguments are passed by name.
_compiling = threading.Lock()


def _general(kind: Any, known: Any) -> tuple[Any, Any]:
    """An argument's type for Triton, without the assumptions that Triton would make about its
    value.
    """
    if isinstance(kind, tuple):
        parts = [("i32", None) if k == "constexpr" else _general(k, None) for k in kind]
        same: Any = Strided._make if isinstance(kind, Strided) else tuple
        return same(part[0] for part in parts), same(part[1] for part in parts)
    return kind, known if kind == "constexpr" else None


@lru_cache(maxsize=1024)
def generalised(specialisation: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(_general(*argument) for argument in specialisation)


class _Kernel(triton.JITFunction):
    """A kernel that is not specialised on the numbers inside tuples, which `do_not_specialize`
    misses.
    """

    def create_binder(self) -> tuple[Any, ...]:
        *others, bind = super().create_binder()

        def bind_generally(*args: Any, **named: Any) -> tuple[Any, ...]:
            bound, specialisation, options = bind(*args, **named)
            return bound, list(generalised(tuple(specialisation))), options

        return *others, bind_generally


def kernel(function: Callable[..., None]) -> triton.JITFunction:
    """Like `triton.jit`, but with one binary for all sizes, strides and addresses.

    By default Triton compiles anew whenever a number becomes 1 or a multiple of 16. That costs
    seconds for every new crop, and the guard would check a binary that no real call runs.
    """
    if triton.knobs.runtime.interpret:
        return triton.jit(function)
    parameters = inspect.signature(function).parameters.values()
    varying = [p.name for p in parameters if p.annotation is not tl.constexpr]
    return _Kernel(function, do_not_specialize=varying)


def for_gpu(named: Arguments, target: Any) -> Arguments:
    """The launch options for a GPU: `threads` becomes warps, and AMD gets no `maxnreg`."""
    # The default of this option depends on Triton's version.
    named = {"enable_fp_fusion": True} | named
    named["num_warps"] = named.pop("threads", THREADS) // target.warp_size
    if target.backend != "cuda":
        named.pop("maxnreg", None)
    return named


@contextmanager
def without_coalescing() -> Iterator[None]:
    """Leaves Triton's coalescing pass out of the kernels that this thread compiles.

    That pass widens loads and stores whose alignment it knows. It knows none in these kernels, yet
    its time grows with the cube of a kernel's length, and is most of a long one's compilation.
    """
    with _compiling:
        add_pass, thread = passes.ttgpuir.add_coalesce, threading.get_ident()
        passes.ttgpuir.add_coalesce = lambda *a: threading.get_ident() == thread or add_pass(*a)
        try:
            yield
        finally:
            passes.ttgpuir.add_coalesce = add_pass


def _compiled(kernel: triton.JITFunction, grid: tuple[int, ...], named: Arguments) -> Any:
    """Compile the kernel for the current device.

    The result takes the arguments in order, and launches.
    """
    if triton.knobs.runtime.interpret:
        kinds = [named[name] for name in kernel.arg_names]

        @np.errstate(all="ignore")  # NumPy would warn of every masked lane's NaN.
        def interpret(*values: Any) -> None:
            kernel[grid](
                *[Strided(*v) if isinstance(k, Strided) else v for k, v in zip(kinds, values)]
            )

        return interpret
    target = triton.runtime.driver.active.get_current_target()
    with without_coalescing():
        binary = kernel.warmup(grid=grid, **for_gpu(mocked(named), target))
    return binary[(*grid, 1, 1)[:3]]


def mocked(named: Arguments) -> Arguments:
    """The arguments with Triton's mock tensor in place of each spec, which is enough to compile."""
    return replaced(named, Spec, lambda spec: triton.MockTensor(spec.dtype))


def launch(kernel: triton.JITFunction, grid: tuple[int, ...], like: Tensor, **named: Any) -> Step:
    """The step that launches a kernel on the device of `like`. Preparing it compiles the kernel."""
    if math.prod(grid) == 0:
        return Step(lambda _: None, [like])
    device = like.device
    must_switch = like.is_cuda and torch.cuda.device_count() > 1
    with torch.cuda.device(device) if must_switch else nullcontext():
        start = _compiled(kernel, grid, named)
    arguments = [named[name] for name in kernel.arg_names]
    places = [
        (place, value.strides if isinstance(value, Strided) else None)
        for place, value in enumerate(arguments)
        if isinstance(value, (Spec, Strided))
    ]

    def run(*tensors: Tensor) -> None:
        values = arguments.copy()
        for (place, strides), tensor in zip(places, tensors):
            values[place] = tensor if strides is None else (tensor, strides)
        if must_switch:
            with torch.cuda.device(device):
                start(*values)
        else:
            start(*values)

    return Step(run, specs_in(*arguments))


def launch_per_item(
    kernel: triton.JITFunction, like: Tensor, threads: int = 1, sides: int = 1, **named: Any
) -> Step:
    """Launch a kernel with `threads` threads for each item of `like`, and a second grid axis of
    `sides`.
    """
    grid = math.ceil(len(like) * threads / THREADS), sides
    return launch(kernel, grid, like, **named, count=len(like), BLOCK=THREADS)


def strided(**tensors: Tensor | None) -> Arguments:
    return {name: t if t is None else Strided(t, t.stride()) for name, t in tensors.items()}


def permuted(tensor: Tensor, axes: Sequence[int]) -> Strided:
    return Strided(tensor, tuple(tensor.stride(axis) for axis in axes))
