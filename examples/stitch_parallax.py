"""Stitch two views that no homography joins, by a mesh that starts as one and then learns.

With no photographs, two views of a floor and a wall are used, from places 16 cm apart.
"""

from collections.abc import Sequence
from pathlib import Path

import common
import pictures
import scenes
import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp

STIFFNESS = 0.02
SHRINKS, STEPS = (8, 4, 2, 1), 60  # The views are compared from coarse to fine.


def bending(moves: Tensor) -> Tensor:
    """It keeps neighbouring cells alike, and so carries the mesh on where the views do not meet."""
    return moves.diff(2, 0).square().mean() + moves.diff(2, 1).square().mean()


def detail(photo: Tensor, shrink: int) -> Tensor:
    """Without the slow changes of brightness, which differ between views and mislead a mesh."""
    small = pictures.thumbnail(photo, max(photo.shape) // shrink)
    return small - F.avg_pool2d(small, 15, 1, 7, count_include_pad=False)


def learn(fixed: Tensor, moving: Tensor, start: Tensor) -> Tensor:
    """The mesh in `fixed` whose cells look like those of `moving`."""
    mesh, cell = tp.nn.LearnableMesh(start), (start[1, 1] - start[0, 0]).norm()
    for shrink in SHRINKS:
        image, target = detail(fixed, shrink), detail(moving, shrink)
        to_small = tp.resize_matrix(fixed.shape[1:], image.shape[1:])
        optimiser = torch.optim.Adam(mesh.parameters(), lr=5e-4 * shrink)
        for _ in range(STEPS):
            optimiser.zero_grad()
            small = tp.transform_points(to_small, vertices := mesh())
            loss = tp.photometric_loss(image, target, mesh=small, masked=True)
            (loss + STIFFNESS * bending((vertices - start) / cell)).backward()
            optimiser.step()
    return mesh().detach()


def evened(fixed: Tensor, moving: Tensor, mesh: Tensor) -> tuple[Tensor, float]:
    """`moving`, brought to the exposure of `fixed` by a sloping gain; and the overlap's PSNR."""
    size = moving.shape[1:]
    seen, mask = tp.warp_mesh(fixed, mesh, size=size, padding="border", return_mask=True)
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, side) for side in size], indexing="ij")
    plane, overlap = torch.stack([torch.ones_like(x), x, y], 2), mask[0]
    fit = torch.linalg.lstsq(moving[:, overlap, None] * plane[overlap], seen[:, overlap, None])
    gain = (plane * fit.solution.view(3, 1, 1, 3)).sum(3)
    least, most = (ends.view(3, 1, 1) for ends in gain[:, overlap].aminmax(dim=1))
    moving = moving * gain.clamp(least, most)
    return moving, float(-10 * F.mse_loss(moving[:, overlap], seen[:, overlap]).log10())


def stitched(fixed: Tensor, moving: Tensor, mesh: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of both views on one canvas, and the mesh there."""
    frame = tp.outline(fixed.shape[1:])
    everything = torch.cat([frame, mesh.flatten(0, 1)])
    shift = -(everything.amin(0) + 0.5).floor()
    size = (everything.amax(0) + shift + 0.5).ceil().flip(0)
    first, in_first = tp.warp(fixed, frame, frame + shift, size, return_mask=True)
    second, in_second = tp.warp_mesh(
        moving, dst=mesh + shift, size=size, padding="border", return_mask=True
    )
    return ((first + second) / (in_first.float() + in_second)).nan_to_num(1, 1), mesh + shift


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    parser = common.parser_for(__doc__, "stitch_parallax.png")
    parser.add_argument("photos", nargs="*", type=Path)
    parser.add_argument("--cells", type=common.count, default=24, help="along each side")
    parser.add_argument(
        "--longest", type=common.count, default=1000, help="larger photos are shrunk to this"
    )
    args = common.parse(parser, argv)
    if len(args.photos) not in (0, 2) or args.cells < 2:
        raise ValueError("give two photographs or none, and at least 2 --cells")
    photos = [pictures.thumbnail(pictures.read(path), args.longest) for path in args.photos]
    fixed, moving = photos or scenes.two_views_of_a_room()

    found = tp.align(moving, fixed)
    start, in_front = tp.transform_points(
        found.matrix, tp.lattice(moving.shape[1:], args.cells), return_mask=True
    )
    if not found.converged or not in_front.all():
        raise ValueError("the photographs do not seem to overlap")
    mesh = learn(fixed, moving, start)
    (flat, before), (bent, after) = (evened(fixed, moving, m) for m in (start, mesh))
    print(f"the overlap's PSNR: {before:.1f} dB by one homography, {after:.1f} dB by the mesh")

    panorama, placed = stitched(fixed, bent, mesh)
    figure, axes = pictures.panels(
        (f"One homography: {before:.1f} dB", stitched(fixed, flat, start)[0]),
        (f"A learned mesh: {after:.1f} dB", panorama),
    )
    tp.plot.vertices(placed, ax=axes[1], mesh=True, color="yellow", linewidth=0.3)
    pictures.save(figure, args.out)
    return before, after


if __name__ == "__main__":
    common.run(main)
