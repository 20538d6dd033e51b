"""Image calls beyond the plain warp: other modes and layouts, lines, pasting, masks."""

from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import cv2
import kornia.augmentation
import kornia.geometry as K
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn import Module

import torchpersp as tp
from torchpersp.imaging.options import Mode

from .case import Case, stacked
from .harness import (
    SHAPES,
    check_agreement,
    label,
    one_thread,
    random_vertices,
    smooth_images,
    with_gradient,
)

SHAPE = SHAPES[0]
FLAGS = {"nearest": cv2.INTER_NEAREST, "bilinear": cv2.INTER_LINEAR, "bicubic": cv2.INTER_CUBIC}


def in_mode(mode: Mode, dtype: torch.dtype, last: bool) -> Case:
    arrays = (255 * torch.rand(SHAPE)).to(dtype).permute(0, 2, 3, 1).contiguous()
    image = arrays.permute(0, 3, 1, 2) if last else arrays.permute(0, 3, 1, 2).contiguous()
    src, dst = random_vertices(SHAPE[0], SHAPE[2:])
    pairs = list(zip(arrays.numpy(), tp.quad_to_quad(src.double(), dst).numpy()))
    return Case(
        f"`warp`, {mode}, channels {'last' if last else 'first'}: {label(SHAPE)} {str(dtype)[6:]}",
        "OpenCV",
        [lambda: tp.warp(image, src, dst, mode=mode)],
        lambda: [cv2.warpPerspective(a, m, SHAPE[:1:-1], flags=FLAGS[mode]) for a, m in pairs],
        image,
        0.01 if mode == "nearest" else 0.002,  # a position within rounding of a tie shows either
        stacked,
    )


def augmentation() -> Case:
    array = torch.randint(256, (*SHAPE[2:], 3), dtype=torch.uint8).numpy()
    image, frame = torch.from_numpy(array).permute(2, 0, 1), tp.outline(SHAPE[2:])
    generator = torch.Generator()
    augment = tp.nn.RandomPerspective(p=1, generator=generator)

    def ours(x: Tensor) -> Tensor:
        generator.manual_seed(0)
        return augment(x)

    generator.manual_seed(0)
    src, dst = frame.numpy(), tp.transform_points(augment.apply_to(image).matrix, frame).numpy()
    return Case(
        "`nn.RandomPerspective`, uint8, on one thread: 3x256x256",
        "OpenCV",
        [lambda x=x: ours(x) for x in (image.contiguous(), image)],  # type: ignore[misc]
        lambda: cv2.warpPerspective(array, cv2.getPerspectiveTransform(src, dst), SHAPE[:1:-1]),
        image,
        as_ours=lambda result: stacked([result])[0],
    )


def lines(count: int = 15, height: int = 48) -> Case:
    array = torch.randint(256, (720, 1280, 3), dtype=torch.uint8).numpy()
    image = torch.from_numpy(array).permute(2, 0, 1)
    words = [random_vertices(1, (24, int(width)))[0] for width in torch.linspace(40, 200, count)]
    quads = torch.cat(words) + torch.rand(count, 1, 2) * torch.tensor([1000, 660]) + 20
    corners, square = quads.numpy(), tp.outline((1, 1)).numpy() + 0.5

    def by_opencv() -> list[np.ndarray]:
        sides = np.linalg.norm(corners - np.roll(corners, -1, 1), axis=2)
        widths = np.round(height * sides[:, ::2].max(1) / sides[:, 1::2].max(1))
        frames = square * np.stack([widths, np.full_like(widths, height)], 1)[:, None] - 0.5
        return [
            cv2.warpPerspective(array, cv2.getPerspectiveTransform(q, f), (int(w), height))
            for q, f, w in zip(corners, frames, widths)
        ]

    def padded(crops: list[np.ndarray]) -> Tensor:
        width = max(crop.shape[1] for crop in crops)
        return stacked([np.pad(c, ((0, 0), (0, width - c.shape[1]), (0, 0))) for c in crops])

    layouts = image.contiguous(), image
    return Case(
        f"`rectify_lines`, uint8: {count} words from 3x720x1280, {height} high",
        "OpenCV",
        [lambda x=x: tp.rectify_lines(x, quads, height)[0] for x in layouts],  # type: ignore[misc]
        by_opencv,
        padded(by_opencv()),
        as_ours=padded,
    )


def pasting() -> Case:
    """Patches and canvases are black along the quads' edges, which the two soften differently."""
    count, channels, *size = SHAPE
    patch, canvas = smooth_images((count, channels, 64, 64)), torch.zeros(SHAPE)
    quads = random_vertices(count, (100, 100))[0] + 20 + 116 * torch.rand(count, 1, 2)
    frames, grad = tp.outline((64, 64)).repeat(count, 1, 1), torch.rand(SHAPE)
    with_ones = F.pad(patch, (0, 0, 0, 0, 0, 1), value=1)

    def by_kornia(quads: Tensor) -> Tensor:
        layer = K.warp_perspective(with_ones, K.get_perspective_transform(frames, quads), size)
        colour, alpha = layer.split([channels, 1], 1)
        return colour + canvas * (1 - alpha)

    inputs = (quads.requires_grad_(),)
    return Case(
        f"`paste`, gradient to vertices: 64x64 on each of {label(SHAPE)}",
        "kornia",
        [with_gradient(lambda q: tp.paste(patch, canvas, q), inputs, grad)],
        with_gradient(by_kornia, inputs, grad),
        canvas,
    )


