"""The GPU kernels' self-check, or *guard*.

Before a Triton kernel's first use on a device, the guard runs it on a small example and compares it
with the reference. Triton compiles one binary for each set of options, so the example must have the
caller's options, and each *verdict* is for one operator, direction, device and kind of arguments.

A kernel that fails to compile or gives other numbers is replaced by the reference, with one
warning; if the backend was forced, it is an error. Any other error, such as running out of memory,
passes through and leaves no verdict.
"""

import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from ...base.specs import Spec
from ...base.tracing import is_capturing
from ..declaration import Args, Declaration, Gradients
from ..layout import in_layout, memory_format, moved
from ..steps import Pass, Step, Steps, in_order, in_torch, run_once
from . import module_of, why_unsuited

Tensors = TypeVar("Tensors", bound=NamedTuple)
Kernel = Callable[[], Pass]
_TENSORS = Tensor, Spec
# This is relative to the largest value. A faulty kernel is far off, and the tests are stricter.
_TOLERANCE = 1e-3
# Blended values of these dtypes may be one level apart.
_ROUNDED = (torch.uint8, torch.uint16, torch.int16)


class Key(NamedTuple):
    kernel: str
    device: torch.device
    traits: str  # The kind of arguments is kept as text, since Python caches the hash of a string.


# Each value says why a kernel failed, or is None if it passed.
verdicts: dict[Key, str | None] = {}
_warned: set[Hashable] = set()


def _form(operator: Declaration, name: str, value: object) -> Hashable:
    """The part of an argument's shape, or of an option's value, that can select another binary."""
    if isinstance(value, _TENSORS):
        return tuple(value.shape[1:]) if name in operator.specialised_on else value.ndim
    if isinstance(value, float) or name in operator.follow_sizes:
        # No kernel is compiled for a float's value, which a training schedule may keep changing.
        return float
    return len(value) if isinstance(value, (list, tuple)) else value


def _has_channels_last(value: object) -> bool:
    is_image = isinstance(value, _TENSORS) and value.ndim in (4, 5)
    return is_image and memory_format(cast(Tensor, value)) != torch.contiguous_format


def _stored_like(small: Tensor, given: Any) -> Tensor:
    if not given.is_floating_point() and small.is_floating_point():
        small = small.nan_to_num(0, 0, 0).long()
    if small.ndim in (4, 5):
        small = in_layout(small, memory_format(given))
    return small.to(given.dtype)


def example_like(operator: Declaration[..., Args, Tensors], args: Args) -> Args:
    """One of the operator's examples, made to take the same path through a kernel as `args`."""
    sized = [name for name, a in args._asdict().items() if isinstance(a, (*_TENSORS, list, tuple))]
    sized += operator.follow_sizes

    def alike(example: Args, names: Iterable[str]) -> list[bool]:
        forms = [[_form(operator, n, getattr(a, n)) for n in names] for a in (example, args)]
        return [ours == theirs for ours, theirs in zip(*forms)]

    with torch.device("cpu"):
        fitting = [
            example
            for example in operator.examples()
            if all(alike(example, [*sized, *operator.tried_with]))
        ]
    fitting = [e for e in fitting if operator.variant(e) == operator.variant(args)] or fitting
    nearest = max(fitting, key=lambda example: sum(alike(example, operator.fields)))
    # Without an index, there must be one image for each item.
    for name, index in operator.indexed.items():
        if getattr(args, index) is None and (picks := getattr(nearest, index)) is not None:
            nearest = nearest._replace(**{name: getattr(nearest, name)[picks]})
    example = operator.args_from(
        _stored_like(small, given)
        if isinstance(given, _TENSORS)
        else small
        if name in sized
        else given
        for name, small, given in zip(operator.fields, nearest, args)
    )
    with torch.device("cpu"):
        return operator.as_variant(example, operator.variant(args))


def _agree(ours: Iterable[Tensor | None], expected: Iterable[Tensor | None]) -> bool:
    for found, wanted in zip(ours, expected):
        if found is None or wanted is None:
            continue
        tolerance = 1.0 if wanted.dtype in _ROUNDED else 0.0
        if wanted.is_floating_point():
            share = max(_TOLERANCE, 4 * torch.finfo(wanted.dtype).eps)
            tolerance = share * float(wanted.nan_to_num(0, 0, 0).abs().max())
        if not torch.allclose(found.cpu().double(), wanted.double(), 0, tolerance, equal_nan=True):
            return False
    return True


class _CannotCompile(Exception):
    pass


def _prepared_when_needed(steps: Callable[[], list[Step]], uses: Sequence[Spec]) -> Kernel:
    """Delay the preparing of steps, which compiles and may fail, until the guard can catch that."""
    return cache(lambda: in_order(steps(), uses))


