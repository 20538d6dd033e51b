"""Every public function and module, under each of torch's transforms, equals its eager self."""

import sys
from shutil import which

import pytest
import torch
from calls import CALLS, IMAGES, IN_IMAGE, MATRICES, QUADS, B
from helpers import INVALID_QUADS, SQUARE, close, rand, shapes, value_and_gradients
from torch.utils.checkpoint import checkpoint

import torchpersp as tp
from torchpersp.backends.operator import Operator

pytestmark = pytest.mark.slow


@pytest.fixture(params=CALLS)
def call(request):
    torch.compiler.reset()
    function, *inputs = CALLS[request.param]
    return function, inputs


class Wrapped(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, inputs):
        return self.function(*inputs)


def same(found, expected, tolerance=1e-8):
    for a, b in zip(found, expected, strict=True):
        close(a, b, tolerance * max(1, float(b.detach().abs().max())))


COMPILERS = ["aot_eager", pytest.param("inductor", marks=pytest.mark.thorough)]


@pytest.mark.compiled
@pytest.mark.parametrize("compiler", COMPILERS)
def test_compile_with_a_full_graph_and_dynamic_shapes(call, compiler):
    function, inputs = call
    compiled = torch.compile(function, fullgraph=True, dynamic=True, backend=compiler)
    same(value_and_gradients(compiled, *inputs), value_and_gradients(function, *inputs), 1e-6)
    more = [torch.cat([t, t[:3]]) for t in inputs]
    with torch.compiler.set_stance("fail_on_recompile"):
        same(value_and_gradients(compiled, *more), value_and_gradients(function, *more), 1e-6)


@pytest.mark.everywhere
@pytest.mark.skipif(sys.platform == "win32" and not which("cl"), reason="Inductor needs MSVC")
def test_a_compiled_warp_runs_on_the_kernels(monkeypatch):
    ran, run = [], Operator.run_forward
    monkeypatch.setattr(Operator, "run_forward", lambda *a: ran.append(a[0].name) or run(*a))
    torch.compiler.reset()
    function, *inputs = CALLS["warp"]
    found = value_and_gradients(torch.compile(function, fullgraph=True), *inputs)
    assert ran == ["solve", "sample"]
    same(found, value_and_gradients(function, *inputs))


@pytest.mark.compiled
def test_export_with_a_dynamic_batch_holds_only_torchs_operators(call):
    function, inputs = call
    batch = [{0: torch.export.Dim.DYNAMIC} for _ in inputs]
    program = torch.export.export(Wrapped(function), (inputs,), dynamic_shapes=(batch,))
    assert not [node for node in program.graph.nodes if "torchpersp" in str(node.target)]
    fewer = [t[:3] for t in inputs]
    same([program.module()(fewer)], [function(*fewer)], 1e-6)


@pytest.mark.parametrize(
    "search",
    [
        lambda q: tp.robust_fit(q, 2 * q, threshold=1).matrix,
        lambda q: tp.quad_nms(q, q[:, 0, 0], 0.5),
    ],
    ids=["robust_fit", "quad_nms"],
)
def test_a_search_that_cannot_be_recorded_says_so(search):
    with pytest.raises(RuntimeError, match="cannot be exported or traced"):
        torch.export.export(Wrapped(search), ([shapes(3)],))
    with pytest.raises(RuntimeError, match="cannot be exported or traced"):
        torch.jit.trace(search, shapes(3))


@pytest.mark.filterwarnings("error:There is a performance drop")
def test_vmap(call):
    function, inputs = call
    same(value_and_gradients(torch.vmap(function), *inputs), value_and_gradients(function, *inputs))
    shared = torch.vmap(function, (None,) * (len(inputs) - 1) + (0,))
    single = [t[0] for t in inputs[:-1]]
    same([shared(*single, inputs[-1])], [function(*single, inputs[-1])])


def test_jacobians_and_hessians(call):
    function, inputs = call
    inputs = tuple(t[0] for t in inputs)
    every = tuple(range(len(inputs)))
    expected = torch.autograd.functional.jacobian(function, inputs)
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        same(transform(function, every)(*inputs), expected, 1e-5)

    def loss(last):
        return function(*inputs[:-1], last).sin().sum()

    expected = torch.autograd.functional.hessian(loss, inputs[-1])
    same([torch.func.hessian(loss)(inputs[-1])], [expected], 1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda q: tp.quad_iou(q[:, None], QUADS[None, :2] + 0.3, kind="giou"),
        lambda q: tp.plane_to_image(MATRICES[0], *tp.plane_pose(q / 5, (1, 1), MATRICES[0])),
        lambda q: tp.robust_fit(q, 2 * q, threshold=0.01).matrix,
    ],
    ids=["giou", "pose", "robust_fit"],
)
def test_long_formulas_trace_and_map(function):
    """Inductor would take minutes over them."""
    torch.compiler.reset()
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    expected = value_and_gradients(function, QUADS)
    same(value_and_gradients(compiled, QUADS), expected, 1e-6)
    mapped = torch.vmap(function, randomness="different")
    same([mapped(QUADS[None])[0]], expected[:1], 1e-6)


def test_dual_tensors():
    quad, tangent = IN_IMAGE[0], rand(4, 2)
    with torch.autograd.forward_ad.dual_level():
        dual = tp.rectify(IMAGES[0], torch.autograd.forward_ad.make_dual(quad, tangent), (3, 4))
        found = torch.autograd.forward_ad.unpack_dual(dual).tangent
    ahead, behind = (tp.rectify(IMAGES[0], quad + step * tangent, (3, 4)) for step in (1e-6, -1e-6))
    close(found, (ahead - behind) / 2e-6, 1e-7)


