"""The polynomial of a lens: a map of the plane, with its Jacobian, its folds and its inverse.

Both of OpenCV's models scale a point by a function of its squared radius s. For "brown" the point
is a ray's x / z and y / z; for "fisheye" its radius is the ray's angle from the axis.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.small_tensors import cached_when_eager

_TABLE_BITS = 10  # The radial part is tabulated at 2 to this power of angles.
_NEWTON_STEPS = 8  # Near a fold they converge only linearly.
_ROUNDINGS = 64  # An inverse may miss by this many rounding errors.


def _polynomial(coefficients: Sequence[Tensor], s: Tensor) -> tuple[Tensor, Tensor]:
    """1 + c[0] * s + c[1] * s * s + ..., and its derivative, by Horner's rule."""
    value, slope = coefficients[-1], coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * s + coefficient
        slope = slope * s + value
    return value * s + 1, slope


@cached_when_eager
def _radii(is_fisheye: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
    """At even steps of angle, from the axis to just short of the widest that a model can see."""
    shares = torch.arange(2**_TABLE_BITS, dtype=dtype, device=device) / 2**_TABLE_BITS
    return shares * math.pi if is_fisheye else (shares * (math.pi / 2)).tan()


class Distortion(NamedTuple):
    """Each coefficient is ``(..., 1)``, and points are an x and a y of shape ``(..., N)``."""

    is_fisheye: bool
    numerator: Sequence[Tensor]  # k1, k2, ...
    denominator: Sequence[Tensor] = ()  # k4, k5, k6
    tangential: Sequence[Tensor] = ()  # p1, p2
    prism: Sequence[Tensor] = ()  # s1 to s4

    def detach(self) -> "Distortion":
        return Distortion(self.is_fisheye, *[[c.detach() for c in group] for group in self[1:]])

    def _radial(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The factor, its derivative by s, and whether a greater radius stays the greater there."""
        factor, slope = _polynomial(self.numerator, s)
        if not self.denominator:
            return factor, slope, factor + 2 * s * slope > 0
        bottom, bottom_slope = _polynomial(self.denominator, s)
        factor = factor / bottom
        slope = (slope - factor * bottom_slope) / bottom
        return factor, slope, (factor + 2 * s * slope > 0) & (bottom > 0)

    def apply(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        s = x * x + y * y
        factor = self._radial(s)[0]
        if not self.tangential:
            return x * factor, y * factor
        p1, p2 = self.tangential
        factor = factor + 2 * (p1 * y + p2 * x)
        if self.prism:
            p2, p1 = p2 + self.prism[0] + self.prism[1] * s, p1 + self.prism[2] + self.prism[3] * s
        return x * factor + p2 * s, y * factor + p1 * s

    def _jacobian(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Of `apply`, row by row."""
        s = x * x + y * y
        factor, slope, _ = self._radial(s)
        by_x, by_y = 2 * slope * x, 2 * slope * y  # the factor's derivatives
        if not self.tangential:
            return factor + x * by_x, x * by_y, y * by_x, factor + y * by_y
        p1, p2 = (2 * p for p in self.tangential)
        factor, by_x, by_y = factor + p1 * y + p2 * x, by_x + p2, by_y + p1
        if self.prism:
            s1, s2, s3, s4 = self.prism
            p2, p1 = p2 + 2 * s1 + 4 * s2 * s, p1 + 2 * s3 + 4 * s4 * s
        return (
            factor + x * (by_x + p2),
            x * by_y + y * p2,
            y * by_x + x * p1,
            factor + y * (by_y + p1),
        )

    def _table(self) -> tuple[Tensor, Tensor, Tensor]:
        """Radii; what the radial part makes of them; and the first where it folds, ``(..., 1)``."""
        like = self.numerator[0]
        radii = _radii(self.is_fisheye, like.dtype, like.device)
        factor, _, rises = self._radial(radii * radii)
        # Beyond the last of these, the gradients of the polynomial could overflow.
        widest = math.pi if self.is_fisheye else torch.finfo(like.dtype).max ** (1 / 9)
        return radii, radii * factor, radii.where(~rises, widest).amin(-1, keepdim=True)

    def is_unfolded(self, x: Tensor, y: Tensor) -> Tensor:
        """Whether a point lies before the first fold. Beyond it, the image would show ghosts."""
        a, b, c, d = self._jacobian(x, y)
        is_tame = (a + d > 0) & (a + d < torch.finfo(x.dtype).max ** (1 / 7))  # for its gradients
        return (x * x + y * y < self._table()[2].square()) & (a * d > b * c) & is_tame

    def _newton_step(self, x: Tensor, y: Tensor, goal: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        (a, b, c, d), (u, v) = self._jacobian(x, y), self.apply(x, y)
        u, v, determinant = u - goal[0], v - goal[1], a * d - b * c
        return x - (d * u - b * v) / determinant, y - (a * v - c * u) / determinant

    def _undo_radial(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest point that the radial part alone takes there, by bisecting the table."""
        radii, images, fold = self._table()
        radius, place = (u * u + v * v).sqrt(), torch.zeros_like(u, dtype=torch.int64)
        images = images.where(radii < fold, torch.inf).expand(*radius.shape[:-1], -1)
        for bit in reversed(range(_TABLE_BITS)):
            place = place + 2**bit * (images.gather(-1, place + 2**bit) <= radius)
        scale = (radii[place] / radius).where(place > 0, 1)
        return u * scale, v * scale

    def _search(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's method, from a start that the table gives."""
        x, y = self._undo_radial(u, v)
        if self.tangential:  # Near a fold, even small terms move the solution far.
            (whole_u, whole_v), factor = self.apply(x, y), self._radial(x * x + y * y)[0]
            x, y = self._undo_radial(u - (whole_u - x * factor), v - (whole_v - y * factor))
        for _ in range(_NEWTON_STEPS):
            x, y = self._newton_step(x, y, (u, v))
        return x, y

    def invert(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The point before the first fold that `apply` takes there, and whether there is one."""
        fixed, goal = self.detach(), (u.detach(), v.detach())
        x, y = fixed._search(*goal)
        miss = sum((a - b).abs() for a, b in zip(fixed.apply(x, y), goal))
        allowed = _ROUNDINGS * torch.finfo(u.dtype).eps * (1 + goal[0].abs() + goal[1].abs())
        found = fixed.is_unfolded(x, y) & (miss <= allowed)
        x, y, u, v = (t.where(found, 0) for t in (x, y, u, v))
        for _ in range(2):  # From the solution, each step doubles the order of right derivatives.
            x, y = self._newton_step(x, y, (u, v))
        return x, y, found
