"""Lists and integers that float32 would spoil: they are computed with in float64.

The result still has the dtype that the conventions promise, with a warning if that is too coarse.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, Literal, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from ..base.algebra import times, with_ones
from ..base.tracing import is_free_to_read
from .conversion import as_geometry, as_square, leaves, unit_vertices, warn

Function = TypeVar("Function", bound=Callable[..., Any])
# What a function gives first: coordinates, a matrix, an image, or something without an origin.
Gives = Literal["points", "matrix", "image", "other"]
_IMAGES = ("image", "patch", "canvas")  # they take part in choosing the dtype, but stay as they are
_MATRICES = ("matrix", "intrinsics", "quadrics", "planes")
_FAR = 16  # extents from the origin, within which float32 has digits enough
_NOTICED = 1e-4  # of an extent


def _extent(points: Any) -> Any:
    """Of each set ``(..., N, d)``, in NumPy."""
    return np.ptp(points, axis=-2).max(-1)


def _numbers(value: Any) -> np.ndarray | None:
    """In float64, if they can be read for free."""
    if isinstance(value, (list, tuple)) and leaves(value):
        parts = [_numbers(part) for part in value]
        return None if any(part is None for part in parts) else np.array(parts)
    if isinstance(value, Tensor):
        return value.detach().double().numpy() if is_free_to_read(value) else None
    return np.asarray(value, np.float64)


def _is_spoiled(name: str, value: Any, gives: Gives) -> bool:
    if isinstance(value, (Tensor, np.ndarray)):
        if not str(value.dtype).endswith(("int32", "int64")):
            return False
    elif not isinstance(value, (list, tuple)):
        return False
    try:
        numbers = None if torch.compiler.is_dynamo_compiling() else _numbers(value)
    except (TypeError, ValueError):  # the function itself says what is wrong
        return False
    if numbers is None:  # whole pixels are exact in float32
        return gives != "image" or isinstance(value, (list, tuple))
    if numbers.ndim < 2 or not numbers.size:
        return bool(numbers.size and np.abs(numbers).max() > 2**16)
    with np.errstate(all="ignore"):
        if name in _MATRICES:
            return bool((numbers.astype("f4") != numbers).any() or np.abs(numbers).max() > 2**16)
        return bool((np.abs(numbers).max((-2, -1)) > _FAR * _extent(numbers)).any())


def _widened(given: dict[str, Any], gives: Gives) -> dict[str, Tensor] | None:
    """The geometry in float64, if it would be float32 and some of it is spoiled by that."""
    inside = leaves(list(given.values()))
    tensors = [leaf for leaf in inside if isinstance(leaf, Tensor)]
    geometry = {name: v for name, v in given.items() if name not in _IMAGES and v is not None}
    if any(str(leaf.dtype).endswith("float64") for leaf in inside) or any(
        t.is_mps for t in tensors
    ):
        return None
    if not leaves(list(geometry.values())) and all(t.is_cpu for t in tensors):
        return None
    if not any(_is_spoiled(name, value, gives) for name, value in geometry.items()):
        return None
    if any(str(leaf.dtype).endswith("bool") for leaf in leaves(geometry.get("weights"))):
        del geometry["weights"]
    first = [n for n, value in given.items() if isinstance(value, Tensor)][:1]
    wide = torch.empty(0, dtype=torch.float64, device=tensors[0].device if tensors else None)
    return dict(zip(geometry, as_geometry(wide, *first, **geometry)))


def _moved(matrix: Tensor, points: Tensor) -> Tensor:
    images = times(with_ones(points), matrix.mT)
    return images[..., :-1] / images[..., -1:]


def _loss_of_points(exact: Tensor, given: dict[str, Tensor]) -> np.ndarray:
    """Over their extent; a single point is measured together with what it was mapped into."""
    errors, company = (exact.float() - exact).abs().amax((-2, -1)), exact
    if exact.shape[-2] == 1 and "matrix" in given:
        company = _moved(given["matrix"], given["points"] * exact.new_tensor([[0], [1]]))
    elif exact.shape[-2] == 1:
        company = given.get("dst", exact)
    return errors.numpy() / _extent(company.numpy())


def _loss_of_matrix(exact: Tensor, given: dict[str, Tensor], source: str | None) -> np.ndarray:
    """Of the images of its source, over their extent. An inverse is tried on 1,000 units."""
    d = exact.shape[-1] - 1
    points = given[source] if source else unit_vertices(d + 2, d, exact)
    if source == "matrix":
        points = _moved(points, 1000 * unit_vertices(d + 2, d, exact))
    images = _moved(exact, points).nan_to_num(0, 0, 0)
    errors = (_moved(exact.float().double(), points).nan_to_num(0, 0, 0) - images).abs()
    return errors.amax((-2, -1)).numpy() / _extent(images.numpy())


def _warn_of_loss(
    name: str, exact: Tensor, given: dict[str, Tensor], gives: Gives, source: str | None
) -> None:
    if gives not in ("points", "matrix") or not is_free_to_read(exact) or not exact.numel():
        return
    given = {key: value.detach() for key, value in given.items()}
    if "matrix" in given:
        given["matrix"] = as_square(given["matrix"])[0]
    with np.errstate(all="ignore"):
        if gives == "points":
            loss = _loss_of_points(exact.detach(), given)
        else:
            loss = _loss_of_matrix(exact.detach(), given, source)
    if (worst := np.nan_to_num(loss, posinf=0).max()) > _NOTICED:
        warn(
            f"{name} gives float32 for these arguments, and so far from the origin that is off by "
            f"{worst:.2g} of the result's extent; pass one of them as a float64 tensor or "
            "array, as with .double()"
        )


def _narrowed(result: Any) -> Any:
    if isinstance(result, tuple):
        parts = [_narrowed(part) for part in result]
        return type(result)(*parts) if hasattr(result, "_fields") else tuple(parts)
    return (
        result.float() if isinstance(result, Tensor) and result.dtype == torch.float64 else result
    )


def keeping_digits(
    gives: Gives, *names: str, source: str | None = None
) -> Callable[[Function], Function]:
    """For a public function whose arguments of these names are geometry, or images.

    `source` is the argument that holds what a matrix that it gives will be applied to.
    """

    def decorate(function: Function) -> Function:
        order = list(inspect.signature(function).parameters)
        places = tuple((order.index(name), name) for name in names)
        geometry = tuple(place for place in places if place[1] not in _IMAGES)

        @wraps(function)
        def wrapper(*args: Any, **named: Any) -> Any:
            for place, name in geometry:
                value = args[place] if place < len(args) else named.get(name)
                if value is not None and not (
                    isinstance(value, Tensor) and value.is_floating_point()
                ):
                    break
            else:
                return function(*args, **named)
            given = {name: args[n] if n < len(args) else named.get(name) for n, name in places}
            wide = _widened(given, gives)
            if wide is None:
                return function(*args, **named)
            args = (
                tuple(wide.get(name, value) for name, value in zip(order, args))
                + args[len(order) :]
            )
            result = function(*args, **{name: wide.get(name, v) for name, v in named.items()})
            _warn_of_loss(
                function.__name__,
                result[0] if isinstance(result, tuple) else result,
                wide,
                gives,
                source,
            )
            return _narrowed(result)

        return cast(Function, wrapper)

    return decorate


def warn_if_rounded(name: str, given: Any, kept: Tensor) -> None:
    """For vertices that a module keeps."""
    if kept.dtype != torch.float32 or not _is_spoiled(name, given, "image"):
        return
    numbers = _numbers(given)
    if (
        numbers is not None
        and (
            np.abs(numbers.astype("f4") - numbers).max((-2, -1)) > _NOTICED * _extent(numbers)
        ).any()
    ):
        warn(
            f"{name} is kept in float32, which rounds it visibly so far from the origin; pass it "
            "as a float64 tensor or array"
        )
