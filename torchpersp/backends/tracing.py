"""What torch is doing with the current call: running it, transforming it, or recording it."""

import inspect
from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active, _is_tracing, _len_torch_dispatch_stack
from torch.autograd import forward_ad
from torch.compiler import is_compiling, is_exporting

PLAIN_TYPES = (Tensor, torch.nn.Parameter)
Maker = TypeVar("Maker", bound=Callable[..., Tensor])
_captured: dict[int, Tensor] = {}


def is_eager() -> bool:
    """Whether operations simply run, with at most reverse-mode autograd watching."""
    return not (
        is_compiling()
        or _are_functorch_transforms_active()
        or _len_torch_dispatch_stack()
        or _is_tracing()
        or forward_ad._current_level >= 0
    )


def is_recording_for_export() -> bool:
    """Whether the graph being recorded has to run without this package."""
    return is_exporting() or (not is_compiling() and _is_tracing())


def needs_plain_torch() -> bool:
    """Whether a registered operator would give a wrong derivative, or could not be exported."""
    if is_recording_for_export() or forward_ad._current_level >= 0:
        return True
    if not _are_functorch_transforms_active():
        return False
    if is_compiling():
        return True
    functorch = torch._C._functorch
    stack = functorch.get_interpreter_stack()
    return any(level.key() != functorch.TransformType.Vmap for level in stack)


def can_read(tensor: Tensor) -> bool:
    """Whether Python may branch on the tensor's values. On an accelerator that synchronises."""
    return is_eager() and type(tensor) in PLAIN_TYPES and not tensor.is_meta


def is_free_to_read(tensor: Tensor) -> bool:
    """Whether Python may branch on the tensor's values without waiting for a device."""
    return tensor.is_cpu and can_read(tensor)


def cached_when_eager(make: Maker) -> Maker:
    """Keep the small constant tensors that `make` builds, so that a call launches nothing for them.

    Callers must not write to the result, nor hand it to users.
    """

    @lru_cache(maxsize=256)
    def cached(*args: Hashable) -> Tensor:
        with torch.inference_mode(False):
            return make(*args)

    @wraps(make)
    def wrapper(*args: Any) -> Tensor:
        if not is_eager():
            return make(*args)
        tensor = cached(*args)
        if tensor.is_cuda and is_capturing():
            _captured[id(tensor)] = (
                tensor  # the graph keeps its address, so it must outlive the cache
            )
        return tensor

    return cast(Maker, wrapper)


def opaque_when_compiled(name: str, fake: Callable[..., Tensor]) -> Callable[[Maker], Maker]:
    """Keep torch.compile out of a function of tensors that needs no gradient.

    That suits a long search, which unrolled would take minutes to compile and could not stop early.
    `fake` allocates a contiguous result.
    """

    def decorate(function: Maker) -> Maker:
        arguments = ", ".join(f"Tensor {p}" for p in inspect.signature(function).parameters)
        torch.library.define(f"torchpersp::{name}", f"({arguments}) -> Tensor")
        torch.library.impl(f"torchpersp::{name}", "default", lambda *a: function(*a).contiguous())
        torch.library.register_fake(f"torchpersp::{name}", fake)
        registered = getattr(torch.ops.torchpersp, name)

        @wraps(function)
        def wrapper(*tensors: Tensor) -> Tensor:
            hidden = is_compiling() and not needs_plain_torch()
            return (registered if hidden else function)(*(t.detach() for t in tensors))

        return cast(Maker, wrapper)

    return decorate


def is_capturing() -> bool:
    """Whether a CUDA graph is being recorded."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


@cached_when_eager
def constant(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A number, or nested tuples of numbers, as a tensor that nobody may write to."""
    return torch.tensor(values, dtype=dtype, device=device)
