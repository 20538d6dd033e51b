"""Points, hyperplanes and quadrics through a map."""

from typing import Any, Literal, NamedTuple, overload

from torch import Tensor

from ..arguments.conversion import (
    MaybeMasked,
    TensorLike,
    as_square,
    check_matrix,
    check_rows,
    check_vertices,
)
from ..arguments.precision import as_exact, moved_by
from ..arguments.validation import OnInvalid
from ..backends import operators
from ..backends.operator import Prepared
from ..backends.preparing import prepared
from ..base.algebra import times
from ..base.batches import Shape, broadcast, count_of
from ..base.specs import UNKNOWN
from .matrices import Solve, invert, prepare_solve


class _Projection(NamedTuple):
    call: Prepared
    joins: bool  # whether one map serves a batch of points, which then count as one item's

    def run(self, matrix: Tensor, points: Tensor, *rest: Tensor | None) -> MaybeMasked:
        """`rest` is the operator's: the source's and the destination's origins, and the flags."""
        out, mask = self.call.run(matrix, points.flatten(0, -2) if self.joins else points, *rest)
        if self.joins:
            out, mask = (
                out.view(points.shape),
                None if mask is None else mask.view(points.shape[:-1]),
            )
        return out if mask is None else (out, mask)


def _prepare_projection(maps: Shape, batch: Shape, masked: bool, *specs: Any) -> _Projection:
    joins = len(maps) == 0 and len(batch) > 0 and count_of(batch) != 1
    call = operators.project.prepare(() if joins else batch, (2, 2, 1, 1), masked=masked)
    return _Projection(call if joins else call.bound_to(*specs), joins)


@prepared
def _prepare_transform(tensors: tuple[Tensor, Tensor], masked: bool) -> _Projection:
    matrix, points = tensors
    check_rows("points", points, matrix.shape[-1] - 1)
    batch = broadcast(matrix=matrix.shape[:-2], points=points.shape[:-2])
    return _prepare_projection(matrix.shape[:-2], batch, masked, *tensors, None, None, None)


@overload
def transform_points(
    matrix: TensorLike, points: TensorLike, *, return_mask: Literal[False] = False
) -> Tensor: ...
@overload
def transform_points(
    matrix: TensorLike, points: TensorLike, *, return_mask: Literal[True]
) -> tuple[Tensor, Tensor]: ...
@overload
def transform_points(
    matrix: TensorLike, points: TensorLike, *, return_mask: bool
) -> MaybeMasked: ...
def transform_points(
    matrix: TensorLike, points: TensorLike, *, return_mask: bool = False
) -> MaybeMasked:
    """Apply a matrix to points. Its scale and sign do not affect the coordinates.

    A point on the horizon comes out as infinity or NaN, and has no gradient.

    Args:
        matrix: ``(..., d + 1, d + 1)``, acting on column vectors; or an affine ``(..., 2, 3)``.
        points: ``(..., N, d)``, as x, y, z.
        return_mask: also return bool ``(..., N)``: finite, with w > 0 beyond rounding.

    Example:
        >>> tp.transform_points([[2, 0, 0], [0, 2, 0], [0, 1, 0]], [[3, 2]]).tolist()
        [[3.0, 2.0]]
    """
    (matrix, given), rounding = as_exact(matrix=matrix, points=points, coefficients=("matrix",))
    square, _ = as_square(matrix)
    projection = _prepare_transform((square, given), bool(return_mask))
    return rounding.points(
        projection.run(square, given, None, None, None),
        lambda: moved_by(square, given * given.new_tensor([[0], [1]])),  # with the origin
    )


