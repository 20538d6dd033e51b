import cv2
import numpy as np
import pytest
import torch
from helpers import SQUARE, check_gradients, close, rand, shapes, shapes_in, value_and_gradients
from PIL import Image

import torchpersp as tp
from torchpersp.backends.reference import paste as reference

pytestmark = pytest.mark.usefixtures("backend")


def test_patches_are_composited_in_order_on_their_own_canvases():
    patches, alpha, canvases = rand(4, 3, 18, 20), rand(4, 1, 18, 20), rand(3, 3, 50, 45)
    places, index = [(3, 4), (10, 9), (25, 30), (12, 12)], [2, 2, 0, 2]
    expected = canvases.clone()
    for patch, a, (x, y), b in zip(patches, alpha, places, index):
        window = expected[b, :, y : y + 18, x : x + 20]
        window += a * (patch - window)
    quads = tp.outline((18, 20)) + torch.tensor(places)[:, None]
    close(tp.paste(patches, canvases, quads, index=index, alpha=alpha), expected)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16, torch.float32])
def test_the_inside_is_the_warp_and_the_outside_is_untouched(dtype):
    patch, canvas = ((255 * torch.rand(2, 3, n, n)).to(dtype) for n in (9, 60))
    canvas, quads = (
        canvas.contiguous(memory_format=torch.channels_last),
        shapes_in((40, 40), 2) + 25,
    )
    warped, cover = tp.warp(
        patch.float(), tp.outline((9, 9)), quads, (60, 60), padding="border", return_mask="soft"
    )
    out = tp.paste(patch, canvas, quads)
    assert out.dtype == dtype and out.stride() == canvas.stride()
    assert torch.equal(out * (cover == 0), canvas * (cover == 0))
    close(out * (cover == 1).float(), warped * (cover == 1), 0.51)


def test_a_plain_patch_has_the_gradient_of_its_area():
    for quad in (shapes_in((30, 30)) + 10, tp.outline((30, 30)).double() + 10):
        out, grad = value_and_gradients(
            lambda q: tp.paste(torch.ones(1, 1, 1), torch.zeros(1, 64, 64), q).sum(), quad
        )
        close(out, cv2.contourArea(quad.float().numpy()), 1)
        across = quad.roll(-1, 0) - quad.roll(1, 0)
        expected = torch.stack([across[:, 1], -across[:, 0]], 1) / 2
        close(grad / grad.norm(), expected / expected.norm(), 0.03)


def test_transparent_colour_does_not_bleed():
    patch = torch.tensor([[[0.0, 1000]]])
    out = tp.paste(
        patch, torch.zeros(1, 9, 9), tp.outline((9, 9)), alpha=torch.tensor([True, False])
    )
    assert not out.any()


def test_a_quad_off_the_canvas_changes_nothing():
    canvas = rand(1, 9, 9)
    assert torch.equal(tp.paste(rand(1, 3, 3), canvas, tp.outline((5, 5)) + 1e4), canvas)


@pytest.mark.parametrize("antialias", [False, True])
@pytest.mark.parametrize("index", [None, [1, 1, 0]])
def test_the_route_for_graphs_equals_the_route_by_tiles(monkeypatch, index, antialias):
    inputs = rand(3, 2, 30, 31), rand(3, 2, 40, 35), shapes_in((25, 25), 3) + 13, rand(3, 1, 1, 1)

    def paste(patch, canvas, quad, alpha):
        return tp.paste(patch, canvas, quad, alpha=alpha, index=index, antialias=antialias)

    by_tiles = value_and_gradients(paste, *inputs)
    monkeypatch.setattr(reference, "can_read", lambda _: False)
    for a, b in zip(by_tiles, value_and_gradients(paste, *inputs)):
        close(a, b)


@pytest.mark.slow
def test_gradients_to_second_order():
    check_gradients(
        lambda p, c, q, a: tp.paste(p, c, q, alpha=a, index=[0, 0]),
        *(rand(2, 1, 2, 3), rand(1, 6, 7), shapes_in((4, 4), 2) + 1, rand(2, 1, 2, 3)),
    )


def test_nan_is_hidden_by_what_covers_it_and_by_transparency():
    image, holes, frame = (
        rand(1, 5, 5),
        torch.full((1, 5, 5), torch.nan).double(),
        tp.outline((5, 5)),
    )
    close(tp.paste(image, holes, frame), image)
    for alpha in (0, torch.zeros(5, 5).bool().numpy()):
        close(tp.paste(holes, image, frame, alpha=alpha), image)


@pytest.mark.parametrize("mode", ["RGB", "RGBA"])
def test_an_rgba_patch_is_laid_on_as_pillow_does(mode):
    patch, canvas = (torch.randint(256, (n, n, 4), dtype=torch.uint8) for n in (20, 32))
    patch[:3, :, 3], patch[3:6, :, 3], canvas[:, :9, 3] = 0, 255, 0
    canvas = canvas[..., : len(mode)]
    expected = Image.fromarray(canvas.contiguous().numpy()).convert("RGBA")
    expected.alpha_composite(Image.fromarray(patch.numpy()), (5, 7))
    quad = tp.outline((20, 20)) + torch.tensor([5, 7])
    out = tp.paste(patch.permute(2, 0, 1), canvas.permute(2, 0, 1), quad, alpha="last")
    close(out.permute(1, 2, 0).int(), np.array(expected.convert(mode)), 1)


