"""The soft mask, and its gradient by the map."""

import triton.language as tl
from torch import Tensor

from ....declaration import Gradients
from ....operators.coverage import CoverageArgs, CoverageOut
from ....steps import Staging, Step, Steps
from ... import launchers
from ...core.common import Pointer, Strided, advanced, scaled
from ..maps import map_arguments, map_sums
from ..maps.edges import (
    cover_at,
    cover_of_spot,
    edges_of,
    no_tallies,
    pull_from_edges,
    pull_to_edges,
    seen_from,
)
from ..pixels import as_type, image_of, in_plane, offset_of, spatial
from ..strips import Tiling, rows_of, store_sums, strip_of_thread, tiling_of


@launchers.kernel
def coverage_kernel(
    mapping: Strided,
    valid: Strided,
    extent: tl.tuple,
    size: tl.tuple,
    tiling: tl.tuple,
    cover: Strided,
    grad_map: Pointer,
    MAP: tl.constexpr,
    CLIP: tl.constexpr,
    D: tl.constexpr,
) -> None:
    """Write `cover`; or, in the backward pass, read its gradient from it."""
    item, group, middle, end = strip_of_thread(tiling, size, D)
    _, shown = image_of(item, None, valid, None)
    cover = advanced(cover, offset_of(middle, item, cover.strides, 2, D))
    if MAP.is_matrix:
        edges = edges_of(advanced(mapping, item * mapping.strides[0]), extent, D)
        edges, sums = seen_from(edges, as_type(middle, tl.float64), D), no_tallies(end, D)
    else:
        strip = MAP.start(mapping, item, item, middle, tiling[2], extent, size, D)
        sums = MAP.no_sums(end, D)
    first, last = rows_of(tiling)
    for row in range(first, last):
        mask, at = (row < end) & (group == 0), cover.at + in_plane(row, cover.strides, 1)
        if MAP.is_matrix:
            found = cover_at(edges, row, CLIP, D)
        else:
            spot = MAP.spot(strip, row, mask, D)[0]
            found = cover_of_spot(spot, extent, D)
        if grad_map is None:
            tl.store(at, tl.where(shown, found[0], 0.0), mask)
        else:
            wanted = mask & shown & (found[0] > 0)
            g = tl.load(at, wanted, 0.0).to(tl.float32)
            if MAP.is_matrix:
                sums = pull_to_edges(sums, row, found, g, D)
            else:
                pulls = (scaled(found[1], g),)
                sums = MAP.pull(sums, strip, grad_map, row, spot, mask, wanted, None, pulls, D)
    if grad_map is not None and MAP.is_matrix:
        store_sums(grad_map, pull_from_edges(sums, edges, extent, middle, D))
    elif grad_map is not None:
        MAP.store(sums, strip, grad_map, D)


def _launch(args: CoverageArgs, tiling: Tiling, cover: Tensor, grad_map: Tensor | None) -> Step:
    return launchers.launch(
        coverage_kernel,
        (len(cover) * tiling.programs(),),
        cover,
        **map_arguments(args.map, args.mapping),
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
    sums = map_sums(args.map, grads["mapping"], staging, tiling.parts(), 1)
    return staging.around(_launch(args, tiling, grad, sums))
