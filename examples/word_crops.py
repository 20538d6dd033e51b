"""Cut words out of a photograph, upright and at one height, as an OCR model wants them."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import common
import numpy as np
import pictures
import scenes
import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp

FORMAT = "a line for each word: x1,y1,x2,y2,x3,y3,x4,y4 clockwise from its top left, then any text"
SHOWN = 10


def read_quads(path: Path) -> Tensor:
    """As ICDAR 2015 has them. What follows the numbers may be in any encoding."""
    lines = path.read_text("utf-8-sig", "replace").splitlines()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # of an empty file
            rows = np.loadtxt(
                filter(str.strip, lines), "f4", None, ",", usecols=range(8), quotechar='"'
            )
    except (ValueError, UserWarning) as error:
        raise ValueError(f"{path} must be UTF-8, with {FORMAT}; but: {error}") from None
    return torch.from_numpy(rows).view(-1, 4, 2)


def main(argv: Sequence[str] | None = None) -> tuple[Tensor, Tensor]:
    parser = common.parser_for(__doc__, "word_crops.png")
    parser.add_argument("photo", nargs="?", type=Path)
    parser.add_argument("quads", nargs="?", type=Path, help=FORMAT)
    parser.add_argument("--height", type=common.count, default=48, help="of the crops, in pixels")
    args = common.parse(parser, argv)
    if args.photo and not args.quads:
        raise ValueError("give both a photo and a file of its words' quads, or neither")
    if args.photo:
        photo, quads = pictures.read(args.photo), read_quads(args.quads)
        common.check_within(quads, photo)
    else:
        photo, quads = scenes.signs()

    crops, widths = tp.rectify_lines(
        pictures.as_bytes(photo), quads, args.height, turn=1.5, antialias=True, fill=255
    )
    common.check_clockwise(quads)
    print(f"a batch of {tuple(crops.shape)}, padded from the widths {widths.tolist()}")

    column = torch.cat(list(F.pad(crops[:SHOWN], (6, 6, 6, 6), value=255)), 1)
    figure, axes = pictures.panels(("A detector's quads", photo), ("The batch of crops", column))
    tp.plot.vertices(quads, ax=axes[0], color="yellow")
    pictures.save(figure, args.out)
    return crops, widths


if __name__ == "__main__":
    common.run(main)
