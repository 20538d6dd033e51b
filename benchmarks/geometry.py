"""Matrices and points, with no image."""

from collections.abc import Iterator

import cv2
import kornia.geometry as K
import torch
from torch import Tensor

import torchpersp as tp

from .case import Case
from .harness import random_vertices, with_gradient


def _unit_scale(matrices: Tensor) -> Tensor:
    return matrices / matrices[..., -1:, -1:]


def solve(count: int) -> Case:
    src, dst = (v.requires_grad_() for v in random_vertices(count, (256, 256)))
    # Our matrix has another scale, so ask for the gradient of something that ignores the scale.
    grad = torch.rand(count, 3, 3)
    ours = tp.quad_to_quad(src, dst).detach()
    scale = ours[:, 2:, 2:].clone()
    grad[:, 2, 2] -= (grad * ours).sum((1, 2)) / scale[:, 0, 0]
    return Case(
        f"`quad_to_quad`, with gradients: {count:,} quads",
        "kornia",
        [with_gradient(tp.quad_to_quad, (src, dst), grad)],
        with_gradient(K.get_perspective_transform, (src, dst), grad),
        ours,
        as_ours=lambda results: tuple(scale * r for r in results),
    )


def points() -> Case:
    matrix = tp.quad_to_quad(*random_vertices(64, (256, 256))).requires_grad_()
    inputs = matrix, (256 * torch.rand(64, 16384, 2)).requires_grad_()
    grad = torch.rand(64, 16384, 2)
    return Case(
        "`transform_points`, with gradients: 64x16384 points",
        "kornia",
        [with_gradient(tp.transform_points, inputs, grad)],
        with_gradient(K.transform_points, inputs, grad),
        grad,
    )


def one_solve() -> Case:
    src, dst = (v[0] for v in random_vertices(1, (256, 256)))
    arrays = src.numpy(), dst.numpy()
    return Case(
        "`quad_to_quad`: one quad",
        "OpenCV",
        [lambda: tp.quad_to_quad(src, dst)],
        lambda: cv2.getPerspectiveTransform(*arrays),
        src,
        as_ours=torch.from_numpy,
        compared=_unit_scale,
    )


def cuboids(count: int) -> Case:
    src, dst = (v.double() for v in random_vertices(count, (64, 64, 64)))
    return Case(
        f"`cuboid_to_cuboid`, float64: {count:,} cuboids",
        "kornia",
        [lambda: tp.cuboid_to_cuboid(src, dst)],
        lambda: K.get_perspective_transform3d(src, dst),
        src,
        compared=_unit_scale,
    )


def inverses(count: int) -> Case:
    matrices = tp.quad_to_quad(*random_vertices(count, (256, 256)))
    return Case(
        f"`invert`: {count:,} matrices",
        "torch.linalg.inv",
        [lambda: tp.invert(matrices)],
        lambda: torch.linalg.inv(matrices),
        matrices,
    )


def mapped_points() -> Case:
    (src, dst), given = random_vertices(64, (256, 256)), 256 * torch.rand(64, 16384, 2)
    return Case(
        "`map_points`: 64x16384 points",
        "kornia",
        [lambda: tp.map_points(given, src, dst)],
        lambda: K.transform_points(K.get_perspective_transform(src, dst), given),
        given,
    )


def plain_points(count: int) -> Case:
    matrix, given = tp.quad_to_quad(*random_vertices(1, (256, 256)))[0], 256 * torch.rand(count, 2)
    arrays = given[None].numpy(), matrix.numpy()
    return Case(
        f"`transform_points`: {count:,} points",
        "OpenCV",
        [lambda: tp.transform_points(matrix, given)],
        lambda: cv2.perspectiveTransform(*arrays),
        given,
        as_ours=lambda result: torch.from_numpy(result[0]),
    )


def with_gradients() -> Iterator[Case]:
    yield solve(64)
    yield solve(262144)
    yield points()


def forward_only() -> Iterator[Case]:
    yield one_solve()
    for count in (64, 4096):
        yield cuboids(count)
        yield inverses(count)
    yield mapped_points()
    yield plain_points(1_000_000)
