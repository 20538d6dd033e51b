"""Each operator's declaration, in a module of its name. Its reference documents its arguments."""

from .coverage import coverage
from .decode import decode
from .descend import descend
from .features import features
from .invert import invert
from .jitter import jitter
from .keep_valid import keep_valid
from .lines import lines
from .paste import paste
from .photometric import photometric
from .premultiply import premultiply
from .project import project
from .sample import sample
from .solve import solve

__all__ = [
    "coverage",
    "decode",
    "descend",
    "features",
    "invert",
    "jitter",
    "keep_valid",
    "lines",
    "paste",
    "photometric",
    "premultiply",
    "project",
    "sample",
    "solve",
]
