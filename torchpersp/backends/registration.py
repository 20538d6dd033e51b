"""The operators as `torch.ops.torchpersp.*`, for torch.compile, vmap and tensor subclasses.

A registered operator cannot return None, so absent flags and gradients are empty tensors there.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_legacy_batchedtensor

from . import outputs, reference
from .selection import FAST
from .tracing import needs_plain_torch

_SCHEMAS = {
    "solve": "Tensor? src, Tensor? dst, bool check, bool wide",
    "invert": "Tensor matrix, Tensor? unused, bool check, bool wide",
    "project": "Tensor matrix, Tensor points, Tensor? src_origin, Tensor? dst_origin, "
    "Tensor? valid, bool masked",
    "sample": "Tensor image, Tensor mapping, Tensor? index, Tensor? valid, Tensor? fill, "
    "SymInt[] size, str mode, str padding, bool clip, bool antialias, bool masked",
}
_FLAG_OPTION = {
    "solve": -2,
    "invert": -2,
    "project": -1,
    "sample": -1,
}  # the one that asks for them


def call(
    name: str, backend: str, tensors: tuple[Any, ...], options: tuple[Any, ...]
) -> tuple[Tensor, Tensor | None]:
    """Run an operator through the dispatcher."""
    result, flags = getattr(torch.ops.torchpersp, name)(*tensors, *options, backend)
    return result, flags if options[_FLAG_OPTION[name]] else None


def call_backward(
    name: str,
    backend: str,
    grad: Tensor,
    flags: Tensor | None,
    needs: Sequence[bool],
    args: Sequence[Any],
) -> Sequence[Tensor | None]:
    """Run an operator's backward pass through the dispatcher, if that can serve it."""
    batched = torch._C._are_functorch_transforms_active() or is_legacy_batchedtensor(grad)
    if torch.is_grad_enabled() or batched or needs_plain_torch():
        return reference.backward(name, grad, needs, *args)
    operator = getattr(torch.ops.torchpersp, name + "_backward")
    grads = operator(grad, flags, list(needs), *args, backend)
    return [g if needed else None for g, needed in zip(grads, needs)]


def _present(tensors: Sequence[Tensor | None], like: Tensor) -> tuple[Tensor, ...]:
    return tuple(like.new_empty(0, dtype=torch.bool) if t is None else t for t in tensors)


def _forward(name: str, *args: Any) -> tuple[Tensor, ...]:
    result, flags = getattr(FAST[args[-1]], name)(*args[:-1])
    return _present((result, flags), result)


def _fake_forward(name: str, *args: Any) -> tuple[Tensor, ...]:
    result, flags = getattr(outputs, name)(*args[:-1], FAST[args[-1]].WIDE)
    return _present((result, flags), result)


def _backward(name: str, grad: Tensor, *args: Any) -> tuple[Tensor, ...]:
    return _present(getattr(FAST[args[-1]], name + "_backward")(grad, *args[:-1]), grad)


def _fake_backward(
    name: str, grad: Tensor, flags: Tensor | None, needs: Sequence[bool], *args: Any
) -> tuple[Tensor, ...]:
    first = outputs.image_gradient if name == "sample" else outputs.gradient
    grads = [make(t) if n else None for make, t, n in zip((first, outputs.gradient), args, needs)]
    return _present(grads, grad)


def _save(name: str, ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    count = _SCHEMAS[name].count("Tensor")
    ctx.options, ctx.backend = inputs[count:-1], inputs[-1]
    checked = name in ("solve", "invert") and ctx.options[0]
    ctx.save_for_backward(output[1] if checked else None, *inputs[:count])


def _differentiate(name: str, ctx: Any, grad: Tensor, _: Any) -> tuple[Tensor | None, ...]:
    flags, *tensors = ctx.saved_tensors
    args = (*tensors, *ctx.options)
    grads = call_backward(name, ctx.backend, grad, flags, ctx.needs_input_grad[:2], args)
    return *grads, *[None] * (len(args) - 1)


def _vmap(name: str, info: Any, dims: tuple[Any, ...], *args: Any) -> tuple[Any, Any]:
    """Fold the mapped dimension into the items."""
    operator, count = getattr(torch.ops.torchpersp, name), info.batch_size
    spread = [
        (a.expand(count, *a.shape) if d is None else a.movedim(d, 0)) if torch.is_tensor(a) else a
        for a, d in zip(args, dims)
    ]
    items = next(a for a in spread[name == "sample" :] if a is not None).shape[1]
    if name == "sample" and dims[4] is not None:  # one fill serves all of a call's items
        calls = [
            operator(*(a[v] if torch.is_tensor(a) else a for a in spread)) for v in range(count)
        ]
        return tuple(torch.stack(parts) for parts in zip(*calls)), (0, 0)
    if name == "sample":
        spread[0], spread[2] = _share_images(args[0], dims[0], spread[2], count, items)
        spread[4] = None if args[4] is None else args[4][None]
    result, flags = operator(*(a.flatten(0, 1) if torch.is_tensor(a) else a for a in spread))
    if not args[_FLAG_OPTION[name] - 1]:
        return (result.unflatten(0, (count, items)), flags), (0, None)
    return (result.unflatten(0, (count, items)), flags.unflatten(0, (count, items))), (0, 0)


def _share_images(
    image: Tensor, dim: int | None, index: Tensor | None, count: int, items: int
) -> tuple[Tensor, Tensor | None]:
    """Images and index, each with a leading dimension to fold, and no image repeated."""
    if dim is None:
        every = torch.arange(items, device=image.device).expand(count, items)
        return image[None], every if index is None else index
    image = image.movedim(dim, 0)
    if index is not None:
        index = index + image.shape[1] * torch.arange(count, device=image.device)[:, None]
    return image, index


for _name, _schema in _SCHEMAS.items():
    _op = f"torchpersp::{_name}"
    torch.library.define(_op, f"({_schema}, str backend) -> (Tensor, Tensor)")
    torch.library.impl(_op, "default", partial(_forward, _name))
    torch.library.register_fake(_op, partial(_fake_forward, _name))
    torch.library.register_autograd(
        _op, partial(_differentiate, _name), setup_context=partial(_save, _name)
    )
    torch.library.register_vmap(_op, partial(_vmap, _name))
    torch.library.define(
        _op + "_backward",
        f"(Tensor grad, Tensor? flags, bool[] needs, {_schema}, str backend) -> (Tensor, Tensor)",
    )
    torch.library.impl(_op + "_backward", "default", partial(_backward, _name))
    torch.library.register_fake(_op + "_backward", partial(_fake_backward, _name))
