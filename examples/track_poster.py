"""Follow a flat thing through the frames of a video, given its corners in the first."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import common
import pictures
import scenes
import torch
from torch import Tensor

import torchpersp as tp

TEMPLATE, SHOWN = (128, 128), 4


def main(argv: Sequence[str] | None = None) -> Tensor:
    parser = common.parser_for(__doc__, "track_poster.png")
    parser.add_argument(
        "frames", nargs="*", type=Path, help="images, in order; a shell puts 10.png before 2.png"
    )
    common.add_corners(parser, "--corners", "the thing in the first frame")
    args = common.parse(parser, argv)
    torch.manual_seed(0)
    frames: Iterable[Tensor]
    if args.frames or args.corners:
        first, quad = common.read_photo_and_corners(next(iter(args.frames), None), args.corners)
        frames, count, truth = map(pictures.read, args.frames), len(args.frames), None
    else:
        video, truth = scenes.walk_past_poster(count := 25)
        first, quad, frames = video[0], truth[0], video

    # Every frame is compared with the first, so errors do not add up.
    template = tp.rectify(first, quad, TEMPLATE, antialias=True)
    to_show = torch.linspace(0, count - 1, SHOWN).round().tolist()
    quads, shown = [], {}
    for number, frame in enumerate(frames):
        found = tp.align(template, frame, quad)
        if not found.converged:  # it may have jumped, so look everywhere
            found = tp.align(template, frame)
        if found.converged:
            quad = found.quad
        quads.append(quad)
        corners = " ".join(f"{value:.1f}" for value in quad.flatten())
        name = args.frames[number].name if args.frames else f"frame {number}"
        print(f"{name}: {corners if found.converged else 'lost'}", flush=True)
        if number in to_show:
            shown[number] = frame, "lime" if found.converged else "red"

    if truth is not None:
        print(f"corner error: at most {tp.corner_distance(torch.stack(quads), truth).max():.2f} px")
    figure, axes = pictures.panels(*[(f"Frame {n}", frame) for n, (frame, _) in shown.items()])
    for ax, (number, (_, colour)) in zip(axes, shown.items()):
        tp.plot.vertices(quads[number], ax=ax, grid=3, color=colour)
    pictures.save(figure, args.out)
    return torch.stack(quads)


if __name__ == "__main__":
    common.run(main)
