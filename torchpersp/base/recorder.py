"""Watches the general path, and writes down its allocations, launches and checks.

Every tensor is a view of a *buffer*: an argument, or something that an operation made. Views are
therefore worked out here, once. Any other tensor is a constant. Whatever cannot be repeated safely
sets `refusal`, and the call goes on as if unwatched.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor

from .program import Program
from .tracing import Observer, empty_on_cpu, observer, reinterpreted, written_by

_MOST_OPERATIONS = 48  # of torch's own; the engine runs a long backward pass faster than Python
_aten = torch.ops.aten
_ALLOCATIONS = (
    *(_aten.empty, _aten.empty_like, _aten.empty_strided),
    *(_aten.new_empty, _aten.new_empty_strided),
)
_UNREPEATABLE = {
    torch.Tag.dynamic_output_shape,
    torch.Tag.inplace_view,
    torch.Tag.nondeterministic_seeded,
}
_HIDDEN_READS = (Tensor.numpy, Tensor.__array__, Tensor.data_ptr, Tensor.__dlpack__)


class _Buffer(NamedTuple):
    name: str
    layout: tuple[Sequence[int], Sequence[int]] | None  # None if autograd may be watching it
    offset: int


def _layout(tensor: Tensor) -> tuple[tuple[int, ...], tuple[int, ...]]:
    return tuple(tensor.shape), tensor.stride()


def stand_in(tensor: Tensor) -> Tensor:
    """The same memory as a storage of its own, so that arguments which share one stay apart."""
    with torch.inference_mode(False):
        alias = torch.empty(0, dtype=tensor.dtype, device=tensor.device)
        return alias.set_(tensor.untyped_storage()[:], tensor.storage_offset(), *_layout(tensor))


class Recorder(Observer):
    def __init__(self) -> None:
        self.refusal: str | None = None
        self.is_paused = False
        self.program, self.launches, self._operations = Program([]), 0, 0
        # By storage and dtype. Nothing is kept alive for longer than it would have been.
        self._buffers: WeakKeyDictionary[Any, dict[torch.dtype, _Buffer]] = WeakKeyDictionary()
        self._own: WeakSet[Any] = WeakSet()
        self._numbers = count()

    def begin(self, known: Sequence[str], given: Sequence[Tensor]) -> None:
        """A program of some earlier buffers, and then of new ones."""
        self.program = Program([*known, *map(self._add_buffer, given)])
        self.launches = self._operations = 0

    def _add_buffer(self, tensor: Tensor) -> str:
        name, layout = f"t{next(self._numbers)}", None if tensor.requires_grad else _layout(tensor)
        buffer = _Buffer(name, layout, int(tensor.storage_offset()))
        self._buffers.setdefault(tensor.untyped_storage(), {})[tensor.dtype] = buffer
        return name

    def buffer_of(self, tensor: Tensor) -> _Buffer | None:
        return self._buffers.get(tensor.untyped_storage(), {}).get(tensor.dtype)

    def is_own(self, tensor: Tensor) -> bool:
        """Whether its memory is new in each call."""
        return tensor.untyped_storage() in self._own

    def text_of(self, value: Any, only_address: bool = False) -> str:
        """An expression for it. With `only_address`, any tensor that starts there will do."""
        if isinstance(value, (list, tuple)) and not hasattr(value, "_fields"):
            return "(" + "".join(f"{self.text_of(part, only_address)}, " for part in value) + ")"
        if value is None or type(value) in (int, bool):
            return repr(value)
        if not isinstance(value, Tensor) or (buffer := self.buffer_of(value)) is None:
            return self.program.constant(value)
        if buffer.name not in self.program.buffers or value.is_neg():
            self.refusal = "it uses a tensor that cannot be made again"
        offset = value.storage_offset() - buffer.offset
        if offset == 0 and (only_address or buffer.layout == _layout(value)):
            return buffer.name
        shape, strides = _layout(value)
        view = self.program.constant(reinterpreted)
        return f"{view}({buffer.name}, {shape}, {strides}, {offset})"

    def add_launch(self, launch: Callable[..., Any], args: Sequence[Any]) -> None:
        """Of a kernel that takes tensors only for their addresses."""
        self._add_launch(launch, [self.text_of(value, only_address=True) for value in args])

    def add_launch_at(self, launch: Callable[..., Any], tensors: Sequence[Tensor]) -> None:
        """Of one that takes the addresses themselves."""
        self._add_launch(launch, [f"{self.text_of(t, True)}.data_ptr()" for t in tensors])

    def _add_launch(self, launch: Callable[..., Any], args: Sequence[str]) -> None:
        self.launches += 1
        self.program.add(f"{self.program.constant(launch)}({', '.join(args)})")

    @contextmanager
    def pausing(self) -> Iterator[None]:
        before, self.is_paused = self.is_paused, True
        try:
            yield
        finally:
            self.is_paused = before

    def _is_listening(self) -> bool:
        return not self.is_paused and self.refusal is None

    def _add_check(self, text: str, value: Any) -> None:
        self.program.add(f"if {text} != {self.program.constant(value)}: return None")

    def __torch_function__(
        self, function: Any, types: Any, args: Sequence[Any] = (), named: Any = None
    ) -> Any:
        if self._is_listening():
            if function is Tensor.tolist:
                with self.pausing():
                    if self.buffer_of(args[0]) is not None:
                        self._add_check(f"{self.text_of(args[0])}.tolist()", function(*args))
                    return function(*args)
            if function in _HIDDEN_READS:
                self.refusal = "it reads values in a way that cannot be checked"
        return function(*args, **named or {})

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Sequence[Any] = (), named: Any = None
    ) -> Any:
        result = operation(*args, **named or {})
        if self._is_listening():
            with self.pausing():
                self._add_operation(operation, args, named or {}, result)
        return result

    def _add_operation(
        self, operation: Any, args: Sequence[Any], named: dict[str, Any], result: Any
    ) -> None:
        results = list(result) if isinstance(result, (list, tuple)) else [result]
        written = [t for t in written_by(operation, args, named) if t is not None]
        tensors = [t for t in results if isinstance(t, Tensor)]
        if not _UNREPEATABLE.isdisjoint(operation.tags) or not all(map(self.is_own, written)):
            self.refusal = f"{operation} cannot be repeated"
            return
        given = {t.untyped_storage(): t for t in (*args, *named.values()) if isinstance(t, Tensor)}

        def is_view(tensor: Tensor) -> bool:
            base = given.get(tensor.untyped_storage())
            return base is not None and bool(self.buffer_of(tensor) or not self.buffer_of(base))

        if tensors and not written and all(map(is_view, tensors)):
            return
        if operation.overloadpacket in _ALLOCATIONS:
            call = self._allocation(result)
        else:
            keywords = (f"{name}={self.text_of(value)}" for name, value in named.items())
            parts = ", ".join([*map(self.text_of, args), *keywords])
            call = f"{self.program.constant(operation.op)}({parts})"
            self._operations += 1
            if self._operations > _MOST_OPERATIONS:
                self.refusal = "it is mostly torch's own operations"
        if not tensors and not written:
            return self._add_check(call, result)
        names = []
        for tensor in results:
            is_new = isinstance(tensor, Tensor) and self.buffer_of(tensor) is None
            names.append(self._add_buffer(tensor) if is_new else "_")
            if is_new and tensor.untyped_storage() not in given:
                self._own.add(tensor.untyped_storage())
        targets = ", ".join(names) + ("," if isinstance(result, (list, tuple)) else "")
        self.program.add(f"{targets} = {call}", names, has_effect=bool(written))

    def _allocation(self, tensor: Tensor) -> str:
        (shape, strides), constant = _layout(tensor), self.program.constant
        if tensor.is_cpu:
            return f"{constant(empty_on_cpu)}({shape}, {strides}, {constant(tensor.dtype)})"
        kind = f"dtype={constant(tensor.dtype)}, device={constant(tensor.device)}"
        return f"{constant(torch.empty_strided)}({shape}, {strides}, {kind})"


def active_recorder() -> Recorder | None:
    """The one that a launch must tell of itself, since torch does not see launches."""
    recorder = observer()
    return recorder if recorder is not None and recorder._is_listening() else None


@contextmanager
def unrecorded() -> Iterator[None]:
    """For work that later calls need not repeat."""
    if (recorder := active_recorder()) is None:
        yield
    else:
        with recorder.pausing():
            yield


def refuse_plan(reason: str) -> None:
    """For a side effect, which later calls must have too."""
    if not torch.compiler.is_compiling() and (recorder := active_recorder()) is not None:
        recorder.refusal = reason
