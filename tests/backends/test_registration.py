"""What is derived from an operator's declaration."""

from typing import NamedTuple

import pytest
import torch
from helpers import close, examples_for, rand, shapes
from matching import assert_matches, gradient_names
from torch import Tensor

from torchpersp.backends import cpu, passes
from torchpersp.backends import operator as routing
from torchpersp.backends.declaration import Declaration, Kernel
from torchpersp.backends.layout import dense_like
from torchpersp.backends.steps import in_torch


@pytest.mark.slow
@pytest.mark.parametrize(("operator", "args"), examples_for("cpu"))
def test_opcheck(operator, args):
    args = args._make(t.nan_to_num(1, 1, -1) if torch.is_tensor(t) else t for t in args)
    needs = gradient_names(operator, args)
    tracked = args._replace(**{n: getattr(args, n).clone().requires_grad_() for n in needs})
    checks = ["test_schema", "test_autograd_registration", "test_faketensor"]
    if not operator(*args)[0].isnan().any():  # The last check takes NaN for a difference.
        checks.append("test_aot_dispatch_dynamic")
    verdicts = torch.library.opcheck(
        operator.registered.forward_op, ("cpu", *tracked), test_utils=checks
    )
    assert set(verdicts.values()) == {"SUCCESS"}
    if needs:
        out = operator(*args)
        backward = ("cpu", *args, out[0], " ".join(needs), operator.to_save(out))
        torch.library.opcheck(operator.registered.backward_op, backward)


@pytest.mark.parametrize(("operator", "args"), examples_for("cpu"))
def test_vmap_over_each_input_is_a_loop(operator, args):
    for name in (name for name in operator.tensors if getattr(args, name) is not None):
        stacked = torch.stack([getattr(args, name), getattr(args, name).flip(0)])

        def present(tensor, name=name):
            return [t for t in operator(*args._replace(**{name: tensor})) if t is not None]

        for found, *expected in zip(torch.vmap(present)(stacked), *map(present, stacked)):
            assert_matches(found, torch.stack(expected), 0)


class ProductArgs(NamedTuple):
    a: Tensor
    b: Tensor
    c: Tensor
    undeclared: Tensor


class ProductOut(NamedTuple):
    product: Tensor


PARTS = {
    "reference": lambda a, b, c, undeclared: (a * b * c * undeclared,),
    "allocate": lambda args: ProductOut(dense_like(args.a)),
    "differentiable": dict.fromkeys("abc", dense_like),
    "kernels": {"cpu": Kernel()},
    "examples": list,
}


@pytest.fixture(scope="module")
def product():
    """A new operator, and the inputs whose gradients its kernel has given."""
    given = []

    def multiply(args, product):
        product.copy_(args.a * args.b * args.c * args.undeclared)

    def differentiate(args, grad, grads):
        given.extend(grads)
        for name, tensor in grads.items():
            tensor.copy_(grad * torch.stack(args).prod(0) / getattr(args, name))

    class Launchers:
        def forward(args, out):
            yield in_torch(multiply, args, out.product)

        def backward(args, saved, grad, grads):
            yield in_torch(differentiate, args, grad, grads)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(routing, "OPERATORS", {})
        operator = routing.Operator("test_product", ProductArgs, ProductOut, **PARTS)
        patch.setattr(cpu, "launchers", lambda _: Launchers)
        passes.launchers(operator, "cpu")
    return operator, given


@pytest.mark.parametrize("route", ["eager", "vmap", "compile"])
@pytest.mark.parametrize("count", [3, 4])
def test_every_input_gets_its_gradient_whether_declared_or_not(product, route, count):
    (operator, given), inputs = product, list(rand(4, 2, 5) + 1)
    wrap = {
        "eager": lambda f: f,
        "vmap": torch.vmap,
        "compile": lambda f: torch.compile(f, fullgraph=True, backend="aot_eager"),
    }[route]
    wanted = [t.requires_grad_() for t in inputs[:count]]
    given.clear()
    out = wrap(lambda *tensors: operator(*tensors).product)(*inputs)
    for found, tensor in zip(torch.autograd.grad(out.sum(), wanted), wanted):
        close(found, (out / tensor).detach())
    assert given == (["a", "b", "c"] if count == 3 else [])


@pytest.mark.parametrize("fault", [{"shared": ("d",)}, {"specialised_on": ("product",)}])
def test_a_declaration_with_a_wrong_name_is_refused(fault):
    with pytest.raises(TypeError, match="product must"):
        Declaration("product", ProductArgs, ProductOut, **PARTS, **fault)


def test_opcheck_of_the_validation():
    args = (torch.ones(3, dtype=torch.bool), [shapes(3)], "src", "", False)
    assert set(torch.library.opcheck(torch.ops.torchpersp.enforce, args).values()) == {"SUCCESS"}
