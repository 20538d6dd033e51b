import math
from functools import partial

import numpy as np
import pytest
import shapely
import torch
import torch.nn.functional as F
from helpers import (
    by_grid_sample,
    check_gradients,
    close,
    meshes_in,
    pixel_grid,
    rand,
    value_and_gradients,
)
from matching import assert_matches
from scipy.interpolate import RegularGridInterpolator

import torchpersp as tp

SIZE, OUT = (23, 31), (37, 70)


def positions(mesh, size):
    """Of each pixel of an output that the mesh fills, by SciPy."""
    axes = [np.linspace(-0.5, side - 0.5, count) for side, count in zip(size, mesh.shape)]
    return torch.from_numpy(
        RegularGridInterpolator(axes, mesh.numpy())(pixel_grid(size).flip(-1).numpy())
    )


def coordinates(size):
    """An image whose pixels hold their own x and y."""
    return pixel_grid(size).movedim(-1, 0)


@pytest.mark.parametrize("cells", [(1, 1), (3, 5), (37, 70), (50, 99)])
@pytest.mark.parametrize("options", [{}, {"mode": "bicubic", "padding": "reflection"}], ids=str)
def test_a_mesh_in_the_image_is_an_interpolated_grid(backend, cells, options):
    image, mesh = (
        rand(1, 3, *SIZE),
        tp.lattice(SIZE, cells).double() + 3 * torch.randn(cells[0] + 1, cells[1] + 1, 2),
    )
    expected = by_grid_sample(image, positions(mesh, OUT)[None], **options)
    close(tp.warp_mesh(image, mesh, size=OUT, **options), expected)
    close(
        tp.warp_mesh(image, mesh, tp.lattice(OUT, cells, dtype=mesh.dtype), OUT, **options),
        expected,
    )
    close(tp.warp_mesh(image.float(), mesh.float(), size=OUT, **options), expected, 2e-5)


@pytest.mark.parametrize("antialias", [False, True])
def test_affine_meshes_equal_a_warp(backend, antialias):
    image, turn = rand(2, 90, 120), torch.tensor([[0.2, 0.03], [-0.02, 0.1]]).double()
    src = tp.lattice((90, 120), (3, 4)).double()
    dst, ring = src @ turn + 3.3, ([0, 0, -1, -1], [0, -1, -1, 0])
    options = {"size": (20, 30), "antialias": antialias, "padding": "border", "return_mask": True}
    expected, inside = tp.warp(image, src[ring], dst[ring], **options)
    found, mask = tp.warp_mesh(image, dst=dst, **options)
    assert torch.equal(mask, inside)
    close(found, expected * inside)
    back = (tp.lattice((20, 30), (3, 4), dtype=src.dtype) - 3.3) @ turn.inverse()
    close(tp.warp_mesh(image, back, **options)[0], expected)
    close(
        tp.sample(image, positions(back, (20, 30)), padding="border", antialias=antialias), expected
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["on pixels", "random", "mirrored"])
def test_a_mesh_in_the_output_has_no_cracks_and_no_seams(backend, dtype, kind):
    dst = meshes_in((50, 60), (5, 6)) + 4
    dst = {"on pixels": dst.round(), "random": dst, "mirrored": dst.round().flip(0)}[kind].to(dtype)
    image = coordinates((60, 70)).to(dtype)
    found, mask = tp.warp_mesh(image, dst, dst, return_mask=True)
    rim = torch.cat([dst[0], dst[1:, -1], dst[-1].flip(0)[1:], dst[:, 0].flip(0)[1:]])
    covered = shapely.intersects_xy(shapely.Polygon(rim.numpy()), *coordinates((60, 70)).numpy())
    assert torch.equal(mask[0], torch.from_numpy(covered))
    close(found, image * mask, 300 * torch.finfo(dtype).eps)


def test_a_mesh_in_the_output_undoes_the_same_mesh_in_the_image(backend):
    mesh = meshes_in(OUT, (3, 4))
    wide = F.pad(coordinates(OUT), (2, 2, 2, 2), mode="replicate")  # Its middle is exactly linear.
    places, mask = tp.warp_mesh(
        wide, tp.lattice(OUT, (3, 4), dtype=mesh.dtype) + 2, mesh, OUT, return_mask=True
    )
    inner = mask[0] & (places.amin(0) > 0) & (places[0] < 69) & (places[1] < 36)
    axes = np.linspace(-0.5, 36.5, 4), np.linspace(-0.5, 69.5, 5)
    back = RegularGridInterpolator(axes, mesh.numpy())(
        places.movedim(0, -1)[inner].flip(-1).numpy()
    )
    assert inner.float().mean() > 0.8
    close(torch.from_numpy(back), pixel_grid(OUT)[inner])


