"""No empty axis and no dtype gets a kernel to crash, or to give what the reference does not."""

import pytest
import torch
from helpers import SQUARE, close, examples_for
from matching import assert_example_matches, gradient_names
from on_triton import DEVICE

import torchpersp as tp
from torchpersp.backends.operator import OPERATORS

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
REFUSALS = TypeError, ValueError, RuntimeError, IndexError, NotImplementedError


def _holds_numbers(dtype):
    try:
        return "qu" not in str(dtype) and "qi" not in str(dtype) and torch.ones(2).to(dtype).ndim
    except (RuntimeError, NotImplementedError):
        return False


DTYPES = sorted({d for d in vars(torch).values() if isinstance(d, torch.dtype)}, key=str)


def emptied(args):
    """With one length made 0: in every argument that has it on that axis, or in just one."""
    tensors = {name: t for name, t in args._asdict().items() if torch.is_tensor(t)}
    sizes = {name: s for name, s in args._asdict().items() if isinstance(s, tuple)}

    def cut(t, axis, length):
        return t.narrow(axis, 0, 0) if axis < t.ndim and t.shape[axis] == length else t

    for axis, length in sorted({place for t in tensors.values() for place in enumerate(t.shape)}):
        every = {name: cut(t, axis, length) for name, t in tensors.items()}
        if axis == 1 and "fill" in every:
            every["fill"] = cut(tensors["fill"], 0, length)
        yield args._replace(**every)
        for name, tensor in every.items():
            if tensor is not tensors[name]:
                yield args._replace(**{name: tensor})
    for name, size in sizes.items():
        for axis in range(len(size)):
            yield args._replace(**{name: (*size[:axis], 0, *size[axis + 1 :])})


def ran(operator, args, backend):
    """Whether both passes did, rather than refuse."""
    try:
        needs = gradient_names(operator, args)
        leaves = {name: getattr(args, name).detach().requires_grad_() for name in needs}
        with tp.use_backend(backend):
            out = operator(*args._replace(**leaves))[0]
        if needs:
            torch.autograd.grad(out, list(leaves.values()), torch.ones_like(out))
    except REFUSALS:
        return False
    return True


@pytest.mark.parametrize(("operator", "args"), examples_for("cpu"))
def test_each_axis_empty(operator, args, threads):
    threads(3)
    for empty in emptied(args):
        if ran(operator, empty, "cpu") and ran(operator, empty, "reference"):
            assert_example_matches(operator, empty, "cpu", alone=False)


@pytest.mark.parametrize(
    "backend", ["reference", "cpu", pytest.param("triton", marks=pytest.mark.triton)]
)
@pytest.mark.parametrize("name", OPERATORS)
def test_no_items_give_empty_results_and_zero_gradients(name, backend, threads, no_trials):
    threads(3)
    operator, device = OPERATORS[name], DEVICE if backend == "triton" else "cpu"
    for args in operator.examples():
        own = [n for n in operator.tensors if n not in operator.shared]
        kept = [n for n, index in operator.indexed.items() if getattr(args, index) is not None]
        for spared in ([], kept):
            cut = [n for n in own if n not in spared and getattr(args, n) is not None]
            empty = args._replace(**{n: getattr(args, n)[:0] for n in cut})
            assert_example_matches(operator, empty, backend, device, alone=False)


@pytest.mark.parametrize(("operator", "args"), examples_for("cpu"))
def test_each_dtype_is_refused_or_read_as_the_reference_reads_it(operator, args, threads):
    threads(3)
    args = args._make(t.nan_to_num(1, 1, 1) if torch.is_tensor(t) else t for t in args)
    for name in (name for name in operator.tensors if getattr(args, name) is not None):
        given = getattr(args, name)
        for dtype in (dtype for dtype in DTYPES if dtype != given.dtype):
            if not _holds_numbers(dtype):
                if "q" not in str(dtype):  # only bits, of which a kernel must read none
                    bits = torch.zeros(*given.shape, dtype.itemsize, dtype=torch.uint8).view(dtype)
                    assert not ran(operator, args._replace(**{name: bits[..., 0]}), "cpu")
                continue
            changed = args._replace(**{name: given.to(dtype)})
            if ran(operator, changed, "cpu") and ran(operator, changed, "reference"):
                same = {name: given.to(dtype).to(given.dtype)} if name == "mapping" else {}
                with tp.use_backend("reference"):  # which wants real positions
                    expected = operator(*changed._replace(**same))[0].double()
                scale = max(float(expected.nan_to_num(0, 0, 0).abs().max()), 1)
                found = operator(*changed)[0].double()
                assert found.isclose(expected, 0, 0.02 * scale, True).all(), (name, dtype)


QUAD = 5 * SQUARE.float()
IMAGE_CALLS = {
    "rectify": lambda x: tp.rectify(x, QUAD, (4, 4)),
    "antialias": lambda x: tp.rectify(x, QUAD, (2, 2), antialias=True),
    "nearest": lambda x: tp.rectify(x, QUAD, (4, 4), mode="nearest"),
    "sample": lambda x: tp.sample(x, QUAD[None]),
    "patch": lambda x: tp.paste(x, torch.ones(x.shape[-3], 9, 9), QUAD),
    "paste": lambda x: tp.paste(x, x, QUAD),
    "rgba": lambda x: tp.paste(x, x, QUAD, alpha=torch.ones(8, 8)),
    "loss": lambda x: 1 + tp.photometric_loss(x, x, QUAD, masked=True, reduction="none"),
    "lines": lambda x: tp.rectify_lines(x, QUAD, 4)[0],
    "augmentation": lambda x: tp.nn.RandomPerspective(p=0)(x),
}


@pytest.mark.parametrize("name", IMAGE_CALLS)
def test_a_public_function_takes_a_dtype_or_names_it(name, backend):
    for dtype in filter(_holds_numbers, DTYPES):
        try:
            out = IMAGE_CALLS[name](torch.ones(3, 8, 8).to(dtype))
        except (TypeError, ValueError) as error:
            assert str(dtype) in str(error)
        else:
            close(out.float(), torch.ones(out.shape), 1e-6)


@pytest.mark.parametrize("shape", [(0, 3, 8, 8), (2, 0, 3, 8, 8), (2, 0, 8, 8)], ids=str)
@pytest.mark.parametrize("name", IMAGE_CALLS)
def test_empty_images_have_a_gradient(name, shape, backend, threads):
    threads(3)
    images = torch.rand(shape, requires_grad=True)
    if name == "loss" and shape[-3] == 0:
        with pytest.raises(ValueError, match="channels, at least one"):
            IMAGE_CALLS[name](images)
    else:
        assert torch.autograd.grad(IMAGE_CALLS[name](images).sum(), images)[0].shape == shape
