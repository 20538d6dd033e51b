"""The host's time for calls on the Triton path, with kernels that execute nothing."""

import timeit

import torch
import triton
import triton.language as tl

import torchpersp as tp

from . import emulating


@triton.jit
def bare(source, target):
    tl.store(target, tl.load(source))


def calls():
    """Each with its target, in bare launches. Flags that no kernel has written cannot be read."""
    image, frame = torch.rand(4, 3, 32, 32), tp.outline((32, 32))
    still = frame + torch.rand(4, 4, 2)
    quad, corners = still.clone().requires_grad_(), tp.nn.LearnableVertices(still[0])
    photo = image[0]
    return {
        "`warp`": (lambda: tp.warp(image, still, frame, on_invalid="mask"), 7),
        "With its backward pass": (
            lambda: tp.warp(image, quad, frame, on_invalid="mask").backward(image),
            25,
        ),
        "A step of learning corners": (
            lambda: tp.photometric_loss(photo, photo, corners(), on_invalid="mask").backward(),
            30,
        ),
    }


def seconds(call):
    with emulating():
        for _ in range(5):
            call()
    with emulating(dry=True, checked=False):
        return min(timeit.repeat(call, number=100, repeat=15)) / 100


def main():
    print("\n| Call | Host time, µs | In bare launches | Target |\n|---|---|---|---|")
    one = torch.ones(1)
    with emulating(), tp.use_backend("triton"):
        unit = seconds(lambda: bare[(1,)](one, one))
        for name, (call, target) in calls().items():
            took = seconds(call)
            print(f"| {name} | {took * 1e6:.0f} | {took / unit:.1f} | {target} |")


if __name__ == "__main__":
    main()