@pytest.mark.parametrize("antialias", [False, True])
def test_gradients_reach_the_image_and_both_meshes(backend, antialias):
    image, src, dst = rand(1, 9, 11), meshes_in((9, 11), (1, 2)), meshes_in((3, 4), (1, 2))
    warp = partial(tp.warp_mesh, size=(3, 4), antialias=antialias, return_mask="soft")
    check_gradients(lambda *given: torch.cat(warp(*given)), image, src, dst)
    check_gradients(lambda *given: torch.cat(warp(*given)), image, 1.3 * src - 1)


@pytest.mark.parametrize("cells", [(2, 3), (20, 30), (90, 200)])
@pytest.mark.parametrize("antialias", [False, True])
@pytest.mark.parametrize("side", ["src", "dst"])
def test_the_kernels_match_the_reference_over_many_tiles(cells, antialias, side):
    image = rand(2, 3, 150, 700)
    mesh = meshes_in((150, 700) if side == "src" else (70, 131), cells, 2)

    def warp(image, mesh):
        return tp.warp_mesh(image, size=(70, 131), antialias=antialias, **{side: mesh})

    with tp.use_backend("reference"):
        expected = value_and_gradients(warp, image, mesh)
    for a, b in zip(value_and_gradients(warp, image, mesh), expected):
        assert_matches(a, b, 1e-9)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("side", ["src", "dst"])
def test_a_cell_with_a_missing_vertex_is_fill_and_has_no_gradient(backend, side, bad):
    image, mesh = torch.rand(1, 8, 12), tp.lattice((8, 12), (2, 3))
    mesh[0, 1, 0] = bad
    warp = partial(tp.warp_mesh, image, fill=7, padding="border")
    out, grad = value_and_gradients(lambda mesh: warp(**{side: mesh}), mesh)
    expected = image.clone()
    expected[:, :4, :8] = 7
    close(out, expected, 1e-6)
    assert grad.isfinite().all() and not grad[0, :2].any() and grad[1:].any()


def test_a_folded_cell_raises_or_covers_nothing(backend):
    image, meshes = torch.rand(1, 8, 12), tp.lattice((8, 12), (2, 3)).repeat(2, 1, 1, 1)
    meshes[1, 2, 3] = torch.tensor([8.0, 4])
    with pytest.raises(tp.InvalidVerticesError, match=r"dst\[1, 1, 2\] is not convex"):
        tp.warp_mesh(image, dst=meshes)
    with pytest.raises(tp.InvalidVerticesError, match=r"dst\[1, 2\] is not convex"):
        tp.warp_mesh(image, dst=meshes[1])
    out, mask = tp.warp_mesh(image, dst=meshes, on_invalid="mask", return_mask=True)
    assert mask.sum((1, 2, 3)).tolist() == [96, 80] and not mask[1, 0, 4:, 8:].any()
    close(out, image * mask, 1e-6)


@pytest.mark.parametrize("side", ["src", "dst"])
def test_bytes_labels_indices_and_empty_batches(backend, side):
    labels, mesh = torch.randint(2**40, (2, 1, 12, 20)), tp.lattice((12, 20), (3, 4)).flip(1)
    found = tp.warp_mesh(
        labels, mode="nearest", index=[1, 1, 0], **{side: mesh.expand(3, -1, -1, -1)}
    )
    assert torch.equal(found, labels[[1, 1, 0]].flip(-1))
    assert torch.equal(tp.warp_mesh(labels.byte(), **{side: mesh}), labels.byte().flip(-1))
    assert tp.warp_mesh(torch.rand(0, 3, 5, 5), **{side: mesh}).shape == (0, 3, 5, 5)
    assert tp.warp_mesh(torch.rand(3, 1, 1), **{side: mesh[None][:0]}).shape == (0, 3, 1, 1)


