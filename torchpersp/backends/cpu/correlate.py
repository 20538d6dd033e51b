"""`correlate` on the C++ backend, whose job reads along rows."""

from torch import Tensor

from ..declaration import Gradients
from ..operators.correlate import CorrelateArgs, CorrelateOut
from .extension import run


def _in_rows(args: CorrelateArgs) -> CorrelateArgs:
    template, view = (t if t.stride(3) == 1 else t.contiguous() for t in args[:2])
    return CorrelateArgs(template, view, args.side)


def forward(args: CorrelateArgs, out: CorrelateOut) -> None:
    run("correlate", _in_rows(args), out)


def backward(args: CorrelateArgs, saved: CorrelateOut, grad: Tensor, grads: Gradients) -> None:
    run("correlate", _in_rows(args), grad=grad, **{"grad_" + n: t for n, t in grads.items()})
