import pytest
import torch
from helpers import rand, shapes

import torchpersp  # noqa: F401

FLAGS, INDEX = torch.tensor([True, False, True]), torch.tensor([1, 0, 1])
MATRICES, IMAGES = torch.eye(3) + rand(3, 3, 3) / 9, torch.rand(2, 3, 5, 6)
OPTIONS = [4, 7], "bilinear", "constant", True
CASES = [
    ("solve", (shapes(3).float(), shapes(3).float(), True, True)),
    ("solve", (None, shapes(3, d=3), False, False)),
    ("invert", (MATRICES, None, True, False)),
    ("project", (MATRICES, rand(3, 5, 2), rand(3, 2), rand(3, 2), FLAGS, True)),
    ("sample", (IMAGES, MATRICES, INDEX, FLAGS, torch.rand(3), *OPTIONS, True, True)),
    ("sample", (IMAGES.movedim(-1, 1), rand(2, 4, 7, 2), None, None, None, *OPTIONS, False, False)),
]


@pytest.mark.parametrize(("name", "args"), CASES)
def test_opcheck(name, args):
    needs = [a is not None for a in args[:2]]
    tracked = [a.clone().requires_grad_() if n else a for a, n in zip(args, needs)]
    operator = getattr(torch.ops.torchpersp, name)
    assert set(torch.library.opcheck(operator, (*tracked, *args[2:], "cpu")).values()) == {
        "SUCCESS"
    }
    result, flags = operator(*args, "cpu")
    backward = (result, flags if flags.numel() else None, needs, *args, "cpu")
    torch.library.opcheck(getattr(torch.ops.torchpersp, name + "_backward"), backward)


def test_opcheck_of_the_validation():
    args = (torch.ones(3, dtype=torch.bool), [shapes(3)], "src", "", False)
    assert set(torch.library.opcheck(torch.ops.torchpersp.enforce, args).values()) == {"SUCCESS"}
