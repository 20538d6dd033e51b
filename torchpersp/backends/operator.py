"""The route that each call of an operator takes to a kernel, or to the reference."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

from torch import Tensor, is_grad_enabled, is_inference_mode_enabled
from torch.autograd import Function

from ..base.batches import Shape, along_one_axis, from_items, to_items
from ..base.specs import UNKNOWN, Spec
from ..base.tracing import (
    PLAIN_TYPES,
    direct_apply,
    in_memory,
    is_batched,
    is_eager,
    needs_plain_torch,
)
from .declaration import Args, Declaration, Gradients, Out, P
from .passes import Batching, backward_pass, forward_pass, has_kernel
from .preparing import Described, cached, describe
from .registration import Registered
from .selection import choose, forced_backend
from .steps import Pass, Tensors

OPERATORS: dict[str, "Operator"] = {}


@dataclass(eq=False, repr=False)
class Operator(Declaration[P, Args, Out]):
    """A declaration that can be called. It takes the fields of its argument tuple."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.registered = Registered(self)
        OPERATORS[self.name] = self

    def __call__(self, *values: P.args, **named: P.kwargs) -> Out:
        """Call the operator on tensors that have exactly one batch axis."""
        call, tensors = self.call_of(self.make_args(*values, **named))
        return self.make_out(*call.run(*tensors))

    def prepare(self, batch: Shape, ranks: Sequence[int], **options: Any) -> "Call":
        """A call for tensors whose batch dimensions broadcast to `batch`. The outputs have that
        batch.

        `ranks` says how many further dimensions each tensor has; it is 0 for those left out.
        """
        count = len(self.tensors)
        args: Any = self.args_type(*[None] * count, **options)
        ranks = (*ranks, *[0] * (count - len(ranks)))
        return Call(self, Batching(tuple(batch), ranks), args[count:])

    def call_of(self, args: Sequence[Any]) -> tuple["Call", Tensors]:
        count = len(self.tensors)
        options = [tuple(option) if type(option) is list else option for option in args[count:]]
        return Call(self, None, tuple(options)), args[:count]

    def run_forward(self, backend: str, args: Args) -> Out:
        """Run the forward kernels, without autograd."""
        call, tensors = self.call_of(args)
        tensors = _plain(tensors)
        return self.make_out(*_found(_bind(call, backend, describe(tensors))).forward(tensors))

    def run_backward(
        self, backend: str, args: Args, saved: Tensors, grad: Tensor, needs: Sequence[str]
    ) -> Gradients:
        call, tensors = self.call_of(args)
        tensors, wanted = (
            _plain((*tensors, *saved, grad)),
            tuple([name in needs for name in self.tensors]),
        )
        grads = _found(backward_pass(*call, backend, describe(tensors), wanted))(tensors)
        return {name: grads[self.tensors.index(name)] for name in needs}

    @staticmethod
    def differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        """The backward pass of a node whose inputs are one object, and then the tensors."""
        call, backend = ctx.call
        needs = ctx.needs_input_grad[1 : len(call.operator.tensors) + 1]
        return None, *call.gradients(backend, ctx.saved_tensors, grad, needs)


def _plain(tensors: Tensors) -> Tensors:
    """The tensors as plain ones, since a registered operator may get other kinds."""
    return [
        t if t is None or describe((t,)) else t.resolve_neg().as_subclass(Tensor) for t in tensors
    ]


def _found(prepared: Any) -> Any:
    if prepared is None:
        raise ValueError("this backend has no kernel for such tensors; call the public function")
    return prepared


def _is_plain_backward(grad: Tensor) -> bool:
    return (
        not is_grad_enabled() and type(grad) in PLAIN_TYPES and is_eager() and not is_batched(grad)
    )


