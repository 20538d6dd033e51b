import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import SQUARE, Operations, examples_for, rand, shapes
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torchpersp as tp
from torchpersp.backends import selection
from torchpersp.backends.cpu import extension


def test_the_cpu_kernels_are_the_default_and_forcing_is_local():
    elsewhere = []
    with tp.use_backend("reference"):
        thread = threading.Thread(target=lambda: elsewhere.append(selection.choose(SQUARE)))
        thread.start()
        thread.join()
        assert selection.choose(SQUARE) == "reference"
    assert elsewhere == [selection.choose(SQUARE)] == ["cpu"]


def test_an_unavailable_backend_is_refused(monkeypatch):
    monkeypatch.setattr(extension, "_problem", "no compiler")
    assert "cpu" not in tp.available_backends()
    with pytest.raises(RuntimeError, match="no compiler"), tp.use_backend("cpu"):
        pass
    with pytest.raises(ValueError, match="unknown backend"), tp.use_backend("cuda"):
        pass


def test_missing_kernels_are_mentioned_once(monkeypatch):
    monkeypatch.setattr(extension, "_problem", "no compiler")
    monkeypatch.setattr(extension, "_warned", False)
    monkeypatch.setattr(extension, "kernels", None)
    with pytest.warns(UserWarning, match="reference backend") as caught:
        tp.quad_to_square(SQUARE), tp.quad_to_square(SQUARE)
    assert len(caught) == 1


def test_the_reference_solve_is_at_most_40_operations():
    src, dst = shapes(2, 64).float()
    with tp.use_backend("reference"), Operations() as operations:
        tp.quad_to_quad(src, dst, on_invalid="ignore")
    assert 10 < len(operations.launched) <= 40


@pytest.mark.parametrize("d", [2, 3])
def test_the_reference_uses_no_linalg_and_no_matrix_product(d):
    vertices, image = shapes(2, d=d).float().requires_grad_(), rand(2, 1, *[4] * d).float()
    with tp.use_backend("reference"), Operations() as operations:
        moved = tp.decode_vertices(tp.encode_vertices(vertices, vertices[0]), vertices[1])
        matrix = (tp.quad_to_quad if d == 2 else tp.cuboid_to_cuboid)(moved, vertices)
        torch.autograd.grad(tp.warp_perspective(image, matrix).sum(), vertices)
    assert not [name for name in operations.launched if "linalg" in name or "mm." in name]


@pytest.mark.parametrize("inside", [True, False])
def test_checkpointing_keeps_its_backend_on_another_thread_and_after_the_block(inside):
    """On CUDA the backward pass has a thread of its own."""
    quad, image = (8 * shapes()).requires_grad_(), rand(1, 8, 8)

    def loss(quad):
        return tp.rectify(image, quad, (5, 5)).square().sum()

    with ThreadPoolExecutor(1) as other, tp.use_backend("reference"):
        value, (expected,) = (
            checkpoint(loss, quad, use_reentrant=False),
            torch.autograd.grad(loss(quad), quad),
        )
        if inside:
            other.submit(value.backward).result()
    if not inside:
        value.backward()
    assert torch.equal(quad.grad, expected)
    checkpoint(loss, quad, use_reentrant=False).backward()  # and a later one has the default


@pytest.mark.parametrize(("operator", "args"), examples_for("cpu"))
def test_no_reference_uses_what_cuda_refuses_in_deterministic_mode(operator, args, monkeypatch):
    monkeypatch.setattr("torchpersp.base.tracing._dispatch_modes", lambda: 0)

    class Refusing(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            name = operation.__name__.split(".")[0]
            assert name not in ("median", "nanmedian", "kthvalue", "histc")
            assert name != "cumsum" or not args[0].is_floating_point()
            return operation(*args, **(kwargs or {}))

    with tp.use_backend("reference"), Refusing():
        operator(*args)


@pytest.mark.parametrize("reentrant", [False, True])
def test_one_threads_choice_of_backend_leaves_anothers_checkpoint_alone(reentrant):
    """Each thread numbers its nodes from zero."""
    image, chosen = rand(1, 8, 8), []

    def crop(quad):
        chosen.append(selection.choose(quad))
        return tp.rectify(image, quad, (5, 5)).square().sum()

    def forced():
        with tp.use_backend("reference"):
            crop((8 * SQUARE).requires_grad_())

    def default():
        checkpoint(crop, (8 * SQUARE).requires_grad_(), use_reentrant=reentrant).backward()

    for work in (forced, default):
        with ThreadPoolExecutor(1) as thread:
            thread.submit(work).result()
    assert chosen == ["reference", "cpu", "cpu"]
