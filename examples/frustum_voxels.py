"""Resample a volume that fills a camera's frustum into even voxels, as 3-D detectors do.

The picture and its depths are the Middlebury 2014 motorcycle (Scharstein and others), which
scikit-image ships, with the calibration that it documents.
"""

from collections.abc import Sequence

import common
import pictures
import skimage.data
import torch
import torch.nn.functional as F
from matplotlib import colormaps
from matplotlib.axes import Axes
from torch import Tensor

import torchpersp as tp

FOCAL, CENTRE, BASELINE, OFFSET = 994.978, (311.193, 254.877), 0.193001, 31.086
NEAR, FAR, SLICES = 1.9, 5.5, 64
LOW, HIGH = torch.tensor([-1.7, -1.3, NEAR]), torch.tensor([2.3, 1.3, FAR])  # metres


def from_aside(ax: Axes, points: Tensor, colours: Tensor, voxel: float) -> None:
    """From the left of the camera and above it, with no perspective."""
    ahead = F.normalize(torch.tensor([0.55, 0.1, 1]), dim=0)
    right = F.normalize(torch.stack([ahead[2], torch.zeros(()), -ahead[0]]), dim=0)
    x, y, depth = (points @ torch.stack([right, torch.linalg.cross(ahead, right), ahead]).T).T
    order = depth.argsort(descending=True)
    ax.scatter(x[order], y[order], c=colours[order], s=(150 * voxel) ** 2, marker="s", linewidths=0)
    ax.set(xlim=(-2.1, -0.2), ylim=(0.55, -1), aspect="equal", xticks=[], yticks=[])
    ax.plot([-2, -1], [0.5, 0.5], "k|-")
    ax.text(-1.5, 0.47, "1 metre", ha="center")


def main(argv: Sequence[str] | None = None) -> float:
    parser = common.parser_for(__doc__, "frustum_voxels.png")
    parser.add_argument("--voxel", type=common.positive, default=0.015, help="its side, in metres")
    args = common.parse(parser, argv)
    left, _, disparity = skimage.data.stereo_motorcycle()
    image = torch.from_numpy(left).permute(2, 0, 1) / 255
    depth = FOCAL * BASELINE / (torch.from_numpy(disparity) + OFFSET)
    intrinsics = torch.tensor([[FOCAL, 0, CENTRE[0]], [0, FOCAL, CENTRE[1]], [0, 0, 1]])
    viewport = tp.camera_viewport(intrinsics, depth.shape, NEAR)

    # A network would predict this: for each pixel, the chance that its surface is in each slice.
    along = ((torch.arange(SLICES) + 0.5) / SLICES)[:, None].expand(-1, 3)
    slice_depths = tp.cube_to_frustum(along, viewport, NEAR, FAR, depth="log")[:, 2]
    in_frustum = (
        (1 - (depth / slice_depths[:, None, None] - 1).abs() / 0.02).clamp(min=0).nan_to_num(0)
    )

    ticks = [torch.arange(a, b, args.voxel) for a, b in zip(LOW.tolist(), HIGH.tolist())]
    centres = torch.stack(torch.meshgrid(ticks[::-1], indexing="ij")[::-1], -1)
    in_cube = tp.frustum_to_cube(centres.flatten(0, 2), viewport, NEAR, FAR, depth="log")
    grid = in_cube.view(centres.shape) * torch.tensor(in_frustum.shape[::-1]) - 0.5
    voxels = tp.sample(in_frustum[None], grid)[0]

    occupied, pixels = centres[voxels > 0.5], grid[voxels > 0.5][None, :, :2]
    seen = tp.sample(torch.cat([image, depth[None]]), pixels, mode="nearest", padding="border")
    colours, true_depths = seen[:3, 0].T, seen[3, 0]
    error = float((true_depths - occupied[:, 2]).abs().median())
    print(f"{len(occupied)} voxels, a median of {100 * error:.1f} cm from the true surface")

    chance, slices = in_frustum.max(0)
    shades = torch.tensor(colormaps["turbo_r"](slices.numpy() / SLICES))[..., :3].float()
    figure, axes = pictures.panels(
        ("Camera", image),
        (
            "Each pixel's slice of the frustum: red is near",
            shades.permute(2, 0, 1).where(chance > 0, 1),
        ),
        ("Even voxels, seen from the left", None),
    )
    from_aside(axes[2], occupied, colours, args.voxel)
    pictures.save(figure, args.out)
    return error


if __name__ == "__main__":
    common.run(main)
