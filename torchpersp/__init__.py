"""Differentiable perspective mappings for PyTorch.

The names in `__all__`, here and in `nn`, `plot` and `transforms`, are the public API. Other modules
are internal.
"""

from importlib import import_module
from types import ModuleType

from . import nn, plot
from ._moved import keep_former_names as _keep_former_names
from ._version import __version__
from .arguments.mistakes import as_given
from .arguments.validation import InvalidVerticesError
from .backends.selection import available_backends, use_backend
from .estimation.alignment import Alignment, align
from .estimation.cameras import Pose, aspect_ratio, plane_pose, plane_to_image
from .estimation.fitting import fit, fit_cuboid
from .estimation.refinement import Refined, refine
from .estimation.robust import RobustFit, robust_fit
from .geometry.boxes import box_from_quad, cuboid_from_box, quad_from_box
from .geometry.eyepoint import Eyepoint, eyepoint
from .geometry.frustum import (
    camera_viewport,
    cube_to_frustum,
    frustum_projection,
    frustum_to_cube,
    frustum_vertices,
)
from .geometry.lenses import cast_rays, project_rays
from .geometry.matrices import (
    cube_to_cuboid,
    cuboid_to_cube,
    cuboid_to_cuboid,
    hypercube_to_hypercuboid,
    hypercuboid_to_hypercube,
    hypercuboid_to_hypercuboid,
    invert,
    quad_to_quad,
    quad_to_square,
    resize_matrix,
    square_to_quad,
)
from .geometry.meshes import lattice, map_mesh
from .geometry.overlap import corner_distance, cuboid_iou, cuboid_volume, quad_area, quad_iou
from .geometry.points import map_points, transform_hyperplanes, transform_points, transform_quadrics
from .geometry.projections import camera_to_camera
from .geometry.suppression import cuboid_nms, quad_nms
from .geometry.vertices import is_valid, natural_size, order_quad, outline
from .imaging.canvas import enclosing_canvas
from .imaging.compositing import paste
from .imaging.correlation import correlate
from .imaging.cropping import rectify
from .imaging.grids import sample, sampling_grid
from .imaging.losses import photometric_loss
from .imaging.mesh_warping import warp_mesh
from .imaging.text_lines import rectify_lines
from .imaging.views import cost_volume, lift, sweep
from .imaging.warping import warp, warp_perspective
from .learning.keep_valid import keep_valid
from .learning.parameters import decode_vertices, encode_vertices

__all__ = [
    "Alignment",
    "Eyepoint",
    "InvalidVerticesError",
    "Pose",
    "Refined",
    "RobustFit",
    "__version__",
    "align",
    "as_given",
    "aspect_ratio",
    "available_backends",
    "box_from_quad",
    "camera_to_camera",
    "camera_viewport",
    "cast_rays",
    "corner_distance",
    "correlate",
    "cost_volume",
    "cube_to_cuboid",
    "cube_to_frustum",
    "cuboid_from_box",
    "cuboid_iou",
    "cuboid_nms",
    "cuboid_to_cube",
    "cuboid_to_cuboid",
    "cuboid_volume",
    "decode_vertices",
    "enclosing_canvas",
    "encode_vertices",
    "eyepoint",
    "fit",
    "fit_cuboid",
    "frustum_projection",
    "frustum_to_cube",
    "frustum_vertices",
    "hypercube_to_hypercuboid",
    "hypercuboid_to_hypercube",
    "hypercuboid_to_hypercuboid",
    "invert",
    "is_valid",
    "keep_valid",
    "lattice",
    "lift",
    "map_mesh",
    "map_points",
    "natural_size",
    "nn",
    "order_quad",
    "outline",
    "paste",
    "photometric_loss",
    "plane_pose",
    "plane_to_image",
    "plot",
    "project_rays",
    "quad_area",
    "quad_from_box",
    "quad_iou",
    "quad_nms",
    "quad_to_quad",
    "quad_to_square",
    "rectify",
    "rectify_lines",
    "refine",
    "resize_matrix",
    "robust_fit",
    "sample",
    "sampling_grid",
    "square_to_quad",
    "sweep",
    "transform_hyperplanes",
    "transform_points",
    "transform_quadrics",
    "use_backend",
    "warp",
    "warp_mesh",
    "warp_perspective",
]

_keep_former_names()


def __getattr__(name: str) -> ModuleType:
    """`transforms` imports torchvision, so it waits until it is asked for."""
    if name != "transforms":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(".transforms", __name__)
