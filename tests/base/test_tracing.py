"""Each private name of torch that the package uses still means what it is taken to mean."""

import ctypes
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from helpers import ROOT, Operations
from torch.autograd import forward_ad

import torchpersp as tp
from torchpersp.base import small_tensors, tracing

ONE = torch.ones(1)


def seen_under(transform):
    """`is_eager` and `needs_plain_torch`, inside a function that `transform` runs."""
    seen = []

    def function(x):
        seen.append((tracing.is_eager(), tracing.needs_plain_torch()))
        return x.sum()

    transform(function)
    return seen[0]


def inside(context):
    def run(function):
        with context():
            function(ONE)

    return run


@pytest.mark.filterwarnings("ignore:.*jit.trace")
@pytest.mark.parametrize(
    ("transform", "expected"),
    [
        (lambda f: f(ONE), (True, False)),
        (lambda f: torch.vmap(f)(ONE), (False, False)),
        (inside(Operations), (False, False)),
        (lambda f: torch.func.grad(f)(ONE), (False, True)),
        (lambda f: torch.vmap(torch.func.jacfwd(f))(ONE), (False, True)),
        (inside(forward_ad.dual_level), (False, True)),
        (lambda f: torch.jit.trace(f, ONE), (False, True)),
    ],
    ids=["eager", "vmap", "dispatch mode", "grad", "jacfwd", "dual", "trace"],
)
def test_transforms_are_told_apart(transform, expected):
    assert seen_under(transform) == expected


def test_compiling_is_not_taken_for_exporting():
    def function(x):
        return x + tracing.is_recording_for_export()

    class Model(torch.nn.Module):
        forward = staticmethod(function)

    assert torch.compile(function, fullgraph=True, backend="eager")(ONE) == 1
    for strict in (False, True):
        assert torch.export.export(Model(), (ONE,), strict=strict).module()(ONE) == 2


def test_a_backward_pass_knows_the_number_of_its_node():
    seen, first = [], tracing.nodes_made()
    out = 2 * torch.ones((), requires_grad=True)
    out.register_hook(lambda _: seen.append(tracing.node_in_backward()))
    out.backward()
    assert (
        seen == [first] and tracing.nodes_made() == first + 1 and tracing.node_in_backward() is None
    )


def test_a_batch_of_gradients_is_noticed():
    seen, x = [], torch.ones(2, requires_grad=True)
    out = 2 * x
    out.register_hook(lambda grad: seen.append(tracing.is_batched(grad)))
    torch.autograd.grad(out, x, torch.ones(2), retain_graph=True)
    torch.autograd.grad(out, x, torch.eye(2), retain_graph=True, is_grads_batched=True)
    torch.vmap(lambda g: torch.autograd.grad(out, x, g))(torch.eye(2))
    assert seen == [False, True, True]


def test_direct_apply_records_the_function():
    class Twice(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: x.clone())
        backward = staticmethod(lambda ctx, grad: 2 * grad)

    x = torch.ones((), requires_grad=True)
    assert torch.autograd.grad(tracing.direct_apply(Twice)(x), x)[0] == 2


def test_gradients_can_be_recorded_inside_a_registered_operator():
    recorded = []

    @torch.library.custom_op("torchpersp_test::probe", mutates_args=())
    def probe(x: torch.Tensor) -> torch.Tensor:
        for context in (torch.enable_grad, tracing.recording_gradients):
            with context():
                recorded.append((2 * x.detach().requires_grad_()).requires_grad)
        return x.clone()

    probe(ONE)
    assert recorded == [False, True]


def test_assertions_raise():
    tracing.assert_in_graph(torch.tensor(True), "unseen")
    with pytest.raises(RuntimeError, match="seen"):
        tracing.assert_in_graph(torch.tensor(False), "seen")
    tracing.assume(True)
    with pytest.raises(RuntimeError):
        tracing.assume(False)


def test_torchs_threads_can_be_found():
    assert hasattr(ctypes.CDLL(tracing.TORCH_LIBRARY), "torch_parallel_for")


