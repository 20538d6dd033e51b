"""Pasting patches onto canvases."""

from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from ..arguments.conversion import (
    TensorLike,
    as_geometry,
    bool_as_numbers,
    check_choice,
    check_vertices,
    common_device,
)
from ..arguments.mistakes import IF_MEANT, looks_for_mistakes
from ..arguments.precision import as_exact
from ..arguments.validation import OnInvalid, enforce, one_wait, or_else
from ..backends import operators
from ..backends.layout import blend_dtype, in_layout, memory_format
from ..backends.operator import Call
from ..backends.preparing import prepared
from ..base.batches import Shape, broadcast, count_of
from ..base.specs import UNKNOWN
from ..base.weighting import weighted
from ..geometry.matrices import Solve, prepare_solve
from ..geometry.vertices import outline_like
from .checks import (
    LABEL_CARRIERS,
    check_blendable,
    check_channels_first,
    check_image,
    check_is_tensor,
)
from .options import Mode
from .pairing import (
    Pairing,
    as_index,
    picks_for,
    prepare_pairing,
)

_ONE_EACH = "for one value a patch, pass alpha[:, None, None, None]"
_OVERSHOOT = 0.25  # of opacities, beyond 0 or 1: resizing a mask with a bicubic filter leaves less
_DIGIT = 22  # bits of a label, which float32 holds exactly


def _check(patch: Tensor, canvas: Tensor, own_alpha: bool, only_copies: bool) -> None:
    for name, image in (("patch", patch), ("canvas", canvas)):
        check_image(name, image, 2)
        if image.dtype not in LABEL_CARRIERS:
            check_blendable(name, image)
        elif not only_copies:
            raise TypeError(
                f"{name} must be floating point or uint8, not {image.dtype}; call .float(), or for "
                'labels pass mode="nearest", and no alpha or antialias'
            )
        elif patch.dtype != canvas.dtype:
            raise TypeError(
                f"patch is {patch.dtype} and canvas is {canvas.dtype}; labels must have one dtype"
            )
    common_device({"patch": patch, "canvas": canvas})
    if patch.is_floating_point() != canvas.is_floating_point():
        raise TypeError(
            f"patch is {patch.dtype} and canvas is {canvas.dtype}, which usually hold different "
            "ranges; convert one of them"
        )
    ours, theirs = patch.shape[-3], canvas.shape[-3]
    if own_alpha and (ours < 2 or theirs not in (ours - 1, ours)):
        raise ValueError(
            'with alpha="last", patch must have channels of colour and then one of opacity, and '
            "canvas the same colours with or without an opacity; "
            f"but they have {ours} and {theirs} channels"
        )
    if not own_alpha and ours != theirs:
        raise ValueError(
            f"patch has {ours} channels and canvas has {theirs}; if the patch's last is its "
            'opacity, pass alpha="last"'
        )


def _as_alpha(alpha: Any, patch: Tensor, batch: Shape, real: torch.dtype) -> Tensor:
    """``(..., 1, h or 1, w or 1)``, with the patches' number of batch dimensions or none."""
    if isinstance(alpha, np.generic) or (isinstance(alpha, np.ndarray) and alpha.ndim == 0):
        alpha = alpha.item()
    is_bytes = isinstance(alpha, (Tensor, np.ndarray)) and str(alpha.dtype).endswith("uint8")
    if is_bytes or (isinstance(alpha, (int, float)) and not 0 <= alpha <= 1):
        raise ValueError("alpha must be from 0 to 1, and not uint8; divide 8-bit values by 255")
    (alpha,) = as_geometry(patch.new_empty(0, dtype=real), "patch", alpha=bool_as_numbers(alpha))
    alpha = alpha.to(real)
    # Is it for each patch, or for each column?
    if alpha.ndim == 1 and len(alpha) > 1 and tuple(batch[-1:]) == alpha.shape:
        raise ValueError(f"alpha has shape {tuple(alpha.shape)}, which is ambiguous; {_ONE_EACH}")
    full = (*batch, 1, *patch.shape[-2:])
    shape = (1,) * (len(full) - alpha.ndim) + tuple(alpha.shape)
    while len(shape) > len(full) and shape[0] == 1:
        shape = shape[1:]
    if len(shape) != len(full) or any(a != 1 and a != b for a, b in zip(shape, full)):
        raise ValueError(
            f"alpha has shape {tuple(alpha.shape)}, which does not broadcast to {full}; {_ONE_EACH}"
        )
    return alpha.reshape(shape)


