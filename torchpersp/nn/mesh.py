"""A mesh that learns."""

import numpy as np
import torch
from torch import Tensor, nn

from ..arguments.conversion import TensorLike, as_geometry, check_meshes
from ..arguments.validation import enforce
from ..base.meshes import corners_of, sense_of
from ..learning.unfolding import has_room, unfolded
from .vertices import FixedVertices


def _as_mask(pinned: TensorLike | None, shape: torch.Size) -> Tensor:
    """For vertices of that shape, on the CPU."""
    given = np.array(
        [] if pinned is None else pinned.tolist() if isinstance(pinned, Tensor) else pinned
    )
    rows, columns = shape[-2:]
    mask, is_whole = np.zeros((rows, columns), bool), given.dtype.kind in "iu"
    try:
        if given.dtype == bool and given.ndim >= 2:
            mask = given
        elif is_whole and given.ndim == 2 and given.shape[1] == 2:
            mask[given[:, 0], given[:, 1]] = True
        elif given.size:
            raise ValueError
        return torch.tensor(np.broadcast_to(mask, shape), device="cpu")
    except (IndexError, ValueError):
        raise ValueError(
            f"pinned must be a bool mask of shape {(rows, columns)}, or a list of (row, column) "
            f"within that, but is {given.dtype} of shape {given.shape}"
        ) from None


class LearnableMesh(FixedVertices):
    """A mesh whose cells stay convex whatever the optimiser does. Calling the module returns it.

    Its one parameter, `params`, has the mesh's shape and starts at zero. It says where each vertex
    wants to go, in halves of the mesh's size; with Adam, start from a learning rate of 0.01.
    Where that would leave a corner of a cell under a fifth of its first area, the vertices there
    are held back, and the others go on. A vertex that was driven far into its neighbours can be
    slow to come back.

    Its state has the keys `base` (the initial mesh), `params`, `pinned` and `format_version`, which
    is 1. A state from a newer format is refused.

    Args:
        initial: ``(..., rows + 1, columns + 1, 2)``, with convex cells that all run the same way
            round. It is copied. A cast to half precision leaves it in float32.
        pinned: the vertices that never move: a bool mask ``(..., rows + 1, columns + 1)``, or a
            list of ``(row, column)``.

    Example:
        >>> mesh = tp.nn.LearnableMesh(tp.lattice((60, 80), (3, 4)), pinned=[(0, 0), (-1, -1)])
        >>> torch.equal(mesh(), tp.lattice((60, 80), (3, 4)))
        True
    """

    pinned: Tensor

    def __init__(self, initial: TensorLike, *, pinned: TensorLike | None = None) -> None:
        super().__init__(initial, "initial")
        self._initial_pins = _as_mask(pinned, self.base.shape[:-1])
        self.register_buffer("pinned", self._initial_pins.to(self.base.device, copy=True))
        self.params = nn.Parameter(torch.zeros_like(self.base))

    def _check(self, name: str, base: Tensor) -> None:
        check_meshes(**{name: base})
        sense, cell = sense_of(corners_of(base)), f"the cell whose first vertex is {name}{{}}"
        usual = sense.sum((-2, -1), keepdim=True).sign()
        enforce(sense * usual > 0, cell + " is not finite, not convex, or folded over; mend it")
        enforce(has_room(base), cell + f" is too thin for {base.dtype}; widen it, or use float64")

    def reset_parameters(self) -> None:
        """Go back to the mesh that the module was made with, as after ``to_empty``."""
        super().reset_parameters()
        self.pinned.copy_(self._initial_pins)

    def forward(self) -> Tensor:
        # DistributedDataParallel rewrites buffers in every call, so autograd must keep none.
        pinned = self.pinned != 0
        params, base = as_geometry(params=self.params, base=self.base)
        return unfolded(params, base, pinned)
