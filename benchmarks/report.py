"""The chart and the table of docs/performance.md, and the README's summary of that table."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
HEADER = "| Work | Size | Peer | Ours, ms | Times as fast | With channels last |\n"
OWN_COSTS = "What options cost"
PLAIN_TORCH = "Without the compiled kernels"
SUMMARY_HEADER = "| What was run | Against | Times as fast |\n"
# Each line of the chart and of the README's table: the work, the peer, and a pattern that picks its
# rows by their "section: work: peer".
SUMMARY = (
    ("A head's corners, crops and a loss, with gradients", "kornia", "Whole.*`rectify` and"),
    ("A step of learning corners by a photometric loss", "kornia", "Whole.*`photometric_loss`"),
    ("Warping images and volumes, with gradients", "kornia", "Warps with.*: kornia$"),
    ("A step of learning a mesh", "plain torch", "Meshes"),
    ("Cost volumes and lifted voxels, with gradients", "plain torch", "Camera views"),
    ("Alignment and correlation as layers", "kornia and torch", "Alignment as a layer"),
    ("Plain warps of a batch, or of a 1080p image", "OpenCV", "Bilinear.*`warp`.*: OpenCV$"),
    ("A plain warp of one image, 2x2 to 256x256", "OpenCV", "One small.*`warp`"),
    (
        "The IoU of one pair of quads, and of 100,000",
        "OpenCV",
        "(One|Overlap).*`quad_iou`: OpenCV$",
    ),
    ("The pose of one quad, and of 1,000", "OpenCV", "Maps.*`plane_pose`"),
    ("Without our kernels: warps with gradients", "kornia", f"{PLAIN_TORCH}: `warp.*: kornia$"),
    (
        "Without our kernels: nearest and bicubic warps",
        "OpenCV",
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


def _summarised(page: str) -> list[tuple[str, str, list[float]]]:
    """Each line of the summary, with its ratios from the text of docs/performance.md."""
    rows, section = [], ""
    for line in page.split(HEADER)[1].split("\n\n")[0].splitlines()[1:]:
        work, _, peer, _, ratio, _ = (cell.strip() for cell in line.split("|")[1:-1])
        if ratio:
            rows.append((f"{section}: {work}: {peer}", float(ratio)))
        else:
            section = work.strip("*")
    return [
        (work, peer, [ratio for name, ratio in rows if re.match(pattern, name)])
        for work, peer, pattern in SUMMARY
    ]


def _range(ratios: list[float]) -> str:
    return f"{min(ratios):g} to {max(ratios):g}"


def summary(page: str) -> str:
    """The README's table."""
    lines = [
        f"| {work} | {peer} | {_range(ratios)} |\n" for work, peer, ratios in _summarised(page)
    ]
    return SUMMARY_HEADER + "|---|---|---|\n" + "".join(lines)


def chart(page: str) -> Figure:
    """The same lines, with a dot for each case."""
    lines = _summarised(page)
    figure = Figure((10, 1 + 0.34 * len(lines)), layout="constrained")
    ax = figure.subplots()
    ax.set_yticks(range(len(lines)), [f"{work} ({peer})" for work, peer, _ in lines])
    for y, (_, _, ratios) in enumerate(lines):
        ax.hlines(y, min(ratios), max(ratios), "0.8", linewidth=3, zorder=1)
        ax.scatter(ratios, [y] * len(ratios), 36, ["C0" if r >= 1 else "C3" for r in ratios])
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", ylim=(len(lines) - 0.5, -0.5))
    ax.set_xlabel("Times as fast as the peer, on two CPU cores; a dot for each case")
    ax.xaxis.set_major_formatter("{x:g}x")
    ax.tick_params(left=False)
    ax.grid(axis="x", alpha=0.3)
    return figure


def _replace_table(page: Path, header: str, text: str) -> None:
    before, rest = page.read_text("utf-8").split(header)
    after = rest.partition("\n\n")[2]
    page.write_text(f"{before}{text}\n{after}", "utf-8")


def publish(timings: Sequence[Timing]) -> None:
    _replace_table(DOCS / "performance.md", HEADER, table(timings))
    _replace_table(DOCS.parent / "README.md", SUMMARY_HEADER, summary(table(timings)))
    chart(table(timings)).savefig(DOCS / "images/speed.png", dpi=100)
