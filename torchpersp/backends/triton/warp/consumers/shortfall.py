"""The penalty for too little overlap, with one program for each item.

reference/shortfall.py has the mathematics. Only an item that falls short reads any pixels.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from .....base import constants
from ....declaration import Gradients
from ....operators.shortfall import ShortfallArgs, ShortfallOut
from ....steps import Steps, in_torch
from ... import launchers
from ...core.common import (
    Pointer,
    Strided,
    Value,
    advanced,
    cross,
    dot,
    load_vector,
    minus,
    plus,
    scaled,
)
from ...core.constants import LEAST_VISIBLE, WORST_LOSS
from ..pixels import image_of, offset_of, spatial, tame

_PROBES, _ROOT_2 = tl.constexpr(constants.RANGE_PROBES), tl.constexpr(math.sqrt(2))
# A block of this many rows and columns is read at once.
_LINES, _COLUMNS = tl.constexpr(8), tl.constexpr(128)


@triton.jit
def _range(
    images: Strided,
    number: Value,
    sides: tl.tuple,
    channels: Value,
    D: tl.constexpr,
) -> tl.tuple:
    zero = tl.zeros((_LINES, _COLUMNS), tl.float32)
    low, high, probed_low, probed_high, nan = zero, zero, zero, zero, zero
    count = tl.cast(channels, tl.int64) * sides[1] * sides[2]
    for first in range(0, count, _LINES):
        lines = tl.minimum(first + tl.arange(0, _LINES)[:, None], count - 1)
        y, z, channel = (
            lines % sides[1],
            lines // sides[1] % sides[2],
            lines // sides[1] // sides[2],
        )
        has_probes = (y % (sides[1] // _PROBES + 1) == 0) & (z % (sides[2] // _PROBES + 1) == 0)
        for left in range(0, sides[0], _COLUMNS):
            x = tl.minimum(left + tl.arange(0, _COLUMNS)[None, :], sides[0] - 1)
            at = (
                images.at
                + offset_of((x, y, z), number, images.strides, 2, D)
                + channel * images.strides[1]
            )
            value = tl.load(at).to(tl.float32)
            probe = tl.where(has_probes & (x % (sides[0] // _PROBES + 1) == 0), tame(value), 0.0)
            low, high = tl.minimum(low, value), tl.maximum(high, value)
            probed_low, probed_high = tl.minimum(probed_low, probe), tl.maximum(probed_high, probe)
            nan = tl.where(value == value, nan, value)
    nan = tl.sum(nan)
    return (
        tl.minimum(tame(tl.min(low) + nan), tl.min(probed_low)),
        tl.maximum(tame(tl.max(high) + nan), tl.max(probed_high)),
    )


@triton.jit
def _power_below(x: Value) -> Value:
    """The greatest power of two that is not above a positive float32."""
    return (x.to(tl.int32, bitcast=True) & (255 << 23)).to(tl.float32, bitcast=True)


@triton.jit
def _share(dst: Strided, size: tl.tuple, D: tl.constexpr) -> Value:
    """The fraction of the target that `dst` covers, as the nearest power of two."""
    origin, axes = load_vector(dst.at, dst.strides[2], True, D, tl.float32), ()
    for a in tl.static_range(D):
        axis = minus(origin, origin)
        for k in tl.static_range(1, 1 << D):
            vertex = minus(
                load_vector(dst.at + k * dst.strides[1], dst.strides[2], True, D, tl.float32),
                origin,
            )
            axis = plus(
                axis, scaled(vertex, (2 * ((k ^ (k >> 1 & 1)) >> a & 1) - 1) * 2 / (1 << D))
            )
        axes = axes + (axis,)
    normal = cross(axes[0], axes[1])
    share = tl.abs(dot(normal, axes[D - 1]) if D == 3 else normal[2]) / size[0] / size[1] / size[2]
    return _power_below(tl.where(share < 1, tl.maximum(share, 2.0**-40), 1.0) * _ROOT_2)


@launchers.kernel
def shortfall_kernel(
    result: Strided,
    image: Strided,
    target: Strided,
    index: Strided,
    dst: Strided,
    images: Value,
    channels: Value,
    extent: tl.tuple,
    size: tl.tuple,
    delta: Value,
    loss: Pointer,
    slopes: Pointer,
    KIND: tl.constexpr,
    D: tl.constexpr,
) -> None:
    item, least = tl.program_id(0).to(tl.int64), tl.full((), LEAST_VISIBLE, tl.float32)
    result = advanced(result, item * result.strides[0])
    own, visible = tl.load(result.at), tl.load(result.at + result.strides[1])
    if dst is not None:
        least *= _share(advanced(dst, item * dst.strides[0]), size, D)
    lack = tl.where(visible < least, 1 - visible / least, 0.0)
    rise = tl.zeros((), tl.float32)
    if lack > 0:
        worst = 2.0
        if KIND != "zncc":
            number, exists = image_of(item, index, None, images)
            low, high = _range(image, number, extent, channels * exists, D)
            target_low, target_high = _range(target, item, size, channels, D)
            gap = tl.maximum(tl.maximum(high - target_low, target_high - low), 1.0)
            gap = 2 * tl.exp2(tl.ceil(tl.log2(gap)))
            worst = gap * (gap if KIND == "mse" else delta if KIND == "huber" else 1.0)
        rise = tl.minimum(worst, WORST_LOSS) - own
    tl.store(loss + item, own + lack * rise)
    tl.store(slopes + 2 * item, 1 - lack)
    tl.store(slopes + 2 * item + 1, -rise / least)


def forward(args: ShortfallArgs, out: ShortfallOut) -> Steps:
    image, target = args.image, args.target
    yield launchers.launch(
        shortfall_kernel,
        (len(target),),
        target,
        threads=512,
        maxnreg=128,  # This many threads can have no more.
        **launchers.strided(result=args.result, index=args.index, dst=args.dst),
        **spatial(image=image, target=target),
        **out._asdict(),
        images=image.shape[0],
        channels=image.shape[1],
        extent=(*image.shape[:1:-1], 1)[:3],
        size=(*target.shape[:1:-1], 1)[:3],
        delta=args.delta,
        KIND=args.kind,
        D=image.ndim - 2,
    )


def _chain(slopes: Tensor, grad: Tensor, of_result: Tensor) -> None:
    torch.mul(slopes, grad[:, None], out=of_result)


def backward(args: ShortfallArgs, saved: ShortfallOut, grad: Tensor, grads: Gradients) -> Steps:
    yield in_torch(_chain, saved.slopes, grad, grads["result"])
