"""Perspective maps as layers."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

from torch import Tensor, nn

from ..arguments.conversion import (
    MaybeMasked,
    TensorLike,
    as_geometry,
    check_choice,
    check_vertices,
    unit_vertices,
)
from ..arguments.sizes import Size
from ..arguments.validation import OnInvalid, enforce
from ..base.batches import broadcast
from ..base.motions import Motion
from ..geometry.matrices import solve
from ..geometry.points import map_points
from ..geometry.vertices import is_valid
from ..imaging.cropping import rectify_with
from ..imaging.options import Options, RectifyOptions, ReturnMask, WarpOptions
from ..imaging.warping import warp_with
from .vertices import FixedVertices, LearnableVertices, as_kept

if TYPE_CHECKING:
    from typing_extensions import Unpack

Learn = Literal["src", "dst", "both", "none"]
Pinned = Sequence[int] | Tensor | None
_WARP_OPTIONS = (*WarpOptions.__annotations__, "return_mask")
_PLACING_OPTIONS = "index", "spatial_scale", "align_corners"
_RECTIFY_OPTIONS = (*RectifyOptions.__annotations__, "return_mask", "clip_horizon")


def _holder(name: str, vertices: Tensor, kind: str, learn: bool, **limits: Any) -> FixedVertices:
    check_vertices(name, vertices, kind)
    enforce(is_valid(vertices), "", False, **{name: vertices})
    return LearnableVertices(vertices, **limits) if learn else FixedVertices(vertices, name)


def _warp_policy(image: Tensor) -> OnInvalid:
    """Only NaN parameters can make the vertices invalid, and they must not pass for a blank image.

    A floating-point image shows them as NaN, so only for any other is there a check.
    """
    return "raise" if isinstance(image, Tensor) and not image.is_floating_point() else "ignore"


def _check_names(module: nn.Module, options: dict[str, Any], known: tuple[str, ...]) -> None:
    for name in options:
        if name not in known:
            raise TypeError(
                f"{type(module).__name__}.warp() got an unexpected keyword argument {name!r}; its "
                f"options are {', '.join(known)}"
            )


class _Map(nn.Module):
    """Its vertices are valid by construction, so with floats it never waits for a device."""

    def __init__(
        self,
        src: TensorLike,
        dst: TensorLike,
        kind: str,
        learn: Learn,
        motion: Motion,
        pinned: Pinned = None,
        within: Size | None = None,
    ) -> None:
        super().__init__()
        check_choice("learn", learn, ("src", "dst", "both", "none"))
        limits = {"motion": motion, "pinned": pinned, "within": within}
        for name, value in limits.items():
            is_given = value != "perspective" if name == "motion" else value is not None
            if learn == "none" and is_given:
                raise ValueError(f"{name}={value!r} is for vertices that learn, and here none do")
        (src, dst), device = as_kept(src=src, dst=dst)
        self.source = _holder("src", src, kind, learn in ("src", "both"), **limits)
        self.destination = _holder("dst", dst, kind, learn in ("dst", "both"), **limits)
        broadcast(src=src.shape[:-2], dst=dst.shape[:-2])
        self.to(device)

    @property
    def src(self) -> Tensor:
        """The source's vertices as they are now."""
        return self.source()

    @property
    def dst(self) -> Tensor:
        """The destination's vertices as they are now."""
        return self.destination()

    def reset_parameters(self) -> None:
        """Go back to the vertices that the map was made with, as after ``to_empty``."""
        self.source.reset_parameters()
        self.destination.reset_parameters()

    @overload
    def forward(self, points: TensorLike, *, return_mask: Literal[False] = False) -> Tensor: ...
    @overload
    def forward(
        self, points: TensorLike, *, return_mask: Literal[True]
    ) -> tuple[Tensor, Tensor]: ...
    @overload
    def forward(self, points: TensorLike, *, return_mask: bool) -> MaybeMasked: ...
    def forward(self, points: TensorLike, *, return_mask: bool = False) -> MaybeMasked:
        """Send points ``(..., N, d)`` from the source to the destination, as `map_points` does."""
        return map_points(points, self.src, self.dst, return_mask=return_mask, on_invalid="ignore")

    @overload
    def inverse(self, points: TensorLike, *, return_mask: Literal[False] = False) -> Tensor: ...
    @overload
    def inverse(
        self, points: TensorLike, *, return_mask: Literal[True]
    ) -> tuple[Tensor, Tensor]: ...
    @overload
    def inverse(self, points: TensorLike, *, return_mask: bool) -> MaybeMasked: ...
    def inverse(self, points: TensorLike, *, return_mask: bool = False) -> MaybeMasked:
        """Send points from the destination back to the source."""
        return map_points(points, self.dst, self.src, return_mask=return_mask, on_invalid="ignore")

    def matrix(self) -> Tensor:
        """The matrix from the source to the destination."""
        src, dst = as_geometry(src=self.src, dst=self.dst)
        return solve(src, dst, "ignore", ("src", "dst"))[0]

    @overload
    def warp(
        self,
        image: Tensor,
        size: Size | None = None,
        *,
        return_mask: Literal[False] = False,
        **options: "Unpack[WarpOptions]",
    ) -> Tensor: ...
    @overload
    def warp(
        self,
        image: Tensor,
        size: Size | None = None,
        *,
        return_mask: Literal[True, "soft"],
        **options: "Unpack[WarpOptions]",
    ) -> tuple[Tensor, Tensor]: ...
    @overload
    def warp(
        self,
        image: Tensor,
        size: Size | None = None,
        *,
        return_mask: ReturnMask,
        **options: "Unpack[WarpOptions]",
    ) -> MaybeMasked: ...
    def warp(self, image: Tensor, size: Size | None = None, **options: Any) -> MaybeMasked:
        """Warp an image or volume by this map; `options` are those of `warp`."""
        _check_names(self, options, _WARP_OPTIONS)
        on_invalid = options.pop("on_invalid", _warp_policy(image))
        sampling = Options(**options, show_nan=True)
        return warp_with(image, self.src, self.dst, size, sampling, on_invalid)


