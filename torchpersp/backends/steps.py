"""A pass of an operator as a list of steps: launches of kernels, and a few tensor operations.

A backend's `forward` and `backward` are given specs, and yield the steps. They run once for each
combination of specs and options. The steps then run in every call, on that call's tensors.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias, cast

import torch
from torch import Tensor

from ..base.specs import Spec, is_dense


class Step(NamedTuple):
    run: Callable[..., object]
    """Takes a tensor for each of `uses`.

    Each has its spec's memory, but maybe other batch dimensions.
    """
    uses: Sequence[Any]
    """The specs of the tensors. One that is neither an argument nor an output is scratch memory."""


Steps: TypeAlias = Iterator[Step]
Tensors: TypeAlias = Sequence[Tensor | None]
# A pass takes the inputs, and returns the outputs.
Pass: TypeAlias = Callable[[Tensors], list[Any]]
_nothing = type(None)  # Calling this returns None.


def _picker(places: Sequence[int]) -> Callable[[Sequence[Any]], Sequence[Any]]:
    return itemgetter(*places) if len(places) > 1 else itemgetter(slice(places[0], places[0] + 1))


def in_order(
    steps: Iterable[Step], given: Sequence[Any], results: Sequence[tuple[Any, Any]] = ()
) -> Pass:
    """A function of the `given` tensors that allocates, runs the steps, and returns the results.

    Each result is a pair of specs: the one that the steps refer to, and the one to allocate.
    """
    specs = [*given, *[known for known, _ in results]]
    makers = [_nothing if spec is None else spec.maker() for _, spec in results]
    places, returned = {spec: n for n, spec in enumerate(specs)}, slice(len(given), len(specs))
    picked = []
    for step in steps:
        for spec in step.uses:
            if spec not in places:
                places[spec] = len(given) + len(makers)
                makers.append(spec.maker())
        picked.append((step.run, _picker([places[spec] for spec in step.uses])))

    def run(tensors: Tensors) -> list[Any]:
        every = [*tensors]
        for make in makers:
            every.append(make())
        for function, pick in picked:
            function(*pick(every))
        return every[returned]

    return run


def replaced(value: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    """The value with `change` applied to each instance of `kind`, also inside named tuples and
    dicts.
    """
    if isinstance(value, kind):
        return change(value)
    if isinstance(value, dict):
        return {name: replaced(part, kind, change) for name, part in value.items()}
    if hasattr(value, "_fields"):
        return value._make([replaced(part, kind, change) for part in value])
    return value


def specs_in(*values: Any) -> list[Any]:
    found: list[Any] = []
    for value in values:
        replaced(value, Spec, found.append)
    return found


def in_torch(function: Callable[..., object], *values: Any) -> Step:
    """A step that calls `function` with these values, but with a tensor in place of each spec."""

    def run(*tensors: Tensor) -> None:
        remaining = iter(tensors)
        function(*[replaced(v, Spec, lambda spec: spec.view_of(next(remaining))) for v in values])

    return Step(run, specs_in(*values))


def run_once(launcher: Callable[..., Iterable[Step]], *values: Any) -> None:
    """Prepare a backend's `forward` or `backward` for these very tensors, and run it."""
    tensors: dict[Spec, Tensor] = {}

    def described(tensor: Tensor) -> Spec:
        tensors[spec := Spec.of(tensor)] = tensor
        return spec

    steps = launcher(*[replaced(value, Tensor, described) for value in values])
    in_order(steps, list(tensors))([*tensors.values()])


def copying(source: Tensor, target: Tensor) -> Step:
    to, of = cast(Spec, target).view_of, cast(Spec, source).view_of
    return Step(lambda a, b: to(a).copy_(of(b)), [target, source])


def zeroing(target: Tensor) -> Step:
    return Step(Tensor.zero_, [target])


def summing(parts: Tensor, axes: list[int], target: Tensor) -> Step:
    to, of = cast(Spec, target).view_of, cast(Spec, parts).view_of
    return Step(lambda a, b: torch.sum(of(b), axes, out=to(a)), [target, parts])


class Staging:
    """Temporary copies of tensors that a kernel cannot read or write as they are.

    Each method returns the tensor itself if no copy is needed. `around` adds the steps that copy in
    and out.
    """

    def __init__(self) -> None:
        self.before: list[Step] = []
        self.after: list[Step] = []

    def read(self, tensor: Any, dtype: torch.dtype | None = None, suits: bool = True) -> Any:
        """An input in `dtype`.

        If `suits` is false, its strides will not do, and it is made contiguous.
        """
        if tensor is None or (suits and dtype in (None, tensor.dtype)):
            return tensor
        copy = tensor.new_empty(tensor.shape, dtype)
        self.before.append(copying(tensor, copy))
        return copy

    def dense(self, tensor: Any) -> Any:
        """A contiguous input, for a kernel that takes no strides."""
        return tensor and self.read(tensor, suits=is_dense(tensor))

    def written(self, tensor: Any, dtype: torch.dtype) -> Any:
        """An output, for a kernel that writes `dtype`."""
        if tensor is None or tensor.dtype == dtype:
            return tensor
        copy = tensor.new_empty_strided(tensor.shape, tensor.stride(), dtype)
        self.after.append(copying(copy, tensor))
        return copy

    def added_to(self, tensor: Any, dtype: torch.dtype) -> Any:
        """A zeroed output, for a kernel that accumulates values of `dtype`."""
        sums = self.written(tensor, dtype)
        if sums is not None:
            self.before.append(zeroing(sums))
        return sums

    def in_parts(self, tensor: Any, parts: int) -> Any:
        """An output for a kernel that writes `parts` partial sums for each item, which are then
        added.
        """
        if tensor is None or parts == 1:
            return tensor
        sums = tensor.new_empty((len(tensor), parts, *tensor.shape[1:]))
        self.after.append(summing(sums, [1], tensor))
        return sums

    def around(self, *steps: Step) -> Steps:
        return iter((*self.before, *steps, *self.after))
