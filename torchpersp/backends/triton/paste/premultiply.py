"""Colour times alpha, and alpha; as in reference/premultiply.py."""

import math

import triton.language as tl
from torch import Tensor

from ...declaration import Gradients
from ...operators.premultiply import PremultiplyArgs, PremultiplyOut
from .. import launchers
from ..core.common import Pointer, Strides, Value
from ..warp.pixels import offset_of, pixels_of_program, spatial, tame, weighted

_BLOCK = 2 * launchers.THREADS


@launchers.kernel
def premultiply_kernel(
    patch: Pointer,
    patch_strides: Strides,
    alpha: Pointer,
    alpha_strides: Strides,
    colours: Value,
    size: tl.tuple,
    count: Value,
    out: Pointer,
    out_strides: Strides,
    grad_patch: Pointer,
    grad_patch_strides: Strides,
    grad_alpha: Pointer,
    grad_alpha_strides: Strides,
    BACKWARD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Writes `out`; or, in the backward pass, reads its gradient from it."""
    item, _, mask, pixel = pixels_of_program(size, count, BLOCK)
    patch += offset_of(pixel, item, patch_strides, 2, 2)
    out += offset_of(pixel, item, out_strides, 2, 2)
    weight = tl.load(alpha + offset_of(pixel, item, alpha_strides, 2, 2), mask, 0).to(tl.float32)
    if alpha.dtype.element_ty == tl.uint8:
        weight = tl.div_rn(weight, 255.0)
    of_alpha, last = tl.zeros_like(weight), item * 0 + colours
    for c in range(last):
        value = tl.load(patch + c * patch_strides[1], mask, 0).to(tl.float32)
        if BACKWARD:
            g = tl.load(out + c * out_strides[1], mask, 0.0)
            of_alpha += g * tame(value)
            if grad_patch is not None:
                at = grad_patch + offset_of(pixel, item, grad_patch_strides, 2, 2)
                tl.store(at + c * grad_patch_strides[1], weighted(g, weight), mask)
        else:
            tl.store(out + c * out_strides[1], weighted(value, weight), mask)
    if not BACKWARD:
        tl.store(out + last * out_strides[1], weight, mask)
    if grad_alpha is not None:
        of_alpha += tl.load(out + last * out_strides[1], mask, 0.0)
        tl.store(grad_alpha + offset_of(pixel, item, grad_alpha_strides, 2, 2), of_alpha, mask)


def _launch(args: PremultiplyArgs, out: Tensor, grads: Gradients) -> None:
    patch, alpha = args
    of_patch, of_alpha = grads.get("patch"), grads.get("alpha")
    if alpha is None:
        alpha, of_alpha = patch[:, -1:], None if of_patch is None else of_patch[:, -1:]
    count = math.prod(patch.shape[2:])
    launchers.launch(
        premultiply_kernel,
        (len(patch) * math.ceil(count / _BLOCK),),
        patch,
        **spatial(patch=patch, alpha=alpha, out=out, grad_patch=of_patch, grad_alpha=of_alpha),
        colours=out.shape[1] - 1,
        size=tuple(patch.shape[:1:-1]),
        count=count,
        BACKWARD=bool(grads),
        BLOCK=_BLOCK,
    )


def forward(args: PremultiplyArgs, out: PremultiplyOut) -> None:
    _launch(args, out.weighted, {})


def backward(args: PremultiplyArgs, saved: PremultiplyOut, grad: Tensor, grads: Gradients) -> None:
    _launch(args, grad, grads)
