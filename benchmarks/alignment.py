"""`align` beside OpenCV's findTransformECC, on the Oxford graf and boat sequences."""

import argparse
import contextlib
import time
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp

from .harness import best_times, machine, print_header, print_row, warm_up

SIDE = 128
LEDGE = 510  # below this row of graf 1, the wall is not in the published homography's plane


def read_grey(path: Path) -> Tensor:
    return torch.from_numpy(cv2.imread(str(path), cv2.IMREAD_GRAYSCALE))[None] / 255


def problems(
    folder: Path, view: int, count: int, offset: float, whole: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Templates from wherever in image 1 the other view shows; that view; truths; starts."""
    first, image = read_grey(folder / "img1.jpg"), read_grey(folder / f"img{view}.jpg")
    corners = (torch.rand(20 * count, 1, 2) * (torch.tensor(first.shape[:0:-1]) - SIDE)).floor()
    places = tp.outline((SIDE, SIDE)) + corners
    truths = tp.transform_points(np.loadtxt(folder / f"H1to{view}p"), places).float()
    starts = truths + offset * (2 * torch.rand_like(truths) - 1)
    shown = ((truths > 0) & (truths < torch.tensor(image.shape[:0:-1]) - 1)).all(2).all(1)
    if folder.name == "graf" and not whole:
        shown &= places[:, 2, 1] < LEDGE
    chosen = (shown & tp.is_valid(starts)).nonzero()[:count, 0]
    return tp.rectify(first, places[chosen], (SIDE, SIDE)), image, truths[chosen], starts[chosen]


def ecc(templates: Tensor, image: Tensor, starts: Tensor, levels: int) -> Tensor:
    def pyramid(tensor: Tensor) -> list[np.ndarray]:
        arrays = [tensor[0].numpy()]
        while len(arrays) < levels:
            arrays.append(cv2.pyrDown(arrays[-1]))
        return arrays

    frame, images, results = tp.outline((SIDE, SIDE)), pyramid(image), []
    criteria = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-4
    for template, matrix in zip(templates, tp.quad_to_quad(frame, starts).numpy()):
        for level, small in reversed(list(enumerate(pyramid(template)))):
            scale = np.array([0.5**level, 0.5**level, 1], np.float32)
            guess = scale[:, None] * matrix / scale / matrix[2, 2]
            with contextlib.suppress(cv2.error):
                _, guess = cv2.findTransformECC(
                    small, images[level], guess, cv2.MOTION_HOMOGRAPHY, criteria
                )
                matrix = guess / scale[:, None] * scale
        results.append(matrix)
    return tp.transform_points(np.stack(results), frame)


def succeeded(quads: Tensor, truths: Tensor) -> Tensor:
    return (quads - truths).norm(dim=-1).mean(-1) < 3


def one_at_a_time(folder: Path, count: int = 20) -> None:
    """As a tracker calls it. ECC's time depends on the template, so this is a mean over several."""
    templates, image, _, starts = problems(folder, 2, count, 16, whole=False)
    image = F.pad(image[None], (0, 200, 0, 60), mode="reflect")[0]
    times = [
        best_times([partial(tp.align, t, image, s), partial(ecc, t[None], image, s[None], 1)], 2)
        for t, s in zip(templates, starts)
    ]
    ours, theirs = 1e3 * np.mean(times, 0)
    print_header("One template, 16 px off, in 1000x700", "ECC-1, ms", "Ratio")
    print_row(f"{ours:.1f} ms", f"{theirs:.1f}", f"{theirs / ours:.2f}x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds graf/ and boat/")
    parser.add_argument("--count", type=int, default=250, help="templates for each of four views")
    parser.add_argument("--above-ledge", action="store_true", help="keep to graf's main plane")
    args = parser.parse_args()
    if not (args.data / "graf").is_dir():
        parser.error(f"{args.data} holds no graf folder")
    warm_up()
    print(machine())
    columns = "ECC, 1 level", "ECC, 4 levels", "align", "Converged", "Of those, right"
    print_header("Start off by up to", *columns, "ECC-4, ms", "align, ms")
    for offset in (8, 16, 32, 64):
        rows, seconds = [], np.zeros(2)
        for scene, view in (("graf", 2), ("graf", 3), ("boat", 2), ("boat", 3)):
            templates, image, truths, starts = problems(
                args.data / scene, view, args.count, offset, not args.above_ledge
            )
            single, clock = ecc(templates, image, starts, 1), [time.perf_counter()]
            layered = ecc(templates, image, starts, 4)
            clock.append(time.perf_counter())
            ours = tp.align(templates, image, starts)
            seconds += np.diff([*clock, time.perf_counter()])
            outcomes = [succeeded(quads, truths) for quads in (single, layered, ours.quad)]
            rows.append(torch.stack([*outcomes, ours.converged], 1))
        table = torch.cat(rows)
        rates = [f"{r:.1%}" for r in (*table.float().mean(0), table[table[:, 3], 2].float().mean())]
        times = [f"{1e3 * s / len(table):.1f}" for s in seconds]
        print_row(f"{offset} px", *rates, *times)
    one_at_a_time(args.data / "graf")


if __name__ == "__main__":
    main()
