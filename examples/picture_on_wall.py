"""Hang a picture on a wall, then recover its place and opacity from the result, through `paste`."""

from collections.abc import Sequence
from pathlib import Path

import common
import pictures
import scenes
import torch
import torch.nn.functional as F

import torchpersp as tp

LONGEST, OPACITY = 400, 0.9
ANYWHERE = torch.tensor([[0.2, 0.2], [0.8, 0.3], [0.78, 0.68], [0.22, 0.8]])  # shares of the size


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    parser = common.parser_for(__doc__, "picture_on_wall.png")
    parser.add_argument("--picture", type=Path)
    parser.add_argument("--wall", type=Path)
    common.add_corners(parser, "--corners", "the picture's place on the wall")
    parser.add_argument("--steps", type=common.count, default=300)
    args = common.parse(parser, argv)
    picture = pictures.read(args.picture) if args.picture else scenes.photograph("rocket")
    if args.wall:
        photo = pictures.read(args.wall)
        place = ANYWHERE * torch.tensor(photo.shape[:0:-1])
    else:
        camera = scenes.Camera((-2.4, -2.9, 1.6), (0, 0, 1.3), (320, 400))
        photo, place = scenes.brick_wall(camera), camera.on_wall(0.1, 1.6, 2.4, 1.6)
    place = common.read_corners(args.corners, photo) if args.corners else place
    picture, wall = pictures.thumbnail(picture, LONGEST // 2), pictures.thumbnail(photo, LONGEST)
    truth = tp.transform_points(tp.resize_matrix(photo.shape[1:], wall.shape[1:]), place)
    wanted = tp.paste(picture, wall, truth, alpha=OPACITY)

    start = truth.mean(0) + 0.7 * tp.outline((1, 1)) * tp.natural_size(truth).flip(0)
    corners, opacity = tp.nn.LearnableVertices(start), torch.zeros((), requires_grad=True)
    optimiser = torch.optim.Adam([{"params": p} for p in (corners.params, opacity)])
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, [0.02, 0.1], total_steps=args.steps)
    for _ in range(args.steps):
        difference = tp.paste(picture, wall, corners(), alpha=opacity.sigmoid()) - wanted
        loss = torch.stack([F.avg_pool2d(difference, n).square().mean() for n in (2, 16)]).sum()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()

    found, alpha = corners().detach(), float(opacity.detach().sigmoid())
    error = float(tp.corner_distance(found, truth))
    print(f"corner error: {error:.2f} px; opacity: {alpha:.2f} (truly {OPACITY:.2f})")
    figure, _ = pictures.panels(
        ("Wanted", wanted),
        ("First guess", tp.paste(picture, wall, start, alpha=0.5)),
        ("After gradient descent", tp.paste(picture, wall, found, alpha=alpha)),
    )
    pictures.save(figure, args.out)
    return error, alpha


if __name__ == "__main__":
    common.run(main)
