"""The declaration of an operator. Routing, registration, the GPU self-check and the tests read it.

An operator's arguments and outputs are named tuples. Tensors come first among the arguments, and
have K items along their first axis. The first output is the result; the others have no gradient,
and may be None.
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
Gradients = dict[str, Tensor]  # The keys are the inputs' names.


class Launchers(Protocol):
    """One operator on one backend.

    Each method is given specs, and yields the steps that fill them.
    """

    def forward(self, args: Any, out: Any) -> Steps: ...

    def backward(self, args: Any, saved: Any, grad: Tensor, grads: Gradients) -> Steps:
        """`saved` holds the forward pass's outputs, with None for those that were not saved."""


class Kernel(NamedTuple):
    """Says that a backend implements the operator, in a module of the operator's name."""

    # A call for which this is false goes to the reference.
    when: Callable[[Any], bool] = lambda args: True
    unordered: Callable[[Any], tuple[str, ...]] = lambda args: ()
    """The inputs whose gradients the kernel adds up in no fixed order, as with atomics."""


@dataclass(eq=False, repr=False)
class Declaration(Generic[P, Args, Out]):
    name: str
    """Its name in `torch.ops.torchpersp`, which is also that of its C++ job and of its modules."""
    make_args: Callable[P, Args]
    """The type of its arguments."""
    make_out: Callable[..., Out]
    """The type of its outputs."""
    _: KW_ONLY
    reference: Callable[..., Sequence[Tensor | None]]
    """The plain-torch implementation. It takes the arguments by name, and returns the outputs."""
    allocate: Callable[[Args], Out]
    """Allocates the outputs without writing them. Given specs, it returns specs."""
    differentiable: Mapping[str, Callable[[Tensor], Tensor]]
    """For each input whose gradient the kernels compute, a function that allocates the gradient.

    The reference computes the gradient of any other input.
    """
    kernels: Mapping[str, Kernel]
    """The kernels, by the name of their backend."""
    examples: Callable[[], Iterable[Args]]
    """Small sets of arguments, for tests and the self-check.

    Together they must take every path through the kernels. For any call, one of them must have the
    same tensors, with the same ranks.
    """
    saves_outputs: bool = False
    """Whether the backward kernels read the outputs after the result."""
    unsaved: tuple[str, ...] = ()
    """Later outputs that are not saved.

    The backward kernels do not read them, and users may change them.
    """
    searches: bool = False
    """Whether its control flow depends on values.

    That would wait for a device, so the host runs it.
    """
    specialised_on: tuple[str, ...] = ()
    """Inputs whose shape, after the first axis, selects the compiled variant of a kernel."""
    tried_with: tuple[str, ...] = ()
    """Options whose code only some examples reach.

    The self-check picks an example that has them.
    """
    follow_sizes: tuple[str, ...] = ()
    """Options that depend on the tensors' shapes.

    The self-check's example keeps its own values of them.
    """
    variant: Callable[[Args], Hashable] = lambda args: None
    """Anything else about a call that selects the compiled variant of a kernel."""
    as_variant: Callable[[Args, Hashable], Args] = lambda example, variant: example
    """Changes an example, which already has a call's options, so that it is of the given variant.
    """
    shared: tuple[str, ...] = ()
    """Inputs that serve all the items, and so have no batch axis."""
    indexed: Mapping[str, str] = field(default_factory=dict)
    """Inputs from which the items pick by index, each with the name of its optional index input."""
    written: str | None = None
    """The indexed input of which the result is a changed copy, if any.

    The result has its first axis.
    """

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
        """The reference's gradients of the named inputs.

        In grad mode they are differentiable again.
        """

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
        """The outputs' tuple, with the tensors that `to_save` returned in their places and None
        elsewhere.
        """
        remaining = iter(tensors)
        return self.make_out(None, *[next(remaining) if saved else None for saved in self.saved])
