"""Random perspective for training data."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arguments.conversion import TensorLike, check_choice
from ..arguments.sizes import Size, as_size
from ..backends.layout import blend_dtype
from ..base.batches import count_of, to_items
from ..geometry.vertices import shared_outline
from ..imaging.checks import (
    check_channels_first,
    check_choices,
    check_fill,
    check_image,
    check_is_tensor,
)
from ..imaging.options import Fill, Mode, Options, Padding
from . import torchvision_types as tv
from .draw import Draw, Origin
from .fills import WithFills
from .random_shapes import Range, Spread, maps_of, random_maps


class Augmented(NamedTuple):
    """What `RandomPerspective.apply_to` returns. What was not given is None."""

    image: Tensor
    """``(..., C, *size)``."""
    masks: Tensor | None
    """In the dtype given, at the image's size."""
    points: Tensor | None
    """``(..., N, d)``; some may lie outside the image."""
    boxes: Tensor | None
    """``(..., N, 2 d)``, not clipped to the image."""
    matrix: Tensor
    """``(..., d + 1, d + 1)``, from the input's pixels to the output's, as `warp_perspective` takes
    it: with centres at integers, whatever `origin` is. For ``origin="corner"``, `points` is
    ``transform_points(matrix, given - 0.5) + 0.5``."""


def _as_pair(name: str, value: float | Sequence[float], first: float) -> Range:
    """One number x stands for (`first` times x, x)."""
    pair = tuple(value) if isinstance(value, Sequence) else (first * value, value)
    if len(pair) != 2 or any(isinstance(n, Sequence) or not math.isfinite(n) for n in pair):
        raise ValueError(f"{name} must be a finite number, or two, not {value!r}")
    return float(pair[0]), float(pair[1])


def _as_degrees(degrees: Any, d: int) -> Range | tuple[Range, ...]:
    if d == 3 and isinstance(degrees, Sequence) and len(degrees) == 3:
        return tuple(_as_pair("degrees", about, -1) for about in degrees)
    return _as_pair("degrees", degrees, -1)


def _as_shares(translate: float | Sequence[float], d: int) -> tuple[float, ...]:
    shares = tuple(translate) if isinstance(translate, Sequence) else (translate,) * d
    if len(shares) != d or not all(0 <= share <= 1 for share in shares):
        raise ValueError(
            f"translate must be a share of the side, from 0 to 1, or {d} of them, not {translate!r}"
        )
    return tuple(map(float, shares))


