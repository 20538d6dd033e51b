"""The GPU backend. An operator's kernels and launchers are in a module of its name, in any folder.

Those modules, and Triton itself, are imported only when they are first needed.
"""

import os
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

import torch
from torch import Tensor

INSTALLED = find_spec("triton") is not None
_HERE = Path(__file__).parent
_LEAST_CAPABILITY = (7, 0)


def _is_interpreted() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def why_unavailable() -> str | None:
    if not INSTALLED:
        return "the triton package is not installed"
    if not torch.cuda.is_available() and not _is_interpreted():
        return "there is no GPU; TRITON_INTERPRET=1 runs its kernels on the CPU, slowly"
    return None


def why_unsuited(device: torch.device) -> str | None:
    """Why Triton cannot run on this GPU, if so.

    Its compiler would fail only after printing all the code.
    """
    if device.type != "cuda" or torch.version.hip:
        return None
    is_old = torch.cuda.get_device_capability(device) < _LEAST_CAPABILITY
    return "Triton needs a GPU of compute capability 7.0 or more" if is_old else None


def module_of(operator: str) -> ModuleType:
    (path,) = _HERE.rglob(f"{operator}.py")
    return import_module("." + ".".join(path.with_suffix("").relative_to(_HERE).parts), __name__)


def serves(tensor: Tensor) -> bool:
    return tensor.is_cuda or (tensor.is_cpu and _is_interpreted())
