"""Every public function and module, under each of torch's transforms, equals its eager self."""

import sys
from shutil import which

import pytest
import torch
from helpers import CUBE, INVALID_QUADS, SQUARE, close, rand, shapes, shapes_in, value_and_gradients
from torch.utils.checkpoint import checkpoint

import torchpersp as tp
from torchpersp.backends.operator import Operator

pytestmark = pytest.mark.slow

B = 7  # unlike any other extent here
QUADS, CUBOIDS, HYPER = shapes(B), shapes(B, d=3), shapes(B, d=4)
IMAGES, VOLUMES = rand(B, 2, 5, 6), rand(B, 1, 3, 5, 6)
IN_IMAGE, IN_VOLUME = shapes_in((5, 6), B), shapes_in((3, 5, 6), B)
MATRICES, POINTS = torch.eye(3) + rand(B, 3, 3) / 20, rand(B, 9, 2)
QUAD_MAP = tp.nn.QuadToQuad(QUADS[0].float(), QUADS[1].float(), learn="both")
CUBE_MAP = tp.nn.CuboidToCube(CUBOIDS[0].float())
PINNED = tp.nn.LearnableVertices(QUADS[0] + 1, pinned=[1], within=(4, 4))
RIGID = tp.nn.LearnableVertices(QUADS[1] + 1, motion="rigid", within=(4, 4))
RECTIFY, AUGMENT = tp.nn.Rectify((3, 4)), tp.nn.RandomPerspective(size=(4, 3)).eval()