@pytest.mark.parametrize("kind", ["mse", "l1", "huber", "zncc"])
@pytest.mark.parametrize(
    "options", [{}, {"masked": True}, {"antialias": True, "masked": True}], ids=str
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_loss_of_a_mesh_is_that_of_its_warp(backend, kind, options, dtype):
    image = F.interpolate(rand(2, 3, 5, 6), (40, 90), mode="bicubic")
    inputs = [
        t.to(dtype) for t in (image, rand(2, 3, 24, 136), 1.1 * meshes_in((40, 90), (3, 7), 2) - 2)
    ]
    inputs.append(rand(2, 1, 24, 136).to(dtype))

    def fused(image, target, mesh, weights):
        return tp.photometric_loss(
            image, target, mesh=mesh, kind=kind, weights=weights, reduction="none", **options
        )

    def composed(image, target, mesh, weights):
        more = {"padding": "border" if options else "constant", "antialias": "antialias" in options}
        seen, cover = tp.warp_mesh(image, mesh, size=(24, 136), return_mask="soft", **more)
        weights = (weights * cover if options else weights).expand_as(seen)

        def mean(values):
            return ((weights * values).sum((1, 2, 3)) / weights.sum((1, 2, 3))).view(2, 1, 1, 1)

        if kind != "zncc":
            return mean(getattr(F, f"{kind}_loss")(seen, target, reduction="none")).view(2)
        a, b = seen - mean(seen), target - mean(target)
        return 1 - (mean(a * b) / (mean(a * a) * mean(b * b)).sqrt()).view(2)

    for a, b in zip(value_and_gradients(fused, *inputs), value_and_gradients(composed, *inputs)):
        assert_matches(a, b, 2e-5 if dtype == torch.float32 else 1e-10)


def test_antialiasing_a_grid_does_not_blur_a_tear_or_a_hole(backend):
    image, grid = rand(1, 6, 40), pixel_grid((6, 40)).roll(13, 1)
    grid[2, 20] = math.nan
    close(tp.sample(image, grid, antialias=True), tp.sample(image, grid))


def arc(angles, inner=60, outer=80):
    """A band round (100, 100), which reads clockwise over the top."""
    rim = torch.stack([angles.sin(), -angles.cos()], -1)
    return torch.cat([outer * rim, inner * rim.flip(0)]) + 100


def test_curved_text_is_straightened_evenly_whatever_its_points(backend):
    x, y = coordinates((110, 200)) - 100
    polar = torch.stack([x.atan2(-y), x.hypot(y)])
    angles = torch.linspace(0, 1, 30).double() ** 1.5 * 2 - 1
    crop, width = tp.rectify_lines(polar, arc(angles), 10, max_width=80, fill=9)
    assert width == 70 and (crop[..., 70:] == 9).all()
    close(crop[0, :, :70], ((torch.arange(70) + 0.5) / 35 - 1).expand(10, -1), 1e-3)
    close(crop[1, :, :70], (79 - 2 * torch.arange(10))[:, None].expand(-1, 70), 0.15)


@pytest.mark.parametrize(
    "options", [{}, {"margin": 0.3}, {"spatial_scale": 0.5, "antialias": True}], ids=str
)
def test_a_polygon_round_a_rectangle_is_its_quad(options):
    image, xs = rand(2, 40, 90), torch.tensor([5.0, 11, 11, 50, 77])
    polygon = torch.stack([torch.cat([xs, xs.flip(0)]), torch.tensor([7.0] * 5 + [21] * 5)], 1)
    found, expected = (
        tp.rectify_lines(image, p[None], 6, **options) for p in (polygon, polygon[[0, 4, 5, 9]])
    )
    close(found[0], expected[0])
    assert torch.equal(found[1], expected[1])


def test_polygons_have_gradients_and_follow_the_policy():
    image, good = rand(1, 110, 200), arc(torch.tensor([-0.3, 0.05, 0.3]).double())
    check_gradients(lambda p: tp.rectify_lines(image, p, 3, margin=0.1)[0], good)
    both = torch.stack([good, good[[0, 1, 2, 5, 4, 3]], math.nan * good])
    with pytest.raises(tp.InvalidVerticesError, match=r"quads\[1\] .* back along the bottom"):
        tp.rectify_lines(image, both, 8)
    lines = partial(tp.rectify_lines, image, height=8, margin=0.1, on_invalid="mask")
    crops, grad = value_and_gradients(lambda p: lines(p)[0], both)
    assert lines(both)[1][1:].tolist() == [0, 0] and crops[0].all() and not crops[1:].any()
    assert grad[0].any() and not grad[1:].any()
    assert lines(both[:0])[0].shape == (0, 1, 8, 1)


IMAGE, MESH = torch.rand(1, 8, 8), tp.lattice((8, 8), 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tp.warp_mesh(IMAGE), "needs a mesh"),
        (
            lambda: tp.warp_mesh(IMAGE, MESH, tp.lattice((8, 8), (2, 3))),
            "2 by 2 cells and dst has 2 by 3",
        ),
        (lambda: tp.warp_mesh(IMAGE, MESH[:1]), "too few vertices"),
        (lambda: tp.warp_mesh(IMAGE, tp.outline((8, 8))), "a quad goes to"),
        (lambda: tp.warp_mesh(IMAGE, dst=MESH, size=(10**6, 10**6)), "too large"),
        (lambda: tp.photometric_loss(IMAGE, IMAGE), "either src"),
        (lambda: tp.photometric_loss(IMAGE, IMAGE, dst=MESH, mesh=MESH), "a mesh alone"),
        (lambda: tp.photometric_loss(IMAGE, IMAGE, mesh=MESH[..., :1]), "mesh must be a mesh"),
        (lambda: tp.rectify_lines(IMAGE, torch.rand(7, 2), 4), "as many points"),
        (lambda: tp.lattice((8, 8), (0, 2)), "cells must be"),
        (lambda: tp.lattice((8, 8), 10**6), "too large"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
