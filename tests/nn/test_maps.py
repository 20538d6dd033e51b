import pytest
import torch
import torch.nn.functional as F
from helpers import CUBE, INVALID_QUADS, SQUARE, apply, close, rand, shapes, shapes_in

import torchpersp as tp


def descend(parameters, loss, steps, rate, anneal=False):
    optimiser = torch.optim.Adam(parameters, rate)
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = rate * (1 - anneal * step / steps)
        optimiser.zero_grad()
        value = loss()
        value.backward()
        optimiser.step()
        yield float(value.detach())


@pytest.mark.parametrize("size", [(480, 640), (32, 64, 64)])
def test_a_hostile_loss_never_makes_vertices_invalid(size):
    module = tp.nn.LearnableVertices(tp.outline(size).repeat(4, 1, 1))

    def hostile():
        v = module()
        assert tp.is_valid(v).all()
        crossed = v[0].detach()[[1, 0, *range(2, len(v[0]))]]
        collapse_far_away = v[2].var(0).sum() - v[2].mean()
        return (
            (v[0] - crossed).square().sum()
            + v[1, :, 0].var()
            + collapse_far_away
            + (v[3] * torch.randn(v[3].shape)).sum()
        )

    assert len(list(descend(module.parameters(), hostile, 1000, 10))) == 1000
    assert module.params.abs().max() > 50


def steps_to_learn(parameters, vertices, target, rate):
    losses = descend(parameters, lambda: (vertices() - target).square().mean(), 150, rate)
    return next((n for n, loss in enumerate(losses) if loss < 1e-5 * target.max() ** 2), 150)


def test_one_rate_serves_any_size_and_is_as_quick_as_raw_corners():
    targets, found = shapes(8, strength=0.25).float(), {}
    for side in (32, 4000):
        module = tp.nn.LearnableVertices(side * SQUARE.float().expand(8, 4, 2))
        found[side] = steps_to_learn(module.parameters(), module, side * targets, 0.05)
    raw = [SQUARE.float().repeat(8, 1, 1).requires_grad_() for _ in range(3)]
    best = min(steps_to_learn([c], c.clone, targets, r) for c, r in zip(raw, (0.01, 0.03, 0.1)))
    assert abs(found[32] - found[4000]) <= 1 and found[32] <= 1.25 * best


def test_a_cuboid_is_recovered_from_voxels_alone():
    volume = F.interpolate(torch.rand(1, 1, 7, 7, 7), (32, 32, 32), mode="trilinear")[0]
    truth = shapes_in((20, 20, 20), strength=0.06).float() + 6
    module = tp.nn.CuboidToCube(tp.outline((20, 20, 20)) + 6)
    target = tp.rectify(volume, truth, (20, 20, 20))
    list(
        descend(
            module.parameters(),
            lambda: F.mse_loss(module.warp(volume, (20, 20, 20)), target),
            250,
            0.01,
            True,
        )
    )
    assert (module.src - truth).norm(dim=1).max() < 0.1


@pytest.mark.parametrize(("learn", "count"), [("src", 1), ("dst", 1), ("both", 2), ("none", 0)])
@pytest.mark.parametrize(("kind", "d"), [(tp.nn.QuadToQuad, 2), (tp.nn.CuboidToCuboid, 3)])
def test_a_map_does_what_the_functions_do(kind, d, learn, count):
    src, dst, image = 5 * shapes(3, d=d), 5 * shapes(d=d), rand(1, *[6] * d)
    module = kind(src, dst, learn=learn)
    assert len(list(module.parameters())) == count
    assert module.src.requires_grad == (learn in ("src", "both"))
    close(module(src), dst.expand_as(src))
    close(module.inverse(dst), src)
    close(apply(module.matrix(), src), dst.expand_as(src))
    close(module.warp(image, [4] * d), tp.warp(image, src, dst, [4] * d))


def test_invalid_vertices_are_refused_at_the_start():
    with pytest.raises(tp.InvalidVerticesError, match="dst is concave"):
        tp.nn.QuadToQuad(SQUARE, INVALID_QUADS["concave"])


