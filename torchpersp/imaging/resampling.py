"""The one call of the `sample` operator that all the warps share, and their masks."""

from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor

from ..arguments.conversion import MaybeMasked
from ..arguments.sizes import check_fits
from ..arguments.validation import OnInvalid, holds, one_wait
from ..backends import operators
from ..backends.chain import Chain
from ..backends.operator import Call, Prepared
from ..backends.operators.coverage import Real
from ..backends.operators.sample import Map
from ..backends.preparing import prepared
from ..base.batches import Shape
from ..base.specs import UNKNOWN
from ..geometry.matrices import Solve
from .checks import LABEL_CARRIERS, as_fill, check_options
from .options import Fill, Options
from .pairing import Pairing, prepare_pairing

_REAL_NAMES: dict[torch.dtype, Real] = {getattr(torch, name): name for name in get_args(Real)}


class Resampling(NamedTuple):
    pairing: Pairing
    sample: Prepared
    coverage: Call | None  # for a soft mask
    channels: int
    carrier: torch.dtype | None  # whose bits stand in for labels that the kernels do not know
    fill_name: str
    positions: slice | None  # of a grid's numbers, if sides follow them

    def run(
        self,
        image: Tensor,
        mapping: Tensor,
        valid: Tensor | None,
        fill: Fill,
        index: Tensor | None = None,
        widths: Tensor | None = None,
    ) -> MaybeMasked:
        """The warped image, or that and its mask.

        `mapping` goes from the output's pixels to the image's. An item shows only the fill if it
        is not `valid`, and from the column that `widths` gives it.
        """
        pairing, sample, coverage, channels, carrier, fill_name, positions = self
        index, valid = pairing.run(image, index, valid)
        pixels, values = image, as_fill(fill, image, channels, pairing.on_invalid, fill_name)[0]
        if carrier is not None:
            pixels, values = image.view(carrier), None if values is None else values.view(carrier)
        out, mask = sample.run(pixels, mapping, index, valid, values, widths)
        if carrier is not None:
            out = out.view(image.dtype)
        if coverage is not None:
            (mask,) = coverage.run(mapping if positions is None else mapping[..., positions], valid)
        return out if mask is None else (out, mask)


def prepare_resampling(
    image: Tensor,
    pairing: Pairing,
    maps: tuple[Any, Any],
    size: Shape,
    options: Options,
    map: Map = "matrix",
) -> Resampling:
    """`maps` holds the specs of the maps and of their flags; with `widths`, they are unknown."""
    d, size = len(size), tuple(size)
    check_options(image, d, options)
    channels, rank = image.shape[-d - 1], 2 if map == "matrix" else d + 1
    check_fits((*pairing.batch, channels, *size), image)
    soft, clip = options.return_mask == "soft", bool(options.clip_horizon)
    sharp = options.sharp_edge and options.padding == "constant"
    sample = operators.sample.prepare(
        pairing.batch,
        (d + 1, rank),
        size=size,
        mode=options.mode,
        padding="outline" if sharp else options.padding,
        clip=clip,
        antialias=bool(options.antialias),
        masked=bool(options.return_mask) and not soft,
        show_nan=options.show_nan and image.is_floating_point(),
        unrounded=options.unrounded,
        map=map,
    )
    coverage = None
    if soft:
        extent, dtype = tuple(image.shape[-d:]), _REAL_NAMES.get(image.dtype, "float32")
        coverage = operators.coverage.prepare(
            pairing.batch, (rank,), extent=extent, size=size, clip=clip, dtype=dtype, map=map
        )
    moves = options.mode == "nearest" and not options.antialias
    carrier = LABEL_CARRIERS.get(image.dtype, image.dtype) if moves else image.dtype
    last = options.fill_name, slice(d) if map == "grid" and options.antialias else None
    if carrier != image.dtype:
        return Resampling(pairing, sample, coverage, channels, carrier, *last)
    picks, fill = pairing.index_spec, UNKNOWN if options.fill is UNKNOWN else None
    bound = sample.bound_to(image, maps[0], picks, maps[1], fill, None)
    return Resampling(pairing, bound, coverage, channels, None, *last)


class Warp(NamedTuple):
    """A solve, and the resampling by its matrices."""

    solve: Solve
    resampling: Resampling
    chain: Chain | None

    def run(
        self, image: Tensor, outer: Tensor, inner: Tensor, fill: Fill, index: Tensor | None = None
    ) -> MaybeMasked:
        """What lies at the vertices `inner` in the image appears at `outer` in the output."""
        solve, resampling, chain = self
        if chain is None:
            with one_wait(image):
                return resampling.run(image, *solve.run(outer, inner), fill, index)
        picks = resampling.pairing.run(image, None, None)[0]
        out, mask, valid = chain.run(outer, inner, image, None, picks, None, None, None)
        if solve.raises and not holds(valid):
            solve.enforce(valid, outer, inner)
        return out if mask is None else (out, mask)


def prepare_warp(solve: Solve, resampling: Resampling) -> Warp:
    return Warp(solve, resampling, None if resampling.coverage else solve.then(resampling.sample))


@prepared
def _prepare(
    tensors: tuple[Tensor, Tensor | None],
    maps: str,
    batch: Shape,
    size: Shape,
    options: Options,
    on_invalid: OnInvalid,
    map: Map,
) -> Resampling:
    image, index = tensors
    pairing = prepare_pairing(image, len(size), index, maps, batch, on_invalid)
    return prepare_resampling(image, pairing, (UNKNOWN, UNKNOWN), size, options, map)


def resample(
    image: Tensor,
    mapping: Tensor,
    valid: Tensor | None,
    maps: str,
    size: Shape,
    options: Options,
    index: Tensor | None = None,
    on_invalid: OnInvalid = "raise",
    widths: Tensor | None = None,
    map: Map = "matrix",
) -> MaybeMasked:
    """Both halves, for a caller that has its matrices or meshes already."""
    batch, settings = mapping.shape[: -2 if map == "matrix" else -3], options.without_fill()
    resampling = _prepare((image, index), maps, batch, tuple(size), settings, on_invalid, map)
    return resampling.run(image, mapping, valid, options.fill, index, widths)
