"""Seeded situations for `align`, with their true answers: some have one, and some have none.

Most are drawn, or cut from scikit-image's photographs. OpenCV makes every view.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import cv2
import numpy as np
import skimage.data
import torch
from numpy.random import Generator
from torch import Tensor

import torchpersp as tp

Array = np.ndarray
PHOTOS = "astronaut", "camera", "chelsea", "coffee", "coins", "rocket", "gravel", "moon", "grass"
ROUTES = "guess", "none", "multimodal"


class Situation(NamedTuple):
    template: Tensor
    image: Tensor
    truth: Array | None  # the matrix from the first to the second; None if they share nothing
    options: dict[str, Any]  # for `align`
    check: Array | None = None  # the points at which a published matrix holds, roughly


def outline(size: tuple[int, ...]) -> Array:
    return tp.outline(size[:2], dtype=torch.float64).numpy()


def sent(matrix: Array, points: Array) -> Array:
    return cv2.perspectiveTransform(points[None].astype("f8"), matrix)[0]


def shift(x: float, y: float) -> Array:
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1.0]])


def tilted(rng: Generator, size: tuple[int, int], place: Array, strength: float = 0.08) -> Array:
    """A matrix that puts a template near a place, with its corners moved by a share of its size."""
    corners = outline(size) + place + rng.uniform(-strength, strength, (4, 2)) * min(size)
    return cv2.getPerspectiveTransform(outline(size).astype("f4"), corners.astype("f4"))


def seen(scene: Array, matrix: Array, size: tuple[int, int]) -> Array:
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(scene, matrix, size[::-1], None, flags, cv2.BORDER_REFLECT)


def posed(
    rng: Generator,
    pictures: tuple[Array, ...],
    matrix: Array,
    route: str,
    noise: float = 0.01,
    off: float = 0.06,
    is_true: bool = True,
    **options: Any,
) -> Situation:
    """With noise on both pictures, and a guess whose corners are `off` by a share of its size."""
    size = pictures[0].shape[:2]
    noisy = (np.atleast_3d(p + rng.normal(0, noise, p.shape)).astype("f4") for p in pictures)
    template, image = (torch.from_numpy(p).permute(2, 0, 1).contiguous() for p in noisy)
    if route != "none":
        errors = (rng.uniform(-1, 1, (4, 2)) / 3 + rng.uniform(-1, 1, 2)) * off * min(size)
        options["quad"] = torch.from_numpy(sent(matrix, outline(size)) + errors).float()
    options["multimodal"] = route == "multimodal"
    return Situation(template, image, matrix if is_true else None, options)


@cache
def photo(number: int) -> Array:
    picture = getattr(skimage.data, PHOTOS[number % len(PHOTOS)])().astype("f4") / 255
    return cv2.resize(picture.mean(2) if picture.ndim == 3 else picture, (440, 400))


def texture(
    rng: Generator, size: tuple[int, int], grains: tuple[float, ...] = (1.5, 4, 8)
) -> Array:
    total = np.sum([g * cv2.GaussianBlur(rng.normal(size=size), (0, 0), g) for g in grains], 0)
    return ((total - total.mean()) / total.std()).astype("f4")


def page(rng: Generator, pitch: int, is_form: bool = False) -> Array:
    paper, letters = np.full((400, 360), 255, np.uint8), list("etaoinshrdlucmfwyp    ")
    for y in range(24, 392, pitch):
        line = (
            f"Item {y // pitch} Qty ____ Price ____"
            if is_form
            else "".join(rng.choice(letters, 70))
        )
        cv2.putText(paper, line, (10, y), 0, pitch / 36, 0, 1, cv2.LINE_AA)
    return paper.astype("f4") / 255


def spots(places: Array, peaks: Array, sigma: float, side: int) -> Array:
    across, down = np.exp(-((np.arange(side) - places.T[..., None]) ** 2) / (2 * sigma**2))
    return (down * peaks[:, None]).T @ across


def photographs(rng: Generator, n: int) -> Situation:
    """Under other lighting, and in turn noisy, blurred or partly hidden."""
    scene, side = photo(n // 3), int(rng.integers(64, 220))
    matrix = tilted(rng, (side, side), rng.uniform(20, 380 - side, 2))
    template = seen(scene, matrix, (side, side)) * np.linspace(rng.uniform(0.5, 1), 1, side)
    if n % 4 == 1:
        template = cv2.GaussianBlur(template, (0, 0), 1.5)
    if n % 4 == 2:
        template[side // 3 :, : side // 3] = photo(n + 1)[: side - side // 3, : side // 3]
    if n % 6 == 2:
        template = np.cos(6 * template) / 2
    noise = 0.03 if n % 4 == 3 else 0.005
    return posed(rng, (template, scene), matrix, ROUTES[n % 3], noise, off=0.12)


def strangers(rng: Generator, n: int) -> Situation:
    """Parts of two photographs, two halves of one, two textures of one kind, or silhouettes."""
    side, first = int(rng.integers(40, 190)), int(rng.integers(9))
    scenes: tuple[Array, ...] = photo(first), photo(first + int(rng.integers(1, 9)))
    if n % 4 == 1:
        scenes = photo(first)[:, :220], photo(first)[:, 220:]
    if n % 4 == 2:
        grains = (rng.uniform(1.5, 14),)
        scenes = texture(rng, (300, 300), grains) / 6, texture(rng, (300, 300), grains) / 6
    if n % 8 == 7:
        scenes = tuple((texture(rng, (300, 300), (side / 8,)) > 1).astype("f4") for _ in range(2))
    matrix = shift(*rng.uniform(0, 220 - side, 2))
    pictures = seen(scenes[0], matrix, (side, side)), scenes[1]
    motion = "perspective" if n % 5 else "similarity"
    return posed(rng, pictures, matrix, ROUTES[n % 3], 0.003, is_true=False, motion=motion)


def printed(rng: Generator, n: int) -> Situation:
    """A passage on its own page, or on one of other words."""
    pitch, side = int(rng.integers(13, 24)), int(rng.integers(80, 200))
    own, other = page(rng, pitch), page(rng, pitch)
    matrix = tilted(rng, (side, side), rng.uniform(20, 340 - side, 2), 0.03 * (n % 4 > 1))
    pictures = seen(own, matrix, (side, side)), other if n % 2 else own
    return posed(rng, pictures, matrix, ROUTES[n % 3], 0.02, 0.04, is_true=n % 2 == 0)


def repeats(rng: Generator, n: int) -> Situation:
    """A guess is nearest to the true repeat. With none, only a board's border can tell."""
    period, (y, x), kind = int(rng.integers(12, 48)), np.mgrid[:400, :360], n % 5
    scene = [
        (np.cos(x * 2 * np.pi / period) + np.cos(y * 2 * np.pi / period)) / 4,
        (x // period + y // period) % 2,
        np.where(
            (abs(x - 180) < 100) & (abs(y - 190) < 75), ((x - 80) // 25 + (y - 115) // 25) % 2, 0.5
        ),
        np.tile(texture(rng, (2 * period,) * 2, (1.5, 3)) / 6, (20, 20))[:400, :360],
        page(rng, period // 3 + 11, is_form=True),
    ][kind].astype("f4")
    side = 300 if kind in (2, 4) else int(rng.integers(100, 240))
    matrix = shift(*rng.uniform(10, 350 - side, 2))
    motion = "translation" if n % 2 else "perspective"
    pictures = seen(scene, matrix, (side, side)), scene
    return posed(rng, pictures, matrix, ROUTES[n % 3], off=period / side / 8, motion=motion)


def frames(rng: Generator, n: int) -> Situation:
    """A scene drifts behind what stands still: a dark frame, a no-data value or a caption."""
    scene = photo(n) if n % 3 == 0 else 0.6 + rng.uniform(0.02, 0.1) * texture(rng, (400, 400))
    step, (y, x) = rng.uniform(4, 18, 2) * rng.choice([-1, 1], 2), np.mgrid[:256, :256] - 127.5
    views = [seen(scene, shift(*(60 + s)), (256, 256)) for s in (step, 0 * step)]
    views = [view + rng.normal(0, 0.002, view.shape) for view in views]
    caption = np.pad(page(rng, 30)[5:60, :256], ((0, 201), (0, 0)), constant_values=1)
    shown, value = [
        (np.hypot(x, y) < rng.uniform(90, 125), 0),
        ((abs(x) < 110) & (abs(y) < 100), 0),
        (x + 0.7 * y > rng.uniform(-110, -50), -9999),
        (np.hypot(x, y) < 120, 0.03),
        (caption > 0.5, 2),
    ][n % 5]
    pictures, noise = tuple(np.where(shown, v, value) for v in views), 0.003 * (n % 5 == 3)
    motion = "translation" if n % 2 else "perspective"
    found = posed(rng, pictures, shift(*step), "none", noise, motion=motion)
    return found._replace(
        options=found.options | ({"quad": tp.outline((256, 256))} if n % 4 else {})
    )


def stars(rng: Generator, n: int) -> Situation:
    """Every third pair shows two different skies."""
    count, route = int(rng.integers(8, 60)), ROUTES[n % 2]
    places, peaks = rng.uniform(20, 236, (2, count, 2)), rng.uniform(0.1, 1, count)
    turn = cv2.getRotationMatrix2D((128, 128), rng.uniform(-40, 40), 1)
    matrix = shift(*rng.uniform(-8, 8, 2)) @ np.vstack([turn, [0, 0, 1]])
    others, sigma = sent(matrix, places[int(n % 3 == 0)]), rng.uniform(1.2, 2.5)
    pictures = spots(places[0], peaks, sigma, 256), spots(others, peaks, sigma, 256)
    noise = rng.uniform(0.002, 0.02)
    return posed(rng, pictures, matrix, route, noise, 0.015, n % 3 > 0, motion="similarity")


def plain(rng: Generator, n: int) -> Situation:
    """One spot, one shape, a smooth field, or detail in one part alone."""
    scene, kind = np.full((260, 260), 0.25 * (n % 3 == 0), "f4"), n % 5
    if kind == 0:
        scene += spots(rng.uniform(90, 170, (1, 2)), np.ones(1), rng.uniform(4, 14), 260)
    elif kind == 1:
        scene[90 : rng.integers(130, 180), 80 : rng.integers(130, 200)] = 1
    elif kind == 2:
        corners = np.array([[80, 80], [180, 80], [180, 180], [80, 180]]) + rng.integers(
            -25, 25, (4, 2)
        )
        cv2.fillPoly(scene, [corners.astype("i4")], 1)
    elif kind == 3:
        scene += texture(rng, (260, 260), (rng.uniform(6, 16),)) / 6
    else:
        side = int(rng.integers(40, 100))
        scene[45 : 45 + side, 45 : 45 + side] += texture(rng, (side, side), (2,)) / 5
    step = rng.integers(-14, 15, 2)
    views = [seen(scene, shift(*(30 + s)), (200, 200)) for s in (step, 0 * step)]
    motion, noise = "translation" if n % 4 < 2 else "perspective", rng.choice([0, 0.005, 0.03])
    return posed(rng, tuple(views), shift(*step), ROUTES[n % 2], noise, 0.04, motion=motion)


def parts(rng: Generator, n: int) -> Situation:
    """Tiles that overlap by 10 to 30%, or only seem to; and templates with a small mask."""
    scene = photo(n // 4) if n % 8 < 4 else texture(rng, (400, 440)) / 6
    if n % 4 == 3:
        matrix, mask = shift(*rng.uniform(30, 150, 2)), torch.zeros(220, 220)
        (x, y), side = rng.integers(20, 150, 2), int(rng.integers(24, 50))
        mask[y : y + side, x : x + side] = 1
        pictures = seen(scene, matrix, (220, 220)), scene
        return posed(rng, pictures, matrix, "guess", 0.003, 0.02, motion="translation", mask=mask)
    matrix = shift(200 * rng.uniform(0.7, 0.9), rng.uniform(0, 8))
    template = seen(scene, shift(0, 190 * (n % 4 == 2)) @ matrix, (200, 200))
    motion, pictures = "translation" if n % 3 else "rigid", (template, scene[:200, :200])
    return posed(rng, pictures, matrix, "guess", 0.003, 0.025, n % 4 < 2, motion=motion)


def colours(rng: Generator, n: int) -> Situation:
    """A poster in equally bright colours, on a grey photograph, in any unit."""
    scene, hue = np.dstack([photo(n)] * 3), np.roll([1, -rng.uniform(0.2, 0.8), 0], n)
    scene[100:300, 100:300] = 0.5 + texture(rng, (200, 200))[..., None] * (hue - hue.mean()) / 6
    matrix, unit = tilted(rng, (128, 128), rng.uniform(120, 150, 2)), 10.0 ** rng.integers(-20, 20)
    pictures = unit * seen(scene, matrix, (128, 128)), unit * scene
    return posed(rng, pictures, matrix, ROUTES[n % 2], 0.005 * unit)


KINDS: dict[str, tuple[Callable[[Generator, int], Situation], int]] = {
    "Photographs": (photographs, 72),
    "Strangers": (strangers, 72),
    "Print": (printed, 48),
    "Repeats": (repeats, 45),
    "Fixed frames": (frames, 40),
    "Stars": (stars, 36),
    "Plain and smooth": (plain, 60),
    "Tiles and small masks": (parts, 48),
    "Colours and units": (colours, 12),
}


def drawn(kind: str, seed: int) -> Iterator[Situation]:
    make, count = KINDS[kind]
    return (make(np.random.default_rng([seed, n, len(kind)]), n) for n in range(count))
