"""The work that `gpu.py` times, the most important first."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp

from . import plain_layers, plain_torch, views
from .harness import SHAPES, feature_pair, label, random_vertices, smooth_images

Function = Callable[..., Tensor]
MASK: dict[str, Any] = {"on_invalid": "mask"}  # so that no call of ours waits for the device


class Work(NamedTuple):
    name: str
    ours: Function
    theirs: Function
    inputs: tuple[Tensor, ...]  # of both functions
    learned: int = 1  # so many of the first inputs get a gradient
    tolerance: float | None = 2e-3  # None where the peer does only the nearest thing that it can


def _peer_warp(peer: Any, src: Tensor, image: Tensor, dst: Tensor, **options: str) -> Tensor:
    matrix = peer.get_perspective_transform(src, dst)
    return peer.warp_perspective(image, matrix, image.shape[2:], **options)


def _warp(src: Tensor, image: Tensor, dst: Tensor, **options: Any) -> Any:
    return tp.warp(image, src, dst, **MASK, **options)


def _scene(shape: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
    src, dst = random_vertices(shape[0], shape[2:])
    return src, smooth_images(shape), dst


def warps(peer: Any, shape: tuple[int, ...]) -> Iterator[Work]:
    theirs, inputs, name = partial(_peer_warp, peer), _scene(shape), f"warp {label(shape)}"
    yield Work(f"{name}, forward", _warp, theirs, inputs, 0)
    yield Work(name, _warp, theirs, inputs)
    yield Work(f"{name}, with the image's gradient", _warp, theirs, inputs, 2)
    yield Work(
        f"photometric_loss {label(shape)}",
        lambda q, x, _, target: tp.photometric_loss(x, target, q, **MASK),
        lambda q, x, frame, target: F.mse_loss(theirs(q, x, frame), target),
        (*inputs, smooth_images(shape)),
    )


def options(peer: Any, shape: tuple[int, ...]) -> Iterator[Work]:
    theirs, (src, image, dst) = partial(_peer_warp, peer), _scene(shape)
    inputs, (count, channels, height, width) = (src, image, dst), shape
    augment = tp.nn.RandomPerspective(p=1)
    yield Work(
        "RandomPerspective of bytes, forward",
        lambda q, x, _: augment(x),
        lambda q, x, frame: theirs(q + torch.rand_like(q), x.float(), frame).round().byte(),
        (src, (255 * image).byte(), dst),
        learned=0,
        tolerance=None,
    )
    yield Work("bicubic", partial(_warp, mode="bicubic"), partial(theirs, mode="bicubic"), inputs)
    yield Work("antialiased", partial(_warp, antialias=True), theirs, inputs, tolerance=None)
    ones = torch.ones_like(image[:, :1])
    yield Work(
        "soft mask",
        lambda *given: torch.mul(*_warp(*given, return_mask="soft")),
        lambda q, x, frame: theirs(q, x, frame) * theirs(q, ones, frame),
        inputs,
    )
    yield Work(
        "rectify_lines",
        lambda q, x, _: tp.rectify_lines(x, q, height, max_width=width, **MASK)[0],
        theirs,
        inputs,
        tolerance=None,
    )

    def blended(quads: Tensor, patch: Tensor, canvas: Tensor) -> Tensor:
        weighted = torch.cat([patch[:, :-1] * patch[:, -1:], patch[:, -1:]], 1)
        colour, alpha = theirs(dst, weighted, quads).split([channels, 1], 1)
        return colour + canvas * (1 - alpha)

    yield Work(
        "paste, RGBA",
        lambda q, patch, canvas: tp.paste(patch, canvas, q, alpha="last", **MASK),
        blended,
        (src / 2, smooth_images((count, channels + 1, height, width)), torch.zeros_like(image)),
    )


def layers(peer: Any, shape: tuple[int, ...]) -> Iterator[Work]:
    template, image, quads = feature_pair(shape)
    yield Work(
        f"refine {label(shape)}",
        lambda x, t, q: tp.refine(t, x, q, **MASK).vertices,
        lambda x, t, q: plain_layers.refined(peer, t, x, q),
        (image, template, quads),
        tolerance=None,
    )
    yield Work(
        f"correlate {label(shape)}",
        lambda x, t, q: tp.correlate(t, x, q, 4, **MASK),
        lambda x, t, q: plain_layers.correlated(peer, True, t, x, q),
        (image, template, quads),
    )


def beyond_quads(is_small: bool) -> Iterator[Work]:
    """A mesh and two cost volumes, beside plain torch."""
    shape = (2, 3, 24, 32) if is_small else (4, 3, 512, 512)
    mesh = tp.lattice(shape[2:], 12) + torch.rand(shape[0], 13, 13, 2)
    yield Work(
        f"photometric_loss of a mesh {label(shape)}",
        lambda m, x, target: tp.photometric_loss(x, target, mesh=m),
        lambda m, x, target: F.mse_loss(plain_layers.mesh_warped(x, m), target),
        (mesh, smooth_images(shape), smooth_images(shape)),
        tolerance=2e-2,
    )
    for kind, groups, features, planes, count in views.COSTS[-1:] if is_small else views.COSTS[1:3]:
        options: dict[str, Any] = {"kind": kind, "groups": groups}
        matrices, depths, points = views.frustum(features[1:], planes, count)
        yield Work(
            f"cost_volume, {kind}, {label(features)}, {planes} planes, {count} views",
            lambda own, x, m, d, _, options=options: tp.cost_volume(own, x, m, d, **options),
            lambda own, x, m, _, p, options=options: views.plain_costs(own, x, m, p, **options),
            (torch.rand(features), torch.rand(count, *features), matrices, depths, points),
            learned=2,
            tolerance=2e-2,
        )


def geometry(peer: Any, count: int) -> Iterator[Work]:
    (src, dst), points = random_vertices(count, (256, 256)), 256 * torch.rand(count, 256, 2)

    def mapped(quads: Tensor, points: Tensor) -> Tensor:
        return peer.transform_points(peer.get_perspective_transform(quads, dst), points)

    def after(head: Function) -> Function:
        return lambda x, points: tp.map_points(points, head(x, dst, **MASK), dst, **MASK)

    yield Work(f"map_points, {count}x256", after(lambda q, *_, **__: q), mapped, (src, points))
    yield Work("keep_valid, map_points", after(tp.keep_valid), mapped, (src, points))
    yield Work(
        "decode_vertices, map_points",
        after(tp.decode_vertices),
        lambda x, points: mapped(src + x.view_as(src), points),
        (tp.encode_vertices(src, dst), points),
        tolerance=None,
    )
    few = min(count, 64)
    yield Work(
        f"fit, {few}x256",
        lambda y, x: peer.transform_points(tp.fit(x, y, **MASK), x),
        lambda y, x: peer.transform_points(peer.find_homography_dlt(x, y), x),
        (mapped(src, points)[:few] + torch.randn(few, 256, 2) / 2, points[:few]),
        tolerance=None,
    )
    for iou, shapes in ((tp.quad_iou, src), (tp.cuboid_iou, random_vertices(count, (9, 9, 9))[0])):
        pairs, name = (shapes[:, None], shapes[None, :few]), f"{iou.__name__}, {count}x{few}"
        yield Work(name, partial(iou, **MASK), plain_torch.box_iou, pairs, tolerance=None)
    matrices = torch.eye(3) + torch.rand(count, 3, 3) / 4
    yield Work("invert", partial(tp.invert, **MASK), torch.linalg.inv, (matrices,))


def works(peer: Any, is_small: bool) -> Iterator[Work]:
    """With `is_small`, on tiny inputs, to try the benchmark out."""
    first, *others = [(2, 3, 24, 32)] if is_small else SHAPES
    yield from warps(peer, first)
    for shape in others:
        yield from warps(peer, shape)
    yield from beyond_quads(is_small)
    yield from options(peer, first)
    yield from geometry(peer, 4 if is_small else 4096)
    yield from layers(peer, (2, 4, 16, 16) if is_small else (8, 16, 64, 64))