def beside_plain(name: str, times: float, **options: Any) -> Case:
    image, (src, dst) = smooth_images(SHAPE), random_vertices(SHAPE[0], SHAPE[2:])

    def ours() -> Tensor:
        result = tp.warp(image, src, dst, **options)
        return result[0] if isinstance(result, tuple) else result

    return Case(
        f"`warp`, {name}: {label(SHAPE)}",
        "our plain warp",
        [ours],
        lambda: tp.warp(image, src, dst),
        image,
    )


def antialias() -> Case:
    image = F.interpolate(torch.rand(1, 3, 135, 240), (1080, 1920), mode="bilinear")
    src, dst = random_vertices(1, (1080, 1920))
    return Case(
        "`rectify` to a quarter, antialiased: 1x3x1080x1920",
        "our plain warp, then pooling",
        [lambda: tp.rectify(image, src, (270, 480), antialias=True)],
        lambda: F.avg_pool2d(tp.warp(image, src, dst), 4),
        image,
        0.01,
    )


def random_views(peer: str, ours: Module, theirs: Module, image: Tensor) -> Case:
    """The draws differ, so what must agree is how much of the image is left, over many."""

    def left(augment: Module) -> Tensor:
        return torch.stack([augment(image).float().mean() for _ in range(50)]).mean()

    check_agreement(peer, left(ours), left(theirs), 0.1)
    module = "nn" if peer == "kornia" else "transforms"
    return Case(
        f"`{module}.RandomPerspective`, {str(image.dtype)[6:]}: {label(image.shape)}",
        peer,
        [lambda: ours(image)],
        lambda: theirs(image),
        image,
        compared=lambda result: torch.tensor(result.shape),
    )


def random_volumes(shape: tuple[int, ...] = (4, 1, 64, 128, 128)) -> Case:
    """The draws differ, so only the shapes must agree."""
    volumes, ours = torch.rand(shape), tp.nn.RandomPerspective(p=1, dims=3)
    theirs = kornia.augmentation.RandomPerspective3D(p=1)
    return Case(
        f"`nn.RandomPerspective`, volumes: {label(shape)}",
        "kornia",
        [lambda: ours(volumes)],
        lambda: theirs(volumes),
        volumes,
        compared=lambda result: torch.tensor(result.shape),
    )


def sampling() -> Iterator[Case]:
    count, _, *size = SHAPE
    image, (src, dst) = smooth_images(SHAPE), random_vertices(count, size)
    pixels = K.create_meshgrid(*size, normalized_coordinates=False).reshape(1, -1, 2)
    grid = tp.sampling_grid(src, dst, size)

    def by_kornia() -> Tensor:
        matrices = K.get_perspective_transform(dst, src)
        return K.transform_points(matrices, pixels.expand(count, -1, -1)).view(grid.shape)

    name, ours = f"`sampling_grid`: {label(grid.shape)}", lambda: tp.sampling_grid(src, dst, size)
    yield Case(name, "kornia", [ours], by_kornia, grid)
    scaled = (2 * grid + 1) / size[0] - 1
    yield Case(
        f"`sample`: {label(SHAPE)}",
        "grid_sample",
        [lambda: tp.sample(image, grid)],
        lambda: F.grid_sample(image, scaled, align_corners=False),
        image,
    )


def beyond_bilinear() -> Iterator[Case]:
    yield in_mode("nearest", torch.float32, True)
    yield in_mode("nearest", torch.uint8, True)
    yield in_mode("bicubic", torch.float32, True)
    yield in_mode("bicubic", torch.uint8, True)
    yield lines()
    yield pasting()


def rows() -> Iterator[Case]:
    yield from beyond_bilinear()
    yield in_mode("bilinear", torch.uint8, False)
    yield in_mode("bilinear", torch.uint8, True)
    with one_thread():  # as in a DataLoader's worker
        yield augmentation()
        if find_spec("torchvision"):
            from torchvision.transforms import v2

            ours, theirs = tp.transforms.RandomPerspective(p=1), v2.RandomPerspective(p=1)
            yield random_views("torchvision", ours, theirs, (255 * torch.rand(SHAPE[1:])).byte())
    batched = tp.nn.RandomPerspective(p=1), kornia.augmentation.RandomPerspective(p=1)
    yield random_views("kornia", *batched, torch.rand(SHAPE))
    yield random_volumes()
    yield from sampling()


def own_costs() -> Iterator[Case]:
    yield beside_plain("with a soft mask", 1.4, return_mask="soft")
    yield beside_plain("antialiased", 2.5, antialias=True)
    yield antialias()