# Each takes the on_invalid option, and inputs with a leading batch dimension.
CALLS = {
    "quads": (
        lambda q, **kw: tp.quad_to_quad(q, q.flip(-2), **kw) + tp.square_to_quad(q, **kw),
        QUADS,
    ),
    "cuboids": (lambda c, **kw: tp.cuboid_to_cube(c, **kw), CUBOIDS),
    "hypercuboids": (lambda v, **kw: tp.hypercube_to_hypercuboid(v, **kw), HYPER),
    "map_points": (tp.map_points, POINTS, QUADS, shapes(B)),
    "transform_points": (
        lambda m, p, **kw: tp.transform_points(tp.invert(m, **kw), p),
        MATRICES,
        POINTS,
    ),
    "hyperplanes": (tp.transform_hyperplanes, MATRICES, rand(B, 2, 3)),
    "quadrics": (tp.transform_quadrics, MATRICES, rand(B, 3, 3)),
    "vertices": (
        lambda q, **_: tp.natural_size(tp.order_quad(q)) * tp.is_valid(q)[..., None],
        QUADS,
    ),
    "decode": (tp.decode_vertices, rand(B, 8), QUADS),
    "keep_valid": (
        lambda *a, **kw: tp.keep_valid(*a, within=(3, 4), **kw),
        3 * rand(B, 4, 2) - 1,
        QUADS + 0.5,
    ),
    "encode": (tp.encode_vertices, shapes(B), QUADS),
    "eyepoint": (lambda q, **kw: tp.eyepoint(q, **kw).rotation, QUADS),
    "fit": (lambda p, noise, **kw: tp.fit(p, p + noise, **kw), POINTS, rand(B, 9, 2) / 30),
    "fit_rigid": (lambda p, q, **kw: tp.fit(p, q, motion="rigid", **kw), CUBOIDS, shapes(B, d=3)),
    "overlap": (
        lambda a, b, **kw: (
            tp.quad_iou(a, b, kind="diou", **kw) * tp.quad_area(a, **kw)
            + tp.corner_distance(a, b, any_start=True, **kw)
        ),
        QUADS,
        shapes(B) + 0.3,
    ),
    "cuboid_overlap": (
        lambda a, b, **kw: tp.cuboid_iou(a, b, kind="diou", **kw) * tp.cuboid_volume(a, **kw),
        CUBOIDS,
        shapes(B, d=3) + 0.3,
    ),
    "boxes": (
        lambda q, m, **_: (
            tp.quad_from_box(tp.box_from_quad(q)).sum((-2, -1), keepdim=True)
            + tp.cuboid_from_box(m[..., 0], m[..., 1], m)
        ),
        QUADS,
        MATRICES,
    ),
    "aspect_ratio": (lambda q, **kw: tp.aspect_ratio(q, (5, 6), **kw), IN_IMAGE),
    "fit_cuboid": (tp.fit_cuboid, CUBE + rand(B, 8, 3) / 30),
    "viewport": (
        lambda k, **kw: tp.frustum_vertices(tp.camera_viewport(k, (2, 3), 1, **kw), 1, 3, **kw),
        MATRICES,
    ),
    "projection": (lambda q, **kw: tp.frustum_projection(q, 1, 3, **kw), QUADS),
    "frustum": (
        lambda p, q, **kw: tp.frustum_to_cube(tp.cube_to_frustum(p, q, 1, 3, **kw), q, 1, 2, **kw),
        rand(B, 2, 3),
        QUADS,
    ),
    "warp": (tp.warp, IMAGES, IN_IMAGE, shapes_in((5, 6), B)),
    "warp_perspective": (lambda x, m, **_: tp.warp_perspective(x, m), IMAGES, MATRICES),
    "volumes": (lambda x, v, **kw: tp.rectify(x, v, (2, 2, 3), **kw), VOLUMES, IN_VOLUME),
    "sample": (
        lambda x, a, b, **kw: tp.sample(x, tp.sampling_grid(a, b, (3, 4), **kw)),
        IMAGES,
        IN_IMAGE,
        3 * QUADS,
    ),
    "lines": (lambda x, q, **kw: tp.rectify_lines(x, q, 3, max_width=5, **kw)[0], IMAGES, IN_IMAGE),
    "loss": (
        lambda *a, **kw: tp.photometric_loss(*a, masked=True, reduction="none", **kw),
        IMAGES,
        rand(B, 2, 3, 4),
        IN_IMAGE,
    ),
    "zncc": (
        lambda *a, **kw: tp.photometric_loss(*a, kind="zncc", reduction="none", **kw),
        IMAGES,
        rand(B, 2, 3, 4),
        IN_IMAGE,
    ),
    "correlate": (lambda *a, **kw: tp.correlate(*a, 1, **kw), rand(B, 2, 3, 4), IMAGES, IN_IMAGE),
    "refine": (
        lambda *a, **kw: tp.refine(*a, steps=1, damping=0.1, **kw).vertices,
        rand(B, 2, 3, 4),
        IMAGES,
        IN_IMAGE,
    ),
    "paste": (tp.paste, rand(B, 2, 3, 4), IMAGES, IN_IMAGE),
    "QuadToQuad": (lambda p, **_: QUAD_MAP(p), POINTS),
    "CuboidToCube": (lambda p, **_: CUBE_MAP(p), rand(B, 2, 3)),
    "QuadToQuad.warp": (lambda x, **_: QUAD_MAP.warp(x), IMAGES),
    "Pinned": (lambda p, **_: tp.map_points(p, PINNED(), RIGID()), POINTS),
    "Rectify": (lambda x, q, **_: RECTIFY(x, q), IMAGES, IN_IMAGE),
    "RandomPerspective": (lambda x, **_: AUGMENT(x), IMAGES),
}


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


@pytest.mark.compiled
@pytest.mark.parametrize(
    "compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.thorough)]
)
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
    "name", [name for name in CALLS if not name.startswith(("Quad", "Cuboid", "Pinned"))]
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
def test_sizes_that_depend_on_values_compile_and_export():
    def function(images, quads, matrices):
        matrices, size = tp.enclosing_canvas(
            matrices @ tp.resize_matrix((5, 6), (7, 7)).double(), (5, 6)
        )
        return tp.rectify_lines(images, quads, 4)[0], tp.warp_perspective(images, matrices, size)

    inputs = [IMAGES, IN_IMAGE, MATRICES]
    same(torch.compile(function, fullgraph=True, dynamic=True)(*inputs), function(*inputs))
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
