"""Why some vertices are invalid, in words. Only failures come here, so speed does not matter."""

from itertools import permutations

import torch
from torch import Tensor

from ..backends import operators
from ..backends.selection import use_backend
from ..base.closed_form import map_miss
from ..base.constants import CUBOID_TOLERANCE, MAP_TOLERANCE
from ..base.cuboids import signed_volume
from ..base.shapes import cuboid_miss, defining_rows

_FROM_BINARY_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]


def first_failure(ok: Tensor) -> tuple[tuple[int, ...], str]:
    """The index of the first false flag, as a tuple and as text such as ``[2, 0]``."""
    index = tuple((~ok).nonzero()[0].tolist())
    return index, f"[{', '.join(map(str, index))}]" if index else ""


def _is_valid(vertices: Tensor) -> Tensor:
    valid = operators.solve(None, vertices.reshape(-1, *vertices.shape[-2:]), check=True).valid
    assert valid is not None
    return valid.view(vertices.shape[:-2])


def describe_invalid(name: str, vertices: Tensor) -> str | None:
    """What is wrong with the first invalid item, or None if all are valid."""
    vertices = vertices.detach()
    ok = _is_valid(vertices)
    if ok.all():
        return None
    index, subscript = first_failure(ok)
    with use_backend("reference"):  # The diagnosis runs on the CPU, whichever backend was forced.
        text = f"{name}{subscript} {_cause(vertices[index])}"
    if not index:
        return text
    count = f"{int((~ok).sum())} of {ok.numel()}"
    return f'{text} ({count} items are invalid; on_invalid="mask" passes over them)'


def describe_both_crossed(shapes: dict[str, Tensor]) -> str | None:
    """A message for two crossed quads that the same reordering would mend, or else None.

    The usual advice would be wrong for them, since ordering each by itself could change the map.
    """
    quads = [vertices.detach() for vertices in shapes.values() if vertices.shape[-2:] == (4, 2)]
    if len(quads) != 2:
        return None
    sound = _is_valid(quads[0]) | _is_valid(quads[1])
    for order in ([0, 1, 3, 2], [0, 2, 1, 3]):
        mended = ~sound & _is_valid(quads[0][..., order, :]) & _is_valid(quads[1][..., order, :])
        if mended.any():
            (first, second), subscript = sorted(shapes, reverse=True), first_failure(~mended)[1]
            first_subscript = subscript if shapes[first].ndim > 2 else ""
            return (
                f"{first}{first_subscript} crosses itself, and so does {second}: their corners "
                "must go round the perimeter. Index both alike, as in "
                f"{first}[..., {order}, :] and {second}[..., {order}, :]"
            )
    return None


def _cause(vertices: Tensor) -> str:
    points = vertices.cpu().double()
    if not points.isfinite().all():
        return "is not finite: it holds NaN or infinity; check what produced it"
    points = points - points[0]
    size = float(points.abs().max())
    points = points / (size or 1)
    rounding = 16 * torch.finfo(vertices.dtype).eps
    distances = (points[:, None] - points).norm(dim=-1)
    repeated = (distances <= rounding).triu(1).nonzero().tolist()
    if repeated:
        first, second = repeated[0]
        return f"is degenerate: vertex {first} is repeated as vertex {second}; all must be distinct"
    if points.shape == (4, 2):
        return _quad_cause(points, rounding)
    return _solid_cause(points, size, rounding)


def _quad_cause(points: Tensor, rounding: float) -> str:
    leaving = points.roll(-1, 0) - points
    arriving = leaving.roll(1, 0)
    turns = arriving[:, 0] * leaving[:, 1] - arriving[:, 1] * leaving[:, 0]
    left_turns = int((turns > 0).sum())
    if (
        turns.abs().min() <= rounding * turns.abs().max()
        or left_turns in (0, 4)
        or (turns.abs().max() <= rounding)
    ):
        corner = int(turns.abs().argmin())
        return (
            f"is degenerate: vertices {(corner - 1) % 4}, {corner} and {(corner + 1) % 4} are "
            "collinear; move one of them off the line"
        )
    if left_turns == 2:
        return "crosses itself; put the corners in perimeter order, or call order_quad"
    corner = int((turns < 0 if left_turns == 3 else turns > 0).nonzero()[0])
    return (
        f"is concave at vertex {corner}, and only a convex quad is a view of a square; move that "
        "vertex outwards, or predict vertices with keep_valid"
    )


def _solid_cause(points: Tensor, size: float, rounding: float) -> str:
    count, d = points.shape
    is_cuboid = (count, d) == (8, 3)
    if is_cuboid and (order := _mending_order(points)):
        kind = (
            "in binary order (000, 100, 010, 110, ...)"
            if order == _FROM_BINARY_ORDER
            else "out of order"
        )
        return f"is {kind}; each face goes round its perimeter, so pass vertices[..., {order}, :]"
    defining = points[list(defining_rows(count, d))]
    if torch.linalg.matrix_rank(defining[1:-1], rtol=rounding) < d:
        return (
            f"is degenerate: the edges at its first vertex are flat, and must span {d} dimensions"
        )
    if is_cuboid and _is_valid(defining):
        diameter = float(torch.pdist(points).max()) * size
        distance, miss = float(cuboid_miss(points[None])), float(map_miss(points[None]))
        if not (distance <= CUBOID_TOLERANCE and miss <= MAP_TOLERANCE):
            return (
                f"is not a projective cuboid: its vertices lie up to {distance * diameter:.3g} "
                f"from one, and a map would miss one of them by {miss * diameter:.3g} (a map's "
                f"limits are {CUBOID_TOLERANCE:.1%} and {MAP_TOLERANCE:.1%} of its diameter); "
                "call fit_cuboid to mend it"
            )
    if is_cuboid:
        return (
            "is not convex, or is out of order: give the z = 0 face round its perimeter, then the "
            "z = 1 face likewise; if the vertices are noisy, call fit_cuboid"
        )
    return "is not convex, or is out of order: give a corner, its neighbours, the opposite corner"


def _mending_order(points: Tensor) -> list[int] | None:
    """The indices that make a cuboid of eight points, if they need reordering and that is enough.

    The first vertex stays, and its three neighbours keep their order, so the axes do too.
    """
    orders = [(0, *rest) for rest in permutations(range(1, 8)) if rest[0] < rest[2] < rest[3]]
    candidates = points[torch.tensor(orders, device="cpu")]
    # The right order is the one that encloses the most volume.
    best = int(signed_volume(candidates).abs().argmax())
    is_near = _is_valid(candidates[best, list(defining_rows(8, 3))])
    is_near = is_near & (cuboid_miss(candidates[best, None])[0] < 0.1)
    is_cuboid = is_near or operators.measurable(candidates[best, None]).valid[0]
    return list(orders[best]) if best and is_cuboid else None
