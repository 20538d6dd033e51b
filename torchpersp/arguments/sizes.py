"""The sizes of images and volumes, as users give them."""

import operator
import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..base.batches import Shape, count_of

Size: TypeAlias = Sequence[int] | Tensor | np.ndarray


def as_size(name: str, size: Size, d: int | None = None) -> tuple[int, ...]:
    """``(height, width)`` or ``(depth, height, width)`` as positive integers."""
    sides = size.tolist() if isinstance(size, (Tensor, np.ndarray)) else size
    if not isinstance(sides, (list, tuple)) or len(sides) not in ((2, 3) if d is None else (d,)):
        forms = {2: "(height, width)", 3: "(depth, height, width)"}
        wanted = " or ".join(forms.values()) if d is None else forms[d]
        raise ValueError(f"{name} must be {wanted}, not {size!r}")
    if torch.compiler.is_compiling():
        return tuple(sides)
    whole = True
    for side in sides:
        if type(side) is int and 0 < side < 2**31:
            continue
        whole = whole and isinstance(side, (int, torch.SymInt))
        if isinstance(side, (bool, str, type(None))) or not side > 0 or side % 1 != 0:
            raise ValueError(f"{name} must hold positive whole numbers, not {size!r}; round it")
        if side >= 2**31:
            raise ValueError(f"{name} {tuple(sides)} is too large: a side must be below 2**31")
    return tuple(sides) if whole else tuple(int(side) for side in sides)


def frozen_size(name: str, size: Any) -> Any:
    """A size or None, in a form that can be a cache key.

    It is checked when the call is prepared.
    """
    if size is None:
        return None
    if isinstance(size, (tuple, list)):
        for side in size:
            # True equals 1, so it would find the cache entry for 1 and escape the check.
            if type(side) is not int:
                return as_size(name, size)
        return tuple(size)
    return as_size(name, size)


def as_side(name: str, side: Any) -> int:
    try:
        return as_size(name, (side, 1))[0]
    except ValueError:
        raise ValueError(
            f"{name} must be a positive whole number below 2**31, not {side!r}"
        ) from None


def as_count(name: str, count: Any) -> int:
    """Check that the count is a whole number, which may be 0, and return it as an int."""
    if isinstance(count, (bool, float)) or not hasattr(count, "__index__") or count < 0:
        raise ValueError(f"{name} must be a whole number, 0 or more, not {count!r}")
    return operator.index(count)


def _host_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no `sysconf`.
        return 2**40


_HOST_MEMORY = _host_memory()


def check_fits(shape: Shape, like: Tensor) -> None:
    """Refuse an output that no allocation could hold, before any work is done."""
    if torch.compiler.is_compiling():
        return
    needed = count_of(shape) * like.element_size()
    if needed > (_HOST_MEMORY if like.is_cpu else 2**40):
        raise ValueError(
            f"the output size is too large: shape {tuple(shape)} needs {needed / 2**30:,.0f} GiB "
            "of memory. Take the batch in parts; or check the size, which is in pixels and has no "
            "bound near a horizon"
        )
