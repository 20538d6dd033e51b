"""IoU and non-maximum suppression of quads and cuboids."""

from collections.abc import Iterator, Sequence
from functools import partial

import cv2
import numpy as np
import shapely
import torch
from scipy.spatial import ConvexHull, HalfspaceIntersection
from scipy.spatial.transform import Rotation
from torch import Tensor

import torchpersp as tp

from .case import Case
from .harness import with_gradient


def aerial(count: int, spacing: float = 45) -> Tensor:
    """Rectangles as x, y, width, height and degrees, at one to each square of that side."""
    places = torch.rand(count, 2) * spacing * count**0.5
    return torch.cat(
        [places, 10 + torch.rand(count, 2) * torch.tensor([40, 10]), 180 * torch.rand(count, 1)], 1
    )


def quads_of(rectangles: Tensor) -> Tensor:
    centres, sides, degrees = rectangles[:, None].split(2, -1)
    corners = torch.view_as_complex(tp.outline((1, 1)) * sides)
    return centres + torch.view_as_real(corners * (1j * degrees[..., 0].deg2rad()).exp())


def paired(count: int, gradient: bool) -> Case:
    rectangles = aerial(count, 3)
    a, b = (quads_of(rectangles + 3 * torch.rand(count, 5)) + torch.rand(count, 4, 2) for _ in "ab")
    arrays = list(zip(a.numpy(), b.numpy()))

    def by_opencv() -> Tensor:
        shared = torch.tensor([cv2.intersectConvexConvex(*pair)[0] for pair in arrays])
        return shared / (areas - shared)

    areas = tp.quad_area(a) + tp.quad_area(b)
    step = with_gradient(
        tp.quad_iou, (a.clone().requires_grad_(), b.clone().requires_grad_()), areas
    )
    return Case(
        f"`quad_iou`{', with our gradient' * gradient}: {count:,} overlapping pairs",
        "OpenCV",
        [(lambda: step()[0]) if gradient else lambda: tp.quad_iou(a, b)],
        by_opencv,
        a,
        0.01,  # OpenCV gets a few pairs wrong
    )


def all_pairs(count: int) -> Case:
    quads = quads_of(aerial(count))

    def by_shapely() -> Tensor:
        polygons, iou = shapely.polygons(quads.numpy()), np.zeros((count, count))
        rows, columns = shapely.STRtree(polygons).query(polygons, "intersects")
        shared = shapely.area(shapely.intersection(polygons[rows], polygons[columns]))
        areas = shapely.area(polygons)
        iou[rows, columns] = shared / (areas[rows] + areas[columns] - shared)
        return torch.from_numpy(iou)

    name, ours = (
        f"`quad_iou`: all pairs of {count} scattered quads",
        lambda: tp.quad_iou(quads[:, None], quads[None]),
    )
    return Case(name, "shapely", [ours], by_shapely, ours())


def detections(count: int) -> tuple[Tensor, Tensor]:
    """Ten to an object, as rectangles; and their scores."""
    return aerial(count // 10).repeat(10, 1) + 3 * torch.rand(count, 5), torch.rand(count)


def suppression(count: int) -> Case:
    rectangles, scores = detections(count)
    quads, boxes = quads_of(rectangles), [(r[:2], r[2:4], r[4]) for r in rectangles.tolist()]
    ours = partial(tp.quad_nms, quads, scores, 0.3)

    def as_ours(kept: Sequence[int]) -> Tensor:
        """OpenCV misjudges a pair now and then, so up to 1% of the quads kept may differ."""
        agree = len({*kept} ^ {*ours().tolist()}) <= len(kept) / 100
        return ours() if agree else torch.tensor(kept)

    theirs = partial(cv2.dnn.NMSBoxesRotated, boxes, scores.tolist(), 0, 0.3)
    return Case(f"`quad_nms`: {count:,} quads", "OpenCV", [ours], theirs, quads, 0, as_ours)


def measures(count: int) -> Iterator[Case]:
    """A tenth of the quads cross themselves. shapely is handed its polygons ready made."""
    quads = quads_of(aerial(count))
    mixed = torch.cat([quads[: count // 10, [0, 1, 3, 2]], quads[count // 10 :]])
    for name, given, ours, theirs in (
        ("quad_area", quads, tp.quad_area, shapely.area),
        ("is_valid", mixed, tp.is_valid, shapely.is_valid),
    ):
        call, peer = partial(ours, given), partial(theirs, shapely.polygons(given.numpy()))
        yield Case(
            f"`{name}`: {count:,} quads", "shapely", [call], peer, given, as_ours=torch.tensor
        )


def turned_boxes(count: int) -> tuple[Tensor, ...]:
    """Two sets. All hold the origin, which spares SciPy the search for a point inside both."""
    rotations = Rotation.from_quat(torch.randn(2 * count, 4)).as_matrix().astype("f4")
    centres, lengths = torch.rand(2, 2 * count, 3)
    return tp.cuboid_from_box(centres - 0.5, 2 + 2 * lengths, rotations).chunk(2)


def solids(count: int, gradient: bool) -> Case:
    a, b = turned_boxes(count)

    def by_scipy(*pair: np.ndarray) -> float:
        first, second = map(ConvexHull, pair)
        planes = np.vstack([first.equations, second.equations])
        shared = ConvexHull(
            HalfspaceIntersection(planes, np.zeros(3)).intersections, qhull_options="QJ"
        ).volume
        return shared / (first.volume + second.volume - shared)

    leaves = a.clone().requires_grad_(), b.clone().requires_grad_()
    step = with_gradient(tp.cuboid_iou, leaves, torch.ones(count))
    return Case(
        f"`cuboid_iou`{', with our gradient' * gradient}: {count:,} overlapping pairs",
        "SciPy",
        [(lambda: step()[0]) if gradient else lambda: tp.cuboid_iou(a, b)],
        lambda: torch.tensor(list(map(by_scipy, a.numpy(), b.numpy()))).float(),
        a,
    )


def beside_quads(count: int = 50_000) -> Iterator[Case]:
    a, b = turned_boxes(count)
    quads = [quads_of(aerial(count, 0)) for _ in "ab"]
    leaves = a.clone().requires_grad_(), b.clone().requires_grad_()
    forward, step = (
        partial(tp.cuboid_iou, a, b),
        with_gradient(tp.cuboid_iou, leaves, torch.ones(count)),
    )
    for work, peer, ours, theirs in (
        ("`cuboid_iou`", "our `quad_iou`", forward, partial(tp.quad_iou, *quads)),
        ("`cuboid_iou`, with its gradient", "without", lambda: step()[0], forward),
    ):
        name = f"{work}: {count:,} overlapping pairs"
        yield Case(name, peer, [ours], theirs, a, compared=lambda iou: (iou > 0).sum())


def by_pairs() -> Iterator[Case]:
    yield paired(100_000, False)
    yield paired(100_000, True)


def rows() -> Iterator[Case]:
    yield from by_pairs()
    yield solids(500, False)
    yield solids(500, True)
    yield all_pairs(500)
    yield suppression(5000)
    yield from measures(100_000)
