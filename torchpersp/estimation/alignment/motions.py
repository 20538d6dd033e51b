"""The kinds of map that may take a template to its quad."""

import torch
from torch import Tensor

from ...arguments.conversion import unit_vertices
from ...base.batches import Shape
from ...base.motions import Motion
from ...base.small_tensors import constant


def nearest_parallelogram(quads: Tensor) -> Tensor:
    twist = constant(((1,), (-1,), (1,), (-1,)), quads.dtype, quads.device)
    return quads - twist * (quads * twist).mean(-2, keepdim=True)


def nearest_quads(quads: Tensor, motion: Motion, size: Shape) -> Tensor:
    """The nearest quads, by least squares, that this kind of map makes of a template."""
    if motion in ("perspective", "affine"):
        return quads if motion == "perspective" else nearest_parallelogram(quads)
    centre = quads.mean(-2, keepdim=True)
    outline = (unit_vertices(4, 2, quads) - 0.5) * constant(
        tuple(size[::-1]), quads.dtype, quads.device
    )
    if motion == "translation":
        return centre + outline
    turned = torch.stack([-outline[:, 1], outline[:, 0]], 1)
    cos, sin = (((quads - centre) * part).sum((-2, -1), keepdim=True) for part in (outline, turned))
    scale = torch.hypot(cos, sin) if motion == "rigid" else outline.square().sum()
    return centre + (cos * outline + sin * turned) / scale


def free_unknowns(motion: Motion, size: Shape, device: torch.device) -> Tensor | None:
    """The 8x8 projection onto the unknowns of `descend` that this kind of map may change.

    The unknowns are a matrix's first eight entries, in coordinates that run from -1 to 1 along both
    sides. So those of a rotation depend on the template's aspect ratio.
    """
    if motion == "perspective":
        return None
    aspect = size[1] / size[0]
    shifts, turn = [{2: 1.0}, {5: 1.0}], {1: -1 / aspect, 3: aspect}
    directions = {
        "translation": shifts,
        "rigid": [*shifts, turn],
        "similarity": [*shifts, turn, {0: 1.0, 4: 1.0}],
        "affine": [{n: 1.0} for n in range(6)],
    }[motion]  # These directions are orthogonal.

    def entry(r: int, c: int) -> float:
        return sum(v.get(r, 0) * v.get(c, 0) / sum(x * x for x in v.values()) for v in directions)

    return constant(
        tuple(tuple(entry(r, c) for c in range(8)) for r in range(8)), torch.float32, device
    )
