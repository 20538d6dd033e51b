import math
import warnings

import cv2
import kornia.geometry.transform as K
import pytest
import torch
from helpers import (
    apply,
    by_grid_sample,
    check_gradients,
    close,
    linear_solve,
    needs_current_kornia,
    pixel_grid,
    rand,
    shapes_in,
    value_and_gradients,
)

import torchpersp as tp

pytestmark = pytest.mark.usefixtures("backend")
MODES, PADDINGS = ["bilinear", "nearest", "bicubic"], ["constant", "border", "reflection"]
ROAD, MAP = [[6, 10], [10, 10], [14, 14], [2, 14]], [[6, 0], [10, 0], [10, 4], [6, 4]]


def shift(*offsets):
    matrix = torch.eye(len(offsets) + 1)
    matrix[:-1, -1] = torch.tensor(offsets)
    return matrix


def test_warps_and_their_gradients_agree_with_kornia():
    needs_current_kornia()
    image, src, dst = rand(4, 3, 37, 53), shapes_in((37, 53), 4), shapes_in((41, 70), 4)
    ours = value_and_gradients(lambda *a: tp.warp(*a, (41, 70)), image, src, dst)
    theirs = value_and_gradients(
        lambda x, s, d: K.warp_perspective(x, K.get_perspective_transform(s, d), (41, 70)),
        image,
        src,
        dst,
    )
    for a, b in zip(ours, theirs):
        close(a, b, 1e-6)


def test_warps_agree_with_opencv():
    image, src, dst = rand(4, 3, 37, 53), shapes_in((37, 53), 4), shapes_in((41, 70), 4)
    matrix = K.get_perspective_transform(src, dst)
    ours = tp.warp_perspective(image.float(), matrix, (41, 70))
    for x, m, out in zip(image.float().permute(0, 2, 3, 1).numpy(), matrix.numpy(), ours):
        close(out.permute(1, 2, 0), cv2.warpPerspective(x, m, (70, 41)), 1e-4)


@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.parametrize(
    ("mode", "size"),
    [(m, s) for m in MODES for s in ((7, 10), (1, 2), (4, 5, 6)) if (m, len(s)) != ("bicubic", 3)],
)
def test_modes_and_paddings_agree_with_grid_sample(mode, padding, size):
    image, grid = rand(2, 3, *size), rand(2, *[9] * len(size), len(size)) * 24 - 9
    ours = value_and_gradients(lambda *a: tp.sample(*a, mode=mode, padding=padding), image, grid)
    for a, b in zip(
        ours, value_and_gradients(lambda *t: by_grid_sample(*t, mode, padding), image, grid)
    ):
        close(a, b)


@pytest.mark.parametrize("padding", PADDINGS)
def test_nearest_sends_ties_to_the_later_pixel(padding):
    image, matrix = torch.rand(1, 1, 8, 128), shift(-3.5, 0.5)
    expected = by_grid_sample(
        image, apply(matrix, pixel_grid((8, 140)).float())[None] + 0.25, "nearest", padding
    )
    out = tp.warp_perspective(
        image, matrix, (8, 140), inverse=True, mode="nearest", padding=padding
    )
    assert torch.equal(out, expected)


@pytest.mark.parametrize("size", [(1, 1), (1, 9), (7, 1), (33, 67), (2, 40000), (5, 6, 7)])
def test_whole_shifts_return_the_same_bits(size):
    image, frame = torch.randn(2, *size), tp.outline(size)
    assert torch.equal(tp.warp(image, frame, frame), image)
    assert torch.equal(tp.warp_perspective(image, -2 * torch.eye(len(size) + 1)), image)
    moved = tp.warp_perspective(image, shift(3.0, *[0] * (len(size) - 1)))
    assert torch.equal(moved[..., 3:], image[..., :-3]) and not moved[..., :3].any()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_passes_an_identity_unchanged_under_autocast(dtype):
    image, frame = torch.randn(3, 9, 1000).to(dtype), tp.outline((9, 1000))
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert torch.equal(tp.warp(image, frame, frame), image)


def test_there_is_no_ghost_sky():
    image = (torch.arange(16) < 8).float()[None, :, None].expand(1, 16, 16)
    assert not tp.warp(image, ROAD, MAP).any()
    assert not tp.sample(image, tp.sampling_grid(ROAD, MAP, (16, 16))).any()
    assert not tp.warp_perspective(image, tp.quad_to_quad(ROAD, MAP), clip_horizon=True).any()
    assert tp.warp(image, ROAD, MAP, clip_horizon=False).any()


