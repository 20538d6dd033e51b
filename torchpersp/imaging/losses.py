"""Comparing a warped image with a target."""

import math
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ..arguments.conversion import (
    TensorLike,
    check_choice,
    check_meshes,
    check_vertices,
)
from ..arguments.precision import as_exact
from ..arguments.validation import POLICIES, OnInvalid, holds, one_wait
from ..backends import operators
from ..backends.chain import Chain
from ..backends.layout import blend_dtype
from ..backends.operator import Call, Prepared
from ..backends.operators.photometric import Kind
from ..backends.operators.sample import Map
from ..backends.preparing import prepared
from ..base.batches import Shape, broadcast, count_of, from_items, to_items
from ..base.comparison import compare
from ..base.specs import UNKNOWN
from ..geometry.matrices import Solve, prepare_solve
from ..geometry.vertices import outline_like, outline_spec
from .checks import (
    as_fill,
    as_weights,
    check_channels_first,
    check_comparable,
    check_is_tensor,
    check_options,
    shape_of_weights,
)
from .options import Fill, Mode, Options, Padding
from .pairing import Pairing, as_index, prepare_pairing
from .resampling import resample

Reduction = Literal["mean", "sum", "none"]


class _Loss(NamedTuple):
    solve: Solve | None  # None for a mesh
    pairing: Pairing
    compare: Prepared
    chain: Chain | None  # of the solve and the comparison
    shortfall: Call | None  # for a masked loss
    options: Options
    size: Shape
    shape_of_weights: Shape
    map: Map

    def in_one_node(
        self, chain: Chain, image: Tensor, target: Tensor, src: Tensor, dst: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The operator's result, and each item's image; for no weights, index or fill."""
        picks = self.pairing.run(image, None, None)[0]
        result, _, _, valid = chain.run(dst, src, image, None, target, None, picks, None, None)
        if self.solve is not None and self.solve.raises and not holds(valid):
            self.solve.enforce(valid, dst, src)
        return result, picks

    def step_by_step(
        self,
        image: Tensor,
        target: Tensor,
        src: Tensor,
        dst: Tensor,
        weights: Tensor | None,
        index: Tensor | None,
        fill: Fill,
        kind: Kind,
        delta: float,
    ) -> tuple[Tensor, Tensor | None]:
        """The same, for any arguments."""
        mapping, valid = (src, None) if self.solve is None else self.solve.run(dst, src)
        picks, valid = self.pairing.run(image, index, valid)
        real, masked = blend_dtype(image), self.shortfall is not None
        target = target.to(real) if target.dtype == torch.float64 else target
        weights = None if weights is None else weights.expand(self.shape_of_weights)
        values, finite = as_fill(
            fill, image, image.shape[-len(self.size) - 1], self.pairing.on_invalid
        )
        wild_fill = self.options.padding == "constant" and not (finite is not None and all(finite))
        if not self.options.antialias and not wild_fill:
            return self.compare.run(image, mapping, target, weights, picks, valid, values)[0], picks
        options = self.options._replace(fill=fill, return_mask="soft" if masked else False)
        mapping = mapping.expand(*self.pairing.batch, *[-1] * (2 if self.solve else 3))
        safe = None if index is None else picks
        seen: Any = resample(
            image.to(real), mapping, valid, "src", self.size, options, safe, "ignore", map=self.map
        )
        warped, cover = seen if masked else (seen, None)
        result = _of_stored_warp(warped, cover, target, weights, len(self.size), kind, delta)
        if self.solve is not None:
            result = result.masked_fill(
                mapping.isnan().flatten(-2).any(-1, keepdim=True), torch.nan
            )
        return result, picks


@prepared
def _prepare(
    tensors: tuple[Any, ...],
    options: Options,
    kind: Kind,
    delta: float,
    masked: bool,
    with_slopes: bool,
    reduction: Reduction,
    on_invalid: OnInvalid,
    map: Map,
) -> _Loss:
    image, target, src, dst, weights, index = tensors
    check_choice("kind", kind, ("mse", "l1", "huber", "zncc"))
    check_choice("reduction", reduction, ("mean", "sum", "none"))
    if map == "mesh":
        check_meshes(mesh=src)
        check_choice("on_invalid", on_invalid, POLICIES)
        d, source, solve, own_batch = 2, "mesh", None, src.shape[:-3]
    else:
        d, source = check_vertices("src", src), "src"
        if dst is not None:
            check_vertices("dst", dst)
        frame, name = (outline_spec(d, src), "") if dst is None else (dst, "dst")
        solve = prepare_solve(frame, src, on_invalid, (name, "src"), wide=True)
        own_batch = solve.batch
    check_comparable({"image": image, "target": target}, d, same_range=kind != "zncc")
    check_options(image, d, options)
    if masked and options.padding == "constant":  # or pixels at the image's edge would be part fill
        options = options._replace(padding="border")

    size = tuple(target.shape[-d:])
    of_weights = () if weights is None else shape_of_weights(weights, size)
    batch = broadcast(
        **{source: own_batch},
        target=target.shape[: -d - 1],
        image=image.shape[: -d - 1] if index is None else (),
        weights=of_weights[: -d - 1],
    )
    pairing = prepare_pairing(image, d, index, source, batch, on_invalid)
    compare: Any = operators.photometric.prepare(
        batch,
        (d + 1, 2 if solve else 3, d + 1, d + 1),
        kind=kind,
        delta=delta,
        masked=masked,
        mode=options.mode,
        padding=options.padding,
        clip=bool(options.clip_horizon),
        with_slopes=with_slopes and (map == "matrix" or kind != "zncc"),
        map=map,
    )
    if weights is None and options.fill is not UNKNOWN and target.dtype != torch.float64:
        (mapping, valid), picks = solve.maps if solve else (src, None), pairing.index_spec
        compare = compare.bound_to(image, mapping, target, None, picks, valid, None)
    is_scalar = not masked and count_of(batch) == 1 and (reduction != "none" or len(batch) == 0)
    chain, shortfall = (
        None if options.antialias or solve is None else solve.then(compare, is_scalar),
        None,
    )
    if masked:
        ranks = 1, d + 1, d + 1, 0, 2
        shortfall = operators.shortfall.prepare(batch, ranks, kind=kind, delta=delta)
    return _Loss(solve, pairing, compare, chain, shortfall, options, size, of_weights, map)


def _of_stored_warp(
    warped: Tensor,
    cover: Tensor | None,
    target: Tensor,
    weights: Tensor | None,
    d: int,
    kind: Kind,
    delta: float,
) -> Tensor:
    """The operator's result, for options that only a stored warp has."""
    rank = d + 1
    batch, tensors = warped.shape[:-rank], (warped, target, weights, cover)
    items: list[Any] = [t if t is None else to_items(t, batch, rank) for t in tensors]
    return from_items(compare(items[0], items[1], items[2], items[3], kind, delta), batch)


def photometric_loss(
    image: Tensor,
    target: Tensor,
    src: TensorLike | None = None,
    dst: TensorLike | None = None,
    *,
    mesh: TensorLike | None = None,
    kind: Kind = "mse",
    weights: TensorLike | None = None,
    masked: bool = False,
    reduction: Reduction = "mean",
    delta: float = 1.0,
    index: TensorLike | None = None,
    mode: Mode = "bilinear",
    padding: Padding = "constant",
    fill: Fill = 0,
    antialias: bool = False,
    clip_horizon: bool = True,
    on_invalid: OnInvalid = "raise",
) -> Tensor:
    """How much ``warp(image, src, dst, target's size)`` differs from `target`.

    It is several times as fast as a warp followed by a loss, and stores no warped image. Gradients
    reach the vertices, the image, the target and the weights.

    The image comes first here, and the template second; `align` and `refine` have the other order.

    Args:
        image: ``(..., C, H, W)``, or with cuboids ``(..., C, D, H, W)``; floating point or uint8.
            Warped values are compared as they are, and not rounded to the image's dtype.
        target: likewise, of any size.
        src: quads ``(..., 4, 2)`` or cuboids ``(..., 8, 3)``, in the image's pixels.
        dst: likewise, in the target's pixels; by default its outline.
        mesh: in place of those, ``(..., rows + 1, columns + 1, 2)`` in the image's pixels. The
            warp is then ``warp_mesh(image, mesh, size=target's size)``.
        kind: the mean of the squared (``"mse"``), absolute (``"l1"``) or ``"huber"`` error; or
            ``"zncc"``, one minus the correlation over all of an item's pixels and channels, which
            ignores brightness and contrast, and is 1 if either side is blank.
        weights: not negative, and broadcasting to ``(..., 1, H, W)`` of the target. Each item's
            loss is then a weighted mean. A pixel of weight zero is left out, even if it is NaN.
        masked: also weigh by the soft mask, so that only what the image covers counts, and
            `fill` plays no part. As the covered share falls from a tenth to nothing, the loss rises
            above that of any match.
        reduction: the ``"mean"`` or ``"sum"`` of the items' losses, or with ``"none"``, ``(...)``.
        delta: the error at which ``"huber"`` turns from square to linear.
        index: ``(K,)``: which of B images each of K shapes lies in. Without it, batches broadcast.
        mode: ``"bilinear"``, ``"nearest"`` or, for images, ``"bicubic"``.
        padding: outside the image: ``"constant"`` `fill`, its ``"border"`` or its ``"reflection"``.
        fill: a number, or one for each channel.
        antialias: average over each pixel's footprint. This does store the warped image.
        clip_horizon: compare `fill` beyond the horizon, instead of a ghost of what lies behind it.
        on_invalid: ``"raise"``, ``"mask"`` (that item shows only `fill`) or ``"ignore"``.

    Returns:
        float64 for a float64 image, and float32 for any other.

    Example:
        >>> image, quad = torch.rand(3, 32, 32), tp.outline((8, 8)) + 5
        >>> tp.photometric_loss(image, image[:, 5:13, 5:13], quad)
        tensor(0.)
    """
    check_is_tensor("image", image)
    check_is_tensor("target", target)
    if not 0 < delta < math.inf:
        raise ValueError(f"delta must be a positive number, not {delta!r}")
    if (mesh is None) == (src is None) or (mesh is not None and dst is not None):
        raise ValueError(
            "photometric_loss takes either src, with or without dst, or else a mesh alone; to "
            "compare a warp onto a mesh, call warp_mesh and then a loss"
        )
    if dst is None:
        (src,), _ = as_exact(image, src=src) if mesh is None else as_exact(image, mesh=mesh)
    else:
        (src, dst), _ = as_exact(image, src=src, dst=dst)
    weights, index = None if weights is None else as_weights(weights, image), as_index(index, image)
    learns = src.requires_grad or (dst is not None and dst.requires_grad)
    loss = _prepare(
        (image, target, src, dst, weights, index),
        Options(mode, padding, fill, antialias, False, clip_horizon).without_fill(),
        kind,
        float(delta),
        bool(masked),
        learns and torch.is_grad_enabled(),
        reduction,
        on_invalid,
        "matrix" if mesh is None else "mesh",
    )
    d = len(loss.size)
    check_channels_first("target", target, d)

    ends = src, outline_like(loss.size, src) if dst is None else dst
    if loss.chain is not None:
        result, picks = loss.in_one_node(loss.chain, image, target, *ends)
    else:
        with one_wait(image):
            result, picks = loss.step_by_step(
                image, target, *ends, weights, index, fill, kind, delta
            )
    if loss.shortfall is not None:
        vertices = None if dst is None else dst.detach()
        result = loss.shortfall.run(result, image.detach(), target.detach(), picks, vertices)[0]
    if result.ndim == 0:  # reducing it would cost as much as comparing a small image
        return result
    if reduction == "none":
        return result.reshape(loss.pairing.batch)
    return result.mean() if reduction == "mean" else result.sum()
