import importlib
import subprocess
import sys

import numpy as np
import pytest
import skimage.data
import torch
from helpers import ROOT, close, shared_data
from PIL import Image

import torchpersp as tp

pytestmark = pytest.mark.slow


@pytest.fixture
def example(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(name, *args):
        result = importlib.import_module(name).main(
            [*map(str, args), "--out", str(tmp_path / "out.png")]
        )
        assert np.array(Image.open(tmp_path / "out.png")).std() > 10
        return result

    return run


def test_learn_corners(example, capsys, tmp_path):
    quad = example("learn_corners", "--steps", 40, "--animation", tmp_path / "a.gif")
    close(quad, [[130, 60], [345, 35], [330, 270], [150, 235]], 0.2)
    assert (
        "backend: cpu" in capsys.readouterr().out and Image.open(tmp_path / "a.gif").n_frames > 10
    )


@pytest.mark.parametrize("view", [2, 3])
@pytest.mark.parametrize("box", [(300, 200, 500, 400), (150, 120, 278, 248)])
def test_learn_corners_on_graf(example, tmp_path, view, box):
    Image.open(shared_data("graf/img1.jpg")).crop(box).save(tmp_path / "part.png")
    place = tp.outline((box[3] - box[1], box[2] - box[0])) + torch.tensor(box[:2])
    truth = tp.transform_points(np.loadtxt(shared_data(f"graf/H1to{view}p")), place).float()
    start = (truth + 32 * torch.rand(4, 2) - 16).flatten().tolist()
    quad = example(
        "learn_corners",
        tmp_path / "part.png",
        shared_data(f"graf/img{view}.jpg"),
        "--corners",
        *start,
    )
    assert (quad - truth).norm(dim=1).max() < 2


@pytest.mark.parametrize("seed", [0, 1])
def test_spatial_transformer(example, seed):
    without, with_it = example("spatial_transformer", "--steps", 450, "--seed", seed)
    assert with_it > max(0.7, without + 0.15)


def test_homography_network(example):
    guess, learned = example("homography_network", "--steps", 400)
    assert learned < 0.8 * guess


def test_page_corners(example):
    guess, learned = example("page_corners", "--steps", 300)
    assert learned > max(0.75, guess + 0.1)


def test_panorama(example):
    matrices, views = example("panorama"), importlib.import_module("panorama").VIEWS
    frame = tp.outline((300, 260))
    found = tp.transform_points(tp.invert(matrices[1]) @ matrices, frame)
    close(found, tp.map_points(views, views[1], frame), 2)


def test_picture_on_wall(example):
    error, opacity = example("picture_on_wall", "--steps", 150)
    assert error < 0.3 and abs(opacity - 0.9) < 0.02


def test_birds_eye(example):
    clipped, ghostly = example("birds_eye")
    assert not clipped[:, 250:].any() and ghostly[2, 350].max() > 0.9
    assert (clipped[0, 60:190, [120, 180]] > 0.9).all()  # the lane's lines are parallel again


@pytest.mark.parametrize(
    ("name", "args", "limit"),
    [
        ("learn_cuboid", ["--side", 32], 0.1),
        ("frustum_voxels", ["--voxel", 0.05], 0.04),
        ("keystone", [], 0.01),
        ("conics", [], 1e-12),
    ],
)
def test_the_reported_error_is_small(example, name, args, limit):
    assert 0 <= example(name, *args) < limit


GREY = skimage.data.page()


def save_turned(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(GREY)).save(path, exif=exif)


def save_with_alpha(path):
    Image.fromarray(np.dstack([0 * GREY, 255 - GREY])).save(path)  # black ink on nothing


FORMS = {
    "grey.png": lambda path: Image.fromarray(GREY).save(path),
    "turned.png": save_turned,
    "turned.tiff": save_turned,
    "alpha.png": save_with_alpha,
    "palette.gif": lambda path: Image.fromarray(GREY).convert("P").save(path),
    "deep.png": lambda path: Image.fromarray(GREY.astype("u2") * 257).save(path),
    "big-endian.tiff": lambda path: Image.fromarray((GREY.astype("u2") * 257).astype(">u2")).save(
        path
    ),
    "cmyk.tiff": lambda path: Image.fromarray(GREY).convert("CMYK").save(path),
    "float.tiff": lambda path: Image.fromarray(GREY.astype("f4") / 255).save(path),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_page_is_flattened_the_same_however_it_was_saved(example, tmp_path, name):
    FORMS[name](tmp_path / name)
    page = example(
        "flatten_page",
        tmp_path / name,
        "--corners",
        "(9.5, 19.5); 209.5,19.5 209.5 119.5",
        "9.5",
        "119.5",
    )
    close(page, np.tile(GREY[20:120, 10:210] / 255, (3, 1, 1)), 1e-4)


@pytest.mark.parametrize(
    ("content", "corners", "message"),
    [
        (None, "0 0 9 0 9 9 0 9", "No such file"),
        (slice(300), "0 0 9 0 9 9 0 9", "not a readable image"),
        (slice(None), "0,5 0,5 9 0 9 9 0 9", "8 numbers"),
        (slice(None), "0 0 9 0 0 9 9 9", "crosses itself"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, content, corners, message):
    path = tmp_path / "page.png"
    if content:
        Image.fromarray(GREY).save(path)
        path.write_bytes(path.read_bytes()[content])
    command = [sys.executable, ROOT / "examples/flatten_page.py", path, "--corners", corners]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 1 and message in result.stderr and result.stderr.count("\n") == 1
