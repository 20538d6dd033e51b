"""What torch is doing with the current call: running it, transforming it, or recording it.

Every private name of torch that the package uses is here, and tests/backends/test_tracing.py pins
what each one means.
"""

import inspect
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active, _is_tracing, _len_torch_dispatch_stack
from torch._C._functorch import is_legacy_batchedtensor
from torch.autograd import Function, forward_ad
from torch.compiler import is_compiling

TORCH_LIBRARY = torch._C.__file__  # through which its C functions can be found
PLAIN_TYPES = (Tensor, torch.nn.Parameter)
Maker = TypeVar("Maker", bound=Callable[..., Tensor])
_captured: dict[int, Tensor] = {}
_MOST_KEPT = 4096  # numbers, in a user's list whose tensor is kept


class _Thread(threading.local):
    in_operator = False  # a registered one, on an accelerator


_thread = _Thread()


def is_eager() -> bool:
    """Whether operations simply run, with at most reverse-mode autograd watching."""
    return not (
        is_compiling()
        or _are_functorch_transforms_active()
        or _len_torch_dispatch_stack()
        or _is_tracing()
        or forward_ad._current_level >= 0
    )


def is_recording_for_export() -> bool:
    """Whether the graph being recorded has to run without this package."""
    # Before torch 2.12, Dynamo takes `is_exporting()` to be true under torch.compile as well.
    return torch.compiler._is_exporting_flag or (not is_compiling() and _is_tracing())


def refuse_export(name: str) -> None:
    """For a search that a recording would take minutes to unroll, or would fix to one input."""
    if is_recording_for_export():
        raise RuntimeError(
            f"{name} cannot be exported or traced, since its steps depend on the values; "
            "call it on the exported model's output"
        )


def needs_plain_torch() -> bool:
    """Whether a registered operator would give a wrong derivative, or could not be exported."""
    if is_recording_for_export() or forward_ad._current_level >= 0:
        return True
    if not _are_functorch_transforms_active():
        return False
    if is_compiling():
        return True
    functorch = torch._C._functorch
    stack = functorch.get_interpreter_stack()
    return any(level.key() != functorch.TransformType.Vmap for level in stack)


def is_batched(grad: Tensor) -> bool:
    """Whether a backward pass is being run for many gradients at once."""
    return _are_functorch_transforms_active() or is_legacy_batchedtensor(grad)


def nodes_made() -> int:
    """A counter that numbers the nodes that this thread adds to autograd's graphs."""
    return torch._C._autograd._get_sequence_nr()


def node_in_backward() -> int | None:
    """That number of the node whose backward pass is running, if any."""
    node = torch._C._current_autograd_node()
    return None if node is None else node._sequence_nr()


def direct_apply(function: type[Function]) -> Callable[..., Tensor]:
    """`function.apply` without its Python wrapper, which only serves torch.func."""
    return super(Function, function).apply  # type: ignore[misc]


@contextmanager
def recording_gradients() -> Iterator[None]:
    """Grad mode, even inside a registered operator, where the dispatcher has switched it off."""
    key = torch._C.DispatchKey.AutogradFunctionality
    with torch._C._SetExcludeDispatchKeyGuard(key, False), torch.enable_grad():
        yield


def assert_in_graph(ok: Tensor, message: str) -> None:
    """For exported programs only: it fails under vmap, and on a GPU it ruins the context."""
    torch._assert_async(ok, message)


def assume(condition: bool) -> None:
    """Tell a compiler something about a number that was read from a tensor."""
    torch._check(condition)


def can_read(tensor: Tensor) -> bool:
    """Whether Python may branch on the tensor's values. On an accelerator that synchronises."""
    return is_eager() and type(tensor) in PLAIN_TYPES and not tensor.is_meta


def is_free_to_read(tensor: Tensor) -> bool:
    """Whether Python may branch on the tensor's values without waiting for a device."""
    return tensor.is_cpu and can_read(tensor)


def widened(tensor: Tensor) -> Tensor:
    """In float64, as the kernels compute geometry; unless the device or an exporter may lack it."""
    return tensor if tensor.is_mps or is_recording_for_export() else tensor.double()


def _may_be_in_cuda_graph() -> bool:
    """Such a graph owns what is allocated in it, and can take nothing from the host."""
    return _thread.in_operator or is_capturing()


