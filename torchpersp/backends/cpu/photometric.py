"""Photometric losses on the C++ backend.

The forward pass finds the derivatives by the matrices too, so that their backward pass reads no
pixel. Only the gradients of the image, the target and the weights take a second pass.
"""

from typing import Any

from torch import Tensor

from ..declaration import Gradients
from ..layout import image_like
from ..operators.photometric import PhotometricArgs, PhotometricOut, photometric
from ..operators.sample import SampleArgs
from ..steps import Staging, Steps
from . import sample
from .extension import job


def _compare(
    args: PhotometricArgs, out: PhotometricOut, grad: Tensor | None, **named: Any
) -> Steps:
    staging, real = Staging(), sample.real_type(args.image, args.mapping)
    named |= sample.inputs_of(args, real, staging)
    named["weights"], named["grad"] = staging.read(args.weights, real), staging.read(grad, real)
    named["result"] = staging.written(out.result, real)
    return staging.around(job("photometric", args, out, **named))


def forward(args: PhotometricArgs, out: PhotometricOut) -> Steps:
    return _compare(args, out, None)


def backward(args: PhotometricArgs, saved: PhotometricOut, grad: Tensor, grads: Gradients) -> Steps:
    if "mapping" in grads:
        slopes = saved.slopes
        if slopes is None:  # vmap hides that the gradient will be wanted
            again = photometric.allocate(args._replace(with_slopes=True))
            slopes = again.slopes
            yield from forward(args, again)
        yield job("chain", slopes=slopes, grad=grad, grad_mapping=grads["mapping"])
    if grads.keys() == {"mapping"}:
        return
    target, real = args.target, sample.real_type(args.image, args.mapping)
    of_warped = image_like(target, target.shape, real) if "image" in grads else None
    of_pixels = {"grad_target": grads.get("target"), "grad_weights": grads.get("weights")}
    yield from _compare(args, saved, grad, grad_warped=of_warped, **of_pixels)
    if of_warped is not None:
        inputs = args.image, args.mapping, args.index, args.valid, args.fill, None
        warp = SampleArgs(*inputs, target.shape[2:], args.mode, args.padding, args.clip)
        yield from sample.gradients(warp, of_warped, {"image": grads["image"]})
