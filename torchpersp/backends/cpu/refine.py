"""`refine` on the C++ backend, whose jobs read a template and its weights as dense planes."""

from typing import Any

from torch import Tensor

from ..declaration import Gradients
from ..layout import as_dtype
from .extension import run


def _dense(images: Tensor | None) -> Tensor | None:
    is_dense = images is None or images[:1, :1].is_contiguous()
    return images if images is None or is_dense else images.contiguous()


def run_on_planes(job: str, args: Any, out: Any, grad: Tensor | None, grads: Gradients) -> None:
    named = {"grad_" + name: tensor for name, tensor in grads.items()}
    if "image" in grads:
        named["grad_image"] = as_dtype(grads["image"], args.template.dtype)
    planes = {"template": _dense(args.template), "weights": _dense(args.weights)}
    run(job, args, out, grad=grad, **planes, **named)
    if "image" in grads and named["grad_image"] is not grads["image"]:
        grads["image"].copy_(named["grad_image"])


def forward(args: Any, out: Any) -> None:
    run_on_planes("refine", args, out, None, {})


def backward(args: Any, saved: Any, grad: Tensor, grads: Gradients) -> None:
    run_on_planes("refine", args, saved, grad, grads)