class RandomPerspective(WithFills):
    """Warp each image or volume of a batch by its own random, always valid, perspective map.

    Each corner of the image moves inwards along each axis by a uniform amount, as in torchvision.
    The result is then turned and scaled about its centre, and shifted. In ``eval()`` nothing is
    distorted, and nothing is drawn. A volume's corners move inwards too, but not freely: they stay
    a perspective image of a cube.

    Args:
        distortion: from 0 to 1: the farthest that a corner moves, over half the image's side.
        p: the chance that an image is changed at all.
        size: the output's ``(height, width)`` or ``(depth, height, width)``, also for undistorted
            images; by default the input's.
        generator: the source of randomness, on any device; by default torch's own for the image's
            device. Each DataLoader worker gets its own copy, so there prefer the default.
        mode: ``"bilinear"``, ``"nearest"`` or, for images, ``"bicubic"``.
        padding: what lies outside the image: ``"constant"`` `fill`, its ``"border"``, or its
            ``"reflection"``.
        fill: the value of constant padding: a number, or one for each channel.
        mask_fill: the label for the parts of masks that show nothing.
        antialias: average over each output pixel's footprint, where the image shrinks.
        degrees: the most that an image is turned either way; or a range, clockwise. A volume is
            turned about a random axis; or, given three of those, about x, then y, then z.
        scale: the range of the magnification, such as (0.9, 1.1).
        translate: the farthest shift, as a share of the output's side; or one each for x, y, z.
        cover: show no fill. The random quad is then cut out of the image and fills the output; it
            is made smaller and moved as far as it must be to lie inside.
        origin: where labels have (0, 0): at the first pixel's ``"centre"``, as everywhere else
            here; or at its outer ``"corner"``, as in COCO and torchvision.
        dims: 2 for images ``(..., C, H, W)``, or 3 for volumes ``(..., C, D, H, W)``.
    """

    _fill_names = "fill", "mask_fill"
    # For modules that were pickled without them.
    degrees: Range | tuple[Range, ...] = (0.0, 0.0)
    scale: Range = (1.0, 1.0)
    translate: tuple[float, ...] = (0.0, 0.0)
    cover: bool = False
    origin: Origin = "centre"
    dims: int = 2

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
        degrees: float | Sequence[float | Sequence[float]] = 0,
        scale: float | Sequence[float] = (1, 1),
        translate: float | Sequence[float] = 0,
        cover: bool = False,
        origin: Origin = "centre",
        dims: int = 2,
    ) -> None:
        super().__init__()
        for name, value in (("distortion", distortion), ("p", p)):
            if not 0 <= value <= 1:
                raise ValueError(f"{name} must be from 0 to 1, not {value!r}")
        check_choice("dims", dims, (2, 3))
        self.distortion, self.p, self.generator, self.dims = distortion, p, generator, int(dims)
        self.size = None if size is None else as_size("size", size, self.dims)
        self.mode, self.padding, self.antialias = mode, padding, antialias
        self.fill, self.mask_fill = fill, mask_fill
        self.degrees, self.scale = _as_degrees(degrees, self.dims), _as_pair("scale", scale, 1)
        self.translate, self.cover, self.origin = _as_shares(translate, self.dims), cover, origin
        check_choices(self.dims, Options(mode, padding))
        check_fill("fill", fill)
        if mask_fill is not None:  # which does for a user with no masks
            check_fill("mask_fill", mask_fill)
        if generator is not None and not isinstance(generator, torch.Generator):
            raise TypeError(
                f"generator must be a torch.Generator, not {generator!r}; for a seed, pass "
                "torch.Generator().manual_seed(seed)"
            )
        check_choice("origin", origin, ("centre", "corner"))
        if not isinstance(scale, Sequence) and 0 < scale < 1:
            raise ValueError(
                f"scale={scale!r} is ambiguous: pass ({1 - scale:g}, {1 + scale:g}) for that much "
                f"either way, as in MONAI, or ({scale:g}, {scale:g}) to shrink by that factor"
            )
        if min(self.scale) <= 0:
            raise ValueError(
                f"scale must be a range of positive factors, such as (0.8, 1.2), not {scale!r}"
            )

    def __call__(self, *args: Any, **named: Any) -> Any:
        if len(args) > 1:  # as v2.Compose passes an image and its target
            tv.check_is_one_tensor(args)
        return super().__call__(*args, **named)

    def forward(self, image: Tensor) -> Tensor:
        """Augment images ``(..., C, H, W)``, or with ``dims=3`` volumes ``(..., C, D, H, W)``."""
        draw = self.draw(image)
        return draw._resampled(image, draw._options) if type(image) is Tensor else draw.image(image)

    def apply_to(
        self,
        image: Tensor,
        masks: Tensor | None = None,
        points: TensorLike | None = None,
        boxes: TensorLike | None = None,
    ) -> Augmented:
        """Move images and their annotations by one draw. `draw` can do more.

        Args:
            image: ``(..., C, H, W)``. With ``dims=3``, it and the masks have D before H.
            masks: ``(..., M, H, W)`` or ``(..., H, W)``, of any dtype; never blended.
            points: ``(..., N, d)``, as x, y and maybe z.
            boxes: ``(..., N, 2 d)``: the least point and then the greatest, as in x0, y0, x1, y1.
                Each becomes the box round its moved corners.
        """
        draw = self.draw(image)
        moved_masks = None if masks is None else draw.mask(masks)
        moved_points, moved_boxes = draw._without_visibility(points, boxes)
        return Augmented(draw.image(image), moved_masks, moved_points, moved_boxes, draw.matrix)

    def draw(self, image: Tensor) -> Draw:
        """Draw a map for each of the images or volumes, to move them and their labels with.

        Example:
            >>> images, augment = torch.rand(2, 3, 64, 64), tp.nn.RandomPerspective(degrees=10)
            >>> draw = augment.draw(images)
            >>> boxes, visible = draw.boxes([torch.tensor([[9, 9, 40, 50]]), torch.empty(0, 4)])
            >>> draw.image(images).shape, [len(own) for own in boxes]
            (torch.Size([2, 3, 64, 64]), [1, 0])
        """
        kind, d = None, self.dims
        if type(image) is not Tensor:
            tv.check_is_one_tensor(image)
            check_is_tensor("image", image)
            kind, image = tv.kind_of(image), tv.plain("image", image)
            image = image[None] if kind == "Mask" and image.ndim == d else image
        check_image("image", image, d)
        check_channels_first("image", image, d)
        batch, extent = image.shape[: -d - 1], tuple(image.shape[-d:])
        real, device = blend_dtype(image), image.device
        size = tuple(self.size or extent)
        fixed = shared_outline(size if self.cover else extent, False, real, device)
        if self.training:
            is_video = kind == "Video" and d == 2  # its frames share a draw
            count, frames = (
                (count_of(batch[:-1]), batch[-1]) if is_video else (count_of(batch), None)
            )
            amounts = float(self.distortion), float(self.p)
            spread = Spread(*amounts, self.degrees, self.scale, self.translate, self.cover)
            draws = [self._uniform(count, width, fixed) for width in spread.widths(d)]
            shapes, matrices = random_maps(draws, spread, extent, size, frames)
        else:
            view = to_items(shared_outline(size, False, real, device), batch, 2)
            shapes, matrices = maps_of(view, extent, size, self.cover)
        fixed = fixed.expand_as(shapes)
        src, dst = (shapes, fixed) if self.cover else (fixed, shapes)
        padding = "border" if self.cover and self.padding == "constant" else self.padding
        # Blending with the fill would put a dark frame round even an undistorted image.
        sharp = any(new > old for new, old in zip(size, extent)) or not self.training
        options = Options(
            self.mode,
            padding,
            self.fill,
            self.antialias,
            clip_horizon=padding == "constant",
            sharp_edge=sharp,
        )
        sizes = extent, size
        return Draw((src, dst), matrices, batch, sizes, options, self.mask_fill, self.origin)

    def _uniform(self, count: int, width: int, like: Tensor) -> Tensor:
        source = self.generator
        if source is None:  # torch.compile cannot take even None for it
            draws = torch.rand(count, width, dtype=torch.float32, device=like.device)
        else:
            draws = torch.rand(
                count, width, dtype=torch.float32, generator=source, device=source.device
            )
        return draws if (draws.dtype, draws.device) == (like.dtype, like.device) else draws.to(like)

    def extra_repr(self) -> str:
        names = "degrees", "scale", "translate", "cover", "origin", "dims"
        changed = [n for n in names if getattr(self, n) != getattr(RandomPerspective, n)]
        return ", ".join(f"{n}={getattr(self, n)!r}" for n in ("distortion", "p", "size", *changed))
