"""Train a small network to find the corners of a page, with an overlap loss.

The pages are pasted on photographs as training goes. The score is on one that it never saw.
"""

from collections.abc import Sequence

import common
import pictures
import scenes
import torch
from torch import Tensor, nn

import torchpersp as tp

SIZE = (64, 64)
BASE = tp.outline((34, 34)) + 15


def pasted(
    page: Tensor, photos: Tensor, count: int, size: Sequence[int] = SIZE
) -> tuple[Tensor, Tensor]:
    """Images of the page on random parts of square photographs, and its corners in them."""
    side = photos.shape[-1] // 2
    places = tp.outline((side, side)) + side * torch.rand(count, 1, 2)
    backgrounds = tp.rectify(photos, places, size, index=torch.randint(len(photos), (count,)))
    moves = 14 * (torch.rand(count, 1, 2) - 0.5) + 16 * (torch.rand(count, 4, 2) - 0.5)
    quads = tp.transform_points(tp.resize_matrix(SIZE, size), tp.keep_valid(BASE + moves, BASE))
    return tp.paste(page, backgrounds, quads), quads


def shrunk(size: tuple[int, int], *names: str) -> Tensor:
    return torch.stack([pictures.resized(scenes.photograph(name), size) for name in names])


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    parser = common.parser_for(__doc__, "page_corners.png")
    parser.add_argument("--steps", type=common.count, default=1200)
    args = common.parse(parser, argv)
    torch.manual_seed(0)
    layers: list[nn.Module] = []
    for inputs, outputs in ((3, 12), (12, 24), (24, 32), (32, 48)):
        layers += [nn.Conv2d(inputs, outputs, 4, 2, 1), nn.BatchNorm2d(outputs), nn.ReLU()]
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(48 * 16, 8))
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.005, total_steps=args.steps)

    def predict(images: Tensor) -> Tensor:
        return tp.keep_valid(BASE + 2 * model(images).view(-1, 4, 2), BASE)

    page = pictures.resized(scenes.printed_page(), (40, 40))
    photos = shrunk((128, 128), "astronaut", "coffee", "camera", "immunohistochemistry")
    for step in range(args.steps):
        images, truth = pasted(page, photos, 32)
        found = predict(images * (0.6 + 0.4 * torch.rand(len(images), 3, 1, 1)))  # in any light
        # Overlap cannot tell which corner is which; the distance can.
        loss = 1 - tp.quad_iou(found, truth, kind="giou") + tp.corner_distance(found, truth) / 20
        optimiser.zero_grad()
        loss.mean().backward()
        optimiser.step()
        schedule.step()
        if step % 200 == 0:
            print(f"step {step:5}  loss {loss.mean():.3f}", flush=True)

    model.eval()
    images, truth = pasted(page, shrunk((128, 128), "chelsea"), 256)
    found = predict(images).detach()
    guess, iou = tp.quad_iou(BASE, truth), tp.quad_iou(found, truth)
    print(f"mean IoU: {iou.mean():.3f}, against {guess.mean():.3f} for always guessing the middle")

    # A photograph of any size: the network sees a small copy, and its corners are scaled back.
    large = (384, 384)
    page = pictures.resized(scenes.printed_page(), (300, 240))
    images, truth = pasted(page, shrunk((600, 600), "chelsea"), 4, large)
    found = predict(torch.stack([pictures.resized(image, SIZE) for image in images])).detach()
    found = tp.transform_points(tp.resize_matrix(SIZE, large), found)
    titles = [f"IoU {score:.2f}" for score in tp.quad_iou(found, truth)]
    figure, axes = pictures.panels(*zip(titles, images))
    for ax, quad in zip(axes, found):
        tp.plot.vertices(quad, ax=ax, color="lime")
    pictures.save(figure, args.out)
    return float(guess.mean()), float(iou.mean())


if __name__ == "__main__":
    common.run(main)
