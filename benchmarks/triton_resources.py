"""Compile every Triton kernel ahead of time, with no GPU, and print its registers and spills.

The variants are found by recording what the launchers do with each operator's examples.
"""

import argparse
import os
import re
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from torchpersp.backends.triton import module_of

os.environ.pop("TRITON_INTERPRET", None)

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from torchpersp.backends.operator import OPERATORS
from torchpersp.backends.steps import Step, run_once
from torchpersp.backends.triton import launchers

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


def launches(names: Sequence[str]) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """A label, a kernel and its arguments."""
    recorded: list[tuple[Any, dict[str, Any]]] = []

    def record(kernel: Any, grid: tuple[int, ...], like: Any, **named: Any) -> Step:
        recorded.append((kernel, launchers.mocked(named)))
        return Step(lambda _: None, [like])

    launchers.launch = record
    for name in names:
        operator, module = OPERATORS[name], module_of(name)
        for args in filter(operator.kernels["triton"].when, operator.examples()):
            out = operator.allocate(args)
            run_once(module.forward, args, out)
            forward = len(recorded)
            needs = [n for n in operator.differentiable if getattr(args, n) is not None]
            needs = [n for n in needs if getattr(args, n).is_floating_point()]
            if needs and out[0].is_floating_point():
                grads = operator.allocate_gradients(args, needs)
                run_once(module.backward, args, out, out[0], grads)
            d = max(named.get("D", 2) for _, named in recorded)
            for n, (kernel, named) in enumerate(recorded):
                yield f"{name} {d}-D" + ("" if n < forward else ", backward"), kernel, named
            recorded.clear()


def resources(kernel: Any, named: dict[str, Any], target: Any) -> tuple[int, int]:
    """Registers for each thread, and bytes spilled."""
    backend = make_backend(target)
    named = launchers.for_gpu(named, target)
    bind = create_function_from_signature(kernel.signature, kernel.params, backend)
    bound, specialisation, rest = bind(**named)
    general = launchers.generalised(tuple(specialisation))
    options, *details = kernel._pack_args(backend, named, bound, general, rest)
    with launchers.without_coalescing():
        compiled = triton.compile(
            ASTSource(kernel, *details), target=target, options=options.__dict__
        )
    if target.backend == "hip":
        text = compiled.asm["amdgcn"]
        counts = [".vgpr_count", ".vgpr_spill_count", ".sgpr_spill_count"]
        used, *spilled = (int(re.findall(rf"{name}:\s+(\d+)", text)[0]) for name in counts)
        return used, 4 * sum(spilled)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        text = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True
        )
    used, *spilled = (
        int(re.findall(rf"{name}:(\d+)", text)[0]) for name in ("REG", "STACK", "LOCAL")
    )
    return used, sum(spilled)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("operators", nargs="*", help="by default, all")
    parser.add_argument(
        "--quick",
        action="store_true",
        help="for NVIDIA's GPUs, compile only the first variant of each kernel",
    )
    parser.add_argument("--target", choices=TARGETS, help="by default, all")
    args = parser.parse_args()
    targets = {args.target: TARGETS[args.target]} if args.target else TARGETS
    names = args.operators or [name for name, o in OPERATORS.items() if "triton" in o.kernels]
    found, seen = defaultdict(list), set()
    for label, kernel, named in launches(names):
        skips = args.quick and (label, kernel) in seen
        seen.add((label, kernel))
        found[label].append(
            [
                (0, 0) if skips and t.backend == "cuda" else resources(kernel, named, t)
                for t in targets.values()
            ]
        )
    print(f"Triton {triton.__version__}; the most registers that any variant takes\n")
    print(f"| Kernel | Variants | {' | '.join(targets)} | Bytes spilled |")
    print("|---" * (3 + len(targets)) + "|")
    for label, variants in sorted(found.items()):
        registers = [str(max(used for used, _ in column)) for column in zip(*variants)]
        spilled = sum(spill for variant in variants for _, spill in variant)
        print(f"| {label} | {len(variants)} | {' | '.join(registers)} | {spilled} |")


if __name__ == "__main__":
    main()
