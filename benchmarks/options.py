"""Image calls beyond the plain warp: other modes and layouts, lines, pasting, masks."""

from collections.abc import Iterator
from typing import Any

import cv2
import kornia.geometry as K
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp
from torchpersp.imaging.options import Mode

from .cases import Case, stacked
from .harness import SHAPES, label, one_thread, random_vertices, smooth_images, with_gradient

SHAPE = SHAPES[0]
FLAGS = {"nearest": cv2.INTER_NEAREST, "bilinear": cv2.INTER_LINEAR, "bicubic": cv2.INTER_CUBIC}


def in_mode(mode: Mode, dtype: torch.dtype, last: bool, target: float) -> Case:
    arrays = (255 * torch.rand(SHAPE)).to(dtype).permute(0, 2, 3, 1).contiguous()
    image = arrays.permute(0, 3, 1, 2) if last else arrays.permute(0, 3, 1, 2).contiguous()
    src, dst = random_vertices(SHAPE[0], SHAPE[2:])
    pairs = list(zip(arrays.numpy(), tp.quad_to_quad(src.double(), dst).numpy()))
    return Case(
        f"Warp {label(SHAPE)} {str(dtype)[6:]}, {mode}, channels {'last' if last else 'first'}",
        "OpenCV",
        target,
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
        "RandomPerspective of one 3x256x256 uint8, one thread",
        "OpenCV",
        1,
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
        f"rectify_lines, {count} words of 3x720x1280 uint8, {height} high",
        "OpenCV",
        1,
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
        f"paste 64x64 on {label(SHAPE)}, gradient to vertices",
        "kornia",
        12,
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
        f"Warp {label(SHAPE)} float32, {name}",
        "our plain warp",
        round(1 / times, 2),
        [ours],
        lambda: tp.warp(image, src, dst),
        image,
    )


def rows() -> Iterator[Case]:
    yield in_mode("nearest", torch.float32, True, 1.2)
    yield in_mode("nearest", torch.uint8, True, 1)
    yield in_mode("bicubic", torch.float32, True, 1.3)
    yield in_mode("bicubic", torch.uint8, True, 1.3)
    yield in_mode("bilinear", torch.uint8, False, 1.3)
    yield in_mode("bilinear", torch.uint8, True, 1.8)
    with one_thread():  # as in a DataLoader's worker
        yield augmentation()
    yield lines()
    yield pasting()
    yield beside_plain("with a soft mask", 1.4, return_mask="soft")
    yield beside_plain("antialiased", 2.5, antialias=True)
