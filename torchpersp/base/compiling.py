"""Keeping a function out of the sight of `torch.compile`."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, cast

import torch
from torch import Tensor
from torch.compiler import is_compiling

from .small_tensors import keeping_nothing
from .tracing import Maker, needs_plain_torch


def opaque_when_compiled(name: str, fake: Callable[..., Tensor]) -> Callable[[Maker], Maker]:
    """Keep torch.compile out of a function of tensors that needs no gradient.

    That suits a long search, which unrolled would take minutes to compile and could not stop early.
    `fake` allocates a contiguous result.
    """

    def decorate(function: Maker) -> Maker:
        arguments = ", ".join(f"Tensor {p}" for p in inspect.signature(function).parameters)
        torch.library.define(f"torchpersp::{name}", f"({arguments}) -> Tensor")
        implementation = keeping_nothing(lambda *tensors: function(*tensors).contiguous())
        torch.library.impl(f"torchpersp::{name}", "default", implementation)
        torch.library.register_fake(f"torchpersp::{name}", fake)
        registered = getattr(torch.ops.torchpersp, name)

        @wraps(function)
        def wrapper(*tensors: Tensor) -> Tensor:
            hidden = is_compiling() and not needs_plain_torch()
            return (registered if hidden else function)(*(t.detach() for t in tensors))

        return cast(Maker, wrapper)

    return decorate


def outside_compiled_graphs(function: Maker) -> Maker:
    """Like `torch.compiler.disable`, but without importing the compiler, which takes seconds."""

    @wraps(function)
    def wrapper(*args: Any, **named: Any) -> Any:
        return (torch.compiler.disable(function) if is_compiling() else function)(*args, **named)

    return cast(Maker, wrapper)
