import math

import pytest
import torch
from helpers import INVALID_QUADS, check_gradients, close, rand, shapes

import torchpersp as tp

SIZE = (48, 64)
FRAME = tp.outline(SIZE, dtype=torch.float64)
BASE = FRAME / 2 + 10
THIN = torch.tensor([[17.633, 14.9454], [56.8369, 14.9757], [62.6891, 15.2909], [18.3078, 15.2186]])


def turns(quads):
    """Twice the signed area at each corner, in float64."""
    after, before = (quads.double().roll(n, -2) - quads.double() for n in (-1, 1))
    return after[..., 0] * before[..., 1] - after[..., 1] * before[..., 0]


def is_inside(quads):
    return bool(((quads >= FRAME[0]) & (quads <= FRAME[2])).all())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_good_quads_come_back_bit_for_bit(backend, dtype):
    angles = math.radians(140) * (2 * rand(500) - 1)
    rotations = torch.stack([angles.cos(), angles.sin(), -angles.sin(), angles.cos()], 1)
    moved = BASE + 4.8 * (2 * rand(500, 4, 2) - 1)
    for quads in (
        moved,
        moved + 3000 * torch.randn(500, 1, 2),
        BASE @ rotations.view(-1, 2, 2),
        BASE * (0.04 + 50 * rand(500, 1, 2) ** 4),
    ):
        assert torch.equal(tp.keep_valid(quads.to(dtype), BASE.to(dtype)), quads.to(dtype))
    for quads, base in ((moved, BASE), (FRAME, BASE), (moved, FRAME)):
        assert torch.equal(
            tp.keep_valid(quads.to(dtype), base.to(dtype), within=SIZE), quads.to(dtype)
        )


@pytest.mark.parametrize("within", [None, SIZE])
@pytest.mark.parametrize("base", [BASE, FRAME, BASE.flip(0), THIN])
def test_any_finite_numbers_give_a_valid_quad_and_still_corners_stay(backend, base, within):
    base, sizes = base.float(), torch.tensor([1, 30, 1e3, 1e7, 1e30, 3e38])
    offsets = sizes[torch.randint(6, (4000, 1, 1))] * (2 * torch.rand(4000, 4, 2) - 1)
    still = torch.rand(4000, 4, 1) < 0.25
    vertices = base.where(still, base + offsets).requires_grad_()
    quads = tp.keep_valid(vertices, base, within=within)
    assert tp.is_valid(quads).all() and (turns(quads) * turns(base) > 0).all()
    assert torch.equal(quads.where(still, base), base.expand_as(quads))
    assert within is None or is_inside(quads)
    assert torch.autograd.grad(quads, vertices, torch.rand_like(quads))[0].isfinite().all()


@pytest.mark.parametrize("within", [None, SIZE])
def test_it_is_continuous(within):
    """A jump would stay as large when the steps shrink."""
    start, end = BASE + 40 * torch.randn(2, 200, 1, 4, 2).double()
    low, width = torch.zeros(200, 1), 1.0
    for _ in range(4):
        places = low + width * torch.linspace(0, 1, 101).double()
        quads = tp.keep_valid(torch.lerp(start, end, places[..., None, None]), BASE, within=within)
        jumps, where = quads.diff(dim=1).abs().amax((2, 3)).max(1, keepdim=True)
        low, width = places.gather(1, where), width / 100
    assert jumps.max() < 1e-3


@pytest.mark.parametrize(
    ("start", "within"),
    [
        (BASE[[1, 0, 2, 3]], None),
        (BASE.flip(0), None),
        (BASE.index_put((torch.tensor(0),), BASE.mean(0) + 4), None),
        (BASE + 500, SIZE),
        (BASE - torch.tensor([40, 0]), SIZE),
    ],
    ids=["crossed", "mirrored", "concave", "far outside", "outside"],
)
@pytest.mark.slow
def test_the_gradient_leads_back(start, within):
    target, vertices = BASE + 3 * (2 * rand(4, 2) - 1), (start + rand(4, 2)).requires_grad_()
    optimiser = torch.optim.Adam([vertices], 1, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 600)
    for _ in range(600):
        optimiser.zero_grad()
        (tp.keep_valid(vertices, BASE, within=within) - target).square().sum().backward()
        optimiser.step()
        schedule.step()
    close(tp.keep_valid(vertices.detach(), BASE, within=within), target, 0.05)


@pytest.mark.parametrize("within", [None, SIZE])
@pytest.mark.slow
def test_gradients_to_second_order(backend, within):
    vertices = BASE + torch.randn(6, 4, 2) * torch.tensor([1, 9, 20, 20, 40, 99]).view(6, 1, 1)
    check_gradients(lambda *a: tp.keep_valid(*a, within=within), vertices, BASE + rand(4, 2))


def test_a_corner_on_the_images_edge_has_its_whole_gradient(backend):
    vertices = FRAME.clone().requires_grad_()
    tp.keep_valid(vertices, FRAME, within=SIZE).sum().backward()
    close(vertices.grad, torch.ones(4, 2), 0)


@pytest.mark.parametrize("within", [None, SIZE])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_what_is_not_finite_is_not_hidden(backend, bad, within):
    vertices = BASE.repeat(2, 1, 1)
    vertices[0, 2, 1] = bad
    quads = tp.keep_valid(vertices, BASE, within=within)
    assert quads[0].isnan().all() and torch.equal(quads[1], BASE)


def test_a_bad_base_follows_the_policy(backend):
    for bad, cause in (
        (torch.tensor(INVALID_QUADS["crosses"]), "crosses"),
        (BASE + 20, "reaches out"),
    ):
        bases, vertices = torch.stack([BASE, bad]), (BASE + 1).repeat(2, 1, 1).requires_grad_()
        with pytest.raises(tp.InvalidVerticesError, match=rf"base\[1\] {cause}"):
            tp.keep_valid(vertices, bases, within=SIZE)
        with pytest.raises(tp.InvalidVerticesError, match=f"base {cause}"):
            tp.keep_valid(vertices, bad, within=SIZE)
        quads = tp.keep_valid(vertices, bases, within=SIZE, on_invalid="mask")
        quads.sum().backward()
        assert torch.equal(quads[1], bases[1]) and vertices.grad.sum((1, 2)).tolist() == [8, 0]


def test_cuboids_are_sent_to_decode_vertices():
    with pytest.raises(ValueError, match="decode_vertices"):
        tp.keep_valid(shapes(d=3), shapes(d=3))
