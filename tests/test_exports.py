"""Warps through `grid_sample`, in exported programs and on large jobs, equal the kernels'."""

import io
import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from helpers import close, shapes_in, value_and_gradients
from matching import assert_matches

import torchpersp as tp
from torchpersp.backends.reference import fused

pytestmark = pytest.mark.slow
SIZE = 41, 54
OPTIONS = [
    {},
    {"mode": "bicubic"},
    {"padding": "border", "fill": 0.3},
    {"padding": "reflection"},
    {"fill": (0.25, math.nan)},
    {"return_mask": True},
]


class Model(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, images, quads):
        return self.function(images, quads)


def scene(count=3):
    """The quads overhang the image, and the last is invalid."""
    images = F.interpolate(torch.rand(count, 2, 9, 9), SIZE, mode="bicubic")
    quads = (1.3 * shapes_in(SIZE, count) - 6).float()
    quads[-1] = quads[-1, [0, 2, 1, 3]]
    return images, quads


def crop(images, quads, size=(17, 22), **options):
    out = tp.rectify(images, quads, size, on_invalid="mask", **options)
    return out[0] + out[1] if options.get("return_mask") else out


def as_mesh(quads):
    corners = quads[:, [0, 1, 3, 2]].unflatten(1, (2, 2)).movedim(3, 1)
    return F.interpolate(corners, (3, 3), mode="bilinear", align_corners=True).movedim(1, 3)


def through_lens(pixels):
    camera, lens = (
        torch.tensor([[50.0, 0, 27], [0, 50, 20], [0, 0, 1]]),
        torch.tensor([0.1, 0, 0, 0]),
    )
    return tp.project_rays(tp.cast_rays(pixels, camera, lens), camera, lens, model="fisheye")


def cameras_of(quads):
    return torch.eye(3, 4) + F.pad(quads[:, :3], (1, 1)) * torch.tensor([[1e-2], [1e-2], [1e-5]])


def with_holes(images):
    images = images.clone()
    images[:, 0, 20, 20], images[:, 1, 10, 30], images[:, 1, 0, 5] = math.nan, math.inf, -math.inf
    return images


@pytest.fixture
def always_fused(monkeypatch):
    monkeypatch.setattr(fused, "_WORTH_IT", 0)
    calls, sample = [], fused.sample
    monkeypatch.setattr(fused, "sample", lambda *a: calls.append(a) or sample(*a))
    yield
    assert calls


@pytest.mark.usefixtures("always_fused")
@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_values_and_gradients_of_a_large_job(options, is_shared):
    images, quads = scene()
    function, images = partial(crop, **options), images[0] if is_shared else images
    expected = value_and_gradients(function, images, quads)
    with tp.use_backend("reference"):
        for a, b in zip(value_and_gradients(function, images, quads), expected):
            assert_matches(a, b, 5e-5)


@pytest.mark.usefixtures("always_fused")
@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
def test_a_missing_pixel_spoils_only_what_it_has_weight_in(mode):
    images, frame = with_holes(scene()[0]), tp.outline(SIZE).requires_grad_()
    with tp.use_backend("reference"):
        out = tp.rectify(images, frame, SIZE, mode=mode)
    assert torch.equal(out.isfinite(), images.isfinite())
    close(out.nan_to_num(0, 0, 0), images.nan_to_num(0, 0, 0), 1e-5)
    assert torch.autograd.grad(out.nan_to_num(0, 0, 0).sum(), frame)[0].isfinite().all()


@pytest.mark.usefixtures("always_fused")
def test_volumes_bytes_and_second_derivatives():
    volume, cuboid = (255 * torch.rand(1, 6, 7, 8)).byte(), shapes_in((6, 7, 8)).float()
    images, quads = scene()

    def bend(quads):
        (slope,) = torch.autograd.grad(crop(images, quads).square().sum(), quads, create_graph=True)
        return slope

    expected = tp.rectify(volume, cuboid, (9, 9, 9)), value_and_gradients(bend, quads)[1]
    with tp.use_backend("reference"):
        assert_matches(tp.rectify(volume, cuboid, (9, 9, 9)), expected[0], 0)
        assert_matches(value_and_gradients(bend, quads)[1], expected[1], 1e-4)


