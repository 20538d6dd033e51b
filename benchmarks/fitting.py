"""Maps and poses from measurements."""

from collections.abc import Iterator

import cv2
import kornia.geometry as K
import numpy as np
import skimage.data
import torch
from torch import Tensor

import torchpersp as tp

from .alignment import SIDE, ecc
from .case import Case
from .harness import random_vertices, with_gradient
from .matches import magsac, seeded


def fits(items: int, count: int, peer: str, junk: int = 0) -> Case:
    """The points have half a pixel of noise; in `junk` of the items they are unrelated."""
    src = 512 * torch.rand(items, count, 2)
    dst = tp.map_points(src, *random_vertices(items, (512, 512))) + torch.randn_like(src) / 2
    spoiled = torch.cat([dst[: items - junk], 512 * torch.rand(junk, count, 2)])
    given = (src, spoiled) if items > 1 else (src[0], dst[0])
    arrays, sound = list(zip(src.numpy(), dst.numpy())), items - junk
    theirs = {
        "OpenCV": lambda: [cv2.findHomography(*pair, 0)[0] for pair in arrays],
        "kornia": lambda: K.find_homography_dlt(src, dst),
        "our clean batch": lambda: tp.fit(src, dst),
    }[peer]
    weights = tp.fit(src, dst)[:, 2:, 2:]

    def scaled_as_ours(matrices: Tensor) -> Tensor:
        matrices = torch.as_tensor(np.array(matrices)).float()
        return (matrices / matrices[:, 2:, 2:] * weights)[:sound].squeeze(0)

    return Case(
        f"`fit`{f', {junk} set unrelated' * (junk > 0)}: {items}x{count} pairs",
        peer,
        [(lambda: tp.fit(*given, on_invalid="mask")[:sound]) if junk else lambda: tp.fit(*given)],
        theirs,
        src,
        as_ours=scaled_as_ours,
    )


def with_outliers(items: int, count: int) -> Case:
    """Half of the matches are wrong. `matches` has real ones."""
    src, frame = 512 * torch.rand(items, count, 2), tp.outline((512, 512))
    dst = tp.map_points(src, *random_vertices(items, (512, 512))) + torch.randn_like(src) / 2
    dst[:, ::2] = 512 * torch.rand_like(dst[:, ::2])
    return Case(
        f"`robust_fit`, half outliers: {items}x{count} matches",
        "OpenCV's MAGSAC",
        [lambda: seeded(src, dst).matrix],
        lambda: [magsac(*pair) for pair in zip(src.numpy(), dst.numpy())],
        src,
        as_ours=lambda matrices: torch.tensor(np.array(matrices)),
        compared=lambda matrices: tp.transform_points(matrices, frame),
    )


def views_of_a_square(count: int) -> tuple[Tensor, Tensor, Tensor]:
    """A camera, a square metre, and its noisy images."""
    camera = torch.tensor([[900.0, 0, 640], [0, 900, 360], [0, 0, 1]])
    square = tp.outline((1, 1)) + 0.5
    rotations = K.axis_angle_to_rotation_matrix(torch.rand(count, 3) - 0.5)
    matrices = tp.plane_to_image(camera, rotations, torch.rand(count, 3) + torch.tensor([0, 0, 3]))
    return camera, square, tp.transform_points(matrices, square) + torch.randn(count, 4, 2) / 10


def poses(count: int) -> Case:
    """OpenCV's IPPE fits a first-order model, and we fit in full."""
    camera, square, quads = views_of_a_square(count)
    model, arrays = torch.nn.functional.pad(square, (0, 1)).numpy(), camera.numpy()
    return Case(
        f"`plane_pose`: {count:,} quad{'s' * (count > 1)}",
        "OpenCV's IPPE",
        [lambda: tp.plane_pose(quads, (1, 1), camera).translation],
        lambda: [
            cv2.solvePnP(model, quad, arrays, None, flags=cv2.SOLVEPNP_IPPE)[2]
            for quad in quads.numpy()
        ],
        quads,
        0.01,
        lambda translations: torch.tensor(np.array(translations))[..., 0],
    )


def pose_gradients(count: int) -> Case:
    camera, _, quads = views_of_a_square(count)

    def place(quads: Tensor) -> Tensor:
        return tp.plane_pose(quads, (1, 1), camera).translation

    step = with_gradient(place, (quads.clone().requires_grad_(),), torch.rand(count, 3))
    name = f"`plane_pose`, with its gradient: {count:,} quad{'s' * (count > 1)}"
    return Case(name, "our call without", [lambda: step()[0]], lambda: place(quads), quads)


def alignment(count: int) -> Case:
    """From so near that OpenCV's ECC, on one level, finds most of them too."""
    image = torch.from_numpy(skimage.data.camera())[None] / 255
    truths = tp.outline((SIDE, SIDE)) + 100 + 150 * torch.rand(count, 1, 2)
    templates, starts = tp.rectify(image, truths, (SIDE, SIDE)), truths + 8 * torch.rand(4, 2) - 4
    return Case(
        f"`align`, from 4 px off: {count} template{'s' * (count > 1)} of 128x128",
        "OpenCV's ECC",
        [lambda: tp.align(templates, image, starts).quad],
        lambda: ecc(templates, image, starts, 1),
        templates,
    )


def rows() -> Iterator[Case]:
    yield fits(1, 100, "OpenCV")
    yield fits(64, 500, "OpenCV")
    yield fits(64, 500, "kornia")
    for items in (1, 64):
        yield with_outliers(items, 1000)
    for count in (1, 1000):
        yield poses(count)
    for count in (1, 32):
        yield alignment(count)


def own_costs() -> Iterator[Case]:
    yield fits(64, 500, "our clean batch", junk=1)
    for count in (1, 1000):
        yield pose_gradients(count)
