"""`refine` on the C++ backend, whose jobs read a template and its weights as dense planes."""

from typing import Any

from torch import Tensor

from ...base.specs import is_dense
from ..declaration import Gradients
from ..steps import Staging, Steps
from .extension import job, of_inputs


def on_planes(name: str, args: Any, out: Any, grad: Tensor | None, grads: Gradients) -> Steps:
    staging, named = Staging(), of_inputs(grads)
    named["grad_image"] = staging.written(grads.get("image"), args.template.dtype)
    for field in ("template", "weights"):
        if (images := getattr(args, field)) is not None:
            named[field] = staging.read(images, suits=is_dense(images, 2))
    return staging.around(job(name, args, out, grad=grad, **named))


def forward(args: Any, out: Any) -> Steps:
    return on_planes("refine", args, out, None, {})


def backward(args: Any, saved: Any, grad: Tensor, grads: Gradients) -> Steps:
    return on_planes("refine", args, saved, grad, grads)
