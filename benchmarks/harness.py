"""Timing, inputs and tables for the benchmarks."""

import platform
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp
from torchpersp.backends.cpu.extension import kernels

Call = Callable[[], Any]
SHAPES = [(32, 3, 256, 256), (1, 3, 1080, 1920), (64, 1, 128, 128), (16, 64, 64, 64)]


def warm_up() -> None:
    """Give everyone the same threads, and an allocator that has seen large blocks."""
    import cv2  # not at the top, as the GPU benchmark runs without it

    cv2.setNumThreads(torch.get_num_threads())
    torch.manual_seed(0)
    for _ in range(3):
        torch.zeros(31 * 2**20, dtype=torch.uint8)


@contextmanager
def one_thread() -> Iterator[None]:
    import cv2

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    yield
    torch.set_num_threads(before)
    cv2.setNumThreads(before)


def machine() -> str:
    info, name = Path("/proc/cpuinfo"), platform.processor()
    for line in info.read_text().splitlines() if info.exists() else []:
        name = line.split(": ")[1] if line.startswith("model name") else name
    return (
        f"{name}, {kernels.instruction_set()}, {torch.get_num_threads()} threads; torch "
        f"{torch.__version__}, kornia {version('kornia')}, "
        f"OpenCV {version('opencv-python-headless')}"
    )


def best_times(calls: Sequence[Call], rounds: int = 5, burst: float = 0.04) -> list[float]:
    """The least seconds that each call took. They take turns, each for a burst of repeats.

    A burst lets the previous library's idle threads stop spinning, which on few cores would
    otherwise be charged to the next.
    """
    best = [float("inf")] * len(calls)
    for _ in range(rounds):
        for n, call in enumerate(calls):
            end, repeats = time.perf_counter() + burst, 0
            while repeats < 2 or time.perf_counter() < end:
                start = time.perf_counter()
                call()
                best[n] = min(best[n], time.perf_counter() - start)
                repeats += 1
    return best


def random_vertices(count: int, size: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Outlines with each corner coordinate moved by up to 15% of the size, and the outlines."""
    frame = tp.outline(size).repeat(count, 1, 1)
    moved = frame + (2 * torch.rand_like(frame) - 1) * 0.15 * torch.tensor(size[::-1])
    return moved if len(size) == 2 else tp.fit_cuboid(moved), frame


def smooth_images(shape: tuple[int, ...]) -> Tensor:
    """On noise, a position's last digit would decide which pixels make its gradient."""
    image = F.interpolate(torch.rand(*shape[:2], 8, 8), shape[2:], mode="bilinear")
    return image * torch.hann_window(shape[2])[:, None] * torch.hann_window(shape[3])


def feature_pair(shape: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
    """Templates, the smooth feature maps that they lie in, and quads up to 2 pixels off."""
    count, channels, *size = shape
    coarse = torch.randn(count, channels, *(side // 8 for side in size))
    image, frame = F.interpolate(coarse, size, mode="bicubic"), tp.outline(size)
    truth = frame.lerp(frame.mean(0), 0.25) + torch.rand(count, 4, 2) - 0.5
    return tp.rectify(image, truth, size), image, truth + 4 * torch.rand_like(truth) - 2


def with_gradient(
    function: Callable[..., Tensor], inputs: tuple[Tensor, ...], grad: Tensor
) -> Call:
    def run() -> tuple[Tensor, ...]:
        out = function(*inputs)
        return out, *torch.autograd.grad(out, inputs, grad)

    return run


def check_agreement(name: str, ours: Any, theirs: Any, tolerance: float) -> None:
    """Stop unless the results match, in root mean square relative to the peer's."""
    if isinstance(ours, tuple):
        for a, b in zip(ours, theirs):
            check_agreement(name, a, b, tolerance)
        return
    ours, theirs = ours.detach().double(), theirs.detach().double()
    error = float((ours - theirs).norm() / theirs.norm())
    if ours.shape != theirs.shape or not error <= tolerance:
        raise SystemExit(f"{name}: the results differ by {error:.2g}, so timing them means nothing")


def label(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))
