"""Pasting on the C++ backend, whose job writes only the tiles that a patch touches."""

from torch import Tensor

from ..declaration import Gradients
from ..operators.paste import PasteArgs, PasteOut
from ..steps import Staging, Steps, copying
from .extension import job, of_inputs
from .sample import no_fill, real_type


def _paste(args: PasteArgs, **named: Tensor) -> Steps:
    patch, staging = args.patch, Staging()
    real = max(args.real(), real_type(patch, args.mapping), key=lambda dtype: dtype.itemsize)
    for name in ("grad_patch", "grad_opacity"):
        named[name] = staging.written(named.get(name), real)
    opacity = staging.read(args.opacity, real)
    return staging.around(job("paste", args, **named, opacity=opacity, fill=no_fill(patch, real)))


def forward(args: PasteArgs, out: PasteOut) -> Steps:
    yield copying(args.canvas, out.out)
    yield from _paste(args, out=out.out)


def backward(args: PasteArgs, saved: PasteOut, grad: Tensor, grads: Gradients) -> Steps:
    if "canvas" in grads:
        yield copying(grad, grads["canvas"])
    yield from _paste(args, grad=grad, **of_inputs(grads))
