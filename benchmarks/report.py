"""The chart and the table of docs/performance.md."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
HEADER = "| Work | Sizes | Peer | Ours, ms | Times as fast |\n"
OWN_COSTS = "What options cost"  # against ourselves, so not in the chart
COLOURS = {"kornia": "C0", "OpenCV": "C1", "others": "C2"}


class Timing(NamedTuple):
    section: str
    work: str
    size: str
    peer: str
    ours: float  # seconds
    theirs: float

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def table(timings: Sequence[Timing]) -> str:
    rows: dict[str, dict[tuple[str, str], list[Timing]]] = {}
    for timing in timings:
        rows.setdefault(timing.section, {}).setdefault((timing.work, timing.peer), []).append(
            timing
        )
    lines = [HEADER, "|---|---|---|---|---|\n"]
    for section, works in rows.items():
        lines.append(f"| **{section}** | | | | |\n")
        for (work, peer), sized in works.items():
            sizes = " / ".join(t.size for t in sized)
            times = " / ".join(_two_digits(1e3 * t.ours) for t in sized)
            ratios = " / ".join(_two_digits(t.ratio) for t in sized)
            lines.append(f"| {work} | {sizes} | {peer} | {times} | {ratios} |\n")
    return "".join(lines)


def chart(timings: Sequence[Timing]) -> Figure:
    timings = [t for t in timings if t.section != OWN_COSTS]
    sections = list(dict.fromkeys(t.section for t in timings))
    figure = Figure((9, 4.4), layout="constrained")
    ax = figure.subplots()
    families = [next((name for name in COLOURS if name in t.peer), "others") for t in timings]
    for (name, colour), offset in zip(COLOURS.items(), (-0.2, 0, 0.2)):
        dots = [
            (t.ratio, sections.index(t.section) + offset)
            for t, f in zip(timings, families)
            if f == name
        ]
        ax.plot(*np.transpose(dots), "o", color=colour, alpha=0.7, label=name)
    ax.axvline(1, color="black", linewidth=1)
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter("{x:g}x")
    ax.set_xlabel(
        "Times as fast as the peer: each dot is one case, and right of the line is faster"
    )
    ax.set_yticks(range(len(sections)), sections)
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    ax.legend(title="Peer", loc="upper left")
    return figure


def publish(timings: Sequence[Timing]) -> None:
    page = DOCS / "performance.md"
    before, rest = page.read_text("utf-8").split(HEADER)
    after = rest.partition("\n\n")[2]
    page.write_text(f"{before}{table(timings)}\n{after}", "utf-8")
    chart(timings).savefig(DOCS / "images/speed.png", dpi=100)
