"""Every combination of present and absent arguments is code that Triton's compiler accepts.

`make compat` runs this file on other versions of Triton.
"""

from contextlib import suppress
from itertools import combinations

import pytest
import torch
from matching import gradient_names

from torchpersp.backends.operator import OPERATORS
from torchpersp.backends.steps import Step, run_once
from torchpersp.backends.triton import module_of

pytest.importorskip("triton")
import triton
from triton.backends.nvidia.compiler import CUDABackend

from torchpersp.backends.triton import launchers

pytestmark = [pytest.mark.slow, pytest.mark.triton]
# Options that bring a tensor with them.
SWITCHES = "antialias", "check", "masked", "with_slopes"
# These operators have so many combinations that each takes a minute or two.
LONGEST = "sample", "photometric", "paste"
NAMES = [
    pytest.param(name, marks=[pytest.mark.thorough] if name in LONGEST else [])
    for name, operator in OPERATORS.items()
    if "triton" in operator.kernels
]


class Accepted(Exception):
    pass


def subsets(names):
    return [chosen for count in range(len(names) + 1) for chosen in combinations(names, count)]


def calls(operator):
    """Arguments, each with the sets of gradients to ask for."""
    fullest = max(operator.examples(), key=lambda args: sum(map(torch.is_tensor, args)))
    optional = [name for name in operator.tensors if operator.types[name] is not torch.Tensor]
    assert all(getattr(fullest, name) is not None for name in optional)
    switches = [name for name in operator.fields if name in SWITCHES]
    for off in subsets(optional + switches):
        args = fullest._replace(**{n: n not in off for n in switches})
        args = args._replace(**{n: None for n in optional if n in off})
        if any(map(torch.is_tensor, args)):
            names = gradient_names(operator, args)
            yield args, [needs for needs in ([names] if off else subsets(names)) if needs]
    for args in filter(operator.kernels["triton"].when, operator.examples()):
        yield args, [needs for needs in [gradient_names(operator, args)] if needs]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", NAMES)
def test_every_combination_passes(name, monkeypatch):
    operator, module = OPERATORS[name], module_of(name)
    seen, target = set(), triton.runtime.driver.active.get_current_target()

    def accept(*_):
        raise Accepted

    def check(kernel, grid, like, **named):
        absent = (key for key, value in named.items() if value is None)
        constants = (named[p.name] for p in kernel.params if p.is_constexpr)
        if (form := (kernel, *absent, *constants)) not in seen:
            seen.add(form)
            with suppress(Accepted):
                kernel.warmup(grid=grid, **launchers.for_gpu(launchers.mocked(named), target))
        return Step(lambda _: None, [like])

    monkeypatch.setattr(CUDABackend, "make_ttir", accept)  # the first pass after the front end
    monkeypatch.setattr(launchers, "launch", check)
    for args, wishes in calls(operator):
        out = operator.allocate(args)
        run_once(module.forward, args, out)
        for needs in wishes:
            run_once(module.backward, args, out, out[0], operator.allocate_gradients(args, needs))
    assert seen
