"""Learn where a template lies in a photograph, by gradient descent through the warp.

With no arguments it finds part of a bundled photograph in a tilted, darker view of it.
"""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import common
import numpy as np
import pictures
import scenes
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

import torchpersp as tp

LEVELS = ((16, 0.02), (32, 0.01), (64, 0.004), (160, 0.002))  # pixels a side, and learning rate
TITLES = {"before": "Before", "after": "After", "inside": "What is inside them"}


def shrunk(image: Tensor, size: Sequence[int]) -> Tensor:
    """And grey."""
    return pictures.resized(image, size).mean(0, keepdim=True)


def learn(
    template: Tensor, photo: Tensor, start: Tensor, steps: int
) -> Iterator[tuple[Tensor, float]]:
    """Yield the corners and their correlation at each step, from coarse to fine."""
    corners = tp.nn.LearnableVertices(start)
    height, width = template.shape[1:]
    for side, rate in LEVELS:
        scale = min(1, side / (height * width) ** 0.5)
        size = max(2, round(height * scale)), max(2, round(width * scale))
        wanted = shrunk(template, size)
        zoom = min(
            1, 1.25 * float(torch.tensor(size).prod() / tp.natural_size(start).prod()) ** 0.5
        )
        small = shrunk(photo, [max(2, round(n * zoom)) for n in photo.shape[1:]])
        to_small = tp.resize_matrix(photo.shape[1:], small.shape[1:])
        optimiser = torch.optim.Adam(corners.parameters(), rate, betas=(0.8, 0.99))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        for _ in range(steps):
            quad = corners()
            seen = tp.transform_points(to_small, quad)
            loss = tp.photometric_loss(small, wanted, seen, kind="zncc", padding="border")
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            yield quad.detach(), 1 - float(loss.detach())


def bundled() -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A template, a photograph, wrong corners and the right ones."""
    scene, place = scenes.photograph("astronaut"), tp.outline((200, 200)) + torch.tensor([125, 20])
    truth = torch.tensor([[130.0, 60], [345, 35], [330, 270], [150, 235]])
    photo = 0.8 * tp.warp(scene, place, truth, (320, 480), padding="reflection") + 0.05
    start = truth + torch.tensor([[-24, 16], [18, 22], [25, -20], [-20, 26]])
    return tp.rectify(scene, place, (200, 200)), photo, start, truth


def picture(template: Tensor, photo: Tensor, **quads: Tensor) -> Figure:
    views = [
        (TITLES[name], tp.rectify(photo, q, template.shape[1:], antialias=True))
        for name, q in quads.items()
    ]
    title = "Before (red) and after (green)" if len(quads) > 1 else "Photograph"
    figure, axes = pictures.panels((title, photo), *views, ("Template", template))
    for quad, colour in zip(list(quads.values())[::-1], ("lime", "red")):
        tp.plot.vertices(quad, ax=axes[0], grid=4, color=colour)
    return figure


def animate(template: Tensor, photo: Tensor, history: list[Tensor], path: Path) -> None:
    frames = []
    for step in np.unique(np.geomspace(1, len(history), 28).round().astype(int)):
        figure = picture(template, photo, inside=history[step - 1])
        figure.axes[0].set_title(f"Corners learned by gradient descent: step {step}", fontsize=11)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    colours = frames[0].quantize(255, Image.Quantize.MAXCOVERAGE, kmeans=3)
    first, *rest = (frame.quantize(palette=colours, dither=Image.Dither.NONE) for frame in frames)
    first.save(
        path,
        save_all=True,
        append_images=rest,
        duration=[700, *[110] * len(rest[1:]), 1500],
        loop=0,
    )


def main(argv: Sequence[str] | None = None) -> Tensor:
    parser = common.parser_for(__doc__, "learn_corners.png")
    parser.add_argument("template", nargs="?", type=Path, help="an image of the flat thing to find")
    parser.add_argument("photo", nargs="?", type=Path, help="an image that shows it in perspective")
    common.add_corners(
        parser, "--corners", "roughly where the template is, if not to search for it"
    )
    common.add_corners(parser, "--truth", "where it really is, if known")
    parser.add_argument("--steps", type=common.count, default=80, help="for each of four levels")
    parser.add_argument("--animation", type=Path, help="also save the descent as a GIF")
    args = common.parse(parser, argv)
    if args.template and not args.photo:
        raise ValueError("with your own images, give a template and a photo")
    if args.animation:
        common.prepare_output(args, "animation", {".gif", ".png", ".webp"})
    truth: Tensor | None = None
    if args.template:
        template = pictures.thumbnail(pictures.read(args.template), 1000)
        photo = pictures.read(args.photo)
    else:
        template, photo, start, truth = bundled()
    if args.corners:
        start = common.read_corners(args.corners, photo)
    elif args.template:
        found = tp.align(template, photo)
        if not found.converged:
            raise ValueError("the template was not found in the photo; give its rough --corners")
        start = found.quad
    truth = common.read_corners(args.truth, photo) if args.truth else truth

    torch.optim.Adam([torch.zeros(1)])  # its first use imports much of torch, which is not our time
    history, began = [], time.perf_counter()
    for step, (quad, correlation) in enumerate(learn(template, photo, start, args.steps)):
        history.append(quad)
        if step % 40 == 0:
            error = (
                "" if truth is None else f"  corner error {tp.corner_distance(quad, truth):6.2f} px"
            )
            print(
                f"step {step:4}/{len(LEVELS) * args.steps}  correlation {correlation:.4f}{error}",
                flush=True,
            )
    seconds = time.perf_counter() - began

    print("corners:", " ".join(f"{value:.2f}" for value in quad.flatten()))
    if truth is None:
        print("corner error: unknown without --truth")
    else:
        before, after = (tp.corner_distance(q, truth) for q in (start, quad))
        print(f"corner error: {after:.3f} px (from {before:.1f} px)")
    print(f"time: {seconds:.2f} s")
    print("backend:", "cpu (C++)" if "cpu" in tp.available_backends() else "reference")
    if correlation < 0.8:
        print(
            f"warning: the correlation is only {correlation:.2f}; check the corners in the picture"
        )
    pictures.save(picture(template, photo, before=start, after=quad), args.out)
    if args.animation:
        animate(template, photo, history, args.animation)
    return quad


if __name__ == "__main__":
    common.run(main)
