import importlib
import re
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


def test_learn_corners_needs_no_corners(example, tmp_path):
    scene = skimage.data.astronaut()
    for name, pixels in (
        ("part", np.rot90(scene[40:240, 130:330])),
        ("photo", scene),
        ("other", GREY),
    ):
        Image.fromarray(pixels).save(tmp_path / f"{name}.png")
    quad = example("learn_corners", tmp_path / "part.png", tmp_path / "photo.png", "--steps", 40)
    close(quad, tp.outline((200, 200)).roll(-1, 0) + torch.tensor([130, 40]), 0.5)
    with pytest.raises(ValueError, match="not found"):
        example("learn_corners", tmp_path / "part.png", tmp_path / "other.png")


@pytest.mark.parametrize("seed", [0, 1])
def test_spatial_transformer(example, seed):
    without, with_it = example("spatial_transformer", "--steps", 450, "--seed", seed)
    assert with_it > max(0.7, without + 0.15)


def test_learn_features(example):
    shares = example("learn_features", "--steps", 120)
    assert shares["refine on trained features"] > max(0.74, shares["align on pixels"] + 0.2)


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
    plan, (top_left, _, bottom_right, _) = example("birds_eye")
    width, height = (bottom_right - top_left).tolist()
    assert width / height == pytest.approx(105 / 68, 0.01)
    angles = torch.linspace(0, 6, 24)
    circle = 9 * width / 105 * torch.stack([angles.cos(), angles.sin()], 1)  # nine metres
    on_circle = tp.sample(plan, circle[None] + (top_left + bottom_right) / 2)
    assert on_circle.min() > 170  # white paint; the grass has 63 of red


def test_flatten_page_finds_the_proportions_and_the_print(example):
    page = example("flatten_page") / 255
    assert page.shape[1] / page.shape[2] == pytest.approx(297 / 210, 0.01)
    printed = importlib.import_module("scenes").printed_page()
    printed = importlib.import_module("pictures").resized(printed, page.shape[1:])
    assert (page - printed).abs().mean() < 0.03


@pytest.mark.compiled
def test_the_exported_flattener_takes_a_photograph_of_another_size(example, tmp_path):
    page = example("export_flattener")
    photo, corners = importlib.import_module("scenes").page_on_desk()
    close(page, tp.rectify(photo, corners, page.shape[1:]), 2e-4)
    assert (tmp_path / "out.onnx").exists()


def test_a_mesh_stitches_better_than_a_homography(example):
    before, after = example("stitch_parallax")
    assert after - before > 4.5


def test_a_mesh_stitches_a_real_pair_with_parallax(example):
    before, after = example(
        "stitch_parallax", *(shared_data(f"parallax/carpark_{n}.jpg") for n in "ab")
    )
    assert after - before > 4.5


def test_curved_text_comes_out_as_its_sign(example):
    crops, widths = example("curved_text")
    sign = importlib.import_module("scenes").sign("THE OLD BAKERY", "#14452f")
    sign = importlib.import_module("pictures").resized(sign, (48, int(widths[0])))
    assert (crops[0, ..., : widths[0]] / 255 - sign).abs().median() < 0.01
    letters = torch.stack([crops[0, 0, 8:40, : widths[0]], sign[0, 8:40]])  # Chords cut the rim.
    assert torch.corrcoef(letters.flatten(1))[0, 1] > 0.9


def test_learn_lens(example):
    close(example("learn_lens"), [-0.3, 0.08, 0, 0], 2e-3)


def test_track_poster(example):
    quads = example("track_poster")
    close(quads, importlib.import_module("scenes").walk_past_poster(len(quads))[1], 0.3)


def test_track_poster_in_files(example, tmp_path, capsys):
    scene, place = skimage.data.astronaut(), tp.outline((150, 150)) + 140
    frames = [np.roll(scene, shift, 1) for shift in (0, 190)]
    for n, frame in enumerate([frames[0], 0 * scene, frames[1]]):
        Image.fromarray(frame).save(tmp_path / f"{n}.png")
    paths = [tmp_path / f"{n}.png" for n in range(3)]
    quads = example("track_poster", *paths, "--corners", *place.flatten().tolist())
    close(quads[2], place + torch.tensor([190, 0]), 0.1)
    assert "1.png: lost" in capsys.readouterr().out


