"""Recover depth from a stereo pair by a plane sweep, and compare it with the measured depth.

The pair is the Middlebury 2014 motorcycle (Scharstein and others), which scikit-image ships, with
the calibration that it documents.
"""

from collections.abc import Sequence

import common
import pictures
import skimage.data
import torch
import torch.nn.functional as F
from matplotlib import colormaps
from torch import Tensor

import torchpersp as tp

FOCAL, CENTRE, BASELINE, OFFSET = 994.978, (311.193, 254.877), 0.193001, 31.086
NEAR, FAR, PLANES = 1.9, 5.5, 96  # in metres


def camera(centre_x: float, position_x: float) -> Tensor:
    lens = torch.tensor([[FOCAL, 0, centre_x], [0, FOCAL, CENTRE[1]], [0, 0, 1]])
    return lens @ torch.tensor([[1, 0, 0, -position_x], [0, 1, 0, 0], [0, 0, 1, 0]])


def features(image: Tensor) -> Tensor:
    """Each pixel's 5x5 patch, normalised so that a dot product is a correlation."""
    patches = F.unfold(F.pad(image.mean(0, True), (2, 2, 2, 2), "replicate"), 5)
    return F.normalize(patches - patches.mean(0), dim=0).unflatten(1, image.shape[1:])


def shaded(depth: Tensor) -> Tensor:
    shades = colormaps["turbo_r"](((depth - NEAR) / (FAR - NEAR)).numpy())
    return torch.from_numpy(shades[..., :3]).float().permute(2, 0, 1)


def main(argv: Sequence[str] | None = None) -> float:
    args = common.parse(common.parser_for(__doc__, "stereo_depth.png"), argv)
    *pair, disparity = map(torch.from_numpy, skimage.data.stereo_motorcycle())
    left, right = (image.permute(2, 0, 1) / 255 for image in pair)

    matrix = tp.camera_to_camera(camera(CENTRE[0], 0.0), camera(CENTRE[0] + OFFSET, BASELINE))
    depths = 1 / torch.linspace(1 / NEAR, 1 / FAR, PLANES)
    scores = tp.cost_volume(features(left), features(right)[None], matrix[None], depths)[0]
    found = depths[F.avg_pool2d(scores, 7, 1, 3).argmax(0)]

    truth = (FOCAL * BASELINE / (disparity + OFFSET)).where(disparity.isfinite(), torch.nan)
    errors = (found / truth - 1).abs()[disparity.isfinite()]
    wrong = float((errors > 0.05).float().mean())
    print(f"the median error is {errors.median():.2%}, and {wrong:.1%} of pixels are over 5% off")

    titled = ("Left view", left), ("Found: red is near", shaded(found)), ("Measured", shaded(truth))
    pictures.save(pictures.panels(*titled)[0], args.out)
    return wrong


if __name__ == "__main__":
    common.run(main)
