"""Warps through `grid_sample`, torch's own fused sampler, which exporters know as GridSample.

That is several times as fast as gathering pixels. But its coordinates run from -1 to 1, which costs
digits, so small jobs on a CPU keep to gathering: they are the oracle of the tests.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.compiler import is_compiling

from ...base.constants import LEAST_DENOMINATOR
from ...base.derivative import pull_back
from ...base.pixels import pixel_coordinates
from ...base.small_tensors import constant
from ...base.tracing import (
    PLAIN_TYPES,
    is_eager,
    is_free_to_read,
    is_recording_for_export,
    is_transformed,
)
from ...base.weighting import is_surely_finite
from .interpolate import Edges, gather_and_blend

# A sampler takes an image, a grid, a mode and a padding.
Sampler = Callable[[Tensor, Tensor, str, str], Tensor]

_WORTH_IT = 2**19  # A job on the CPU uses `grid_sample` from this many output values on.
_OUTSIDE = 9.0  # From this coordinate, no tap reaches even an image of one pixel.
# Times the image's side, this is the most weight that a tap can get from rounding alone.
_SLIGHT = 2.0**-22
# Earlier versions lacked a backward pass and some modes on Apple GPUs.
_MPS_HAS_ALL = torch.__version__ >= "2.13"
_MODES, _PADDINGS = ("bilinear", "nearest", "bicubic"), ("zeros", "border", "reflection")


def serves(
    image: Tensor,
    index: Tensor | None,
    mapping: Tensor,
    size: Sequence[int],
    mode: str,
    padding: str,
    fill: Tensor | None,
) -> bool:
    """Whether `grid_sample` will do: it must not copy, lose digits or lack a derivative."""
    if mode == "nearest" or torch.float64 in (image.dtype, mapping.dtype) or is_transformed():
        return False
    if mode == "bicubic" and (padding != "constant" or fill is not None):
        return False  # Runtimes differ in how they pad bicubic taps.
    if index is not None and image.shape[0] != 1:
        return False
    if is_recording_for_export():
        return len(size) == 2  # GridSample takes volumes only from opset 20, and not in TensorRT.
    if not is_eager() or type(image) not in PLAIN_TYPES or 0 in (*image.shape, *mapping.shape):
        return False
    if image.is_cpu:
        return len(mapping) * math.prod(size) * image.shape[1] >= _WORTH_IT
    return not torch.are_deterministic_algorithms_enabled() and (_MPS_HAS_ALL or not image.is_mps)


def grid_of_positions(
    positions: Sequence[Tensor], sides: Sequence[int], limit: float = _OUTSIDE
) -> Tensor:
    axes = [x * (2 / side) + (1 / side - 1) for x, side in zip(positions, sides)]
    return torch.stack(axes, -1).clamp(-limit, limit)


def grid_of_matrices(
    matrix: Tensor, valid: Tensor | None, size: Sequence[int], sides: Sequence[int], clip: bool
) -> Tensor:
    """The grid for `grid_sample` with zero padding. A pixel that sees nothing is sent outside."""
    d = len(size)
    matrix = matrix if valid is None else matrix.where(valid[:, None, None], 0)
    tops, last = matrix.split([d, 1], 1)
    if is_eager():
        lengths = constant(tuple((side,) for side in sides), matrix.dtype, matrix.device)
    else:  # The sides may be symbolic.
        lengths = torch.stack([matrix.new_full((1,), side) for side in sides])
    rows = torch.cat([torch.add(last, tops, alpha=2) / lengths - last, last], 1)
    *factors, rest = rows[(..., *[None] * d)].unbind(2)
    x, *others = pixel_coordinates(size, matrix)
    for factor, coordinate in zip(factors[1:], others):
        rest = rest + factor * coordinate
    # Only these sums, and what follows, have the output's size. That is nearly the whole cost.
    tops, w = (a + b for a, b in zip((factors[0] * x).split(d, 1), rest.split(d, 1)))
    is_dead = (w.detach() if clip else w.detach().abs()) <= LEAST_DENOMINATOR
    grid = tops * w.masked_fill(is_dead, torch.inf).reciprocal()
    # A place outside the image has no gradient, so autograd need not know that it was moved.
    if not is_eager():
        return grid.masked_fill(is_dead, _OUTSIDE).clamp(-_OUTSIDE, _OUTSIDE).movedim(1, -1)
    grid.detach().clamp_(-_OUTSIDE, _OUTSIDE)[:, :1].masked_fill_(is_dead, _OUTSIDE)
    return grid.movedim(1, -1)


def with_edges(
    image: Tensor,
    positions: Sequence[Tensor],
    live: Tensor,
    inside: Callable[[], Tensor],
    mode: str,
    padding: str,
    fill: Tensor | None,
) -> Tensor:
    """Sample at d coordinates ``(K, *size)`` in pixels, with `padding` and `fill`."""
    sides = image.shape[:1:-1]
    grid = grid_of_positions(positions, sides, 2.0**30 if padding == "reflection" else _OUTSIDE)
    if padding == "constant" and fill is None:
        return sample(image, grid.where(live[..., None], _OUTSIDE), mode, "zeros")
    out = sample(image, grid, mode, "reflection" if padding == "reflection" else "border")
    outside = out.new_zeros(()) if fill is None else fill.float().view(-1, *[1] * len(sides))
    if padding != "constant":
        return out.where((inside() if padding == "outline" else live)[:, None], outside)
    # Within a pixel of the border, the bilinear result is a blend of the border's value and the
    # fill.
    ramps = [
        torch.where(x < 0, x + 1, torch.where(x >= side - 1, side - x, 1)).relu()
        for x, side in zip(positions, sides)
    ]
    share, is_finite = (reduce(torch.mul, ramps) * live)[:, None], outside.abs() < torch.inf
    if not is_surely_finite(outside):
        share = share.where(is_finite, inside()[:, None].to(share.dtype))
    is_tame = out.detach().abs() < torch.inf
    blend = out.where(is_tame, 0) * share + outside.where(is_finite, 0) * (1 - share)
    return blend.where(is_tame, out).where(share > 0, outside)


def at_grid(sampler: Sampler, image: Tensor, grid: Tensor, mode: str, padding: str) -> Tensor:
    """Sample K images, or one, in float32 at a grid ``(K, *size, d)``."""
    if image.shape[0] != 1:
        return sampler(image.float(), grid.float(), mode, padding)
    tall = sampler(image.float(), grid.float().flatten(0, 1)[None], mode, padding)
    return tall[0].unflatten(1, grid.shape[:2]).transpose(0, 1)


def carefully(work: Callable[..., Tensor], image: Tensor, *others: Tensor) -> Tensor:
    """Call ``work(sampler, image, *others)`` with a sampler that is right even for NaN pixels.

    `grid_sample` spreads NaN from taps of weight zero, but a finite result shows that it met none.
    Looking would wait for a device, so there the slower sampler is always used.
    """
    if not image.is_floating_point():
        return work(plain, image, *others)
    if not is_compiling() and not is_free_to_read(image):
        return work(past_missing, image, *others)
    out = work(plain, image, *others)
    if not is_compiling():
        return out if is_surely_finite(out) else work(past_missing, image, *others)
    # The branch gathers, since ONNX's converter leaves a GridSample in a branch at the wrong opset.
    # Both results are flat, since `torch.cond` cannot match the strides of two square images.
    gathering = partial(_by_gathering, slight=_SLIGHT)
    return torch.cond(
        out.detach().sum().abs() < torch.inf,
        lambda flat, *_: flat.clone(),
        lambda flat, *given: work(gathering, *given).reshape(flat.shape),
        (out.flatten(), image, *others),
    ).view(out.shape)


def sample(image: Tensor, grid: Tensor, mode: str, padding: str) -> Tensor:
    def careful(floats: Tensor, grid: Tensor, mode: str, padding: str) -> Tensor:
        return carefully(lambda sampler, *both: sampler(*both, mode, padding), floats, grid)

    return at_grid(careful if image.is_floating_point() else plain, image, grid, mode, padding)


def plain(image: Tensor, grid: Tensor, mode: str, padding: str) -> Tensor:
    if is_eager():
        return _GridSample.apply(image, grid, mode, padding)
    return F.grid_sample(image, grid, mode, padding, align_corners=False)


def past_missing(image: Tensor, grid: Tensor, mode: str, padding: str) -> Tensor:
    """Sample so that NaN or infinity spoils only values that give it weight, with no gradient
    there.
    """
    is_tame = image.detach().abs() < torch.inf
    both = torch.cat([image.detach(), (~is_tame).float()], 1)
    raw, reach = F.grid_sample(both, grid.detach(), mode, padding, align_corners=False).chunk(2, 1)
    is_spoiled = reach.abs() > _SLIGHT * sum(image.shape[2:])
    return raw.where(is_spoiled, plain(image.where(is_tame, 0), grid, mode, padding))


def _by_gathering(
    image: Tensor, grid: Tensor, mode: str, padding: str, slight: float = 0
) -> Tensor:
    """`grid_sample` by indexing.

    A position within `slight` times the side of a pixel snaps to it.
    """
    axes = grid.flatten(1, -2)[:, None].unbind(-1)
    positions = []
    for axis, side in zip(axes, image.shape[:1:-1]):
        x = ((axis + 1) * side - 1) / 2
        rounding = (x.round() - x).detach()
        positions.append(x + rounding.where(rounding.abs() <= slight * side, 0))
    index, live = torch.arange(len(image), device=image.device), torch.ones_like(axes[0]).bool()
    edges = Edges("constant" if padding == "zeros" else padding, image.new_zeros(()))
    return gather_and_blend(image, index, positions, live, mode, edges).unflatten(
        2, grid.shape[1:-1]
    )


class _GridSample(torch.autograd.Function):
    """`grid_sample` with higher derivatives, which it lacks on some versions of torch."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, grid: Tensor, mode: str, padding: str) -> Tensor:
        ctx.save_for_backward(image, grid)
        ctx.options = {"mode": mode, "padding": padding}
        ctx.codes = _MODES.index(mode), _PADDINGS.index(padding)
        return F.grid_sample(image, grid, mode, padding, align_corners=False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needs = ctx.saved_tensors, ctx.needs_input_grad[:2]
        if torch.is_grad_enabled() or not is_eager():
            return *pull_back(partial(_by_gathering, **ctx.options), inputs, grad), None, None
        kernel = getattr(torch.ops.aten, f"grid_sampler_{grad.ndim - 2}d_backward")
        return *kernel(grad, *inputs, *ctx.codes, False, needs), None, None
