"""Computing in float64 for lists and integers that float32 would spoil.

The result is then rounded to the float32 that the conventions promise, unless that would spoil it
too. One rule decides: rounding must move no point by over a ten-thousandth of the points' extent.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..base.algebra import times, with_ones
from ..base.tracing import can_read, is_capturing, is_free_to_read
from .conversion import are_ready, as_geometry, leaves, unit_vertices

Result = TypeVar("Result")  # a tensor, or a tuple with tensors in it
# float32 is enough for points that lie within this many of their extents from the origin.
_FAR = 16
# It is enough for exact numbers up to this size that are not points, and so have no extent.
_LARGE = 2**16
_NOTICED = 1e-4  # Rounding may move a point by this fraction of the points' extent.
_ROUNDING = 2.0**-24  # float32's greatest relative error
# This is assumed for the side of what a matrix is applied to, where that is unknown.
_USUAL_SIDE = 1000


def _numbers(value: Any) -> np.ndarray | None:
    """The value as a float64 array, or None if reading it would wait or break a graph."""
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
        # This avoids the dtype's name, which is slow to get.
        return value.dtype.kind in "iu" and value.dtype.itemsize >= 4
    return isinstance(value, (Tensor, np.ndarray)) and str(value.dtype).endswith(("int32", "int64"))


def _needs_float64(value: Any, are_pixels: bool, are_coefficients: bool) -> bool:
    is_list = isinstance(value, (list, tuple))
    if not is_list and not _holds_long_integers(value):
        return False
    numbers = _numbers(value)
    if numbers is None:
        return is_list or not are_pixels  # Whole pixel coordinates are exact in float32.
    if not numbers.size:
        return False
    with np.errstate(all="ignore"):
        if are_coefficients or numbers.ndim < 2:
            return bool((numbers.astype("f4") != numbers).any() or np.abs(numbers).max() > _LARGE)
        return bool((np.abs(numbers).max((-2, -1)) > _FAR * np.ptp(numbers, axis=-2).max(-1)).any())


def moved_by(matrix: Tensor, points: Tensor) -> Tensor:
    images = times(with_ones(points), matrix.mT)
    return images[..., :-1] / images[..., -1:]


def _is_noticed(exact: Tensor, rounded: Tensor, around: Tensor | None = None) -> bool:
    """Whether rounding moved points ``(..., N, d)`` too far for their extent, or for that of
    `around`.
    """
    finite = (exact if around is None else around).nan_to_num(torch.nan, torch.nan, torch.nan)
    highest, lowest = finite.nan_to_num(-torch.inf), finite.nan_to_num(torch.inf)
    extent = (highest.amax(-2) - lowest.amin(-2)).amax(-1)
    errors = (rounded - exact).nan_to_num(0, 0, 0).abs().amax((-2, -1))
    return bool((errors > _NOTICED * extent.where(extent > 0, _USUAL_SIDE)).any())


def _spoils_matrix(matrix: Tensor, source: Tensor | None) -> bool:
    """Whether rounding a matrix to float32 would move the images of the `source` points too far.

    Without those, it is tried on an image of the usual size, as the map's input and as its output.
    """
    if source is not None:
        return _is_noticed(moved_by(matrix, source), moved_by(matrix.float().double(), source))
    d = matrix.shape[-1] - 1
    usual = _USUAL_SIDE * unit_vertices(d + 2, d, matrix)
    back = moved_by(torch.linalg.inv_ex(matrix).inverse, usual)
    return _spoils_matrix(matrix, usual) or _spoils_matrix(matrix, back)


def _is_far(value: Any, are_coefficients: bool) -> bool | None:
    """Whether this argument is too large for a float32 result; None if it cannot be read."""
    if leaves(value):
        numbers = _numbers(value)
        if numbers is None:
            return None
        value = numbers.tolist()
    rows = [value]
    while rows[0] and isinstance(rows[0][0], (list, tuple)):
        rows = [row for part in rows for row in part]
    largest = max([0, *[abs(number) for row in rows for number in row]])
    if not are_coefficients and len(rows) > 1:
        extent = max([max(column) - min(column) for column in zip(*rows)], default=0)
        return largest * _ROUNDING > _NOTICED * (extent or _USUAL_SIDE)
    is_matrix = len(rows) == len(rows[0]) > 1 and not torch.compiler.is_compiling()
    if is_matrix and largest <= _LARGE:
        return _spoils_matrix(torch.tensor(rows, dtype=torch.float64, device="cpu"), None)
    return largest > _LARGE


class Rounding(NamedTuple):
    """Rounds results back to float32, if `as_exact` chose float64 without being asked.

    There is a method for each kind of result. Most keep float64 if rounding would spoil the result.
    """

    causes: Sequence[tuple[Any, bool]]
    """The arguments that needed float64, each with whether it holds coefficients and not points."""

    def values(self, result: Result) -> Result:
        """Round results that do not depend on the origin, such as areas. That is always safe."""
        if not self.causes:
            return result
        if isinstance(result, tuple):
            parts = [self.values(part) for part in result]
            return type(result)(*parts) if hasattr(result, "_fields") else tuple(parts)  # type: ignore[return-value]
        is_wide = isinstance(result, Tensor) and result.dtype == torch.float64
        return result.float() if is_wide else result  # type: ignore[attr-defined]

    def points(self, result: Result, company: Callable[[], Tensor] | None = None) -> Result:
        """Round points, which may be the first entry of a tuple.

        A single point has no extent, so it is judged by that of the points that `company` returns.
        """

        def spoils(exact: Tensor) -> bool:
            around = company().detach() if company and exact.shape[-2] == 1 else None
            return _is_noticed(exact, exact.float().double(), around)

        return self._unless(spoils, result) if self.causes else result

    def matrix(self, exact: Tensor, source: Callable[[], Tensor] | None = None) -> Tensor:
        """Round a map's matrix.

        It is judged by what it does to the points that `source` returns.
        """
        if not self.causes:
            return exact
        return self._unless(lambda m: _spoils_matrix(m, source and source().detach()), exact)

    def shapes(self, exact: Tensor, points_of: Callable[[Tensor], Tensor]) -> Tensor:
        """Round any other description of a place.

        It is judged by the points that `points_of` gives.
        """
        if not self.causes:
            return exact
        return self._unless(
            lambda given: _is_noticed(points_of(given), points_of(given.float().double())), exact
        )

    def equations(self, exact: Tensor) -> Tensor:
        """Round planes or quadrics. They have no extent, so the arguments' sizes decide."""
        return exact if any([_is_far(*cause) for cause in self.causes]) else self.values(exact)  # noqa: C419

    def _unless(self, spoils: Callable[[Tensor], bool], result: Any) -> Any:
        """Round the result unless that `spoils` it.

        Where reading the result would wait for a device, the arguments decide instead if they can.
        """
        exact = result[0] if isinstance(result, tuple) else result
        verdicts: list[bool | None] = [None]
        if not is_free_to_read(exact):
            verdicts = [_is_far(*cause) for cause in self.causes]
        if None in verdicts and can_read(exact) and exact.numel() and not is_capturing():
            verdicts.append(spoils(exact.detach()))
        return result if True in verdicts else self.values(result)


_NONE = Rounding(())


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
    tensors, causes = as_geometry(image, called, **named), []
    first = tensors[0]
    if first.dtype == torch.float32 and not first.is_mps:
        for name, value in named.items():
            if _needs_float64(value, image is not None, name in coefficients):
                causes.append((value, name in coefficients))
    if not causes:
        return tensors, _NONE
    return as_geometry(first.new_empty(0, dtype=torch.float64), called, **named), Rounding(causes)