class Call(NamedTuple):
    """An operator with its options, ready for tensors."""

    operator: Operator
    batching: Batching | None  # This is None for tensors that already have exactly one batch axis.
    options: tuple[Any, ...]

    def run(self, *tensors: Tensor | None) -> Sequence[Any]:
        """Run the operator. It takes all of the operator's tensors, and returns all its outputs."""
        described = describe(tensors) if is_eager() else ()
        bound = _bind(self, self._backend(tensors), described) if described else None
        return self._by_views(tensors) if bound is None else bound.run(*tensors)

    def bound_to(self, *specs: Any) -> "Call | Bound":
        """The call with its kernels prepared now, so that running need not look at any layout.

        The caller must then run it on tensors of exactly these specs. The call is returned
        unchanged if any of them is `UNKNOWN`, or is a real tensor because nothing is being cached.
        """
        for spec in specs:
            if spec is not None and not isinstance(spec, Spec):
                return self
        return _bind(self, self._backend(specs), describe(specs)) or self

    def output_specs(self) -> Sequence[Any]:
        # This is a method because torch 2.10 cannot compile a named tuple's property.
        return [UNKNOWN] * len(self.operator.outputs)

    def _backend(self, tensors: Tensors) -> str:
        for tensor in tensors:
            if tensor is not None:
                break
        return choose(tensor, self.operator.searches)

    def save(self, ctx: Any, backend: str, tensors: Tensors, out: Tensors) -> None:
        """Keep in an autograd context what `differentiate` needs."""
        ctx.save_for_backward(*tensors, *self.operator.to_save(out))
        ctx.call = self, backend

    def gradients(
        self, backend: str, tensors: Tensors, grad: Tensor, needs: tuple[bool, ...]
    ) -> list[Tensor | None]:
        """A gradient or None for each of the operator's tensors.

        `tensors` are those that `save` kept.
        """
        if _is_plain_backward(grad):
            given = *tensors, in_memory(grad)
            described = describe(given)
            if described and (backward := backward_pass(*self, backend, described, needs)):
                return backward(given)
        return self._gradients_by_views(backend, tensors, grad, needs)

    def _as_items(self, tensors: Tensors) -> tuple[Any, list[Shape | None], Shape | None]:
        """The arguments with one batch axis, the inputs' batch shapes, and the outputs' batch
        shape.
        """
        operator, batching, options = self
        if batching is None:
            return operator.args_type(*tensors, *options), [None] * len(tensors), None
        batches = batching.of_inputs(operator, tensors)
        items = [
            tensor if tensor is None or batch is None else to_items(tensor, batch, rank)
            for tensor, batch, rank in zip(tensors, batches, batching.ranks)
        ]
        return operator.args_type(*items, *options), batches, batching.of_outputs(operator, batches)

    def _without_copies(self, tensors: Tensors) -> Tensors:
        """Give the indexed images one batch axis without copying them, even if they are a slice.

        The axis steps over the slice's gaps as if they were images too, and the index skips those.
        """
        operator, batching, changed = self.operator, self.batching, list(tensors)
        if batching is None or operator.written or not is_eager():
            return tensors
        for name, index in operator.indexed.items():
            n, i = operator.tensors.index(name), operator.tensors.index(index)
            images, picks = changed[n], changed[i]
            if images is None or images.requires_grad or self._backend(tensors) == "reference":
                continue
            if (
                images.ndim - batching.ranks[n] > 1
                and type(images) in PLAIN_TYPES
                and images.numel()
            ):
                changed[n], places = along_one_axis(images, batching.ranks[n])
                changed[i] = places if picks is None else places.flatten()[picks]
        return changed

    def _by_views(self, tensors: Tensors) -> Sequence[Any]:
        """Flatten the batch with torch's own views, and call the registered operator or the
        reference.

        This is the route of compilers, transforms and subclasses, and of calls that have no kernel.
        """
        operator, (args, _, batch) = self.operator, self._as_items(self._without_copies(tensors))
        if batch is not None:
            return [t if t is None else from_items(t, batch) for t in operator(*args)]
        backend = self._backend(tensors)
        if not has_kernel(operator, backend, args) or needs_plain_torch(
            forced_backend() is not None
        ):
            return operator.by_reference(args)
        return operator.registered.forward(backend, args)

    def _gradients_by_views(
        self, backend: str, tensors: Tensors, grad: Tensor, needs: Sequence[bool]
    ) -> list[Tensor | None]:
        """The backward pass of `_by_views`. Second derivatives take this route too."""
        operator, count = self.operator, len(needs)
        args, batches, batch = self._as_items(tensors[:count])
        later: list[Any] = [
            t if t is None or batch is None else to_items(t, batch, t.ndim - len(batch))
            for t in (*tensors[count:], grad)
        ]
        *saved, grad = later
        names = list(compress(operator.tensors, needs))
        lacks_kernel = is_grad_enabled() or not operator.without_kernel.isdisjoint(names)
        if lacks_kernel or is_batched(grad) or needs_plain_torch():
            grads = operator.reference_gradients(args, grad, names)
        elif _is_plain_backward(grad):
            grads = operator.run_backward(backend, args, saved, in_memory(grad), names)
        else:
            grads = operator.registered.backward(backend, args, saved, grad, names)
        return [
            found if found is None or own is None else from_items(found, own)
            for found, own in zip(map(grads.get, operator.tensors), batches)
        ]


class Bound(NamedTuple):
    """A call whose kernels are prepared for one layout of its tensors."""

    call: Call
    backend: str
    forward: Pass
    specs: Sequence[Any]

    def output_specs(self) -> Sequence[Any]:
        return self.specs

    def run(self, *tensors: Tensor | None) -> Sequence[Any]:
        if not needs_node(tensors):
            return self.forward(tensors)
        out: list[Tensor | None] = [None]
        out[0] = _apply_eagerly((self, out), *tensors)
        return out


Prepared: TypeAlias = Call | Bound


@cached
def _bind(call: Call, backend: str, described: Described) -> Bound | None:
    found = forward_pass(*call, backend, described)
    return None if found is None else Bound(call, backend, *found)


def needs_node(tensors: Tensors) -> bool:
    """Whether an operation on these tensors must be recorded by autograd."""
    for tensor in tensors:
        if tensor is not None and tensor.requires_grad:
            return is_grad_enabled() and not is_inference_mode_enabled()
    return False


class _Eagerly(Function):
    """The autograd node of eager calls, which costs half of what a registered operator does.

    Only the result goes through autograd. The later outputs have no gradient, and each would cost
    more there than a small kernel, so they are handed back in a list.
    """

    @staticmethod
    def forward(ctx: Any, given: tuple[Bound, list], *tensors: Tensor | None) -> Tensor:
        bound, handed_back = given
        out = bound.forward(tensors)
        bound.call.save(ctx, bound.backend, tensors, out)
        handed_back += out[1:]
        return out[0]

    backward = staticmethod(Operator.differentiate)


_apply_eagerly = direct_apply(_Eagerly)