def test_autocast_inference_mode_and_checkpointing(call, backend):
    function, inputs = call
    inputs = [t.float() for t in inputs]
    with torch.inference_mode():
        inferred = function(*inputs)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        cast = function(*inputs)
    expected = value_and_gradients(function, *inputs)
    assert torch.equal(inferred, expected[0]) and torch.equal(cast, expected[0])
    for reentrant in (False, True):
        leaves = [t.clone().requires_grad_() for t in inputs]
        checkpoint(function, *leaves, use_reentrant=reentrant).sum().backward()
        same([t.grad for t in leaves], torch.autograd.grad(function(*leaves).sum(), leaves), 1e-5)


@pytest.mark.parametrize("policy", ["mask", "ignore"])
@pytest.mark.parametrize(
    "name", [name for name in CALLS if not name.startswith(("Quad", "Cuboid", "Pinned", "Learn"))]
)
def test_nothing_is_read_back_from_the_device(name, policy):
    function, *inputs = CALLS[name]
    on_meta = [t.float().to("meta").requires_grad_() for t in inputs]
    out = function(*on_meta, on_invalid=policy)
    assert out.shape == function(*inputs).shape and out.dtype == torch.float32
    assert all(g.is_meta for g in torch.autograd.grad(out.sum(), on_meta))


def test_indexed_calls_run_on_meta_tensors_and_compile():
    def function(images, quads, index):
        crops = tp.rectify(images, quads, (3, 4), index=index, antialias=True, on_invalid="mask")
        return tp.paste(crops, images, quads.flip(0), index=index, on_invalid="mask")

    inputs = IMAGES, IN_IMAGE[:3], torch.tensor([4, 0, 4])
    assert function(*(t.to("meta") for t in inputs)).shape == IMAGES.shape
    same(
        [torch.compile(function, fullgraph=True, backend="aot_eager")(*inputs)], [function(*inputs)]
    )


@pytest.mark.parametrize("fill", [0.5, (1, 2), torch.nan, torch.tensor([torch.inf, 3])])
def test_options_compile_on_either_backend(fill, backend):
    def function(images, quads):
        return tp.rectify(images, 2 * quads, (3, 4), fill=fill, return_mask="soft")

    torch.compiler.reset()
    compiled = torch.compile(function, fullgraph=True, dynamic=True, backend="eager")
    for found, expected in zip(compiled(IMAGES, IN_IMAGE), function(IMAGES, IN_IMAGE)):
        close(found, expected)


@pytest.mark.compiled
@pytest.mark.parametrize("compiler", COMPILERS)
def test_sizes_that_depend_on_values_compile_and_export(compiler):
    def function(images, quads, matrices):
        matrices, size = tp.enclosing_canvas(
            matrices @ tp.resize_matrix((5, 6), (7, 7)).double(), (5, 6)
        )
        return tp.rectify_lines(images, quads, 4)[0], tp.warp_perspective(images, matrices, size)

    inputs = [IMAGES, IN_IMAGE, MATRICES]
    compiled = torch.compile(function, fullgraph=True, dynamic=True, backend=compiler)
    same(compiled(*inputs), function(*inputs))
    same(torch.export.export(Wrapped(function), (inputs,)).module()(inputs), function(*inputs))


def test_invalid_vertices_raise_inside_graphs_and_transforms():
    def function(quads):
        return tp.warp(IMAGES[0], quads, SQUARE).sum() + tp.quad_to_square(quads).sum()

    bad = torch.stack([SQUARE, torch.tensor(INVALID_QUADS["crosses"]).double()])
    for transformed in (
        torch.compile(function, fullgraph=True),
        torch.compile(tp.quad_to_square, fullgraph=True),
        torch.vmap(function),
        torch.func.grad(function),
        torch.vmap(torch.func.jacfwd(function)),
    ):
        with pytest.raises(tp.InvalidVerticesError, match=r"\[1\] crosses itself"):
            transformed(bad)
    with pytest.raises(RuntimeError, match="invalid vertices"):
        torch.export.export(Wrapped(function), ([QUADS[:2]],)).module()([bad])


def test_derivative_transforms_compile():
    def function(quad):
        return tp.rectify(IMAGES[0], quad, (2, 2))

    expected = torch.autograd.functional.jacobian(function, IN_IMAGE[0])
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        same(
            [torch.compile(transform(function), fullgraph=True, backend="aot_eager")(IN_IMAGE[0])],
            [expected],
        )


@pytest.mark.compiled
def test_a_model_that_predicts_corners_runs_in_onnxruntime(tmp_path):
    import onnxruntime

    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.head, self.rectify = torch.nn.Linear(60, 8), tp.nn.Rectify((4, 7))

        def forward(self, images, corners):
            quads = tp.decode_vertices(self.head(images.flatten(1)) / 3, corners)
            return self.rectify(images, quads), self.rectify(images, corners)

    model, path, batch = Model().eval(), tmp_path / "model.onnx", {0: torch.export.Dim("batch")}
    images, corners = IMAGES.float(), IN_IMAGE.float()
    torch.onnx.export(
        model, (images[:3], corners[:3]), path, opset_version=18, dynamic_shapes=(batch, batch)
    )
    session = onnxruntime.InferenceSession(path)
    for count in (1, B):
        found = session.run(
            None, {"images": images[:count].numpy(), "corners": corners[:count].numpy()}
        )
        same(
            map(torch.from_numpy, found),
            [t.detach() for t in model(images[:count], corners[:count])],
            1e-4,
        )
    corners[0] = torch.tensor(INVALID_QUADS["concave"])
    assert not session.run(None, {"images": images.numpy(), "corners": corners.numpy()})[1][0].any()
