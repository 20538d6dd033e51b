"""Small constant tensors, made once for each device, and never inside a CUDA graph."""

import threading
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, wraps
from typing import Any, cast

import torch
from torch import Tensor

from .tracing import Maker, is_capturing, is_eager

_captured: dict[int, Tensor] = {}
_MOST_KEPT = 4096  # A user's list is cached if it has at most this many numbers.


class _Thread(threading.local):
    in_operator = False  # This is true inside a registered operator on an accelerator.


_thread = _Thread()


def may_be_in_cuda_graph() -> bool:
    """Whether a CUDA graph may own new tensors.

    Then none may be cached, or copied from the host.
    """
    return _thread.in_operator or is_capturing()


def keeping_nothing(implementation: Callable[..., Any]) -> Callable[..., Any]:
    """Stop a registered operator's implementation from caching tensors on an accelerator.

    torch.compile may warm it up in the memory pool of a CUDA graph, which would then own them.
    """

    def wrapper(*args: Any) -> Any:
        before = _thread.in_operator
        _thread.in_operator = not next(a for a in args if isinstance(a, Tensor)).is_cpu
        try:
            return implementation(*args)
        finally:
            _thread.in_operator = before

    return wrapper


def cached_when_eager(make: Maker) -> Maker:
    """Keep the small constant tensors that `make` builds, so that a call launches nothing for them.

    Callers must not write to the result, nor hand it to users.
    """

    @lru_cache(maxsize=256)
    def slot_for(*args: Hashable) -> list[Tensor]:
        return []

    @wraps(make)
    def wrapper(*args: Hashable) -> Tensor:
        if not is_eager():
            return make(*args)
        slot = slot_for(*args)
        if not slot:
            if may_be_in_cuda_graph():
                return make(*args)
            with torch.inference_mode(False):
                slot.append(make(*args))
        tensor = slot[0]
        if tensor.is_cuda and is_capturing():
            # The graph keeps its address, so it must outlive the cache.
            _captured[id(tensor)] = tensor
        return tensor

    return cast(Maker, wrapper)


def _filled(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Build a tensor by filling in each number on the device, with no copy from the host."""
    if not isinstance(values, tuple):
        return torch.full((), values, dtype=dtype, device=device)
    if not values:
        return torch.empty(0, dtype=dtype, device=device)
    return torch.stack([_filled(part, dtype, device) for part in values])


def _on_device(values: Hashable, dtype: torch.dtype, device: torch.device) -> Tensor:
    if is_eager() and device.type != "cpu" and may_be_in_cuda_graph():
        return _filled(values, dtype, device)
    return torch.tensor(values, dtype=dtype, device=device)


@cached_when_eager
def constant(values: Hashable, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A number, or nested tuples of numbers, as a tensor that nobody may write to."""
    return _on_device(values, dtype, device)


# This is a second cache, so that users' numbers do not push out our own.
_given = cached_when_eager(_on_device)


def _frozen(values: Any) -> Hashable:
    if type(values) in (int, float) or isinstance(values, str) or not isinstance(values, Sequence):
        return values
    return tuple([_frozen(part) for part in values])


def from_numbers(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Like `torch.tensor`, but a short list is copied to its device only the first time."""
    count, first = 1, values
    while isinstance(first, (list, tuple)) and first:
        count, first = count * len(first), first[0]
    if not is_eager() or type(first) not in (int, float) or count > _MOST_KEPT:
        return torch.tensor(values, dtype=dtype, device=device)
    return _given(_frozen(values), dtype, device).clone()