EXPORTED = {
    **{str(options): partial(crop, **options) for options in OPTIONS[:5]},
    "one image": lambda images, quads: crop(images[0], quads[:2], (16, 8)),
    "bytes": lambda images, quads: crop((200 * images.nan_to_num(0, 0, 0).relu()).byte(), quads),
    "mesh": lambda images, quads: tp.warp_mesh(images, as_mesh(quads), size=(17, 22)),
    "onto a mesh": lambda images, quads: tp.warp_mesh(
        images, dst=as_mesh(quads), on_invalid="mask"
    ),
    "polygons": lambda images, quads: tp.rectify_lines(
        images,
        as_mesh(quads)[:, [0, 0, 0, 2, 2, 2], [0, 1, 2, 2, 1, 0]],
        8,
        max_width=20,
        on_invalid="mask",
    )[0],
    "lens": lambda images, quads: tp.warp_mesh(images, through_lens(as_mesh(quads)), size=(9, 9)),
    "cost volume": lambda images, quads: tp.cost_volume(
        images[0],
        images[1:],
        tp.camera_to_camera(cameras_of(quads)[0], cameras_of(quads)[1:]),
        [1, 2, 5],
    ),
    "lift": lambda images, quads: tp.lift(
        images, cameras_of(quads), tp.outline((2, 40, 50)) + 1.5, (3, 8, 9)
    ),
    "paste": lambda images, quads: tp.paste(images, images.flip(0), quads / 2, on_invalid="mask"),
    "antialiased": partial(crop, size=(7, 6), antialias=True),
    "antialiased, one image": lambda images, quads: crop(images[0], quads, (7, 6), antialias=True),
    "antialiased, one quad": lambda images, quads: crop(
        images[0], quads[0], (7, 6), antialias=True
    ),
    "antialiased, border": partial(crop, size=(2, 9), antialias=True, padding="border"),
}
USUAL = "{}", "one image", "onto a mesh", "cost volume", "paste"


@pytest.mark.compiled
@pytest.mark.parametrize(
    "name", [n if n in USUAL else pytest.param(n, marks=pytest.mark.thorough) for n in EXPORTED]
)
def test_onnxruntime_samples_with_gridsample(name):
    import onnxruntime

    function, (images, quads) = EXPORTED[name], scene()
    model = torch.onnx.export(Model(function).eval(), (images, quads)).model_proto
    assert "GridSample" in {node.op_type for node in model.graph.node}
    session = onnxruntime.InferenceSession(model.SerializeToString())
    for given in (images, quads), (images, quads / 4 + 9), (with_holes(images), quads):
        (found,) = session.run(None, {"images": given[0].numpy(), "quads": given[1].numpy()})
        assert_matches(torch.from_numpy(found), function(*given), 5e-5)


@pytest.mark.compiled
def test_a_program_can_keep_the_kernels():
    inputs, file = scene(), io.BytesIO()
    with tp.use_backend("cpu"):
        torch.export.save(torch.export.export(Model(crop), inputs), file)
    program = torch.export.load(io.BytesIO(file.getvalue()))
    assert torch.ops.torchpersp.sample.default in {node.target for node in program.graph.nodes}
    assert torch.equal(program.module()(*inputs), crop(*inputs))


@pytest.mark.compiled
def test_the_batch_may_vary_in_onnxruntime():
    import onnxruntime

    batch = {0: torch.export.Dim("batch")}
    options = {"dynamic_shapes": (batch, batch), "opset_version": 18}
    program = torch.onnx.export(Model(crop).eval(), scene(), **options)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    for images, quads in scene(5), scene(1), (with_holes(scene(2)[0]), scene(2)[1]):
        (found,) = session.run(None, {"images": images.numpy(), "quads": quads.numpy()})
        assert_matches(torch.from_numpy(found), crop(images, quads), 5e-5)
