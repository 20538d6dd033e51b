"""Check every operator's Triton kernels against the reference, with only torch and Triton."""

import sys

import torch
from matching import assert_example_matches

from torchpersp.backends.operator import OPERATORS


def main():
    """Of the operators named on the command line, or all. The CPU needs TRITON_INTERPRET=1."""
    device, failures = "cuda" if torch.cuda.is_available() else "cpu", 0
    for name, operator in OPERATORS.items():
        kernel = operator.kernels.get("triton")
        for n, args in enumerate(operator.examples() if kernel else ()):
            if kernel.when(args) and (name in sys.argv or not sys.argv[1:]):
                try:
                    assert_example_matches(operator, args, "triton", device, alone=device == "cuda")
                    print(f"{name} {n} on {device}: ok", flush=True)
                except (AssertionError, RuntimeError) as error:
                    failures += 1
                    print(f"{name} {n} on {device}: FAILED: {error}", flush=True)
    sys.exit(f"{failures} examples failed" if failures else 0)


if __name__ == "__main__":
    main()
