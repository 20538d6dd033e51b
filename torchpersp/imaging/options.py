"""The options of the warps."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypedDict

import numpy as np
from torch import Tensor

from ..arguments.conversion import TensorLike
from ..arguments.validation import OnInvalid
from ..backends.operators.sample import Mode as Mode
from ..base.specs import UNKNOWN

Fill = float | Sequence[float] | Tensor | np.ndarray
Padding = Literal["constant", "border", "reflection"]
ReturnMask = bool | Literal["soft"]


class Options(NamedTuple):
    """As in `warp`."""

    mode: Mode = "bilinear"
    padding: Padding = "constant"
    fill: Fill = 0
    antialias: bool = False
    return_mask: ReturnMask = False
    clip_horizon: bool = True
    show_nan: bool = False  # for maps that nothing has checked: NaN in one gives an image of NaN
    sharp_edge: bool = False  # "constant" padding starts at the outline, and is not blended in
    fill_name: str = "fill"  # in errors
    unrounded: bool = False  # the result has the dtype that the image is blended in

    def without_fill(self) -> "Options":
        """What a call is prepared for. A fill is a value, so any but 0 counts only as unknown."""
        return self if type(self.fill) is int and self.fill == 0 else self._replace(fill=UNKNOWN)


# Each function's keywords besides `return_mask`, so that its overloads need not repeat them.


class SampleOptions(TypedDict, total=False):
    mode: Mode
    padding: Padding
    fill: Fill
    antialias: bool


class PerspectiveOptions(SampleOptions, total=False):
    inverse: bool
    clip_horizon: bool | None
    on_invalid: OnInvalid


class WarpOptions(SampleOptions, total=False):
    clip_horizon: bool
    on_invalid: OnInvalid


class RectifyOptions(SampleOptions, total=False):
    index: TensorLike | None
    spatial_scale: float | Sequence[float]
    align_corners: bool
    on_invalid: OnInvalid


class MeshOptions(SampleOptions, total=False):
    index: TensorLike | None
    on_invalid: OnInvalid
