"""What the compiled kernels execute for each output pixel: `make gpu-costs`."""

import re
import subprocess
import tempfile

import torch

import torchpersp as tp

from . import Counts, emulating, executed, launched

SIDE, VOLUME = 512, (64, 64, 64)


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

    def both():
        tp.warp(image.detach().requires_grad_(), quad, frame).backward(image)

    flat = {
        "`warp`": lambda: tp.warp(image, still, frame),
        "With the vertex gradient": lambda: tp.warp(image, quad, frame).backward(image),
        "With the image's gradient too": both,
        "`warp` of bytes": lambda: tp.warp((255 * image).byte(), still, frame),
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
    crops = image[0].expand(8, -1, -1, -1), tp.outline((200, 300)), (64, 96)
    return {
        **{name: (call, pixels) for name, call in flat.items()},
        **{name: (call, volume.numel()) for name, call in deep.items()},
        "Eight crops of 64x96": (lambda: tp.rectify(*crops), 8 * 64 * 96),
    }


def sweeps(size=(64, 80), planes=32, channels=8):
    """Likewise, each with its number of places, times its views and channels.

    From one plane to the next, a place moves by about a quarter of a pixel in each of two views.
    """
    torch.manual_seed(0)
    features, depths = (
        torch.rand(3, channels, *size, requires_grad=True),
        1 / torch.linspace(0.1, 1, planes),
    )
    matrices = torch.eye(3, 4).repeat(2, 1, 1)
    matrices[..., 3] = torch.tensor([[8, 2, 0.01], [-7, 1, -0.01]])

    def step(**options):
        tp.cost_volume(features[0], features[1:], matrices, depths, **options).sum().backward()

    samples = 2 * channels * planes * size[0] * size[1]
    return {
        '`cost_volume`, "dot", with the features\' gradients': (step, samples),
        'The same for "variance"': (lambda: step(kind="variance", groups=channels), samples),
    }


def per_pixel(call, pixels):
    with tp.use_backend("triton"):
        return Counts(*(count / pixels for count in executed(call)))


def longest_launch():
    """Of the last call that was counted."""
    return max(launched, key=lambda launch: launch.kernel.executions.sum())


def occupancy(launch):
    """The share of a multiprocessor's 64 warps that its 65,536 registers can hold, on sm_90."""
    from triton import knobs

    with tempfile.NamedTemporaryFile() as binary:
        command = [
            knobs.nvidia.ptxas.path,
            "-v",
            "-arch=sm_90a",
            launch.kernel.path,
            "-o",
            binary.name,
        ]
        report = subprocess.check_output(command, stderr=subprocess.STDOUT, text=True)
    registers = -(-int(re.search(r"Used (\d+) registers", report)[1]) // 8) * 8  # given in eights
    programs = min(65536 // (32 * registers * launch.warps), 32)
    return min(programs * launch.warps / 64, 1)


def main():
    names = "Instructions | Of float64 | Barriers and shuffles | Sectors | Least | Atomics"
    print(f"| Call | {names} | Programs | Occupancy |\n" + "|---" * 9 + "|")
    with emulating():
        for name, case in (calls() | sweeps()).items():
            c, launch = per_pixel(*case), longest_launch()
            row = f"{c.instructions:.0f} | {c.float64:.1f} | {c.waits:.1f} | {c.sectors:.1f}"
            row += f" | {c.least_sectors:.1f} | {c.atomics:.2g}"
            row += f" | {launch.programs} | {occupancy(launch):.0%}"
            print(f"| {name} | {row} |", flush=True)


if __name__ == "__main__":
    main()
