"""The GPU backend. Triton itself is imported only when a kernel is first needed."""

import os
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from . import guard

INSTALLED = find_spec("triton") is not None
WIDE = None
_PIXELS = (torch.float32, torch.float16, torch.bfloat16, torch.uint8)


def _is_interpreted() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def why_unavailable() -> str | None:
    if not INSTALLED:
        return "the triton package is not installed"
    if not torch.cuda.is_available() and not _is_interpreted():
        return "there is no GPU; TRITON_INTERPRET=1 runs its kernels on the CPU, slowly"
    return None


def serves(tensor: Tensor) -> bool:
    return tensor.is_cuda or (tensor.is_cpu and _is_interpreted())


def supports(name: str, first: Any, second: Any, *rest: Any) -> bool:
    if name == "sample":
        mode, antialias = rest[4], rest[7]
        wide_grid = second.ndim > 3 and second.dtype == torch.float64
        return first.dtype in _PIXELS and mode != "bicubic" and not antialias and not wide_grid
    if name == "invert":
        return first.shape[2] == 3
    return 2 <= (first if second is None else second).shape[2] <= 3


solve = partial(guard.forward, "solve")
invert = partial(guard.forward, "invert")
project = partial(guard.forward, "project")
sample = partial(guard.forward, "sample")
solve_backward = partial(guard.backward, "solve")
invert_backward = partial(guard.backward, "invert")
project_backward = partial(guard.backward, "project")
sample_backward = partial(guard.backward, "sample")
