"""The chart and the table of docs/performance.md, and the README's summary of that table."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
HEADER = "| Work | Size | Peer | Ours, ms | Times as fast | With channels last |\n"
OWN_COSTS = "What options cost"  # against ourselves, so not in the chart
PLAIN_TORCH = "Without the compiled kernels"
SUMMARY_HEADER = "| What was run | Against | Times as fast |\n"
# Each line of the README: what it says, and a pattern for "section: work: peer" of its rows.
SUMMARY = (
    (
        "Corners from a head's output, crops, a loss and the backward pass; 28x28 and 256x256",
        "kornia",
        "Whole.*`rectify` and",
    ),
    (
        "A step of learning corners with `photometric_loss`; 64x96 to 1080p",
        "kornia",
        "Whole.*`photometric_loss`",
    ),
    (
        "A warp with its gradient: images, feature maps and volumes",
        "kornia",
        "Warps with.*: kornia$",
    ),
    ("`refine` and `correlate` on feature maps", "kornia and torch", "Alignment as a layer"),
    (
        "A plain warp of a batch, or of one 1080p image",
        "OpenCV, in a Python loop",
        "Bilinear.*`warp`.*: OpenCV$",
    ),
    ("A plain warp of one small image; 2x2 to 256x256", "OpenCV", "One small.*`warp`"),
    (
        "`quad_iou` of one pair, and of 100,000",
        "OpenCV, in a Python loop",
        "(One small|Overlap).*`quad_iou`: OpenCV$",
    ),
    ("`plane_pose` of one quad, and of 1,000", "OpenCV, in a Python loop", "Maps.*`plane_pose`"),
    (
        "With no compiled kernels: a warp with its gradient",
        "kornia",
        f"{PLAIN_TORCH}: `warp.*: kornia$",
    ),
    (
        "With no compiled kernels: a nearest or bicubic warp",
        "OpenCV, in a Python loop",
        f"{PLAIN_TORCH}: `warp`.*: OpenCV$",
    ),
)


class Timing(NamedTuple):
    section: str
    work: str
    size: str
    peer: str
    ours: float  # seconds
    theirs: float
    channels_last: float | None  # ours, if that was timed too

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def table(timings: Sequence[Timing]) -> str:
    lines, section = [HEADER, "|---" * 6 + "|\n"], ""
    for t in timings:
        if t.section != section:
            lines.append(f"| **{(section := t.section)}** | | | | | |\n")
        last = _two_digits(t.theirs / t.channels_last) if t.channels_last else ""
        cells = t.work, t.size, t.peer, _two_digits(1e3 * t.ours), _two_digits(t.ratio), last
        lines.append(f"| {' | '.join(cells)} |\n")
    return "".join(lines)


def summary(page: str) -> str:
    """The README's table, from the text of docs/performance.md."""
    ratios, section = [], ""
    for line in page.split(HEADER)[1].split("\n\n")[0].splitlines()[1:]:
        work, _, peer, _, ratio, _ = (cell.strip() for cell in line.split("|")[1:-1])
        if ratio:
            ratios.append((f"{section}: {work}: {peer}", float(ratio)))
        else:
            section = work.strip("*")
    lines = [SUMMARY_HEADER, "|---|---|---|\n"]
    for label, peer, pattern in SUMMARY:
        own = [ratio for name, ratio in ratios if re.match(pattern, name)]
        lines.append(f"| {label} | {peer} | {min(own):g} to {max(own):g} |\n")
    return "".join(lines)


def chart(timings: Sequence[Timing]) -> Figure:
    """A line for each work and peer, with a dot for each size."""
    rows: dict[tuple[str, str], list[float]] = {}
    for t in timings:
        if t.section not in (OWN_COSTS, PLAIN_TORCH):
            rows.setdefault((t.section, ""), [])
            name = f"{t.work.replace('`', '')}, against {t.peer}"
            rows.setdefault((t.section, name), []).append(t.ratio)
    figure = Figure((9.5, 0.8 + 0.17 * len(rows)), layout="constrained")
    ax = figure.subplots()
    ax.set_yticks(range(len(rows)), [name or section for section, name in rows], fontsize=8.5)
    for y, (ratios, label) in enumerate(zip(rows.values(), ax.get_yticklabels())):
        label.set_fontweight("normal" if ratios else "bold")
        ax.scatter(ratios, [y] * len(ratios), 22, ["C0" if r >= 1 else "C3" for r in ratios])
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", ylim=(len(rows), -1), xlabel="Times as fast; each dot is one size")
    ax.xaxis.set_major_formatter("{x:g}x")
    ax.tick_params(labeltop=True, left=False)
    ax.grid(alpha=0.3)
    return figure


def _replace_table(page: Path, header: str, text: str) -> None:
    before, rest = page.read_text("utf-8").split(header)
    after = rest.partition("\n\n")[2]
    page.write_text(f"{before}{text}\n{after}", "utf-8")


def publish(timings: Sequence[Timing]) -> None:
    _replace_table(DOCS / "performance.md", HEADER, table(timings))
    _replace_table(DOCS.parent / "README.md", SUMMARY_HEADER, summary(table(timings)))
    chart(timings).savefig(DOCS / "images/speed.png", dpi=100)
