import io
from pathlib import Path

import pytest
import torch
from helpers import check_gradients, close, meshes_in

import torchpersp as tp

LATTICE = tp.lattice((240, 320), (12, 16))  # Its cells are 20 pixels wide.
BORDER = torch.ones(13, 17, dtype=torch.bool)
BORDER[1:-1, 1:-1] = False


def cells(mesh):
    top, bottom = mesh[..., :-1, :, :], mesh[..., 1:, :, :]
    return torch.stack(
        [top[..., :-1, :], top[..., 1:, :], bottom[..., 1:, :], bottom[..., :-1, :]], -2
    )


def turns(mesh):
    edges = cells(mesh.double()).roll(-1, -2) - cells(mesh.double())
    return torch.stack([edges, edges.roll(-1, -2)], -2).det()


def at(module, params):
    return torch.func.functional_call(module, {"params": params}, ())


def learn(module, goal, steps=300):
    optimiser = torch.optim.Adam(module.parameters(), 0.01)
    for _ in range(steps):
        optimiser.zero_grad()
        (module() - goal).square().sum().backward()
        optimiser.step()
    assert (turns(module()) > 0).all()
    return (module() - goal).norm(dim=-1).detach()


@pytest.mark.parametrize("size", [0.03, 0.3, 30, 1e30])
@pytest.mark.parametrize("start", ["lattice", "uneven", "mirrored, far and tiny"])
def test_no_parameters_fold_it_or_move_a_pin(size, start):
    initial = {"lattice": LATTICE, "uneven": meshes_in((240, 320), (12, 16)).float()}.get(
        start, (LATTICE.flip(0) + 9000) / 1e6
    )
    pinned = torch.rand(40, 13, 17) < 0.1 * (torch.arange(40) % 2).view(40, 1, 1)
    module = tp.nn.LearnableMesh(initial.expand(40, -1, -1, -1), pinned=pinned)
    assert torch.equal(module(), module.base)
    params = (
        size * torch.randn(40, 13, 17, 2) * (torch.rand(40, 13, 17, 1) < torch.rand(40, 1, 1, 1))
    )
    mesh = at(module, params.requires_grad_())
    assert (turns(mesh) / turns(initial) > 0.009).all()
    assert torch.equal(mesh[pinned], module.base[pinned])
    assert torch.autograd.grad(mesh.sum(), params)[0].isfinite().all()


@pytest.mark.parametrize("size", [0.01, 2])
def test_gradients_with_room_and_without(size):
    module = tp.nn.LearnableMesh(meshes_in((9, 9), 2), pinned=[(0, 0)] if size > 1 else None)
    check_gradients(lambda params: at(module, params), size * torch.randn(3, 3, 2).double())


@pytest.mark.slow
def test_a_vertex_travels_many_cells_between_pins():
    y, x = torch.meshgrid(torch.arange(13) / 12, torch.arange(17) / 16, indexing="ij")
    goal = LATTICE.clone()
    goal[..., 0] += 75 * (torch.pi * x).sin() * (torch.pi * y).sin()
    assert learn(tp.nn.LearnableMesh(LATTICE, pinned=BORDER), goal).max() < 0.1


@pytest.mark.slow
def test_one_tight_cell_does_not_stop_the_others_and_can_open_again():
    easy = LATTICE * torch.tensor([1.3, 0.9]) + torch.tensor([130, -50])
    goal, module = easy.clone(), tp.nn.LearnableMesh(LATTICE)
    goal[3, 3, 0] += 30
    misses = learn(module, goal, 500)
    misses[1:6, 1:8] = 0
    assert misses.max() < 0.5
    assert learn(module, easy).max() < 0.5


def test_its_state_is_saved_whole_and_has_a_version():
    module, file = tp.nn.LearnableMesh(LATTICE, pinned=BORDER), io.BytesIO()
    torch.nn.init.normal_(module.params, std=0.1)
    other, state = tp.nn.LearnableMesh(2 * LATTICE), module.state_dict()
    other.load_state_dict(state)
    torch.save(module, file)
    assert torch.equal(other(), module()) and state["format_version"] == 1
    assert torch.equal(torch.load(io.BytesIO(file.getvalue()), weights_only=False)(), module())
    with pytest.raises(RuntimeError, match="upgrade torchpersp"):
        other.load_state_dict(state | {"format_version": torch.tensor(2)})
    module.half().to_empty(device="cpu").reset_parameters()
    assert torch.equal(module(), LATTICE) and torch.equal(module.pinned, BORDER)


def test_a_state_of_version_1_gives_the_mesh_that_it_gave():
    state, expected = torch.load(Path(__file__).with_name("saved") / "mesh_v1.pt")
    module = tp.nn.LearnableMesh(torch.zeros_like(expected) + tp.lattice((9, 9), (3, 4)))
    module.load_state_dict(state)
    close(module(), expected)


@pytest.mark.parametrize(
    ("initial", "pinned", "message"),
    [
        (LATTICE[:1], None, "too few vertices"),
        (LATTICE[:, [0, 1, 2, 1]], None, r"initial\[0, 2\] is not finite, not convex, or folded"),
        (LATTICE + 1e8, None, "too thin"),
        (LATTICE, [(13, 0)], "pinned must be"),
        (LATTICE, BORDER.T, "pinned must be"),
        (LATTICE, [0, 16], "pinned must be"),
    ],
)
def test_bad_input_is_explained(initial, pinned, message):
    with pytest.raises(ValueError, match=message):
        tp.nn.LearnableMesh(initial, pinned=pinned)


def test_an_empty_batch_of_meshes():
    assert tp.nn.LearnableMesh(tp.lattice((4, 6), 2).expand(0, 3, 3, 2))().shape == (0, 3, 3, 2)
