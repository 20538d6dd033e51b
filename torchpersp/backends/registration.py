"""An operator as `torch.ops.torchpersp.*`, for torch.compile, vmap and tensor subclasses."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, Literal, get_origin

import torch
from torch import Tensor

from ..base.small_tensors import keeping_nothing
from .declaration import Args, Gradients, Out

if TYPE_CHECKING:
    from .operator import Operator

_SCHEMA_TYPES = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    bool: "bool",
    int: "int",
    float: "float",
    Literal: "str",
    Sequence[int]: "SymInt[]",
    Sequence[int] | None: "SymInt[]?",
}
# A registered operator cannot return None, so an empty tensor of this dtype stands for it.
_ABSENT = torch.int8
Packed = Tensor | tuple[Tensor, ...]  # The dispatcher takes a lone output out of its tuple.


def _packed(out: Sequence[Any]) -> Packed:
    tensors = tuple(out[0].new_empty(0, dtype=_ABSENT) if t is None else t for t in out)
    return tensors if len(tensors) > 1 else tensors[0]


def _unpacked(out: Packed) -> list[Any]:
    if isinstance(out, Tensor):
        return [out]
    return [out[0], *(None if t.dtype == _ABSENT else t for t in out[1:])]


def _mapped(out: Sequence[Tensor | None]) -> tuple[Packed, object]:
    """What a vmap rule returns, for outputs whose mapped dimension comes first."""
    return _packed(out), tuple(None if t is None else 0 for t in out) if out[1:] else 0


class Registered(Generic[Args, Out]):
    """An operator's forward and backward passes, registered with torch's dispatcher.

    Both take the backend's name, and then the operator's arguments. The backward pass then takes
    the gradient, the names of the inputs that need one, and the saved outputs.
    """

    def __init__(self, operator: "Operator[..., Args, Out]") -> None:
        self.operator, name = operator, f"torchpersp::{operator.name}"
        arguments = ", ".join(
            f"{_SCHEMA_TYPES[Literal if get_origin(kind) is Literal else kind]} {field}"
            for field, kind in operator.types.items()
        )
        results = ", ".join(["Tensor"] * len(operator.outputs))
        tags = (torch.Tag.cudagraph_unsafe,) if operator.searches else ()
        torch.library.define(name, f"(str backend, {arguments}) -> ({results})", tags=tags)
        torch.library.impl(name, "default", keeping_nothing(self._forward))
        torch.library.register_fake(name, self._fake_forward)
        torch.library.register_autograd(name, self._differentiate, setup_context=self._save)
        torch.library.register_vmap(name, self._vmap)

        schema = f"(str backend, {arguments}, Tensor grad, str needs, Tensor?[] saved) -> Tensor[]"
        torch.library.define(f"{name}_backward", schema)
        torch.library.impl(f"{name}_backward", "default", keeping_nothing(self._backward))
        torch.library.register_fake(f"{name}_backward", self._fake_backward)
        self.forward_op = getattr(torch.ops.torchpersp, operator.name).default
        self.backward_op = getattr(torch.ops.torchpersp, f"{operator.name}_backward").default

    def forward(self, backend: str, args: Args) -> Out:
        return self.operator.make_out(*_unpacked(self.forward_op(backend, *args)))

    def backward(
        self, backend: str, args: Args, saved: Sequence[Any], grad: Tensor, needs: Sequence[str]
    ) -> Gradients:
        grads = self.backward_op(backend, *args, grad, " ".join(needs), list(saved))
        return dict(zip(needs, grads))

    def _forward(self, backend: str, *values: object) -> Packed:
        return _packed(self.operator.run_forward(backend, self.operator.args_from(values)))

    def _fake_forward(self, backend: str, *values: object) -> Packed:
        return _packed(self.operator.allocate(self.operator.args_from(values)))

    def _backward(self, backend: str, *values: Any) -> list[Tensor]:
        *fields, grad, needs, saved = values
        args = self.operator.args_from(fields)
        return [*self.operator.run_backward(backend, args, saved, grad, needs.split()).values()]

    def _fake_backward(self, backend: str, *values: Any) -> list[Tensor]:
        *fields, _, needs, _ = values
        args = self.operator.args_from(fields)
        return [*self.operator.allocate_gradients(args, needs.split()).values()]

    def _save(self, ctx: Any, inputs: tuple[Any, ...], output: Packed) -> None:
        backend, *values = inputs
        out = _unpacked(output)
        ctx.mark_non_differentiable(*(t for t in out[1:] if t is not None))
        call, tensors = self.operator.call_of(values)
        call.save(ctx, backend, tensors, out)

    def _differentiate(self, ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        grads = self.operator.differentiate(ctx, grad)
        return *grads, *[None] * (len(ctx.needs_input_grad) - len(grads))

    def _vmap(
        self, info: Any, dims: Sequence[int | None], backend: str, *values: Any
    ) -> tuple[Packed, object]:
        operator, count = self.operator, info.batch_size
        args, mapped = operator.args_from(values), dict(zip(operator.fields, dims[1:]))
        spread = {
            name: t.expand(count, *t.shape) if dim is None else t.movedim(dim, 0)
            for (name, dim), t in zip(mapped.items(), args)
            if isinstance(t, Tensor)
        }
        if any(mapped[name] is not None for name in operator.shared):
            each = [args._replace(**{n: t[i] for n, t in spread.items()}) for i in range(count)]
            parts = zip(*(self.forward(backend, one) for one in each))
            return _mapped([None if p[0] is None else torch.stack(p) for p in parts])

        # Fold the mapped dimension into the batch. An indexed input is not repeated; its index is.
        own = {name: t for name, t in spread.items() if name not in operator.shared}
        items = next(t.shape[1] for name, t in own.items() if name not in operator.indexed)
        for name, index in operator.indexed.items():
            sources = own[name]
            if mapped[name] is None and name != operator.written:
                every = torch.arange(items, device=sources.device).expand(count, items)
                own[name], own[index] = sources[:1], own.get(index, every)
            elif index in own:
                firsts = sources.shape[1] * torch.arange(count, device=sources.device)
                own[index] = own[index] + firsts[:, None]
        folded = args._replace(**{name: t.flatten(0, 1) for name, t in own.items()})
        out = self.forward(backend, folded)
        each_has = items if operator.written is None else spread[operator.written].shape[1]
        return _mapped([t if t is None else t.unflatten(0, (count, each_has)) for t in out])
