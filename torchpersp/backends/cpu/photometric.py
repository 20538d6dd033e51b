"""Photometric losses on the C++ backend.

If asked, the forward pass also finds the loss's derivatives by the map, so that the map's gradient
needs no second look at the pixels. The other gradients take a second pass.
"""

from typing import Any

from torch import Tensor

from ..declaration import Gradients
from ..layout import image_like
from ..operators.photometric import PhotometricArgs, PhotometricOut
from ..operators.sample import SampleArgs
from ..steps import Staging, Steps
from . import sample
from .extension import job


def _compare(
    args: PhotometricArgs, out: PhotometricOut, grad: Tensor | None, **named: Any
) -> Steps:
    staging, real = Staging(), sample.real_type(args.image, args.mapping, args.map)
    named |= sample.inputs_of(args, real, staging)
    named["weights"], named["grad"] = staging.read(args.weights, real), staging.read(grad, real)
    named["result"] = staging.written(out.result, real)
    return staging.around(job("photometric", args, out, **named))


def forward(args: PhotometricArgs, out: PhotometricOut) -> Steps:
    return _compare(args, out, None)


def backward(args: PhotometricArgs, saved: PhotometricOut, grad: Tensor, grads: Gradients) -> Steps:
    if "mapping" in grads and saved.slopes is not None:
        yield job("chain", slopes=saved.slopes, grad=grad, grad_mapping=grads["mapping"])
        grads = {name: tensor for name, tensor in grads.items() if name != "mapping"}
    if not grads:
        return
    target, real = args.target, sample.real_type(args.image, args.mapping, args.map)
    of_warped = image_like(target, target.shape, real) if "image" in grads else None
    others = {f"grad_{name}": grads.get(name) for name in ("mapping", "target", "weights")}
    yield from _compare(args, saved, grad, grad_warped=of_warped, **others)
    if of_warped is not None:
        inputs = args.image, args.mapping, args.index, args.valid, args.fill, None
        warp = SampleArgs(
            *inputs, target.shape[2:], args.mode, args.padding, args.clip, map=args.map
        )
        yield from sample.gradients(warp, of_warped, {"image": grads["image"]})
