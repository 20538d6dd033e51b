"""See the ground from above, and move points with it, given a rectangle that lies on it."""

from collections.abc import Sequence
from pathlib import Path

import common
import pictures
import scenes
import torch
from torch import Tensor

import torchpersp as tp

LONGEST, MARGIN = 600, 25  # of the rectangle in the plan, and round it, in pixels
PLAYERS = torch.tensor([[380.0, 400], [560, 470], [640, 310], [850, 350], [760, 250]])


def main(argv: Sequence[str] | None = None) -> tuple[Tensor, Tensor]:
    parser = common.parser_for(__doc__, "birds_eye.png")
    parser.add_argument("photo", nargs="?", type=Path)
    common.add_corners(parser, "--corners", "a rectangle on the ground")
    parser.add_argument(
        "--aspect", type=common.positive, help="its height over its width; else estimated"
    )
    args = common.parse(parser, argv)
    if args.photo or args.corners:
        (photo, corners), points = common.read_photo_and_corners(args.photo, args.corners), None
    else:
        (photo, corners), points = scenes.football_pitch(), PLAYERS

    aspect = args.aspect or common.height_over_width(corners, photo)
    height, width = round(LONGEST * min(aspect, 1)), round(LONGEST / max(aspect, 1))
    on_plan, size = tp.outline((height, width)) + MARGIN, (height + 2 * MARGIN, width + 2 * MARGIN)
    plan = tp.warp(pictures.as_bytes(photo), corners, on_plan, size, antialias=True, fill=255)

    figure, axes = pictures.panels(("Camera", photo), ("From above", plan))
    for ax, quad in zip(axes, (corners, on_plan)):
        tp.plot.vertices(quad, ax=ax, color="orange")
        if points is not None:
            ax.scatter(*tp.map_points(points, corners, quad).T, color="red", edgecolors="white")
    pictures.save(figure, args.out)
    return plan, on_plan


if __name__ == "__main__":
    common.run(main)
