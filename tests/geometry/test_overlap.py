import math
from fractions import Fraction

import pytest
import shapely
import torch
from helpers import (
    SQUARE,
    WITHOUT_AREA,
    Operations,
    check_gradients,
    close,
    rand,
    shapes,
    value_and_gradients,
)

import torchpersp as tp

pytestmark = pytest.mark.usefixtures("backend")
KINDS = ["iou", "giou", "diou"]


def cross(p, q, r):
    return (q[0] - p[0]) * (r[1] - p[1]) - (q[1] - p[1]) * (r[0] - p[0])


def sides(polygon):
    return zip(polygon, polygon[1:] + polygon[:1])


def area(polygon):
    return sum(cross((0, 0), p, q) for p, q in sides(polygon)) / 2


def exact(a, b, kind="iou"):
    """In rationals, by clipping one polygon and by a monotone chain: unlike the package."""
    a, b = ([tuple(map(Fraction, point)) for point in quad.tolist()] for quad in (a, b))
    a, b = (quad if area(quad) > 0 else quad[::-1] for quad in (a, b))
    shared = a
    for edge in sides(b):
        old, shared = shared, []
        for p, q in sides(old):
            s, t = cross(*edge, p), cross(*edge, q)
            shared += [p] * (s >= 0)
            shared += [tuple(u + (v - u) * s / (s - t) for u, v in zip(p, q))] if s * t < 0 else []
    union, hull = area(a) + area(b) - area(shared), []
    for points in (sorted(a + b), sorted(a + b)[::-1]):
        chain = []
        for point in points:
            while len(chain) > 1 and cross(*chain[-2:], point) <= 0:
                chain.pop()
            chain.append(point)
        hull += chain
    apart = sum((sum(p) - sum(q)) ** 2 / 16 for p, q in zip(zip(*a), zip(*b)))
    diagonal = sum((max(axis) - min(axis)) ** 2 for axis in zip(*a, *b))
    penalty = {"iou": 0, "giou": 1 - union / area(hull), "diou": apart / diagonal}[kind]
    return float(area(shared) / union - penalty)


def turned(quads, angles):
    cos, sin = angles.cos()[..., None], angles.sin()[..., None]
    x, y = quads.unbind(-1)
    return torch.stack([cos * x - sin * y, sin * x + cos * y], -1)


def hard_pairs(count=4):
    a = 50 * turned(shapes(count), 7 * rand(count))
    a[0], a[1] = 50 * SQUARE, turned(SQUARE * torch.tensor([80, 30]), rand())
    edge, middle = a[:, 1:2] - a[:, :1], a.mean(1, keepdim=True)
    others = [
        *(50 * shapes(count).flip(1) + shift for shift in (-20, 10, 200)),
        *(a, a.roll(1, 1), a.flip(1)),
        *(a + size * torch.randn_like(a) for size in (1e-4, 1e-9, 1e-14)),
        a[:, :1] + a[:, 1:2] - a,  # across an edge
        2 * a[:, :1] - a,  # across a corner
        *(a + share * edge for share in (0.5, 1, 1e-7)),
        *((a + centre) / 2 for centre in (middle, a[:, :1])),
    ]
    return a.repeat(len(others), 1, 1), torch.cat(others)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("place", [0, 1e6])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-6), (torch.float64, 1e-12)])
def test_hard_pairs_are_exact_and_have_bounded_gradients(kind, place, dtype, tolerance):
    a, b = ((quads + place).to(dtype) for quads in hard_pairs())
    found, *grads = value_and_gradients(lambda *q: tp.quad_iou(*q, kind=kind), a, b)
    close(found, [exact(*pair, kind) for pair in zip(a, b)], tolerance)
    assert all(grad.abs().max() < 0.1 for grad in grads)  # about one over a side


