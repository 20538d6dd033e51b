"""Least-squares fits."""

from collections.abc import Iterator

import cv2
import kornia.geometry as K
import numpy as np
import torch
from torch import Tensor

import torchpersp as tp

from .cases import Case
from .harness import random_vertices


def fits(items: int, count: int, peer: str, target: float, junk: int = 0) -> Case:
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
        f"fit, {items} x {count} pairs" + f", {junk} of them unrelated" * (junk > 0),
        peer,
        target,
        [(lambda: tp.fit(*given, on_invalid="mask")[:sound]) if junk else lambda: tp.fit(*given)],
        theirs,
        src,
        as_ours=scaled_as_ours,
    )


def rows() -> Iterator[Case]:
    yield fits(1, 100, "OpenCV", 1)
    yield fits(64, 500, "OpenCV", 5)
    yield fits(64, 500, "kornia", 1)
    yield fits(64, 500, "our clean batch", 0.5, junk=1)
