"""Each row of docs/migrating.md: the peer's call and ours, as written there."""

import re

import cv2
import kornia.geometry as K
import numpy as np
import pytest
import skimage.data
import torch
from helpers import ROOT, close, needs_current_kornia

import torchpersp as tp

PAGE = (ROOT / "docs/migrating.md").read_text("utf-8")
ROWS = re.findall(r"^\| `(.+)` \| `(.+)` \|$", PAGE, re.MULTILINE)
SIZES = {"d": 5, "h": 30, "w": 44}


def for_kornia():
    src, src3d = tp.outline((20, 30)) + 8 * torch.rand(2, 4, 2), tp.outline((5, 30, 44))[None]
    dst, dst3d = (
        tp.outline((26, 40)) + 6 * torch.rand(2, 4, 2),
        tp.fit_cuboid(src3d + torch.rand(8, 3)),
    )
    M, a = K.get_perspective_transform(dst, src), 40 * torch.rand(2, 20, 2)
    return {
        "K": K,
        "src": src,
        "dst": dst,
        "src3d": src3d.double(),
        "dst3d": dst3d.double(),
        "M": M,
        "M3d": tp.cuboid_to_cuboid(src3d, dst3d),
        "image": torch.rand(2, 3, 40, 60),
        "volume": torch.rand(1, 2, 6, 28, 40),
        "a": a,
        "b": K.transform_points(M, a),
        "weights": torch.rand(2, 20),
    }


def for_torchvision():
    return {
        "TF": pytest.importorskip("torchvision.transforms.v2.functional"),
        "image": torch.rand(3, 40, 60),
        "startpoints": [[0, 0], [59, 0], [59, 39], [0, 39]],
        "endpoints": [[5, 3], [52, 6], [57, 35], [2, 31]],
    }


def for_opencv():
    names = {name: x[0].numpy() for name, x in for_kornia().items() if name != "K"}
    wrong, grey = np.arange(20)[:, None] < 4, skimage.data.camera() / np.float32(255)
    camera = np.array([[900.0, 0, 640], [0, 900, 360], [0, 0, 1]])
    rectangle = np.array([[0.0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]])
    quad = cv2.projectPoints(
        rectangle, np.array([0.5, 0.3, 0]), np.array([-1.0, 0, 5]), camera, None
    )
    return names | {
        "cv2": cv2,
        "array": names["image"].transpose(1, 2, 0),
        "image": torch.from_numpy(names["image"]),
        "grid": 40 * torch.rand(9, 7, 2).numpy(),
        "matched": np.where(wrong, names["b"] + 50, names["b"]),
        "turned": np.where(wrong, 0, names["a"] @ np.float32([[1.2, 0.5], [-0.5, 1.2]]) + 30),
        "rectangle": rectangle,
        "height": 1,
        "width": 2,
        "quad": quad[0][:, 0],
        "camera": camera,
        "boxes": [((x, 20), (30, 10), 3 * x) for x in (10, 12, 14, 60, 61, 90)],
        "scores": torch.rand(6).tolist(),
        "grey": grey,
        "template": grey[100:200, 180:300].copy(),
        "criteria": (cv2.TERM_CRITERIA_COUNT, 50, 0),  # and no blur, which biases it by 0.2 px
        "guess": np.float32([[1, 0, 182], [0, 1, 98], [0, 0, 1]]),
    }


def test_no_row_is_overlooked():
    assert len(ROWS) == PAGE.count("\n| `") > 20


@pytest.mark.parametrize(("theirs", "ours"), ROWS, ids=[theirs for theirs, _ in ROWS])
def test_both_calls_give_the_same(theirs, ours):
    if theirs.startswith("K."):
        needs_current_kornia()
    inputs = {"K": for_kornia, "TF": for_torchvision, "cv2": for_opencv}[theirs.split(".")[0]]
    names = inputs() | SIZES | {"tp": tp, "torch": torch}
    expected, found = torch.as_tensor(eval(theirs, names)), eval(ours, names)
    if "(array" in theirs:
        expected = expected.permute(2, 0, 1)
    if found.shape[-2:] in ((3, 3), (4, 4)):  # matrices are compared by what they do
        probe = 20 * torch.rand(9, found.shape[-1] - 1)
        expected, found = (tp.transform_points(m, probe) for m in (expected, found))
    close(found.double(), expected.double(), 0.1 if "ECC" in theirs else 2e-3)
