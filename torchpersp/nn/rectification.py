"""`rectify` as a layer."""

import inspect
from typing import Any

from torch import Tensor

from ..arguments.conversion import MaybeMasked, TensorLike, check_choice
from ..arguments.sizes import Size, as_size
from ..arguments.validation import POLICIES
from ..imaging.checks import check_choices, check_fill
from ..imaging.cropping import as_scales, rectify
from ..imaging.options import Options
from .fills import WithFills


class Rectify(WithFills):
    """Cut quads or cuboids out of images or feature maps, at one size.

    Args:
        size: the output's ``(height, width)`` or ``(depth, height, width)``.
        options: those of `rectify`. Its default, ``on_invalid="raise"``, waits for the device;
            ``"mask"`` does not. A `fill` that is a tensor moves and is saved with the module,
            which has no other state; an ``nn.Parameter`` is also learned.
    """

    def __init__(self, size: Size, **options: Any) -> None:
        super().__init__()
        inspect.signature(rectify).bind(None, None, size, index=None, **options)
        self.size, self.options = as_size("size", size), options
        sampling = Options(**{name: options[name] for name in Options._fields if name in options})
        check_choices(len(self.size), sampling)
        check_fill("fill", sampling.fill)
        check_choice("on_invalid", options.get("on_invalid", "raise"), POLICIES)
        as_scales(options.get("spatial_scale", 1), len(self.size))
        self.fill = options.pop("fill", 0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        fill = self.options.pop("fill", 0)  # where it was up to version 1.2
        if not hasattr(self, "fill"):
            self.fill = fill

    def forward(
        self, image: Tensor, vertices: TensorLike, index: TensorLike | None = None
    ) -> MaybeMasked:
        """As `rectify`."""
        return rectify(image, vertices, self.size, index=index, fill=self.fill, **self.options)

    def extra_repr(self) -> str:
        is_default = type(self.fill) is int and self.fill == 0
        options = self.options if is_default else self.options | {"fill": self.fill}
        return ", ".join([f"size={self.size}", *(f"{k}={v!r}" for k, v in options.items())])
