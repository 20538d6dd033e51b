"""Each operator's declaration, in a module of its name. Its reference documents its arguments."""

from .assess import assess
from .consensus import consensus
from .correlate import correlate
from .coverage import coverage
from .decode import decode
from .descend import descend
from .encode import encode
from .features import features
from .fit import fit
from .invert import invert
from .jitter import jitter
from .keep_valid import keep_valid
from .lines import lines
from .measurable import measurable
from .move import move
from .overlap import overlap
from .paste import paste
from .photometric import photometric
from .pose import pose
from .project import project
from .reduce_views import reduce_views
from .refine import refine
from .sample import sample
from .shortfall import shortfall
from .solve import solve
from .suppress import suppress
from .transfer import transfer
from .visible import visible

__all__ = [
    "assess",
    "consensus",
    "correlate",
    "coverage",
    "decode",
    "descend",
    "encode",
    "features",
    "fit",
    "invert",
    "jitter",
    "keep_valid",
    "lines",
    "measurable",
    "move",
    "overlap",
    "paste",
    "photometric",
    "pose",
    "project",
    "reduce_views",
    "refine",
    "sample",
    "shortfall",
    "solve",
    "suppress",
    "transfer",
    "visible",
]
