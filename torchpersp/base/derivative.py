"""A backward pass by running a function again under autograd."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .tracing import recording_gradients


def pull_back(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], grad: Tensor
) -> tuple[Tensor, ...]:
    """The gradients of the inputs; differentiable again, in grad mode."""
    again = torch.is_grad_enabled()
    with recording_gradients():
        # An alias for each input keeps them apart when one was computed from the other.
        aliases = [t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in inputs]
        return torch.autograd.grad(function(*aliases), aliases, grad, create_graph=again)
