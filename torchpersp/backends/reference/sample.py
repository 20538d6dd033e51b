"""Images and volumes at the positions that a map gives."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.compiler import is_compiling

from ...base.algebra import power_of_two_near
from ...base.constants import LEAST_DENOMINATOR
from ...base.pixels import pixel_coordinates
from ...base.weighting import is_surely_finite
from ..layout import blend_dtype, in_layout, memory_format, stored
from . import fused, fused_antialias
from .antialias import filtered
from .interpolate import Edges, gather_and_blend, nudged
from .mesh import grid_of_mesh
from .project import all_finite, homogeneous

_FARTHEST = 2.0**40  # Positions are clamped to this, so that derivatives stay finite.


def _tamed(matrix: Tensor) -> Tensor:
    """The matrix, scaled to denominators of about 1. One that is not finite becomes 0."""
    matrix = matrix.where(
        (matrix.detach().abs() < torch.inf).all(2, keepdim=True).all(1, keepdim=True), 0
    )
    largest = matrix.detach()[:, -1:].abs().amax(2, keepdim=True)
    largest = largest.clamp(min=torch.finfo(matrix.dtype).tiny)
    return (matrix / power_of_two_near(largest)).clamp(-_FARTHEST, _FARTHEST)


def _locate(
    mapping: Tensor, size: Sequence[int], clip: bool
) -> tuple[list[Tensor], Tensor, Tensor]:
    """Each pixel's position, its denominator, and whether it sees anything."""
    if mapping.ndim > 3:
        live = all_finite(axes := mapping.unbind(-1)[: len(size)])
        return [x.where(live, 0).clamp(-_FARTHEST, _FARTHEST) for x in axes], live, live
    *tops, w = homogeneous(mapping, pixel_coordinates(size, mapping))
    live = (w if clip else w.detach().abs()) > LEAST_DENOMINATOR
    w = w.where(live, torch.inf)
    return [top / w for top in tops], w, live


def _sides(mapping: Tensor, positions: Sequence[Tensor], w: Tensor) -> Tensor:
    """The map's Jacobian ``(d, d, K, *size)``: the output's axis, then the image's."""
    d = len(positions)
    if mapping.ndim > 3:
        sides = mapping[..., d:].movedim(-1, 0)
        sides = sides.where(w & (sides.detach().abs() < torch.inf), 0)
    else:
        m = mapping[(..., *[None] * d)]
        tops = [m[:, a, b] - positions[a] * m[:, d, b] for b in range(d) for a in range(d)]
        sides = torch.stack(tops) / w
    return sides.unflatten(0, (d, d)).clamp(-_FARTHEST, _FARTHEST)


def _edges(fill: Tensor, padding: str, given: bool) -> Edges:
    """The edge rule with a finite fill. The caller puts the true fill where nothing shows."""
    padding = "border" if padding == "outline" else padding
    if not given or is_surely_finite(fill):
        return Edges(padding, fill)
    finite = fill.isfinite()
    return Edges(padding, fill.where(finite, 0), ~finite if padding == "constant" else None)


