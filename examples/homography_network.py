"""Train a network to predict the four corners that relate two views, with no labels.

The loss is photometric: the photograph, cut out at the predicted corners, should equal the second
view. The true corners only measure the result, on a photograph that training never saw.
"""

from collections.abc import Sequence

import common
import pictures
import scenes
import torch
from torch import Tensor, nn

import torchpersp as tp

SIZE, CONTEXT = (32, 32), (56, 56)
BASE = tp.outline(SIZE) + 12


def photographs(*names: str) -> Tensor:
    images = [scenes.photograph(name).mean(0, keepdim=True) for name in names]
    return torch.stack(
        [tp.rectify(x, tp.outline(x.shape[1:]), (128, 128), antialias=True) for x in images]
    )


def pairs(photos: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Pieces of photographs, two views of each as channels, and the second view's corners."""
    places = tp.outline(CONTEXT) + 72 * torch.rand(count, 1, 2)
    places = places.roll(int(torch.randint(4, ())), 1)
    pieces = tp.rectify(photos, places, CONTEXT, index=torch.randint(len(photos), (count,)))
    pieces = nn.functional.layer_norm(pieces, CONTEXT, eps=1e-3)
    truth = BASE + 8 * torch.rand(count, 4, 2) - 4
    return pieces, torch.cat([tp.rectify(pieces, quad, SIZE) for quad in (BASE, truth)], 1), truth


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    parser = common.parser_for(__doc__, "homography_network.png")
    parser.add_argument("--steps", type=common.count, default=2500)
    args = common.parse(parser, argv)
    torch.manual_seed(0)
    layers: list[nn.Module] = []
    for inputs, outputs in ((2, 24), (24, 32), (32, 48)):
        layers += [nn.Conv2d(inputs, outputs, 4, 2, 1), nn.BatchNorm2d(outputs), nn.ReLU()]
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(48 * 16, 8))
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.005, total_steps=args.steps)

    def predict(views: Tensor) -> Tensor:
        return tp.keep_valid(BASE + 2 * model(views).view(-1, 4, 2), BASE, within=CONTEXT)

    training = photographs("astronaut", "coffee", "camera", "coins", "immunohistochemistry")
    for step in range(args.steps):
        pieces, views, _ = pairs(training, 32)
        loss = tp.photometric_loss(pieces, views[:, 1:], predict(views), kind="l1")
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        if step % 250 == 0:
            print(f"step {step:5}  photometric loss {loss:.3f}", flush=True)

    model.eval()
    pieces, views, truth = pairs(photographs("chelsea"), 256)
    found = predict(views).detach()
    guess, error = (float(tp.corner_distance(q, truth).mean()) for q in (BASE, found))
    print(f"corner error: {error:.2f} px, against {guess:.2f} px for guessing no motion")
    piece, (first, second) = pieces[0], views[0, :, None]
    panels = {
        "First view": first,
        "Second view": second,
        "Its true (green) and predicted (red) place": piece,
        "Cut out at the prediction": tp.rectify(piece, found[0], SIZE),
    }
    figure, axes = pictures.panels(*[(title, x / 5 + 0.5) for title, x in panels.items()])
    tp.plot.vertices(truth[0], ax=axes[2], color="lime")
    tp.plot.vertices(found[0], ax=axes[2], color="red")
    pictures.save(figure, args.out)
    return guess, error


if __name__ == "__main__":
    common.run(main)