def keeping_nothing(implementation: Callable[..., Any]) -> Callable[..., Any]:
    """For a registered operator, which torch.compile may warm up in a CUDA graph's memory."""

    def wrapper(*args: Any) -> Any:
        before = _thread.in_operator
        _thread.in_operator = not next(a for a in args if isinstance(a, Tensor)).is_cpu
        try:
            return implementation(*args)
        finally:
            _thread.in_operator = before

    return wrapper


def cached_when_eager(make: Maker) -> Maker:
    """Keep the small constant tensors that `make` builds, so that a call launches nothing for them.

    Callers must not write to the result, nor hand it to users.
    """

    @lru_cache(maxsize=256)
    def slot_for(*args: Hashable) -> list[Tensor]:
        return []

    @wraps(make)
    def wrapper(*args: Hashable) -> Tensor:
        if not is_eager():
            return make(*args)
        slot = slot_for(*args)
        if not slot:
            if _may_be_in_cuda_graph():
                return make(*args)
            with torch.inference_mode(False):
                slot.append(make(*args))
        tensor = slot[0]
        if tensor.is_cuda and is_capturing():
            # The graph keeps its address, so it must outlive the cache.
            _captured[id(tensor)] = tensor
        return tensor

    return cast(Maker, wrapper)


def opaque_when_compiled(name: str, fake: Callable[..., Tensor]) -> Callable[[Maker], Maker]:
    """Keep torch.compile out of a function of tensors that needs no gradient.

    That suits a long search, which unrolled would take minutes to compile and could not stop early.
    `fake` allocates a contiguous result.
    """

    def decorate(function: Maker) -> Maker:
        arguments = ", ".join(f"Tensor {p}" for p in inspect.signature(function).parameters)
        torch.library.define(f"torchpersp::{name}", f"({arguments}) -> Tensor")
        implementation = keeping_nothing(lambda *tensors: function(*tensors).contiguous())
        torch.library.impl(f"torchpersp::{name}", "default", implementation)
        torch.library.register_fake(f"torchpersp::{name}", fake)
        registered = getattr(torch.ops.torchpersp, name)

        @wraps(function)
        def wrapper(*tensors: Tensor) -> Tensor:
            hidden = is_compiling() and not needs_plain_torch()
            return (registered if hidden else function)(*(t.detach() for t in tensors))

        return cast(Maker, wrapper)

    return decorate


def outside_compiled_graphs(function: Maker) -> Maker:
    """`torch.compiler.disable`, which as a decorator would take seconds to import the compiler."""

    @wraps(function)
    def wrapper(*args: Any, **named: Any) -> Any:
        return (torch.compiler.disable(function) if is_compiling() else function)(*args, **named)

    return cast(Maker, wrapper)


def is_capturing() -> bool:
    """Whether a CUDA graph is being recorded."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def _filled(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Number by number, with no copy from the host."""
    if not isinstance(values, tuple):
        return torch.full((), values, dtype=dtype, device=device)
    if not values:
        return torch.empty(0, dtype=dtype, device=device)
    return torch.stack([_filled(part, dtype, device) for part in values])


def _on_device(values: Hashable, dtype: torch.dtype, device: torch.device) -> Tensor:
    if is_eager() and device.type != "cpu" and _may_be_in_cuda_graph():
        return _filled(values, dtype, device)
    return torch.tensor(values, dtype=dtype, device=device)


@cached_when_eager
def constant(values: Hashable, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A number, or nested tuples of numbers, as a tensor that nobody may write to."""
    return _on_device(values, dtype, device)


_given = cached_when_eager(_on_device)  # apart, so that users' numbers do not push out our own


def _frozen(values: Any) -> Hashable:
    is_row = isinstance(values, Sequence) and not isinstance(values, str)
    return tuple(map(_frozen, values)) if is_row else values


def from_numbers(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`torch.tensor` of nested lists, but a few numbers go to their device only the first time."""
    count, first = 1, values
    while isinstance(first, (list, tuple)) and first:
        count, first = count * len(first), first[0]
    if not is_eager() or type(first) not in (int, float) or count > _MOST_KEPT:
        return torch.tensor(values, dtype=dtype, device=device)
    return _given(_frozen(values), dtype, device).clone()
