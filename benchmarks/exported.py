"""Exported programs: in onnxruntime beside kornia, and under AOTInductor beside `grid_sample`."""

import logging
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp

from .harness import (
    Call,
    best_times,
    check_agreement,
    machine,
    print_header,
    print_row,
    smooth_images,
    warm_up,
)

PHOTO, PAGE, WORD, WORDS = (1080, 1440), (704, 512), (32, 176), 64  # the words add up to a page
Function = Callable[..., Tensor]


class Model(torch.nn.Module):
    def __init__(self, function: Function) -> None:
        super().__init__()
        self.function = function

    def forward(self, *inputs: Tensor) -> Tensor:
        return self.function(*inputs)


def in_onnxruntime(function: Function, *inputs: Tensor) -> Call:
    import onnxruntime

    program = torch.onnx.export(Model(function).eval(), inputs, opset_version=18, verbose=False)
    assert program is not None
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # or it slows its peer
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString(), options)
    feed = {name.name: tensor.numpy() for name, tensor in zip(session.get_inputs(), inputs)}
    return lambda: torch.from_numpy(session.run(None, feed)[0])


def by_aotinductor(function: Function, *inputs: Tensor) -> Call:
    with tempfile.TemporaryDirectory() as folder:
        program, path = (
            torch.export.export(Model(function), inputs),
            str(Path(folder) / "model.pt2"),
        )
        torch._inductor.aoti_compile_and_package(program, package_path=path)
        return partial(torch._inductor.aoti_load_package(path), *inputs)


def kornias_crop(image: Tensor, quad: Tensor) -> Tensor:
    from kornia.geometry import get_perspective_transform, warp_perspective

    return warp_perspective(image, get_perspective_transform(quad, tp.outline(PAGE)[None]), PAGE)


def bare_crop(image: Tensor, matrix: Tensor) -> Tensor:
    """From a matrix that is ready, and with no care for the horizon or for NaN."""
    y, x = torch.arange(PAGE[0])[:, None], torch.arange(PAGE[1])
    u, v, w = (row[0] * x + row[1] * y + row[2] for row in matrix)
    grid = torch.stack([(2 * u / w + 1) / PHOTO[1], (2 * v / w + 1) / PHOTO[0]], -1) - 1
    return F.grid_sample(image, grid[None], align_corners=False)


def rows() -> Iterator[tuple[str, str, Call, Call, Tensor]]:
    """The work, its peer, both calls, and what ours must give."""
    photo, quad = (
        smooth_images((1, 3, *PHOTO)),
        torch.tensor([[[400.0, 90], [1050, 140], [1100, 980], [330, 940]]]),
    )
    words = tp.outline((30, 170)) + 900 * torch.rand(WORDS, 1, 2) + 4 * torch.rand(WORDS, 4, 2)
    crop, lines = partial(tp.rectify, size=PAGE), partial(tp.rectify, size=WORD)
    shrink, label = (
        partial(tp.rectify, size=(176, 128), antialias=True),
        smooth_images((1, 3, 32, 176)),
    )
    kornia = cache(lambda: in_onnxruntime(kornias_crop, photo, quad))
    whole = cache(lambda: in_onnxruntime(partial(tp.rectify, size=PHOTO), photo, quad))
    touched = cache(lambda: in_onnxruntime(partial(tp.rectify, size=(825, 710)), photo, quad))
    for name, peer, theirs, function, *inputs in (
        ("`rectify` to 704x512", "kornia", kornia, crop, photo, quad),
        ("64 crops of 32x176", "kornia's crop above", kornia, lines, photo[0], words),
        (
            "`paste` of 32x176",
            "`rectify` to the canvas's size",
            whole,
            tp.paste,
            label,
            photo,
            words[:1],
        ),
        (
            "An antialiased crop, shrunk 5 times",
            "`rectify` of its area",
            touched,
            shrink,
            photo,
            quad,
        ),
    ):
        yield (
            f"onnxruntime: {name}",
            peer,
            in_onnxruntime(function, *inputs),
            theirs(),
            function(*inputs),
        )
    bare = by_aotinductor(bare_crop, photo, tp.quad_to_quad(tp.outline(PAGE), quad[0]))
    ours = by_aotinductor(crop, photo, quad)
    yield "AOTInductor: `rectify` to 704x512", "A bare `grid_sample`", ours, bare, crop(photo, quad)


def main() -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    warm_up()
    print(machine())
    print_header("Work", "Peer", "Ours, ms", "Peer's, ms", "Times as fast")
    for name, peer, ours, theirs, expected in rows():
        check_agreement(name, ours(), expected, 1e-4)
        own, other = best_times([ours, theirs])
        print_row(name, peer, f"{own * 1e3:.3g}", f"{other * 1e3:.3g}", f"{other / own:.2f}")


if __name__ == "__main__":
    main()