@pytest.mark.parametrize(
    "options", [{}, {"antialias": True}, {"fill": torch.nan}, {"mode": "nearest"}]
)
@pytest.mark.parametrize("d", [2, 3])
def test_nan_parameters_show_in_their_own_item(backend, d, options):
    frames, image = tp.outline([6] * d).repeat(2, 1, 1), torch.rand(2, 3, *[6] * d)
    module = tp.nn.QuadToQuad(frames, frames) if d == 2 else tp.nn.CuboidToCube(frames)
    module.source.params.data[1, 3] = torch.nan
    out = module.warp(image, **options)
    assert out[1].isnan().all() and module(frames)[1].isnan().all()
    close(out[0], image[0], 1e-5)
    with pytest.raises(tp.InvalidVerticesError, match=r"\[1\] is not finite"):
        module.warp(image.byte())


def test_half_precision_parameters_are_decoded_in_float32(backend):
    """As mixed precision hands them over, without a cast of the module."""
    module = tp.nn.LearnableVertices(tp.outline((1080, 1920)))
    params = (0.1 * torch.randn(8)).bfloat16().requires_grad_()
    vertices = torch.func.functional_call(module, {"params": params}, ())
    close(vertices, tp.decode_vertices(params.double(), module.base).detach(), 2e-4)
    assert torch.autograd.grad(vertices[0, 0], params)[0].dtype == torch.bfloat16


def test_a_map_applies_the_vertices_that_it_reports():
    module, points = tp.nn.QuadToQuad(SQUARE, SQUARE), rand(5, 2)
    module.destination.register_forward_hook(lambda *a: a[2] + 1)
    close(module(points).detach(), points + 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tp.nn.Rectify((8, 8), mode="linear"), "mode must"),
        (lambda: tp.nn.Rectify((8, 8, 8), mode="bicubic"), "is for images"),
        (lambda: tp.nn.Rectify((8, 8), padding="zeros"), "padding must"),
        (lambda: tp.nn.Rectify((8, 8), return_mask="hard"), "return_mask must"),
        (lambda: tp.nn.Rectify((8, 8), on_invalid="skip"), "on_invalid must"),
        (lambda: tp.nn.Rectify((8, 8), spatial_scale=0), "spatial_scale must"),
        (lambda: tp.nn.Rectify((8, 8), fill="white"), "fill must"),
        (lambda: tp.nn.RandomPerspective(mode="area"), "mode must"),
        (lambda: tp.nn.RandomPerspective(padding="zeros"), "padding must"),
        (lambda: tp.nn.RandomPerspective(mask_fill="void"), "mask_fill must"),
        (lambda: tp.nn.RandomPerspective(generator=7), "generator must"),
    ],
)
def test_a_module_refuses_a_wrong_option_when_it_is_made(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_mistyped_option_is_named_with_the_users_own_call():
    for module in (tp.nn.QuadToQuad(SQUARE, SQUARE), tp.nn.CuboidToCube(CUBE)):
        with pytest.raises(TypeError, match=rf"{type(module).__name__}\.warp.*'antialiasing'"):
            module.warp(torch.rand(1, 4, 4, 4), antialiasing=True)


@pytest.mark.parametrize(
    ("make", "size"),
    [
        (lambda v, **limits: tp.nn.QuadToQuad(v, v, learn="both", **limits), (9, 9)),
        (lambda v, **limits: tp.nn.CuboidToCuboid(v, v, **limits), (9, 9, 9)),
        (tp.nn.CuboidToCube, (9, 9, 9)),
    ],
)
def test_a_maps_corners_can_be_pinned_and_kept_within(make, size):
    start = tp.outline(size) / 2 + 2
    module = make(start, pinned=[1], within=size)
    for parameter in module.parameters():
        parameter.data.normal_(0, 3)
    close(module.src[1], start[1], 1e-5)
    assert (module.src - start).abs().max() > 0.5
    assert all(v.min() >= -0.5 and v.max() <= 8.5 for v in (module.src, module.dst))
    again = make(start, pinned=[1], within=size)
    again.load_state_dict(module.state_dict())
    assert torch.equal(again.matrix(), module.matrix())


def test_limits_on_a_map_that_does_not_learn_are_refused():
    with pytest.raises(ValueError, match=r"pinned=\[0\] is for vertices that learn"):
        tp.nn.QuadToQuad(tp.outline((2, 2)), tp.outline((2, 2)), learn="none", pinned=[0])
