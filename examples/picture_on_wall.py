"""Hang a picture on a wall, then recover its place and opacity from the result, through `paste`."""

from collections.abc import Sequence
from pathlib import Path

import common
import torch
import torch.nn.functional as F

import torchpersp as tp


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    parser = common.parser_for(__doc__, "picture_on_wall.png")
    parser.add_argument("--picture", type=Path)
    parser.add_argument("--wall", type=Path)
    parser.add_argument("--steps", type=int, default=300)
    args = parser.parse_args(argv)
    picture = common.read_image(args.picture) if args.picture else common.photograph("chelsea")
    wall = common.read_image(args.wall) if args.wall else common.photograph("brick")
    size = 256, round(256 * wall.shape[2] / wall.shape[1])
    wall = tp.rectify(wall, tp.outline(wall.shape[1:]), size, antialias=True)
    picture = tp.rectify(picture, tp.outline(picture.shape[1:]), (96, 128), antialias=True)

    sides = torch.tensor(size[::-1])
    truth = torch.tensor([[0.2, 0.2], [0.8, 0.3], [0.78, 0.68], [0.22, 0.8]]) * sides
    start = torch.tensor([[0.3, 0.3], [0.75, 0.3], [0.75, 0.65], [0.3, 0.65]]) * sides
    wanted = tp.paste(picture, wall, truth, alpha=0.9)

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

    error, alpha = common.corner_error(corners(), truth), float(opacity.detach().sigmoid())
    print(f"corner error: {error:.2f} px; opacity: {alpha:.2f} (truly 0.90)")
    figure, _ = common.panels(
        ("start", tp.paste(picture, wall, start, alpha=0.5)),
        ("learned", tp.paste(picture, wall, corners(), alpha=alpha)),
        ("wanted", wanted),
    )
    common.save(figure, args.out)
    return error, alpha


if __name__ == "__main__":
    common.run(main)
