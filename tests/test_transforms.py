"""With the real torchvision, which `make compat` installs."""

import inspect
import pickle
import re

import numpy as np
import PIL.Image
import pytest
import torch
from helpers import ROOT, close

import torchpersp as tp

tv = pytest.importorskip("torchvision.tv_tensors")
v2 = pytest.importorskip("torchvision.transforms.v2")
SIZE = (60, 80)
MASK = torch.zeros(SIZE, dtype=torch.uint8)
MASK[20:40, 10:50] = 7


def ours(*args, **options):
    return tp.transforms.RandomPerspective(*args, **{"p": 1} | options)


def test_it_has_torchvisions_arguments_and_pickles():
    assert inspect.signature(tp.transforms.RandomPerspective) == inspect.signature(
        v2.RandomPerspective
    )
    own, theirs = tp.transforms.RandomPerspective(), v2.RandomPerspective()
    assert (own.distortion_scale, own.p, own.fill) == (
        theirs.distortion_scale,
        theirs.p,
        theirs.fill,
    )
    assert own.interpolation == v2.InterpolationMode(theirs.interpolation)
    assert tp.transforms.__all__ == ["RandomPerspective"]
    image = torch.rand(3, *SIZE)
    assert pickle.loads(pickle.dumps(ours(p=0)))(image) is image


def test_one_draw_moves_a_whole_sample_and_keeps_its_types():
    picture = MASK.expand(3, -1, -1) * 30
    sample = {
        "image": tv.Image(picture),
        "clip": tv.Video(picture.expand(4, 3, -1, -1)),
        "more": (PIL.Image.fromarray(picture.permute(1, 2, 0).contiguous().numpy()), "name"),
        "mask": tv.Mask(MASK),
        "labels": torch.tensor([3]),
    }
    out = v2.Compose(
        [ours(0.8, fill={tv.Mask: 255, "others": (1, 2, 3)}), v2.RandomHorizontalFlip(1)]
    )(sample)
    assert [type(out[key]) for key in sample] == [type(value) for value in sample.values()]
    assert out["labels"] is sample["labels"] and out["more"][1] == "name"
    assert out["mask"].unique().tolist() == [0, 7, 255]
    assert torch.equal(out["clip"], out["image"].expand(4, -1, -1, -1))
    assert np.array_equal(out["more"][0], out["image"].permute(1, 2, 0))
    assert ((out["image"][0] > 105) != (out["mask"] == 7)).sum() < 20


def test_it_is_torchvisions_perspective_for_the_same_corners():
    image = tv.Image(
        torch.nn.functional.interpolate(torch.rand(1, 3, 6, 8), SIZE, mode="bicubic")[0]
    )
    start = [[0, 0], [80, 0], [80, 60], [0, 60]]
    moved, corners = ours()(image, tv.KeyPoints(start, canvas_size=SIZE, dtype=torch.float32))
    close(moved, v2.functional.perspective(image, start, corners.tolist()), 1e-3)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [*((kind.name, torch.float32) for kind in tv.BoundingBoxFormat), ("XYWH", torch.int64)],
)
def test_boxes_of_every_format_stay_round_their_object(name, dtype):
    turned = tv.is_rotated_bounding_format(tv.BoundingBoxFormat[name])
    corners = torch.tensor([[10, 20, 50, 20, 50, 40, 10, 40]] if turned else [[10, 20, 50, 40]])
    plain = "XYXYXYXY" if turned else "XYXY"
    given = v2.ConvertBoundingBoxFormat(name)(
        tv.BoundingBoxes(corners.to(dtype), format=plain, canvas_size=SIZE)
    )
    for _ in range(10):
        mask, boxes = ours()(tv.Mask(MASK), given)
        assert (boxes.format, boxes.canvas_size, boxes.dtype) == (given.format, SIZE, dtype)
        found = v2.ConvertBoundingBoxFormat(plain)(boxes).as_subclass(torch.Tensor).float()
        quad = found.view(4, 2) if turned else found[0, [0, 1, 2, 1, 2, 3, 0, 3]].view(4, 2)
        places = tp.map_points(mask.nonzero().flip(1) + 0.5, quad, [[0, 0], [1, 0], [1, 1], [0, 1]])
        close(torch.stack(places.aminmax(dim=0)), [[0, 0], [1, 1]], 0.13)


@pytest.mark.parametrize("mode", ["L", "RGBA", "P", "1", "F", "I;16"])
def test_pictures_keep_their_mode(mode):
    picture = PIL.Image.fromarray(MASK.numpy() * 30).convert(mode)
    same = ours(0, interpolation=v2.InterpolationMode.NEAREST)(picture)
    assert (
        same.mode == mode
        and np.array_equal(same, picture)
        and same.getpalette() == picture.getpalette()
    )


def test_no_labels_are_no_trouble():
    empty = (
        tv.Mask(torch.zeros(0, *SIZE)),
        tv.BoundingBoxes(torch.zeros(0, 4), format="XYWH", canvas_size=SIZE),
    )
    assert [t.shape for t in ours()(*empty)] == [t.shape for t in empty]


def test_the_module_reads_these_types_rightly_or_refuses():
    module, image = tp.nn.RandomPerspective(p=1), tv.Image(torch.rand(3, *SIZE))
    assert type(module(image)) is tv.Image
    assert module(tv.Mask(MASK)).unique().tolist() == [0, 7]
    frames = module(tv.Video(image.expand(2, 3, -1, -1, -1)))
    assert torch.equal(frames[0, 0], frames[0, 2]) and not torch.equal(frames[0], frames[1])
    boxes = tv.BoundingBoxes([[1, 2, 3, 4]], format="XYWH", canvas_size=SIZE)
    for call in (
        lambda: module.apply_to(image, boxes=boxes),
        lambda: module(boxes),
        lambda: module((image, boxes)),
    ):
        with pytest.raises(TypeError, match=r"torchpersp\.transforms"):
            call()


def test_the_guides_pipeline_runs():
    names = {}
    exec(re.search(r"```py\n(.*?)```", (ROOT / "docs/augmentation.md").read_text(), re.S)[1], names)
    assert names["target"]["boxes"].format.name == "XYWH" and names["target"]["labels"] == 3


def test_scripting_does_not_swap_in_torchvisions_transform():
    with pytest.raises(RuntimeError, match="cannot be JIT scripted"):
        torch.jit.script(tp.transforms.RandomPerspective())


def test_a_wrong_interpolation_is_refused_at_once():
    with pytest.raises(ValueError, match="interpolation must be"):
        tp.transforms.RandomPerspective(interpolation=v2.InterpolationMode.LANCZOS)
