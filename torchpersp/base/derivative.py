"""A backward pass by running a function again under autograd."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .tracing import recording_gradients


def pull_back(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], grad: Tensor
) -> tuple[Tensor, ...]:
    """The inputs' gradients for the result's gradient.

    In grad mode they are differentiable again.
    """
    again = torch.is_grad_enabled()
    with recording_gradients():
        # Each input gets an alias, so that its gradient is its own even if one was computed from
        # another.
        aliases = [t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in inputs]
        return torch.autograd.grad(function(*aliases), aliases, grad, create_graph=again)
