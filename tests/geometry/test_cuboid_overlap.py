import json
import math
import re
from itertools import permutations

import numpy as np
import pytest
import shapely
import torch
from helpers import CUBE, SQUARE, apply, check_gradients, close, rand, shapes, shared_data
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection
from scipy.spatial.transform import Rotation

import torchpersp as tp

pytestmark = pytest.mark.usefixtures("backend")
PYRAMID = torch.cat([CUBE[:4], torch.tensor([[0.3, 0.4, 1]]).expand(4, 3)])
WEDGE = CUBE[[0, 1, 2, 3, 4, 4, 7, 7]]


def turns(count):
    return torch.from_numpy(Rotation.from_quat(torch.randn(count, 4)).as_matrix())


def boxes(count, spread=2):
    return tp.cuboid_from_box(spread * rand(count, 3), 1 + 3 * rand(count, 3), turns(count))


def frusta(count):
    near = 10 ** (-3 * rand(count, 1, 1))
    depths = torch.cat([near.expand(-1, 4, 1), torch.full((count, 4, 1), 3.0)], 1)
    rays = torch.cat([shapes(count).repeat(1, 2, 1) - 0.5, torch.ones_like(depths)], 2)
    return (rays * depths - torch.tensor([0, 0, 2])) @ turns(count)


def by_qhull(a, b):
    """Both volumes, and that of the intersection."""
    hulls = ConvexHull(a), ConvexHull(b)
    planes = np.vstack([hull.equations for hull in hulls])
    rows = np.c_[planes[:, :3], np.ones(len(planes))]
    *centre, radius = linprog([0, 0, 0, -1], rows, -planes[:, 3], bounds=(None, None)).x
    shared = 0
    if radius > 1e-7:
        shared = ConvexHull(HalfspaceIntersection(planes, np.array(centre)).intersections).volume
    return hulls[0].volume, hulls[1].volume, shared


@pytest.mark.parametrize(
    "make",
    [
        boxes,
        frusta,
        lambda count: shapes(count, d=3, strength=0.4) @ turns(count) * torch.tensor([-1, 1, 1]),
        lambda count: (PYRAMID - 0.5) @ turns(count),
        lambda count: (WEDGE - 0.5) @ turns(count),
    ],
    ids=["boxes", "frusta", "mirrored", "pyramids", "wedges"],
)
def test_it_agrees_with_qhull(make):
    a, b = make(60), torch.cat([make(30), boxes(30, 1)])
    first, second, shared = torch.from_numpy(np.array(list(map(by_qhull, a, b)))).T
    assert (shared > 0).sum() > 30
    close(tp.cuboid_volume(a), first)
    close(tp.cuboid_iou(a, b), shared / (first + second - shared))
    close(tp.cuboid_iou(a, b, kind="ios"), shared / first.minimum(second))
    both = torch.cat([a, b], 1)
    penalty = (a - b).mean(1).square().sum(1) / (both.amax(1) - both.amin(1)).square().sum(1)
    close(tp.cuboid_iou(a, b, kind="diou"), tp.cuboid_iou(a, b) - penalty)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-11)])
@pytest.mark.parametrize("upright", [False, True])
def test_boxes_that_share_faces_edges_and_corners(dtype, tolerance, upright):
    """On a lattice, where the overlap is a product of lengths, nudged by less and less."""
    count = 3000
    nudges = 10 ** (-6 - 11 * rand(2, count, 3)) * torch.randint(-1, 2, (2, count, 3))
    low = torch.randint(2, (2, count, 3)) + nudges * (rand(count, 1) < 0.7)
    high = low + torch.randint(1, 3, (2, count, 3))
    shared = (high.amin(0) - low.amax(0)).relu().prod(1)
    a, b = low[:, :, None] + CUBE * (high - low)[:, :, None]
    rotation = torch.eye(3).double() if upright else turns(count)
    a, b = ((v @ rotation + 0.7).to(dtype) for v in (a, b[:, [7, 4, 0, 3, 6, 5, 1, 2]]))
    found = tp.cuboid_iou(a.requires_grad_(), b)
    close(found, shared / ((high - low).prod(2).sum(0) - shared), tolerance)
    assert found.min() >= 0 and found.max() <= 1
    assert torch.autograd.grad(found.sum(), a)[0].abs().max() < 1


def test_boxes_turned_by_less_and_less_about_a_shared_edge_or_face():
    axes = torch.eye(3).repeat(200, 1) * 10 ** (-8 - 9 * rand(600, 1))
    tiny, rotation = torch.from_numpy(Rotation.from_rotvec(axes).as_matrix()), turns(600)
    for shift, expected in ((0, 1), (0.5, 1 / 3), (1, 0)):
        moved = CUBE @ tiny + torch.tensor([shift, 0, 0])
        close(tp.cuboid_iou(CUBE @ rotation, moved @ rotation), [expected] * 600, 1e-7)