class QuadToQuad(_Map):
    """The map from one quad to another, with learnable vertices.

    Args:
        src: ``(..., 4, 2)``, where the source starts.
        dst: ``(..., 4, 2)``, where the destination starts.
        learn: which of them learn: ``"src"``, ``"dst"``, ``"both"`` or ``"none"``.
        motion: the kind of map that takes those from their start: ``"perspective"``,
            ``"affine"``, ``"similarity"``, ``"rigid"`` or ``"translation"``.
        pinned: the numbers of the corners that never move, on each side that learns.
        within: the size of an image whose outline the vertices that learn never leave.
    """

    def __init__(
        self,
        src: TensorLike,
        dst: TensorLike,
        *,
        learn: Learn = "src",
        motion: Motion = "perspective",
        pinned: Pinned = None,
        within: Size | None = None,
    ) -> None:
        super().__init__(src, dst, "quad", learn, motion, pinned, within)


class CuboidToCuboid(_Map):
    """The map from one projective cuboid to another, with learnable vertices.

    Args:
        src: ``(..., 8, 3)``, where the source starts.
        dst: ``(..., 8, 3)``, where the destination starts.
        learn: which of them learn: ``"src"``, ``"dst"``, ``"both"`` or ``"none"``.
        motion: the kind of map that takes those from their start: ``"perspective"``,
            ``"affine"``, ``"similarity"``, ``"rigid"`` or ``"translation"``.
        pinned: the numbers of the corners that never move, on each side that learns.
        within: the size of a volume whose outline the vertices that learn never leave.
    """

    def __init__(
        self,
        src: TensorLike,
        dst: TensorLike,
        *,
        learn: Learn = "src",
        motion: Motion = "perspective",
        pinned: Pinned = None,
        within: Size | None = None,
    ) -> None:
        super().__init__(src, dst, "cuboid", learn, motion, pinned, within)


class CuboidToCube(_Map):
    """The map from a projective cuboid to the unit cube.

    Args:
        cuboid: ``(..., 8, 3)``, where the source starts.
        learn: whether it learns.
        motion: the kind of map that takes it from its start: ``"perspective"``,
            ``"affine"``, ``"similarity"``, ``"rigid"`` or ``"translation"``.
        pinned: the numbers of the corners that never move.
        within: the size of a volume whose outline it never leaves.
    """

    def __init__(
        self,
        cuboid: TensorLike,
        *,
        learn: bool = True,
        motion: Motion = "perspective",
        pinned: Pinned = None,
        within: Size | None = None,
    ) -> None:
        (cuboid,), device = as_kept(cuboid=cuboid)
        if not isinstance(learn, bool):
            raise ValueError(f"learn must be True or False, not {learn!r}")
        super().__init__(
            cuboid,
            unit_vertices(8, 3, cuboid),
            "cuboid",
            "src" if learn else "none",
            motion,
            pinned,
            within,
        )
        self.to(device)

    @overload  # type: ignore[override]
    def warp(
        self,
        image: Tensor,
        size: Size | None = None,
        *,
        return_mask: Literal[False] = False,
        **options: "Unpack[RectifyOptions]",
    ) -> Tensor: ...
    @overload
    def warp(
        self,
        image: Tensor,
        size: Size | None = None,
        *,
        return_mask: Literal[True, "soft"],
        **options: "Unpack[RectifyOptions]",
    ) -> tuple[Tensor, Tensor]: ...
    @overload
    def warp(
        self,
        image: Tensor,
        size: Size | None = None,
        *,
        return_mask: ReturnMask,
        **options: "Unpack[RectifyOptions]",
    ) -> MaybeMasked: ...
    def warp(self, image: Tensor, size: Size | None = None, **options: Any) -> MaybeMasked:
        """Cut the cuboid out of a volume; `options` are those of `rectify`."""
        _check_names(self, options, _RECTIFY_OPTIONS)
        size = image.shape[-3:] if size is None else size
        on_invalid = options.pop("on_invalid", _warp_policy(image))
        placing = {name: options.pop(name) for name in _PLACING_OPTIONS if name in options}
        sampling = Options(**options, show_nan=True)
        return rectify_with(image, self.src, size, sampling, on_invalid, **placing)
