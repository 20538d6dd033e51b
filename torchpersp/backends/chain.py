"""A solve and the operator that uses its matrices, as one node of autograd's graph.

They always go together, and a node costs more than either kernel does on a small image.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor, is_grad_enabled
from torch.autograd import Function

from ..base.tracing import direct_apply
from .operator import Bound, Prepared, needs_node
from .steps import Tensors


class Chain(NamedTuple):
    solve: Bound
    consumer: Bound
    # These are the positions of the matrices and of the validity flags among the consumer's
    # tensors.
    places: tuple[int, int | None]
    squeezes: bool  # If true, a result of one number is returned with no dimensions.

    def run(self, *tensors: Tensor | None) -> list[Any]:
        """The consumer's outputs, followed by the solve's validity flags.

        The arguments are the solve's two tensors and then the consumer's, with None for those that
        the solve provides.
        """
        if not needs_node(tensors):
            return self.forward(tensors)[1]
        out: list[Any] = [None]
        out[0] = _apply((self, out), *tensors)
        return out

    def forward(self, tensors: Tensors) -> tuple[list[Any], list[Any]]:
        """Run both kernels without autograd.

        Return the consumer's tensors, and what `run` returns.
        """
        solve, consumer, (of_matrix, of_valid), squeezes = self
        src, dst, *given = tensors
        given[of_matrix], valid = solve.forward((src, dst))
        if of_valid is not None:
            given[of_valid] = valid
        out = consumer.forward(given)
        if squeezes:
            out[0].resize_(())
        out.append(valid)
        return given, out


def chained(solve: Prepared, consumer: Prepared, masks: bool, squeezes: bool = False) -> Any:
    """Join two prepared calls; or return None unless both have kernels and the same batch shape.

    With `masks`, the consumer also gets the solve's validity flags.
    """
    if not isinstance(solve, Bound) or not isinstance(consumer, Bound):
        return None
    if solve.call.batching.batch != consumer.call.batching.batch:  # type: ignore[union-attr]
        return None
    names = consumer.call.operator.tensors
    places = names.index("mapping"), names.index("valid") if masks else None
    return Chain(solve, consumer, places, squeezes)


class _Node(Function):
    @staticmethod
    def forward(ctx: Any, given: tuple[Chain, list], *tensors: Tensor | None) -> Tensor:
        chain, handed_back = given
        inputs, out = chain.forward(tensors)
        saved = chain.consumer.call.operator.to_save(out)
        ctx.save_for_backward(tensors[0], tensors[1], out[-1], *inputs, *saved)
        ctx.chain = chain
        handed_back += out[1:]
        return out[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        solve, consumer, (of_matrix, _), squeezes = ctx.chain
        src, dst, valid, *tensors = ctx.saved_tensors
        _, needs_src, needs_dst, *needs = ctx.needs_input_grad
        needs[of_matrix] = needs_src or needs_dst
        # A second derivative needs the graph from the vertices to the matrices.
        if is_grad_enabled():
            tensors[of_matrix] = solve.call.run(src, dst)[0]
        if squeezes:
            grad = grad.expand(consumer.output_specs()[0].shape)
        grads = consumer.call.gradients(consumer.backend, tensors, grad, tuple(needs))
        of_vertices: Sequence[Tensor | None] = None, None
        if needs[of_matrix]:
            given = (src, dst, valid), grads[of_matrix], (needs_src, needs_dst)
            of_vertices, grads[of_matrix] = solve.call.gradients(solve.backend, *given), None
        return None, *of_vertices, *grads


_apply = direct_apply(_Node)
