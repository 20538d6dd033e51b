"""Pasting on the C++ backend, whose job writes only the tiles that a patch touches."""

from torch import Tensor

from ...base.small_tensors import constant
from ..declaration import Gradients
from ..layout import as_dtype
from ..operators.paste import PasteArgs, PasteOut
from .extension import run
from .sample import real_type


def _run(args: PasteArgs, **named: Tensor) -> None:
    patch = args.patch
    real = max(args.real(), real_type(patch, args.mapping), key=lambda dtype: dtype.itemsize)
    sums = {n: as_dtype(named[n], real) for n in ("grad_patch", "grad_opacity") if n in named}
    opacity = None if args.opacity is None else args.opacity.to(real)
    fill = constant((0,) * patch.shape[1], real, patch.device)
    run("paste", args, **named | sums, opacity=opacity, fill=fill)
    for name, tensor in sums.items():
        if tensor is not named[name]:
            named[name].copy_(tensor)


def forward(args: PasteArgs, out: PasteOut) -> None:
    _run(args, out=out.out.copy_(args.canvas))


def backward(args: PasteArgs, saved: PasteOut, grad: Tensor, grads: Gradients) -> None:
    if "canvas" in grads:
        grads["canvas"].copy_(grad)
    _run(args, grad=grad, **{"grad_" + name: tensor for name, tensor in grads.items()})
