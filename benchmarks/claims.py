"""How often `align`'s `converged` is true of wrong answers, and false of right ones."""

import argparse
import time
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch

import torchpersp as tp

from . import pairs
from .harness import machine, print_header, print_row, warm_up
from .situations import KINDS, Situation, drawn, outline, sent


class Outcome(NamedTuple):
    is_right: bool
    is_wrong: bool  # a published matrix is too rough to tell, between the two
    is_claimed: bool


def outcome(situation: Situation, found: tp.Alignment) -> Outcome:
    """Against an exact truth the worst corner counts; else the mean of the check points."""
    template, _, truth, _, check = situation
    if truth is None:
        return Outcome(False, True, bool(found.converged))
    points = outline(template.shape[1:]) if check is None else check
    misses = np.hypot(*(sent(found.matrix.double().numpy(), points) - sent(truth, points)).T)
    miss, limit = (misses.max(), pairs.RIGHT) if check is None else (misses.mean(), pairs.NEAR)
    return Outcome(miss < pairs.RIGHT, not miss < limit, bool(found.converged))


def published(data: Path) -> Iterator[Situation]:
    for n, given in enumerate(pairs.read(data / "pairs")):
        for problem in (pairs.moved(given, n % 2 == 1), pairs.with_guess(given)):
            options = {"quad": problem.start, "multimodal": True}
            truth, check = problem.matrix.numpy(), problem.check.numpy()
            yield Situation(problem.first, problem.second, truth, options, check)


def mismatched(data: Path) -> Iterator[Situation]:
    """Two views of a courtyard that share nothing, and pictures of one kind from two places."""
    a, b = (torch.tensor(cv2.imread(str(data / "courtyard" / f"{n}.jpg"), 0))[None] for n in "ab")
    yield from (Situation(*pictures, None, {}) for pictures in ((a, b), (b, a)))
    places = [p for p in pairs.read(data / "pairs") if p.group in ("remote", "thermal")]
    for one, other in pairwise(places):
        yield Situation(one.first, other.second, None, {})


def situations(data: Path, seed: int) -> dict[str, Iterable[Situation]]:
    torch.manual_seed(seed)
    found: dict[str, Iterable[Situation]] = {kind: drawn(kind, seed) for kind in KINDS}
    if not (data / "pairs").is_dir():
        print(f"{data} holds no pairs folder, so the published pictures are left out.")
        return found
    return found | {"Published pairs": published(data), "Real strangers": mismatched(data)}


def report(name: str, outcomes: list[Outcome], seconds: float) -> None:
    right, wrong, claimed = np.array(outcomes).T
    claims = (f"{(claimed & among).sum()} of {among.sum()}" for among in (right, wrong))
    print_row(name, len(outcomes), *claims, f"{1e3 * seconds / len(outcomes):.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds pairs/ and courtyard/")
    parser.add_argument("--seed", type=int, default=200)
    args, total = parser.parse_args(), 0.0
    every: list[Outcome] = []
    warm_up()
    print(machine())
    print_header("Kind", "Situations", "Right answers claimed", "Wrong answers claimed", "ms")
    for kind, given in situations(args.data, args.seed).items():
        outcomes, seconds = [], 0.0
        for situation in given:
            began = time.perf_counter()
            found = tp.align(situation.template, situation.image, **situation.options)
            seconds += time.perf_counter() - began
            outcomes.append(outcome(situation, found))
        report(kind, outcomes, seconds)
        every, total = every + outcomes, total + seconds
    report("All", every, total)


if __name__ == "__main__":
    main()
