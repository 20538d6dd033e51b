"""`robust_fit` beside OpenCV's MAGSAC, on folders of real matches with their ground truth.

Each pair is a ``.npz`` with `matches` and true `check` rows (x1, y1, x2, y2), and perhaps the
`plane` of each `check` row; then the plane that is fitted best counts.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

import torchpersp as tp

from .harness import best_times, machine, print_header, print_row, warm_up

LIMITS, SEEDS = (1, 3, 5, 10), 5
Estimator = Callable[[np.ndarray, int], np.ndarray | None]


def by_ours(matches: np.ndarray, seed: int) -> np.ndarray | None:
    result = tp.robust_fit(*np.hsplit(matches, 2), generator=torch.Generator().manual_seed(seed))
    return result.matrix.numpy() if result.found else None


def seeded(src: torch.Tensor, dst: torch.Tensor) -> tp.RobustFit:
    """With one seed, so that the best of many times is not that of the luckiest draw."""
    return tp.robust_fit(src, dst, generator=torch.default_generator.manual_seed(0))


def magsac(src: np.ndarray, dst: np.ndarray) -> np.ndarray | None:
    return cv2.findHomography(src, dst, cv2.USAC_MAGSAC, 3)[0]


def by_magsac(matches: np.ndarray, seed: int) -> np.ndarray | None:
    """Its own seed is fixed, so the rows are shuffled instead."""
    return magsac(*np.hsplit(np.random.default_rng(seed).permutation(matches), 2))


def shares(paths: Sequence[Path], estimate: Estimator) -> np.ndarray:
    """For each pair and seed, whether the mean error is within each limit."""
    errors = np.full((len(paths), SEEDS), np.inf)
    for row, pair in zip(errors, map(np.load, paths)):
        check = pair["check"].astype(float)
        planes = pair.get("plane", np.zeros(len(check)))
        for seed in range(SEEDS):
            if (matrix := estimate(pair["matches"], seed)) is not None:
                seen = cv2.perspectiveTransform(check[None, :, :2], matrix)[0]
                distances = np.linalg.norm(seen - check[:, 2:], axis=1)
                row[seed] = min(distances[planes == plane].mean() for plane in set(planes))
    return errors.reshape(-1, 1) <= LIMITS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="that holds a folder for each set")
    sets = {p.name: sorted(p.glob("*.npz")) for p in sorted(parser.parse_args().folder.glob("*/"))}
    warm_up()
    print(machine())
    print_header("Set", "Pairs", "Ours, %", "MAGSAC, %", "Ours, ms", "MAGSAC, ms", "Ratio")
    pairs: list[list[np.ndarray]] = []
    for name, paths in sets.items():
        own = [[side.copy() for side in np.hsplit(np.load(p)["matches"], 2)] for p in paths]
        times = []
        for src, dst in own:
            a, b = torch.from_numpy(src), torch.from_numpy(dst)
            calls = partial(seeded, a, b), partial(magsac, src, dst)
            times.append(best_times(calls, 3, 0.01))
        (ours, theirs), pairs = 1e3 * np.mean(times, 0), pairs + own
        scores = [
            f"{100 * shares(paths, estimate).mean():.1f}" for estimate in (by_ours, by_magsac)
        ]
        print_row(
            name, len(paths), *scores, f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.2f}x"
        )

    pairs = pairs[:64]
    a, b = (pad_sequence([torch.from_numpy(pair[n]) for pair in pairs], True) for n in (0, 1))
    mask = torch.arange(a.shape[1]) < torch.tensor([len(src) for src, _ in pairs])[:, None]
    ours, theirs = best_times(
        [lambda: tp.robust_fit(a, b, mask=mask), lambda: [magsac(*p) for p in pairs]]
    )
    print_row(
        "In one call",
        len(pairs),
        "",
        "",
        f"{ours * 1e3:.1f}",
        f"{theirs * 1e3:.1f}",
        f"{theirs / ours:.2f}x",
    )


if __name__ == "__main__":
    main()
