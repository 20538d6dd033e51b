"""The public calls that `calls.py` lacks, since they search, draw or do not take batches."""

import calls
import torch
import torch.nn.functional as F
from calls import CUBOIDS, HYPER, IMAGES, IN_IMAGE, IN_VOLUME, MATRICES, QUADS, VOLUMES, B
from helpers import rand, shapes, shapes_in

import torchpersp as tp

PHOTO = F.interpolate(rand(1, 1, 12, 14), (72, 84), mode="bicubic")[0]
SPOT = shapes_in((40, 44), strength=0.1) + 15
MATCHES = 500 * rand(60, 2)
CAMERA = torch.tensor([[80, 0, 3], [0, 80, 2], [0, 0, 1]]).double()
MODULES = {
    **{name: getattr(calls, name) for name in ("QUAD_MAP", "CUBE_MAP", "PINNED", "RIGID", "BENT")},
    "BOXED": tp.nn.LearnableVertices(CUBOIDS[0] + 1, within=(4, 4, 4)),
    "VOLUME_MAP": tp.nn.CuboidToCuboid(IN_VOLUME[0], tp.outline((3, 5, 6)), learn="both"),
}


def _augmented(image, points, **_):
    turn = tp.nn.RandomPerspective(0, p=1, degrees=(20, 20))  # it draws one map on every device
    found = turn.apply_to(image, masks=(image[:, 0] > 0.5).long(), points=points)
    return torch.cat([part.flatten().to(image.dtype) for part in found[:3]])


def _canvas(matrix, **_):
    shift, size = tp.enclosing_canvas(matrix, (5, 6))
    return shift * tp.resize_matrix(size, (4, 4), dtype=matrix.dtype, device=matrix.device)


CALLS = calls.CALLS | {
    "other_matrices": (
        lambda q, c, **kw: (
            tp.quad_to_square(q, **kw).sum()
            + tp.cube_to_cuboid(c, **kw) @ tp.cuboid_to_cuboid(c, 2 * c, **kw)
        ),
        QUADS,
        CUBOIDS,
    ),
    "other_hypercuboids": (
        lambda v, **kw: (
            tp.hypercuboid_to_hypercube(v, **kw) + tp.hypercuboid_to_hypercuboid(v, 2 * v, **kw)
        ),
        HYPER,
    ),
    "cuboid_iou": (
        lambda a, b, **kw: tp.cuboid_iou(a[:, None], b[None], **kw),
        CUBOIDS,
        shapes(B, d=3) + 0.3,
    ),
    "pose": (
        lambda q, k, **kw: tp.plane_to_image(k, *tp.plane_pose(q, (1, 1), k, **kw)),
        30 * QUADS,
        CAMERA,
    ),
    "canvas": (lambda m, **_: _canvas(m.detach()) * m, MATRICES),
    "quad_nms": (lambda q, s, **kw: tp.quad_nms(q, s, 0.6, **kw), QUADS, rand(B)),
    "cuboid_nms": (lambda c, s, **kw: tp.cuboid_nms(c, s, 0.6, **kw), CUBOIDS, rand(B)),
    "robust_fit": (
        lambda a, b, **kw: tp.robust_fit(a, b, **kw).matrix,
        MATCHES,
        torch.cat([MATCHES[:40] + 20 + rand(40, 2), 900 + 500 * rand(20, 2)]),
    ),
    "align": (
        lambda *given, **kw: tp.align(*given, **kw).quad.round().long(),
        tp.rectify(PHOTO, SPOT.round(), (32, 32)),
        PHOTO,
        SPOT + 2,
    ),
    "augmentation": (_augmented, IMAGES, IN_IMAGE),
    "CuboidToCuboid.warp": (lambda x, **_: MODULES["VOLUME_MAP"].warp(x), VOLUMES),
    "cuboid_within": (
        lambda p, **_: torch.func.functional_call(MODULES["BOXED"], {"params": p}, ()),
        rand(15),
    ),
}
