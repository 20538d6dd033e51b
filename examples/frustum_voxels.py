"""Resample a volume that fills a camera's frustum into even voxels, as 3-D detectors do.

The picture and its depths are the Middlebury 2014 motorcycle (Scharstein and others), which
scikit-image ships, with the calibration that it documents.
"""

from collections.abc import Sequence

import common
import skimage.data
import torch

import torchpersp as tp

FOCAL, CENTRE, BASELINE, OFFSET = 994.978, (311.193, 254.877), 0.193001, 31.086
NEAR, FAR, SLICES = 1.9, 5.5, 64
LOW, HIGH = torch.tensor([-1.7, -1.3, NEAR]), torch.tensor([2.3, 1.3, FAR])  # metres


def main(argv: Sequence[str] | None = None) -> float:
    parser = common.parser_for(__doc__, "frustum_voxels.png")
    parser.add_argument("--voxel", type=float, default=0.02, help="its side, in metres")
    args = parser.parse_args(argv)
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

    axes = [torch.arange(a, b, args.voxel) for a, b in zip(LOW.tolist(), HIGH.tolist())]
    centres = torch.stack(torch.meshgrid(axes[::-1], indexing="ij")[::-1], -1)
    in_cube = tp.frustum_to_cube(centres.flatten(0, 2), viewport, NEAR, FAR, depth="log")
    grid = in_cube.view(centres.shape) * torch.tensor(in_frustum.shape[::-1]) - 0.5
    voxels = tp.sample(in_frustum[None], grid)[0]

    occupied = centres[voxels > 0.5]
    x, y = tp.transform_points(intrinsics, occupied[:, :2] / occupied[:, 2:]).round().long().T
    error = float(
        (depth[y.clamp(0, len(depth) - 1), x.clamp(0, depth.shape[1] - 1)] - occupied[:, 2])
        .abs()
        .median()
    )
    print(
        f"{len(occupied)} occupied voxels, a median of {100 * error:.1f} cm from the true surface"
    )
    from_above = (voxels.sum(1) * args.voxel * 3).flip(0)[None]
    figure, _ = common.panels(("camera", image), ("voxels from above", from_above))
    common.save(figure, args.out)
    return error


if __name__ == "__main__":
    common.run(main)
