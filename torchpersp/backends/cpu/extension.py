"""Loads the compiled kernels, if there are any, and gives them torch's threads."""

import ctypes
import sys
import warnings
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..._version import __version__
from ...base.tracing import TORCH_LIBRARY
from ..declaration import Gradients
from ..steps import Step


def _load() -> Any:
    name = f"{__package__}._kernels"
    spec = find_spec(name)
    if spec is None and (Path(__file__).parents[3] / "CMakeLists.txt").exists():
        # Python that was started in a checkout imports the source, but pip put the kernels
        # elsewhere.
        installed = [str(Path(root, *__package__.split("."))) for root in sys.path]
        spec = PathFinder.find_spec(name, installed)
    if spec is None or spec.loader is None:
        raise ImportError("torchpersp was installed without its C++ kernels")
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    if module.version != __version__:
        raise ImportError(f"the C++ kernels are from torchpersp {module.version}")
    if not module.instruction_sets():
        raise ImportError("the C++ kernels were built for a processor with AVX2, which this lacks")
    # A second OpenMP runtime would crash on macOS and hang after fork, so borrow torch's.
    parallel_for = getattr(ctypes.CDLL(TORCH_LIBRARY), "torch_parallel_for", None)
    if parallel_for is None:
        warnings.warn("torch_parallel_for is missing; torchpersp uses one thread", stacklevel=1)
    module.connect(torch, ctypes.cast(parallel_for or 0, ctypes.c_void_p).value or 0)
    return module


try:
    kernels, _problem = _load(), None
except ImportError as error:
    kernels, _problem = None, f"{error}; install it again where GCC or Clang is present"
_warned = False


def job(name: str, *tuples: NamedTuple, **named: object) -> Step:
    """The step that runs a C++ job.

    It takes the fields that it knows from the tuples, and all keywords.
    """
    return Step(*getattr(kernels, name)(*tuples, **named))


def of_inputs(grads: Gradients) -> Gradients:
    """The gradients under the names that the C++ jobs use: `grad_image` for `image`."""
    return {"grad_" + name: tensor for name, tensor in grads.items()}


def why_unavailable() -> str | None:
    return _problem


def is_built_or_warn() -> bool:
    global _warned
    if _problem is not None and not _warned and not torch.compiler.is_compiling():
        _warned = True
        message = f"{_problem}. Using the slower reference backend."
        warnings.warn(message, stacklevel=1)
    return _problem is None
