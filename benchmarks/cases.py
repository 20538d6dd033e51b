"""The work that `speed` times: ours and a peer's, through public functions with default options."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cv2
import kornia.geometry as K
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp

from .harness import SHAPES, Call, label, random_vertices, smooth_images, with_gradient


class Case(NamedTuple):
    name: str
    peer: str
    target: float
    ours: list[Call]  # one for each memory format; the fastest counts
    theirs: Call
    data: Tensor  # whose plain copy is the yardstick
    tolerance: float = 2e-3
    as_ours: Callable[[Any], Any] = lambda result: result


def stacked(arrays: list[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.stack([np.atleast_3d(a) for a in arrays])).permute(0, 3, 1, 2)


def _vertices(shape: tuple[int, ...], degrees: int) -> tuple[Tensor, Tensor]:
    src, dst = random_vertices(shape[0], shape[2:])
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    centre = dst.mean(1, keepdim=True)
    return (src - centre) @ torch.tensor([[cos, sin], [-sin, cos]]) + centre, dst


def forward(shape: tuple[int, ...], dtype: torch.dtype, degrees: int = 0) -> Case:
    image = (255 * torch.rand(shape)).to(dtype)
    layouts = [image, image.contiguous(memory_format=torch.channels_last)]
    src, dst = _vertices(shape, degrees)
    arrays = image.permute(0, 2, 3, 1).contiguous().numpy()
    matrices = tp.quad_to_quad(src.double(), dst).numpy()
    turned = f", turned {degrees}°" if degrees else ""
    return Case(
        f"Warp {label(shape)} {str(dtype)[6:]}{turned}",
        "OpenCV",
        1,
        [lambda x=x: tp.warp(x, src, dst) for x in layouts],  # type: ignore[misc]
        lambda: [cv2.warpPerspective(a, m, shape[:1:-1]) for a, m in zip(arrays, matrices)],
        image,
        0.002 if shape[1] <= 4 else 0.02,  # beyond 4 channels OpenCV rounds to 1/32 of a pixel
        stacked,
    )


def kornia_warp(image: Tensor, src: Tensor, dst: Tensor) -> Tensor:
    return K.warp_perspective(image, K.get_perspective_transform(src, dst), image.shape[2:])


def gradient(
    shape: tuple[int, ...], to_image: bool, degrees: int = 0, compiled: bool = False
) -> Case:
    image = smooth_images(shape)
    src, dst = _vertices(shape, degrees)
    wanted = (src.requires_grad_(), image.requires_grad_()) if to_image else (src.requires_grad_(),)
    grad = torch.rand(shape)

    def step(warp: Callable[..., Tensor]) -> Call:
        def run() -> tuple[Tensor, ...]:
            out = warp(image, src, dst)
            return out, *torch.autograd.grad(out, wanted, grad)

        return run

    target = (3 if to_image else 5) if shape[1] == 64 else (6 if to_image else 12)
    return Case(
        f"Warp {label(shape)}, gradient to vertices{' and image' if to_image else ''}"
        + (f", turned {degrees}°" if degrees else ""),
        "compiled kornia" if compiled else "kornia",
        1 if degrees or compiled else target,
        [step(tp.warp)],
        step(torch.compile(kornia_warp, dynamic=False) if compiled else kornia_warp),
        image.detach(),
    )


def crops() -> Case:
    image = torch.randint(256, (720, 1280, 3), dtype=torch.uint8)
    places = torch.rand(512, 1, 2) * torch.tensor([1100, 660])
    quads = random_vertices(512, (40, 160))[0] + places
    array, corners, frame = image.numpy(), quads.numpy(), tp.outline((32, 128)).numpy()
    layouts = [image.permute(2, 0, 1).contiguous(), image.permute(2, 0, 1)]
    return Case(
        "Rectify 512 quads of 3x720x1280 uint8 to 32x128",
        "OpenCV",
        2,
        [lambda x=x: tp.rectify(x, quads, (32, 128)) for x in layouts],  # type: ignore[misc]
        lambda: [
            cv2.warpPerspective(array, cv2.getPerspectiveTransform(q, frame), (128, 32))
            for q in corners
        ],
        torch.zeros(512, 3, 32, 128, dtype=torch.uint8),
        as_ours=stacked,
    )


def volume() -> Case:
    size = (128, 128, 128)
    data = F.interpolate(F.pad(torch.rand(2, 1, 6, 6, 6), [1] * 6), size, mode="trilinear")
    matrix = (tp.cuboid_to_cuboid(*random_vertices(2, size)).requires_grad_(),)
    grad = torch.rand_like(data)
    return Case(
        "Warp 2x1x128x128x128, gradient to matrix",
        "kornia",
        12,
        [with_gradient(lambda m: tp.warp_perspective(data, m), matrix, grad)],
        with_gradient(
            lambda m: K.warp_perspective3d(data, m, size, align_corners=True), matrix, grad
        ),
        data,
    )


def solve(count: int, target: float) -> Case:
    src, dst = (v.requires_grad_() for v in random_vertices(count, (256, 256)))
    # Our matrix has another scale, so ask for the gradient of something that ignores the scale.
    grad = torch.rand(count, 3, 3)
    ours = tp.quad_to_quad(src, dst).detach()
    scale = ours[:, 2:, 2:].clone()
    grad[:, 2, 2] -= (grad * ours).sum((1, 2)) / scale[:, 0, 0]
    return Case(
        f"quad_to_quad and gradients, batch {count:,}",
        "kornia",
        target,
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
        "transform_points and gradients, 64x16384",
        "kornia",
        20,
        [with_gradient(tp.transform_points, inputs, grad)],
        with_gradient(K.transform_points, inputs, grad),
        grad,
    )


def antialias() -> Case:
    image = F.interpolate(torch.rand(1, 3, 135, 240), (1080, 1920), mode="bilinear")
    src, dst = random_vertices(1, (1080, 1920))
    return Case(
        "Shrink 1x3x1080x1920 by 4, antialiased",
        "our warp, then avg_pool2d",
        1,
        [lambda: tp.rectify(image, src, (270, 480), antialias=True)],
        lambda: F.avg_pool2d(tp.warp(image, src, dst), 4),
        image,
        0.01,
    )


def on_reference(case: Case) -> Case:
    def run() -> Any:
        with tp.use_backend("reference"):
            return case.ours[0]()

    return case._replace(name=f"Reference backend: {case.name}", target=0.9, ours=[run])


def against_kornia() -> Iterator[Case]:
    for to_image in (False, True):
        for shape in SHAPES:
            yield gradient(shape, to_image)
    yield volume()
    yield solve(64, 8)
    yield solve(262144, 20)
    yield points()


def against_opencv() -> Iterator[Case]:
    for dtype in (torch.float32, torch.uint8):
        for shape in SHAPES:
            yield forward(shape, dtype)


def others() -> Iterator[Case]:
    yield crops()
    yield antialias()
    for degrees in (45, 90):
        for shape in SHAPES[:2]:
            yield forward(shape, torch.float32, degrees)
            yield forward(shape, torch.uint8, degrees)
            yield gradient(shape, False, degrees)
    for shape in SHAPES:
        yield gradient(shape, False, compiled=True)
