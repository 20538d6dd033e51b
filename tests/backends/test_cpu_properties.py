"""The C++ kernels against the reference, on every instruction set that this machine has.

`make sanitize` and `make neon` run this file on other builds, which TORCHPERSP_RUNNER names.
"""

import os
import random

import pytest
import remote_kernels
import torch
from helpers import close, examples_for, rand, shapes, shapes_in, shaping_cases, value_and_gradients
from matching import NONE, Outliers, assert_example_matches, assert_matches

import torchpersp as tp
from torchpersp.backends.cpu.extension import kernels

if "TORCHPERSP_RUNNER" in os.environ:
    remote_kernels.redirect(kernels, os.environ["TORCHPERSP_RUNNER"])

pytestmark = pytest.mark.usefixtures("as_given")
DTYPES = [torch.float32, torch.float64, torch.uint8, torch.float16, torch.bfloat16]
MANY_PROBES = Outliers(1 / 16, 5e-5)  # their pulls on a vertex mostly cancel
WILD = torch.tensor(
    [0, 1e-38, 1, -1, 3e9, -3e9, 1e19, 3e38, -3e38, torch.inf, -torch.inf, torch.nan]
)


@pytest.fixture(autouse=True, params=kernels.instruction_sets())
def instruction_set(request):
    best = kernels.instruction_set()
    kernels.use_instruction_set(request.param)
    yield
    kernels.use_instruction_set(best)


def relaid(tensor, draw):
    """The same values in another layout, in an allocation that ends where they do."""
    kind = draw.choice(["plain", "plain", "last", "last", "transposed", "gapped"])
    if kind == "gapped":
        return tensor.repeat_interleave(2, -1)[..., 1::2]
    a = {"plain": -1, "last": 1, "transposed": -2}[kind]
    return tensor.movedim(a, -1).contiguous().movedim(-1, a)


def random_case(seed):
    draw = random.Random(seed)
    torch.manual_seed(seed)
    d, dtype = draw.choice([2, 2, 2, 3]), draw.choice([torch.float32, *DTYPES])
    sides = [1, 2, 3, 8, 17, 33, 70, 131] if d == 2 else [1, 2, 5, 9, 19]
    extent, size = ([draw.choice(sides) for _ in range(d)] for _ in range(2))
    values = rand(2, draw.choice([1, 2, 3, 3, 4, 5, 8, 16]), *extent)
    image = relaid((values * (255 if dtype == torch.uint8 else 1)).to(dtype), draw)
    options = {
        "mode": draw.choice(["bilinear", "bilinear", "nearest", "bicubic"][: 6 - d]),
        "padding": draw.choice(["constant", "constant", "border", "reflection"]),
        "fill": draw.choice([0, 1, [c % 2 for c in range(image.shape[1])]]),
    }
    return draw, image, size, options


def compare(function, *inputs, tolerance, outliers=NONE):
    with tp.use_backend("cpu"):
        found = value_and_gradients(function, *inputs)
    with tp.use_backend("reference"):
        expected = value_and_gradients(function, *inputs)
    for a, b in zip(found, expected, strict=True):
        assert_matches(a, b, tolerance, outliers)


def tolerance_of(dtype):
    """In float32 a position 100 pixels from its tile's origin is good to about 1e-5."""
    return 1e-12 if dtype == torch.float64 else 4e-5


@pytest.mark.parametrize(("operator", "args"), examples_for("cpu"))
def test_each_operators_examples_match_the_reference(operator, args):
    assert_example_matches(operator, args, "cpu")


@pytest.mark.parametrize("seed", range(120))
def test_warps_match_the_reference(seed):
    draw, image, size, options = random_case(seed)
    if seed % 4 == 0:
        size = [min(side, 9 if len(size) == 2 else 3) for side in size]
        options |= {"antialias": True, "mode": "bilinear"}
    vertices = shapes_in(image.shape[2:], 3, strength=0.25)
    if len(size) == 2:
        vertices = vertices.roll(draw.randrange(4), 1)
    # A position within rounding of a pixel's edge may show either pixel.
    outliers = Outliers(1e-4, 1) if options["mode"] == "nearest" else NONE
    if seed % 4 == 0 and image.ndim == 5 and image.dtype != torch.float64:
        outliers = MANY_PROBES
    compare(
        lambda *a: tp.rectify(*a, size, index=[1, 0, 1], **options),
        *(image, vertices),
        tolerance=tolerance_of(image.dtype),
        outliers=outliers,
    )


