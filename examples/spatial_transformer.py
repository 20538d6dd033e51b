"""Classify handwritten digits seen in perspective, with and without a spatial transformer.

The digits are the UCI optical recognition set (Alpaydin and Kaynak), which scikit-learn ships.
"""

from collections.abc import Sequence

import common
import pictures
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torchpersp as tp

SCENE, CROP = (32, 32), (16, 16)
START = tp.outline((26, 26)) + 3


def in_perspective(digits: Tensor) -> Tensor:
    """Each digit somewhere in a larger image, turned and tilted."""
    spread = torch.tensor([0.5, 0.7, 0.7, 0.2, 0.2, 0.2, 0.3, 0.3])  # in decode_vertices's order
    quads = tp.decode_vertices(
        spread * (2 * torch.rand(len(digits), 8) - 1), tp.outline((14, 14)) + 9
    )
    return tp.warp(digits, tp.outline((8, 8)), quads, SCENE)


def network(side: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        *(
            nn.Conv2d(1, 16, 4, 2, 1),
            nn.ReLU(),
            nn.Conv2d(16, 32, 4, 2, 1),
            nn.ReLU(),
            nn.Flatten(),
        ),
        # Normalised, so that no burst of large steps can throw the outputs far.
        *(nn.Linear(2 * side * side, 64), nn.LayerNorm(64), nn.ReLU(), nn.Linear(64, outputs)),
    )


class Classifier(nn.Module):
    def __init__(self, transformer: bool) -> None:
        super().__init__()
        self.classify, self.rectify = network(CROP[0], 10), tp.nn.Rectify(CROP, antialias=True)
        self.locate = network(SCENE[0], 8) if transformer else None

    def quads(self, images: Tensor) -> Tensor:
        if self.locate is None:
            return tp.outline(SCENE)
        # Whatever the head says is a valid quad inside the image. Outside it there would be nothing
        # to see, and so no gradient to come back by.
        offsets = 2 * self.locate(images).view(-1, 4, 2)
        return tp.keep_valid(START + offsets, START, within=SCENE)

    def forward(self, images: Tensor) -> Tensor:
        return self.classify(self.rectify(images, self.quads(images)))


def main(argv: Sequence[str] | None = None) -> list[float]:
    parser = common.parser_for(__doc__, "spatial_transformer.png")
    parser.add_argument("--steps", type=common.count, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    args = common.parse(parser, argv)
    torch.manual_seed(args.seed)
    data = load_digits()
    digits, labels = torch.tensor(data.images).float()[:, None] / 16, torch.tensor(data.target)
    test_images, test_labels = (
        in_perspective(digits[1400:].repeat(4, 1, 1, 1)),
        labels[1400:].repeat(4),
    )

    accuracies = []
    for transformer in (False, True):
        model = Classifier(transformer)
        optimiser = torch.optim.Adam(model.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.004, total_steps=args.steps)
        for batch in torch.randint(1400, (args.steps, 64)):
            optimiser.zero_grad()
            nn.functional.cross_entropy(
                model(in_perspective(digits[batch])), labels[batch]
            ).backward()
            optimiser.step()
            schedule.step()
        accuracies.append(float((model(test_images).argmax(1) == test_labels).float().mean()))
        print(f"{'with' if transformer else 'without'} the transformer: {accuracies[-1]:.1%} right")

    def sheet(images: Tensor) -> Tensor:
        return torch.cat([torch.cat(list(row), 2) for row in images.split(4)], 1)

    shown, places = (
        test_images[:16],
        32 * torch.cartesian_prod(torch.arange(4), torch.arange(4)).flip(1),
    )
    quads = model.quads(shown)
    figure, axes = pictures.panels(
        ("Where it looks", sheet(shown)), ("What it sees", sheet(model.rectify(shown, quads)))
    )
    tp.plot.vertices(quads + places[:, None], ax=axes[0])
    pictures.save(figure, args.out)
    return accuracies


if __name__ == "__main__":
    common.run(main)
