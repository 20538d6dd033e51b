"""Plain bilinear warps and crops, and their gradients."""

import math
from collections.abc import Callable, Iterator

import cv2
import kornia.geometry as K
import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp

from .case import Case, stacked
from .harness import SHAPES, Call, label, random_vertices, smooth_images, with_gradient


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
    kind = str(dtype)[6:]
    return Case(
        f"`warp`, turned by {degrees}°: {label(shape)} {kind}"
        if degrees
        else f"`warp`, {kind}: {label(shape)}",
        "OpenCV",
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

    turned = f", turned by {degrees}°" if degrees else ""
    return Case(
        f"`warp`{turned}, gradient to vertices{' and image' if to_image else ''}: {label(shape)}",
        "compiled kornia" if compiled else "kornia",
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
        "`rectify`, uint8: 512 crops of 32x128 from 3x720x1280",
        "OpenCV",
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
        "`warp_perspective` of volumes, gradient to matrix: 2x1x128x128x128",
        "kornia",
        [with_gradient(lambda m: tp.warp_perspective(data, m), matrix, grad)],
        with_gradient(
            lambda m: K.warp_perspective3d(data, m, size, align_corners=True), matrix, grad
        ),
        data,
    )


def by_matrix() -> Case:
    shape = SHAPES[0]
    image, matrices = torch.rand(shape), tp.quad_to_quad(*random_vertices(shape[0], shape[2:]))
    return Case(
        f"`warp_perspective`, float32: {label(shape)}",
        "kornia",
        [lambda: tp.warp_perspective(image, matrices)],
        lambda: K.warp_perspective(image, matrices, shape[2:]),
        image,
    )


def crop_each() -> Case:
    shape, size = SHAPES[0], (64, 64)
    image, quads = smooth_images(shape), random_vertices(shape[0], (100, 100))[0] + 70
    return Case(
        f"`rectify`, float32: a crop of 64x64 from each of {label(shape)}",
        "kornia",
        [lambda: tp.rectify(image, quads, size, align_corners=True)],
        lambda: K.crop_and_resize(image, quads, size),
        image,
    )


def warps() -> Iterator[Case]:
    for dtype in (torch.float32, torch.uint8):
        for shape in SHAPES:
            yield forward(shape, dtype)
    for degrees in (45, 90):
        for shape in SHAPES[:2]:
            yield forward(shape, torch.float32, degrees)
            yield forward(shape, torch.uint8, degrees)
    yield by_matrix()
    yield crop_each()
    yield crops()


def gradients() -> Iterator[Case]:
    for to_image in (False, True):
        for shape in SHAPES:
            yield gradient(shape, to_image)
    yield volume()


def harder_gradients() -> Iterator[Case]:
    for degrees in (45, 90):
        for shape in SHAPES[:2]:
            yield gradient(shape, False, degrees)
    for shape in SHAPES:
        yield gradient(shape, False, compiled=True)
