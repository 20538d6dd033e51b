"""A backward pass by running a function again under autograd."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def pull_back(
    function: Callable[..., Tensor], inputs: Sequence[Any], needs: Sequence[bool], grad: Tensor
) -> list[Tensor | None]:
    """The gradients of the needed inputs; differentiable again, in grad mode."""
    again = torch.is_grad_enabled()
    # Inside a registered operator autograd is switched off at the dispatcher, not by grad mode.
    key = torch._C.DispatchKey.AutogradFunctionality
    with torch._C._SetExcludeDispatchKeyGuard(key, False), torch.enable_grad():
        # An alias for each input keeps them apart when one was computed from the other.
        aliases = [
            (t.view_as(t) if t.requires_grad else t.detach().requires_grad_()) if needed else t
            for t, needed in zip(inputs, needs)
        ]
        wanted = [t for t, needed in zip(aliases, needs) if needed]
        grads = iter(torch.autograd.grad(function(*aliases), wanted, grad, create_graph=again))
    return [next(grads) if needed else None for needed in needs]
