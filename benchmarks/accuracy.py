"""Errors in float32, beside kornia's and OpenCV's, against float64 on the same inputs."""

import cv2
import kornia.geometry as K
import skimage.data
import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp

from .harness import machine, print_header, print_row, random_vertices, warm_up


def points(distance: float) -> list[Tensor]:
    src, dst = random_vertices(200, (200, 200))
    src, given = src + distance, 200 * torch.rand(200, 50, 2) + distance
    local = [(t.double() - distance) for t in (src, given)]
    truth = K.transform_points(K.get_perspective_transform(local[0], dst.double()), local[1])
    pairs = zip(given.numpy(), src.numpy(), dst.numpy())
    opencv = [
        cv2.perspectiveTransform(p[None], cv2.getPerspectiveTransform(a, b)) for p, a, b in pairs
    ]
    results = [
        tp.map_points(given, src, dst),
        K.transform_points(K.get_perspective_transform(src, dst), given),
        torch.cat([torch.from_numpy(array) for array in opencv]),
    ]
    return [(result - truth).norm(dim=-1).median() for result in results]


def warps(image: Tensor, matrix: Tensor, size: tuple[int, int]) -> list[Tensor]:
    opencv = cv2.warpPerspective(image[0, 0].numpy(), matrix[0].numpy(), size[::-1])
    return [
        tp.warp_perspective(image, matrix, size),
        K.warp_perspective(image, matrix, size),
        torch.from_numpy(opencv),
    ]


def main() -> None:
    warm_up()
    print(machine())
    print_header("Error", "torchpersp", "kornia", "OpenCV")
    for distance in (0, 1e3, 1e6):
        print_row(
            f"Points, 200-unit quad at {distance:,.0f}; median",
            *(f"{e:.1e}" for e in points(distance)),
        )
    size, noise = (2160, 3840), torch.rand(1, 1, 2160, 3840)
    tilt = tp.quad_to_quad(*random_vertices(1, size))
    for name, matrix in (("identity", torch.eye(3)[None]), ("perspective", tilt)):
        exact = name == "identity"
        truth = noise if exact else K.warp_perspective(noise.double(), matrix.double(), size)
        errors = [(result - truth).abs().max() for result in warps(noise, matrix, size)]
        print_row(f"4K noise in [0, 1], {name}; largest", *(f"{e:.1e}" for e in errors))

    print_header("Receding plane, PSNR against 16x16 samples", "Plain", "antialias=True")
    frame, plane = (
        tp.outline((512, 512)),
        torch.tensor([[52.0, 16], [76, 16], [128, 128], [0, 128]]),
    )
    for name in ("gravel", "brick", "camera"):
        image = torch.from_numpy(getattr(skimage.data, name)())[None] / 255
        truth = F.avg_pool2d(tp.warp(image, frame, (plane + 0.5) * 16 - 0.5, (2048, 2048)), 16)
        errors = [
            F.mse_loss(tp.warp(image, frame, plane, (128, 128), antialias=a), truth)
            for a in (False, True)
        ]
        print_row(f"scikit-image's {name}", *(f"{-10 * e.log10():.1f} dB" for e in errors))


if __name__ == "__main__":
    main()
