"""A call of every public function and module that takes batches, with its inputs."""

import torch
from helpers import CUBE, meshes_in, rand, shapes, shapes_in

import torchpersp as tp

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
MESHES, BENT = meshes_in((5, 6), (2, 3), B), tp.nn.LearnableMesh(tp.lattice((5, 6), (2, 3)))
BENT.params.data.normal_(std=0.3, generator=torch.Generator().manual_seed(0))
CAMERAS = torch.eye(3) + rand(B, 3, 3).triu() / 20
POSED = torch.eye(3, 4) + rand(B, 2, 3, 4) / 20
VIEWS, DEPTHS = rand(B, 2, 2, 5, 6), 1 + rand(B, 3, 3, 4)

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
    "warp_perspective": (tp.warp_perspective, IMAGES, MATRICES),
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
    "warp_mesh": (lambda x, m, **kw: tp.warp_mesh(x, m, size=(3, 4), **kw), IMAGES, MESHES),
    "onto_mesh": (lambda x, m, **kw: tp.warp_mesh(x, dst=m, **kw), IMAGES, MESHES),
    "map_mesh": (
        lambda p, *m, **kw: tp.map_mesh(p + 1, *m, **kw),
        POINTS,
        MESHES,
        rand(B, 3, 4, 2),
    ),
    "mesh_loss": (
        lambda a, b, m, **kw: tp.photometric_loss(
            a, b, mesh=m, masked=True, reduction="none", **kw
        ),
        IMAGES,
        rand(B, 2, 3, 4),
        MESHES,
    ),
    "polygons": (
        lambda x, m, **kw: tp.rectify_lines(
            x, torch.cat([m[..., 0, :, :], m[..., 1, :, :].flip(-2)], -2), 3, max_width=9, **kw
        )[0],
        IMAGES,
        MESHES,
    ),
    "project_rays": (
        lambda r, k, d, **_: tp.project_rays(r, k, d),
        rand(B, 9, 3) + 1,
        CAMERAS,
        rand(B, 5) / 30,
    ),
    "cast_rays": (
        lambda *given, **kw: tp.cast_rays(*given, model="fisheye", **kw),
        POINTS,
        CAMERAS,
        rand(B, 4) / 300,
    ),
    "sweep": (
        lambda x, c, d, **kw: tp.sweep(x, tp.camera_to_camera(*c.unbind(-3), **kw), d),
        IMAGES,
        POSED,
        DEPTHS,
    ),
    "cost_volume": (
        lambda *given, **_: tp.cost_volume(*given, kind="variance"),
        rand(B, 2, 3, 4),
        VIEWS,
        POSED,
        DEPTHS[..., :1, :1].clone(),
    ),
    "lift": (lambda *given, **kw: tp.lift(*given, (2, 2, 3), **kw), VIEWS, POSED, CUBOIDS + 1),
    "LearnableMesh": (lambda p, **_: p[..., :3, None, :] * BENT(), POINTS),
    "paste": (tp.paste, rand(B, 2, 3, 4), IMAGES, IN_IMAGE),
    "QuadToQuad": (lambda p, **_: QUAD_MAP(p), POINTS),
    "CuboidToCube": (lambda p, **_: CUBE_MAP(p), rand(B, 2, 3)),
    "QuadToQuad.warp": (lambda x, **_: QUAD_MAP.warp(x), IMAGES),
    "Pinned": (lambda p, **kw: tp.map_points(p, PINNED(), RIGID(), **kw), POINTS),
    "Rectify": (lambda x, q, **_: RECTIFY(x, q), IMAGES, IN_IMAGE),
    "RandomPerspective": (lambda x, **_: AUGMENT(x), IMAGES),
}
