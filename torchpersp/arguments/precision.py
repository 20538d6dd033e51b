"""Lists and integers that float32 would spoil are converted to float64 instead.

The result is then rounded to the dtype that the conventions promise, with a warning if that is too
coarse for it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..base.algebra import times, with_ones
from ..base.tracing import is_free_to_read
from .conversion import are_ready, as_geometry, leaves, unit_vertices, warn

Result = TypeVar("Result")  # a tensor, or a tuple with tensors in it
_FAR = 16  # extents from the origin, within which float32 has digits enough
_LARGE = 2**16  # for numbers that have no extent
_NOTICED = 1e-4  # of an extent


def _extent(points: Any) -> Any:
    """Of each set ``(..., N, d)``, in NumPy."""
    return np.ptp(points, axis=-2).max(-1)


def _numbers(value: Any) -> np.ndarray | None:
    """In float64, if they can be read for free."""
    if torch.compiler.is_dynamo_compiling():
        return None
    if isinstance(value, (list, tuple)) and leaves(value):
        parts = [_numbers(part) for part in value]
        return None if any(part is None for part in parts) else np.array(parts)
    if isinstance(value, Tensor):
        return value.detach().double().numpy() if is_free_to_read(value) else None
    return np.asarray(value, np.float64)


def _holds_long_integers(value: Any) -> bool:
    if isinstance(value, np.ndarray) and not torch.compiler.is_compiling():
        return value.dtype.kind in "iu" and value.dtype.itemsize >= 4  # a dtype's name is slow
    return isinstance(value, (Tensor, np.ndarray)) and str(value.dtype).endswith(("int32", "int64"))


def _is_spoiled(value: Any, are_pixels: bool, are_coefficients: bool = False) -> bool:
    is_list = isinstance(value, (list, tuple))
    if not is_list and not _holds_long_integers(value):
        return False
    numbers = _numbers(value)
    if numbers is None:
        return is_list or not are_pixels  # whole pixels are exact in float32
    if numbers.ndim < 2 or not numbers.size:
        return bool(numbers.size and np.abs(numbers).max() > _LARGE)
    with np.errstate(all="ignore"):
        if are_coefficients:
            return bool((numbers.astype("f4") != numbers).any() or np.abs(numbers).max() > _LARGE)
        return bool((np.abs(numbers).max((-2, -1)) > _FAR * _extent(numbers)).any())


def moved_by(matrix: Tensor, points: Tensor) -> Tensor:
    images = times(with_ones(points), matrix.mT)
    return images[..., :-1] / images[..., -1:]


def _warn_if_noticed(errors: Tensor, points: Tensor) -> None:
    with np.errstate(all="ignore"):
        loss = errors.abs().amax((-2, -1)).numpy() / _extent(points.numpy())
    if (worst := np.nan_to_num(loss, posinf=0).max()) > _NOTICED:
        warn(
            "these arguments give a float32 result, and so far from the origin that is off by "
            f"{worst:.2g} of its extent; pass one of them as a float64 tensor or array, as with "
            ".double()"
        )


class Rounding(NamedTuple):
    """Takes results back to float32, if `as_exact` went to float64 of its own accord."""

    is_due: bool

    def values(self, result: Result) -> Result:
        """Those that have no origin to be far from."""
        if not self.is_due:
            return result
        if isinstance(result, tuple):
            parts = [self.values(part) for part in result]
            return type(result)(*parts) if hasattr(result, "_fields") else tuple(parts)  # type: ignore[return-value]
        is_wide = isinstance(result, Tensor) and result.dtype == torch.float64
        return result.float() if is_wide else result  # type: ignore[attr-defined]

    def points(self, result: Result, company: Callable[[], Tensor] | None = None) -> Result:
        """Points, maybe with a mask. A single one is judged by the extent of its `company`."""
        if not self.is_due:
            return result
        exact: Any = result[0] if isinstance(result, tuple) else result
        if is_free_to_read(exact) and exact.numel():
            exact = exact.detach()
            around = company().detach() if company and exact.shape[-2] == 1 else exact
            _warn_if_noticed(exact.float() - exact, around)
        return self.values(result)

    def matrix(self, exact: Tensor, source: Callable[[], Tensor] | None = None) -> Tensor:
        """Judged by what it does to the points of `source`, or else to the unit cube."""
        if not self.is_due:
            return exact
        if is_free_to_read(exact) and exact.numel():
            d, matrix = exact.shape[-1] - 1, exact.detach()
            points = source().detach() if source else unit_vertices(d + 2, d, exact)
            images = moved_by(matrix, points).nan_to_num(0, 0, 0)
            rounded = moved_by(matrix.float().double(), points).nan_to_num(0, 0, 0)
            _warn_if_noticed(rounded - images, images)
        return self.values(exact)


_NONE, _DUE = Rounding(False), Rounding(True)


def as_exact(
    image: Tensor | None = None,
    called: str = "image",
    /,
    *,
    coefficients: tuple[str, ...] = (),
    **named: Any,
) -> tuple[list[Tensor], Rounding]:
    """`as_geometry`, but in float64 if float32 would spoil a list or integers among them.

    `coefficients` names the arguments that are matrices or equations, and not points.
    """
    if are_ready(values := [*named.values()], image):
        return values, _NONE
    tensors = as_geometry(image, called, **named)
    first = tensors[0]
    for (name, value), tensor in zip(named.items(), tensors):
        may_be = value is not tensor and first.dtype == torch.float32 and not first.is_mps
        if may_be and _is_spoiled(value, image is not None, name in coefficients):
            return as_geometry(first.new_empty(0, dtype=torch.float64), called, **named), _DUE
    return tensors, _NONE


def warn_if_rounded(name: str, given: Any, kept: Tensor) -> None:
    """For vertices that a module keeps."""
    if kept.dtype != torch.float32 or not _is_spoiled(given, True):
        return
    numbers = _numbers(given)
    if numbers is None:
        return
    if (np.abs(numbers.astype("f4") - numbers).max((-2, -1)) > _NOTICED * _extent(numbers)).any():
        warn(
            f"{name} is kept in float32, which rounds it visibly so far from the origin; pass it "
            "as a float64 tensor or array"
        )
