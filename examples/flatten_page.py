"""Flatten a photographed page, in its true proportions, given its corners."""

import math
from collections.abc import Sequence
from pathlib import Path

import common
import pictures
import scenes
from torch import Tensor

import torchpersp as tp


def main(argv: Sequence[str] | None = None) -> Tensor:
    parser = common.parser_for(__doc__, "flatten_page.png")
    parser.add_argument("photo", nargs="?", type=Path)
    common.add_corners(parser, "--corners", "the page, as it is read")
    parser.add_argument(
        "--aspect",
        type=common.positive,
        help="height over width, such as 1.414 for A4; else estimated",
    )
    parser.add_argument("--page", type=Path, help="the flat page to save; by default beside --out")
    args = common.parse(parser, argv)
    args.page = args.page or args.out.with_name(f"{args.out.stem}_flat.png")
    common.prepare_output(args, "page")
    if args.photo or args.corners:
        photo, corners = common.read_photo_and_corners(args.photo, args.corners)
    else:
        photo, corners = scenes.page_on_desk()

    aspect = args.aspect or common.height_over_width(corners, photo)
    height, width = tp.natural_size(corners).tolist()
    width = max(width, height / aspect)  # so that neither side shrinks
    size = math.ceil(width * aspect - 0.5), math.ceil(width - 0.5)
    page = tp.rectify(pictures.as_bytes(photo), corners, size, mode="bicubic", fill=255)

    pictures.write(page, args.page)
    figure, axes = pictures.panels(("Photograph and corners", photo), ("Flat page", page))
    tp.plot.vertices(corners, ax=axes[0], color="lime")
    pictures.save(figure, args.out)
    return page


if __name__ == "__main__":
    common.run(main)
