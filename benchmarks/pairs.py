"""How often `align` finds real pairs with no guess, beside SIFT; and templates across sensors.

The folder has images and `truth.json`: a list of rows, each with a `group`, the files `a` and `b`,
the matrix `H` from the first to the second, and four `check` points in the first.
"""

import argparse
import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor

import torchpersp as tp

from .harness import machine, print_header, print_row, warm_up

RIGHT, NEAR = 3, 10  # pixels, on average at the check points
SIDE, OFF = 192, 32  # of a template, and how far each coordinate of its start may be off


class Problem(NamedTuple):
    group: str
    first: Tensor  # (1, h, w) uint8
    second: Tensor
    check: Tensor  # (4, 2), in the first
    matrix: Tensor  # the true one
    start: Tensor | None = None


def read(folder: Path) -> Iterator[Problem]:
    for row in json.loads((folder / "truth.json").read_text("utf-8")):
        first, second = (torch.tensor(cv2.imread(str(folder / row[k]), 0))[None] for k in "ab")
        check, matrix = (torch.tensor(row[k], dtype=torch.float64) for k in ("check", "H"))
        yield Problem(row["group"], first, second, check, matrix)


def moved(problem: Problem, turns: bool) -> Problem:
    """The second picture in another perspective, since many pairs come aligned."""
    size = problem.second.shape[1:]
    frame = tp.outline(size, dtype=torch.float64)
    quad = frame + (0.2 * torch.rand(4, 2) - 0.1) * frame[2]
    if turns:
        factor = torch.polar(2 ** (0.6 * torch.rand(()) - 0.4), 2 * torch.pi * torch.rand(()))
        quad = torch.view_as_real(torch.view_as_complex(quad) * factor)
    matrix, canvas = tp.enclosing_canvas(tp.quad_to_quad(frame, quad), size)
    second = tp.warp_perspective(problem.second, matrix, canvas)
    return problem._replace(second=second, matrix=matrix @ problem.matrix)


def with_guess(problem: Problem) -> Problem:
    """A template from the middle of the check points, and rough corners for it."""
    side = min(SIDE, int(0.6 * min(problem.first.shape[1:])))
    frame = tp.outline((side, side), dtype=torch.float64)
    corner = (problem.check.mean(0) - side / 2).round()
    truth = tp.transform_points(problem.matrix, frame + corner)
    start = tp.keep_valid(truth + OFF * (2 * torch.rand(4, 2) - 1), truth)
    template = tp.rectify(problem.first, frame + corner, (side, side))
    return Problem(
        problem.group, template, problem.second, frame, tp.quad_to_quad(frame, truth), start
    )


def by_align(problem: Problem, multimodal: bool = True) -> tuple[Tensor, bool]:
    found = tp.align(problem.first, problem.second, problem.start, multimodal=multimodal)
    return found.matrix, bool(found.converged)


def by_sift(problem: Problem) -> tuple[Tensor, bool]:
    """4,000 features, Lowe's ratio of 0.8, and MAGSAC."""
    sift, nothing = cv2.SIFT.create(4000), (torch.eye(3), False)
    spots, ours = sift.detectAndCompute(problem.first[0].numpy(), None)
    others, theirs = sift.detectAndCompute(problem.second[0].numpy(), None)
    if len(spots) < 5 or len(others) < 5:
        return nothing
    ends = [
        (spots[best.queryIdx].pt, others[best.trainIdx].pt)
        for best, second in cv2.BFMatcher().knnMatch(ours, theirs, 2)
        if best.distance < 0.8 * second.distance
    ]
    if len(ends) < 5:
        return nothing
    src, dst = np.array(ends).swapaxes(0, 1)
    matrix = cv2.findHomography(src, dst, cv2.USAC_MAGSAC, RIGHT)[0]
    return nothing if matrix is None else (torch.from_numpy(matrix), True)


def score(name: str, problems: list[Problem], method: Callable[..., tuple[Tensor, bool]]) -> None:
    right, flagged, began = defaultdict(list), [], time.perf_counter()
    for problem in problems:
        matrix, is_sure = method(problem)
        found, truth = (tp.transform_points(m, problem.check) for m in (matrix, problem.matrix))
        miss = (found - truth).norm(dim=1).mean()
        right[problem.group].append(bool(miss < RIGHT))
        flagged += [bool(miss < NEAR)] * is_sure
    took = (time.perf_counter() - began) / len(problems)
    share = sum(map(sum, right.values())) / len(problems)
    groups = (sum(own) for own in right.values())
    print_row(
        name, f"{share:.0%}", *groups, f"{sum(flagged)} of {len(flagged)}", f"{took * 1e3:.0f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    given = list(read(parser.parse_args().folder))
    warm_up()
    print(machine())
    groups = [problem.group for problem in given]
    titles = (f"{group.title()}, of {groups.count(group)}" for group in dict.fromkeys(groups))
    print_header("Case", "Right", *titles, f"Flagged, and within {NEAR} px", "ms")
    for name, turns in (("No guess", False), ("Turned", True)):
        problems = [moved(problem, turns) for problem in given]
        score(f"{name}, `align`", problems, by_align)
        score(f"{name}, SIFT", problems, by_sift)
    problems = [with_guess(problem) for problem in given]
    score("Templates, `multimodal`", problems, by_align)
    score("Templates, without it", problems, partial(by_align, multimodal=False))


if __name__ == "__main__":
    main()
