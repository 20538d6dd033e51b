"""One small job a call, where the cost of the call itself shows."""

from collections.abc import Iterator

import cv2
import torch

import torchpersp as tp

from .case import Case, stacked
from .harness import random_vertices


def one_warp(side: int, target: float) -> Case:
    image, (src, dst) = torch.rand(1, 3, side, side), random_vertices(1, (side, side))
    array, ends = image[0].permute(1, 2, 0).contiguous().numpy(), (src[0].numpy(), dst[0].numpy())
    return Case(
        f"`warp` of one image, with its solve: 1x3x{side}x{side}",
        "OpenCV",
        target,
        [lambda: tp.warp(image, src, dst)],
        lambda: cv2.warpPerspective(array, cv2.getPerspectiveTransform(*ends), (side, side)),
        image,
        as_ours=lambda result: stacked([result]),
    )


def one_overlap() -> Case:
    a, b = (quads[0] for quads in random_vertices(1, (64, 64)))
    arrays = a.numpy(), b.numpy()

    def theirs() -> float:
        shared = cv2.intersectConvexConvex(*arrays)[0]
        return shared / (cv2.contourArea(arrays[0]) + cv2.contourArea(arrays[1]) - shared)

    ours = [lambda: tp.quad_iou(a, b)]
    return Case("`quad_iou`: one pair", "OpenCV", 0, ours, theirs, a, as_ours=torch.tensor)


def few_points() -> Case:
    matrix, points = tp.quad_to_quad(*random_vertices(1, (64, 64)))[0], 64 * torch.rand(1, 16, 2)
    arrays = points.numpy(), matrix.numpy()
    return Case(
        "`transform_points`: 16 points",
        "OpenCV",
        0,
        [lambda: tp.transform_points(matrix, points)],
        lambda: cv2.perspectiveTransform(*arrays),
        points,
        as_ours=torch.from_numpy,
    )


def rows() -> Iterator[Case]:
    yield from map(one_warp, (2, 64, 128, 256), (0.3, 0.55, 0, 1))
    yield one_overlap()
    yield few_points()
