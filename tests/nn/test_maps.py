import copy
import io
import json
import pickle
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from helpers import CUBE, INVALID_QUADS, SQUARE, apply, close, rand, shapes, shapes_in

import torchpersp as tp

SAVED = Path(__file__).parent / "saved"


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


def trained(kind):
    module = {
        "vertices": lambda: tp.nn.LearnableVertices(shapes(2, d=4).float()),
        "quad": lambda: tp.nn.QuadToQuad(4001 * shapes().float(), shapes().float()),
        "cuboid": lambda: tp.nn.CuboidToCube(CUBE.float() * 3001),
    }[kind]()
    for parameter in module.parameters():
        torch.nn.init.normal_(parameter, std=0.7)
    return module


def geometry(module):
    return (
        module()
        if isinstance(module, tp.nn.LearnableVertices)
        else torch.cat([module.src, module.dst])
    )


@pytest.mark.parametrize("kind", ["vertices", "quad", "cuboid"])
def test_modules_survive_saving_copying_and_casting(kind):
    module, other, file = trained(kind), trained(kind), io.BytesIO()
    expected = geometry(module)
    torch.save(module.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    halved = torch.nn.Sequential(copy.deepcopy(module)).half().to(torch.bfloat16)[0]
    for survivor in (other, pickle.loads(pickle.dumps(module)), halved):
        assert torch.equal(geometry(survivor), expected)
    assert geometry(module.double()).dtype == torch.float64
    close(geometry(module), expected, 1e-5 * float(expected.detach().abs().max()))
    geometry(module.to("meta")).sum().backward()
    assert all(parameter.grad.is_meta for parameter in module.parameters())


@pytest.mark.parametrize("kind", ["vertices", "quad", "cuboid"])
def test_format_version_1_still_means_the_same_vertices(kind):
    module = trained(kind)
    module.load_state_dict(torch.load(SAVED / f"{kind}_v1.pt", weights_only=True))
    expected = torch.tensor(json.loads((SAVED / "vertices_v1.json").read_text())[kind])
    close(geometry(module), expected, 1e-5 * float(expected.abs().max()))


def test_a_later_format_is_refused():
    module = trained("vertices")
    with pytest.raises(RuntimeError, match="upgrade torchpersp"):
        module.load_state_dict(module.state_dict() | {"format_version": torch.tensor(2)})
