"""Cutting lines of text out of images, straight or curved, into one padded batch."""

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
import torch.nn.functional as F
from torch import Tensor

from ..arguments.conversion import TensorLike, check_vertices
from ..arguments.precision import as_exact
from ..arguments.sizes import as_side
from ..arguments.validation import OnInvalid, apply_policy, one_wait, or_else
from ..backends import operators
from ..backends.operator import Call
from ..backends.preparing import prepared
from ..base.meshes import corners_of, cross
from ..base.specs import UNKNOWN
from ..base.tracing import assume, is_free_to_read
from ..geometry.matrices import Solve, prepare_solve
from .checks import check_image, check_is_tensor
from .cropping import rescaled
from .mesh_warping import warp_mesh_with
from .options import Fill, Mode, Options, Padding
from .pairing import as_index
from .resampling import resample

_NO_CAP = 2**30  # on the width of a line
_NO_STRIP = (
    "the polygon quads{} is not finite, has no area, or crosses itself; its points must run along "
    "the top of the text, and then back along the bottom"
)


def _lengths(vectors: Tensor) -> Tensor:
    """With a gradient of zero where they are zero."""
    squares = vectors.square().sum(-1)
    return squares.where(squares > 0, 1).sqrt().where(squares > 0, 0)


def _is_strip(mesh: Tensor) -> Tensor:
    """Whether the top and the bottom run the same way, and mostly keep to their own sides."""
    a, b, c, d = corners_of(mesh)[..., 0, :, :, :].unbind(-2)
    areas, agreement = cross(c - a, d - b), ((b - a) * (c - d)).sum((-2, -1))
    return (agreement > 0) & (2 * areas.sum(-1).abs() > areas.abs().sum(-1))


def _with_margin(mesh: Tensor, margin: float) -> Tensor:
    """The ribs from top to bottom are drawn out, and so are the first and last cells."""
    ribs = mesh.diff(dim=-3)
    rim = margin * _lengths(ribs).mean(-1)[..., None, None]
    mesh = mesh + margin * torch.cat([-ribs, ribs], -3)

    def drawn_out(end: Tensor, neighbour: Tensor) -> Tensor:
        step = _lengths((end - neighbour).mean(-3, keepdim=True))[..., None]
        return end + (end - neighbour) * (rim / step.where(step > 0, 1))

    first, last = (
        drawn_out(mesh[..., :1, :], mesh[..., 1:2, :]),
        drawn_out(mesh[..., -1:, :], mesh[..., -2:-1, :]),
    )
    return torch.cat([first, mesh[..., 1:-1, :], last], -2)


