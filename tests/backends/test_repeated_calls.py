"""A call must do the same however often it has been made, and whatever was called before it."""

import gc
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

import numpy as np
import pytest
import torch
from helpers import close
from looped_calls import CALLS, ROAD, check_sequence, image, outcome, quads
from torch.utils.checkpoint import checkpoint

import torchpersp as tp
from torchpersp.backends import operator, passes
from torchpersp.backends.operator import Operator
from torchpersp.backends.preparing import MOST_KEPT, forget_prepared

ROUNDS = range(4)
CROSSED = [0, 2, 1, 3]


def repeated(call):
    return [call() for _ in ROUNDS][-1]


def as_first(call):
    forget_prepared()
    return call()


def by_reference(call):
    with tp.use_backend("reference"):
        return call()


def same(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("name", CALLS)
def test_each_call_of_a_changing_sequence_is_like_a_first_call(name):
    check_sequence(*CALLS[name])


@pytest.mark.parametrize("name", CALLS)
def test_new_values_prepare_no_kernel_again(name, monkeypatch):
    function, make = CALLS[name]
    first, second = make(), make()
    outcome(function, first, True)
    monkeypatch.setattr(passes, "launchers", None)
    assert outcome(function, second, True)


@pytest.mark.parametrize(
    "batch", [(), (1,), (3,), (2, 3), (1, 3), (2, 1, 3), (0,), (2, 0)], ids=str
)
def test_any_broadcast_and_strides_give_what_the_reference_does(batch):
    """The kernels find each item by a stride where one exists, and else in a copy."""
    owns = {(), batch, *((*batch[:n], 1, *batch[n + 1 :]) for n in range(len(batch)))}
    for of_image, of_src, of_dst in product(owns, repeat=3):
        x, src, dst = image(*of_image).double(), quads(*of_src).double(), quads(*of_dst).double()
        src = src.transpose(0, -3).contiguous().transpose(0, -3) if of_src else src
        call = partial(outcome, partial(tp.warp, size=(3, 4)), (x, src, dst), True)
        torch.testing.assert_close(call(), by_reference(call), rtol=1e-9, atol=1e-9)


def test_an_index_is_read_in_every_call():
    images = torch.arange(6.0).view(6, 1, 1, 1).expand(6, 1, 9, 11)
    for n in torch.arange(6):
        for index in ([n], [int(n)], n[None], n[None].numpy()):
            close(
                tp.rectify(images, tp.outline((4, 4))[None] + 2, (1, 1), index=index).sum(), n, 1e-6
            )


def test_the_backward_pass_finds_its_inputs_where_they_are_by_then():
    """FSDP frees a parameter and gathers it again, and a queue moves an image to shared memory."""
    for _ in ROUNDS:
        x, q = image(), quads().requires_grad_()
        expected = torch.autograd.grad(tp.rectify(x, q, (3, 4)).sum(), q)
        loss, values = tp.rectify(x, q, (3, 4)).sum(), q.detach().clone()
        x.share_memory_()
        q.untyped_storage().resize_(0)
        with pytest.raises(ValueError, match="has no memory"):
            torch.autograd.grad(loss, q, retain_graph=True)
        q.data = values.mT.contiguous().mT
        same(torch.autograd.grad(loss, q), expected)


def test_inference_mode_with_gradients_switched_on_tracks_nothing_and_stops_nothing():
    x, corners = image(), tp.nn.LearnableVertices(quads())
    with torch.inference_mode(), torch.enable_grad():
        assert not repeated(lambda: tp.rectify(x, corners(), (3, 4))).requires_grad
    tp.rectify(x, corners(), (3, 4)).sum().backward()
    assert corners.params.grad.any()


def test_an_image_and_its_soft_mask_may_have_backward_passes_of_their_own():
    for _ in ROUNDS:
        matrix = torch.eye(3, requires_grad=True)
        for result in tp.warp_perspective(image(), matrix, inverse=True, return_mask="soft"):
            assert torch.autograd.grad(result.sum(), matrix)[0].any()


def test_an_option_without_a_hash_gets_its_own_error():
    with pytest.raises(ValueError, match="mode must be one of"):
        tp.rectify(image(), quads(), (3, 4), mode=["nearest"])


def test_values_are_checked_in_every_call():
    x, q, index = image(2), quads(2), torch.tensor([1, 0])
    good = repeated(lambda: tp.rectify(x, q, (3, 4), index=index))
    with pytest.raises(tp.InvalidVerticesError, match=r"vertices\[1\] crosses"):
        tp.rectify(x, torch.stack([q[0], q[1, CROSSED]]), (3, 4), index=index)
    with pytest.raises(ValueError, match=r"index\[0\] is out of range"):
        tp.rectify(x, q, (3, 4), index=index + 1)
    same(tp.rectify(x, q, (3, 4), index=index), good)


def test_mistakes_are_refused_in_every_call():
    x, narrow, matrix = image(), torch.rand(20, 20, 3), torch.eye(3)
    repeated(lambda: tp.warp_perspective(x, matrix))
    for _ in ROUNDS:
        with pytest.raises(ValueError, match="singular"):
            tp.warp_perspective(x, 0 * matrix)
        with tp.as_given():
            assert torch.equal(tp.warp_perspective(narrow, matrix), narrow)
        with pytest.raises(ValueError, match="permute"):
            tp.warp_perspective(narrow, matrix)


@pytest.mark.parametrize(
    "call",
    [
        lambda x, q, n: tp.rectify(x, q, torch.tensor([n, 3])),
        lambda x, q, n: tp.rectify(x, q + 5, (3, 4), fill=torch.tensor(float(n))),
        lambda x, q, n: tp.rectify(x, q + 5, (3, 4), fill=np.array([n, 2, 3])),
        lambda x, q, n: tp.rectify_lines(x, q * torch.tensor([n, 1]), 4)[0],
        lambda x, q, n: tp.warp(x, q, torch.tensor(ROAD).long() + 1000 * (n - 1)),
        lambda x, q, n: tp.warp(x, q, [[n, 0], [9, 0], [9, 9], [0, 9]]),
    ],
)
def test_values_that_steer_a_call_are_followed(call):
    x, q = image(), quads()
    for n in [*[1] * len(ROUNDS), 2, 1, 3]:
        same(call(x, q, n), as_first(lambda: call(x, q, n)))  # noqa: B023


def test_numbers_that_only_compare_equal_are_told_apart():
    x, q = image(), quads()
    repeated(lambda: tp.rectify(x, q, (1, 4)))
    with pytest.raises(ValueError, match="whole numbers"):
        tp.rectify(x, q, (True, 4))


def test_a_list_that_is_changed_later_changes_no_later_call():
    x, q, road = image(), quads().requires_grad_(), [list(row) for row in ROAD]
    repeated(lambda: tp.warp(x, q, road).backward(x))
    road[0][0] = 0
    same(
        *(
            torch.autograd.grad(f().sum(), q)
            for f in (lambda: tp.warp(x, q, ROAD), lambda: as_first(lambda: tp.warp(x, q, ROAD)))
        )
    )


def test_arguments_that_shared_memory_at_first_need_not_later():
    x, both = image(), quads(3)
    repeated(lambda: tp.warp(x, both[1], both[1]))
    same(tp.warp(x, both[2], both[0]), as_first(lambda: tp.warp(x, both[2], both[0])))


def test_results_are_the_callers_own():
    x, q = image().requires_grad_(), quads()
    kept = [tp.rectify(x, q, (3, 4)).mul_(n) for n in ROUNDS]
    for n, result in enumerate(kept):
        same(result, n * kept[1])
    grads = [torch.autograd.grad(result.sum(), x)[0] for result in kept]
    for n, grad in enumerate(grads):
        close(grad, n * grads[1], 1e-5)


def test_a_result_with_no_gradient_may_change_before_the_backward_pass():
    for _ in ROUNDS:
        q = quads().requires_grad_()
        found = tp.refine(image(), image(), q, steps=1)
        found.covariance.zero_()
        assert torch.autograd.grad(found.cost, q)[0].any()


def test_an_input_may_change_before_the_backward_pass_if_it_was_copied():
    x = image(2)
    for _ in ROUNDS:
        q, index = quads(2).requires_grad_(), torch.tensor([1, 0])
        expected = as_first(lambda: outcome(lambda q: tp.rectify(x.flip(0), q, (3, 4)), [q], True))  # noqa: B023
        out = tp.rectify(x, q, (3, 4), index=index)
        index.zero_()  # which was copied
        grad = torch.arange(out.numel()).cos().view(out.shape)
        for again in (False, True):
            (found,) = torch.autograd.grad(out, q, grad, retain_graph=True, create_graph=again)
            close(found, expected[1], 1e-4)
        with torch.no_grad():
            q += 1
        with pytest.raises(RuntimeError, match="modified by an inplace"):
            out.sum().backward()


def test_any_kind_of_backward_pass():
    x, q = image().double(), quads().double().requires_grad_()

    def crop(q):
        return tp.warp(x, q, q.flip(0) / 2, (2, 3), mode="bicubic")

    def derivatives():
        turned = torch.arange(18.0).double().view(3, 2, 3).permute(2, 1, 0)
        return (
            torch.autograd.grad(crop(q).sum(), q),
            torch.autograd.grad(crop(q), q, turned),
            torch.autograd.grad(crop(q), q, turned._neg_view()),
            torch.autograd.functional.jacobian(crop, q, vectorize=True),
            torch.autograd.functional.hessian(lambda q: crop(q).square().sum(), q),
            torch.autograd.grad(crop(q).sgn().sum(), q),
        )

    expected = as_first(derivatives)
    torch.testing.assert_close(expected, by_reference(derivatives), rtol=1e-9, atol=1e-9)
    for _ in ROUNDS:
        torch.testing.assert_close(derivatives(), expected, rtol=1e-12, atol=1e-12)


def test_one_of_two_results_may_have_no_gradient():
    x, q = image(), (quads() + 3).requires_grad_()

    def gradient(which):
        return torch.autograd.grad(tp.rectify(x, q, (3, 4), return_mask="soft")[which].sum(), q)

    for which in (0, 1) * len(ROUNDS):
        same(gradient(which), as_first(lambda: gradient(which)))  # noqa: B023


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(reentrant):
    def crop(x, q):
        return tp.rectify(x, q, (3, 4)).square()

    inputs = image(), quads()
    expected = as_first(lambda: outcome(crop, inputs, True))
    for _ in ROUNDS:
        leaves = [t.clone().requires_grad_() for t in inputs]
        out = checkpoint(crop, *leaves, use_reentrant=reentrant)
        out.backward(torch.arange(out.numel()).cos().view(out.shape))
        same([out, *(t.grad for t in leaves)], expected)


@pytest.mark.slow
def test_a_backward_pass_inside_compiled_code():
    x, q = image(), quads().requires_grad_()
    finish = torch.compile(lambda out: out.square().sum().backward(), backend="eager")
    grads = []
    for _ in ROUNDS:
        q.grad = None
        finish(tp.rectify(x, q, (3, 4)))
        grads.append(q.grad)
    close(grads[-1], grads[0], 1e-5)


def test_hooks_and_subclasses_of_a_module_still_count():
    class Shifted(tp.nn.QuadToQuad):
        @property
        def src(self):
            return self.source() + 1

    x, src, dst = image(), quads(), quads()
    plain, expected = tp.nn.QuadToQuad(src, dst), tp.warp(x, src + 1, dst)
    repeated(lambda: plain.warp(x))
    plain.source.register_forward_hook(lambda module, args, vertices: vertices + 1)
    for module in (plain, Shifted(src, dst)):
        close(repeated(lambda: module.warp(x)), expected, 1e-6)  # noqa: B023


def test_a_forced_backend_is_obeyed(monkeypatch):
    q = quads()
    repeated(lambda: tp.square_to_quad(q))
    monkeypatch.setattr(Operator, "by_reference", None)
    with tp.use_backend("reference"), pytest.raises(TypeError):
        tp.square_to_quad(q)


def test_no_argument_or_result_is_kept_alive():
    gc.disable()
    try:
        for _ in ROUNDS:
            x, q = image(), quads().requires_grad_()
            out = tp.rectify(x, q, (3, 4))
            out.sum().backward()
            alive = [weakref.ref(t.untyped_storage()) for t in (x, q, out)]
            del x, q, out
            assert not any(reference() is not None for reference in alive)
    finally:
        gc.enable()


def test_threads_share_prepared_calls():
    inputs = [(image(), quads(n)) for n in range(1, 25)]
    expected = [as_first(lambda: outcome(tp.paste, (x, x, q), True)) for x, q in inputs]  # noqa: B023

    def work(first):
        for n in range(first, first + 12):
            x, q = inputs[n % len(inputs)]
            for _ in ROUNDS:
                same(outcome(tp.paste, (x, x, q), True), expected[n % len(inputs)])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, [0, 0, 5, 15]))