@pytest.mark.parametrize(
    ("a", "b", "iou"),
    [
        (SQUARE - 0.5, turned(SQUARE - 0.5, torch.tensor(math.pi / 4)), 0.5**0.5),
        (
            [714.09735, 301.27365, 735.8738, 311.91846, 722.4661, 339.3469, 700.6897, 328.7021],
            [724.9856, 306.59607, 746.76196, 317.24088, 733.3543, 344.6693, 711.5779, 334.02448],
            0.33334,
        ),
        (
            [288.4623, 233.0517, 341.71918, 233.17705, 341.60312, 282.49036, 288.34625, 282.36502],
            [288.4623, 233.05164, 341.71927, 233.17697, 341.6032, 282.4904, 288.34625, 282.36505],
            0.999996,
        ),
    ],
)
def test_pairs_that_other_libraries_get_wrong(a, b, iou):
    close(tp.quad_iou(*(torch.as_tensor(q).float().view(4, 2) for q in (a, b))), iou, 1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_slivers_stay_in_range(kind, dtype):
    thin = SQUARE * torch.stack([torch.ones(200), 10 ** (-20 * rand(200))], 1)[:, None]
    angles = 7 * rand(200) * (rand(200) < 0.7)
    a, b = (turned(thin, angles + s * thin[:, 2, 1] * rand(200)).to(dtype) for s in (0, 1))
    iou, *grads = value_and_gradients(
        lambda *q: tp.quad_iou(*q, kind=kind, on_invalid="ignore"), a, b
    )
    assert iou.max() <= 1 and iou.min() >= (0 if kind == "iou" else -1)
    assert all(grad.isfinite().all() for grad in grads)


@pytest.mark.parametrize("kind", KINDS)
def test_a_perfect_match_has_no_gradient(kind):
    quad = shapes()
    iou, *grads = value_and_gradients(lambda *q: tp.quad_iou(*q, kind=kind), quad, quad.flip(0))
    close(iou, 1, 1e-15)
    close(torch.stack(grads), torch.zeros(2, 4, 2), 1e-14)


def test_upright_boxes_and_edges_on_one_line_have_the_central_difference():
    a, step = SQUARE.clone().requires_grad_(), 1e-7 * torch.eye(8).double().view(8, 4, 2)
    for b in (SQUARE + torch.tensor([0.3, 0.4]), SQUARE + torch.tensor([0.3, 0])):
        (grad,) = torch.autograd.grad(tp.quad_iou(a, b), a)
        close(
            grad.flatten(),
            (tp.quad_iou(a + step, b) - tp.quad_iou(a - step, b)).detach() / 2e-7,
            1e-6,
        )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_gradients_to_second_order(kind):
    b = shapes(1, 3).flip(2) + torch.tensor([0.1, 0.6, 3]).view(3, 1, 1)
    check_gradients(lambda *q: tp.quad_iou(*q, kind=kind), shapes(2, 1), b)


@pytest.mark.parametrize(
    "batches",
    [
        ((3, 1), (1, 9)),
        ((1, 3), (9, 1)),
        ((), (5,)),
        ((1, 2, 3, 1), (4, 2, 1, 1)),
        ((0, 1), (1, 3)),
        ((2, 1), (1, 0)),
    ],
)
def test_any_batches_broadcast(batches):
    a, b = (shapes(*batch) + 2 * rand(*batch, 1, 2) for batch in batches)
    found = value_and_gradients(tp.quad_iou, a, b)
    expected = value_and_gradients(lambda *q: tp.quad_iou(*torch.broadcast_tensors(*q)), a, b)
    for ours, theirs in zip(found, expected):
        close(ours, theirs)
    assert found[0].is_contiguous()


def test_all_pairs_copy_neither_side():
    quads = shapes(300) + 30 * rand(300, 1, 2)
    with tp.use_backend("cpu"), Operations(eager=True) as operations:
        iou = tp.quad_iou(quads[:, None], quads[None])
    assert operations.allocated < 1.1 * iou.nbytes
    polygons = shapely.polygons(quads.numpy())
    shared = shapely.area(shapely.intersection(polygons[:, None].copy(), polygons))
    areas = shapely.area(polygons)
    close(iou, shared / (areas[:, None] + areas - shared))
    assert torch.equal(iou == 0, torch.from_numpy(shared == 0))
    close(tp.quad_area(quads.flip(1)), areas)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cpu"], indirect=True)
@pytest.mark.parametrize("kind", ["giou", "diou"])
def test_descent_finds_a_quad_from_a_disjoint_start(kind):
    corners = tp.nn.LearnableVertices(tp.outline((40, 60)).repeat(20, 1, 1))
    wanted, optimiser = (
        (70 * shapes(20) + 130).float(),
        torch.optim.Adam(corners.parameters(), 0.05),
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 1500)
    for _ in range(1500):
        optimiser.zero_grad()
        (1 - tp.quad_iou(corners(), wanted, kind=kind)).sum().backward()
        optimiser.step()
        schedule.step()
    assert tp.quad_iou(corners(), wanted).min() > 0.95


@pytest.mark.parametrize("cause", WITHOUT_AREA)
def test_invalid_quads_follow_the_policy(cause):
    quads, other = torch.stack([shapes(), torch.tensor(WITHOUT_AREA[cause])]), shapes(2)
    functions = [lambda b, a, k=k, **o: tp.quad_iou(a, b, kind=k, **o) for k in KINDS]
    functions += [lambda b, a, **o: tp.quad_area(b, **o) * a[:, 0, 0], tp.corner_distance]
    for function, masked in zip(functions, (0, -1, -1, 0, None), strict=True):
        with pytest.raises(tp.InvalidVerticesError, match=rf"\[1\].*{cause}"):
            function(quads, other)
        out, *grads = value_and_gradients(
            lambda *q, f=function: f(*q, on_invalid="mask"), quads, other
        )
        assert out[0] == function(quads[:1], other[:1]) and out[1].isfinite()
        assert masked is None or out[1] == masked
        assert all(grad[0].any() and not grad[1].any() for grad in grads)


def test_corner_distance_takes_the_best_start_but_keeps_the_winding():
    quads = shapes(5)
    moved = quads + torch.tensor([0.03, 0.04]).double()
    close(tp.corner_distance(quads, moved), [0.05] * 5, 1e-8)
    close(tp.corner_distance(quads, moved.roll(1, 1), any_start=True), [0.05] * 5, 1e-8)
    assert (tp.corner_distance(quads, moved.flip(1), any_start=True) > 0.3).all()
    assert not value_and_gradients(tp.corner_distance, quads, quads)[1].any()
    check_gradients(
        lambda *q: tp.corner_distance(*q, any_start=True), quads[:2], shapes().roll(1, 0)
    )


def as_triangles(quads):
    """The first three corners: with each repeated, and with a fourth in line; from every start."""
    in_line = torch.cat([quads[:, :3], quads[:, 2:3].lerp(quads[:, :1], 0.25)], 1)
    forms = [quads[:, order] for order in ([0, 0, 1, 2], [0, 1, 1, 2], [2, 1, 0, 0])] + [in_line]
    return [form.roll(n, 1) for form in forms for n in range(4)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_quad_with_a_repeated_corner_or_three_in_line_is_a_triangle(backend, dtype):
    from shapely import Polygon

    quads, others = 20 * (shapes(2, 8) + rand(2, 8, 1, 2) / 2) + 300
    pairs = [(Polygon(q[:3]), Polygon(o)) for q, o in zip(quads.numpy(), others.numpy())]
    expected = [(a & b).area / (a | b).area for a, b in pairs]
    others, slopes = others.to(dtype), []
    for triangles in as_triangles(quads):
        triangles = triangles.to(dtype)
        close(tp.quad_area(triangles), [a.area for a, _ in pairs], 1e-3)
        iou, _, slope = value_and_gradients(tp.quad_iou, triangles, others)
        close(iou, expected, 1e-5)
        close(tp.quad_iou(others, triangles), expected, 1e-5)
        close(tp.quad_iou(triangles, triangles, kind="giou"), [1] * 8, 1e-5)
        assert tp.quad_nms(triangles[[0, 0]], [1, 2], 0.9).tolist() == [1]
        slopes.append(slope)
        close(slope, slopes[0], 1e-5)
    check_gradients(lambda b: tp.quad_iou(quads[:2, [0, 1, 1, 2]], b), others[:2].double())


def test_an_error_blames_the_crossed_quad_and_not_a_triangle():
    with pytest.raises(tp.InvalidVerticesError, match=r"a\[1\] crosses.*1 of 2"):
        tp.quad_iou(torch.stack([SQUARE[[0, 1, 1, 2]], SQUARE[[0, 1, 3, 2]]]), SQUARE)


@pytest.mark.parametrize("kind", ["iou", "giou", "diou"])
def test_a_masked_quad_has_the_worst_value(backend, kind):
    quads = torch.stack([SQUARE[[0, 1, 3, 2]], SQUARE + 1e4])
    for a, b in ((quads[:, None], SQUARE.expand(1, 3, 4, 2)), (SQUARE, quads[:, None])):
        crossed, far = tp.quad_iou(a, b, kind=kind, on_invalid="mask")
        assert (crossed == -(kind != "iou")).all() and (crossed <= far).all()


def test_many_corner_distances_are_taken_a_part_at_a_time(monkeypatch):
    a, b = shapes(23, 1), shapes(1, 9)
    a[4] = torch.nan

    def distance(a, b):
        return tp.corner_distance(a, b, any_start=True, on_invalid="mask")

    expected, kept = value_and_gradients(distance, a, b), []
    monkeypatch.setattr("torchpersp.geometry.overlap._PAIRS_AT_ONCE", {2: 40})
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t) or t, lambda t: t):
        for found, wanted in zip(value_and_gradients(distance, a, b), expected):
            close(found, wanted, 1e-12)
    assert 0 < sum(t.numel() for t in kept) < 4 * 23 * 9
