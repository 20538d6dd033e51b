"""Train features through `refine`, so that it aligns views whose colours do not match.

The second view has its channels shuffled, and half of the time its contrast inverted. The loss is
the distance from where the steps end to the true corners. The results are on photographs that
training never saw.
"""

from collections.abc import Sequence
from pathlib import Path

import common
import pictures
import scenes
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchpersp as tp

SIZE, CONTEXT, OFF = (32, 32), (48, 48), 4
START = tp.outline(SIZE) + 8


def photographs(*names: str) -> Tensor:
    images = [scenes.photograph(name) for name in names]
    return torch.stack(
        [tp.rectify(x, tp.outline(x.shape[1:]), (160, 160), antialias=True) for x in images]
    )


def pairs(photos: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Templates, the pieces of photographs that they were cut from, and their corners there."""
    places = tp.outline(CONTEXT).roll(int(torch.randint(4, ())), 0) + 112 * torch.rand(count, 1, 2)
    pieces = tp.rectify(photos, places, CONTEXT, index=torch.randint(len(photos), (count,)))
    truth = START + OFF * (2 * torch.rand(count, 4, 2) - 1)
    views, orders = tp.rectify(pieces, truth, SIZE), torch.rand(count, 3, 1, 1).argsort(1)
    views = views.take_along_dim(orders, 1)
    return views.where(torch.rand(count, 1, 1, 1) < 0.5, 1 - views), pieces, truth


class Aligner(nn.Module):
    """Features at a half and at the full resolution, each with a weight for every pixel."""

    def __init__(self) -> None:
        super().__init__()
        self.edges = nn.Conv2d(3, 16, 3, padding=1, padding_mode="replicate", bias=False)
        self.fine = nn.Conv2d(16, 9, 3, padding=1)
        self.coarse = nn.Sequential(
            nn.Conv2d(16, 16, 4, 2, 1), nn.ReLU(), nn.Conv2d(16, 9, 3, padding=1)
        )
        self.log_damping = nn.Parameter(torch.tensor([-2.0, -4.0]))

    def features(self, images: Tensor) -> list[Tensor]:
        centred = images - F.avg_pool2d(images, 3, 1, 1, count_include_pad=False)
        edges = self.edges(centred).abs()
        edges = edges / (F.avg_pool2d(edges.mean(1, True), 5, 1, 2, count_include_pad=False) + 1e-3)
        return [self.coarse(edges), self.fine(edges)]

    def forward(self, templates: Tensor, images: Tensor) -> list[Tensor]:
        """The corners after each level."""
        found = [START]
        levels = zip(self.features(templates), self.features(images), self.log_damping.exp())
        for template, image, damping in levels:
            refined = tp.refine(
                template[:, 1:],
                image[:, 1:],
                found[-1],
                weights=template[:, :1].sigmoid(),
                damping=damping,
                spatial_scale=template.shape[-1] / SIZE[1],
            )
            found.append(refined.vertices)
        return found[1:]


def draw(
    templates: Tensor, images: Tensor, truth: Tensor, found: dict[str, Tensor], path: Path
) -> None:
    """The inverted pair of most contrast, and every method's errors on all the pairs."""
    plain, trained = found["refine on pixels"], found["refine on trained features"]
    seen = tp.rectify(images, truth, SIZE).mean(1)
    inverted = (seen + templates.mean(1) - 1).abs().amax((1, 2)) < 1e-3
    n = int((seen.std((1, 2)) * inverted).argmax())
    figure, axes = pictures.panels(
        ("A template, in other colours", templates[n]),
        ("Its place in the image", images[n]),
        (f"Share of {len(truth)} unseen pairs", None),
    )
    for quads, colour, name in ((truth, "lime", "true"), (plain, "red", "by pixels")):
        axes[1].fill(*quads[n].T, fill=False, color=colour, linewidth=4, label=name)
    axes[1].fill(*trained[n].T, fill=False, color="blue", label="by trained features")
    axes[1].legend(loc="lower center", bbox_to_anchor=(0.5, -0.14), ncols=3, fontsize=8)
    for (name, quads), colour in zip(found.items(), ("red", "orange", "blue")):
        errors = tp.corner_distance(quads, truth).sort().values
        axes[2].plot(errors, torch.linspace(0, 100, len(errors)), color=colour, label=name)
    axes[2].set(xlim=(0, 2), ylim=(0, 100), xlabel="Corner error at most, px", ylabel="%")
    axes[2].legend(loc="center right", bbox_to_anchor=(1, 0.74), fontsize=9)
    pictures.save(figure, path)


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    parser = common.parser_for(__doc__, "learn_features.png")
    parser.add_argument("--steps", type=common.count, default=500)
    args = common.parse(parser, argv)
    torch.manual_seed(0)
    model = Aligner()
    templates, images, truth = pairs(photographs("chelsea", "rocket"), 512)
    found = {
        "refine on pixels": tp.refine(templates, images, START, steps=10).vertices,
        "align on pixels": tp.align(templates, images, START).quad,
    }

    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, total_steps=args.steps + 1)
    training = photographs("astronaut", "coffee", "immunohistochemistry", "colorwheel")
    for step in range(args.steps):
        *views, corners = pairs(training, 16)
        # The logarithm keeps the pairs that went astray from ruling the gradient.
        loss = torch.stack([tp.corner_distance(q, corners) for q in model(*views)]).log1p().mean()
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimiser.step()
        schedule.step()
        if step % 100 == 0:
            print(f"step {step:4}  loss {loss:.3f}", flush=True)

    with torch.no_grad():
        found["refine on trained features"] = model(templates, images)[-1]
    shares = {n: float((tp.corner_distance(q, truth) < 1).float().mean()) for n, q in found.items()}
    for name, share in shares.items():
        print(f"{name}: {share:.0%} of {len(truth)} held-out pairs within 1 px")
    draw(templates, images, truth, found, args.out)
    return shares


if __name__ == "__main__":
    common.run(main)
