"""Tensors without their values, for the code that prepares a call."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .tracing import empty_on_cpu

# This stands for the spec of a tensor whose layout is not known until the call runs.
UNKNOWN: Any = ...
_CPU = torch.device("cpu")


class Spec:
    """A tensor's shape, dtype, device and strides.

    It answers the same questions about them as a tensor does, so code that checks arguments or lays
    out results is written for tensors and takes either. Asking it for a value is an error.
    """

    __slots__ = ("device", "dtype", "ndim", "shape", "strides")

    def __init__(
        self,
        shape: Sequence[int],
        dtype: torch.dtype,
        device: torch.device,
        strides: tuple[int, ...],
    ) -> None:
        self.shape, self.dtype, self.device, self.strides = tuple(shape), dtype, device, strides
        self.ndim = len(shape)

    @staticmethod
    def of(tensor: Tensor) -> "Spec":
        return Spec(tensor.shape, tensor.dtype, tensor.device, tensor.stride())

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        return True  # Otherwise Python would ask `__len__`, and an empty batch would be false.

    @property
    def is_cpu(self) -> bool:
        # The first test is much the quicker.
        return self.device == _CPU or self.device.type == "cpu"

    @property
    def is_cuda(self) -> bool:
        return self.device.type == "cuda"

    @property
    def is_meta(self) -> bool:
        return self.device.type == "meta"

    def stride(self, axis: int | None = None) -> Any:
        return self.strides if axis is None else self.strides[axis]

    def is_floating_point(self) -> bool:
        return self.dtype.is_floating_point

    def element_size(self) -> int:
        return self.dtype.itemsize

    def numel(self) -> int:
        return math.prod(self.shape)

    def new_empty(self, shape: Sequence[int], dtype: torch.dtype | None = None) -> "Spec":
        return Spec(shape, dtype or self.dtype, self.device, dense_strides(shape))

    def new_empty_strided(
        self, shape: Sequence[int], strides: Sequence[int], dtype: torch.dtype | None = None
    ) -> "Spec":
        return Spec(shape, dtype or self.dtype, self.device, tuple(strides))

    def maker(self) -> Callable[[], Tensor]:
        """A function that allocates such a tensor."""
        if self.is_cpu:
            return partial(empty_on_cpu, self.shape, self.strides, self.dtype)
        kind: dict[str, Any] = {"dtype": self.dtype, "device": self.device}
        return partial(torch.empty_strided, self.shape, self.strides, **kind)

    def view_of(self, tensor: Tensor) -> Tensor:
        """View a tensor with this spec's shape.

        It may have been allocated with other batch dimensions.
        """
        return tensor if tensor.shape == self.shape else tensor.as_strided(self.shape, self.strides)


class Constant(Spec):
    """The spec of a small tensor that is the same in every call. It holds that tensor."""

    __slots__ = ("tensor",)

    def __init__(self, tensor: Tensor) -> None:
        super().__init__(tensor.shape, tensor.dtype, tensor.device, tensor.stride())
        self.tensor = tensor

    def maker(self) -> Callable[[], Tensor]:
        return lambda: self.tensor


def dense_strides(shape: Sequence[int], last: int = 1) -> tuple[int, ...]:
    """The strides of a contiguous tensor, scaled so that the last axis has the stride `last`."""
    strides = []
    for side in shape[::-1]:
        strides.append(last)
        last = last * side
    return tuple(strides[::-1])


def is_dense(tensor: Tensor, first: int = 0) -> bool:
    """Whether its axes from `first` on are contiguous."""
    shape, strides = tensor.shape[first:], tensor.stride()[first:]
    return all(side < 2 or a == b for side, a, b in zip(shape, strides, dense_strides(shape)))
