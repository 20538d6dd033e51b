"""Cut words out of a photograph, upright and at one height, as an OCR model wants them."""

import re
from collections.abc import Sequence
from pathlib import Path

import common
import pictures
import scenes
import torch
import torch.nn.functional as F
from torch import Tensor

import torchpersp as tp

FORMAT = "a line for each word: x1,y1,x2,y2,x3,y3,x4,y4 clockwise from its top left, then any text"
SHOWN = 10
NUMBER = re.compile(r"[-+]?\d+(\.\d*|,(?!\d{3}$)\d+)?([eE][-+]?\d+)?")  # 1,234 may be thousands
NO_WORD = re.compile(r'[\s,;"]*|"?[xX][01]\b.*|(imagesource|gsd):.*')  # nothing, or a header


def coordinates(line: str) -> list[float] | None:
    """Its first eight fields, between separators of one kind, if they are numbers."""
    for separator in (";", "\t", ",", None):
        fields = [field.strip(' "') for field in line.strip().split(separator)[:8]]
        if len(fields) == 8 and all(map(NUMBER.fullmatch, fields)):
            return [float(field.replace(",", ".")) for field in fields]
    return None


def is_title(line: str) -> bool:
    """Whether it is words, and not a row of coordinates that has gone wrong."""
    fields = re.split(r'[\s,;"]+', line)
    return "\0" not in line and sum(bool(NUMBER.fullmatch(field)) for field in fields) < 4


def read_quads(path: Path) -> Tensor:
    """As ICDAR 2015 or DOTA has them. What follows the numbers may be in any encoding."""
    rows = []
    for n, line in enumerate(path.read_text("utf-8-sig", "replace").splitlines(), 1):
        if numbers := coordinates(line):
            rows.append(numbers)
        elif not NO_WORD.fullmatch(line) and (rows or not is_title(line)):
            raise ValueError(f"{path} must be UTF-8, with {FORMAT}; but line {n} is {line[:80]!r}")
    if not rows:
        raise ValueError(f"{path} has no words; it must have {FORMAT}")
    return torch.tensor(rows).view(-1, 4, 2)


def main(argv: Sequence[str] | None = None) -> tuple[Tensor, Tensor]:
    parser = common.parser_for(__doc__, "word_crops.png")
    parser.add_argument("photo", nargs="?", type=Path)
    parser.add_argument("quads", nargs="?", type=Path, help=FORMAT)
    parser.add_argument("--height", type=common.count, default=48, help="of the crops, in pixels")
    args = common.parse(parser, argv)
    if args.photo and not args.quads:
        raise ValueError("give both a photo and a file of its words' quads, or neither")
    if args.photo:
        photo, quads = pictures.read(args.photo), read_quads(args.quads)
        common.check_within(quads, photo)
    else:
        photo, quads = scenes.signs()

    crops, widths = tp.rectify_lines(
        pictures.as_bytes(photo), quads, args.height, turn=1.5, antialias=True, fill=255
    )
    common.check_clockwise(quads)
    print(f"a batch of {tuple(crops.shape)}, padded from the widths {widths.tolist()}")

    column = torch.cat(list(F.pad(crops[:SHOWN], (6, 6, 6, 6), value=255)), 1)
    figure, axes = pictures.panels(("A detector's quads", photo), ("The batch of crops", column))
    tp.plot.vertices(quads, ax=axes[0], color="yellow")
    pictures.save(figure, args.out)
    return crops, widths


if __name__ == "__main__":
    common.run(main)
