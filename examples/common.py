"""The command line of the examples: corners, outputs, and errors in one line."""

import argparse
import math
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import pictures
import torch
from torch import Tensor

import torchpersp as tp

OUTPUTS = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".pdf"}


def parser_for(description: str | None, picture: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--out", type=Path, default=Path("out", picture), help="the picture to save"
    )
    return parser


def parse(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    # argparse takes -9,300 for an option, unless it holds a space.
    words = sys.argv[1:] if argv is None else argv
    args = parser.parse_args([f"{w} " if re.match(r"-[\d.].*[,;]", w) else w for w in words])
    prepare_output(args, "out", {*OUTPUTS, ".svg"})
    return args


def prepare_output(args: argparse.Namespace, name: str, suffixes: set[str] = OUTPUTS) -> None:
    """Before any work, make the folder for that option's file, and see that it can be saved."""
    path = getattr(args, name)
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"--{name} must end in one of {' '.join(sorted(suffixes))}, not {path}")
    others = [value for key, value in vars(args).items() if key != name]
    for other in (x for value in others for x in (value if isinstance(value, list) else [value])):
        if isinstance(other, Path) and other.resolve() == path.resolve():
            raise ValueError(f"--{name} would overwrite {other}; give it another name")
    path.parent.mkdir(parents=True, exist_ok=True)


def positive(word: str) -> float:
    if not 0 < float(word) < math.inf:
        raise argparse.ArgumentTypeError(f"must be more than 0, not {word}")
    return float(word)


def count(word: str) -> int:
    positive(word)
    return int(word)


def run(main: Callable[[], object]) -> None:
    """Run an example, and report bad input in one line."""
    try:
        main()
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")


def add_corners(parser: argparse.ArgumentParser, option: str, what: str) -> None:
    text = f"{what}: x y of its top left, top right, bottom right and bottom left, in pixels"
    parser.add_argument(option, nargs="+", metavar="X Y", help=text)


def read_points(words: Sequence[str], count: int = -1) -> Tensor:
    """Pairs of numbers, between spaces, commas, semicolons or brackets; so many, or any number."""
    text = " ".join(words)
    parts = [part for part in re.split(r"[\s,;()\[\]]+", text) if part]
    try:
        return torch.tensor([float(part) for part in parts]).view(count, 2)
    except (ValueError, RuntimeError):
        wanted = "pairs of" if count < 0 else 2 * count
        raise ValueError(
            f"corners must be {wanted} numbers with decimal points, not {text!r}"
        ) from None


def read_corners(words: Sequence[str], image: Tensor) -> Tensor:
    """A quad in that image's pixels."""
    corners = read_points(words, 4)
    if tp.is_valid(tp.order_quad(corners)) and not tp.is_valid(corners):
        raise ValueError("the quad crosses itself; give its corners in order, clockwise round it")
    tp.quad_to_square(corners)  # says what else is wrong with them, if anything
    check_within(corners, image)
    return corners


def check_within(corners: Tensor, image: Tensor) -> None:
    """Corners measured on another size or rotation of the image usually miss it by far."""
    height, width = image.shape[-2:]
    if corners.abs().max() < 2:
        raise ValueError(
            "the corners are in pixels, but these look like shares of the image; "
            f"multiply each x by {width} and each y by {height}"
        )
    if ((corners / torch.tensor([width, height]) - 0.5).abs() > 0.75).any():
        raise ValueError(f"the corners lie far outside the image, {width} wide and {height} high")


def check_clockwise(corners: Tensor) -> None:
    if (torch.det(tp.square_to_quad(corners)) < 0).any():
        raise ValueError("the corners run anticlockwise, which gives a mirror image; reverse them")


def read_photo_and_corners(path: Path | None, words: Sequence[str] | None) -> tuple[Tensor, Tensor]:
    if path is None or words is None:
        raise ValueError("give both a photo and its --corners, or neither")
    photo = pictures.read(path)
    corners = read_corners(words, photo)
    check_clockwise(corners)
    return photo, corners


def height_over_width(corners: Tensor, photo: Tensor) -> float:
    """Of the rectangle that has those corners in the photograph."""
    try:
        return 1 / float(tp.aspect_ratio(corners, photo.shape[1:]))
    except tp.InvalidVerticesError as error:
        if not tp.is_valid(corners):
            raise
        raise ValueError(
            "from this angle the proportions depend on the lens, which is unknown; give the height "
            "over the width with --aspect"
        ) from error
