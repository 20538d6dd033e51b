"""A call by a plan must differ from one by the general path in nothing but its time."""

import gc
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import close
from planned_calls import CALLS, ROAD, check_plan_repeats, image, outcome, quads, unplanned
from torch.utils.checkpoint import checkpoint

import torchpersp as tp
from torchpersp.backends.operator import Operator
from torchpersp.backends.plans import cache, planned

ROUNDS = range(cache.CALLS_TO_RECORD + 3)  # before, at and after the recording
CROSSED = [0, 2, 1, 3]


def with_plan(call):
    for _ in ROUNDS:
        result = call()
    assert any(plan.forward for plan in cache.plans.values())
    return result


def same(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_new_values_give_the_same_bits(name, tracked):
    check_plan_repeats(*CALLS[name], tracked)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.device("cpu")])
def test_in_torchs_modes_and_then_outside_them(mode):
    function, make = CALLS["index"]
    with mode():
        check_plan_repeats(function, make, False)
    check_plan_repeats(function, make, True)


def test_a_modules_step_is_one_node_and_calls_no_operator(monkeypatch):
    module, x = tp.nn.QuadToQuad(quads(), quads()), image()
    with_plan(lambda: module.warp(x).backward(x))
    monkeypatch.setattr(Operator, "__call__", None)
    monkeypatch.setattr(Operator, "run_backward", None)
    out = module.warp(x)
    assert [node.variable for node, _ in out.grad_fn.next_functions if node] == [
        module.source.params
    ]
    out.backward(x)


def test_values_are_checked_in_every_call():
    x, q, index = image(2), quads(2), torch.tensor([1, 0])
    good = with_plan(lambda: tp.rectify(x, q, (3, 4), index=index))
    with pytest.raises(tp.InvalidVerticesError, match=r"vertices\[1\] crosses"):
        tp.rectify(x, torch.stack([q[0], q[1, CROSSED]]), (3, 4), index=index)
    with pytest.raises(ValueError, match=r"index\[0\] is out of range"):
        tp.rectify(x, q, (3, 4), index=index + 1)
    same(tp.rectify(x, q, (3, 4), index=index), good)
    assert all(plan.forward for plan in cache.plans.values())


def test_warnings_come_in_every_call():
    x, matrix = image(), torch.eye(3)
    with_plan(lambda: tp.warp_perspective(x, matrix))
    for _ in ROUNDS:
        with pytest.warns(RuntimeWarning, match="singular"):
            tp.warp_perspective(x, 0 * matrix)
        with pytest.warns(UserWarning, match="is taken as"):
            tp.warp_perspective(torch.rand(20, 20, 3, requires_grad=True), matrix).sum().backward()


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
        same(call(x, q, n), unplanned(lambda: call(x, q, n)))  # noqa: B023


def test_numbers_that_only_compare_equal_are_told_apart():
    x, q = image(), quads()
    with_plan(lambda: tp.rectify(x, q, (1, 4)))
    with pytest.raises(ValueError, match="whole numbers"):
        tp.rectify(x, q, (True, 4))


def test_a_list_that_is_changed_later_does_not_change_the_plan():
    x, q, road = image(), quads().requires_grad_(), [list(row) for row in ROAD]
    with_plan(lambda: tp.warp(x, q, road).backward(x))
    road[0][0] = 0
    same(
        *(
            torch.autograd.grad(f().sum(), q)
            for f in (lambda: tp.warp(x, q, ROAD), lambda: unplanned(lambda: tp.warp(x, q, ROAD)))
        )
    )


def test_arguments_that_shared_memory_at_first_need_not_later():
    x, both = image(), quads(3)
    with_plan(lambda: tp.warp(x, both[1], both[1]))
    same(tp.warp(x, both[2], both[0]), unplanned(lambda: tp.warp(x, both[2], both[0])))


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


def test_an_input_may_change_before_the_backward_pass_just_where_it_may_without_a_plan():
    x = image(2)
    for _ in ROUNDS:
        q, index = quads(2).requires_grad_(), torch.tensor([1, 0])
        expected = unplanned(lambda: outcome(lambda q: tp.rectify(x.flip(0), q, (3, 4)), [q], True))  # noqa: B023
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

    expected = unplanned(derivatives)
    for _ in ROUNDS:
        torch.testing.assert_close(derivatives(), expected, rtol=1e-12, atol=1e-12)