def sample(
    image: Tensor,
    mapping: Tensor,
    index: Tensor | None,
    valid: Tensor | None,
    fill: Tensor | None,
    widths: Tensor | None,
    size: Sequence[int],
    mode: str = "bilinear",
    padding: str = "constant",
    clip: bool = False,
    antialias: bool = False,
    masked: bool = False,
    show_nan: bool = False,
    unrounded: bool = False,
    map: str = "matrix",
) -> tuple[Tensor, Tensor | None]:
    """The warped images ``(K, C, *size)``, in the input's dtype and memory format.

    Args:
        image: ``(B, C, H, W)`` or ``(B, C, D, H, W)``.
        mapping: output pixel to image pixel, as `map` says.
        index: ``(K,)`` int64, each item's image; None if K is B and they pair off.
        valid: ``(K,)``; other items are all `fill`.
        fill: ``(C,)`` or None for zeros.
        widths: ``(K,)`` int64: from that column on, an item is `fill`.
        size: of the output.
        mode: "nearest", "bilinear" or, for images, "bicubic".
        padding: "constant", "border", "reflection" or "outline": "border" up to the outline
            and `fill` beyond it. That replaces "constant" in a channel whose fill is not finite.
        clip: pixels whose denominator is not positive are `fill`.
        antialias: filter over each pixel's footprint.
        masked: also return ``(K, 1, *size)``: inside the outline, valid, and not clipped.
        show_nan: a matrix that holds NaN gives NaN instead of `fill`; for floating-point images.
        unrounded: the result has the dtype that the image is blended in; not for labels.
        map: a "matrix" ``(K, d + 1, d + 1)``; a "mesh" ``(K, rows + 1, columns + 1, 2)`` that fills
            the output; or a "grid" ``(K, *size, d)``. To antialias, each position in a grid is
            followed by its derivatives along the output's axes, x first: d + d * d numbers in all.
    """
    d, layout, sides = len(size), memory_format(image), image.shape[:1:-1]
    dtype = blend_dtype(image) if unrounded else image.dtype
    lost = mapping.isnan().flatten(1).any(1).view(-1, *[1] * (d + 1)) if show_nan else None

    def finished(out: Tensor) -> Tensor:
        return in_layout(out if lost is None else out.masked_fill(lost, torch.nan), layout)

    if image.dtype == torch.float64:
        mapping = mapping.double()
    if map != "grid":
        mapping = _tamed(mapping) if map == "matrix" else grid_of_mesh(mapping, size, antialias)
    is_fused = fused.serves(image, index, mapping, size, mode, padding, fill)
    is_plain = padding == "constant" and fill is None
    if is_fused and is_plain and mapping.ndim == 3 and not (antialias or masked) and widths is None:
        grid = fused.grid_of_matrices(mapping, valid, size, sides, clip)
        return finished(stored(fused.sample(image, grid, mode, "zeros"), dtype)), None
    positions, w, live = _locate(mapping, size, clip)
    if valid is not None:
        live = live & valid.view(-1, *[1] * d)
    if widths is not None:
        live = live & (torch.arange(size[-1], device=live.device) < widths.view(-1, *[1] * d))

    def inside() -> Tensor:
        mask = live
        for x, side in zip(positions, sides):
            # A tie on the far edge goes to the later pixel, which is outside.
            x = nudged(x, side) if mode == "nearest" else x
            mask = mask & (x >= -0.5) & (x < side - 0.5 if mode == "nearest" else x <= side - 0.5)
        return mask

    mask = inside()[:, None] if masked else None
    if is_fused and not antialias:
        out = fused.with_edges(image, positions, live, inside, mode, padding, fill)
        return finished(stored(out, dtype)), mask

    def flat(tensor: Tensor) -> Tensor:
        return tensor.flatten(1)[:, None]

    work = mapping.dtype if antialias or mode != "nearest" else dtype
    # This keeps the image's gradient from being added up in half precision.
    if work.is_floating_point:
        work = torch.promote_types(work, torch.float32)
    outside = image.new_zeros((), dtype=work) if fill is None else fill.to(work)[:, None]
    edges = _edges(outside, padding, fill is not None)
    if index is None:
        index = torch.arange(image.shape[0], device=image.device)
    flat_positions, shown = [flat(x) for x in positions], flat(live)
    if antialias:
        footprint = _sides(mapping, positions, w).flatten(3)[:, :, :, None]
        places, is_exported = torch.stack(flat_positions), is_compiling() and is_fused
        if is_exported and mode == "bilinear" and (is_plain or padding in ("border", "outline")):
            given = places[:, :, 0], footprint[:, :, :, 0], shown[:, 0]
            out = fused_antialias.filtered(image, *given, "zeros" if is_plain else "border")
            out = out if fill is None else out.where(shown, edges.fill)
        else:
            out = filtered(image, index, places, footprint, shown, mode, edges)
    else:
        out = gather_and_blend(image, index, flat_positions, shown, mode, edges)
    if padding == "outline":
        out = out.where(flat(inside()), outside)
    elif edges.fill is not outside:
        shown = shown if edges.bordered is None else flat(inside()) | (shown & ~edges.bordered)
        out = out.where(shown, outside)
    return finished(stored(out.unflatten(2, size), dtype)), mask