@overload
def map_points(
    points: TensorLike,
    src: TensorLike,
    dst: TensorLike,
    *,
    return_mask: Literal[False] = False,
    on_invalid: OnInvalid = "raise",
) -> Tensor: ...
@overload
def map_points(
    points: TensorLike,
    src: TensorLike,
    dst: TensorLike,
    *,
    return_mask: Literal[True],
    on_invalid: OnInvalid = "raise",
) -> tuple[Tensor, Tensor]: ...
@overload
def map_points(
    points: TensorLike,
    src: TensorLike,
    dst: TensorLike,
    *,
    return_mask: bool,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked: ...
def map_points(
    points: TensorLike,
    src: TensorLike,
    dst: TensorLike,
    *,
    return_mask: bool = False,
    on_invalid: OnInvalid = "raise",
) -> MaybeMasked:
    """Send points through the map that takes `src` to `dst` (Eberly, eq. 14).

    It works relative to a vertex, so its error grows with the size of the shapes and not, as a
    matrix's does, with their distance from the origin.

    Args:
        points: ``(..., N, d)``.
        src: quads, cuboids or hypercuboids.
        dst: where those vertices go.
        return_mask: also return bool ``(..., N)``: finite and in front of the horizon.
        on_invalid: ``"raise"``, ``"mask"`` (points unchanged, mask false) or ``"ignore"``.

    Example:
        >>> road = [[2, 2], [6, 2], [8, 4], [0, 4]]
        >>> tp.map_points([[4, 4]], road, [[0, 0], [1, 0], [1, 1], [0, 1]]).tolist()
        [[0.5, 1.0]]
    """
    (points, src, ends), rounding = as_exact(points=points, src=src, dst=dst)
    moved = map_named(points, src, ends, ("src", "dst"), bool(return_mask), on_invalid)
    return rounding.points(moved, lambda: ends)


@prepared
def _prepare_mapping(
    tensors: tuple[Tensor, Tensor, Tensor],
    names: tuple[str, str],
    masked: bool,
    on_invalid: OnInvalid,
) -> tuple[Solve, _Projection]:
    points, src, dst = tensors
    check_vertices(names[1], dst)
    check_rows("points", points, check_vertices(names[0], src))
    batch = broadcast(
        points=points.shape[:-2], **{names[0]: src.shape[:-2], names[1]: dst.shape[:-2]}
    )
    solve = prepare_solve(src, dst, on_invalid, names, relative=True)
    return solve, _prepare_projection(solve.batch, batch, masked, UNKNOWN)


def map_named(
    points: Tensor,
    src: Tensor,
    dst: Tensor,
    names: tuple[str, str],
    masked: bool,
    on_invalid: OnInvalid,
) -> MaybeMasked:
    """`map_points` for tensors that are ready, whose names in errors are as for `solve`."""
    solve, projection = _prepare_mapping((points, src, dst), names, masked, on_invalid)
    # Any constant would do for an origin, so no gradient has to pass through it.
    origins = src.detach().select(-2, 0), dst.detach().select(-2, 0)
    matrix, valid = solve.run(src, dst)
    return projection.run(matrix, points, *origins, valid)


def transform_hyperplanes(
    matrix: TensorLike, planes: TensorLike, *, on_invalid: OnInvalid = "raise"
) -> Tensor:
    """Apply a matrix to lines in 2-D, planes in 3-D, and so on.

    The result is not normalised. Points in front of the horizon keep their side of each plane.

    Args:
        matrix: ``(..., d + 1, d + 1)``, the map of points.
        planes: ``(..., N, d + 1)``; (a, b, c) is the line a x + b y + c = 0.
        on_invalid: for a matrix that is singular or not finite: ``"raise"``, ``"mask"`` (it counts
            as the identity, with no gradient) or ``"ignore"``.
    """
    (matrix, planes), rounding = as_exact(
        matrix=matrix, planes=planes, coefficients=("matrix", "planes")
    )
    matrix, d = as_square(matrix)
    check_rows("planes", planes, d + 1)
    broadcast(matrix=matrix.shape[:-2], planes=planes.shape[:-2])
    return rounding.equations(times(planes, invert(matrix, on_invalid=on_invalid)))


def transform_quadrics(
    matrix: TensorLike, quadrics: TensorLike, *, on_invalid: OnInvalid = "raise"
) -> Tensor:
    """Apply a matrix to conics in 2-D, quadrics in 3-D, and so on (Eberly, section 3).

    Args:
        matrix: ``(..., d + 1, d + 1)``, the map of points.
        quadrics: ``(..., d + 1, d + 1)``; Q is the points p = (x, y, 1) for which p Q p = 0.
        on_invalid: for a matrix that is singular or not finite: ``"raise"``, ``"mask"`` (it counts
            as the identity, with no gradient) or ``"ignore"``.
    """
    (matrix, quadrics), rounding = as_exact(
        matrix=matrix, quadrics=quadrics, coefficients=("matrix", "quadrics")
    )
    matrix, d = as_square(matrix)
    if d != check_matrix("quadrics", quadrics):
        raise ValueError(
            f"matrix and quadrics must be the same size, but have shapes {tuple(matrix.shape)} "
            f"and {tuple(quadrics.shape)}"
        )
    broadcast(matrix=matrix.shape[:-2], quadrics=quadrics.shape[:-2])
    inverse = invert(matrix, on_invalid=on_invalid)
    return rounding.equations(times(inverse.mT, times(quadrics, inverse)))
