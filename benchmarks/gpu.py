"""Time the kernels on a GPU, beside kornia, a bare `grid_sample` and a plain copy.

It needs only torch and Triton; without kornia, the peer is the same steps in plain torch. A row
includes the backward pass unless it says "forward". Each is written out as soon as it is known.
"""

import argparse
import math
import sys
import time
import traceback
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from itertools import cycle, islice
from pathlib import Path
from statistics import median

import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp

from . import plain_torch
from .gpu_works import Function, Work, works
from .harness import Call, check_agreement

MOST_COPIES = 64  # inputs that are too small to fill the cache even so are bound by the launches
CYCLES_A_SECOND = 3e9  # more than any GPU's clock


def steps(function: Function, inputs: Sequence[Tensor], learned: int) -> list[Call]:
    """The same step on several copies of the inputs, which fill the L2 cache twice between them."""

    def step_on(copies: list[Tensor]) -> Call:
        leaves, grad = [t.requires_grad_() for t in copies[:learned]], result.clone()

        def step() -> tuple[Tensor, ...]:
            out = function(*copies)
            return out, *(torch.autograd.grad(out, leaves, grad) if leaves else ())

        return step

    result = function(*inputs).detach()
    cache = torch.cuda.get_device_properties(result.device).L2_cache_size
    count = min(math.ceil(2 * cache / sum(t.nbytes for t in inputs)) + 1, MOST_COPIES)
    return [step_on([t.clone() for t in inputs]) for _ in range(count)]


def times(calls: list[Call], repeats: int) -> tuple[float, float]:
    """The median seconds that a step keeps the device busy, and that the host takes to launch it.

    For the first, the device sleeps until the host has queued the whole step, so the events hold
    no gaps between launches. A step that waits for the device has gaps all the same.
    """
    on_host, on_device, turns = [], [], cycle(calls)
    for call in islice(turns, repeats):
        torch.cuda.synchronize()
        began = time.perf_counter()
        call()
        on_host.append(time.perf_counter() - began)
    for call in islice(turns, repeats):
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        torch.cuda._sleep(int(2 * median(on_host) * CYCLES_A_SECOND))
        start.record()
        call()
        end.record()
        end.synchronize()
        on_device.append(start.elapsed_time(end) / 1e3)
    return median(on_device), median(on_host)


def floors(work: Work) -> list[list[Call]]:
    """For a warp, `grid_sample` on a grid that is ready, and a copy of the image."""
    quads, image = work.inputs[:2] if len(work.inputs) > 1 else work.inputs * 2
    if image.ndim != 4 or quads.shape[1:] != (4, 2) or not image.is_floating_point():
        return []
    size = image.shape[2:]
    grid = tp.sampling_grid(quads, tp.outline(size, device=quads.device), size)
    grid = (2 * grid + 1) / grid.new_tensor(size[::-1]) - 1

    def sample(grid: Tensor, image: Tensor) -> Tensor:
        return F.grid_sample(image, grid, align_corners=False)

    return [steps(sample, (grid, image), work.learned), steps(torch.clone, (image,), 0)]


def row(work: Work, repeats: int) -> list[str]:
    ours, theirs = (steps(f, work.inputs, work.learned) for f in (work.ours, work.theirs))
    results = ours[0](), theirs[0]()
    if work.tolerance is not None:
        check_agreement(work.name, *results, work.tolerance)
    own, peers = times(ours, repeats), times(theirs, repeats)
    bare = [f"{times(calls, repeats)[0] * 1e6:.0f}" for calls in floors(work)] or ["", ""]
    name = work.name + " (the peer does less)" * (work.tolerance is None)
    return [name, *(f"{t * 1e6:.0f}" for t in own + peers), f"{max(peers) / max(own):.1f}x", *bare]


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns how many rows failed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build/gpu_benchmark.md"))
    parser.add_argument("--seconds", type=float, default=270, help="after which no row is begun")
    parser.add_argument("--small", action="store_true", help="tiny inputs, to try it out")
    options, began, failures = parser.parse_args(arguments), time.monotonic(), 0
    if not torch.cuda.is_available():
        sys.exit("torch sees no GPU")
    peer = import_module("kornia.geometry") if find_spec("kornia") else plain_torch
    name = "Plain torch" if peer is plain_torch else "kornia"
    options.output.parent.mkdir(parents=True, exist_ok=True)
    with options.output.open("w") as file:

        def say(line: str) -> None:
            for stream in (sys.stdout, file):
                print(line, file=stream, flush=True)

        say(
            f"{torch.cuda.get_device_name()}, torch {torch.__version__}. Times are in microseconds."
        )
        say("The ratio compares the slower of kernels and host on each side.\n")
        sides = " | ".join(f"{side}, kernels | {side}, host" for side in ("Ours", name))
        say(f"| Work | {sides} | Ratio | `grid_sample` | Copy |\n" + "|---" * 8 + "|")
        torch.manual_seed(0)
        remaining = works(peer, options.small)
        while True:
            with torch.device("cuda"):  # only to make the inputs, since it slows every call
                work = next(remaining, None)
            if work is None:
                return failures
            try:
                say("| " + " | ".join(row(work, 2 if options.small else 25)) + " |")
            except (Exception, SystemExit) as error:
                traceback.print_exc()
                say(f"| {work.name} | failed: {str(error).splitlines()[:1]} |")
                failures += 1
            if time.monotonic() - began > options.seconds:
                say("\nThe time is up; any later rows were not run.")
                return failures


if __name__ == "__main__":
    sys.exit(main())