def test_one_of_two_results_may_have_no_gradient():
    x, q = image(), (quads() + 3).requires_grad_()

    def gradient(which):
        return torch.autograd.grad(tp.rectify(x, q, (3, 4), return_mask="soft")[which].sum(), q)

    for which in (0, 1) * len(ROUNDS):
        same(gradient(which), unplanned(lambda: gradient(which)))  # noqa: B023


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(reentrant):
    def crop(x, q):
        return tp.rectify(x, q, (3, 4)).square()

    inputs = image(), quads()
    expected = unplanned(lambda: outcome(crop, inputs, True))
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
    with_plan(lambda: plain.warp(x))
    plain.source.register_forward_hook(lambda module, args, vertices: vertices + 1)
    for module in (plain, Shifted(src, dst)):
        close(with_plan(lambda: module.warp(x)), expected, 1e-6)  # noqa: B023


def test_a_forced_backend_is_obeyed(monkeypatch):
    q = quads()
    with_plan(lambda: tp.square_to_quad(q))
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


def test_what_cannot_be_repeated_gets_no_plan():
    q = quads(5)
    for function in (
        lambda q: tp.is_valid(q) * torch.rand(5),
        lambda q: q[tp.is_valid(q)],
        lambda q: tp.is_valid(q) * float(q.numpy()[0, 0, 0]),
        lambda q: (tp.is_valid(q), q[0]),
        lambda q: tp.is_valid(q.add_(1)),
    ):
        call = planned(function)
        for _ in ROUNDS:
            call(q)
        assert [p.forward for p in cache.plans.values() if p.function is function] == [None]


def test_the_tables_are_bounded_under_threads(monkeypatch):
    monkeypatch.setattr(cache, "MOST_PLANS", 4)
    monkeypatch.setattr(cache, "MOST_COUNTED", 16)
    inputs = [(image(), quads(n)) for n in range(1, 25)]
    expected = [unplanned(lambda: outcome(tp.paste, (x, x, q), True)) for x, q in inputs]  # noqa: B023

    def work(first):
        for n in range(first, first + 12):
            x, q = inputs[n % len(inputs)]
            for _ in ROUNDS:
                same(outcome(tp.paste, (x, x, q), True), expected[n % len(inputs)])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, [0, 0, 5, 15]))
    assert 0 < len(cache.plans) <= 4 and len(cache.calls) <= 16 + 4


def test_a_steady_signature_is_found_after_many_new_ones():
    matrix = torch.eye(3)
    for count in range(1, 200):
        tp.transform_points(matrix, torch.zeros(count, 2))
    assert not cache.plans and len(cache.calls) < 100
    for _ in range(30):
        tp.transform_points(matrix, torch.zeros(200, 2))
    assert len(cache.plans) == 1


@pytest.mark.slow
def test_recording_does_not_import_the_compiler():
    program = """import sys, torch, torchpersp as tp
module = tp.nn.LearnableVertices(tp.outline((4, 4)))
for _ in range(5):
    tp.photometric_loss(torch.rand(1, 4, 4), torch.rand(1, 4, 4), module()).backward()
assert tp.backends.plans.cache.plans and not {"torch._dynamo", "sympy"} & sys.modules.keys()"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("cover", [False, True])
@pytest.mark.parametrize("moves", [{}, {"degrees": 30, "scale": (0.7, 1.2), "translate": 0.1}])
def test_augmentation_draws_anew_and_follows_its_settings(moves, cover, monkeypatch):
    x, module = image(2), tp.nn.RandomPerspective(p=0.8, size=(9, 11), cover=cover, **moves)
    masks = (5 * x[:, 0]).long()

    def augmented(seed):
        torch.manual_seed(seed)
        return module(x), *module.apply_to(x, masks, [[1.0, 2]])

    for module.distortion in (0.5, 0.1):
        for seed in range(2 * len(ROUNDS)):
            same(augmented(seed), unplanned(lambda: augmented(seed)))  # noqa: B023
    monkeypatch.setattr(Operator, "__call__", None)
    assert not torch.equal(module(x), module(x))
