"""Straighten curved text, given the polygon round it."""

from collections.abc import Sequence
from pathlib import Path

import common
import pictures
import scenes
import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp


def main(argv: Sequence[str] | None = None) -> tuple[Tensor, Tensor]:
    parser = common.parser_for(__doc__, "curved_text.png")
    parser.add_argument("photo", nargs="?", type=Path)
    text = "x y of some points along the top of the text, and as many back along the bottom"
    parser.add_argument("--polygon", nargs="+", metavar="X Y", help=text)
    parser.add_argument("--height", type=common.count, default=48, help="of the crop, in pixels")
    args = common.parse(parser, argv)
    if bool(args.photo) != bool(args.polygon):
        raise ValueError("give both a photo and its --polygon, or neither")
    if args.photo:
        photo, polygons = pictures.read(args.photo), common.read_points(args.polygon)[None]
        common.check_within(polygons, photo)
    else:
        photo, polygons = scenes.curved_signs()

    crops, widths = tp.rectify_lines(
        pictures.as_bytes(photo), polygons, args.height, antialias=True, fill=255
    )

    column = torch.cat(list(F.pad(crops, (6, 6, 6, 6), value=255)), 1)
    figure, axes = pictures.panels(("A detector's polygons", photo), ("The batch of crops", column))
    tops, bottoms = polygons.chunk(2, 1)
    tp.plot.vertices(
        torch.stack([tops, bottoms.flip(1)], 1),
        ax=axes[0],
        mesh=True,
        color="yellow",
        linewidth=0.6,
    )
    pictures.save(figure, args.out)
    return crops, widths


if __name__ == "__main__":
    common.run(main)