@pytest.mark.parametrize("size", [(11, 14), (5, 8, 9)])
def test_every_route_to_a_warp_gives_the_same_image_and_mask(size):
    image, src, dst = rand(1, 2, *size), shapes_in(size), shapes_in(size)
    matrix = linear_solve(dst, src)
    grid = apply(matrix, pixel_grid(size))
    inside = ((grid >= -0.5) & (grid <= torch.tensor(size[::-1]) - 0.5)).all(-1)
    close(tp.sampling_grid(src, dst, size), grid)
    for out, mask in (
        tp.warp(image, src, dst, return_mask=True),
        tp.warp_perspective(image, -1e-9 * matrix.inverse(), return_mask=True),
        tp.warp_perspective(image, matrix, inverse=True, return_mask=True),
        tp.sample(image, grid, return_mask=True),
    ):
        close(out, by_grid_sample(image, grid[None]))
        assert torch.equal(mask, inside[None, None])


@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.slow
def test_gradients_to_second_order(mode, padding):
    def warp(image, src, dst):
        return tp.warp(image, src, dst, (4, 5), mode=mode, padding=padding, fill=0.3)

    check_gradients(warp, rand(2, 4, 5), shapes_in((4, 5), 2), shapes_in((4, 5)))


def test_gradients_of_volumes_matrices_fills_and_soft_masks():
    size = (3, 4, 4)
    check_gradients(tp.warp, rand(1, *size), shapes_in(size), shapes_in(size))
    check_gradients(tp.warp_perspective, rand(1, 4, 4), torch.eye(3) + rand(3, 3) / 9)
    image, dst = rand(2, 4, 4), shapes_in((4, 4))
    check_gradients(lambda f: tp.warp(image, dst + 1, dst, fill=f), rand(2))
    check_gradients(lambda q: tp.warp(image, q, dst, return_mask="soft")[1], shapes_in((4, 4)))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("antialias", [False, True])
def test_uint8_is_within_a_level_of_float(mode, antialias):
    image, quads = torch.randint(256, (2, 3, 40, 50), dtype=torch.uint8), shapes_in((40, 50), 2)
    options = {"mode": mode, "antialias": antialias, "fill": (9, 200, 31)}
    exact = tp.rectify(image.double(), quads, (21, 35), **options).clamp(0, 255)
    out = tp.rectify(image, quads, (21, 35), **options)
    assert out.dtype == torch.uint8
    close(out.double(), exact, 0.51)


@pytest.mark.parametrize(
    "dtype",
    [torch.bool, torch.uint8, torch.int8, torch.int16, torch.uint16, torch.int32, torch.int64],
)
def test_labels_keep_their_values(dtype):
    label = 1 if dtype == torch.bool else torch.iinfo(dtype).max - 2
    fill = -1 if dtype.is_signed else 1
    pattern, quad = torch.rand(1, 20, 30) < 0.5, shapes_in((20, 30)) + 5
    expected = tp.rectify(pattern.float(), quad, (25, 25), mode="nearest", fill=2).long()
    out = tp.rectify((pattern * label).to(dtype), quad, (25, 25), mode="nearest", fill=fill)
    assert out.dtype == dtype and torch.equal(out.long(), torch.tensor([0, label, fill])[expected])


@pytest.mark.parametrize("size", [(9, 11), (4, 9, 11)])
def test_layout_is_kept_and_does_not_matter(size):
    image, quads = torch.rand(2, 3, *size), shapes_in(size, 2)
    last = image.movedim(1, -1).contiguous().movedim(-1, 1)
    strided = image.repeat_interleave(2, -1)[..., ::2]
    for other in (last, strided):
        close(tp.rectify(other, quads, size), tp.rectify(image, quads, size), 1e-6)
    assert tp.rectify(last, quads, size, fill=torch.nan).stride() == last.stride()
    assert tp.rectify(strided, quads, size).is_contiguous()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("antialias", [False, True])
def test_a_fill_that_is_not_finite_stays_out_of_covered_pixels(mode, antialias):
    image, quad = torch.rand(3, 20, 20), (shapes_in((30, 30)) - 5).requires_grad_()
    options = {"mode": mode, "antialias": antialias, "return_mask": True}
    out, mask = tp.rectify(image, quad, (17, 19), fill=(torch.nan, -torch.inf, 0.5), **options)
    assert torch.equal(out[0].isnan(), ~mask[0]) and torch.equal(out[1].isinf(), ~mask[0])
    close(out[2], tp.rectify(image, quad, (17, 19), fill=0.5, **options)[0][2], 1e-6)
    assert torch.autograd.grad(out[:, mask[0]].sum(), quad)[0].isfinite().all()


@pytest.mark.parametrize("side", [2, 300])
def test_a_soft_mask_adds_up_to_the_area_at_any_magnification(side):
    quad = shapes_in((40, 40)) + 20
    _, soft = tp.warp(
        rand(1, side, side), tp.outline((side, side)), quad, (99, 99), return_mask="soft"
    )
    close(soft.sum(), cv2.contourArea(quad.float().numpy()), 1)
    frame = tp.outline((side, side))
    close(
        tp.warp(rand(1, side, side), frame, frame, return_mask="soft")[1], torch.ones(1, side, side)
    )


