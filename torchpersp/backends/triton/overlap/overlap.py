"""The launches that measure overlap.

Each shape's gradient is added up by lanes of its own, so no atomics are needed.
"""

import math

from torch import Tensor

from ...declaration import Gradients
from ...operators.overlap import OverlapArgs, OverlapOut
from ...steps import Step, Steps, summing
from .. import launchers
from .cuboids import cuboid_kernel, records_kernel
from .quads import quad_kernel
from .solids import records_for

# This many threads fill a GPU. With fewer shapes, several threads share each one's pairs.
_BUSY = 2**16


def _launch(kernel: object, like: Tensor, count: int, **named: object) -> Step:
    grid, threads = (math.ceil(count / launchers.THREADS),), launchers.THREADS
    return launchers.launch(
        kernel, grid, like, maxnreg=launchers.ALL_REGISTERS, count=count, BLOCK=threads, **named
    )


def _records(args: OverlapArgs) -> tuple[list[Tensor], list[Step]]:
    """The records of both sets of cuboids, and the steps that fill them. Quads need none."""
    sets = (args.a, args.b) if args.a.shape[3] == 3 else ()
    records = [records_for(cuboids) for cuboids in sets]
    return records, [
        _launch(
            records_kernel,
            cuboids,
            math.prod(cuboids.shape[:2]),
            **launchers.strided(cuboids=cuboids),
            records=own,
            rows=cuboids.shape[1],
        )
        for cuboids, own in zip(sets, records)
    ]


def _pairs(
    args: OverlapArgs,
    records: list[Tensor],
    pairs: Tensor,
    sums: Tensor | None,
    parts: int,
    own: int = 0,
) -> Step:
    """The launch over all pairs. `own` is 0 if the lanes belong to a's shapes, and 1 if to b's."""
    shapes, valid = (args.a, args.b), (args.valid_a, args.valid_b)
    named = launchers.strided(
        own=shapes[own], other=shapes[1 - own], own_valid=valid[own], other_valid=valid[1 - own]
    )
    if records:
        named |= {"own_records": records[own], "other_records": records[1 - own]}
        named["enable_fp_fusion"] = False
    items, rows = shapes[own].shape[:2]
    return _launch(
        cuboid_kernel if records else quad_kernel,
        pairs,
        items * rows * parts,
        **named,
        pairs=launchers.permuted(pairs, (0, 1 + own, 2 - own)),
        sums=sums,
        rows=rows,
        columns=shapes[1 - own].shape[1],
        parts=parts,
        KIND=args.kind,
    )


def forward(args: OverlapArgs, out: OverlapOut) -> Steps:
    records, steps = _records(args)
    yield from (*steps, _pairs(args, records, out.iou, None, out.iou.shape[2]))


def backward(args: OverlapArgs, saved: OverlapOut, grad: Tensor, grads: Gradients) -> Steps:
    records, steps = _records(args)
    yield from steps
    for name, tensor in grads.items():
        own, (items, rows, *corners) = "ab".index(name), tensor.shape
        parts = max(1, min(math.ceil(grad.shape[2 - own] / 2), _BUSY // max(1, items * rows)))
        sums = tensor if parts == 1 else tensor.new_empty((items, rows, parts, *corners))
        yield _pairs(args, records, grad, sums, parts, own)
        if parts > 1:
            yield summing(sums, [2], tensor)
