"""Find a perspective distortion of a volume from its voxels alone."""

from collections.abc import Sequence

import common
import torch
import torch.nn.functional as F

import torchpersp as tp


def main(argv: Sequence[str] | None = None) -> float:
    parser = common.parser_for(__doc__, "learn_cuboid.png")
    parser.add_argument("--side", type=int, default=96, help="of the volume, in voxels")
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    volume = F.interpolate(torch.rand(1, 1, 7, 7, 7), (args.side,) * 3, mode="trilinear")[0]
    size = (args.side // 2,) * 3
    start = tp.outline(size) + args.side / 4
    # Eight vertices moved freely are no perspective image of a cube; take the nearest that are.
    truth = tp.fit_cuboid(start + args.side / 25 * torch.randn(8, 3))
    wanted = tp.rectify(volume, truth, size)

    model, steps = tp.nn.CuboidToCube(start), 300
    optimiser = torch.optim.Adam(model.parameters(), 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        F.mse_loss(model.warp(volume, size), wanted).backward()
        optimiser.step()
        schedule.step()

    error = common.corner_error(model.src, truth)
    print(f"vertex error: {error:.4f} voxels (from {common.corner_error(start, truth):.1f})")
    views = {
        "start": tp.rectify(volume, start, size),
        "learned": model.warp(volume, size),
        "wanted": wanted,
    }
    figure, axes = common.panels(
        *[(f"{name}, first slice", v[:, 0]) for name, v in views.items()], ("", None)
    )
    axes[3].remove()
    ax = figure.add_subplot(1, 4, 4, projection="3d")
    tp.plot.vertices(start, ax=ax, color="red")
    tp.plot.vertices(model.src, ax=ax, grid=2, color="green")
    common.save(figure, args.out)
    return error


if __name__ == "__main__":
    common.run(main)
