"""Memory, and how the cost of a warp with its gradient grows with batch, pixels and threads."""

import ctypes
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torchpersp as tp

from . import views
from .harness import (
    Call,
    best_times,
    print_header,
    print_row,
    random_vertices,
    warm_up,
    with_gradient,
)
from .overlap import detections, quads_of
from .warps import kornia_warp


def step(
    shape: tuple[int, ...], warp: Callable[..., Tensor] = tp.warp, to_image: bool = False
) -> Call:
    image, grad = torch.rand(shape), torch.rand(shape)
    torch.manual_seed(0)  # the same quad, in proportion, at every size
    src, dst = (v.repeat(shape[0], 1, 1) for v in random_vertices(1, shape[2:]))
    if to_image:
        return with_gradient(
            lambda x, s: warp(x, s, dst), (image.requires_grad_(), src.requires_grad_()), grad
        )
    return with_gradient(lambda s: warp(image, s, dst), (src.requires_grad_(),), grad)


def peak_bytes(call: Call) -> int:
    """The most memory that tensors made during the call held. The kernels' scratch is left out."""
    with torch.profiler.profile(profile_memory=True) as profile:
        call()
    events = profile.profiler.kineto_results.events()
    changes = sorted((e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]")
    return int(torch.tensor([size for _, size in changes]).cumsum(0).max())


def peak_resident(call: Call) -> int:
    """How far the process's memory rose during the call, scratch included. It needs Linux."""

    def status(field: str) -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])

    call()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # This resets the high-water mark.
    before = status("VmRSS")
    call()
    return status("VmHWM") - before


def image_calls(side: int) -> dict[str, Call]:
    """Each with its gradient to the vertices, on an image of that side."""
    image, frame = torch.rand(3, side, side), tp.outline((side, side))
    torch.manual_seed(0)
    quad, small = random_vertices(1, (side, side))[0][0].requires_grad_(), side // 8
    patch, size = torch.rand(4, small, small), (side, side)
    functions: dict[str, Callable[[Tensor], Tensor]] = {
        "warp, bicubic": lambda q: tp.warp(image, q, frame, mode="bicubic"),
        "warp, soft mask": lambda q: tp.warp(image, q, frame, return_mask="soft")[1],
        "rectify to an eighth, antialiased": lambda q: tp.rectify(
            image, q, (small, small), antialias=True
        ),
        "rectify_lines": lambda q: tp.rectify_lines(image, q, side)[0],
        "paste, RGBA": lambda q: tp.paste(patch, image, q, alpha="last"),
        "sample of a sampling_grid": lambda q: tp.sample(image, tp.sampling_grid(q, frame, size)),
        "photometric_loss": lambda q: tp.photometric_loss(image, image, q),
    }
    calls = {n: with_gradient(f, (quad,), f(quad).detach()) for n, f in functions.items()}
    augment, labels = tp.nn.RandomPerspective(p=1), image[0].long()
    return calls | {"RandomPerspective, with masks": lambda: augment.apply_to(image, labels)}


def shared_input_peaks() -> dict[str, float]:
    """In MB, for calls in which many items share an input, so that copies would tell."""
    image, frame = torch.rand(1, 1000, 1000), tp.outline((1000, 1000))
    starts, mask = frame + torch.rand(64, 4, 2), torch.rand(1000, 1000) > 0.1
    quads = quads_of(detections(3000)[0])
    calls: dict[str, Call] = {
        "align, a masked 1000x1000 template from 64 starts": lambda: tp.align(
            image, image, starts, mask=mask
        ),
        "corner_distance, any start, all pairs of 3,000": lambda: tp.corner_distance(
            quads[:, None], quads[None], any_start=True
        ),
    }
    return {name: peak_bytes(call) / 1e6 for name, call in calls.items()}


def main() -> None:
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or the profiler chatters between the rows
    warm_up()
    shape = (32, 3, 256, 256)
    print_header("Peak memory over the output's size", "Ours", "kornia")
    peaks = [
        peak_bytes(step(shape, warp)) / torch.empty(shape).nbytes for warp in (tp.warp, kornia_warp)
    ]
    print_row("Warp 32x3x256x256, gradient to vertices", *(f"{p:.2f}x" for p in peaks))

    if sys.platform == "linux":
        print_header("Rise in resident memory, MB", "Ours", "Plain torch")
        for case in views.rows():
            peaks = [peak_resident(call) / 1e6 for call in (case.ours[0], case.theirs)]
            print_row(case.name, *(f"{peak:.1f}" for peak in peaks))

    print_header("Many items that share an input", "Peak memory, MB")
    for name, peak in shared_input_peaks().items():
        print_row(name, f"{peak:.0f}")

    print_header("Ten times the work", "Time", "Memory")
    for name, small, large in (
        ("Batch 16 to 160, of 3x512x512", (16, 3, 512, 512), (160, 3, 512, 512)),
        ("3x2000x2000 to 3x6325x6325", (1, 3, 2000, 2000), (1, 3, 6325, 6325)),
    ):
        calls = [step(small), step(large)]
        times, sizes = best_times(calls), [peak_bytes(call) for call in calls]
        print_row(name, f"{times[1] / times[0]:.1f}x", f"{sizes[1] / sizes[0]:.1f}x")
    smaller, larger = image_calls(1800), image_calls(5692)
    for name in smaller:
        calls = [smaller[name], larger[name]]
        times, sizes = best_times(calls, 2), [peak_bytes(call) for call in calls]
        print_row(name, f"{times[1] / times[0]:.1f}x", f"{sizes[1] / sizes[0]:.1f}x")
    found = map(detections, (10_000, 100_000))
    calls = [partial(tp.quad_nms, quads_of(boxes), scores, 0.3) for boxes, scores in found]
    times, sizes = best_times(calls), [peak_bytes(call) for call in calls]
    print_row(
        "quad_nms, 10,000 to 100,000", f"{times[1] / times[0]:.1f}x", f"{sizes[1] / sizes[0]:.1f}x"
    )

    threads = torch.get_num_threads()
    print_header("One image of 1x3000x3000", f"{threads} threads over 1")
    for to_image in (False, True):
        call = step((1, 1, 3000, 3000), to_image=to_image)

        def on(count: int, call: Call = call) -> Call:
            return lambda: (torch.set_num_threads(count), call())  # type: ignore[func-returns-value]

        one, every = best_times([on(1), on(threads)])
        print_row("Gradient to vertices" + " and image" * to_image, f"{one / every:.2f}x")


if __name__ == "__main__":
    main()
