"""Flatten a photographed page, given its corners.

With no arguments, a bundled scan is first tilted onto a photograph.
"""

from collections.abc import Sequence
from pathlib import Path

import common
import torch
from PIL import Image
from torch import Tensor

import torchpersp as tp


def main(argv: Sequence[str] | None = None) -> Tensor:
    parser = common.parser_for(__doc__, "flatten_page.png")
    parser.add_argument("photo", nargs="?", type=Path)
    common.add_corners(parser, "--corners", "the page, as it is read")
    parser.add_argument(
        "--aspect", type=float, help="height over width, such as 1.414 for A4; else estimated"
    )
    parser.add_argument("--page", type=Path, help="the flat page to save; by default beside --out")
    args = parser.parse_args(argv)
    if args.photo or args.corners:
        photo, corners = common.read_photo_and_corners(args.photo, args.corners)
    else:
        corners = torch.tensor([[110.0, 90], [500, 50], [560, 300], [60, 320]])
        photo = tp.paste(common.photograph("page"), common.photograph("coffee"), corners)
    if torch.det(tp.square_to_quad(corners)) < 0:
        raise ValueError("the corners run anticlockwise, which would mirror the page; reverse them")

    height, width = tp.natural_size(corners).tolist()
    aspect = args.aspect or 1 / float(tp.aspect_ratio(corners, photo.shape[1:]))
    width = max(width, height / aspect)
    size = round(width * aspect), round(width)
    page = tp.rectify(photo, corners, size, mode="bicubic", antialias=True, fill=1).clamp(0, 1)

    figure, axes = common.panels(("photograph", photo), ("page", page))
    tp.plot.vertices(corners, ax=axes[0], color="lime")
    common.save(figure, args.out)
    path = args.page or args.out.with_name(f"{args.out.stem}_flat.png")
    Image.fromarray((255 * page).round().byte().permute(1, 2, 0).numpy()).save(path)
    print(f"saved {path}, {size[1]} by {size[0]} pixels")
    return page


if __name__ == "__main__":
    common.run(main)
