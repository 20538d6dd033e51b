"""What torch is doing with the current call: running it, transforming it, or recording it.

Every private name of torch that the package uses is here, and tests/base/test_tracing.py pins
what each one means.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active, _is_tracing, _len_torch_dispatch_stack
from torch._C._functorch import is_legacy_batchedtensor
from torch.autograd import Function, forward_ad
from torch.compiler import is_compiling

TORCH_LIBRARY = torch._C.__file__  # through which its C functions can be found
PLAIN_TYPES = (Tensor, torch.nn.Parameter)
Maker = TypeVar("Maker", bound=Callable[..., Tensor])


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


def is_capturing() -> bool:
    """Whether a CUDA graph is being recorded."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()
