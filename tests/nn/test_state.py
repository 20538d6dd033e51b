"""Saving, loading, casting and resetting. The files in saved/ were made by earlier releases."""

import copy
import io
import json
import pickle
from pathlib import Path

import pytest
import torch
from helpers import CUBE, SQUARE, close, shapes

import torchpersp as tp

SAVED = Path(__file__).parent / "saved"
KINDS = ["vertices", "quad", "cuboid"]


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


@pytest.mark.parametrize("kind", KINDS)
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


@pytest.mark.parametrize("kind", KINDS)
def test_format_version_1_still_means_the_same_vertices(kind):
    module = trained(kind)
    module.load_state_dict(torch.load(SAVED / f"{kind}_v1.pt", weights_only=True))
    expected = torch.tensor(json.loads((SAVED / "vertices_v1.json").read_text())[kind])
    close(geometry(module), expected, 1e-5 * float(expected.abs().max()))


def test_format_version_2_still_means_the_same_vertices(backend):
    for saved in torch.load(SAVED / "constrained_v2.pt", weights_only=True):
        module = tp.nn.LearnableVertices(saved["state"]["base"], **saved["options"])
        module.load_state_dict(saved["state"])
        close(module().detach(), saved["vertices"])


def test_a_later_format_is_refused():
    module = trained("vertices")
    with pytest.raises(RuntimeError, match="upgrade torchpersp"):
        module.load_state_dict(module.state_dict() | {"format_version": torch.tensor(2)})


@pytest.mark.parametrize("name", sorted({*tp.nn.__all__} - {"Augmented", "Draw", "LearnableMesh"}))
def test_modules_pickled_by_the_first_release_still_work(name, backend):
    saved = torch.load(SAVED / f"{name}_3f76a71.pickle", weights_only=False)
    module = saved["module"]
    out = module(*saved["inputs"])
    assert type(module) is getattr(tp.nn, name) and out.dtype == saved["output"].dtype
    close(out.detach(), saved["output"], 1e-5 * float(saved["output"].abs().max()))
    if parameters := list(module.parameters()):
        assert all(g.any() for g in torch.autograd.grad(out.square().sum(), parameters))
        module.to_empty(device="cpu").reset_parameters()
        assert tp.is_valid(module.src if hasattr(module, "src") else module()).all()


def wiped(module):
    module.to("meta").to_empty(device="cpu")
    for tensor in module.state_dict().values():
        tensor.fill_(77)
    return module


@pytest.mark.parametrize("kind", KINDS)
def test_an_emptied_module_can_be_reset_or_loaded(kind):
    module = trained(kind)
    state, expected = copy.deepcopy(module.state_dict()), geometry(module)
    wiped(module).reset_parameters()
    for key, tensor in module.state_dict().items():
        assert torch.equal(tensor, 0 * tensor if key.endswith("params") else state[key])
    wiped(module).load_state_dict(state)
    assert torch.equal(geometry(module), expected)


def test_a_module_made_on_meta_knows_its_vertices_unless_they_were_meta_too():
    with torch.device("meta"):
        listed = tp.nn.LearnableVertices(SQUARE.tolist())
        unknown = tp.nn.LearnableVertices(tp.outline((3, 4)))
    listed.to_empty(device="cpu").reset_parameters()
    assert torch.equal(listed(), SQUARE)
    with pytest.raises(RuntimeError, match="load a state_dict"):
        unknown.to_empty(device="cpu").reset_parameters()
    unknown.load_state_dict(listed.state_dict())
    unknown.reset_parameters()
    close(unknown(), SQUARE)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [7, 12, 25])
def test_averaged_states_load(kind, count):
    module = trained(kind)
    expected = geometry(module).detach()
    state = {key: sum([t / count] * count) for key, t in module.state_dict().items()}
    truncated = {key: t.to(module.state_dict()[key].dtype) for key, t in state.items()}
    for averaged in (state, truncated):
        module.load_state_dict(averaged)
        close(geometry(module), expected, 1e-4 * float(expected.abs().max()))
        assert all(t == 1 for key, t in module.state_dict().items() if "version" in key)


def test_a_crossed_base_is_refused_and_not_loaded():
    module = trained("quad")
    state, expected = module.state_dict(), geometry(module)
    with pytest.raises(tp.InvalidVerticesError, match=r"source\.base crosses itself"):
        module.load_state_dict(state | {"source.base": SQUARE[[0, 1, 3, 2]]})
    assert torch.equal(geometry(module), expected)


def test_a_fill_that_is_a_parameter_is_learned_and_saved():
    image, quad = torch.zeros(3, 4, 4), tp.outline((4, 4)) + 9
    layer = tp.nn.Rectify((2, 2), fill=torch.nn.Parameter(torch.zeros(3)))
    layer.load_state_dict({"fill": torch.tensor([1.0, 2, 3])}, assign=True)
    layer.load_state_dict({})  # as earlier releases saved it
    layer(image, quad).sum().backward()
    assert layer(image, quad)[:, 0, 0].tolist() == [1, 2, 3]
    assert [p.grad.tolist() for p in layer.parameters()] == [[4, 4, 4]]


def test_such_a_fill_is_registered_in_a_module_pickled_by_the_second_release():
    layer = torch.load(SAVED / "Rectify_fill_03bdd8e.pickle", weights_only=False)
    assert layer.state_dict()["fill"].tolist() == [1, 2, 3]
    assert layer(torch.zeros(3, 4, 4), tp.outline((4, 4)) + 9)[:, 0, 0].tolist() == [1, 2, 3]


def test_results_saved_by_the_second_release_load_once_their_classes_are_allowed():
    classes = [tp.Alignment, tp.Eyepoint, tp.Pose, tp.RobustFit, tp.nn.Augmented]
    with torch.serialization.safe_globals(classes):
        saved = torch.load(SAVED / "results_03bdd8e.pt", weights_only=True)
    for kind in classes:
        result, fields = saved[kind.__name__]
        assert type(result) is kind
        torch.testing.assert_close(tuple(result), fields, rtol=0, atol=0)


def test_what_the_second_release_pickled_by_name_is_found():
    saved = torch.load(SAVED / "objects_03bdd8e.pickle", weights_only=False)
    assert saved["names"] == {name: getattr(tp, name) for name in saved["names"]}
    (module, vertices), (draw, image, warped) = saved["module"], saved["draw"]
    torch.testing.assert_close((module(), draw.image(image)), (vertices, warped))


@pytest.mark.parametrize("name", ["batch", "one"])
def test_a_draw_pickled_by_the_third_release_still_moves_images_and_points(name):
    draw, image, points, expected = torch.load(SAVED / "draws_429ec01.pickle", weights_only=False)[
        name
    ]
    for own in (draw, pickle.loads(pickle.dumps(draw))):
        torch.testing.assert_close((own.image(image), *own.points(points), own.matrix), expected)


@pytest.mark.parametrize(
    "name", ["warping.sample", "warping.sampling_grid", "cropping.rectify_lines"]
)
def test_a_function_pickled_by_the_third_release_is_found(name):
    module, function = name.split(".")
    assert pickle.loads(f"ctorchpersp.imaging.{module}\n{function}\n.".encode()) is getattr(
        tp, function
    )