def test_the_quick_allocator_follows_its_strides():
    made = tracing.empty_on_cpu((2, 3), (1, 2), torch.int16)
    assert (made.shape, made.stride(), made.dtype) == ((2, 3), (1, 2), torch.int16)


PRIVATE_NAMES = re.findall(r'_private\("(.*?)"', Path(tracing.__file__).read_text())
WITHOUT_NAMES = """
import functools, sys, torch
hidden = {}
for path in sys.argv[1:]:
    *parents, name = path.split(".")
    owner = functools.reduce(getattr, parents, torch)
    if name in vars(owner):  # a tensor's methods cannot be taken away
        hidden[owner, name] = getattr(owner, name)
        delattr(owner, name)
import torchpersp as tp
for (owner, name), value in hidden.items():  # torch needs them itself
    setattr(owner, name, value)
image, quad = torch.arange(64.0).view(1, 8, 8), (tp.outline((4, 4)) + 1).requires_grad_()
with tp.use_backend("cpu"):
    crop = tp.rectify(image, quad, (4, 4))
crop.mean().backward()
torch.testing.assert_close(crop, image[:, 1:5, 1:5])
torch.testing.assert_close(quad.grad.sum(0), torch.tensor([1.0, 8]))
"""


def test_every_private_name_is_there():
    assert len(PRIVATE_NAMES) > 10
    assert [name for name in PRIVATE_NAMES if tracing._private(name) is None] == []


@pytest.mark.slow
@pytest.mark.parametrize("missing", [PRIVATE_NAMES, [n for n in PRIVATE_NAMES if "level" not in n]])
def test_the_package_works_without_them(missing):
    """Without the level of dual tensors it takes the reference, and otherwise the kernels."""
    subprocess.run([sys.executable, "-c", WITHOUT_NAMES, *missing], check=True)


def test_no_other_module_uses_a_private_name():
    sources = (ROOT / "torchpersp").rglob("*.py")
    private = re.compile(r"torch(\.\w+)*\._[^_]|from torch.* import _")
    assert [path.name for path in sources if private.search(path.read_text())] == ["tracing.py"]


def host_copies(call):
    """How many tensors a call builds from Python's numbers."""
    with pytest.MonkeyPatch.context() as patch:
        made, build = [], torch.tensor
        patch.setattr(torch, "tensor", lambda *a, **named: made.append(a) or build(*a, **named))
        call()
    return len(made)


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_numbers_go_to_a_device_only_once(device):
    image, quad = torch.rand(2, 1, 9, 9, device=device), [[1, 2], [7, 1.5], [8, 8], [0.25, 6]]
    for call in (
        lambda: tp.outline((11, 13), device=device),
        lambda: tp.resize_matrix((11, 13), (5, 7), device=device),
        lambda: tp.rectify(image, [quad], (3, 3), index=[1], on_invalid="mask"),
    ):
        call()
        assert host_copies(call) == 0


def test_a_result_made_of_kept_numbers_is_the_callers_own():
    for call in (lambda: tp.outline((3, 3)), lambda: tp.resize_matrix((3, 3), (6, 6))):
        call().zero_()
        assert call().any()


@pytest.mark.parametrize("where", ["capture", "operator"])
def test_a_cuda_graph_gets_no_copy_from_the_host_and_keeps_nothing(where, monkeypatch):
    meta = torch.empty(1, device="meta")

    def make(_=None):
        return small_tensors.constant(((len(where), 2.5), (3, 4)), meta.dtype, meta.device)

    inside = make
    if where == "capture":
        monkeypatch.setattr(small_tensors, "is_capturing", lambda: True)
    else:
        inside = partial(small_tensors.keeping_nothing(make), meta)
    assert host_copies(inside) == 0 and inside() is not inside() and inside().shape == (2, 2)
    monkeypatch.undo()
    assert make() is make()
    assert small_tensors._filled(((1, 2.5), (3, 4)), meta.dtype, "cpu").tolist() == [
        [1, 2.5],
        [3, 4],
    ]
