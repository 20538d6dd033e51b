"""What the compiled kernels execute for each output pixel: `make gpu-costs`."""

import torch

import torchpersp as tp

from . import Counts, emulating, executed

SIDE, VOLUME = 256, (16, 64, 64)


def calls(side=SIDE):
    """By name, each with its number of output pixels. Images are RGB, and volumes grey."""
    torch.manual_seed(0)
    image, frame = torch.rand(2, 3, side, side), tp.outline((side, side))
    still = frame + 0.3 * side * (torch.rand(2, 4, 2) - 0.5)
    quad, grey, pixels = still.clone().requires_grad_(), image[:, :1], 2 * side * side
    volume, box = torch.rand(2, 1, *VOLUME), tp.outline(VOLUME)
    cuboid = (0.9 * box + 1.3).requires_grad_()

    def soft(vertices):
        return tp.warp(grey, vertices, frame, return_mask="soft")[1]

    def loss(**options):
        tp.photometric_loss(image, image, quad, **options).backward()

    flat = {
        "`warp`": lambda: tp.warp(image, still, frame),
        "With the vertex gradient": lambda: tp.warp(image, quad, frame).backward(image),
        "`photometric_loss` and its vertex gradient": loss,
        "The same, masked": lambda: loss(masked=True),
        "A grey `warp` with its soft mask": lambda: soft(still),
        "With the mask's vertex gradient": lambda: soft(quad).backward(grey),
        "`paste` over the whole canvas": lambda: tp.paste(image, image, still),
        "With its vertex gradient": lambda: tp.paste(image, image, quad).backward(image),
    }
    deep = {
        "`warp` of a volume": lambda: tp.warp(volume, cuboid.detach(), box),
        "With the cuboid's gradient": lambda: tp.warp(volume, cuboid, box).backward(volume),
    }
    return {n: (c, pixels) for n, c in flat.items()} | {
        n: (c, volume.numel()) for n, c in deep.items()
    }


def per_pixel(call, pixels):
    with tp.use_backend("triton"):
        return Counts(*(count / pixels for count in executed(call)))


def main():
    print(
        "| Call | Instructions | Of float64 | Barriers and shuffles | Sectors |\n"
        + "|---" * 5
        + "|"
    )
    with emulating():
        for name, case in calls().items():
            c = per_pixel(*case)
            row = f"{c.instructions:.0f} | {c.float64:.1f} | {c.waits:.1f} | {c.sectors:.1f}"
            print(f"| {name} | {row} |", flush=True)


if __name__ == "__main__":
    main()
