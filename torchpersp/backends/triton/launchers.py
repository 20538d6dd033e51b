"""What the launchers share."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ...base.recorder import active_recorder, unrecorded
from ..declaration import Gradients
from ..layout import as_dtype

THREADS = 128
# As `maxnreg`, for long kernels. Without it NVIDIA's assembler spills, to fit more threads.
ALL_REGISTERS = 255
Arguments = dict[str, Any]  # a kernel's, by name


def _general(kind: Any, known: Any) -> tuple[Any, Any]:
    """An argument's type for Triton, and what that would assume of its value: now nothing."""
    if isinstance(kind, tuple):
        parts = [("i32", None) if k == "constexpr" else _general(k, None) for k in kind]
        return tuple(part[0] for part in parts), tuple(part[1] for part in parts)
    return kind, known if kind == "constexpr" else None


@lru_cache(maxsize=1024)
def generalised(specialisation: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(_general(*argument) for argument in specialisation)


class _Kernel(triton.JITFunction):
    """`do_not_specialize` stops at a tuple, so this sees to the numbers in one."""

    def create_binder(self) -> tuple[Any, ...]:
        *others, bind = super().create_binder()

        def bind_generally(*args: Any, **named: Any) -> tuple[Any, ...]:
            bound, specialisation, options = bind(*args, **named)
            return bound, list(generalised(tuple(specialisation))), options

        return *others, bind_generally


def kernel(function: Callable[..., None]) -> triton.JITFunction:
    """`triton.jit`, with one binary for all sizes, strides and addresses.

    By default each number that is 1 or a multiple of 16 asks for another. That costs seconds for
    every new crop, and the guard would try a binary that no real call runs.
    """
    if triton.knobs.runtime.interpret:
        return triton.jit(function)
    parameters = inspect.signature(function).parameters.values()
    varying = [p.name for p in parameters if p.annotation is not tl.constexpr]
    return _Kernel(function, do_not_specialize=varying)


def for_gpu(named: Arguments, is_amd: bool) -> Arguments:
    """With `threads` as warps, which are twice as wide on AMD's; and those take no `maxnreg`."""
    named = dict(named, enable_fp_fusion=True)  # the default depends on Triton's version
    named["num_warps"] = named.pop("threads", THREADS) // (64 if is_amd else 32)
    if is_amd:
        named.pop("maxnreg", None)
    return named


def _on_device(launch: Callable[..., None], device: torch.device) -> Callable[..., None]:
    def switched(*args: Any) -> None:
        with torch.cuda.device(device):
            launch(*args)

    return switched if device.type == "cuda" and torch.cuda.device_count() > 1 else launch


def launch(kernel: triton.JITFunction, grid: tuple[int, ...], like: Tensor, **named: Any) -> None:
    if math.prod(grid) == 0:
        return
    # The interpreter computes with NumPy, which would warn of every masked lane's NaN.
    context: AbstractContextManager
    context = torch.cuda.device(like.device) if like.is_cuda else np.errstate(all="ignore")
    recorder = active_recorder()
    with context, unrecorded():
        binary = kernel[grid](**for_gpu(named, bool(torch.version.hip)))
        if recorder is not None and binary is None:
            recorder.refusal = "its kernels are interpreted"
        elif recorder is not None:
            again = _on_device(binary[(*grid, 1, 1)[:3]], like.device)
            recorder.add_launch(again, [named[name] for name in kernel.arg_names])


def launch_per_item(
    kernel: triton.JITFunction, like: Tensor, threads: int = 1, sides: int = 1, **named: Any
) -> None:
    """A kernel that gives each of `like`'s items some threads, in each of `sides` programs."""
    grid = math.ceil(len(like) * threads / THREADS), sides
    launch(kernel, grid, like, **named, count=len(like), BLOCK=THREADS)


def strided(**tensors: Tensor | None) -> Arguments:
    """Each tensor under its name, and its strides under that name and ``_strides``."""
    strides = {f"{name}_strides": t if t is None else t.stride() for name, t in tensors.items()}
    return {**tensors, **strides}


@contextmanager
def accumulating(
    grads: Gradients, added: Mapping[str, torch.dtype], parts: Mapping[str, int]
) -> Iterator[Gradients]:
    """Where a kernel leaves these gradients. They reach `grads` when the block ends.

    Those in `added` start at zero, in the dtype given. Those in `parts` have so many for each item.
    """
    sums = dict(grads)
    for name, tensor in grads.items():
        if name in added:
            sums[name] = as_dtype(tensor, added[name]).zero_()
        elif parts.get(name, 1) != 1:
            sums[name] = tensor.new_empty(len(tensor), parts[name], *tensor.shape[1:])
    yield sums
    for name, tensor in grads.items():
        if sums[name].ndim > tensor.ndim:
            torch.sum(sums[name], 1, out=tensor)
        elif sums[name] is not tensor:
            tensor.copy_(sums[name])
