"""What torch is doing with the current call: running it, transforming it, or recording it.

Every private name of torch that the package uses is here, and tests/base/test_tracing.py pins
what each one means.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._C import (
    _are_functorch_transforms_active,
    _is_any_autocast_enabled,
    _is_tracing,
    _len_torch_dispatch_stack,
    _len_torch_function_stack,
)
from torch._C._autograd import _top_saved_tensors_default_hooks
from torch._C._dynamo.guards import _empty_strided_cpu, _reinterpret_tensor  # type: ignore[attr-defined]
from torch._C._functorch import is_legacy_batchedtensor
from torch.autograd import Function, forward_ad
from torch.compiler import is_compiling
from torch.overrides import TorchFunctionMode
from torch.utils._device import DeviceContext

# Through which its C functions can be found. Windows does not look in a library's dependencies.
TORCH_LIBRARY = "torch_cpu.dll" if sys.platform == "win32" else torch._C.__file__
PLAIN_TYPES = (Tensor, torch.nn.Parameter)
Maker = TypeVar("Maker", bound=Callable[..., Tensor])

# As compiled code allocates and takes views: at a third of the cost, and unseen by autograd.
empty_on_cpu: Callable[..., Tensor] = _empty_strided_cpu  # of a shape, strides and a dtype
reinterpreted: Callable[..., Tensor] = _reinterpret_tensor  # a shape, strides and a further offset


class Observer(TorchFunctionMode):
    """Sees this thread's calls to torch and its ATen operations, and has them run as usual.

    It is no `TorchDispatchMode`, whose first use takes seconds to import the compiler.
    """

    def __enter__(self) -> "Observer":
        torch._C._push_on_torch_dispatch_stack(self)  # type: ignore[arg-type]
        return super().__enter__()

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        torch._C._pop_torch_dispatch_stack(None)


def observer() -> Any:
    """The `Observer` of this call, or None."""
    if _len_torch_dispatch_stack() != 1:
        return None
    mode = torch._C._get_dispatch_stack_at(0)
    return mode if isinstance(mode, Observer) else None


def written_by(operation: Any, args: Sequence[Any], named: dict[str, Any]) -> list[Any]:
    """The arguments that an ATen operation writes to."""
    return [
        args[n] if n < len(args) else named.get(parameter.name)
        for n, parameter in enumerate(operation._schema.arguments)
        if parameter.alias_info is not None and parameter.alias_info.is_write
    ]


def is_eager() -> bool:
    """Whether operations simply run, with at most reverse-mode autograd watching."""
    return not (
        is_compiling()
        or _are_functorch_transforms_active()
        or (_len_torch_dispatch_stack() and observer() is None)
        or _is_tracing()
        or forward_ad._current_level >= 0
    )


def plain_settings() -> tuple[object, ...] | None:
    """Those of torch that can change what a call does. None if anything watches more than autograd.

    That includes hooks on saved tensors: checkpointing needs two passes to save the same ones.
    """
    if (
        _are_functorch_transforms_active()
        or _len_torch_dispatch_stack()
        or _is_tracing()
        or forward_ad._current_level >= 0
        or _top_saved_tensors_default_hooks(True)
        or torch.is_anomaly_enabled()
    ):
        return None
    device = None
    if depth := _len_torch_function_stack():
        mode = torch._C._get_function_stack_at(0)
        if depth > 1 or type(mode) is not DeviceContext:
            return None
        device = mode.device
    return torch.is_grad_enabled(), _is_any_autocast_enabled(), torch.get_default_dtype(), device


def has_hooks(module: torch.nn.Module) -> bool:
    """Whether calling it does more than its `forward`."""
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or module._compiled_call_impl
        or "forward" in module.__dict__
        or torch.nn.modules.module._has_any_global_hook()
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


def in_memory(grad: Tensor) -> Tensor:
    """With its values at its address. Autograd may only note a sign, or that all are zero."""
    if grad._is_zerotensor():
        return torch.zeros(grad.shape, dtype=grad.dtype, device=grad.device)
    return grad.resolve_neg() if grad.is_neg() else grad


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


def observed_gradients(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], grads: Sequence[Tensor]
) -> tuple[Tensor | None, ...]:
    """`torch.autograd.grad`, which as a call to torch would hide its inside from an `Observer`."""
    return torch.autograd.graph._engine_run_backward(
        tuple(outputs), tuple(grads), False, False, tuple(inputs), True, accumulate_grad=False
    )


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
