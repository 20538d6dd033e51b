"""Where each pixel of a strip looks in the image. A kernel takes one `Map` as a constant.

A *spot* is one position: a whole origin, a float32 offset from it, and whatever else its map wants
to keep. A *footprint* is the Jacobian there, as a vector for each *side*, and then their lengths.
*Pulls* are the loss's derivatives by the position, and by each side. Every map has these functions:

- `start` works out once what the pixels of a strip share, and returns that as the *strip*;
- `spot` gives the spot of one of its rows, and whether that is in front of the horizon;
- `footprint` gives that spot's footprint;
- `no_sums`, `pull` for each row, and `store` take the pulls back to the map's own numbers.
"""

import hashlib
from functools import cached_property
from types import ModuleType

from torch import Tensor

from ....steps import Staging
from ... import launchers
from ...core.common import Strided
from . import grid, matrix, mesh


class Map:
    def __init__(self, module: ModuleType) -> None:
        self.start, self.spot, self.footprint = module.start, module.spot, module.footprint
        self.no_sums, self.pull, self.store = module.no_sums, module.pull, module.store
        self.is_matrix, self.name = module is matrix, module.__name__.rpartition(".")[2]

    @cached_property
    def cache_key(self) -> str:
        """Triton finds a kernel's binary by this key, so it must change with the source."""
        keys = "".join(getattr(value, "cache_key", "") for value in vars(self).values())
        return f"{self.name}_{hashlib.sha256(keys.encode()).hexdigest()[:16]}"

    def __repr__(self) -> str:
        return self.cache_key


_MAPS = {kind.name: kind for kind in map(Map, (matrix, grid, mesh))}


def map_arguments(kind: str, mapping: Tensor) -> launchers.Arguments:
    """A kernel's arguments for a map.

    A grid's strides are ordered as an image's. A mesh's are followed by its numbers of cells.
    """
    strides = mapping.stride()
    if kind == "grid":
        strides = strides[0], *strides[:0:-1]
    elif kind == "mesh":
        strides = *strides, mapping.shape[2] - 1, mapping.shape[1] - 1
    return {"mapping": Strided(mapping, strides), "MAP": _MAPS[kind]}


def map_sums(
    kind: str, gradient: Tensor | None, staging: Staging, parts: int, groups: int
) -> Tensor:
    """The tensor that a kernel writes a map's gradient to, given an item's warps and channel
    groups.
    """
    if kind == "mesh" and gradient is not None:
        return staging.added_to(gradient, gradient.dtype)
    return staging.in_parts(gradient, groups if kind == "grid" else parts)
