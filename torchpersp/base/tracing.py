"""What torch is doing with the current call: running it, transforming it, or recording it.

Every private name of torch that the package uses is looked up here, beside what its absence costs.
tests/base/test_tracing.py pins what each one means, and runs the package without each.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import Context
from functools import reduce
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import Function, forward_ad
from torch.compiler import is_compiling, is_dynamo_compiling

PLAIN_TYPES = (Tensor, torch.nn.Parameter)
Maker = TypeVar("Maker", bound=Callable[..., Tensor])


def _private(path: str, otherwise: Any = None) -> Any:
    """What a dotted path names inside torch, or `otherwise` if this version lacks it."""
    try:
        return reduce(getattr, path.split("."), torch)
    except AttributeError:
        return otherwise


def _empty_strided_cpu(shape: Sequence[int], strides: Sequence[int], dtype: torch.dtype) -> Tensor:
    return torch.empty_strided(shape, strides, dtype=dtype, device="cpu")


# Without this, allocating a small result takes three times as long.
empty_on_cpu = _private("_C._dynamo.guards._empty_strided_cpu", _empty_strided_cpu)
# Without these two, the kernels raise under torch.func, or vmap takes the slower reference.
_in_transform = _private("_C._are_functorch_transforms_active", lambda: False)
_transforms = _private("_C._functorch.get_interpreter_stack")
# Without this, a backward pass with `is_grads_batched` raises.
_is_batched = _private("_C._functorch.is_legacy_batchedtensor", lambda _: False)
# Without this, a dispatch mode such as a counter of operations does not see the kernels.
_dispatch_modes = _private("_C._len_torch_dispatch_stack", lambda: 0)
# Without this, the public function answers in three times the time.
_is_tracing = _private("_C._is_tracing", torch.jit.is_tracing)
# Without this, any tensor might carry a tangent, so every call takes the reference.
_KNOWS_DUAL_LEVEL = _private("autograd.forward_ad._current_level") is not None
# Without this, torch.compile before torch 2.12 is taken for an export, and gets the reference.
_KNOWS_EXPORT = _private("compiler._is_exporting_flag") is not None
# Without this, the kernels refuse a gradient of zeros that has no memory, such as that of `sgn`.
_is_zero = _private("Tensor._is_zerotensor", lambda _: False)
# Without these two, checkpointing forgets a `use_backend` block that has ended.
nodes_made = _private("_C._autograd._get_sequence_nr", lambda: 0)
_current_node = _private("_C._current_autograd_node", lambda: None)
# Without these two, a `use_backend` block can reach another thread's checkpointed pass on a GPU.
_is_stashed = _private("_C._is_key_in_tls")
_stashed = _private("_C._get_obj_in_tls")
# Without these two, the reference cannot replace a faulty backward kernel in compiled code.
_excluding = _private("_C._SetExcludeDispatchKeyGuard")
_AUTOGRAD = _private("_C.DispatchKey.AutogradFunctionality")
# Without this, an exported program masks invalid vertices instead of raising, as ONNX does. Only
# exported programs use it, since it fails under vmap, and on a GPU it ruins the context.
assert_in_graph = _private("_assert_async", lambda ok, message: None)
# This tells a compiler a fact about a number that was read from a tensor. Without it,
# `rectify_lines` needs `max_width` to be compiled.
assume = _private("_check", lambda condition: None)
# Torch's C functions are found through this library. Windows does not search dependencies.
TORCH_LIBRARY = "torch_cpu.dll" if sys.platform == "win32" else torch._C.__file__


def is_eager() -> bool:
    """Whether operations simply run, with at most reverse-mode autograd watching."""
    return not (
        is_dynamo_compiling()  # Every other compiler or exporter sets a dispatch mode.
        or _in_transform()
        or _dispatch_modes()
        or _is_tracing()
        or not _KNOWS_DUAL_LEVEL
        or forward_ad._current_level >= 0
    )


def is_recording_for_export() -> bool:
    """Whether the graph being recorded has to run without this package."""
    exports = torch.compiler._is_exporting_flag if _KNOWS_EXPORT else torch.compiler.is_exporting()
    return exports or (not is_compiling() and _is_tracing())


def refuse_export(name: str) -> None:
    """Raise if a search is being exported, which would take minutes or freeze it to one input."""
    if is_recording_for_export():
        raise RuntimeError(
            f"{name} cannot be exported or traced, since its steps depend on the values; "
            "call it on the exported model's output"
        )


def needs_plain_torch(may_export: bool = False) -> bool:
    """Whether a registered operator would give a wrong derivative, or could not be exported.

    `may_export` allows one in a program of `torch.export`, but not in ONNX or in a trace.
    """
    if not _KNOWS_DUAL_LEVEL or forward_ad._current_level >= 0:
        return True
    if is_recording_for_export():
        return not may_export or not is_compiling() or torch.onnx.is_in_onnx_export()
    if not _in_transform():
        return False
    if is_compiling() or _transforms is None:
        return True
    return any(level.key().name != "Vmap" for level in _transforms())


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode autograd is at work."""
    return _in_transform() or not _KNOWS_DUAL_LEVEL or forward_ad._current_level >= 0


def is_batched(grad: Tensor) -> bool:
    """Whether a backward pass is being run for many gradients at once."""
    return _in_transform() or _is_batched(grad)


def in_memory(grad: Tensor) -> Tensor:
    """The gradient with real storage. Autograd can pass a tensor of zeros that has none."""
    return torch.zeros(grad.shape, dtype=grad.dtype, device=grad.device) if _is_zero(grad) else grad


def node_in_backward() -> int | None:
    """The number that `nodes_made` gave to the node whose backward pass is running, if any."""
    node = _current_node()
    return node._sequence_nr() if hasattr(node, "_sequence_nr") else None


def context_of_backward() -> Context | None:
    """The context variables of the thread that started the running backward pass, if known."""
    is_known = _is_stashed is not None and _stashed is not None and _is_stashed("context")
    return _stashed("context") if is_known else None


def direct_apply(function: type[Function]) -> Callable[..., Tensor]:
    """`function.apply` without its Python wrapper, which only serves torch.func."""
    return getattr(super(Function, function), "apply", function.apply)


@contextmanager
def recording_gradients() -> Iterator[None]:
    """Grad mode, even inside a registered operator, where the dispatcher has switched it off."""
    is_known = _excluding is not None and _AUTOGRAD is not None
    with _excluding(_AUTOGRAD, False) if is_known else nullcontext(), torch.enable_grad():
        yield


def can_read(tensor: Tensor) -> bool:
    """Whether Python may branch on the tensor's values. On an accelerator that synchronises."""
    return is_eager() and type(tensor) in PLAIN_TYPES and not tensor.is_meta


def is_free_to_read(tensor: Tensor) -> bool:
    """Whether Python may branch on the tensor's values without waiting for a device."""
    return tensor.is_cpu and can_read(tensor)


def widened(tensor: Tensor) -> Tensor:
    """The tensor in float64, as the kernels compute geometry, unless the device or exporter lacks
    it.
    """
    return tensor if tensor.is_mps or is_recording_for_export() else tensor.double()


def is_capturing() -> bool:
    """Whether a CUDA graph is being recorded."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()
