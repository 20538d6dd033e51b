"""Time the CPU backends beside kornia and OpenCV, and print a Markdown table."""

import argparse
import statistics
from itertools import chain
from pathlib import Path

from . import cases, fitting, learning, options, overlap
from .harness import best_times, check_agreement, machine, print_header, print_row, warm_up

_CHARTED = 49  # the rows before rotations, compiled kornia and the reference backend


def measure(case: cases.Case) -> float:
    """Check, time and print one case; return how many times as fast as the peer we are."""
    expected = case.as_ours(case.theirs())
    for call in case.ours:
        check_agreement(case.name, call(), expected, case.tolerance)
    del expected
    *layouts, theirs, copy = best_times([*case.ours, case.theirs, case.data.clone])
    ours = min(layouts)
    ratio = theirs / ours
    verdict = f"{ratio:.2f}x" + ("" if ratio >= case.target else " (missed)")
    times = f"{ours * 1e3:.3g}", f"{theirs * 1e3:.3g}"
    print_row(case.name, case.peer, *times, f"{case.target:g}x", verdict, f"{ours / copy:.1f}")
    return ratio


def draw(results: list[tuple[str, str, float, float]], path: Path) -> None:
    import matplotlib.pyplot as plt

    names, peers, targets, ratios = zip(*results)
    figure, ax = plt.subplots(figsize=(9, 0.28 * len(results) + 1), layout="constrained")
    ax.barh(names, ratios, color=["C0" if p == "kornia" else "C1" for p in peers])
    for row, (_, peer, target, ratio) in enumerate(results):
        ax.text(1.06 * max(ratio, target), row, f"{ratio:.1f}x {peer}", va="center", fontsize=8)
    ax.plot(targets, names, "k|", label="target")
    ax.set(xscale="log", xlim=(0.8, 4 * max(ratios)), xlabel="times as fast as the peer")
    ax.invert_yaxis()
    ax.tick_params(labelsize=8)
    ax.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the cases whose name and peer hold this")
    parser.add_argument("--chart", type=Path, help="save a chart of the main cases here")
    args = parser.parse_args()
    warm_up()
    print(machine())
    print_header("Work", "Peer", "Ours, ms", "Peer's, ms", "Target", "Measured", "Plain copies")
    reference = map(cases.on_reference, cases.against_kornia())
    results = [
        (case.name, case.peer, case.target, measure(case))
        for case in chain(
            cases.against_opencv(),
            cases.against_kornia(),
            learning.steps(),
            options.rows(),
            overlap.rows(),
            fitting.rows(),
            cases.others(),
            reference,
        )
        if args.only in f"{case.name} {case.peer}"
    ]
    if not args.only:
        mean = statistics.geometric_mean(ratio for *_, ratio in results[:8])
        print(f"\nGeometric mean of the first eight rows: {mean:.2f}x (target 1.5x)")
    if args.chart:
        draw(results[:_CHARTED], args.chart)


if __name__ == "__main__":
    main()
