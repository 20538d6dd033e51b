"""`rectify` as a layer."""

import inspect
from typing import Any

from torch import Tensor, nn

from ..geometry.arguments import MaybeMasked, TensorLike
from ..geometry.sizes import Size, as_size
from ..imaging.cropping import rectify


class Rectify(nn.Module):
    """Cut quads or cuboids out of images or feature maps, at one size. It holds no state.

    Args:
        size: the output's ``(height, width)`` or ``(depth, height, width)``.
        options: those of `rectify`. Its default, ``on_invalid="raise"``, waits for the device;
            ``"mask"`` does not.
    """

    def __init__(self, size: Size, **options: Any) -> None:
        super().__init__()
        inspect.signature(rectify).bind(None, None, size, index=None, **options)
        self.size, self.options = as_size("size", size), options

    def forward(
        self, image: Tensor, vertices: TensorLike, index: TensorLike | None = None
    ) -> MaybeMasked:
        """As `rectify`."""
        return rectify(image, vertices, self.size, index=index, **self.options)

    def extra_repr(self) -> str:
        return ", ".join([f"size={self.size}", *(f"{k}={v!r}" for k, v in self.options.items())])