def _premultiplied(patch: Tensor, alpha: Tensor | None) -> Tensor:
    """Colour times opacity, so that hidden colour cannot bleed out; and then opacity from 0 to 1.

    Without `alpha`, the patch's last channel is its opacity.
    """
    if alpha is None:
        patch, alpha = patch.split([patch.shape[-3] - 1, 1], -3)
        alpha = alpha / 255 if alpha.dtype == torch.uint8 else alpha
        alpha = alpha.to(blend_dtype(patch))
    colour = weighted(patch, alpha)
    return torch.cat([colour, alpha.expand(*colour.shape[:-3], 1, *colour.shape[-2:])], -3)


def _in_range(name: str, tensor: Tensor, opacities: Tensor, on_invalid: OnInvalid) -> Tensor:
    """The tensor, once its opacities are checked. Where nothing may wait, NaN shows the fault."""
    if not looks_for_mistakes():
        return tensor
    ok = ~((opacities.detach() - 0.5).abs() > 0.5 + _OVERSHOOT).any()
    if on_invalid != "raise" and not ok.is_cpu:
        return tensor.where(ok, torch.nan)
    message = f"{name} must be an opacity from 0 to 1; divide 8-bit values by 255. {IF_MEANT}"
    return or_else(enforce(ok, message, True), tensor, torch.nan, rank=0)


def _with_alpha(
    patch: Tensor, alpha: Any, batch: Shape, real: torch.dtype, on_invalid: OnInvalid
) -> tuple[Tensor, Tensor | None, bool]:
    """The patches, their opacities if each is uniform, and whether they are premultiplied."""
    if isinstance(alpha, (int, float)) and alpha == 1:
        return patch, None, False
    if isinstance(alpha, str):
        if patch.is_floating_point():
            patch = _in_range("patch's last channel", patch, patch[..., -1, :, :], on_invalid)
        return _premultiplied(patch, None), None, True
    is_number, alpha = isinstance(alpha, (int, float)), _as_alpha(alpha, patch, batch, real)
    if not is_number:
        alpha = _in_range("alpha", alpha, alpha, on_invalid)
    if count_of(alpha.shape[-2:]) == 1:
        return patch, alpha.reshape(alpha.shape[:-3]), False
    return _premultiplied(patch, alpha), None, True


def _as_digits(labels: Tensor) -> Tensor:
    """Each channel as a few of float32."""
    places = torch.arange(0, 8 * labels.element_size(), _DIGIT, device=labels.device)[:, None, None]
    whole = labels.view(LABEL_CARRIERS[labels.dtype]).long().unsqueeze(-3)
    return (whole >> places & 2**_DIGIT - 1).flatten(-4, -3).float()


def _from_digits(digits: Tensor, like: Tensor) -> Tensor:
    places = torch.arange(0, 8 * like.element_size(), _DIGIT, device=like.device)[:, None, None]
    whole = (digits.detach().long().unflatten(-3, (like.shape[-3], len(places))) << places).sum(-3)
    labels = whole.to(LABEL_CARRIERS[like.dtype]).view(like.dtype)
    return in_layout(labels, memory_format(like)) if labels.ndim == like.ndim == 4 else labels


class _Pasting(NamedTuple):
    solve: Solve
    batch: Shape
    onto: Pairing | None  # of the quads with the canvases, if there is an index
    calls: tuple[Call, ...]  # for plain patches, and for premultiplied ones


@prepared
def _prepare(
    tensors: tuple[Any, ...],
    own_alpha: bool,
    is_opaque: bool,
    antialias: bool,
    mode: Mode,
    on_invalid: OnInvalid,
) -> _Pasting:
    patch, canvas, quad, index = tensors
    check_choice("mode", mode, get_args(Mode))
    _check(patch, canvas, own_alpha, mode == "nearest" and is_opaque and not antialias)
    check_vertices("quad", quad, "quad")
    canvases = canvas.shape[:-3] if index is None else ()
    batch, onto = broadcast(patch=patch.shape[:-3], quad=quad.shape[:-2], canvas=canvases), None
    if index is not None:
        batch = batch if len(batch) else index.shape[:1]
        onto = prepare_pairing(canvas, 2, index, "quad", batch, on_invalid, "canvas")
    options = {"antialias": antialias, "may_wait": on_invalid == "raise", "mode": mode}
    calls = tuple(
        operators.paste.prepare(batch, (3, 3, 2, 2), premultiplied=premultiplied, **options)
        for premultiplied in (False, True)
    )
    solve = prepare_solve(quad, UNKNOWN, on_invalid, ("quad", ""), wide=True)
    return _Pasting(solve, tuple(batch), onto, calls)


