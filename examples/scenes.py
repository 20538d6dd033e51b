"""Scenes for the examples to work on when they are given none: flat things, seen by a camera.

Images are float, from 0 to 1. The world is in metres, with z up.
"""

import textwrap
from collections.abc import Sequence

import numpy as np
import pictures
import skimage.data
import torch
import torch.nn.functional as F
from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

import torchpersp as tp

PAGE_TEXT = (
    "A photograph of a flat thing is a perspective map of it. Straight lines stay straight, but "
    "parallel ones meet, and what is further away is smaller. Four corners are enough to undo that."
)


def photograph(name: str) -> Tensor:
    """One that scikit-image ships."""
    pixels = torch.from_numpy(np.atleast_3d(getattr(skimage.data, name)()))
    return (pixels.permute(2, 0, 1) / 255).expand(3, -1, -1).contiguous()


class Camera:
    def __init__(
        self, eye: Sequence[float], target: Sequence[float], size: tuple[int, int]
    ) -> None:
        self.eye, self.size = torch.tensor(eye), size
        ahead = F.normalize(torch.tensor(target) - self.eye, dim=0)
        right = F.normalize(torch.stack([ahead[1], -ahead[0], torch.zeros(())]), dim=0)
        self.rotation = torch.stack([right, torch.linalg.cross(ahead, right), ahead])

    def matrix(self) -> Tensor:
        """3x4, from the world to pixels."""
        (height, width), focal = self.size, 0.9 * self.size[1]
        lens = torch.tensor([[focal, 0, (width - 1) / 2], [0, focal, (height - 1) / 2], [0, 0, 1]])
        return lens @ torch.cat([self.rotation, -self.rotation @ self.eye[:, None]], 1)

    def pixels(self, points: Tensor) -> Tensor:
        found = F.pad(points, (0, 1), value=1) @ self.matrix().T
        return found[..., :2] / found[..., 2:]

    def on_ground(self, x: float, y: float, width: float, depth: float) -> Tensor:
        """The quad that shows a rectangle about that place."""
        corners = tp.outline((1, 1)) * torch.tensor([width, -depth]) + torch.tensor([x, y])
        return self.pixels(F.pad(corners, (0, 1)))

    def on_wall(self, x: float, z: float, width: float, height: float, turn: float = 0) -> Tensor:
        """Likewise on the wall y = 0, turned by that many radians."""
        corners = torch.view_as_complex(tp.outline((1, 1)) * torch.tensor([width, -height]))
        across, up = torch.view_as_real(corners * np.exp(1j * turn)).T
        return self.pixels(torch.stack([x + across, 0 * up, z + up], 1))

    def ground(self, texture: Tensor, side: float) -> Tensor:
        """The whole ground, tiled with squares of that side, under a sky."""
        frame, tile = tp.outline(texture.shape[1:]), self.on_ground(0, 0, side, side)
        sky = 0.6, 0.75, 0.95
        return tp.warp(
            texture, frame, tile, self.size, padding="reflection", fill=sky, antialias=True
        )


