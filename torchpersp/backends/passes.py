"""Running an operator's kernels, whichever route the call took."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from torch import Tensor

from . import cpu
from .declaration import Args, Declaration, Gradients, Launchers, Out, P
from .host import OnHost
from .selection import ON_HOST, TRITON_IF_SOUND
from .triton.guard import Guarded


@cache
def launchers(operator: Declaration, backend: str) -> Launchers:
    if backend == "cpu":
        return cpu.launchers(operator)
    if backend == ON_HOST:
        return OnHost(operator)
    return Guarded(operator, may_fall_back=backend == TRITON_IF_SOUND)


class Passes(Declaration[P, Args, Out]):
    def run_forward(self, backend: str, args: Args) -> Out:
        out = self.allocate(args)
        launchers(self, backend).forward(args, out)
        return out

    def run_backward(
        self, backend: str, args: Args, saved: Out, grad: Tensor, needs: Sequence[str]
    ) -> Gradients:
        grads = self.allocate_gradients(args, needs)
        launchers(self, backend).backward(args, saved, grad, grads)
        return grads

    def save(self, ctx: Any, backend: str, args: Args, out: Sequence[Tensor | None]) -> None:
        """Keep in an autograd context what `differentiate` needs."""
        count = len(self.tensors)
        ctx.save_for_backward(*args[:count], *(self.to_save(out)[1:] if self.saves_outputs else ()))
        ctx.call = self, backend, args[count:]