def test_word_crops(example):
    crops, widths = example("word_crops")
    assert crops.shape == (5, 3, 48, widths.max())
    sale = crops[3, :, :, : widths[3]].flatten(1)
    close(sale.median(1).values.float(), [0xC0, 0x18, 0x2B], 12)


@pytest.mark.parametrize(
    "text",
    [
        b"10,20,106,20,106,68,10,68",
        b"\xef\xbb\xbf10,20,106,20,106,68,10,68,###\r\n\r\n",
        b"x1;y1;x2;y2\n10;20;106,0;20;106;68;10;68;a, b\n;;;;;;;;\n",
        b"10\t20\t106\t20\t106\t68\t10\t68\n\t\t\n,,,\n",
        b"imagesource:GoogleEarth\ngsd:0.26\n10 20 106 20 106 68 10 68 large-vehicle 0\n",
        b'"10", 20, 106.0, 20, 106, 68, 10, 68,caf\xe9, 12"\n',
    ],
)
def test_word_crops_reads_quads_however_they_were_saved(example, tmp_path, text):
    Image.fromarray(GREY).save(tmp_path / "page.png")
    (tmp_path / "words.txt").write_bytes(text)
    crops, _ = example("word_crops", tmp_path / "page.png", tmp_path / "words.txt")
    between = GREY[20:69, 10:107].astype(float)
    expected = (between[1:, 1:] + between[1:, :-1] + between[:-1, 1:] + between[:-1, :-1]) / 4
    close(crops[0, 0].double(), expected, 0.51)


@pytest.mark.parametrize(
    ("name", "args", "limit"),
    [
        ("frustum_voxels", ["--voxel", 0.05], 0.04),
        ("stereo_depth", [], 0.15),
        ("lift_views", [], 0.02),
        ("conics", [], 1e-12),
    ],
)
def test_the_reported_error_is_small(example, name, args, limit):
    assert 0 <= example(name, *args) < limit


def test_cuboids_are_learned_from_voxels_and_from_overlap(example, capsys):
    assert example("learn_cuboid", "--side", 32) < 0.1
    assert float(re.search(r"IoU of the box: (\S+)", capsys.readouterr().out)[1]) >= 0.99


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
    close(page / 255, np.tile(GREY[20:120, 10:210] / 255, (3, 1, 1)), 1e-4)


def test_a_corner_may_be_negative_and_a_folder_new(example, tmp_path):
    Image.fromarray(GREY).save(tmp_path / "page.png")
    corners = "-9.5,19.5", "209.5,19.5", "209.5,119.5", "-9.5,119.5"
    flat = tmp_path / "new" / "folder" / "flat.png"
    example("flatten_page", tmp_path / "page.png", "--corners", *corners, "--page", flat)
    assert np.array_equal(np.array(Image.open(flat))[:, 9:, 0], GREY[20:120, :210])


@pytest.mark.parametrize(("name", "message"), [("page.png", "overwrite"), ("page.txt", "must end")])
def test_a_bad_output_is_refused_before_any_work(example, tmp_path, name, message):
    (tmp_path / "page.png").write_bytes(b"never read")
    with pytest.raises(ValueError, match=message):
        example("flatten_page", tmp_path / "page.png", "--page", tmp_path / name)
    assert (tmp_path / "page.png").read_bytes() == b"never read"


@pytest.mark.parametrize(
    ("content", "corners", "message"),
    [
        (None, "0 0 9 0 9 9 0 9", "No such file"),
        (slice(300), "0 0 9 0 9 9 0 9", "not a readable image"),
        (slice(None), "0,5 0,5 9 0 9 9 0 9", "8 numbers"),
        (slice(None), "0 0 9 0 0 9 9 9", "crosses itself"),
        (slice(None), ".1 .1 .9 .1 .9 .9 .1 .9", "multiply each x by 384"),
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
