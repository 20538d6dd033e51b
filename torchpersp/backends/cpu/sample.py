"""Warps on the C++ backend: the working precision, labels, and fills that are not finite."""

import math

import torch
from torch import Tensor

from ...base.small_tensors import constant
from ..declaration import Gradients
from ..layout import as_dtype
from ..operators.photometric import PhotometricArgs
from ..operators.sample import SampleArgs, SampleOut, sample
from .extension import run

_WIDE = (torch.float64, torch.int64)
_BYTES = (torch.bool, torch.int8)  # which the kernels move as uint8


def real_type(image: Tensor, mapping: Tensor) -> torch.dtype:
    """float32, unless the inputs ask for more, or its offsets or coordinates would run out."""
    if image.dtype in _WIDE or (mapping.ndim > 3 and mapping.dtype == torch.float64):
        return torch.float64
    _, channels, *sides = image.shape
    extent, values = 0, channels
    for side, stride in zip(sides, image.stride()[2:]):
        extent, values = extent + side * stride, values * side
    small = extent < 2**31 and values < 2**31 and max(sides) < 2**22
    return torch.float32 if small else torch.float64


def prepare(args: SampleArgs | PhotometricArgs, real: torch.dtype) -> dict[str, object]:
    """What the job takes in place of the arguments as they came, or besides them."""
    image = args.image
    if args.fill is None:
        fill = constant((0,) * image.shape[1], real, image.device)
    else:
        fill = args.fill.to(real).contiguous()
    mapping = args.mapping.to(real) if args.mapping.ndim > 3 else args.mapping
    return {"mapping": mapping, "fill": fill, "extent": image.shape[2:]}


def _has_wild_fill(args: SampleArgs) -> bool:
    if args.fill is None or args.padding != "constant":
        return False
    return not all(map(math.isfinite, args.fill.tolist()))


def _split_by_fill(args: SampleArgs) -> tuple[SampleArgs, SampleArgs | None, Tensor]:
    """The warp for channels whose fill is not finite; that for any others; and which those are."""
    assert args.fill is not None
    finite = args.fill.isfinite()
    others = args._replace(fill=args.fill.where(finite, 0)) if finite.any() else None
    return args._replace(padding="outline"), others, finite.view(-1, *[1] * len(args.size))


def forward(args: SampleArgs, out: SampleOut) -> None:
    image, result = args.image, out.out
    if _has_wild_fill(args):
        wild, others, finite = _split_by_fill(args)
        forward(wild, out)
        if others is not None:
            torch.where(finite, sample.run_forward("cpu", others).out, result, out=result)
        return
    named = prepare(args, real_type(image, args.mapping))
    if args.mode == "nearest" and not args.antialias and not image.is_floating_point():
        label = image.new_zeros(image.shape[1]) if args.fill is None else args.fill.contiguous()
        named |= {"label": label}
        if image.dtype in _BYTES:
            moved = {"image": image, "out": result, "label": label}
            named |= {name: tensor.view(torch.uint8) for name, tensor in moved.items()}
    run("sample", args, out, **named)


def backward(args: SampleArgs, saved: SampleOut, grad: Tensor, grads: Gradients) -> None:
    if _has_wild_fill(args):
        wild, others, finite = _split_by_fill(args)
        backward(wild, saved, grad if others is None else grad.where(~finite, 0), grads)
        if others is not None:
            more = sample.run_backward("cpu", others, saved, grad.where(finite, 0), list(grads))
            for name, tensor in grads.items():
                tensor += more[name]
        return
    real = real_type(args.image, args.mapping)
    sums = {
        name: tensor if name == "mapping" and not args.has_grid() else as_dtype(tensor, real)
        for name, tensor in grads.items()
    }
    named = {"grad_" + name: tensor for name, tensor in sums.items()}
    run("sample", args, **prepare(args, real), grad=grad, **named)
    for name, tensor in grads.items():
        if sums[name] is not tensor:
            tensor.copy_(sums[name])
