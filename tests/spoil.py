"""Spoil each kernel's output in turn, and fail unless its parity test notices: `make spoil`.

The faults are small: one NaN, a thousandth too much or one level too little, one wrong flag or
index. They go in behind the Triton guard, which would otherwise catch them before any test could.
"""

import sys
import traceback

import conftest  # noqa: F401  (it chooses Triton's interpreter)
import pytest
import torch
from matching import assert_example_matches, gradient_names
from on_triton import count_launches, skip_trials

from torchpersp.backends.operator import OPERATORS, Operator


def one_nan(tensor):
    tensor[(-1,) * tensor.ndim] = torch.nan


def slightly_more(tensor):
    tensor *= 1.001


def one_level_low(tensor):
    tensor -= (tensor > 0).byte()


def one_more(tensor):
    tensor[(-1,) * tensor.ndim] += 1


def one_flag(tensor):
    tensor[(-1,) * tensor.ndim].logical_not_()


FAULTS = {
    torch.float32: (one_nan, slightly_more),
    torch.float64: (one_nan, slightly_more),
    torch.uint8: [one_level_low],
    torch.int32: [one_more],
    torch.int64: [one_more],
    torch.bool: [one_flag],
}


def faults_of(operator, args):
    """The name of each output and gradient, with each fault that it can have."""
    gradients = {f"grad_{name}": getattr(args, name) for name in gradient_names(operator, args)}
    return [
        (name, fault)
        for name, tensor in (operator.by_reference(args)._asdict() | gradients).items()
        if tensor is not None and tensor.any()
        for fault in FAULTS.get(tensor.dtype, ())
    ]


def is_noticed(operator, args, backend, output, fault, results):
    """By a comparison of values. `results` keeps the kernels' own, as the interpreter is slow."""

    def remembered(key, run, call):
        if key not in results:
            results[key] = run(*call)
        return results[key]

    def spoiled(name, tensor):
        if name == output:
            fault(tensor := tensor.clone())
        return tensor if tensor is None else tensor.detach()

    def forward(*call, run=Operator.run_forward):
        out = remembered("forward", run, call)
        return out._make(map(spoiled, out._fields, out))

    def backward(*call, run=Operator.run_backward):
        grads = remembered(tuple(call[-1]), run, call)
        return {name: spoiled(f"grad_{name}", tensor) for name, tensor in grads.items()}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Operator, "run_forward", forward)
        patch.setattr(Operator, "run_backward", backward)
        try:
            assert_example_matches(operator, args, backend)
        except AssertionError as error:
            return any(
                f.name == "assert_matches" for f in traceback.extract_tb(error.__traceback__)
            )
    return False


def main():
    missed, patch = 0, pytest.MonkeyPatch()
    count_launches(patch)
    skip_trials(patch)
    for operator in OPERATORS.values():
        for backend, kernel in operator.kernels.items():
            tried = set()
            for args in filter(kernel.when, operator.examples()):
                results = {}
                for output, fault in (f for f in faults_of(operator, args) if f not in tried):
                    tried.add((output, fault))
                    noticed = is_noticed(operator, args, backend, output, fault, results)
                    verdict = "noticed" if noticed else "NOT NOTICED"
                    print(
                        f"{backend} {operator.name}, {output}, {fault.__name__}: {verdict}",
                        flush=True,
                    )
                    missed += not noticed
            assert tried, f"no example of {operator.name} can be spoiled on {backend}"
    sys.exit(f"{missed} faults went unnoticed" if missed else 0)


if __name__ == "__main__":
    main()
