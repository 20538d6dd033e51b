"""`rectify` as a layer."""

import inspect
from typing import Any

from torch import Tensor, nn

from ..arguments.conversion import MaybeMasked, TensorLike, check_choice
from ..arguments.sizes import Size, as_size
from ..arguments.validation import POLICIES
from ..imaging.checks import check_choices, check_fill
from ..imaging.cropping import as_scales, rectify
from ..imaging.options import Options


class Rectify(nn.Module):
    """Cut quads or cuboids out of images or feature maps, at one size.

    Args:
        size: the output's ``(height, width)`` or ``(depth, height, width)``.
        options: those of `rectify`. Its default, ``on_invalid="raise"``, waits for the device;
            ``"mask"`` does not. A `fill` that is an ``nn.Parameter`` is learned and saved with the
            module, which has no other state.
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
        self._register_fill()

    def _register_fill(self) -> None:
        if isinstance(self.options.get("fill"), nn.Parameter) and "fill" not in self._parameters:
            self.fill = self.options["fill"]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._register_fill()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if "fill" in self._parameters:  # states of version 1.1 lack it
            state.setdefault(f"{prefix}fill", self.fill)
        super()._load_from_state_dict(state, prefix, *rest)

    def forward(
        self, image: Tensor, vertices: TensorLike, index: TensorLike | None = None
    ) -> MaybeMasked:
        """As `rectify`."""
        options = self.options | {"fill": self.fill} if hasattr(self, "fill") else self.options
        return rectify(image, vertices, self.size, index=index, **options)

    def extra_repr(self) -> str:
        return ", ".join([f"size={self.size}", *(f"{k}={v!r}" for k, v in self.options.items())])
