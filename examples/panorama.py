"""Stitch overlapping photographs into a panorama, with feathered seams.

Give them in order, each overlapping the next. With none, three views of one photograph are used.
"""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import common
import pictures
import scenes
import torch
from torch import Tensor

import torchpersp as tp

VIEWS = [
    [[10, 60], [270, 30], [260, 370], [20, 330]],
    [[170, 50], [430, 50], [430, 350], [170, 350]],
    [[330, 25], [590, 70], [580, 340], [340, 380]],
]
EXPOSURES = torch.tensor([0.8, 1, 0.85]).view(3, 1, 1, 1)


def to_middle(photos: Sequence[Tensor]) -> Tensor:
    """The matrices from each photograph to the middle one."""
    matrices = [torch.eye(3)]
    for n, (before, after) in enumerate(pairwise(photos), 1):
        found = tp.align(after, before)
        if not found.converged:
            raise ValueError(f"photographs {n} and {n + 1} do not seem to overlap")
        print(f"photographs {n} and {n + 1}: a correlation of {found.score:.2f} where they overlap")
        matrices.append(matrices[-1] @ found.matrix)
    return tp.invert(matrices[len(photos) // 2]) @ torch.stack(matrices)


def feather(size: Sequence[int]) -> Tensor:
    """Weights that fall from the middle of a photograph to nothing at its outline."""
    down, across = (torch.bartlett_window(side + 2, periodic=False)[1:-1] for side in size)
    return (down[:, None] * across)[None]


def main(argv: Sequence[str] | None = None) -> Tensor:
    parser = common.parser_for(__doc__, "panorama.png")
    parser.add_argument("photos", nargs="*", type=Path)
    parser.add_argument(
        "--longest", type=common.count, default=2000, help="larger photos are shrunk to this"
    )
    parser.add_argument("--panorama", type=Path, help="the image to save; by default beside --out")
    args = common.parse(parser, argv)
    args.panorama = args.panorama or args.out.with_name(f"{args.out.stem}_stitched.png")
    common.prepare_output(args, "panorama")
    photos = [pictures.thumbnail(pictures.read(path), args.longest) for path in args.photos]
    photos = photos or list(EXPOSURES * tp.rectify(scenes.photograph("coffee"), VIEWS, (300, 260)))

    sizes = [photo.shape[1:] for photo in photos]
    matrices, size = tp.enclosing_canvas(to_middle(photos), sizes)
    total = torch.zeros(4, *size)
    for photo, matrix in zip(photos, matrices):
        weights = feather(photo.shape[1:])
        total += tp.warp_perspective(torch.cat([photo * weights, weights]), matrix, size)
    panorama = (total[:3] / total[3:]).nan_to_num(1)

    pictures.write(panorama, args.panorama)
    shown = [(f"Photograph {n}", photo) for n, photo in enumerate(photos[:3], 1)]
    pictures.save(pictures.panels(*shown, ("Panorama", panorama))[0], args.out)
    return matrices


if __name__ == "__main__":
    common.run(main)
