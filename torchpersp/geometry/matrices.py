"""Matrices in closed form, and their inverses."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arguments.conversion import (
    TensorLike,
    as_square,
    check_choice,
    check_vertices,
    device_or_default,
    unit_vertices,
)
from ..arguments.precision import as_exact
from ..arguments.sizes import Size, as_size
from ..arguments.validation import POLICIES, OnInvalid, enforce, or_identity, surely_holds
from ..backends import operators
from ..backends.chain import Chain, chained
from ..backends.operator import Prepared
from ..backends.preparing import prepared
from ..base.batches import Shape, broadcast
from ..base.small_tensors import from_numbers
from ..base.specs import UNKNOWN

NO_INVERSE = "{} is singular or not finite, so it has no inverse; check what produced it"


class Solve(NamedTuple):
    """A prepared solve, from one set of vertices to another."""

    call: Prepared
    batch: Shape
    names: tuple[str, str]
    raises: bool
    maps: tuple[Any, Any]  # These are the specs of what `run` returns.

    def run(self, src: Any, dst: Any) -> tuple[Tensor, Tensor | None]:
        """The matrices, and flags to mask with if any."""
        matrix, valid = self.call.run(src, dst)
        if not self.raises:
            return matrix, valid
        valid = None if surely_holds(valid) else self.enforce(valid, src, dst)
        return or_identity(valid, matrix), valid

    def enforce(self, valid: Tensor, src: Any, dst: Any) -> Tensor | None:
        return enforce(valid, **{name: v for name, v in zip(self.names, (src, dst)) if name})

    def then(self, consumer: Prepared, squeezes: bool = False) -> Chain | None:
        """The two as one, if they can be. If it `raises`, the caller must then check the flags."""
        return chained(self.call, consumer, self.maps[1] is not None, squeezes)


def prepare_solve(
    src: Any,
    dst: Any,
    on_invalid: OnInvalid,
    names: tuple[str, str],
    wide: bool = False,
    relative: bool = False,
) -> Solve:
    """For the specs that it will run on: None is the unit cube, and `UNKNOWN` has no batch shape.

    A shape whose name is empty is the library's own, and cannot be at fault. `wide` and `relative`
    are the operator's.
    """
    check_choice("on_invalid", on_invalid, POLICIES)
    if src is None or src is UNKNOWN:
        batch = dst.shape[:-2]
    elif dst is None or dst is UNKNOWN:
        batch = src.shape[:-2]
    elif src.shape[-1] != dst.shape[-1]:
        raise ValueError(
            f"{names[0]} and {names[1]} must have the same dimension, but have shapes "
            f"{tuple(src.shape)} and {tuple(dst.shape)}"
        )
    else:
        batch = broadcast(**{names[0]: src.shape[:-2], names[1]: dst.shape[:-2]})
    check = on_invalid != "ignore"
    call = operators.solve.prepare(batch, (2, 2), check=check, wide=wide, relative=relative)
    bound, raises = call.bound_to(src, dst), on_invalid == "raise"
    matrix, valid = bound.output_specs()
    return Solve(bound, tuple(batch), names, raises, (matrix, None if raises else valid))


@prepared
def _prepare_checked(
    shapes: tuple[Any, Any], kind: str, on_invalid: OnInvalid, names: tuple[str, str], wide: bool
) -> Solve:
    for name, vertices in zip(names, shapes):
        if name:
            check_vertices(name, vertices, kind)
    return prepare_solve(*shapes, on_invalid, names, wide)


def solve(
    src: Any,
    dst: Any,
    on_invalid: OnInvalid,
    names: tuple[str, str],
    *,
    kind: str = "vertices",
    wide: bool = False,
) -> tuple[Tensor, Tensor | None]:
    """Both halves of a solve between tensors of vertices, of the `kind` that is asked for."""
    return _prepare_checked((src, dst), kind, on_invalid, names, wide).run(src, dst)


def _between(src: Any, dst: Any, kind: str, on_invalid: OnInvalid) -> Tensor:
    (src, dst), rounding = as_exact(src=src, dst=dst)
    matrix, _ = solve(src, dst, on_invalid, ("src", "dst"), kind=kind)
    return rounding.matrix(matrix, lambda: src)


def _unit_like(vertices: Tensor) -> Tensor:
    return unit_vertices(vertices.shape[-2], vertices.shape[-1], vertices)


def _with_unit(name: str, vertices: Any, kind: str, on_invalid: OnInvalid, to_unit: bool) -> Tensor:
    given: dict[str, Any] = {name: vertices}
    (vertices,), rounding = as_exact(**given)
    if to_unit:
        matrix, _ = solve(vertices, None, on_invalid, (name, ""), kind=kind)
    else:
        matrix, _ = solve(None, vertices, on_invalid, ("", name), kind=kind)
    return rounding.matrix(matrix, lambda: vertices if to_unit else _unit_like(vertices))


def square_to_quad(quad: TensorLike, *, on_invalid: OnInvalid = "raise") -> Tensor:
    """Matrix that takes the unit square to a convex quad (Eberly, eq. 29).

    Args:
        quad: ``(..., 4, 2)``, the images of (0, 0), (1, 0), (1, 1) and (0, 1).
        on_invalid: ``"raise"``, ``"mask"`` (the identity, with no gradient) or ``"ignore"``.

    Returns:
        ``(..., 3, 3)``, with w = 1 at (0, 0).

    Example:
        >>> tp.square_to_quad([[1, 1], [3, 1], [3, 2], [1, 2]]).tolist()
        [[2.0, 0.0, 1.0], [0.0, 1.0, 1.0], [0.0, 0.0, 1.0]]
    """
    return _with_unit("quad", quad, "quad", on_invalid, False)


def quad_to_square(quad: TensorLike, *, on_invalid: OnInvalid = "raise") -> Tensor:
    """Matrix that takes a convex quad to the unit square (Eberly, eq. 28).

    Args:
        quad: ``(..., 4, 2)``, round the perimeter from the vertex that goes to (0, 0).
        on_invalid: ``"raise"``, ``"mask"`` (the identity, with no gradient) or ``"ignore"``.

    Returns:
        ``(..., 3, 3)``, with w = 1 at the first vertex.
    """
    return _with_unit("quad", quad, "quad", on_invalid, True)


def quad_to_quad(src: TensorLike, dst: TensorLike, *, on_invalid: OnInvalid = "raise") -> Tensor:
    """Matrix that takes one convex quad to another (Eberly, eq. 12).

    It acts on column vectors, as in OpenCV and kornia. Unlike theirs, its last entry need not be
    1, and may be 0.

    Args:
        src: ``(..., 4, 2)``, round the perimeter in either direction.
        dst: ``(..., 4, 2)``, where those vertices go.
        on_invalid: ``"raise"``, ``"mask"`` (the identity, with no gradient) or ``"ignore"``.

    Returns:
        ``(..., 3, 3)``, with w = 1 at the first vertex of `src`.

    Example:
        >>> road = [[2, 2], [6, 2], [8, 4], [0, 4]]
        >>> tp.quad_to_quad(road, [[0, 0], [8, 0], [8, 4], [0, 4]])[2].tolist()
        [0.0, 0.5, 0.0]
    """
    return _between(src, dst, "quad", on_invalid)


def cube_to_cuboid(cuboid: TensorLike, *, on_invalid: OnInvalid = "raise") -> Tensor:
    """Matrix that takes the unit cube to a projective cuboid (Eberly, eq. 42, corrected).

    Vertices 0, 1, 3, 4 and 6 define the map and get the gradient. The other three are checked
    against it; `fit_cuboid` mends a cuboid that fails.

    Args:
        cuboid: ``(..., 8, 3)``, the z = 0 face in quad order, then the z = 1 face.
        on_invalid: ``"raise"``, ``"mask"`` (the identity, with no gradient) or ``"ignore"``.

    Returns:
        ``(..., 4, 4)``, with w = 1 at (0, 0, 0).
    """
    return _with_unit("cuboid", cuboid, "cuboid", on_invalid, False)


def cuboid_to_cube(cuboid: TensorLike, *, on_invalid: OnInvalid = "raise") -> Tensor:
    """Matrix that takes a projective cuboid to the unit cube (Eberly, eq. 43).

    Args:
        cuboid: ``(..., 8, 3)``, the z = 0 face in quad order, then the z = 1 face.
        on_invalid: ``"raise"``, ``"mask"`` (the identity, with no gradient) or ``"ignore"``.

    Returns:
        ``(..., 4, 4)``, with w = 1 at the first vertex.
    """
    return _with_unit("cuboid", cuboid, "cuboid", on_invalid, True)


def cuboid_to_cuboid(
    src: TensorLike, dst: TensorLike, *, on_invalid: OnInvalid = "raise"
) -> Tensor:
    """Matrix that takes one projective cuboid to another.

    Args:
        src: ``(..., 8, 3)``, the z = 0 face in quad order, then the z = 1 face.
        dst: ``(..., 8, 3)``, where those vertices go.
        on_invalid: ``"raise"``, ``"mask"`` (the identity, with no gradient) or ``"ignore"``.

    Returns:
        ``(..., 4, 4)``, with w = 1 at the first vertex of `src`.
    """
    return _between(src, dst, "cuboid", on_invalid)


def hypercube_to_hypercuboid(v: TensorLike, *, on_invalid: OnInvalid = "raise") -> Tensor:
    """Matrix that takes the unit hypercube to a hypercuboid (Eberly, eq. 59).

    Args:
        v: ``(..., d + 2, d)``: a corner, its d neighbours, the opposite corner. For d = 2, a quad
            in quad order.
        on_invalid: ``"raise"``, ``"mask"`` (the identity, with no gradient) or ``"ignore"``.

    Returns:
        ``(..., d + 1, d + 1)``, with w = 1 at the origin.
    """
    return _with_unit("v", v, "hypercuboid", on_invalid, False)


def hypercuboid_to_hypercube(v: TensorLike, *, on_invalid: OnInvalid = "raise") -> Tensor:
    """Matrix that takes a hypercuboid to the unit hypercube (Eberly, eq. 61).

    Args:
        v: ``(..., d + 2, d)``: a corner, its d neighbours, the opposite corner. For d = 2, a quad
            in quad order.
        on_invalid: ``"raise"``, ``"mask"`` (the identity, with no gradient) or ``"ignore"``.

    Returns:
        ``(..., d + 1, d + 1)``, with w = 1 at the first vertex.
    """
    return _with_unit("v", v, "hypercuboid", on_invalid, True)


def hypercuboid_to_hypercuboid(
    src: TensorLike, dst: TensorLike, *, on_invalid: OnInvalid = "raise"
) -> Tensor:
    """Matrix that takes one hypercuboid to another.

    Args:
        src: ``(..., d + 2, d)``: a corner, its d neighbours, the opposite corner. For d = 2, a quad
            in quad order.
        dst: ``(..., d + 2, d)``, where those vertices go.
        on_invalid: ``"raise"``, ``"mask"`` (the identity, with no gradient) or ``"ignore"``.

    Returns:
        ``(..., d + 1, d + 1)``, with w = 1 at the first vertex of `src`.
    """
    return _between(src, dst, "hypercuboid", on_invalid)


def resize_matrix(
    from_size: Size,
    to_size: Size,
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """Matrix between two resolutions of one image or volume: x goes to (x + 0.5) s - 0.5.

    Args:
        from_size: ``(height, width)`` or ``(depth, height, width)``.
        to_size: likewise.
        dtype: by default, torch's default.
        device: by default, torch's default.

    Example:
        >>> tp.resize_matrix((10, 10), (10, 20))[0].tolist()
        [2.0, 0.0, 0.5]
    """
    old = as_size("from_size", from_size)
    new = as_size("to_size", to_size, len(old))
    d, rows = len(old), []
    for axis, (a, b) in enumerate(zip(old[::-1], new[::-1])):
        rows.append([b / a if i == axis else 0.0 for i in range(d)] + [(b / a - 1) / 2])
    return from_numbers([*rows, [0.0] * d + [1.0]], real_dtype(dtype), device_or_default(device))


def real_dtype(dtype: torch.dtype | None) -> torch.dtype:
    """The dtype for geometry that is made from sizes alone."""
    dtype = dtype or torch.get_default_dtype()
    if not dtype.is_floating_point:
        raise TypeError(f"dtype must be floating point, not {dtype}")
    return torch.promote_types(dtype, torch.float32)


def invert(matrix: TensorLike, *, on_invalid: OnInvalid = "raise") -> Tensor:
    """The true inverse, not a multiple of it: what was in front of the horizon stays there.

    Args:
        matrix: ``(..., d + 1, d + 1)``, or an affine ``(..., 2, 3)``.
        on_invalid: for a matrix that is singular or not finite: ``"raise"``, ``"mask"`` (the
            identity, with no gradient) or ``"ignore"``.
    """
    (matrix,), rounding = as_exact(matrix=matrix, coefficients=("matrix",))
    return rounding.matrix(inverse_of("matrix", as_square(matrix)[0], on_invalid))


@prepared
def _prepare_inverse(matrices: tuple[Tensor], on_invalid: OnInvalid) -> Prepared:
    check_choice("on_invalid", on_invalid, POLICIES)
    batch, check = matrices[0].shape[:-2], on_invalid != "ignore"
    return operators.invert.prepare(batch, (2,), check=check).bound_to(*matrices)


def inverse_of(name: str, matrix: Tensor, on_invalid: OnInvalid) -> Tensor:
    found, valid = _prepare_inverse((matrix,), on_invalid).run(matrix)
    if on_invalid != "raise" or surely_holds(valid):
        return found
    return or_identity(enforce(valid, NO_INVERSE.format(name + "{}")), found)


def inverse(matrix: Tensor) -> Tensor:
    """The inverse, unchecked."""
    return inverse_of("matrix", matrix, "ignore")