@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize("entry", [1, math.nan])
def test_a_singular_matrix_is_refused_or_masked(entry, inverse):
    given = rand(1, 4, 4), [torch.eye(3), torch.full((3, 3), entry)]
    with pytest.raises(tp.InvalidVerticesError, match=r"matrix\[1\] is singular"):
        tp.warp_perspective(*given, inverse=inverse)
    out, mask = tp.warp_perspective(*given, inverse=inverse, return_mask=True, on_invalid="mask")
    assert mask[0].all() and not mask[1].any() and not out[1].any()


@pytest.mark.parametrize("size", [(20, 21), (301, 300), (1080, 1081)])
def test_a_quarter_turn_onto_ties_repeats_no_label(size):
    labels = torch.arange(1, math.prod(size) + 1).view(1, *size)
    centre, angle = (torch.tensor(size[::-1]) - 1) / 2, torch.tensor(math.pi / 2)
    turn = torch.tensor([[angle.cos(), -angle.sin()], [angle.sin(), angle.cos()]])
    matrix = torch.cat([turn, (centre - turn @ centre)[:, None]], 1)
    out = tp.warp_perspective(labels, matrix, mode="nearest")
    assert len(out[out > 0].unique()) == (out > 0).sum() == min(size) ** 2


def test_both_sides_of_the_horizon_show_only_if_asked_for():
    image, outcomes = torch.ones(1, 40, 50, dtype=torch.float64), set()
    for _ in range(60):
        matrix = torch.randn(3, 3).double() * torch.tensor([[1, 1, 20]] * 2 + [[0.04, 0.04, 1]])
        options = {"inverse": True, "on_invalid": "ignore", "clip_horizon": True}
        sides = [tp.warp_perspective(image, s * matrix, **options) for s in (1, -1)]
        both = all(side.any() for side in sides)
        outcomes.add(both)
        for signed in (matrix, -matrix):
            if both:
                with pytest.raises(ValueError, match="clip_horizon"):
                    tp.warp_perspective(image, signed, inverse=True)
            else:
                close(tp.warp_perspective(image, signed, inverse=True), sum(sides))
        close(tp.warp_perspective(image, matrix, inverse=True, clip_horizon=False), sum(sides))
    assert outcomes == {False, True}


def test_the_enclosing_canvas_is_tight_and_refuses_a_horizon():
    frame = tp.outline((30, 40), dtype=torch.float64)
    matrix, size = tp.enclosing_canvas(-linear_solve(frame, shapes_in((70, 50)) - 33), (30, 40))
    corners = apply(matrix, frame)
    margins = torch.cat([corners.amin(0) + 0.5, torch.tensor(size[::-1]) - 0.5 - corners.amax(0)])
    assert ((margins >= 0) & (margins < 1)).all()
    assert tp.enclosing_canvas(tp.resize_matrix((30, 70), (100, 100)), (30, 70))[1] == (100, 100)
    with pytest.raises(ValueError, match="horizon"):
        tp.enclosing_canvas(tp.quad_to_quad(ROAD, MAP), (16, 16))


def test_a_shared_canvas_keeps_images_of_different_sizes_aligned():
    scene, sizes = rand(1, 30, 50), [(20, 30), (25, 26)]
    matrices = torch.eye(3).repeat(2, 1, 1)
    matrices[:, :2, 2] = torch.tensor([[-7, 100], [17, 105]])
    shifted, size = tp.enclosing_canvas(matrices, sizes)
    assert size == (30, 50)
    assert tp.enclosing_canvas(matrices, torch.tensor(sizes), shared=False)[1] == (25, 30)
    for part, matrix in zip((scene[:, :20, :30], scene[:, 5:, 24:]), shifted):
        out, mask = tp.warp_perspective(part, matrix, size, return_mask=True)
        assert mask.sum() == part.numel()
        close(out[mask], scene[mask])


def test_a_view_that_faces_away_has_no_place_on_a_shared_canvas():
    camera = torch.tensor([[800.0, 0, 319.5], [0, 800, 239.5], [0, 0, 1]])
    cos, sin = math.cos(3), math.sin(3)
    turn = camera @ torch.tensor([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]]) @ camera.inverse()
    still, flip = torch.eye(3), torch.diag(torch.tensor([-1.0, 1, 1]))
    with pytest.raises(ValueError, match=r"matrix\[1\].*faces away"):
        tp.enclosing_canvas(torch.stack([still, turn]), (480, 640), shared=True)
    with pytest.raises(ValueError, match=r"matrix\[1\].*faces away.*as_given"):
        tp.enclosing_canvas(torch.stack([still, -turn]), (480, 640), shared=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert tp.enclosing_canvas(torch.stack([-still, flip]), (4, 6), shared=True)[1] == (4, 11)
