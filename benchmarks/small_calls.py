"""One small job a call, where the cost of the call itself shows."""

import random
from collections import deque
from collections.abc import Iterator
from itertools import cycle, product

import cv2
import torch

import torchpersp as tp

from .case import Case, stacked
from .harness import Call, random_vertices


def one_warp(side: int) -> Case:
    image, (src, dst) = torch.rand(1, 3, side, side), random_vertices(1, (side, side))
    array, ends = image[0].permute(1, 2, 0).contiguous().numpy(), (src[0].numpy(), dst[0].numpy())
    return Case(
        f"`warp` of one image, with its solve: 1x3x{side}x{side}",
        "OpenCV",
        [lambda: tp.warp(image, src, dst)],
        lambda: cv2.warpPerspective(array, cv2.getPerspectiveTransform(*ends), (side, side)),
        image,
        as_ours=lambda result: stacked([result]),
    )


def beside_steady() -> Iterator[Case]:
    """A warp whose arguments change in ways that cost time, beside one with steady tensors."""
    image, (src, dst) = torch.rand(1, 3, 64, 64), random_vertices(1, (64, 64))
    arrays = cycle([(src + 1e-4 * torch.rand_like(src)).numpy() for _ in range(999)])
    fixed, sides = dst.numpy(), range(40, 89)  # more sizes than are ever kept, round 64 on average
    sizes = list(product(sides, sides))
    random.Random(0).shuffle(sizes)
    next_size = cycle(sizes).__next__
    changing = {
        "changing NumPy corners": lambda: tp.warp(image, next(arrays), fixed),
        "a new output size in each call": lambda: tp.warp(image, src, dst, next_size()),
    }

    def hundred(call: Call) -> Call:
        return lambda: deque((call() for _ in range(100)), 1)[0][..., :40, :40]

    steady = hundred(lambda: tp.warp(image, src, dst))
    for name, call in changing.items():
        yield Case(
            f"`warp` with {name}: 1x3x64x64, 100 calls",
            "steady tensors",
            [hundred(call)],
            steady,
            image,
        )


def one_overlap() -> Case:
    a, b = (quads[0] for quads in random_vertices(1, (64, 64)))
    arrays = a.numpy(), b.numpy()

    def theirs() -> float:
        shared = cv2.intersectConvexConvex(*arrays)[0]
        return shared / (cv2.contourArea(arrays[0]) + cv2.contourArea(arrays[1]) - shared)

    ours = [lambda: tp.quad_iou(a, b)]
    return Case("`quad_iou`: one pair", "OpenCV", ours, theirs, a, as_ours=torch.tensor)


def few_points() -> Case:
    matrix, points = tp.quad_to_quad(*random_vertices(1, (64, 64)))[0], 64 * torch.rand(1, 16, 2)
    arrays = points.numpy(), matrix.numpy()
    return Case(
        "`transform_points`: 16 points",
        "OpenCV",
        [lambda: tp.transform_points(matrix, points)],
        lambda: cv2.perspectiveTransform(*arrays),
        points,
        as_ours=torch.from_numpy,
    )


def rows() -> Iterator[Case]:
    yield from map(one_warp, (2, 64, 128, 256))
    yield one_overlap()
    yield few_points()
