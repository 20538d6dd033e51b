"""Pasting patches onto canvases."""

from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from ..arguments.batches import Shape, broadcast, count_of, from_items, to_items
from ..arguments.conversion import (
    TensorLike,
    as_geometry,
    bool_as_numbers,
    check_choice,
    check_vertices,
    common_device,
)
from ..arguments.precision import as_exact
from ..arguments.validation import OnInvalid, both
from ..backends import operators
from ..backends.layout import in_layout, memory_format
from ..backends.plans import planned
from ..geometry.matrices import solve
from ..geometry.vertices import outline_like
from .checks import LABEL_CARRIERS, check_blendable, check_image, check_is_tensor
from .options import Mode
from .pairing import Maps, as_index, as_one_batch, by_broadcasting

_ONE_EACH = "for one value a patch, pass alpha[:, None, None, None]"
_DIGIT = 22  # bits of a label, which float32 holds exactly


def _check(patch: Tensor, canvas: Tensor, own_alpha: bool, only_copies: bool) -> None:
    for name, image in (("patch", patch), ("canvas", canvas)):
        check_is_tensor(name, image)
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


def _with_alpha(
    patch: Tensor, alpha: Any, batch: Shape, real: torch.dtype
) -> tuple[Tensor, Tensor | None, bool]:
    """The patches, their opacities ``(K,)`` if uniform, and whether they are premultiplied."""
    if isinstance(alpha, (int, float)) and alpha == 1:
        return patch, None, False
    own: Shape = patch.shape[:-3]
    maps = None
    if not isinstance(alpha, str):
        alpha = _as_alpha(alpha, patch, batch, real)
        if count_of(alpha.shape[-2:]) == 1:
            return patch, to_items(alpha.flatten(-3), batch, 1).squeeze(1), False
        own = broadcast(patch=own, alpha=alpha.shape[:-3])
        maps = to_items(alpha.expand(*alpha.shape[:-2], *patch.shape[-2:]), own, 3)
    return (
        from_items(operators.premultiply(to_items(patch, own, 3), maps).weighted, own),
        None,
        True,
    )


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


@planned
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
    if isinstance(alpha, str) and alpha != "last":
        raise ValueError(f'alpha must be an opacity from 0 to 1, or "last", not {alpha!r}')
    check_choice("mode", mode, get_args(Mode))
    is_opaque = isinstance(alpha, (int, float)) and alpha == 1
    _check(patch, canvas, isinstance(alpha, str), mode == "nearest" and is_opaque and not antialias)
    labels = canvas if canvas.dtype in LABEL_CARRIERS else None
    if labels is not None:
        patch, canvas = _as_digits(patch), _as_digits(canvas)
    wide = torch.float64 in (patch.dtype, canvas.dtype)
    real = torch.float64 if wide else torch.float32
    (quad,), _ = as_exact(canvas.new_empty(0, dtype=real), "canvas", quad=quad)
    check_vertices("quad", quad, "quad")
    others = {"canvas": canvas.shape[:-3]} if index is None else {}
    batch = broadcast(patch=patch.shape[:-3], quad=quad.shape[:-2], **others)
    if index is not None and not batch:
        batch = (len(index),)

    # From its first vertex, a quad far out on the canvas keeps its digits.
    fixed = quad.detach()
    frame = outline_like(patch.shape[-2:], quad)
    solved = solve(quad - fixed[..., :1, :], frame, on_invalid, ("quad", ""), wide=True)
    maps = Maps(*solved, "quad").spread(batch)
    if index is None:
        canvases, result_batch, valid = to_items(canvas, batch, 3), batch, maps.valid
    else:
        canvases, result_batch = as_one_batch("canvas", canvas, 2), canvas.shape[:-3]
        index, inside = as_index(index, maps, canvases, "canvas", on_invalid)
        valid = both(maps.valid, inside)
    patch, opacity, premultiplied = _with_alpha(patch.resolve_neg(), alpha, batch, real)
    patches, source, _ = by_broadcasting(patch, 2, maps, "patch")
    (out,) = operators.paste(
        patches,
        canvases.resolve_neg(),
        maps.items,
        to_items(fixed, batch, 2),
        opacity,
        source,
        index,
        valid,
        premultiplied=premultiplied,
        antialias=bool(antialias),
        may_wait=on_invalid == "raise",
        mode=mode,
    )
    out = from_items(out, result_batch)
    return out if labels is None else _from_digits(out, labels)
