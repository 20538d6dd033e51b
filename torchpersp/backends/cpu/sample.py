"""Warps on the C++ backend: the working precision, labels, and fills that are not finite."""

import math
from typing import Any

import torch
from torch import Tensor

from ...base.small_tensors import constant
from ...base.specs import Constant, Spec, is_dense
from ..declaration import Gradients
from ..operators.photometric import PhotometricArgs
from ..operators.sample import Map, SampleArgs, SampleOut, sample
from ..preparing import cached
from ..steps import Staging, Step, Steps, in_order, in_torch, run_once, specs_in
from .extension import job

_WIDE = (torch.float64, torch.int64)
_BYTES = (torch.bool, torch.int8)  # The kernels move these as uint8.


@cached
def real_type(image: Tensor, mapping: Tensor, map: Map = "matrix") -> torch.dtype:
    """The kernels' working dtype: float32, unless the inputs are wider or too large."""
    if image.dtype in _WIDE or (map == "grid" and mapping.dtype == torch.float64):
        return torch.float64
    _, channels, *sides = image.shape
    extent, values = 0, channels
    for side, stride in zip(sides, image.stride()[2:]):
        extent, values = extent + side * stride, values * side
    small = extent < 2**31 and values < 2**31 and max(sides) < 2**22
    return torch.float32 if small else torch.float64


@cached
def no_fill(image: Tensor, dtype: torch.dtype) -> Spec:
    return Constant(constant((0,) * image.shape[1], dtype, image.device))


def _fill_as(args: SampleArgs | PhotometricArgs, dtype: torch.dtype, staging: Staging) -> Spec:
    if args.fill is None:
        return no_fill(args.image, dtype)
    return staging.read(args.fill, dtype, suits=is_dense(args.fill))


def inputs_of(
    args: SampleArgs | PhotometricArgs, real: torch.dtype, staging: Staging
) -> dict[str, Any]:
    """The job's keywords that replace arguments of the operator, or add to them."""
    mapping = staging.read(args.mapping, real if args.map == "grid" else None)
    fill = _fill_as(args, real, staging)
    return {"mapping": mapping, "fill": fill, "extent": args.image.shape[2:]}


def _warp(args: SampleArgs, out: SampleOut) -> Steps:
    image, staging = args.image, Staging()
    named = inputs_of(args, real_type(image, args.mapping, args.map), staging)
    if args.mode != "nearest" or args.antialias or out.out.is_floating_point():
        return staging.around(job("sample", args, out, **named))
    labels: dict[str, Any] = {"image": image, "out": out.out}
    labels["label"], originals = _fill_as(args, image.dtype, staging), {}
    dtype = torch.uint8 if image.dtype in _BYTES else image.dtype
    for name, spec in labels.items():
        named[name] = spec.new_empty_strided(spec.shape, spec.stride(), dtype=dtype)
        originals[named[name]] = spec
    run, uses = job("sample", args, out, **named)
    return staging.around(Step(run, [originals.get(spec, spec) for spec in uses]))


def gradients(args: SampleArgs, grad: Tensor, grads: Gradients) -> Steps:
    """The steps of the backward pass, for a fill that is finite."""
    staging, real = Staging(), real_type(args.image, args.mapping, args.map)
    named = inputs_of(args, real, staging)
    for name, tensor in grads.items():
        takes_any_type = name == "mapping" and args.map != "grid"
        named["grad_" + name] = tensor if takes_any_type else staging.written(tensor, real)
    return staging.around(job("sample", args, grad=grad, **named))


# The jobs blend a constant fill into the image's last half pixel, which would spread NaN and
# infinity. So a fill that holds any gets a sharp edge instead, and the channels whose own fill is
# finite are then warped again.


def _by_fill(args: SampleArgs, usual: Steps, sharp: Steps, *more: Any) -> Steps:
    """A step that looks at the fill, and runs the `usual` steps if it is finite, or else the
    `sharp`.
    """
    if args.fill is None or args.padding != "constant" or not args.fill.is_floating_point():
        return usual
    uses = specs_in(args.fill, args, *more)
    run_usual, run_sharp = in_order(usual, uses), in_order(sharp, uses)

    def run(*tensors: Tensor) -> None:
        is_finite = all(map(math.isfinite, tensors[0].tolist()))
        (run_usual if is_finite else run_sharp)(tensors)

    return iter([Step(run, uses)])


def _finite_part(args: SampleArgs) -> tuple[SampleArgs, Tensor]:
    """The arguments with zeros for a fill that is not finite, and a mask of the finite channels."""
    assert args.fill is not None
    finite = args.fill.isfinite()
    return args._replace(fill=args.fill.where(finite, 0)), finite.view(-1, *[1] * len(args.size))


def _blend_finite_channels(args: SampleArgs, out: Tensor) -> None:
    blended, finite = _finite_part(args)
    if finite.any():
        torch.where(finite, sample.run_forward("cpu", blended).out, out, out=out)


def _gradients_by_channel(args: SampleArgs, grad: Tensor, grads: Gradients) -> None:
    blended, finite = _finite_part(args)
    is_mixed = finite.any()
    sharp = args._replace(padding="outline")
    run_once(gradients, sharp, grad.where(~finite, 0) if is_mixed else grad, grads)
    if is_mixed:
        more = sample.run_backward("cpu", blended, (), grad.where(finite, 0), list(grads))
        for name, tensor in grads.items():
            tensor += more[name]


def forward(args: SampleArgs, out: SampleOut) -> Steps:
    def sharp() -> Steps:
        yield from _warp(args._replace(padding="outline"), out)
        yield in_torch(_blend_finite_channels, args, out.out)

    return _by_fill(args, _warp(args, out), sharp(), out)


def backward(args: SampleArgs, saved: SampleOut, grad: Tensor, grads: Gradients) -> Steps:
    def sharp() -> Steps:
        yield in_torch(_gradients_by_channel, args, grad, grads)

    return _by_fill(args, gradients(args, grad, grads), sharp(), grad, grads)
