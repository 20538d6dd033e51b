"""Correct a projector's keystone: distort a slide so that it lands on the wall as a rectangle."""

from collections.abc import Sequence
from pathlib import Path

import common

import torchpersp as tp

PROJECTOR, WALL = (480, 640), (480, 640)


def main(argv: Sequence[str] | None = None) -> float:
    parser = common.parser_for(__doc__, "keystone.png")
    parser.add_argument("slide", nargs="?", type=Path)
    common.add_corners(parser, "--corners", "the lit area, in a head-on view of 640 by 480")
    args = parser.parse_args(argv)
    slide = common.read_image(args.slide) if args.slide else common.photograph("coffee")
    lit = common.read_corners(args.corners or ["40 30  610 70  520 420  130 450"])
    frame, panel = tp.outline(slide.shape[1:]), tp.outline(PROJECTOR)

    # The largest rectangle of the slide's shape, about the lit area's centre, that stays lit.
    sides = tp.transform_hyperplanes(
        tp.square_to_quad(lit), [[1, 0, 0], [0, 1, 0], [-1, 0, 1], [0, -1, 1]]
    )
    centre, shape = lit.mean(0), frame - frame.mean(0)
    room = (sides[:, :2] @ centre + sides[:, 2]) / (-sides[:, :2] @ shape.T).amax(1)
    screen = centre + room.min() * shape

    corrected = tp.warp(slide, frame, tp.map_points(screen, lit, panel), PROJECTOR, antialias=True)

    plain_wall = tp.warp(slide, frame, lit, WALL, fill=0.3, antialias=True)
    corrected_wall = tp.warp(corrected, panel, lit, WALL, fill=0.3)
    seen, wanted = (
        tp.rectify(x, q, (40, 60), antialias=True)
        for x, q in ((corrected_wall, screen), (slide, frame))
    )
    error = float((seen - wanted).abs().mean())
    print(f"the rectangle on the wall differs from the slide by {error:.2%} of white")
    figure, _ = common.panels(
        ("uncorrected", plain_wall),
        ("sent to the projector", corrected),
        ("on the wall", corrected_wall),
    )
    common.save(figure, args.out)
    return error


if __name__ == "__main__":
    common.run(main)
