"""The soft mask, and its gradient by the matrix or the grid."""

import triton
import triton.language as tl
from torch import Tensor

from ...declaration import Gradients
from ...operators.coverage import CoverageArgs, CoverageOut
from ...steps import Staging, Step, Steps
from .. import launchers
from ..core.common import Pointer, Strided, Value, advanced, load_vector, store_vector
from .edges import (
    cover_at,
    covered,
    edges_of,
    no_tallies,
    pull_from_edges,
    pull_to_edges,
    reach_of,
    seen_from,
)
from .pixels import as_type, image_of, mapping_arguments, offset_of, spatial
from .strips import Tiling, number_of, rows_of, store_sums, strip_of_thread, tiling_of


@triton.jit
def _by_grid(at: Pointer, step: Value, mask: Value, extent: tl.tuple, D: tl.constexpr) -> tl.tuple:
    """As `cover_at`. A grid has no edges of its own, so distances are in the image's pixels."""
    position, distances = load_vector(at, step, mask, D, tl.float32), ()
    for edge in tl.static_range(2 * D):
        sign = 1 if edge < D else -1
        distances = distances + (position[edge % D] * sign + reach_of(extent, edge, D),)
    return covered(distances, 1, D), distances, 1.0


@launchers.kernel
def coverage_kernel(
    mapping: Strided,
    valid: Strided,
    extent: tl.tuple,
    size: tl.tuple,
    tiling: tl.tuple,
    cover: Strided,
    grad_map: Pointer,
    GRID: tl.constexpr,
    CLIP: tl.constexpr,
    D: tl.constexpr,
) -> None:
    """Writes `cover`; or, in the backward pass, reads its gradient from it."""
    item, group, middle, end = strip_of_thread(tiling, size, D)
    _, shown = image_of(item, None, valid, None)
    cover = advanced(cover, offset_of(middle, item, cover.strides, 2, D))
    if GRID:
        mapping = advanced(mapping, offset_of(middle, item, mapping.strides, 2, D))
    else:
        edges = edges_of(advanced(mapping, item * mapping.strides[0]), extent, D)
        edges = seen_from(edges, as_type(middle, tl.float64), D)
    tallies = no_tallies(end, D)
    first, last = rows_of(tiling)
    for row in range(first, last):
        mask, down = (row < end) & (group == 0), tl.cast(row, tl.int64)
        if GRID:
            at = mapping.at + down * mapping.strides[3]
            found = _by_grid(at, mapping.strides[1], mask, extent, D)
        else:
            found = cover_at(edges, row, CLIP, D)
        if grad_map is None:
            tl.store(cover.at + down * cover.strides[3], tl.where(shown, found[0], 0.0), mask)
        else:
            wanted = mask & shown & (found[0] > 0)
            g = tl.load(cover.at + down * cover.strides[3], wanted, 0.0).to(tl.float32)
            if GRID:
                own, slopes = pull_to_edges(tallies, 0.0, found, g, D), ()
                for a in tl.static_range(D):
                    slopes = slopes + (own[a][0] - own[D + a][0],)
                number = number_of((middle[0], middle[1] + row, middle[2]), size)
                place = item * size[0] * size[1] * size[2] + number
                store_vector(grad_map + place * D, slopes, mask, D)
            else:
                tallies = pull_to_edges(tallies, row, found, g, D)
    if grad_map is not None and not GRID:
        store_sums(grad_map, pull_from_edges(tallies, edges, extent, middle, D))


def _launch(args: CoverageArgs, tiling: Tiling, cover: Tensor, grad_map: Tensor | None) -> Step:
    return launchers.launch(
        coverage_kernel,
        (len(cover) * tiling.programs(),),
        cover,
        **mapping_arguments(args.mapping),
        **launchers.strided(valid=args.valid),
        **spatial(cover=cover),
        extent=tuple(args.extent[::-1]),
        size=(*args.size[::-1], 1)[:3],
        tiling=tuple(tiling),
        grad_map=grad_map,
        CLIP=args.clip,
        D=len(args.size),
    )


def forward(args: CoverageArgs, out: CoverageOut) -> Steps:
    yield _launch(args, tiling_of(len(out.cover), args.size), out.cover, None)


def backward(args: CoverageArgs, saved: CoverageOut, grad: Tensor, grads: Gradients) -> Steps:
    staging, tiling = Staging(), tiling_of(len(grad), args.size)
    sums = staging.in_parts(grads["mapping"], tiling.parts() if args.mapping.ndim == 3 else 1)
    return staging.around(_launch(args, tiling, grad, sums))
