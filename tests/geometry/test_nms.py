import operator

import numpy as np
import pytest
import shapely
import torch
from helpers import SQUARE, WITHOUT_AREA, check_gradients, close, rand, shapes, shared_data

import torchpersp as tp

pytestmark = pytest.mark.usefixtures("backend")


def greedy(quads, scores, threshold, labels=None):
    polygons, kept = shapely.polygons(quads.double().numpy()), []
    for n in sorted(range(len(quads)), key=lambda n: -float(scores[n])):
        rivals = polygons[[k for k in kept if labels is None or labels[k] == labels[n]]]
        shared = shapely.area(shapely.intersection(rivals, polygons[n]))
        if not (shared / (shapely.area(rivals) + polygons[n].area - shared) > threshold).any():
            kept.append(n)
    return kept


@pytest.mark.parametrize("threshold", [0.1, 0.5, 0.8])
def test_jittered_aerial_objects_are_kept_as_by_shapely(threshold):
    rows = np.loadtxt(shared_data("dota/P1888.txt"), skiprows=2, usecols=range(8), dtype="f4")
    quads = torch.from_numpy(rows).view(-1, 4, 2).repeat(10, 1, 1)
    quads += 2 * torch.randn(len(quads), 1, 2) + torch.rand(quads.shape)
    scores = torch.rand(len(quads))
    assert tp.quad_nms(quads, scores, threshold).tolist() == greedy(quads, scores, threshold)


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("threshold", [0, 0.3])
def test_quads_of_all_sizes_with_tied_scores(threshold, labelled):
    quads = shapes(400).flip(1) * 30 ** rand(400, 1, 1) + 60 * rand(400, 1, 2)
    quads[7] += 1e9
    scores, labels = (
        torch.randint(9, (400,)),
        [2**60 + n % 3 for n in range(400)] if labelled else None,
    )
    kept = tp.quad_nms(quads, scores, threshold, labels=labels)
    assert kept.dtype == torch.int64 and kept.tolist() == greedy(quads, scores, threshold, labels)


def test_a_dropped_quad_drops_no_other_and_the_threshold_itself_is_allowed():
    chain = SQUARE * torch.tensor([3, 1]) + torch.arange(300.0).view(-1, 1, 1) * torch.tensor(
        [1, 0]
    )
    assert tp.quad_nms(chain, torch.ones(300), 0.4).tolist() == list(range(0, 300, 2))
    assert tp.quad_nms(chain, torch.arange(300), 0.4).tolist() == list(range(299, 0, -2))
    assert len(tp.quad_nms(chain, torch.ones(300), 0.5)) == 300
    assert (
        tp.quad_nms([], [], 0.5).shape == tp.quad_nms(chain[:0], [], 0.5, labels=[]).shape == (0,)
    )


@pytest.mark.parametrize("cause", WITHOUT_AREA)
def test_invalid_quads_and_scores_are_never_kept(cause):
    quads = [WITHOUT_AREA[cause], SQUARE, SQUARE, SQUARE]
    with pytest.raises(tp.InvalidVerticesError, match=r"quads\[0\]"):
        tp.quad_nms(quads, [4, 3, 2, 1], 0.1)
    assert tp.quad_nms(quads, [4, np.nan, 2, 1], 0.1, on_invalid="mask").tolist() == [2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scores": [1, np.nan]}, r"scores\[1\] is NaN"),
        ({"scores": [[1], [2]]}, r"scores must have shape \(2,\)"),
        ({"threshold": 50}, "from 0 to 1"),
        ({"labels": [0.9, 0.8]}, "no whole number"),
        ({"quads": SQUARE.expand(3, 2, 4, 2)}, "image number as labels"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        tp.quad_nms(
            **{"quads": SQUARE.expand(2, 4, 2), "scores": [1, 2], "threshold": 0.5} | change
        )


@pytest.mark.slow
@pytest.mark.everywhere
def test_a_compiled_function_leaves_it_out_of_its_graphs():
    recorded = set()

    def record(graph, _):
        recorded.update(n.target for n in graph.graph.nodes if n.op.startswith("call"))
        return graph

    def kept(quads, scores):
        return tp.quad_nms(quads * 2, scores, 0.3) + 1

    compiled = torch.compile(kept, backend=record)
    for count in (5, 30, 12):
        quads, scores = SQUARE + rand(count, 1, 2), rand(count)
        assert torch.equal(compiled(quads, scores), kept(quads, scores))
    assert recorded == {operator.mul, operator.add}


def test_over_the_smaller_quad_a_part_is_dropped_for_its_whole():
    a, b = 3 * shapes(60), shapes(60) * 5 * rand(60, 1, 1) + 2 * rand(60, 1, 2)
    polygons = [shapely.polygons(quads.numpy()) for quads in (a, b)]
    shared = shapely.area(shapely.intersection(*polygons))
    close(tp.quad_iou(a, b, kind="ios"), shared / shapely.area(polygons).min(0))
    check_gradients(lambda *pair: tp.quad_iou(*pair, kind="ios"), a[:4], b[:4])
    quads = torch.stack([SQUARE, SQUARE / 3 + 0.1, SQUARE + 0.6])
    assert tp.quad_nms(quads, [3, 2, 1], 0.5).tolist() == [0, 1, 2]
    assert tp.quad_nms(quads, [3, 2, 1], 0.5, kind="ios").tolist() == [0, 2]
