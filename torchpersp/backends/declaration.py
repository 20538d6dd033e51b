"""What there is to say about an operator. Routing, registration, the guard and the tests read it.

Its arguments and its outputs are named tuples. Tensors come first among the arguments, and have K
items along their first axis. The first output is the result; the others have no gradient, and may
be None.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import compress
from typing import Any, Generic, NamedTuple, ParamSpec, Protocol, TypeVar, get_type_hints

from torch import Tensor

from ..base.derivative import pull_back
from .steps import Steps

P = ParamSpec("P")
Args = TypeVar("Args", bound=NamedTuple)
Out = TypeVar("Out", bound=NamedTuple)
Gradients = dict[str, Tensor]  # by the name of the input


class Launchers(Protocol):
    """One operator on one backend. Each is given specs, and yields the steps that fill them."""

    def forward(self, args: Any, out: Any) -> Steps: ...

    def backward(self, args: Any, saved: Any, grad: Tensor, grads: Gradients) -> Steps:
        """`saved` is the forward pass's outputs, with None for those that it does not save."""


class Kernel(NamedTuple):
    """That a backend implements an operator, in its module of the operator's name."""

    when: Callable[[Any], bool] = lambda args: True  # other calls go to the reference
    unordered: Callable[[Any], tuple[str, ...]] = lambda args: ()
    """The inputs whose gradients it adds up in no fixed order."""


@dataclass(eq=False, repr=False)
class Declaration(Generic[P, Args, Out]):
    name: str
    """In `torch.ops.torchpersp`, and of its C++ job and its modules."""
    make_args: Callable[P, Args]
    """The type of its arguments."""
    make_out: Callable[..., Out]
    """The type of its outputs."""
    _: KW_ONLY
    reference: Callable[..., Sequence[Tensor | None]]
    """Plain torch, from the arguments by name to a tuple of the outputs."""
    allocate: Callable[[Args], Out]
    """The outputs, unwritten. Given specs, it returns specs."""
    differentiable: Mapping[str, Callable[[Tensor], Tensor]]
    """For each input whose gradient the kernels give, how to allocate that. The reference gives the
    gradient of any other input."""
    kernels: Mapping[str, Kernel]
    """By backend."""
    examples: Callable[[], Iterable[Args]]
    """Small arguments. Between them they take every path through the kernels, and for any call one
    of them has all of its tensors, with the same ranks."""
    saves_outputs: bool = False
    """Whether the backward kernels read the outputs after the result."""
    unsaved: tuple[str, ...] = ()
    """Those of them that they do not read, and that users get, who may change them."""
    searches: bool = False
    """Whether its steps depend on values. It would wait for a device, so the host runs it."""
    specialised_on: tuple[str, ...] = ()
    """Inputs whose shape after the first axis picks the code that a kernel runs."""
    tried_with: tuple[str, ...] = ()
    """Options whose code only some examples reach, so that the guard's example must have them."""
    follow_sizes: tuple[str, ...] = ()
    """Numbers that go with the tensors' shapes, so that the guard's example keeps its own."""
    variant: Callable[[Args], Hashable] = lambda args: None
    """Anything else about a call that picks the code that a kernel runs."""
    as_variant: Callable[[Args, Hashable], Args] = lambda example, variant: example
    """An example that has been given a call's options, made that variant."""
    shared: tuple[str, ...] = ()
    """Inputs that serve all the items, and so have no axis for them."""
    indexed: Mapping[str, str] = field(default_factory=dict)
    """Inputs that the items pick from, each with the optional input that holds their picks."""
    written: str | None = None
    """One of those, if the result is a changed copy of it and so has its first axis."""

    def __post_init__(self) -> None:
        self.args_type: Callable[..., Args] = self.make_args
        self.types = get_type_hints(self.make_args)
        self.fields, self.outputs = tuple(self.types), tuple(get_type_hints(self.make_out))
        self.tensors = tuple(f for f in self.fields if self.types[f] in (Tensor, Tensor | None))
        named = {*self.differentiable, *self.specialised_on, *self.shared, *self.indexed}
        if self.fields[: len(self.tensors)] != self.tensors or not named <= {*self.tensors}:
            raise TypeError(f"{self.name} must take its tensors first, and name only those")
        if {*self.fields} & {*self.outputs}:
            raise TypeError(f"{self.name} must give its outputs other names than its arguments")
        self.without_kernel = frozenset(self.tensors) - {*self.differentiable}
        self.saved = tuple(self.saves_outputs and n not in self.unsaved for n in self.outputs[1:])

    def args_from(self, values: Iterable[object]) -> Args:
        return tuple.__new__(self.make_args, values)  # type: ignore[arg-type]

    def by_reference(self, args: Args) -> Out:
        return self.make_out(*self.reference(**dict(zip(self.fields, args))))

    def reference_gradients(self, args: Args, grad: Tensor, needs: Sequence[str]) -> Gradients:
        """Differentiable again, in grad mode."""

        def result(*inputs: Tensor) -> Tensor:
            return self.by_reference(args._replace(**dict(zip(needs, inputs))))[0]

        inputs = [getattr(args, name) for name in needs]
        return dict(zip(needs, pull_back(result, inputs, grad)))

    def allocate_gradients(self, args: Args, needs: Sequence[str]) -> Gradients:
        return {name: self.differentiable[name](getattr(args, name)) for name in needs}

    def to_save(self, out: Sequence[Tensor | None]) -> list[Tensor | None]:
        """The outputs that the backward kernels read."""
        return list(compress(out[1:], self.saved))

    def saved_from(self, tensors: Iterable[Tensor | None]) -> Out:
        """What `to_save` gave, under the outputs' names. The others are None."""
        remaining = iter(tensors)
        return self.make_out(None, *[next(remaining) if saved else None for saved in self.saved])
