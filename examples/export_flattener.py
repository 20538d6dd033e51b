"""Export a page flattener to ONNX, and run it in onnxruntime, which needs no torch."""

from collections.abc import Sequence
from pathlib import Path

import common
import onnxruntime
import pictures
import scenes
import torch
from torch import Tensor

import torchpersp as tp

A4 = 891, 630


def main(argv: Sequence[str] | None = None) -> Tensor:
    parser = common.parser_for(__doc__, "export_flattener.png")
    parser.add_argument("photo", nargs="?", type=Path)
    common.add_corners(parser, "--corners", "the page, as it is read")
    parser.add_argument("--model", type=Path, help="the model to save; by default beside --out")
    args = common.parse(parser, argv)
    args.model = args.model or args.out.with_suffix(".onnx")
    common.prepare_output(args, "model", {".onnx"})
    if args.photo or args.corners:
        photo, corners = common.read_photo_and_corners(args.photo, args.corners)
    else:
        photo, corners = scenes.page_on_desk()

    # The example's values and size do not matter: the model takes any photograph and corners.
    example = torch.zeros(3, 48, 64), tp.outline((48, 64))
    any_size = {1: torch.export.Dim.DYNAMIC, 2: torch.export.Dim.DYNAMIC}
    torch.onnx.export(
        tp.nn.Rectify(A4, fill=1.0).eval(),
        example,
        args.model,
        input_names=["photo", "corners"],
        dynamic_shapes=(any_size, None),
        external_data=False,
        verbose=False,
    )
    print(f"saved {args.model}")

    session = onnxruntime.InferenceSession(args.model)
    (flat,) = session.run(None, {"photo": photo.numpy(), "corners": corners.numpy()})
    page = torch.from_numpy(flat)

    figure, axes = pictures.panels(("Photograph and corners", photo), ("From onnxruntime", page))
    tp.plot.vertices(corners, ax=axes[0], color="lime")
    pictures.save(figure, args.out)
    return page


if __name__ == "__main__":
    common.run(main)
