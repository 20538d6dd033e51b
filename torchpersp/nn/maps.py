"""Perspective maps as layers."""

from typing import Any, Literal

from torch import Tensor, nn

from ..geometry.arguments import (
    Size,
    TensorLike,
    as_geometry,
    broadcast,
    check_choice,
    check_vertices,
    from_items,
    unit_vertices,
)
from ..geometry.matrices import solve
from ..geometry.points import map_points
from ..geometry.validation import enforce
from ..geometry.vertices import is_valid
from ..imaging.cropping import rectify
from ..imaging.warping import warp
from .vertices import FixedVertices, LearnableVertices

Learn = Literal["src", "dst", "both", "none"]


def _holder(name: str, vertices: Tensor, kind: str, learn: bool) -> nn.Module:
    check_vertices(name, vertices, kind)
    enforce(is_valid(vertices), "", False, **{name: vertices})
    return LearnableVertices(vertices) if learn else FixedVertices(vertices, name)


class _Map(nn.Module):
    """Its vertices are valid by construction, so it never checks them, nor waits for a device."""

    def __init__(self, src: TensorLike, dst: TensorLike, kind: str, learn: Learn) -> None:
        super().__init__()
        check_choice("learn", learn, ("src", "dst", "both", "none"))
        src, dst = as_geometry(src=src, dst=dst)
        self.source = _holder("src", src, kind, learn in ("src", "both"))
        self.destination = _holder("dst", dst, kind, learn in ("dst", "both"))
        broadcast(src=src.shape[:-2], dst=dst.shape[:-2])

    @property
    def src(self) -> Tensor:
        """The source's vertices as they are now."""
        return self.source()

    @property
    def dst(self) -> Tensor:
        """The destination's vertices as they are now."""
        return self.destination()

    def forward(self, points: TensorLike, *, return_mask: bool = False) -> Any:
        """Send points ``(..., N, d)`` from the source to the destination, as `map_points` does."""
        return self._map(points, self.src, self.dst, return_mask)

    def inverse(self, points: TensorLike, *, return_mask: bool = False) -> Any:
        """Send points from the destination back to the source."""
        return self._map(points, self.dst, self.src, return_mask)

    def matrix(self) -> Tensor:
        """The matrix from the source to the destination."""
        matrix, _, batch = solve(self.src, self.dst, "ignore", ("src", "dst"))
        return from_items(matrix, batch)

    def warp(self, image: Tensor, size: Size | None = None, **options: Any) -> Any:
        """Warp an image or volume by this map; `options` are those of `warp`."""
        return warp(image, self.src, self.dst, size, **{"on_invalid": "ignore", **options})

    @staticmethod
    def _map(points: TensorLike, src: Tensor, dst: Tensor, masked: Any) -> Any:
        return map_points(points, src, dst, return_mask=masked, on_invalid="ignore")


class QuadToQuad(_Map):
    """The map from one quad to another, with learnable vertices.

    Args:
        src: ``(..., 4, 2)``, where the source starts.
        dst: ``(..., 4, 2)``, where the destination starts.
        learn: which of them learn: ``"src"``, ``"dst"``, ``"both"`` or ``"none"``.
    """

    def __init__(self, src: TensorLike, dst: TensorLike, *, learn: Learn = "src") -> None:
        super().__init__(src, dst, "quad", learn)


class CuboidToCuboid(_Map):
    """The map from one projective cuboid to another, with learnable vertices.

    Args:
        src: ``(..., 8, 3)``, where the source starts.
        dst: ``(..., 8, 3)``, where the destination starts.
        learn: which of them learn: ``"src"``, ``"dst"``, ``"both"`` or ``"none"``.
    """

    def __init__(self, src: TensorLike, dst: TensorLike, *, learn: Learn = "src") -> None:
        super().__init__(src, dst, "cuboid", learn)


class CuboidToCube(_Map):
    """The map from a projective cuboid to the unit cube.

    Args:
        cuboid: ``(..., 8, 3)``, where the source starts.
        learn: whether it learns.
    """

    def __init__(self, cuboid: TensorLike, *, learn: bool = True) -> None:
        (cuboid,) = as_geometry(cuboid=cuboid)
        if not isinstance(learn, bool):
            raise ValueError(f"learn must be True or False, not {learn!r}")
        super().__init__(cuboid, unit_vertices(8, 3, cuboid), "cuboid", "src" if learn else "none")

    def warp(self, image: Tensor, size: Size | None = None, **options: Any) -> Any:
        """Cut the cuboid out of a volume; `options` are those of `rectify`."""
        size = image.shape[-3:] if size is None else size
        return rectify(image, self.src, size, **{"on_invalid": "ignore", **options})
