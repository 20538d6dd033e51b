"""The modules that earlier releases had elsewhere. Pickles name them, and must keep loading."""

import sys
from collections import namedtuple

from .estimation import alignment, cameras, fitting, robust
from .geometry import eyepoint, overlap, suppression
from .imaging import pairing
from .learning import constraints, keep_valid, moves, parameters

_FORMER_NAMES = {
    alignment: "alignment",
    cameras: "geometry.cameras",
    constraints: "geometry.constraints",
    eyepoint: "geometry.construction",
    fitting: "geometry.fitting",
    keep_valid: "geometry.confinement",
    moves: "geometry.moves",
    parameters: "geometry.parameters",
    robust: "geometry.robust",
}


def keep_former_names() -> None:
    vars(overlap)["quad_nms"] = suppression.quad_nms
    # A pickled `Draw` holds one of these.
    vars(pairing)["Maps"] = namedtuple("Maps", "items valid batch name widths")
    for module, name in _FORMER_NAMES.items():
        former = f"{__package__}.{name}"
        sys.modules[former] = module
        # `torch.load` allows a class by the name that it gives, so that stays the one in the files.
        for value in vars(module).values():
            if isinstance(value, type) and value.__module__ == module.__name__:
                value.__module__ = former
