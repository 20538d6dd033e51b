"""Tiny inputs on which the guard tries a kernel."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..reference.solve import unit_corners

_ITEMS = 3


def _scattered(*shape: int) -> Tensor:
    """Numbers in (0, 1), the same every time, that leave the user's random state alone."""
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.rand(shape, dtype=torch.float64, device="cpu", generator=generator)


def _matrices(d: int) -> Tensor:
    return torch.eye(d + 1, device="cpu") + _scattered(_ITEMS, d + 1, d + 1) / 8 - 0.05


def _vertices(like: Tensor, order: int) -> Tensor:
    matrices = _matrices(like.shape[2]).roll(order, 0)
    corners = matrices.new_tensor([(*corner, 1) for corner in unit_corners(*like.shape[1:])])
    images = corners @ matrices.mT
    return images[..., :-1] / images[..., -1:]


def tiny_like(name: str, args: Sequence[Any]) -> list[Any]:
    """Arguments on the CPU that take the same path through a kernel as `args` do."""
    flags = torch.arange(_ITEMS, device="cpu") != 1
    tiny: list[Any]
    if name == "solve":
        tiny = [a if a is None else _vertices(a, n) for n, a in enumerate(args[:2])]
        if args[2]:
            tiny[tiny[0] is None][1] = 0
    elif name == "invert":
        tiny = [_matrices(args[0].shape[2] - 1)]
    elif name == "project":
        d = args[1].shape[2]
        origins = _scattered(2, _ITEMS, d)
        tiny = [_matrices(d), _scattered(_ITEMS, 5, d), origins[0], origins[1], flags]
    else:
        image, mapping = args[:2]
        d, scale = image.ndim - 2, 255 if image.dtype == torch.uint8 else 1
        size = (3, 5, 7)[-d:]
        tiny = [
            scale * _scattered(_ITEMS, 2, *(3, 4, 5)[-d:]),
            _matrices(d) if mapping.ndim == 3 else 9 * _scattered(_ITEMS, *size, d) - 2,
            torch.arange(_ITEMS, device="cpu").flip(0),
            flags,
            scale * _scattered(2),
            size,
        ]
    cast = [t.to(a.dtype) if isinstance(a, Tensor) else a and t for t, a in zip(tiny, args)]
    return [*cast, *args[len(tiny) :]]
