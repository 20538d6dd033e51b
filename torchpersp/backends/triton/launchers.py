"""What the launchers share."""

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from ..declaration import Gradients
from ..layout import as_dtype

THREADS = 128
# As `maxnreg`, for long kernels. Without it NVIDIA's assembler spills, to fit more threads.
ALL_REGISTERS = 255
Arguments = dict[str, Any]  # a kernel's, by name


def for_gpu(named: Arguments, is_amd: bool) -> Arguments:
    """With `threads` as warps, which are twice as wide on AMD's; and those take no `maxnreg`."""
    named = dict(named)
    if "threads" in named:
        named["num_warps"] = named.pop("threads") // (64 if is_amd else 32)
    if is_amd:
        named.pop("maxnreg", None)
    return named


def launch(kernel: triton.JITFunction, grid: tuple[int, ...], like: Tensor, **named: Any) -> None:
    if math.prod(grid) == 0:
        return
    # The interpreter computes with NumPy, which would warn of every masked lane's NaN.
    context: AbstractContextManager
    context = torch.cuda.device(like.device) if like.is_cuda else np.errstate(all="ignore")
    with context:
        kernel[grid](**for_gpu(named, bool(torch.version.hip)))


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