@pytest.mark.parametrize("seed", range(80))
def test_photometric_losses_match_the_reference(seed):
    draw, image, size, options = random_case(seed)
    if seed % 2:  # the case with a path of its own
        image, size[-1], options["mode"] = image.float().contiguous(), 72, "bilinear"
    target = (rand(3, image.shape[1], *size) * image.max().item()).to(image.dtype)
    weights = (rand(3, 1, *size) - 0.2).relu().to(torch.promote_types(image.dtype, torch.float32))
    span = max(1, image.max().item())  # so that Huber's loss has both of its parts
    options |= {"kind": ["mse", "l1", "huber", "zncc"][seed // 2 % 4], "delta": 0.4 * span}
    options |= {"masked": draw.random() < 0.5, "index": [1, 0, 1], "reduction": "none"}

    def loss(image, target, vertices, *weights):
        return tp.photometric_loss(
            image, target, vertices, weights=next(iter(weights), None), **options
        )

    inputs = [image, target if seed % 2 else relaid(target, draw), shapes_in(image.shape[2:], 3)]
    if options["kind"] == "l1" and image.dtype in (torch.float32, torch.uint8):
        # A difference within rounding of zero has a gradient of either sign.
        same = {name: options[name] for name in ("mode", "padding", "fill", "index")}
        if options["masked"] and same["padding"] == "constant":
            same["padding"] = "border"
        ties = (tp.rectify(image.float(), inputs[2], size, **same) - target).abs() < 1e-4 * span
        inputs[1] += 1e-3 * span * ties if image.is_floating_point() else ties
    inputs += [relaid(weights, draw)] * (draw.random() < 0.5)
    # A gradient to a vertex is a sum that mostly cancels, so the float32 positions' error can count
    # for more. A warp followed by the loss in torch is off by the same amount.
    outliers = NONE if image.dtype == torch.float64 else Outliers(1 / 4, 1e-4)
    compare(loss, *inputs, tolerance=tolerance_of(image.dtype), outliers=outliers)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_antialiased_crops_of_part_of_an_image_match_the_reference(seed):
    """Only the part of the pyramid that is read exists, and mild shrinking has its own path."""
    draw, _, _, options = random_case(seed)
    image, size = relaid(torch.rand(3, 2, 301, 270), draw), (3, 2) if seed % 3 else (40, 50)
    quads = shapes_in((60, 55), 2) + 330 * rand(2, 1, 2) - 50
    options |= {"index": [2, 0], "antialias": True, "mode": "bilinear", "fill": 0.5}
    outliers = MANY_PROBES if seed % 3 else NONE
    compare(
        lambda *a: tp.rectify(*a, size, **options), image, quads, tolerance=4e-5, outliers=outliers
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_pasting_matches_the_reference(seed):
    draw = random.Random(seed)
    torch.manual_seed(seed)
    dtype, colours = draw.choice([torch.float32, *DTYPES[:3]]), draw.choice([1, 3, 5])
    alpha, size = (
        draw.choice([1, 0.6, "last", "last"]),
        (draw.choice([9, 70]), draw.choice([5, 99])),
    )
    channels = colours + (alpha == "last"), colours + (alpha == "last" and seed % 2)
    patch, canvas = rand(5, channels[0], draw.choice([1, 30]), 17), rand(2, channels[1], *size)
    images = [
        relaid((t * (255 if dtype == torch.uint8 else 1)).to(dtype), draw) for t in (patch, canvas)
    ]
    quads = (shapes_in(size, 5) - 4) * (0.1 + rand(5, 1, 1)) + 9 * rand(5, 1, 2)
    options = {"index": [1, 0, 1, 1, 0], "alpha": alpha, "antialias": seed % 5 == 0}
    quads = quads.roll(draw.randrange(4), 1)
    compare(
        lambda *a: tp.paste(*a, **options),
        *images,
        quads,
        tolerance=max(1e-11, tolerance_of(dtype)),
    )


@pytest.mark.parametrize("seed", range(40))
def test_grids_with_wild_positions_match_the_reference(seed):
    draw, image, size, options = random_case(seed)
    grid = (rand(2, *size, len(size)) * 1.4 - 0.2) * torch.tensor(image.shape[:1:-1])
    wild = WILD[-3:] if options["padding"] == "reflection" else WILD  # no phase is left in 3e38
    grid = grid.float().where(rand(*grid.shape) < 0.97, wild[torch.randint(len(wild), grid.shape)])
    grid = relaid(grid.to(draw.choice([torch.float32, torch.float64])), draw)
    compare(lambda *a: tp.sample(*a, **options), image, grid, tolerance=5e-6)
    compare(lambda *a: tp.sample(*a, return_mask=True, **options)[1], image, grid, tolerance=0)


@pytest.mark.parametrize("seed", range(60))
def test_wild_matrices_show_only_the_image_and_the_fill(seed):
    _, image, size, options = random_case(seed)
    n, options["fill"] = len(size) + 1, 1
    matrix = torch.eye(n) + torch.randn(2, n, n) / 9
    matrix = matrix.where(torch.rand(2, n, n) < 0.8, WILD[torch.randint(len(WILD), (2, n, n))])
    options |= {"inverse": True, "antialias": seed % 3 == 0, "clip_horizon": seed % 2 == 0}
    options["on_invalid"] = "ignore"
    size = [min(side, 19) for side in size]
    out, *_ = value_and_gradients(
        lambda *a: tp.warp_perspective(*a, size, **options), image.fill_(1), matrix
    )
    close(out.float(), torch.ones(out.shape), 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("count", [1, 7, 1030])
def test_shaping_matches_the_reference(count, dtype):
    draw, tolerance = random.Random(count), 1e-11 if dtype == torch.float64 else 1e-6
    for function, inputs in shaping_cases(count, dtype):
        compare(function, *(relaid(t, draw) for t in inputs), tolerance=tolerance)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("count", [1, 7, 1030])
def test_geometry_matches_the_reference(count, d, dtype):
    draw, tolerance = random.Random(count), 1000 * torch.finfo(dtype).eps
    src, dst = (relaid(shapes(count, d=d).to(dtype), draw) for _ in range(2))
    src[1::3, 1] = WILD[torch.randint(7, 12, (len(src[1::3]), 1))].to(dtype)
    points = relaid(rand(count, 5000 // count, d).to(dtype), draw)
    matrices = relaid((torch.eye(d + 1) + rand(count, d + 1, d + 1) / 4).to(dtype), draw)
    compare(lambda *a: tp.map_points(*a, on_invalid="mask"), points, src, dst, tolerance=tolerance)
    compare(
        lambda m, p: tp.transform_points(tp.invert(m), p / 4), matrices, points, tolerance=tolerance
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_converts_as_torch_does(dtype):
    every = torch.arange(-(2**15), 2**15).short().view(dtype).view(1, 1, -1)
    close(tp.warp_perspective(every, torch.eye(3)), every, 0)
    finite, matrix = every.nan_to_num(0, 0, 0), [[1, 0, 0.5], [0, 1, 0], [0, 0, 1]]
    assert torch.equal(
        tp.warp_perspective(finite, matrix), tp.warp_perspective(finite.float(), matrix).to(dtype)
    )


def test_a_whole_shift_copies_even_nan_and_negative_zero():
    image = WILD.neg()[torch.randint(len(WILD), (3, 9, 21))]
    assert torch.equal(
        tp.warp_perspective(image, 3 * torch.eye(3)).view(torch.int32), image.view(torch.int32)
    )


@pytest.mark.parametrize(
    "count", [1, 8, 9, 64, 65, 513, 700]
)  # round the sizes of the tree's nodes
@pytest.mark.parametrize("labelled", [False, True])
def test_suppression_matches_the_reference(count, labelled):
    quads = shapes(count) + count**0.5 / 3 * rand(count, 1, 2)
    labels = torch.randint(3, (count,)) if labelled else None
    for scores in (rand(count), quads[:, 0].sum(1)):  # with the second, each waits for a neighbour
        with tp.use_backend("reference"):
            expected = tp.quad_nms(quads, scores, 0.2, labels=labels)
        assert torch.equal(tp.quad_nms(quads, scores, 0.2, labels=labels), expected)


@pytest.mark.parametrize("kind", ["iou", "diou", "ios"])
def test_cuboids_overlap_as_in_the_reference_and_wild_ones_do_no_harm(kind):
    a, b = (shapes(37, d=3, strength=0.4) + 2 * rand(37, 1, 3) for _ in range(2))
    compare(lambda a, b: tp.cuboid_iou(a[:, None], b[None], kind=kind), a, b, tolerance=1e-10)
    wild = torch.cat([rand(200, 8, 3), WILD[torch.randint(len(WILD), (200, 8, 3))]])
    found, *_ = value_and_gradients(
        lambda a: tp.cuboid_iou(a, a.flip(0).roll(100, 0), kind=kind, on_invalid="ignore"), wild
    )
    assert not (found.abs() > 1).any()


IMAGE, QUADS = torch.rand(1, 3, 150, 170), shapes_in((150, 170), 3).float()
DEEP = torch.rand(1, 70, 70, 16).permute(0, 3, 1, 2)
WORK = {
    "warp": (lambda x, q: tp.rectify(x, q, (130, 190)), IMAGE, QUADS),
    "channels last": (lambda x, q: tp.rectify(x, q / 2, (90, 90)), DEEP, QUADS),
    "bicubic": (
        lambda x, q: tp.rectify(x, 2 * q, (99, 99), mode="bicubic", padding="border"),
        IMAGE,
        QUADS,
    ),
    "antialias": (lambda x, q: tp.rectify(x, q, (40, 12), antialias=True), IMAGE, QUADS),
    "soft mask": (lambda q: tp.rectify(IMAGE, q, (300, 300), return_mask="soft")[1], QUADS[0]),
    "volume": (
        lambda x, v: tp.rectify(x, v, (40,) * 3),
        torch.rand(1, 40, 40, 40),
        shapes_in((40,) * 3),
    ),
    "grid": (tp.sample, IMAGE, 200 * torch.rand(2, 120, 120, 2)),
    "paste": (
        lambda p, c, q, a: tp.paste(p, c, q, index=[0] * 3, alpha=a),
        IMAGE,
        IMAGE,
        QUADS,
        torch.tensor(0.5),
    ),
    "points": (tp.map_points, 99 * torch.rand(70001, 2), QUADS[0], QUADS[1]),
    "mse": (
        lambda x, t, q: tp.photometric_loss(x, t, q, masked=True),
        IMAGE,
        torch.rand(3, 256, 256),
        QUADS,
    ),
    "zncc": (lambda q: tp.photometric_loss(IMAGE, IMAGE, q, kind="zncc"), QUADS),
    "align": (lambda q: tp.align(IMAGE[..., :64, :64], IMAGE, q).quad + 0 * q, QUADS / 2),
    "decode": (tp.decode_vertices, torch.randn(3001, 8), QUADS[0]),
    "keep_valid": (tp.keep_valid, 150 * torch.rand(3001, 4, 2), QUADS[0]),
    "solve": (tp.quad_to_quad, shapes(20001).float(), QUADS[0]),
}


@pytest.mark.parametrize("work", WORK)
@pytest.mark.slow
def test_the_bits_do_not_depend_on_the_threads(work, threads):
    results = []
    for count in (1, 2, 2, 3, 7):
        threads(count)
        results.append(value_and_gradients(*WORK[work]))
    assert all(torch.equal(a, b) for other in results[1:] for a, b in zip(results[0], other))
