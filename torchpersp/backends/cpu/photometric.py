"""Photometric losses on the C++ backend.

The forward pass finds the derivatives by the matrices too, so that their backward pass reads no
pixel. Only the gradients of the image, the target and the weights take a second pass.
"""

import torch
from torch import Tensor

from ..declaration import Gradients
from ..layout import as_dtype
from ..operators.photometric import PhotometricArgs, PhotometricOut, photometric
from ..operators.sample import SampleArgs, sample
from . import sample as sampling
from .extension import run


def _run(
    args: PhotometricArgs, out: PhotometricOut, real: torch.dtype, **more: Tensor | None
) -> None:
    weights = args.weights if args.weights is None else args.weights.to(real)
    run("photometric", args, out, **sampling.prepare(args, real), weights=weights, **more)


def forward(args: PhotometricArgs, out: PhotometricOut) -> None:
    real = sampling.real_type(args.image, args.mapping)
    result = as_dtype(out.result, real)
    _run(args, out, real, result=result)
    if result is not out.result:
        out.result.copy_(result)


def backward(args: PhotometricArgs, saved: PhotometricOut, grad: Tensor, grads: Gradients) -> None:
    if "mapping" in grads:
        slopes = saved.slopes
        if slopes is None:  # vmap hides that the gradient will be wanted
            slopes = photometric.run_forward("cpu", args._replace(with_slopes=True)).slopes
        run("chain", slopes=slopes, grad=grad, grad_mapping=grads["mapping"])
    if grads.keys() == {"mapping"}:
        return
    real = sampling.real_type(args.image, args.mapping)
    of_warped = torch.empty_like(args.target, dtype=real) if "image" in grads else None
    of_pixels = {"grad_target": grads.get("target"), "grad_weights": grads.get("weights")}
    _run(args, saved, real, grad=grad.to(real), grad_warped=of_warped, **of_pixels)
    if of_warped is not None:
        inputs = args.image, args.mapping, args.index, args.valid, args.fill, None
        warp = SampleArgs(*inputs, args.target.shape[2:], args.mode, args.padding, args.clip)
        sampling.backward(warp, sample.nothing_saved, of_warped, {"image": grads["image"]})