def paste(
    patch: Tensor,
    canvas: Tensor,
    quad: TensorLike,
    *,
    index: TensorLike | None = None,
    alpha: float | TensorLike | Literal["last"] = 1,
    antialias: bool = False,
    on_invalid: OnInvalid = "raise",
    mode: Mode = "bilinear",
) -> Tensor:
    """Lay patches over canvases, each with its outline on a quad. The inputs are not changed.

    Edges are one pixel soft, so even a plain-coloured patch gives its quad a gradient. Pixels that
    no patch covers keep their values exactly.

    Args:
        patch: ``(..., C, h, w)``, floating point or uint8; or, with ``mode="nearest"``, labels of
            any dtype.
        canvas: ``(..., C, H, W)``, likewise.
        quad: ``(..., 4, 2)``, in the canvas's pixels.
        index: ``(K,)``: which of B canvases each of K quads lies on; later ones go on top. Without
            it, batches broadcast, and each canvas gets one patch.
        alpha: opacity from 0 to 1, broadcasting to ``(K, 1, h, w)``. Or ``"last"``: the patch's
            last channel is its opacity, up to 255 in uint8, as in an RGBA image. The canvas may
            then have such a channel too. Neither's colour is premultiplied.
        antialias: average over each output pixel's footprint, where a patch shrinks.
        on_invalid: ``"raise"``, ``"mask"`` (that patch is left out) or ``"ignore"``.
        mode: ``"bilinear"``, ``"bicubic"`` or ``"nearest"``. Without `antialias`, the last blends
            nothing: its edges are hard, and give the quad no gradient.

    Returns:
        The canvases, in their dtype and memory format.

    Example:
        >>> quad = tp.outline((1, 2)) + torch.tensor([0.5, 0])
        >>> tp.paste(torch.ones(1, 5, 5), torch.zeros(1, 1, 4), quad)
        tensor([[[0.5000, 1.0000, 0.5000, 0.0000]]])
    """
    check_is_tensor("patch", patch)
    check_is_tensor("canvas", canvas)
    own_alpha, is_opaque = isinstance(alpha, str), isinstance(alpha, (int, float)) and alpha == 1
    if own_alpha and alpha != "last":
        raise ValueError(f'alpha must be an opacity from 0 to 1, or "last", not {alpha!r}')
    widest = patch if patch.dtype == torch.float64 and patch.device == canvas.device else canvas
    (quad,), _ = as_exact(widest, "canvas", quad=quad)
    index, options = as_index(index, canvas), (own_alpha, is_opaque, bool(antialias), mode)
    solve, batch, onto, calls = _prepare((patch, canvas, quad, index), *options, on_invalid)
    check_channels_first("patch", patch)
    check_channels_first("canvas", canvas)
    labels = canvas if canvas.dtype in LABEL_CARRIERS else None
    if labels is not None:
        patch, canvas = _as_digits(patch), _as_digits(canvas)

    # From its first vertex, a quad far out on the canvas keeps its digits.
    fixed = quad.detach()
    with one_wait(canvas):
        matrix, valid = solve.run(
            quad - fixed.narrow(-2, 0, 1), outline_like(patch.shape[-2:], quad)
        )
        if onto is not None:
            index, valid = onto.run(canvas, index, valid)
        real = blend_dtype(widest)
        patch, opacity, premultiplied = _with_alpha(patch, alpha, batch, real, on_invalid)
    source = picks_for(patch.shape[:-3], batch, patch.device)
    call = calls[1 if premultiplied else 0]  # In torch 2.10, a bool as an index does not compile.
    (out,) = call.run(patch, canvas, matrix, fixed, opacity, source, index, valid)
    return out if labels is None else _from_digits(out, labels)
