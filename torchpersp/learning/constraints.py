"""Vertices from free parameters, under a kind of motion, pinned corners and an image's bounds."""

import operator
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..arguments.conversion import check_choice
from ..arguments.sizes import Size, as_size
from ..arguments.validation import enforce, or_else
from ..backends import operators
from ..base.batches import broadcast
from ..base.motions import MOTIONS, Motion
from ..base.moves import moves_under
from ..base.small_tensors import constant
from ..geometry.vertices import is_valid
from .keep_valid import keep_valid
from .parameters import decode

_ROUNDING = 1e-5  # of an image's side
_FARTHEST = 1e6  # radii; it keeps the offsets finite


class Constraints(NamedTuple):
    """For shapes of `count` vertices in `d` dimensions."""

    count: int  # type: ignore[assignment]  # it hides the tuple's method
    d: int
    motion: Motion = "perspective"
    pinned: tuple[int, ...] = ()
    within: tuple[int, ...] | None = None

    def is_default(self) -> bool:
        return self.motion == "perspective" and not self.pinned and self.within is None

    def parameter_count(self) -> int:
        if not self.pinned and self.within is None:
            return max(_decode_places(self.motion, self.d)) + 1
        if self._takes_offsets():
            return 2 * (4 - len(self.pinned))
        return len(moves_under(self.motion, self.count, self.d, self._pinned_bits()).steps)

    def vertices(self, params: Tensor, base: Tensor) -> Tensor:
        """Valid for any finite `params`, and the base for zeros."""
        if not self.pinned and self.within is None:
            if self.motion != "perspective":
                params = _placed(params, _decode_places(self.motion, self.d))
            return decode(params, base, "ignore")
        if not self._takes_offsets():
            return self._moved(params, base)
        if self.pinned:
            free = [k for k in range(4) if k not in self.pinned]
            places = (2 * free.index(n // 2) + n % 2 if n // 2 in free else -1 for n in range(8))
            params = _placed(params, tuple(places))
        radius = (base - base.mean(-2, keepdim=True)).norm(dim=(-2, -1), keepdim=True) / 2
        offsets = params.clamp(-_FARTHEST, _FARTHEST).unflatten(-1, (4, 2))
        return keep_valid(
            base.addcmul(offsets, radius), base, within=self.within, on_invalid="ignore"
        )

    def rounded_inside(self, base: Tensor) -> Tensor:
        """Averaging can round a base that touches the outline to just outside it."""
        if self.within is None:
            return base
        sides = constant(self.within[::-1], base.dtype, base.device)
        inside = torch.minimum(base.clamp(min=-0.5), sides - 0.5)
        return inside.where((inside - base).abs() <= _ROUNDING * sides, base)

    def check_start(self, name: str, base: Tensor) -> None:
        if self.within is None:
            return
        far = constant(self.within[::-1], base.dtype, base.device) - 0.5
        outside = (
            f"{name}{{}} reaches outside within={self.within}, whose outline runs from -0.5 to "
            "each side less 0.5; check that it has the height before the width, or start inside"
        )
        enforce(((base >= -0.5) & (base <= far)).all(-1).all(-1), outside, True)

    def _takes_offsets(self) -> bool:
        """A quad in perspective has a degree of freedom for each coordinate."""
        return self.d == 2 and self.motion == "perspective"

    def _pinned_bits(self) -> int:
        return sum(1 << k for k in self.pinned)

    def _moved(self, params: Tensor, base: Tensor) -> Tensor:
        move = operators.move.prepare(
            broadcast(params=params.shape[:-1], base=base.shape[:-2]),
            (1, 2),
            motion=self.motion,
            pinned=self._pinned_bits(),
            within=self.within,
        )
        (vertices,) = move.run(params, base)
        # As in decode_vertices, the base stands in where rounding would do harm.
        keep = is_valid(vertices) & (params != 0).any(-1)
        return or_else(keep, vertices, base.detach() + (vertices - vertices.detach()))


def _placed(params: Tensor, places: tuple[int, ...]) -> Tensor:
    """The parameters at these places, and zeros for -1."""
    numbers = constant(tuple(n + 1 for n in places), torch.int64, params.device)
    return F.pad(params, (1, 0)).index_select(-1, numbers)


def _decode_places(motion: Motion, d: int) -> tuple[int, ...]:
    """For each parameter of `decode_vertices`, the motion's own that stands for it, or -1."""
    pairs = d * (d - 1) // 2
    if motion == "translation":
        places = [-1] * pairs + list(range(d))
    elif motion == "similarity":
        places = list(range(pairs + d)) + [pairs + d] * d
    else:
        places = list(range({"rigid": pairs + d, "affine": d * d + d}.get(motion, d * d + 2 * d)))
    return tuple(places + [-1] * (d * d + 2 * d - len(places)))


def _as_corners(pinned: Sequence[int] | Tensor | None, count: int) -> tuple[int, ...]:
    numbers = () if pinned is None else pinned.tolist() if hasattr(pinned, "tolist") else pinned
    try:
        corners = [k if isinstance(k, bool) else operator.index(k) for k in numbers]
    except TypeError:
        corners = [True]
    if any(isinstance(k, bool) or not -count <= k < count for k in corners):
        raise ValueError(
            f"pinned must list the numbers of corners, from 0 to {count - 1}, such as [0, 1]; "
            f"not {pinned!r}"
        )
    return tuple(sorted({k % count for k in corners}))


def as_constraints(
    name: str,
    base: Tensor,
    motion: Motion,
    pinned: Sequence[int] | Tensor | None,
    within: Size | None,
) -> Constraints:
    """What a user asked for, once it is seen to have a meaning for these vertices."""
    count, d = base.shape[-2:]
    check_choice("motion", motion, MOTIONS)
    if within is not None and count != 2**d:
        raise ValueError(
            f"within is for quads and cuboids, but {name} has shape {tuple(base.shape)}"
        )
    size = None if within is None else as_size("within", within, d)
    constraints = Constraints(count, d, motion, _as_corners(pinned, count), size)
    if constraints.parameter_count() == 0:
        raise ValueError(
            f"with motion={motion!r}, pinning corners {list(constraints.pinned)} leaves nothing to "
            "learn; pin fewer, or choose a freer motion"
        )
    constraints.check_start(name, base)
    return constraints