def test_laying_patches_on_a_clear_sheet_first_changes_nothing():
    patches, canvas, quads = rand(3, 4, 5, 6), rand(1, 3, 20, 20), shapes_in((14, 14), 3) + 3
    options = {"index": [0, 0, 0], "alpha": "last"}
    sheet = tp.paste(patches, torch.zeros(1, 4, 20, 20).double(), quads, **options)
    close(tp.paste(patches, canvas, quads, **options), canvas.lerp(sheet[:, :3], sheet[:, 3:]))


@pytest.mark.slow
def test_gradients_with_alpha_in_patch_and_canvas():
    check_gradients(
        lambda *a: tp.paste(*a, alpha="last", index=[0, 0]),
        *(rand(2, 2, 2, 3), rand(2, 5, 6), shapes_in((3, 3), 2) + 1),
    )


def test_a_fourth_channel_is_not_guessed_at():
    with pytest.raises(ValueError, match='pass alpha="last"'):
        tp.paste(rand(4, 2, 2), rand(3, 5, 5), tp.outline((2, 2)))
    with pytest.raises(ValueError, match="they have 2 and 3 channels"):
        tp.paste(rand(2, 2, 2), rand(3, 5, 5), tp.outline((2, 2)), alpha="last")


def test_a_soft_mask_on_whole_pixels_has_the_gradient_of_its_area():
    def area(quad):
        return tp.warp(rand(1, 8, 8), tp.outline((8, 8)), quad, (20, 20), return_mask="soft")[
            1
        ].sum()

    quad = (tp.outline((8, 8)).double() + 5).requires_grad_()
    close(torch.autograd.grad(area(quad), quad)[0], 4 * (quad.detach() - 8.5).sign(), 0.3)


@pytest.mark.parametrize("alpha", [np.uint8(255), np.float32(1.5), np.array(-0.1)])
def test_a_numpy_opacity_is_checked_like_a_python_one(alpha):
    with pytest.raises(ValueError, match="alpha must be from 0 to 1"):
        tp.paste(torch.rand(1, 4, 4), torch.rand(1, 9, 9), tp.outline((5, 5)), alpha=alpha)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cpu"], indirect=True)
@pytest.mark.parametrize("antialias", [False, True])
def test_the_gradient_of_many_layers_is_the_sum_over_their_canvases(antialias):
    """Together they take several waves of the kernel's scratch memory."""
    patch, quads = torch.rand(4, 900, 50), 300 * shapes(40).float()
    canvas = torch.rand(40, 4, 300, 300)

    def pasted(patch, part):
        return tp.paste(patch, canvas[part], quads[part], alpha=0.5, antialias=antialias)

    patch.requires_grad_()
    (found,) = torch.autograd.grad(pasted(patch, slice(None)), patch, canvas)
    parts = (torch.autograd.grad(pasted(patch, n), patch, canvas[n])[0] for n in range(40))
    close(found, sum(parts), 1e-5 * float(found.max()))


@pytest.mark.parametrize(
    "dtype", [torch.bool, torch.uint8, torch.int16, torch.uint32, torch.int64, torch.float32]
)
def test_nearest_moves_labels_without_blending_them(backend, dtype):
    top = 2 if dtype == torch.bool else 99 if dtype.is_floating_point else torch.iinfo(dtype).max
    low = -top if dtype.is_signed else 0
    patch, canvas = (torch.randint(low, top, (2, 2, *s)).to(dtype) for s in ((7, 9), (30, 40)))
    quads = shapes_in((22, 30), 2) + 4
    moved, inside = tp.warp(
        patch, tp.outline((7, 9)), quads, (30, 40), mode="nearest", return_mask=True
    )
    found = tp.paste(patch, canvas, quads, mode="nearest")
    assert found.dtype == dtype
    assert (found.numpy() == np.where(inside, moved, canvas)).all()


def test_hard_edges_through_pixel_centres_leave_no_gap_and_no_overlap(backend):
    quads = 7 * SQUARE.float() + torch.tensor([[2, 1], [9, 1]])[:, None]
    ones, blank = torch.ones(1, 3, 3), torch.zeros(2, 1, 10, 20)
    expected = torch.zeros(1, 10, 20)
    expected[:, 1:8, 2:16] = 1
    assert torch.equal(tp.paste(ones, blank, quads, mode="nearest").sum(0), expected)


def test_bicubic_is_the_warp_under_the_same_soft_edge(backend):
    patch, canvas, quads = rand(2, 2, 7, 9), rand(2, 2, 30, 40), shapes_in((22, 30), 2) + 4
    options = {"mode": "bicubic", "padding": "border", "return_mask": "soft"}
    moved, cover = tp.warp(patch, tp.outline((7, 9)), quads, (30, 40), **options)
    close(tp.paste(patch, canvas, quads, mode="bicubic"), canvas.lerp(moved, cover))


def test_labels_are_refused_where_they_would_blend():
    labels = torch.ones(1, 4, 4, dtype=torch.int64)
    for options in ({}, {"mode": "nearest", "alpha": 0.5}, {"mode": "nearest", "antialias": True}):
        with pytest.raises(TypeError, match='for labels pass mode="nearest"'):
            tp.paste(labels, labels, SQUARE, **options)
    with pytest.raises(TypeError, match="one dtype"):
        tp.paste(labels.byte(), labels, SQUARE, mode="nearest")
