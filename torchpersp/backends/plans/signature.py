"""All that a function can learn about its arguments without reading a tensor's values."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import Parameter

_EXACT = frozenset({int, bool, str, type(None)})
_LONGEST_LIST, _LARGEST_ARRAY = 64, 256  # they count by value, and larger ones seldom repeat
HOLE = object()  # where a tensor was


class Unplannable(Exception):
    """The call can only take the general path."""


def signature_of(values: Iterable[Any], tensors: list[Tensor]) -> tuple[Any, ...]:
    """It also appends the tensors that it meets to `tensors`."""
    key: list[Any] = []
    for v in values:
        kind = type(v)
        if kind is Tensor or kind is Parameter:
            tensors.append(v)
            try:
                key += v.shape, v.stride(), v.dtype, v.device, v.requires_grad, v.is_neg()
            except RuntimeError:  # sparse or nested
                raise Unplannable from None
        elif kind in _EXACT:
            key += kind, v
        elif kind is float:
            key += kind, v.hex()  # or 0.0 would equal -0.0, and NaN nothing
        elif (kind is list or isinstance(v, tuple)) and len(v) <= _LONGEST_LIST:
            key += kind, signature_of(v, tensors)
        elif (kind is np.ndarray or isinstance(v, np.number)) and v.size <= _LARGEST_ARRAY:
            key += kind, v.dtype, v.shape, v.tobytes()
        else:
            raise Unplannable
    return tuple(key)


def has_plain_memory(tensor: Tensor) -> bool:
    """Whether its address and strides tell all, as a recording takes for granted."""
    return (tensor.is_cpu or tensor.is_cuda) and not (tensor.is_neg() or tensor.is_conj())


def with_tensors(value: Any, replace: Callable[[Any], Any]) -> Any:
    """A copy with each tensor or hole replaced, in the order of `signature_of`."""
    if value is HOLE or isinstance(value, Tensor):
        return replace(value)
    if isinstance(value, dict):
        return {name: with_tensors(part, replace) for name, part in value.items()}
    if isinstance(value, (list, tuple)):
        parts = [with_tensors(part, replace) for part in value]
        return value._make(parts) if hasattr(value, "_make") else type(value)(parts)
    return value.copy() if isinstance(value, np.ndarray) else value


def filled(form: Any, tensors: Iterable[Tensor]) -> Any:
    remaining = iter(tensors)
    return with_tensors(form, lambda _: next(remaining))


def emptied(value: Any) -> tuple[Any, list[Tensor]]:
    """Its form, with holes, and the tensors that fill them."""
    tensors: list[Tensor] = []

    def take(tensor: Tensor) -> object:
        tensors.append(tensor)
        return HOLE

    return with_tensors(value, take), tensors
