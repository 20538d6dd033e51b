"""Time every Triton operator on the GPU that torch chooses, beside kornia.

It needs only torch and Triton. Without kornia, the peer is `grid_sample` and `torch.linalg`.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp

from . import plain_layers, plain_torch
from .harness import (
    SHAPES,
    Call,
    best_times,
    check_agreement,
    feature_pair,
    label,
    print_header,
    print_row,
    random_vertices,
    smooth_images,
)


class Work(NamedTuple):
    name: str
    ours: Callable[[Tensor], Tensor]
    theirs: Callable[[Tensor], Tensor]
    given: Tensor  # the argument of both; if it is floating point, its gradient is timed too
    tolerance: float | None = 2e-3  # None where the peer does only the nearest thing that it can


def warps(peer: Any, shape: tuple[int, ...], options: bool) -> Iterator[Work]:
    image, (src, dst) = smooth_images(shape), random_vertices(shape[0], shape[2:])
    count, channels, *size = shape
    ours = partial(tp.warp, on_invalid="mask")

    def theirs(image: Tensor, src: Tensor, dst: Tensor = dst, **more: str) -> Tensor:
        return peer.warp_perspective(image, peer.get_perspective_transform(src, dst), size, **more)

    yield Work(f"warp {label(shape)}", lambda q: ours(image, q, dst), partial(theirs, image), src)
    if not options:
        return
    plain, ones = partial(theirs, image), torch.ones_like(image[:, :1])
    yield Work(
        "bicubic",
        lambda q: ours(image, q, dst, mode="bicubic"),
        partial(plain, mode="bicubic"),
        src,
    )
    yield Work("antialiased", lambda q: ours(image, q, dst, antialias=True), plain, src, None)
    yield Work(
        "soft mask",
        lambda q: torch.mul(*ours(image, q, dst, return_mask="soft")),
        lambda q: plain(q) * theirs(ones, q),
        src,
    )
    yield Work(
        "photometric_loss",
        lambda q: tp.photometric_loss(image, image, q, on_invalid="mask"),
        lambda q: F.mse_loss(plain(q), image),
        src,
    )
    yield Work(
        "RandomPerspective, uint8",
        tp.nn.RandomPerspective(p=1),
        lambda x: theirs(x.float(), src + torch.rand_like(src)).round().byte(),
        (255 * image).byte(),
        None,
    )
    yield Work(
        "rectify_lines",
        lambda q: tp.rectify_lines(image, q, size[0], max_width=size[1], on_invalid="mask")[0],
        plain,
        src,
        None,
    )
    patch, black = smooth_images((count, channels + 1, *size)), torch.zeros_like(image)
    weighted = torch.cat([patch[:, :-1] * patch[:, -1:], patch[:, -1:]], 1)

    def blended(quads: Tensor) -> Tensor:
        colour, alpha = theirs(weighted, dst, quads).split([channels, 1], 1)
        return colour + black * (1 - alpha)

    yield Work(
        "paste, RGBA",
        lambda q: tp.paste(patch, black, q, alpha="last", on_invalid="mask"),
        blended,
        src / 2,
    )


def layers(peer: Any, shape: tuple[int, ...]) -> Iterator[Work]:
    template, image, quads = feature_pair(shape)
    yield Work(
        f"refine {label(shape)}",
        lambda x: tp.refine(template, x, quads, on_invalid="mask").vertices,
        lambda x: plain_layers.refined(peer, template, x, quads),
        image,
        None,
    )
    yield Work(
        f"correlate {label(shape)}",
        lambda x: tp.correlate(template, x, quads, 4, on_invalid="mask"),
        lambda x: plain_layers.correlated(peer, True, template, x, quads),
        image,
    )


def geometry(peer: Any, count: int) -> Iterator[Work]:
    (src, dst), points = random_vertices(count, (256, 256)), 256 * torch.rand(count, 256, 2)

    def mapped(quads: Tensor) -> Tensor:
        return peer.transform_points(peer.get_perspective_transform(quads, dst), points)

    def after(head: Callable[..., Tensor]) -> Callable[[Tensor], Tensor]:
        return lambda x: tp.map_points(
            points, head(x, dst, on_invalid="mask"), dst, on_invalid="mask"
        )

    yield Work(f"map_points, {count}x256", after(lambda q, *_, **__: q), mapped, src)
    yield Work("keep_valid, map_points", after(tp.keep_valid), mapped, src)
    params = tp.encode_vertices(src, dst)
    yield Work(
        "decode_vertices, map_points",
        after(tp.decode_vertices),
        lambda x: mapped(src + x.view_as(src)),
        params,
        None,
    )
    noisy = mapped(src)[:64] + torch.randn(64, 256, 2) / 2

    def fitted(fit: Callable[..., Tensor]) -> Callable[[Tensor], Tensor]:
        return lambda x: peer.transform_points(fit(points[:64], x), points[:64])

    yield Work(
        "fit, 64x256",
        fitted(partial(tp.fit, on_invalid="mask")),
        fitted(peer.find_homography_dlt),
        noisy,
        None,
    )
    yield Work(
        f"quad_iou, {count}x64",
        lambda q: tp.quad_iou(q[:, None], src[None, :64], on_invalid="mask"),
        lambda q: plain_torch.box_iou(q[:, None], src[None, :64]),
        src,
        None,
    )
    matrices = torch.eye(3) + torch.rand(count, 3, 3) / 4
    yield Work("invert", partial(tp.invert, on_invalid="mask"), torch.linalg.inv, matrices)


def step(function: Callable[[Tensor], Tensor], given: Tensor) -> Call:
    """The result and its gradient, once the device has finished them."""
    given = given.detach().requires_grad_(given.is_floating_point())
    grad = function(given).detach().clone()

    def run() -> tuple[Tensor, ...]:
        out = function(given)
        grads = torch.autograd.grad(out, given, grad) if out.requires_grad else ()
        torch.get_device_module(given.device).synchronize()
        return out, *grads

    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    device = torch.device(parser.parse_args().device)
    peer = import_module("kornia.geometry") if find_spec("kornia") else plain_torch
    print(
        torch.cuda.get_device_name(device) if device.type == "cuda" else device, torch.__version__
    )
    name = "grid_sample" if peer is plain_torch else "kornia"
    print_header("Work, with its gradient", "Ours, ms", f"{name}, ms", "Ratio")
    with device:
        torch.manual_seed(0)
        works = [work for shape in SHAPES for work in warps(peer, shape, shape == SHAPES[0])]
        works += [*layers(peer, (8, 16, 64, 64)), *geometry(peer, 4096)]
    for work in works:
        calls = [step(function, work.given) for function in (work.ours, work.theirs)]
        if work.tolerance is not None:
            check_agreement(work.name, calls[0](), calls[1](), work.tolerance)
        ours, theirs = best_times(calls)
        unlike = " (the peer does less)" * (work.tolerance is None)
        print_row(
            work.name + unlike, f"{ours * 1e3:.3g}", f"{theirs * 1e3:.3g}", f"{theirs / ours:.1f}x"
        )


if __name__ == "__main__":
    main()
