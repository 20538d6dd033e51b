"""The names under which files from earlier releases hold things that have since moved.

A file can name a result's class. A pickled module can also name a public function that it holds.
"""

import sys
from collections import namedtuple

from .estimation import alignment, cameras, fitting, robust
from .geometry import eyepoint, overlap, suppression
from .imaging import cropping, grids, pairing, text_lines, warping
from .learning import keep_valid, parameters

_FORMER_NAMES = {
    alignment: "alignment",
    cameras: "geometry.cameras",
    eyepoint: "geometry.construction",
    fitting: "geometry.fitting",
    keep_valid: "geometry.confinement",
    parameters: "geometry.parameters",
    robust: "geometry.robust",
}


def keep_former_names() -> None:
    for module, name in _FORMER_NAMES.items():
        sys.modules[f"{__package__}.{name}"] = module
    # `torch.load` allows a class by the name that it gives, so that stays the one in the files.
    for result in (alignment.Alignment, cameras.Pose, eyepoint.Eyepoint, robust.RobustFit):
        result.__module__ = f"{__package__}.{_FORMER_NAMES[sys.modules[result.__module__]]}"
    vars(overlap)["quad_nms"] = suppression.quad_nms
    vars(cropping)["rectify_lines"] = text_lines.rectify_lines
    vars(warping).update(sample=grids.sample, sampling_grid=grids.sampling_grid)
    vars(pairing)["Maps"] = namedtuple("Maps", "items valid batch name widths")  # inside a `Draw`
