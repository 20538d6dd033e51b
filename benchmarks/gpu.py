"""Time the Triton backend beside kornia, on the GPU that torch chooses."""

import argparse
from collections.abc import Callable

import torch
from torch import Tensor

import torchpersp as tp

from .cases import SHAPES, kornia_warp, smooth_images, with_gradient
from .harness import Call, best_times, check_agreement, print_header, print_row, random_vertices


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    device = torch.device(parser.parse_args().device)
    print(
        torch.cuda.get_device_name(device) if device.type == "cuda" else device, torch.__version__
    )
    print_header("Warp and gradient to vertices", "Ours, ms", "kornia, ms", "Ratio")
    for shape in SHAPES:
        image, grad = smooth_images(shape).to(device), torch.rand(shape, device=device)
        src, dst = (v.to(device) for v in random_vertices(shape[0], shape[2:]))

        def finished(warp: Callable[..., Tensor], *inputs: Tensor) -> Call:
            image, src, dst, grad = inputs
            step = with_gradient(lambda s: warp(image, s, dst), (src.requires_grad_(),), grad)
            return lambda: (step(), torch.get_device_module(device).synchronize())[0]

        calls = [finished(warp, image, src, dst, grad) for warp in (tp.warp, kornia_warp)]
        check_agreement(str(shape), calls[0](), calls[1](), 2e-3)
        ours, theirs = best_times(calls)
        print_row(shape, f"{ours * 1e3:.3g}", f"{theirs * 1e3:.3g}", f"{theirs / ours:.1f}x")


if __name__ == "__main__":
    main()
