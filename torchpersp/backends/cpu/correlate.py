"""`correlate` on the C++ backend, whose job needs contiguous rows."""

from torch import Tensor

from ..declaration import Gradients
from ..operators.correlate import CorrelateArgs, CorrelateOut
from ..steps import Staging, Steps
from .extension import job, of_inputs


def _on_rows(args: CorrelateArgs, **named: Tensor) -> Steps:
    staging = Staging()
    template, view = (staging.read(t, suits=t.stride(3) == 1) for t in args[:2])
    return staging.around(job("correlate", CorrelateArgs(template, view, args.side), **named))


def forward(args: CorrelateArgs, out: CorrelateOut) -> Steps:
    return _on_rows(args, products=out.products)


def backward(args: CorrelateArgs, saved: CorrelateOut, grad: Tensor, grads: Gradients) -> Steps:
    return _on_rows(args, grad=grad, **of_inputs(grads))
