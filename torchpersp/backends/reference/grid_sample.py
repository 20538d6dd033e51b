"""The common large warp through torch's own fused sampler.

That is several times as fast as gathering. But its coordinates run from -1 to 1, which costs
digits, and it lacks higher derivatives on some versions, so everything else keeps to gathering.
It also spreads NaN to neighbours of weight zero, so it serves only where looking for NaN is free.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...base.derivative import pull_back
from ...base.tracing import PLAIN_TYPES, is_eager
from ...base.weighting import is_surely_finite
from .interpolate import Edges, gather_and_blend

_WORTH_IT = 2**19  # output values


def serves(
    image: Tensor, index: Tensor | None, fill: Tensor | None, live: Tensor, mode: str, padding: str
) -> bool:
    return (
        is_eager()
        and type(image) in PLAIN_TYPES
        and image.dtype == torch.float32
        and (mode, padding) == ("bilinear", "constant")
        and fill is None
        and (index is None or image.shape[0] == 1)
        and live.numel() * image.shape[1] >= _WORTH_IT
        and is_surely_finite(image)
    )


def sample(image: Tensor, positions: Sequence[Tensor], live: Tensor) -> Tensor:
    """Sample at d coordinates ``(K, *size)``, from K images or from one."""
    axes = [x * (2 / side) + (1 / side - 1) for x, side in zip(positions, image.shape[:1:-1])]
    axes[0] = axes[0].where(live, 4)  # outside
    grid = torch.stack([x.float().clamp(-4, 4) for x in axes], -1)
    if image.shape[0] == grid.shape[0]:
        return _GridSample.apply(image, grid)
    tall = _GridSample.apply(image, grid.flatten(0, 1)[None])
    return tall[0].unflatten(1, grid.shape[:2]).transpose(0, 1)


def _by_gathering(image: Tensor, grid: Tensor) -> Tensor:
    axes = grid.flatten(1, -2)[:, None].unbind(-1)
    positions = [((x + 1) * side - 1) / 2 for x, side in zip(axes, image.shape[:1:-1])]
    index, live = torch.arange(len(image), device=image.device), torch.ones_like(axes[0]).bool()
    out = gather_and_blend(
        image, index, positions, live, "bilinear", Edges("constant", image.new_zeros(()))
    )
    return out.unflatten(2, grid.shape[1:-1])


class _GridSample(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, image: Tensor, grid: Tensor) -> Tensor:
        ctx.save_for_backward(image, grid)
        return F.grid_sample(image, grid, align_corners=False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needs = ctx.saved_tensors, ctx.needs_input_grad
        if torch.is_grad_enabled() or not is_eager():
            return pull_back(_by_gathering, inputs, grad)
        kernel = getattr(torch.ops.aten, f"grid_sampler_{grad.ndim - 2}d_backward")
        return kernel(grad, *inputs, 0, 0, False, needs)
