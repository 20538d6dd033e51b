"""Fill a cuboid round a car from its six cameras, as a bird's-eye detector does with features."""

from collections.abc import Sequence

import common
import pictures
import scenes
import torch

import torchpersp as tp

SIDE, CELLS, LAYERS, LAYER = 12.0, 256, 4, 0.4  # The lengths are in metres.


def main(argv: Sequence[str] | None = None) -> float:
    args = common.parse(common.parser_for(__doc__, "lift_views.png"), argv)
    ground = pictures.resized(scenes.photograph("chelsea")[..., 75:375], (CELLS, CELLS))
    views, cameras = scenes.round_a_car(ground, SIDE)

    # Rows run from the front to the back, and the first layer of voxels is centred on the ground.
    cuboid = tp.outline((LAYERS, 1, 1)) * torch.tensor([SIDE, -SIDE, LAYER])
    voxels, count = tp.lift(views, cameras, cuboid, (LAYERS, CELLS, CELLS), return_count=True)

    is_seen = count[0, 0] > 0
    error = float((voxels[:, 0] - ground)[:, is_seen].abs().mean())
    print(f"{is_seen.float().mean():.0%} of the ground is seen, with a mean error of {error:.3f}")

    figure, _ = pictures.panels(
        ("Six cameras", torch.cat([torch.cat(list(row), 2) for row in views.split(3)], 1)),
        ("The voxels on the ground", voxels[:, 0]),
        (f"{LAYER * (LAYERS - 1):g} metres up", voxels[:, -1]),
        ("How many views see the ground", count[:, 0] / count.max()),
    )
    pictures.save(figure, args.out)
    return error


if __name__ == "__main__":
    common.run(main)
