"""The `on_invalid` policies, in eager code and inside graphs and transforms."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Literal, NoReturn

import torch
from torch import Tensor

from ..base.tracing import assert_in_graph, can_read, is_capturing, is_recording_for_export
from .conversion import check_choice, unit_vertices
from .diagnosis import describe_both_crossed, describe_invalid, first_failure

OnInvalid = Literal["raise", "mask", "ignore"]
POLICIES = ("raise", "mask", "ignore")
# Up to this many flags are read directly, which is quicker than reducing them and saves a launch.
_FEW = 128


class InvalidVerticesError(ValueError):
    """Vertices or points define no perspective map. The message says which, why, and what to do."""

    __module__ = "torchpersp"


class _Waiting(threading.local):
    # Inside `one_wait`, this holds each check's flags with the other arguments of `_fail`.
    checks: list[tuple[Tensor, tuple[Any, ...]]] | None = None


_waiting = _Waiting()


def holds(ok: Tensor) -> bool:
    """Whether all the flags are true. On a GPU this waits for the device."""
    if ok.is_cuda and is_capturing():
        raise RuntimeError(
            "this call checks its values by waiting for the GPU, which cannot be done while a CUDA "
            'graph is captured; pass on_invalid="mask" or "ignore", and move boxes inside '
            "tp.as_given()"
        )
    if ok.ndim == 1 and ok.numel() <= _FEW:
        return all(ok.tolist())
    return bool((ok.all() if ok.ndim else ok).tolist())


def surely_holds(ok: Tensor) -> bool:
    """Whether all the flags are true and can be read now. If not, pass them to `enforce`."""
    return can_read(ok) and (ok.is_cpu or _waiting.checks is None) and holds(ok)


@contextmanager
def _checking_at_end() -> Iterator[None]:
    checks: list[Any] = []
    _waiting.checks = checks
    try:
        yield
    finally:
        _waiting.checks = None
    flags = [ok.flatten() for ok, _ in checks]
    if flags and not holds(torch.cat(flags) if flags[1:] else flags[0]):
        ok, details = next(check for check in checks if not holds(check[0]))
        _fail(ok, *details)


def one_wait(like: Tensor) -> AbstractContextManager[None]:
    """A block whose checks share one wait for the device, at its end.

    The code inside goes on after a check that will fail, so it must be harmless on invalid input.
    """
    if like.is_cpu or not can_read(like) or _waiting.checks is not None:
        return nullcontext()
    return _checking_at_end()


def enforce(ok: Tensor, message: str = "", plain: bool = False, **shapes: Tensor) -> Tensor | None:
    """Raise unless all of `ok` is true.

    Args:
        ok: a flag for each item.
        message: the error, with ``{}`` where the item's index goes.
        plain: raise a plain ValueError, as the geometry is not at fault.
        shapes: named vertices to diagnose; a fault in them is reported instead of `message`.

    Returns:
        None if the check has passed, or is left to the end of `one_wait`. Otherwise it is part of a
        graph, and the caller must mask with the flags returned: that keeps a compiler from dropping
        the check, and is all that is left of it in ONNX.
    """
    if surely_holds(ok):
        return None
    if can_read(ok):
        details = list(shapes.values()), " ".join(shapes), message, plain
        if ok.is_cpu or _waiting.checks is None:
            _fail(ok, *details)
        _waiting.checks.append((ok, details))
        return None
    if is_recording_for_export():
        if not torch.onnx.is_in_onnx_export():
            generic = " or ".join(shapes) + " holds invalid vertices; tp.is_valid tells which"
            assert_in_graph(ok.all(), message.format("") or generic)
        return ok
    vertices = [shape.detach() for shape in shapes.values()]
    return torch.ops.torchpersp.enforce(ok, vertices, " ".join(shapes), message, plain)


def apply_policy(
    ok: Tensor, on_invalid: OnInvalid, message: str, **shapes: Tensor
) -> Tensor | None:
    """Apply `on_invalid` to the flags `ok`.

    Return the flags that the caller must mask with, if any.
    """
    check_choice("on_invalid", on_invalid, POLICIES)
    if on_invalid == "raise":
        return enforce(ok, message, False, **shapes)
    return ok if on_invalid == "mask" else None


def both(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """The logical and of two sets of flags, where None means all true."""
    return second if first is None else first if second is None else first & second


def or_else(valid: Tensor | None, value: Tensor, other: Tensor | float, rank: int = 2) -> Tensor:
    """`value` for the valid items, and `other` for the rest. Each item has `rank` dimensions."""
    return value if valid is None else value.where(valid[(..., *[None] * rank)], other)


def or_identity(valid: Tensor | None, matrix: Tensor) -> Tensor:
    if valid is None:
        return matrix
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return or_else(valid, matrix, identity)


def _fail(ok: Tensor, shapes: Sequence[Tensor], names: str, message: str, plain: bool) -> NoReturn:
    given = dict(zip(names.split(), shapes))
    for name, vertices in given.items():
        # Overlap accepts some shapes that a map would not, so diagnose only those that failed here.
        if vertices.shape[:-2] == ok.shape:
            unit = unit_vertices(vertices.shape[-2], vertices.shape[-1], vertices)
            given[name] = or_else(~ok, vertices.detach(), unit)
    for name, vertices in given.items():
        if description := describe_both_crossed(given) or describe_invalid(name, vertices):
            raise InvalidVerticesError(description)
    text = (message or "item{} is too nearly degenerate for its dtype").format(first_failure(ok)[1])
    raise ValueError(text) if plain else InvalidVerticesError(text)


def _enforce(ok: Tensor, *details: Any) -> Tensor:
    if not holds(ok):
        _fail(ok, *details)
    return ok.clone()


def _enforce_mapped(
    info: Any, dims: tuple[Any, ...], ok: Tensor, shapes: Sequence[Tensor], *details: Any
) -> tuple[Tensor, int | None]:
    shapes = [s if dim is None else s.movedim(dim, 0) for s, dim in zip(shapes, dims[1])]
    ok = ok if dims[0] is None else ok.movedim(dims[0], 0)
    return torch.ops.torchpersp.enforce(ok, shapes, *details), None if dims[0] is None else 0


torch.library.define(
    "torchpersp::enforce",
    "(Tensor ok, Tensor[] shapes, str names, str message, bool plain) -> Tensor",
    tags=(torch.Tag.cudagraph_unsafe,),
)
torch.library.impl("torchpersp::enforce", "default", _enforce)
torch.library.register_fake("torchpersp::enforce", lambda ok, *_: torch.empty_like(ok))
torch.library.register_vmap("torchpersp::enforce", _enforce_mapped)
