"""Compile every Triton kernel ahead of time, with no GPU, and print its registers and spills.

The variants are found by calling the launchers and recording what they would launch.
"""

import os
import re
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import Any

os.environ.pop("TRITON_INTERPRET", None)

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from torchpersp.backends.triton import launchers

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


def calls() -> Iterator[tuple[str, str, tuple[Any, ...]]]:
    """A label, an operator and its arguments. Every option takes each of its values."""
    flags = torch.ones(3, dtype=torch.bool)
    for d, real in product((2, 3), (torch.float32, torch.float64)):
        vertices, matrix = (
            torch.ones(3, 2**d, d, dtype=real),
            torch.ones(3, d + 1, d + 1, dtype=real),
        )
        points, origin = torch.ones(3, 9, d, dtype=real), torch.ones(3, d, dtype=real)
        src = vertices if real == torch.float32 else None
        yield f"solve {d}-D", "solve", (src, vertices, True, False)
        yield f"project {d}-D", "project", (matrix, points, origin, origin, flags, True)
        if d == 2:
            yield "invert 2-D", "invert", (matrix, None, True, False)
    variants = [
        (torch.float32, "bilinear", "constant", False),
        (torch.float16, "bilinear", "reflection", False),
        (torch.bfloat16, "nearest", "border", True),
        (torch.uint8, "bilinear", "border", True),
    ]
    for d, (dtype, mode, padding, is_grid) in product((2, 3), variants):
        size = (5, 6, 7)[-d:]
        image = torch.ones(2, 3, *size, dtype=dtype)
        mapping = torch.ones(3, *size, d) if is_grid else torch.ones(3, d + 1, d + 1)
        tensors = image, mapping, flags.long(), flags, torch.ones(3)
        yield f"sample {d}-D", "sample", (*tensors, size, mode, padding, True, False, True)


def launches() -> Iterator[tuple[str, Any, tuple[Any, ...], dict[str, Any]]]:
    recorded = []
    launchers.launch = lambda kernel, _, __, *args, **kw: recorded.append((kernel, args, kw))
    for label, name, args in calls():
        result, flags = getattr(launchers, name)(*args)
        yield label, *recorded.pop()
        needs = [a is not None and a.is_floating_point() for a in args[:2]]
        getattr(launchers, name + "_backward")(result, flags, needs, *args)
        yield label + ", backward", *recorded.pop()


def resources(
    kernel: Any, args: tuple[Any, ...], constants: dict[str, Any], target: Any
) -> tuple[int, int]:
    """Registers for each thread, and bytes spilled."""
    backend = make_backend(target)
    bind = create_function_from_signature(kernel.signature, kernel.params, backend)
    options, signature, constexprs, attributes = kernel._pack_args(
        backend, constants, *bind(*args, **constants)
    )
    source = ASTSource(kernel, signature, constexprs, attributes)
    compiled = triton.compile(source, target=target, options=options.__dict__)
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
    found = defaultdict(list)
    for label, kernel, args, constants in launches():
        found[label].append([resources(kernel, args, constants, t) for t in TARGETS.values()])
    print(f"Triton {triton.__version__}; the most registers that any variant takes\n")
    print(f"| Kernel | Variants | {' | '.join(TARGETS)} | Bytes spilled |\n" + "|---" * 6 + "|")
    for label, variants in sorted(found.items()):
        registers = [str(max(used for used, _ in column)) for column in zip(*variants)]
        spilled = sum(spill for variant in variants for _, spill in variant)
        print(f"| {label} | {len(variants)} | {' | '.join(registers)} | {spilled} |")


if __name__ == "__main__":
    main()
