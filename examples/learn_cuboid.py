"""Learn two cuboids: a distorted cube from a volume's voxels, and a turned box from its IoU."""

from collections.abc import Sequence

import common
import pictures
import torch
import torch.nn.functional as F
from matplotlib import colormaps
from torch import Tensor

import torchpersp as tp

# From the unit cube into shares of the volume. Eight vertices chosen freely would be no perspective
# image of a cube.
DISTORTION = [
    [0.7, 0.16, 0.2, 0.1],
    [-0.08, 0.72, 0.2, 0.2],
    [0.06, 0, 0.85, 0.17],
    [0, 0, 0.4, 1],
]


def coloured_blocks(side: int) -> Tensor:
    """``(3, side, side, side)``: three blocks each way."""
    colours = torch.tensor(colormaps["tab10"](torch.randperm(27).numpy() % 10)[:, :3]).float()
    return F.interpolate(colours.T.reshape(1, 3, 3, 3, 3), (side,) * 3)[0]


def turned_box(params: Tensor) -> Tensor:
    """From a centre, the logarithms of three lengths, and a rotation vector."""
    centre, logs, turn = params.split(3)
    rotation = torch.linalg.cross(torch.eye(3), turn.expand(3, 3)).matrix_exp()
    return tp.cuboid_from_box(centre, logs.exp(), rotation)


def learn_box(truth: Tensor, steps: int = 400) -> Tensor:
    """From a unit cube that lies apart from it."""
    params = torch.zeros(9, requires_grad=True)
    optimiser = torch.optim.Adam([params], 0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        (1 - tp.cuboid_iou(turned_box(params), truth, kind="diou")).backward()
        optimiser.step()
        schedule.step()
    return turned_box(params.detach())


def main(argv: Sequence[str] | None = None) -> float:
    parser = common.parser_for(__doc__, "learn_cuboid.png")
    parser.add_argument("--side", type=common.count, default=96, help="of the volume, in voxels")
    args = common.parse(parser, argv)
    torch.manual_seed(0)
    size, whole = (args.side // 2,) * 3, (args.side,) * 3
    truth = args.side * tp.transform_points(DISTORTION, tp.outline((1, 1, 1)) + 0.5)
    cube = coloured_blocks(size[0])
    volume, inside = tp.warp(cube, tp.outline(size), truth, whole, fill=1, return_mask=True)
    wanted = tp.rectify(volume, truth, size)  # the cube again, as blurred as the volume shows it

    start = tp.outline(size) + args.side / 4
    cuboid, steps = tp.nn.LearnableVertices(start), 300
    optimiser = torch.optim.Adam(cuboid.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        tp.photometric_loss(volume, wanted, cuboid()).backward()
        optimiser.step()
        schedule.step()

    found = cuboid().detach()
    before, after = (float((v - truth).norm(dim=1).mean()) for v in (start, found))
    print(f"vertex error: {after:.2g} voxels (from {before:.1f})")
    box = turned_box(torch.tensor([3, 2, 1, 1.2, 0.6, 0.2, 0.1, 0.25, 0.15]))
    learned = learn_box(box)
    iou = float(tp.cuboid_iou(learned, box))
    print(f"IoU of the box: {iou:.4f} (from 0)")

    figure, axes = pictures.panels(
        ("The volume", None),
        ("A slice of the first guess", tp.rectify(volume, start, whole)[:, -9]),
        ("The same slice, learned", tp.rectify(volume, found, whole)[:, -9]),
        ("A box learned from its IoU", None),
    )
    ax = pictures.in_space(figure, axes[0])
    solid = -F.max_pool3d(-inside.float(), 3, 1, 1)[0] > 0  # without the blended rim
    ax.scatter(
        *solid.nonzero().flip(1).T, color=volume[:, solid].T.clamp(0, 1), alpha=1, marker="."
    )
    tp.plot.vertices(start, ax=ax, color="red", linestyle="--", label="start")
    tp.plot.vertices(found, ax=ax, color="black", label="learned")
    ax.legend(loc="upper left", fontsize=9)
    ax = pictures.in_space(figure, axes[3])
    tp.plot.vertices(box, ax=ax, color="gold", linewidth=5, label="truth")
    tp.plot.vertices(turned_box(torch.zeros(9)), ax=ax, color="red", linestyle="--")
    tp.plot.vertices(learned, ax=ax, color="black")
    ax.legend(loc="upper left", fontsize=9)
    pictures.save(figure, args.out)
    return after


if __name__ == "__main__":
    common.run(main)
