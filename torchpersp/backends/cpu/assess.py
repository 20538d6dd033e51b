"""`assess` on the C++ backend. Its job needs the same layouts as that of `refine`."""

from torch import Tensor

from ..declaration import Gradients
from ..operators.assess import AssessArgs, AssessOut
from ..steps import Steps
from .refine import on_planes


def forward(args: AssessArgs, out: AssessOut) -> Steps:
    return on_planes("assess", args, out, None, {})


def backward(args: AssessArgs, saved: AssessOut, grad: Tensor, grads: Gradients) -> Steps:
    return on_planes("assess", args, saved, grad, grads)
