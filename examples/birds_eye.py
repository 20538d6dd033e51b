"""See the ground from above, without the ghost of the sky that appears behind the camera."""

from collections.abc import Sequence
from pathlib import Path

import common
import torch
from torch import Tensor

import torchpersp as tp

PLAN = (400, 300)
ON_PLAN = torch.tensor([[120.0, 60], [180, 60], [180, 200], [120, 200]])


def rendered_road() -> tuple[Tensor, Tensor]:
    """A gravel road under a blue sky, and the corners of a stretch of it."""
    ground = 0.7 * common.photograph("gravel")
    ground[:, :, 196:202] = ground[:, :, 310:316] = 1
    stretch = torch.tensor([[199.0, 100], [313, 100], [313, 366], [199, 366]])
    corners = torch.tensor([[215.0, 150], [265, 150], [380, 290], [100, 290]])
    sky = (0.4, 0.6, 1)
    return tp.warp(
        ground, stretch, corners, (300, 480), padding="reflection", fill=sky, antialias=True
    ), corners


def main(argv: Sequence[str] | None = None) -> tuple[Tensor, Tensor]:
    parser = common.parser_for(__doc__, "birds_eye.png")
    parser.add_argument("photo", nargs="?", type=Path)
    common.add_corners(parser, "--corners", "a rectangle on the ground")
    args = parser.parse_args(argv)
    if args.photo or args.corners:
        photo, corners = common.read_photo_and_corners(args.photo, args.corners)
    else:
        photo, corners = rendered_road()

    clipped = tp.warp(photo, corners, ON_PLAN, PLAN, antialias=True)
    ghostly = tp.warp(photo, corners, ON_PLAN, PLAN, antialias=True, clip_horizon=False)

    figure, axes = common.panels(
        ("camera", photo), ("from above", clipped), ("horizon not clipped", ghostly)
    )
    tp.plot.vertices(corners, ax=axes[0], grid=4, color="orange")
    common.save(figure, args.out)
    return clipped, ghostly


if __name__ == "__main__":
    common.run(main)
