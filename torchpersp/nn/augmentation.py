"""Random perspective for training data."""

from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from ..backends import operators
from ..backends.layout import blend_dtype
from ..backends.tracing import constant
from ..geometry.arguments import (
    Size,
    TensorLike,
    as_geometry,
    as_size,
    broadcast,
    check_rows,
    count_of,
    from_items,
    to_items,
)
from ..geometry.matrices import solve
from ..geometry.points import transform_points
from ..geometry.vertices import shared_outline
from ..imaging.options import Fill, Mode, Options, Padding
from ..imaging.resampling import Maps, check_image, check_is_tensor, resample


class Augmented(NamedTuple):
    """What `RandomPerspective.apply_to` returns. What was not given is None."""

    image: Tensor
    masks: Tensor | None
    points: Tensor | None
    boxes: Tensor | None
    matrix: Tensor
    """``(..., 3, 3)``, from the input's pixels to the output's."""


class RandomPerspective(nn.Module):
    """Warp each image of a batch by its own random, always valid, perspective map.

    Each corner of the image moves inwards along each axis by a uniform amount, as in torchvision.
    In ``eval()`` nothing is distorted, and nothing is drawn.

    Args:
        distortion: from 0 to 1: the farthest that a corner moves, over half the image's side.
        p: the chance that an image is distorted.
        size: the output's ``(height, width)``, also for undistorted images; by default the input's.
        generator: the source of randomness, on any device; by default torch's own for the image's
            device. Each DataLoader worker gets its own copy, so there prefer the default.
        mode: as for `warp`.
        padding: as for `warp`.
        fill: as for `warp`.
        mask_fill: the label for the parts of masks that show nothing.
        antialias: as for `warp`.
    """

    def __init__(
        self,
        distortion: float = 0.5,
        *,
        p: float = 0.5,
        size: Size | None = None,
        generator: torch.Generator | None = None,
        mode: Mode = "bilinear",
        padding: Padding = "constant",
        fill: Fill = 0,
        mask_fill: Fill = 0,
        antialias: bool = False,
    ) -> None:
        super().__init__()
        for name, value in (("distortion", distortion), ("p", p)):
            if not 0 <= value <= 1:
                raise ValueError(f"{name} must be from 0 to 1, not {value!r}")
        self.distortion, self.p, self.generator = distortion, p, generator
        self.size = None if size is None else as_size("size", size, 2)
        self.mode, self.padding, self.antialias = mode, padding, antialias
        self.fill, self.mask_fill = fill, mask_fill

    def forward(self, image: Tensor) -> Tensor:
        """Augment images ``(..., C, H, W)``."""
        _, _, maps = self._draw(image)
        return self._moved(image, maps, self.mode, self.fill, self.antialias)

    def apply_to(
        self,
        image: Tensor,
        masks: Tensor | None = None,
        points: TensorLike | None = None,
        boxes: TensorLike | None = None,
    ) -> Augmented:
        """Move images and their annotations by one draw.

        Args:
            image: ``(..., C, H, W)``.
            masks: ``(..., M, H, W)`` or ``(..., H, W)``, of any dtype; never blended.
            points: ``(..., N, 2)``, as x, y.
            boxes: ``(..., N, 4)``, as x0, y0, x1, y1 in the same coordinates as points. Each
                becomes the box round its four moved corners.
        """
        src, dst, maps = self._draw(image)
        batch, extent = maps.batch, image.shape[-2:]
        matrix = from_items(solve(src, dst, "ignore", ("src", "dst"))[0], batch)
        if masks is not None:
            check_is_tensor("masks", masks)
            flat = masks.ndim == image.ndim - 1
            layered = masks.unsqueeze(-3) if flat and masks.ndim >= 2 else masks
            if layered.ndim < 3 or (layered.shape[:-3], layered.shape[-2:]) != (batch, extent):
                raise ValueError(
                    f"masks must have the image's batch shape and size, but has shape "
                    f"{tuple(masks.shape)} beside {tuple(image.shape)}"
                )
            masks = self._moved(layered, maps, "nearest", self.mask_fill, False)
            masks = masks.squeeze(-3) if flat else masks
        return Augmented(
            self._moved(image, maps, self.mode, self.fill, self.antialias),
            masks,
            None if points is None else transform_points(matrix, points),
            None if boxes is None else _move_boxes(matrix, boxes),
            matrix,
        )

    def _draw(self, image: Tensor) -> tuple[Tensor, Tensor, Maps]:
        """The image's outline, where it goes, and the maps back from there."""
        check_is_tensor("image", image)
        check_image("image", image, 2)
        batch, extent, device = image.shape[:-3], tuple(image.shape[-2:]), image.device
        size, real, source = self.size or extent, blend_dtype(image), self.generator
        src = shared_outline(extent, False, real, device)
        if self.training:
            there = device if source is None else source.device
            draws = _uniform(count_of(batch), source, there)
            draws = draws if (draws.dtype, there) == (real, device) else draws.to(src)
            dst = operators.jitter(draws, size, float(self.distortion), float(self.p)).corners
        else:
            dst = to_items(shared_outline(size, False, real, device), batch, 2)
        matrices, _ = operators.solve(dst, src.expand_as(dst), check=False, wide=True)
        return src, from_items(dst, batch), Maps(matrices, None, batch, "image")

    def _moved(self, data: Tensor, maps: Maps, mode: Mode, fill: Fill, antialias: bool) -> Tensor:
        extent = data.shape[-2:]
        size = self.size or extent
        # Blending with the fill would put a dark frame round even an undistorted image.
        enlarged = size[0] > extent[0] or size[1] > extent[1]
        options = Options(mode, self.padding, fill, antialias, sharp_edge=enlarged)
        return cast(Tensor, resample(data, maps, size, options))

    def extra_repr(self) -> str:
        return f"distortion={self.distortion}, p={self.p}, size={self.size}"


def _uniform(count: int, generator: torch.Generator | None, device: torch.device) -> Tensor:
    if generator is None:  # torch.compile cannot take even None for it
        return torch.rand(count, 9, dtype=torch.float32, device=device)
    return torch.rand(count, 9, dtype=torch.float32, generator=generator, device=device)


def _move_boxes(matrix: Tensor, boxes: TensorLike) -> Tensor:
    matrix, boxes = as_geometry(matrix=matrix, boxes=boxes)
    check_rows("boxes", boxes, 4)
    broadcast(image=matrix.shape[:-2], boxes=boxes.shape[:-2])
    corners = boxes[..., constant(((0, 1), (2, 1), (2, 3), (0, 3)), torch.int64, boxes.device)]
    moved = transform_points(matrix, corners.flatten(-3, -2)).unflatten(-2, (boxes.shape[-2], 4))
    return torch.cat([moved.amin(-2), moved.amax(-2)], -1)