def _strips(
    polygons: Tensor, height: int, cap: int, margin: float, on_invalid: OnInvalid
) -> tuple[Tensor, Tensor, Tensor]:
    """Each polygon as a mesh of one row; that mesh in its crop; and the crop's width.

    The cells keep their lengths along the middle of the line, so uneven points stretch no letters.
    """
    count = polygons.shape[-2]
    if count % 2 or polygons.shape[-1] != 2:
        raise ValueError(
            "polygons must have shape (..., 2n, 2), with as many points along the bottom as along "
            f"the top, but quads has shape {tuple(polygons.shape)}; a closed outline must not "
            "repeat its first point"
        )
    mesh = torch.stack(
        [polygons[..., : count // 2, :], polygons[..., count // 2 :, :].flip(-2)], -3
    )
    valid = apply_policy(_is_strip(mesh.detach()), on_invalid, _NO_STRIP)
    mesh = or_else(valid, mesh, 0, rank=3)
    mesh = _with_margin(mesh, margin) if margin else mesh
    along = F.pad(_lengths(mesh.mean(-3).diff(dim=-2)).cumsum(-1), (1, 0))
    length, thickness = along[..., -1:], _lengths(mesh.diff(dim=-3)).mean(-1)
    widths = (height * length / thickness).detach().nan_to_num(1).round().clamp(1, cap)
    xs = along / length.where(length > 0, 1) * widths - 0.5
    rows = [torch.stack([xs, torch.full_like(xs, y)], -1) for y in (-0.5, height - 0.5)]
    return mesh, torch.stack(rows, -3), or_else(valid, widths[..., 0].long(), 0, rank=0)


@prepared
def _prepare_lines(
    tensors: tuple[Tensor, Tensor],
    height: int,
    cap: int,
    margin: float,
    turn: float,
    on_invalid: OnInvalid,
) -> tuple[Call, Solve]:
    image, quads = tensors
    check_vertices("quads", quads, "quad")
    check_image("image", image, 2)
    solve = prepare_solve(UNKNOWN, quads, on_invalid, ("", "quads"), wide=True)
    lines = operators.lines.prepare(
        solve.batch, (2,), height=height, max_width=cap, margin=margin, turn=turn
    )
    return lines, solve


def rectify_lines(
    image: Tensor,
    quads: TensorLike,
    height: int,
    *,
    index: TensorLike | None = None,
    max_width: int | None = None,
    margin: float = 0,
    turn: float | None = None,
    trim: bool = False,
    spatial_scale: float | Sequence[float] = 1,
    mode: Mode = "bilinear",
    padding: Padding = "constant",
    fill: Fill = 0,
    antialias: bool = False,
    on_invalid: OnInvalid = "raise",
) -> tuple[Tensor, Tensor]:
    """Cut out lines of text at one height, each as wide as its shape asks, padded on the right.

    Args:
        image: ``(..., C, H, W)``.
        quads: ``(..., 4, 2)``, each from the top left of its text. For curved text, polygons
            ``(..., 2n, 2)``: n points along the top, and then n back along the bottom.
        height: of the crops.
        index: ``(K,)``: which of B images each of K quads lies in. Without it, batches broadcast.
        max_width: the width of the result; a longer line is squeezed to fit. Without it the width
            is the longest line's, which has to be read back, as vmap and meta tensors cannot.
        margin: also show this share of a line's height, on each of its four sides.
        turn: a line at least this many times as tall as wide is turned a quarter anticlockwise,
            so that its top is on the left. OCR pipelines use 1.5. Polygons are never turned.
        trim: `max_width` is only a cap: the result is as wide as the longest line, as without it.
        spatial_scale: the image's resolution over that in which the quads are given, such as 1/16
            for a feature map; one number, or one for the height and one for the width.
        mode: ``"bilinear"``, ``"nearest"`` or, for images, ``"bicubic"``.
        padding: what lies outside the image: ``"constant"`` `fill`, its ``"border"``, or its
            ``"reflection"``.
        fill: what pads the crops, and the image: a number, or one for each channel.
        antialias: average over each output pixel's footprint, where the image shrinks.
        on_invalid: ``"raise"``, ``"mask"`` (all `fill`, width 0) or ``"ignore"``.

    Returns:
        The crops ``(..., C, height, width)``, and their widths, int64 ``(...)``.
    """
    check_is_tensor("image", image)
    (quads,), _ = as_exact(image, quads=quads)
    height = as_side("height", height)
    cap = _NO_CAP if max_width is None else as_side("max_width", max_width)
    if not 0 <= margin < math.inf:
        raise ValueError(f"margin must be a share of a line's height, 0 or more, not {margin!r}")
    if turn is not None and (isinstance(turn, bool) or not turn > 0):
        raise ValueError(
            f"turn must be a ratio of height to width, such as 1.5, or None, not {turn!r}"
        )
    options, index = Options(mode, padding, fill, antialias), as_index(index, image)

    def size_for(widths: Tensor) -> tuple[int, int]:
        return height, _longest(widths.flatten()) if max_width is None or trim else cap

    with one_wait(image):
        if quads.ndim > 1 and quads.shape[-2] > 4 and quads.shape[-1] < 4:
            src, dst, widths = _strips(quads, height, cap, float(margin), on_invalid)
            src = rescaled(src, spatial_scale, 2)
            crops: Any = warp_mesh_with(
                image, src, dst, size_for(widths), options, on_invalid, index, "quads"
            )
        else:
            settings = height, cap, float(margin), float(turn or 0), on_invalid
            lines, solve = _prepare_lines((image, quads), *settings)
            frames, widths = lines.run(quads if margin else quads.detach())
            matrices, valid = solve.run(frames, rescaled(quads, spatial_scale))
            widths = or_else(valid, widths, 0, rank=0)
            crops = resample(
                image,
                matrices,
                valid,
                "quads",
                size_for(widths),
                options,
                index,
                on_invalid,
                widths,
            )
    return crops, widths.expand(crops.shape[:-3]).clone()


def _longest(widths: Tensor) -> int:
    if is_free_to_read(widths):
        return max([1, *widths.tolist()])
    width = torch.cat([widths, widths.new_ones(1)]).max().item()
    assume(width >= 1)
    return cast(int, width)
