"""Spoil each kernel's output in turn, and fail unless its parity test notices: `make spoil`.

The faults are small: one NaN, a thousandth too much or one level too little, one wrong flag or
index. Each is tried once; and on every example, so are zeros. A gradient is spoiled at its usual
size, and at a millionth of that. The faults go in behind the Triton guard, which would otherwise
catch them before any test could.
"""

import sys
import traceback

import pytest
import torch
from matching import assert_example_matches, cotangent, gradient_names
from on_triton import DEVICE, on_device, skip_trials

from torchpersp.backends import operator as routing
from torchpersp.backends.operator import OPERATORS
from torchpersp.backends.preparing import forget_prepared


def one_nan(tensor):
    tensor[tuple(tensor.isfinite().nonzero()[-1])] = torch.nan


def slightly_more(tensor):
    tensor *= 1.001


def all_zero(tensor):
    tensor.zero_()


def one_level_low(tensor):
    tensor -= (tensor > 0).byte()


def one_more(tensor):
    tensor[(-1,) * tensor.ndim] += 1


def one_flag(tensor):
    tensor[(-1,) * tensor.ndim].logical_not_()


FAULTS = {
    torch.float32: (one_nan, slightly_more, all_zero),
    torch.float64: (one_nan, slightly_more, all_zero),
    torch.uint8: [one_level_low, all_zero],
    torch.int16: [one_more],
    torch.int32: [one_more],
    torch.int64: [one_more],
    torch.bool: [one_flag],
}
SMALL = 2.0**-20


def faults_of(operator, args):
    """The name of each output and gradient, with each fault that it can have, and a gain."""
    out, gradients = operator.by_reference(args), {}
    if names := gradient_names(operator, args):
        found = operator.reference_gradients(args, cotangent(out[0]), names)
        gradients = {f"grad_{name}": tensor for name, tensor in found.items()}
    gains = (1, SMALL) if out[0].dtype in (torch.float32, torch.float64) else (1,)
    return [
        (name, fault, gain)
        for name, tensor in (out._asdict() | gradients).items()
        if tensor is not None and tensor.any()
        for fault in FAULTS.get(tensor.dtype, ())
        for gain in (gains if name in gradients else (1,))
    ]


def is_noticed(operator, args, backend, output, fault, gain, results):
    """By a comparison of values. `results` keeps the kernels' own for the next fault."""

    def spoiling(run, key, names):
        def run_spoiled(tensors):
            if (gain, key) not in results:
                results[gain, key] = run(tensors)
            return list(map(spoiled, names, results[gain, key]))

        return run_spoiled

    def forward(*key, prepare=routing.forward_pass):
        found = prepare(*key)  # It is None for the reference.
        return found and (spoiling(found[0], key, operator.outputs), found[1])

    def backward(*key, prepare=routing.backward_pass):
        return spoiling(prepare(*key), key, [f"grad_{name}" for name in operator.tensors])

    def spoiled(name, tensor):
        if name == output:
            fault(tensor := tensor.clone())
        return tensor if tensor is None else tensor.detach()

    forget_prepared()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(routing, "forward_pass", forward)
        patch.setattr(routing, "backward_pass", backward)
        try:
            device = DEVICE if backend == "triton" else "cpu"
            assert_example_matches(operator, args, backend, device, gain, alone=False)
        except AssertionError as error:
            return any(
                f.name == "assert_matches" for f in traceback.extract_tb(error.__traceback__)
            )
    return False


def unnoticed(operator, backend):
    missed, tried = 0, set()
    for n, args in enumerate(filter(operator.kernels[backend].when, operator.examples())):
        results = {}
        for output, fault, gain in faults_of(operator, args):
            if fault is all_zero or (output, fault, gain) not in tried:
                tried.add((output, fault, gain))
                if not is_noticed(operator, args, backend, output, fault, gain, results):
                    print(f"NOT NOTICED: example {n}, {output}, {fault.__name__}, gain {gain:.1g}")
                    missed += 1
    assert tried, f"no example of {operator.name} can be spoiled on {backend}"
    print(f"{backend} {operator.name}: {len(tried)} kinds of fault, {missed} missed", flush=True)
    return missed


def main():
    """Of the operators named on the command line, or all."""
    skip_trials(pytest.MonkeyPatch())
    operators = [OPERATORS[name] for name in sys.argv[1:] or OPERATORS]
    with on_device():
        missed = sum(unnoticed(o, backend) for o in operators for backend in o.kernels)
    sys.exit(f"{missed} faults went unnoticed" if missed else 0)


if __name__ == "__main__":
    main()
