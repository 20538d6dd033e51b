"""Running a search on the host, with the C++ kernel, for tensors on another device.

A search branches on values, so on the device it would synchronise again and again.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from . import cpu
from .declaration import Declaration, Gradients
from .layout import moved
from .steps import Steps, in_torch, run_once


class OnHost:
    """Launchers that copy the arguments to the CPU and the outputs back. There is no gradient."""

    def __init__(self, operator: Declaration) -> None:
        self.operator = operator

    def _search(self, args: NamedTuple, out: NamedTuple) -> None:
        args = moved(args, torch.device("cpu"))
        found = self.operator.allocate(args)
        run_once(cpu.launchers(self.operator).forward, args, found)
        for tensor, values in zip(out, found):
            tensor.copy_(values)

    def forward(self, args: NamedTuple, out: NamedTuple) -> Steps:
        yield in_torch(self._search, args, out)

    def backward(
        self, args: NamedTuple, saved: NamedTuple, grad: Tensor, grads: Gradients
    ) -> Steps:
        raise TypeError(f"{self.operator.name} is a search, and has no gradient")
