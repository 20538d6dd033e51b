"""Whole steps of learning vertices: from the parameters to a loss, and its backward pass."""

from collections.abc import Callable, Iterator
from typing import Literal

import kornia.geometry as K
import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp

from .case import Case
from .harness import Call, label, random_vertices, smooth_images
from .warps import kornia_warp


def step(loss: Callable[[], Tensor], parameter: Tensor) -> Call:
    def run() -> tuple[Tensor, Tensor | None]:
        parameter.grad = None
        value = loss()
        value.backward()
        return value, parameter.grad

    return run


def _through(
    vertices: Callable[[], Tensor], parameter: Tensor
) -> Callable[..., tuple[Tensor, ...]]:
    """From kornia's loss and gradient to raw corners, to those that we should have."""
    return lambda found: (found[0], *torch.autograd.grad(vertices(), parameter, found[1]))


def module_step(shape: tuple[int, ...]) -> Case:
    """kornia is given raw corners, which cost it nothing to decode."""
    image, wanted = smooth_images(shape), smooth_images(shape)
    src, dst = random_vertices(shape[0], shape[2:])
    module, corners = tp.nn.QuadToQuad(src, dst), src.clone().requires_grad_()
    (params,) = module.parameters()
    return Case(
        f"`nn.QuadToQuad`, its warp and `mse_loss`: {label(shape)}",
        "kornia",
        [step(lambda: F.mse_loss(module.warp(image), wanted), params)],
        step(lambda: F.mse_loss(kornia_warp(image, corners, dst), wanted), corners),
        image,
        as_ours=_through(lambda: module.src, params),
    )


def head_step(shape: tuple[int, ...], head: str) -> Case:
    """A spatial transformer, from its head's output on."""
    image, wanted = smooth_images(shape), smooth_images(shape)
    src, frames = random_vertices(shape[0], shape[2:])
    base, decodes = frames[0], head == "decode_vertices"
    output = (tp.encode_vertices(src, base) if decodes else src - base).requires_grad_()

    def quads() -> Tensor:
        return tp.decode_vertices(output, base) if decodes else tp.keep_valid(base + output, base)

    offsets = (quads() - base).detach().requires_grad_()
    return Case(
        f"`{head}`, `rectify` and `mse_loss`: {label(shape)}",
        "kornia",
        [step(lambda: F.mse_loss(tp.rectify(image, quads(), shape[2:]), wanted), output)],
        step(lambda: F.mse_loss(kornia_warp(image, base + offsets, frames), wanted), offsets),
        image,
        as_ours=_through(quads, output),
    )


def _zncc(seen: Tensor, wanted: Tensor) -> Tensor:
    seen, wanted = (x.flatten(1) - x.flatten(1).mean(1, keepdim=True) for x in (seen, wanted))
    return 1 - ((seen * wanted).sum(1) / (seen.norm(dim=1) * wanted.norm(dim=1))).mean()


def loss_step(shape: tuple[int, ...], kind: Literal["mse", "l1", "zncc"]) -> Case:
    """With "l1" it is masked, for which kornia warps an image of ones."""
    image, wanted = smooth_images(shape), smooth_images(shape)
    src, dst = random_vertices(shape[0], shape[2:])
    module, corners = tp.nn.LearnableVertices(src), src.clone().requires_grad_()
    masked, ones = kind == "l1", torch.ones_like(image[:, :1])

    def theirs() -> Tensor:
        matrix = K.get_perspective_transform(corners, dst)
        seen = K.warp_perspective(image, matrix, shape[2:])
        if not masked:
            return F.mse_loss(seen, wanted) if kind == "mse" else _zncc(seen, wanted)
        mask = K.warp_perspective(ones, matrix, shape[2:])
        errors = ((seen - wanted).abs() * mask).mean((1, 2, 3))
        return (errors / mask.mean((1, 2, 3))).mean()

    def ours() -> Tensor:
        return tp.photometric_loss(image, wanted, module(), kind=kind, masked=masked)

    return Case(
        f"`photometric_loss` of learnable corners, {'masked ' * masked}{kind}: {label(shape)}",
        "kornia",
        [step(ours, module.params)],
        step(theirs, corners),
        image,
        # Its mask is one pixel of the image soft, and ours of the output: only the losses agree.
        as_ours=(lambda found: found[:1]) if masked else _through(module, module.params),
    )


def corner_step() -> Case:
    """The README's: one small template in one photograph."""
    photo, wanted = smooth_images((1, 3, 480, 640)), smooth_images((1, 3, 64, 96))
    box, frame = tp.outline((200, 300)) + 100, tp.outline((64, 96))[None]
    module, corners = tp.nn.LearnableVertices(box), box.clone().requires_grad_()
    image, target = photo[0], wanted[0]

    def theirs() -> Tensor:
        matrix = K.get_perspective_transform(corners[None], frame)
        return F.mse_loss(K.warp_perspective(photo, matrix, (64, 96)), wanted)

    return Case(
        "`photometric_loss` of learnable corners, mse: 3x64x96 in 3x480x640",
        "kornia",
        [step(lambda: tp.photometric_loss(image, target, module()), module.params)],
        step(theirs, corners),
        wanted,
        as_ours=_through(module, module.params),
    )


def steps() -> Iterator[Case]:
    yield module_step((1, 3, 64, 64))
    yield module_step((1, 3, 256, 256))
    yield module_step((64, 1, 128, 128))
    yield head_step((64, 1, 28, 28), "decode_vertices")
    yield head_step((64, 1, 28, 28), "keep_valid")
    yield head_step((32, 3, 256, 256), "keep_valid")
    yield corner_step()
    yield loss_step((32, 3, 256, 256), "mse")
    yield loss_step((1, 3, 1080, 1920), "mse")
    yield loss_step((64, 1, 128, 128), "mse")
    yield loss_step((32, 3, 256, 256), "l1")
    yield loss_step((32, 3, 256, 256), "zncc")
