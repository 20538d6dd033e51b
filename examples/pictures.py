"""Reading, showing and saving the examples' images, which are ``(C, H, W)``.

An image is uint8 as read, so that a large one stays small; or else float, from 0 to 1.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image, ImageOps
from torch import Tensor

PANEL_HEIGHT = 3.2  # inches


def read(path: Path) -> Tensor:
    """RGB, as a viewer shows it: upright, and white where transparent."""
    try:
        # Given a path, Pillow maps a raw TIFF into memory, and garbles it if it is rotated.
        with path.open("rb") as file:
            image: Image.Image = Image.open(file)
            ImageOps.exif_transpose(image, in_place=True)
    except Image.DecompressionBombError as error:
        raise OSError(f"cannot read {path}: {error}") from None
    except (OSError, SyntaxError, ValueError) as error:
        reason = getattr(error, "strerror", None) or "it is not a readable image, or is cut short"
        raise OSError(f"cannot read {path}: {reason}") from None
    if image.mode[0] in "IF":  # one deep channel, which Pillow's own conversion would clip
        grey, white = np.asarray(image), 1 if image.mode == "F" else 65535
        if not (grey.min() >= 0 and grey.max() <= white):
            raise ValueError(f"cannot tell what is white in {path}: scale its values to 0..{white}")
        image = Image.fromarray((grey * np.float32(255 / white)).round().astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return from_pillow(image if image.mode == "RGB" else image.convert("RGB"))


def from_pillow(image: Image.Image) -> Tensor:
    return torch.from_numpy(np.array(image)).permute(2, 0, 1)


def as_bytes(image: Tensor) -> Tensor:
    return (255 * image.clamp(0, 1)).round().byte() if image.is_floating_point() else image


def write(image: Tensor, path: Path) -> None:
    pixels = as_bytes(image).permute(1, 2, 0).numpy()
    Image.fromarray(pixels).save(path, compress_level=1, quality=95)
    print(f"saved {path}, {image.shape[2]} pixels wide and {image.shape[1]} high")


def resized(image: Tensor, size: Sequence[int]) -> Tensor:
    """And float."""
    small = F.interpolate(image[None], tuple(size), mode="bilinear", antialias=True)[0]
    return small if small.is_floating_point() else small / 255


def thumbnail(image: Tensor, longest: int) -> Tensor:
    """Float, and with no side longer than that."""
    scale = min(1, longest / max(image.shape[1:]))
    return resized(image, [max(1, round(side * scale)) for side in image.shape[1:]])


def panels(*titled: tuple[str, Tensor | None]) -> tuple[Figure, list[Axes]]:
    """A row of images of one height; None leaves a panel for the caller to draw in."""
    shapes = [1.2 if x is None else min(max(x.shape[2] / x.shape[1], 0.6), 2.5) for _, x in titled]
    figure = Figure((PANEL_HEIGHT * sum(shapes) + 0.2, PANEL_HEIGHT + 0.3), layout="constrained")
    axes = list(figure.subplots(1, len(titled), squeeze=False, width_ratios=shapes)[0])
    for ax, (title, image) in zip(axes, titled):
        ax.set_title(title, fontsize=11)
        if image is not None:
            small = thumbnail(image.detach(), 1000).clamp(0, 1).expand(3, -1, -1)
            outline = -0.5, image.shape[2] - 0.5, image.shape[1] - 0.5, -0.5
            ax.imshow(small.permute(1, 2, 0).numpy(), extent=outline)
            ax.set_axis_off()
            ax.autoscale(False)
    return figure, axes


def in_space(figure: Figure, ax: Axes) -> Axes:
    """Replace a panel with 3-D axes."""
    place, title = ax.get_subplotspec(), ax.get_title()
    ax.remove()
    ax = figure.add_subplot(place, projection="3d", computed_zorder=False)
    ax.set_title(title, fontsize=11)
    ax.tick_params(labelsize=8, pad=0)
    return ax


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=100)
    print(f"saved {path}")
