"""Reading images and corners, and saving pictures, for the examples."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import skimage.data
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image, ImageOps
from torch import Tensor

import torchpersp as tp


def parser_for(description: str | None, picture: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--out", type=Path, default=Path("out", picture), help="the picture to save"
    )
    return parser


def run(main: Callable[[], object]) -> None:
    """Run an example, and report bad input in one line."""
    try:
        main()
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")


def read_image(path: Path) -> Tensor:
    """``(3, H, W)`` from 0 to 1, as a viewer shows it: upright, and white where transparent."""
    try:
        # Given a path, Pillow maps a raw TIFF into memory, and garbles it if it is rotated.
        with path.open("rb") as file:
            image = ImageOps.exif_transpose(Image.open(file))
    except Image.DecompressionBombError as error:
        raise OSError(f"cannot read {path}: {error}") from None
    except (OSError, SyntaxError, ValueError) as error:
        reason = getattr(error, "strerror", None) or "it is not a readable image, or is cut short"
        raise OSError(f"cannot read {path}: {reason}") from None
    if image.mode[0] in "IF":  # one deep channel, which Pillow's own conversion would clip
        grey = torch.from_numpy(np.asarray(image).astype(np.float32))
        white = 1 if image.mode == "F" else 65535
        if not (grey.min() >= 0 and grey.max() <= white):
            raise ValueError(f"cannot tell what is white in {path}: scale its values to 0..{white}")
        return (grey / white).repeat(3, 1, 1)
    colour, alpha = (
        torch.from_numpy(np.array(image.convert("RGBA"))).permute(2, 0, 1) / 255
    ).split(3)
    return (colour * alpha + (1 - alpha)).contiguous()


def photograph(name: str) -> Tensor:
    """One that scikit-image ships, as ``(3, H, W)`` from 0 to 1."""
    pixels = torch.from_numpy(np.atleast_3d(getattr(skimage.data, name)()))
    return (pixels.permute(2, 0, 1) / 255).expand(3, -1, -1).contiguous()


def add_corners(parser: argparse.ArgumentParser, option: str, what: str) -> None:
    text = f"{what}: x y of its top left, top right, bottom right and bottom left, in pixels"
    parser.add_argument(option, nargs="+", metavar="X Y", help=text)


def read_corners(words: Sequence[str]) -> Tensor:
    """Eight numbers, between spaces, commas, semicolons or brackets."""
    text = " ".join(words)
    parts = [part for part in re.split(r"[\s,;()\[\]]+", text) if part]
    try:
        corners = torch.tensor([float(part) for part in parts]).view(4, 2)
    except (ValueError, RuntimeError):
        raise ValueError(f"corners must be 8 numbers with decimal points, not {text!r}") from None
    tp.quad_to_square(corners)  # says what is wrong with them, if anything
    return corners


def check_within(corners: Tensor, image: Tensor) -> None:
    """Corners measured on another size or rotation of the image usually miss it by far."""
    height, width = image.shape[-2:]
    if ((corners / torch.tensor([width, height]) - 0.5).abs() > 0.75).any():
        raise ValueError(f"the corners lie far outside the image, which is {width} by {height}")


def read_photo_and_corners(path: Path | None, words: Sequence[str] | None) -> tuple[Tensor, Tensor]:
    if path is None or words is None:
        raise ValueError("give both a photo and its --corners, or neither")
    photo, corners = read_image(path), read_corners(words)
    check_within(corners, photo)
    return photo, corners


def panels(*titled: tuple[str, Tensor | None]) -> tuple[Figure, list[Axes]]:
    """A row of images ``(C, H, W)``; None leaves a panel for the caller to draw in."""
    figure = Figure(figsize=(3.6 * len(titled), 3.4), layout="constrained")
    axes = list(figure.subplots(1, len(titled), squeeze=False)[0])
    for ax, (title, image) in zip(axes, titled):
        ax.set_title(title, fontsize=10)
        if image is not None:
            ax.imshow(image.detach().clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0).numpy())
            ax.set_axis_off()
            ax.autoscale(False)
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"saved {path}")


def corner_error(found: Tensor, truth: Tensor) -> float:
    """The mean distance between vertices."""
    return float((found - truth).detach().norm(dim=-1).mean())
