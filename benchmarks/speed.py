"""Time the CPU backends beside their peers."""

import argparse
import statistics
from collections.abc import Iterator
from itertools import chain

import torch

from . import (
    fitting,
    geometry,
    layers,
    learning,
    meshes,
    options,
    overlap,
    report,
    small_calls,
    views,
    warps,
)
from .case import Case, on_reference
from .harness import best_times, check_agreement, machine, print_header, print_row, warm_up

PLAIN_WARPS = ("`warp`, float32", "`warp`, uint8")


def sections() -> dict[str, Iterator[Case]]:
    on_plain_torch = chain(
        warps.gradients(), geometry.with_gradients(), options.beyond_bilinear(), overlap.by_pairs()
    )
    return {
        "Whole steps of learning": learning.steps(),
        "Warps with gradients": chain(warps.gradients(), warps.harder_gradients()),
        "Meshes": meshes.rows(),
        "Camera views, with gradients to the features": views.rows(),
        "Alignment as a layer": layers.rows(),
        "Bilinear warps and crops": warps.warps(),
        "One small job a call": small_calls.rows(),
        "Other image functions": options.rows(),
        "Matrices and points": chain(geometry.with_gradients(), geometry.forward_only()),
        "Overlap": overlap.rows(),
        "Maps from measurements": fitting.rows(),
        report.PLAIN_TORCH: map(on_reference, on_plain_torch),
        report.OWN_COSTS: chain(
            options.own_costs(),
            meshes.own_costs(),
            fitting.own_costs(),
            overlap.beside_quads(),
            small_calls.beside_steady(),
        ),
    }


def measure(section: str, case: Case) -> report.Timing:
    """Check, time and print one case."""
    expected = case.compared(case.as_ours(case.theirs()))
    for call in case.ours:
        check_agreement(case.name, case.compared(call()), expected, case.tolerance)
    del expected
    *layouts, theirs, copy = best_times([*case.ours, case.theirs, case.data.clone])
    work, size = case.name.split(": ")
    last = layouts[1] if layouts[1:] else None
    timing = report.Timing(section, work, size, case.peer, layouts[0], theirs, last)
    verdict = f"{timing.ratio:.2f}x" + (f", {theirs / last:.2f}x channels last" if last else "")
    times = f"{timing.ours * 1e3:.3g}", f"{theirs * 1e3:.3g}"
    print_row(case.name, case.peer, *times, verdict, f"{timing.ours / copy:.1f}")
    return timing


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", default="", help="cases whose section, name or peer holds this")
    choice.add_argument("--publish", action="store_true", help="rewrite the published tables")
    args = parser.parse_args()
    warm_up()
    print(machine())
    columns = "Peer", "Ours, ms", "Peer's, ms", "Times as fast", "Plain copies"
    timings = []
    for section, cases in sections().items():
        torch.manual_seed(0)
        print_header(section, *columns)
        timings += [
            measure(section, c) for c in cases if args.only in f"{section} {c.name} {c.peer}"
        ]
    if not args.only:
        mean = statistics.geometric_mean(t.ratio for t in timings if t.work in PLAIN_WARPS)
        print(f"\nGeometric mean of the plain warps: {mean:.2f}x")
    if args.publish:
        report.publish(timings)


if __name__ == "__main__":
    main()
