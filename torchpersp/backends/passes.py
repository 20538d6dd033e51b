"""Preparing an operator's two passes, for tensors of given shapes, strides, dtypes and devices.

Kernels take one axis of items. A call's tensors may have any batch shape, and broadcast. Preparing
works out the strides with which the kernels then see them, so that running needs no views.
"""

from collections.abc import Sequence
from functools import cache
from itertools import compress
from typing import Any, NamedTuple

from torch import Tensor

from ..base.batches import Shape, count_of
from ..base.specs import dense_strides
from . import cpu
from .declaration import Declaration, Launchers
from .host import OnHost
from .preparing import Described, cached, specs_of
from .selection import ON_HOST, TRITON_IF_SOUND
from .steps import Pass, in_order
from .triton.guard import Guarded


class Batching(NamedTuple):
    """How a call's batch dimensions are flattened into one axis of items."""

    batch: Shape
    ranks: Sequence[int]
    """For each tensor, how many of its last dimensions belong to one item."""

    def of_inputs(self, operator: Declaration, tensors: Sequence[Any]) -> list[Shape | None]:
        """The batch shape that each input is broadcast to, or None for one used as it is."""
        batches: list[Shape | None] = [self.batch] * len(self.ranks)
        for name in operator.shared:
            batches[operator.tensors.index(name)] = None
        for name, index in operator.indexed.items():
            if tensors[operator.tensors.index(index)] is not None:
                n = operator.tensors.index(name)
                batches[n] = tensors[n].shape[: tensors[n].ndim - self.ranks[n]]
        return batches

    def of_outputs(self, operator: Declaration, of_inputs: Sequence[Any]) -> Shape:
        written = operator.written
        return self.batch if written is None else of_inputs[operator.tensors.index(written)]


class _NeedsCopy(Exception):
    """A tensor's batch dimensions cannot be flattened to one stride without a copy."""


def _as_items(spec: Any, batch: Shape | None, rank: int) -> Any:
    """The spec that `to_items` would return for such a tensor."""
    if spec is None or batch is None:
        return spec
    lead = spec.ndim - rank
    if lead == 1 and spec.shape[0] == batch[0]:
        return spec
    step, count = 0, 1
    for axis in range(len(batch) - 1, -1, -1):
        stride = spec.strides[axis] if lead and spec.shape[axis] != 1 else 0
        if count == 1:
            step = stride
        elif batch[axis] != 1 and stride != step * count:
            raise _NeedsCopy
        count *= batch[axis]
    return spec.new_empty_strided((count, *spec.shape[lead:]), (step, *spec.strides[lead:]))


def _from_items(spec: Any, batch: Shape | None) -> Any:
    if spec is None or batch is None or len(batch) == 1:
        return spec
    strides = (*dense_strides(batch, spec.strides[0]), *spec.strides[1:])
    return spec.new_empty_strided((*batch, *spec.shape[1:]), strides)


@cache
def launchers(operator: Declaration, backend: str) -> Launchers:
    if backend == "cpu":
        return cpu.launchers(operator)
    if backend == ON_HOST:
        return OnHost(operator)
    return Guarded(operator, may_fall_back=backend == TRITON_IF_SOUND)


@cached  # Calls that differ only in their options, such as the output's size, share this result.
def _inputs(
    operator: Declaration, batching: Batching | None, described: Described
) -> tuple[Sequence[Any], Sequence[Shape | None], Shape | None]:
    """The inputs' specs with one batch axis, their batch shapes, and the outputs' batch shape."""
    specs = specs_of(described)
    for name, spec in zip(operator.tensors, specs):
        if spec is None and operator.types[name] is Tensor:
            raise TypeError(f"{operator.name} needs a tensor for {name}")
    if batching is None:
        return specs, [None] * len(specs), None
    batches = batching.of_inputs(operator, specs)
    items = tuple(map(_as_items, specs, batches, batching.ranks))
    return items, batches, batching.of_outputs(operator, batches)


def forward_pass(
    operator: Declaration,
    batching: Batching | None,
    options: tuple[Any, ...],
    backend: str,
    described: Described,
) -> tuple[Pass, tuple[Any, ...]] | None:
    """Prepare the forward pass. Return it with the specs of its outputs.

    The result is None if the backend has no kernel for this call, or a tensor must first be copied.
    """
    try:
        inputs, _, batch = _inputs(operator, batching, described)
    except _NeedsCopy:
        return None
    args = operator.args_from((*inputs, *options))
    if not has_kernel(operator, backend, args):
        return None
    out = operator.allocate(args)
    steps = launchers(operator, backend).forward(args, out)
    results = tuple([_from_items(spec, batch) for spec in out])
    return in_order(steps, inputs, [*zip(out, results)]), results


@cached
def backward_pass(
    operator: Declaration,
    batching: Batching | None,
    options: tuple[Any, ...],
    backend: str,
    described: Described,
    needs: tuple[bool, ...],
) -> Pass | None:
    """Prepare the backward pass, which takes the inputs, the saved outputs and the result's
    gradient.

    The gradient of an input that was broadcast has the whole batch shape, and autograd sums it. The
    result is None if the kernels lack one of the gradients, or a tensor must first be copied.
    """
    names = list(compress(operator.tensors, needs))
    if not operator.without_kernel.isdisjoint(names):
        return None
    specs, count = specs_of(described), len(needs)
    try:
        inputs, batches, batch = _inputs(operator, batching, described[:count])
        *saved, grad = [s and _as_items(s, batch, s.ndim - len(batch or ())) for s in specs[count:]]
    except _NeedsCopy:
        return None
    args = operator.args_from((*inputs, *options))
    written = operator.allocate(args)
    for given, spec in zip((*saved, grad), (*operator.to_save(written), written[0])):
        if (given and (given.shape, given.dtype)) != (spec and (spec.shape, spec.dtype)):
            raise ValueError(
                f"an input of {operator.name} has changed its shape or dtype since the forward "
                "pass; change it only after the backward pass"
            )
    grads = operator.allocate_gradients(args, names)
    steps = launchers(operator, backend).backward(args, operator.saved_from(saved), grad, grads)
    out = [grads.get(name) for name in operator.tensors]
    results = []
    for spec, items, whole in zip(specs, out, batches):
        if items is not None and whole is not None:
            own = spec.shape[: spec.ndim - items.ndim + 1]
            # Keeping the input's own shape spares autograd a sum.
            whole = own if count_of(own) == len(items) else whole
        results.append((items, _from_items(items, whole)))
    return in_order(steps, [*inputs, *saved, grad], results)


def has_kernel(operator: Declaration, backend: str, args: Any) -> bool:
    kernel = operator.kernels.get({TRITON_IF_SOUND: "triton", ON_HOST: "cpu"}.get(backend, backend))
    return kernel is not None and kernel.when(args)