def _font(family: str, size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(findfont(f"DejaVu {family}"), size)


def _wood() -> Tensor:
    grain = pictures.resized(photograph("gravel")[:, :300, :8], (512, 512))
    return torch.tensor([0.55, 0.36, 0.2])[:, None, None] * (0.7 + 0.6 * grain)


def printed_page() -> Tensor:
    """A4."""
    page = Image.new("RGB", (840, 1188), "#fafaf5")
    pen, lines = ImageDraw.Draw(page), textwrap.fill(PAGE_TEXT, 37)
    pen.text((80, 70), "Perspective", "black", _font("Serif:bold", 84))
    pen.multiline_text((80, 220), lines, "black", _font("Serif", 34), spacing=22)
    for column in range(4):
        for row in range(2):
            left, top = 80 + 170 * column, 700 + 170 * row
            draw = pen.ellipse if (row + column) % 2 else pen.rectangle
            draw(
                (left + 8, top + 8, left + 162, top + 162),
                ("#2a6fb0", "#d9822b")[(row + column) % 2],
            )
    return pictures.from_pillow(page) / 255


def page_on_desk() -> tuple[Tensor, Tensor]:
    """A photograph, and the page's corners in it."""
    camera = Camera((0.13, -0.3, 0.29), (0.005, -0.025, 0), (900, 1200))
    corners = camera.on_ground(0, 0, 0.21, 0.297)
    return tp.paste(printed_page(), camera.ground(_wood(), 0.5), corners, antialias=True), corners


def brick_wall(camera: Camera) -> Tensor:
    """The wall y = 0, from x = -3 to 5, on a wooden floor."""
    wall, shades = Image.new("RGB", (1600, 1000), "#d8d0c4"), np.random.default_rng(0)
    pen = ImageDraw.Draw(wall)
    for top in range(0, 1000, 25):
        for left in range(-(top % 50) * 6 // 5, 1600, 60):
            colour = (np.array([170, 95, 75]) * shades.uniform(0.8, 1.15)).astype(int)
            pen.rectangle((left, top, left + 56, top + 21), tuple(colour))
    bricks, floor = pictures.from_pillow(wall) / 255, camera.ground(_wood(), 2)
    return tp.paste(bricks, floor, camera.on_wall(1, 2.5, 8, 5), antialias=True)


def sign(text: str, colour: str) -> Tensor:
    font = _font("Sans:bold", 64)
    board = Image.new("RGB", (round(font.getlength(text)) + 40, 96), colour)
    ImageDraw.Draw(board).text((20, 48), text, "white", font, "lm")
    return pictures.from_pillow(board) / 255


def curved_signs() -> tuple[Tensor, Tensor]:
    """A wall of banners, and a polygon of 26 points round each."""
    photo, polygons = brick_wall(Camera((0.5, -3.0, 1.7), (0.5, 0, 1.7), (540, 720))), []
    t = torch.linspace(-1, 1, 61)
    for text, colour, x, y in (
        ("THE OLD BAKERY", "#14452f", 360 + 270 * (1.1 * t).sin(), 340 - 270 * (1.1 * t).cos()),
        ("Fresh every day", "#1d3c78", 360 + 200 * t, 300 + 24 * (3 * t).sin()),
        ("since 1911", "#c0182b", 360 + 170 * t.sin(), 300 + 170 * t.cos()),
    ):
        middle = torch.stack([x, y], 1)
        down = F.normalize(torch.gradient(middle, dim=0)[0]).flip(1) * torch.tensor([-32, 32])
        mesh = torch.stack([middle - down, middle + down])
        banner, shown = tp.warp_mesh(
            sign(text, colour),
            dst=mesh,
            size=(540, 720),
            antialias=True,
            padding="border",
            return_mask=True,
        )
        photo = banner.where(shown, photo)
        polygons.append(torch.cat([mesh[0, ::5], mesh[1, ::5].flip(0)]))
    return photo, torch.stack(polygons)


def two_views_of_a_room() -> list[Tensor]:
    """A floor and a painted wall, which move apart from one view to the other."""
    parts = [
        pictures.resized(photograph(n), (300, 300)) for n in ("chelsea", "astronaut", "coffee")
    ]
    views, mural = [], torch.cat(parts, 2)
    for x, towards in (-0.08, -0.5), (0.08, 0.5):
        camera = Camera((x, -3.0, 1.2), (towards, 0, 0.3), (420, 560))
        floor = camera.ground(pictures.resized(photograph("gravel"), (128, 128)), 2)
        views.append(tp.paste(mural, floor, camera.on_wall(0, 0.8, 4.8, 1.6), antialias=True))
    return views


def signs() -> tuple[Tensor, Tensor]:
    """A wall of signs, and their quads."""
    camera = Camera((-2.4, -2.9, 1.7), (0, 0, 1.5), (720, 960))
    photo, quads = brick_wall(camera), []
    for text, colour, x, z, height, turn in (
        ("BOOKSHOP", "#14452f", -0.55, 2.35, 0.42, 0),
        ("Open daily", "#1d3c78", -0.9, 1.6, 0.26, 0.22),
        ("Coffee and cake", "#222222", 1.6, 1.55, 0.42, 0),
        ("SALE", "#c0182b", -0.5, 0.85, 0.4, -0.35),
        ("Way out", "#0b7a75", 1.9, 0.7, 0.45, 0),
    ):
        board = sign(text, colour)
        quads.append(camera.on_wall(x, z, height * board.shape[2] / 96, height, turn))
        photo = tp.paste(board, photo, quads[-1], antialias=True)
    return photo, torch.stack(quads)


def walk_past_poster(count: int) -> tuple[list[Tensor], Tensor]:
    """Frames in changing light, with a post in the way; and the poster's corners in each."""
    frames, quads, poster = [], [], photograph("astronaut")
    for time in torch.linspace(0, 1, count).tolist():
        camera = Camera((-1.9 + 3 * time, -2.6, 1.2 + time), (0.4 * time - 0.2, 0, 1.6), (360, 400))
        quads.append(camera.on_wall(0, 1.6, 1.5, 1.5))
        frame = tp.paste(poster, brick_wall(camera), quads[-1], antialias=True) * (1 - 0.4 * time)
        post = round(400 * (1 - time))
        frame[:, :, post : post + 30] = 0.15
        frames.append(pictures.as_bytes(frame + 0.01 * torch.randn_like(frame)))
    return frames, torch.stack(quads)


def round_a_car(ground: Tensor, side: float) -> tuple[Tensor, Tensor]:
    """Six views from a car's roof, of a picture on a square of ground; and their cameras."""
    views, cameras = [], []
    for turn in np.arange(6) * np.pi / 3:
        x, y = float(np.sin(turn)), float(np.cos(turn))
        camera = Camera((0.3 * x, 0.3 * y, 2.0), (3.5 * x, 3.5 * y, 0), (360, 420))
        to_ground = tp.quad_to_quad(
            tp.outline(ground.shape[1:]), tp.outline((1, 1)) * torch.tensor([side, -side])
        )
        to_view = camera.matrix()[:, [0, 1, 3]] @ to_ground
        views.append(
            tp.warp_perspective(
                ground, to_view, camera.size, fill=0.4, antialias=True, clip_horizon=True
            )
        )
        cameras.append(camera.matrix())
    return torch.stack(views), torch.stack(cameras)


def football_pitch() -> tuple[Tensor, Tensor]:
    """Seen from a stand; and the corners of the pitch, which is 105 by 68 metres."""
    pitch = Image.new("RGB", (1150, 780), "#3f8f3f")  # ten pixels a metre
    pen = ImageDraw.Draw(pitch)
    for left in range(50, 1100, 150):
        pen.rectangle((left, 50, left + 75, 730), "#4a9d4a")
    boxes = [(50, 50, 577, 730), (573, 50, 1100, 730), (50, 188, 215, 592), (935, 188, 1100, 592)]
    for box in (*boxes, (50, 298, 105, 482), (1045, 298, 1100, 482)):
        pen.rectangle(box, None, "white", 5)
    pen.ellipse((483, 298, 667, 482), None, "white", 5)
    camera = Camera((-78.0, -94, 56), (-9, -9, 0), (720, 1280))
    surround = camera.ground(0.4 + 0.25 * photograph("gravel"), 60)
    grass, place = pictures.from_pillow(pitch) / 255, camera.on_ground(0, 0, 115, 78)
    return tp.paste(grass, surround, place, antialias=True), camera.on_ground(0, 0, 105, 68)