class Guarded:
    """An operator's Triton launchers, behind the guard."""

    def __init__(self, operator: Declaration, may_fall_back: bool) -> None:
        self.operator, self.may_fall_back = operator, may_fall_back

    def _compiled(self, direction: str, *values: Any) -> list[Step]:
        """Compile the operator's `forward` or `backward`, and return its steps."""
        try:
            return list(getattr(module_of(self.operator.name), direction)(*values))
        except Exception as error:
            if isinstance(error, MemoryError) or "out of memory" in str(error):
                raise
            raise _CannotCompile(f"{type(error).__name__}: {error}") from error

    def forward(self, args: NamedTuple, out: NamedTuple) -> Steps:
        operator, device = self.operator, out[0].device

        def trial() -> bool:
            example = example_like(operator, args)
            return _agree(self._run_example(example, device), operator.by_reference(example))

        key, reference = self._key(operator.name, device, args), in_torch(self._fill, args, out)
        kernel = _prepared_when_needed(lambda: self._compiled("forward", args, out), reference.uses)

        def run(*tensors: Tensor) -> None:
            if not self._ran(key, trial, kernel, tensors):
                reference.run(*tensors)

        yield Step(run, reference.uses)

    def backward(
        self, args: NamedTuple, saved: NamedTuple, grad: Tensor, grads: Gradients
    ) -> Steps:
        operator, device, needs = self.operator, grad.device, list(grads)

        def trial() -> bool:
            example = example_like(operator, args)
            out, there = self._run_example(example, device), moved(example, device)
            seed = torch.arange(out[0].numel(), device="cpu").cos().view(out[0].shape)
            found = operator.allocate_gradients(there, needs)
            kept = operator.saved_from(operator.to_save(out))
            given = there, kept, seed.to(device, grad.dtype), found
            run_once(partial(self._compiled, "backward"), *given)
            expected = operator.reference_gradients(example, seed.to(grad.dtype), needs)
            return _agree(found.values(), expected.values())

        is_unordered = not grads.keys().isdisjoint(operator.kernels["triton"].unordered(args))
        forward_key = self._key(operator.name, device, args)
        key = self._key(f"{operator.name}_backward", device, args, needs)
        reference = in_torch(self._fill_gradients, args, saved, grad, grads)
        kernel = _prepared_when_needed(
            lambda: self._compiled("backward", args, saved, grad, grads), reference.uses
        )

        def run(*tensors: Tensor) -> None:
            # The backward kernels read outputs that only the forward kernel writes.
            may_run = verdicts.get(forward_key, "untried") is None
            if is_unordered and torch.are_deterministic_algorithms_enabled():
                may_run = False
            if not may_run or not self._ran(key, trial, kernel, tensors):
                reference.run(*tensors)

        yield Step(run, reference.uses)

    def _fill(self, args: NamedTuple, out: NamedTuple) -> None:
        with torch.no_grad():
            for tensor, values in zip(out, self.operator.by_reference(args)):
                if tensor is not None:
                    tensor.fill_(torch.nan) if values is None else tensor.copy_(values)

    def _fill_gradients(
        self, args: NamedTuple, saved: NamedTuple, grad: Tensor, grads: Gradients
    ) -> None:
        with torch.no_grad():
            for name, values in self.operator.reference_gradients(args, grad, list(grads)).items():
                grads[name].copy_(values)

    def _run_example(self, example: NamedTuple, device: torch.device) -> NamedTuple:
        example = moved(example, device)
        out = self.operator.allocate(example)
        run_once(partial(self._compiled, "forward"), example, out)
        return out

    def _key(
        self, kernel: str, device: torch.device, args: NamedTuple, needs: Sequence[str] = ()
    ) -> Key:
        traits = [
            (
                _form(self.operator, name, value),
                getattr(value, "dtype", None),
                _has_channels_last(value),
            )
            for name, value in zip(self.operator.fields, args)
        ]
        return Key(kernel, device, repr((*traits, self.operator.variant(args), *needs)))

    def _ran(
        self, key: Key, trial: Callable[[], bool], kernel: Kernel, tensors: Sequence[Tensor]
    ) -> bool:
        """Run the kernel if it passes its check.

        False tells the caller to run the reference instead.
        """
        if key not in verdicts and is_capturing():
            self._give_up(
                f"torchpersp's Triton kernel {key.kernel} must check itself before its first use, "
                "which it cannot do while a CUDA graph is captured; run the same step once before",
                (key.kernel, "capture"),
            )
            return False
        cause = None
        try:
            if key not in verdicts:
                verdicts[key] = why_unsuited(key.device) or _why_wrong(trial)
            launch = kernel() if verdicts[key] is None else None
        except _CannotCompile as error:
            verdicts[key], launch, cause = str(error), None, error.__cause__
        if launch is not None:
            launch(tensors)
            return True
        failure = f"torchpersp's Triton kernel {key.kernel} failed on {key.device}"
        subject = "any" if why_unsuited(key.device) else key.kernel
        self._give_up(f"{failure} ({verdicts[key]})", (subject, key.device), cause)
        return False

    def _give_up(self, why: str, subject: Hashable, cause: BaseException | None = None) -> None:
        """Raise if the backend was forced. Otherwise warn, once for each subject."""
        if not self.may_fall_back:
            raise RuntimeError(f"{why}; without use_backend, the reference stands in") from cause
        if subject not in _warned:
            message = f"{why}; falling back to the slower reference backend"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
            _warned.add(subject)


def _why_wrong(trial: Callable[[], bool]) -> str | None:
    with torch.inference_mode(False), torch.no_grad():
        return None if trial() else "its results differ from the reference's"
