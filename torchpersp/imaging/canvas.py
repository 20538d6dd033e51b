"""The output that holds whole warped images."""

import torch
from torch import Tensor

from ..arguments.conversion import TensorLike, as_geometry, as_square, unit_vertices
from ..arguments.mistakes import IF_MEANT, looks_for_mistakes
from ..arguments.precision import as_exact
from ..arguments.sizes import Size, as_size
from ..arguments.validation import enforce, or_else
from ..base.algebra import times, translation
from ..base.batches import broadcast
from ..geometry.points import transform_points
from ..geometry.vertices import outline


def _outlines(size: Size | TensorLike, matrix: Tensor, d: int) -> Tensor:
    nested = (
        isinstance(size, (list, tuple))
        and len(size) > 0
        and getattr(size[0], "ndim", isinstance(size[0], (list, tuple)))
    )
    if not nested and getattr(size, "ndim", 1) < 2:
        return outline(as_size("size", size, d), dtype=matrix.dtype, device=matrix.device)
    sizes = as_geometry(matrix, "matrix", size=size)[0].to(matrix.dtype)
    if sizes.shape[-1] != d:
        raise ValueError(
            f"size must have {d} sides for each matrix, but has shape {tuple(sizes.shape)}"
        )
    broadcast(matrix=matrix.shape[:-2], size=sizes.shape[:-1])
    whole = enforce(
        ((sizes > 0) & (sizes % 1 == 0)).all(-1), "size{} must hold positive whole numbers", True
    )
    return (
        unit_vertices(2**d, d, matrix) * or_else(whole, sizes, 1, rank=1).flip(-1)[..., None, :]
        - 0.5
    )


def _check_all_face_forwards(matrix: Tensor, corners: Tensor, negative: Tensor) -> None:
    """A view that faces away from the plane would land on it mirrored, from behind the camera."""
    first, second = (corners[..., 2:, :] - corners[..., :2, :]).unbind(-2)
    mirrored = first[..., 0] * second[..., 1] < first[..., 1] * second[..., 0]
    suspect = mirrored & ~mirrored.all()
    advice = "leave it out, or choose a reference view within 90 degrees of all the others"
    enforce(
        ~(suspect & negative), f"matrix{{}} is of a view that faces away from the plane; {advice}"
    )
    # With the other sign, as OpenCV may give it, it could also be a mirror image in perspective.
    if looks_for_mistakes():
        message = (
            "matrix{} mirrors its image, unlike the others. If that is a view that faces away from "
            f"the plane, it does not belong on it; {advice}. {IF_MEANT}"
        )
        enforce(~(suspect & (matrix[..., 2, :2] != 0).any(-1)), message)


def enclosing_canvas(
    matrix: TensorLike, size: Size | TensorLike, *, shared: bool = True
) -> tuple[Tensor, tuple[int, ...]]:
    """Shift a matrix by whole pixels, and find the output size that shows the whole warped image.

    Args:
        matrix: ``(..., 3, 3)``, ``(..., 2, 3)`` or ``(..., 4, 4)``, of either sign.
        size: the size of the image that it will warp; or ``(..., d)``, one for each matrix.
        shared: give the whole batch one shift, so that its images stay aligned, as in a panorama.
            With False each gets its own, which moves it to the top left.

    Returns:
        The shifted matrices, and one size that holds each of their images.

    Raises:
        ValueError: if the horizon crosses the image, which then has no bound; or, with `shared`,
            if a view faces away from the plane, or is mirrored in perspective unlike the rest.

    Example:
        >>> tp.enclosing_canvas([[0, -1, 0], [1, 0, 0], [0, 0, 1]], (20, 30))[1]
        (30, 20)
    """
    (matrix,), rounding = as_exact(matrix=matrix, coefficients=("matrix",))
    matrix, d = as_square(matrix)
    if d not in (2, 3):
        raise ValueError(f"matrix must be 3x3 or 4x4, but has shape {tuple(matrix.shape)}")
    frame = _outlines(size, matrix, d)
    corners, in_front = transform_points(matrix.detach(), frame, return_mask=True)
    _, behind = transform_points(-matrix.detach(), frame, return_mask=True)
    bounded = (in_front.all(-1) | behind.all(-1)) & (corners.abs() < 2**30).all(-1).all(-1)
    message = (
        "matrix{} sends part of the image to infinity, as its horizon crosses the image (or it is "
        "not finite); crop the image, or choose a size yourself and clip the horizon"
    )
    corners = or_else(enforce(bounded, message), corners, 0)
    if shared and d == 2:
        _check_all_face_forwards(matrix, corners, behind.all(-1))
    # Rounding must not add a row to an image that fits exactly.
    slack = 8 * torch.finfo(corners.dtype).eps * corners.abs().amax(-2) + 1e-6
    first = (corners.amin(-2) + 0.5 + slack).floor()
    if shared and first.numel():
        first = first.reshape(-1, d).amin(0).expand_as(first)
    sides = (corners.amax(-2) + 0.5 - slack).ceil() - first
    sides = torch.cat([sides.reshape(-1, d), sides.new_ones((1, d))]).amax(0).long()
    shifted = rounding.matrix(times(translation(-first), matrix), lambda: frame)
    return shifted, tuple(sides.tolist()[::-1])