def test_a_box_is_exactly_itself_and_meets_no_neighbour():
    a = (boxes(200) + torch.tensor([4e4, -3e4, 20])).float()
    assert (tp.cuboid_iou(a, a) == 1).all()
    assert not tp.cuboid_iou(CUBE * 0.3, (CUBE + CUBE[1:, None]) * 0.3).any()


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(unit):
    a, b = boxes(20), boxes(20)
    close(tp.cuboid_iou((a * unit).float(), (b * unit).float()), tp.cuboid_iou(a, b), 1e-6)


@pytest.mark.parametrize(
    "rounded", [lambda v: v.round(decimals=2), lambda v: (v + 4e4).float()], ids=["cm", "40 km"]
)
def test_rounded_boxes_are_taken(rounded):
    a, b = boxes(2000), boxes(2000)
    assert not tp.is_valid(rounded(a)).all()
    close(tp.cuboid_iou(rounded(a), rounded(b)), tp.cuboid_iou(a, b), 0.005)
    close(tp.cuboid_volume(rounded(a)) / tp.cuboid_volume(a), torch.ones(2000), 0.02)
    assert tp.corner_distance(rounded(a), rounded(a)).max() == 0
    assert len(tp.cuboid_nms(rounded(a[:50]).repeat(2, 1, 1), rand(100), 0.999)) == 50


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["iou", "diou", "ios"])
def test_the_gradient_is_the_true_one_also_off_the_valid_cuboids(kind):
    a, b = boxes(3, 1) + rand(3, 8, 3) / 100, frusta(3) + 0.5
    assert tp.cuboid_iou(a, b).min() > 0
    check_gradients(lambda a, b: tp.cuboid_iou(a, b, kind=kind), a, b)
    check_gradients(lambda a, b: tp.cuboid_iou(a[:, None], b[None, :2], kind=kind), a, b)
    check_gradients(tp.cuboid_volume, a)


def test_faces_in_one_plane_have_the_mean_of_both_gradients():
    shift = torch.tensor([0.5, 0, 0], dtype=torch.float64, requires_grad=True)
    rotation = turns(1)[0]
    tp.cuboid_iou(CUBE @ rotation, (CUBE + shift) @ rotation).backward()
    close(shift.grad, [-2 / 1.5**2, 0, 0])  # of (1 - x) / (1 + x)
    a = boxes(5).requires_grad_()
    close(torch.autograd.grad(tp.cuboid_iou(a, a.detach()).sum(), a)[0], torch.zeros(5, 8, 3))


@pytest.mark.slow
def test_all_pairs_are_the_pairs_one_by_one():
    a, b = boxes(140, 12).requires_grad_(), boxes(130, 12)
    found = tp.cuboid_iou(a[:, None], b[None])
    rows, columns = found.nonzero().T
    each = tp.cuboid_iou(a[rows], b[columns])
    close(found[rows, columns], each)
    close(torch.autograd.grad(found.sum(), a)[0], torch.autograd.grad(each.sum(), a)[0])
    close(found[7], tp.cuboid_iou(a[7], b))
    assert tp.cuboid_iou(a[:0, None], b[None]).shape == (0, 130)


def spoiled(name):
    moved, rod = CUBE.clone(), CUBE * torch.tensor([1, 1, 100])
    moved[6] = {"not finite": math.nan, "concave": 0.4}.get(name, torch.tensor([1, 1, 1.9]))
    return {
        "binary order": CUBE[[0, 1, 3, 2, 4, 5, 7, 6]],
        "degenerate": CUBE * torch.tensor([1, 1, 0]),
        "rod": rod[[0, 1, 2, 3, 5, 6, 7, 4]],
    }.get(name, moved)


@pytest.mark.parametrize(
    "name", ["not finite", "concave", "twisted", "binary order", "degenerate", "rod"]
)
def test_what_is_near_no_cuboid_is_refused_or_masked(name):
    a = torch.stack([CUBE, spoiled(name)]).requires_grad_()
    cause = {"concave": "fit_cuboid", "twisted": "fit_cuboid", "rod": "order"}.get(name, name)
    for call in (tp.cuboid_volume, lambda v: tp.cuboid_iou(CUBE, v)):
        with pytest.raises(tp.InvalidVerticesError, match=rf"\[1\] .*{cause}"):
            call(a)
    masked = [tp.cuboid_iou(a, CUBE + 0.1, kind=k, on_invalid="mask") for k in ("ios", "diou")]
    masked = torch.stack([*masked, tp.cuboid_volume(a, on_invalid="mask")])
    assert masked[:, 1].tolist() == [0, -1, 0]
    (grad,) = torch.autograd.grad(masked.sum(), a)
    assert grad[0].any() and not grad[1].any()
    assert tp.cuboid_nms(a, [1, 2], 0.1, on_invalid="mask").tolist() == [0]
    ignored = tp.cuboid_iou(a[1], CUBE + 0.1, on_invalid="ignore")
    assert ignored.isnan() if name == "not finite" else 0 <= ignored <= 1