def test_the_caches_are_bounded():
    for count in range(MOST_KEPT + 9):
        tp.transform_points(torch.eye(3), torch.zeros(count, 2))
    assert operator._bind.cache_info().currsize == MOST_KEPT


@pytest.mark.slow
def test_a_loop_does_not_import_the_compiler():
    program = """import sys, torch, torchpersp as tp
module = tp.nn.LearnableVertices(tp.outline((4, 4)))
for _ in range(5):
    tp.photometric_loss(torch.rand(1, 4, 4), torch.rand(1, 4, 4), module()).backward()
assert not {"torch._dynamo", "sympy"} & sys.modules.keys()"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize("moves", [{}, {"degrees": 30, "scale": (0.7, 1.2), "translate": 0.1}])
def test_augmentation_draws_anew_and_follows_its_settings(moves, cover):
    x, module = image(2), tp.nn.RandomPerspective(p=0.8, size=(9, 11), cover=cover, **moves)
    masks = (5 * x[:, 0]).long()

    def augmented(seed):
        torch.manual_seed(seed)
        return module(x), *module.apply_to(x, masks, [[1.0, 2]])

    for module.distortion in (0.5, 0.1):
        for seed in range(2 * len(ROUNDS)):
            same(augmented(seed), as_first(lambda: augmented(seed)))  # noqa: B023
    assert not torch.equal(module(x), module(x))