def test_other_shapes_and_kinds_are_refused():
    with pytest.raises(ValueError, match="must be a cuboid"):
        tp.cuboid_iou(SQUARE, SQUARE)
    with pytest.raises(ValueError, match="b must be a cuboid"):
        tp.corner_distance(CUBE, SQUARE)
    with pytest.raises(ValueError, match="kind must be one of 'iou', 'diou', 'ios'"):
        tp.cuboid_iou(CUBE, CUBE, kind="giou")


@pytest.mark.parametrize(("kind", "threshold"), [("iou", 0), ("diou", 0.1), ("ios", 0.4)])
def test_suppression_is_the_greedy_one(kind, threshold):
    a, scores, labels, kept = boxes(120, 7), rand(120), torch.randint(2, (120,)), []
    clash = (tp.cuboid_iou(a[:, None], a[None], kind=kind) > threshold) & (
        labels[:, None] == labels
    )
    for n in scores.argsort(descending=True).tolist():
        kept += [] if clash[n, kept].any() else [n]
    assert 10 < len(kept) < 110
    assert tp.cuboid_nms(a, scores, threshold, labels=labels, kind=kind).tolist() == kept
    assert tp.cuboid_nms([], [], 0.5).shape == (0,)


def test_corner_distance_may_turn_a_cuboid_but_not_mirror_it():
    orders = torch.from_numpy(Rotation.create_group("O").as_matrix())
    matrix = torch.eye(4) + rand(4, 4) / 5
    a, turned = apply(matrix, CUBE - 0.5), apply(matrix, (CUBE - 0.5) @ orders)
    close(tp.corner_distance(a, turned), (a - turned).norm(dim=2).mean(1))
    close(tp.corner_distance(a, turned, any_start=True), torch.zeros(24))
    assert tp.corner_distance(a, turned.roll(4, 1), any_start=True).min() > 0.5


def test_kittis_labels_project_onto_their_boxes_and_overlap_as_from_above():
    folder = shared_data("kitti")
    rows = np.loadtxt(folder / "label_000001.txt", usecols=range(4, 15), max_rows=3)
    camera = np.loadtxt(folder / "calib_000001.txt", usecols=range(1, 13), skiprows=2, max_rows=1)
    height, width, length, x, y, z, yaw = torch.from_numpy(rows[:, 4:]).T

    def cuboids(shift, turn):
        rotation = Rotation.from_euler("y", yaw[:, None] + turn).as_matrix()
        centre = torch.stack([x, y - height / 2, z], 1) + shift
        return tp.cuboid_from_box(centre, torch.stack([length, height, width], 1), rotation)

    a, b = cuboids(0, 0), cuboids(0.2, 0.3)
    pixels = apply(torch.from_numpy(camera).view(3, 4), a)
    close(torch.cat([pixels.amin(1), pixels.amax(1)], 1), rows[:, :4], 1)
    plans = (shapely.polygons(v[:, [0, 1, 5, 4], ::2].numpy()) for v in (a, b))
    shared = torch.from_numpy(shapely.area(shapely.intersection(*plans))) * (height - 0.2)
    close(tp.cuboid_iou(a, b), shared / (2 * height * width * length - shared))


@pytest.mark.parametrize("sides", [(1, 1, 1), (4, 2, 1.5)])
def test_of_all_orders_only_the_cubes_own_symmetries_are_accepted(sides):
    orders = (CUBE * torch.tensor(sides))[torch.tensor(list(permutations(range(8))))]
    volumes = tp.cuboid_volume(orders, on_invalid="mask")
    close(volumes[volumes != 0], torch.full((48,), float(math.prod(sides))))


def test_boxes_whose_corners_were_rounded_to_voxels_are_measured():
    exact = (CUBE - 0.5) * (12 + 20 * rand(200, 1, 3)) @ turns(200) + 50
    assert (tp.cuboid_iou(exact.round(), exact) > 0.85).all()


@pytest.mark.parametrize("shape", [PYRAMID, WEDGE], ids=["pyramid", "wedge"])
def test_pointed_shapes_in_float32_are_measured(shape):
    exact = (shape + 1e-7 * rand(200, 8, 3)) @ turns(200) + 9 * rand(200, 1, 3)
    close(tp.cuboid_volume(exact.float()), tp.cuboid_volume(shape).expand(200), 1e-4)


@pytest.mark.parametrize("order", [[0, 1, 3, 4, 6, 7, 5, 2], [0, 1, 2, 3, 6, 7, 4, 5]])
@pytest.mark.parametrize("call", [tp.cuboid_volume, tp.cuboid_to_cube])
def test_the_error_gives_the_indices_that_mend_another_order(order, call):
    box = ((CUBE * torch.tensor([4, 2, 1.5])) @ turns(1)[0])[order]
    with pytest.raises(tp.InvalidVerticesError) as error:
        call(box)
    mend = json.loads(re.search(r"\.\.\., (\[.*?\])", str(error.value))[1])
    close(tp.cuboid_volume(box[mend]), torch.tensor(12.0))
