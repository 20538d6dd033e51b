"""Robust second-order descent on the difference between templates and views of an image.

Positions run from -1 to 1 across a template. A *homography* is a matrix from there to the same
coordinates of a *surround*: a piece of the image, already rectified at the template's resolution.
Each step multiplies the homography by I + X, where X holds eight unknowns. The Jacobian uses the
mean of the template's and the view's gradients, which makes the step second order at the price of a
Gauss-Newton one (efficient second-order minimisation).
"""

import math
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from ...base.algebra import chained
from ...base.constants import (
    LEAST_MISFIT,
    LEAST_NOISE,
    LEAST_PATCH,
    LEAST_STIFFNESS,
    LONGEST_STEP,
    MOST_PATCH,
    OUTLIER_MISFIT,
    OVERSHOOT,
    PATCHES_ACROSS,
    PERSPECTIVE_BRAKE,
    SETTLED,
)
from ...base.pixels import view_matrices
from ...base.small_tensors import constant
from ...base.statistics import correlation, slopes_of, standardised, total
from ...base.tracing import widened
from .features import blur, local_contrast
from .sample import sample

_POWERS = [(i, j) for i in range(5) for j in range(5 - i)]
# How the unknowns move a point along x, and along y. Each term is (unknown, sign, power of x, power
# of y).
_MOTION = (
    ((0, 1, 1, 0), (1, 1, 0, 1), (2, 1, 0, 0), (6, -1, 2, 0), (7, -1, 1, 1)),
    ((3, 1, 1, 0), (4, 1, 0, 1), (5, 1, 0, 0), (6, -1, 1, 1), (7, -1, 0, 2)),
)


def _tables() -> tuple[tuple[tuple[int, ...], ...], ...]:
    """Tables from moments to the Hessian (45, 64) and the gradient (30, 8); and the corners'
    motion.

    Every entry of the normal equations is a sum of gradients times a monomial in x and y, so they
    follow from a few moments, and no Jacobian is ever stored.
    """
    hessian, gradient, corners = (
        [[0] * n for _ in range(m)] for m, n in ((45, 64), (30, 8), (8, 8))
    )
    for a, terms in enumerate(_MOTION):
        for m, sign, i, j in terms:
            gradient[15 * a + _POWERS.index((i, j))][m] = sign
            for corner, (x, y) in enumerate(product((-1, 1), repeat=2)):
                corners[2 * corner + a][m] = sign * x**i * y**j
            for b, others in enumerate(_MOTION):
                for n, other, k, p in others:
                    hessian[15 * (a + b) + _POWERS.index((i + k, j + p))][8 * m + n] += sign * other
    return tuple(tuple(map(tuple, table)) for table in (hessian, gradient, corners))


_TABLES = _tables()


def _inner(images: Tensor) -> Tensor:
    """The pixels that have central differences."""
    return images[..., 1:-1, 1:-1]


class _Level:
    """The descent at one resolution."""

    def __init__(self, templates: Tensor, weights: Tensor, free: Tensor | None) -> None:
        self.templates, self.weights, self.free = templates, weights, free
        like, (height, width) = (templates.dtype, templates.device), templates.shape[1:]
        inner = {n: torch.arange(1, n - 1, dtype=like[0], device=like[1]) for n in (width, height)}
        x, y = ((2 * inner[n] + 1) / n - 1 for n in (width, height))
        self.monomials = torch.stack([(x**i * y[:, None] ** j).flatten() for i, j in _POWERS], 1)
        hessian, gradient, corners = (constant(t, *like) for t in _TABLES)
        half = constant((width / 2, height / 2), *like)  # This many pixels make one unit.
        pairs = torch.stack([half[0] * half[0], half[0] * half[1], half[1] * half[1]])
        self.to_hessian = hessian * pairs.repeat_interleave(15)[:, None]
        self.to_gradient = gradient * half.repeat_interleave(15)[:, None]
        self.corner_motion = corners * half.repeat(4)[:, None]
        # This gives the corners' mean square motion.
        self.metric = chained(self.corner_motion.T, self.corner_motion) / 4
        extra = constant((1,) * 6 + (PERSPECTIVE_BRAKE,) * 2, *like)
        self.brake = self.metric * extra.diag().clamp(min=1)
        self.patch = min(MOST_PATCH, max(LEAST_PATCH, math.sqrt(height * width) / PATCHES_ACROSS))

    def _moments(self, *pairs: tuple[Tensor, Tensor]) -> Tensor:
        return torch.cat([chained((a * b).flatten(1), self.monomials) for a, b in pairs], 1)

    def _restricted(self, hessian: Tensor) -> Tensor:
        """The Hessian of the free unknowns, with a diagonal of similar size for the rest."""
        if self.free is None:
            return hessian
        others = torch.eye(8, dtype=hessian.dtype, device=hessian.device) - self.free
        return chained(self.free, hessian, self.free) + others * hessian[:, 2:3, 2:3].abs()

    def _inverse(self, hessian: Tensor) -> Tensor:
        inverse = torch.linalg.inv_ex(self._restricted(hessian)).inverse
        return inverse if self.free is None else chained(self.free, inverse, self.free)

    def step(self, views: Tensor, damping: float) -> tuple[Tensor, Tensor]:
        """The step X, and how far it would move a corner if it were not cut short."""
        residuals, weights = _inner(self.templates - views), _inner(self.weights)
        # A patch that matches much worse than the rest shows something else, so it loses weight.
        misfit = blur(residuals * residuals, self.patch)
        typical = OUTLIER_MISFIT * total(misfit * weights) + LEAST_MISFIT
        weights = weights / (1 + misfit / typical).square()
        dx, dy = slopes_of(self.templates + views)  # This is four times the mean gradient.
        wx, wy = dx * weights, dy * weights
        moments = self._moments((wx, dx), (wx, dy), (wy, dy))
        hessian = chained(moments, self.to_hessian).unflatten(1, (8, 8))
        gradient = 4 * chained(self._moments((wx, residuals), (wy, residuals)), self.to_gradient)
        stiffness = damping * (moments[:, 0] + moments[:, 30]) / 2 + LEAST_STIFFNESS
        inverse = self._inverse(hessian + stiffness[:, None, None] * self.brake)
        step = OVERSHOOT * chained(inverse, gradient[..., None]).squeeze(-1).nan_to_num(0, 0, 0)
        length = chained(step, self.corner_motion.T).unflatten(-1, (4, 2)).norm(dim=-1).amax(-1)
        step = step * (LONGEST_STEP / length.clamp(min=LONGEST_STEP))[:, None]
        return F.pad(step, (0, 1)).unflatten(-1, (3, 3)), length

    def edge_match(self, views: Tensor) -> Tensor:
        ours, theirs = (torch.cat(slopes_of(t), -1) for t in (self.templates, views))
        return correlation(ours, theirs, _inner(self.weights).repeat(1, 1, 2) / 2)

    def uncertainty(self, views: Tensor) -> Tensor:
        """The corners' expected error in pixels; infinite if some motion changes nothing.

        Only gradients that both images have can pin a corner down; each one's own noise cannot.
        """
        templates, weights = self.templates, self.weights
        (tx, ty), (vx, vy) = slopes_of(templates), slopes_of(views)
        tx, ty = tx * _inner(weights) / 4, ty * _inner(weights) / 4
        xx, xy, yx, yy = self._moments((tx, vx), (tx, vy), (ty, vx), (ty, vy)).chunk(4, 1)
        hessian = chained(torch.cat([xx, (xy + yx) / 2, yy], 1), self.to_hessian).unflatten(
            1, (8, 8)
        )
        noise = total((templates - views).square() * weights) + LEAST_NOISE
        spread = total(weights * weights) * total(self._inverse(hessian) * self.metric)
        definite = torch.linalg.cholesky_ex(self._restricted(hessian)).info == 0
        return (noise * spread).sqrt()[:, 0, 0].where(definite, torch.inf)


def descend(
    templates: Tensor,
    weights: Tensor,
    known: Tensor | None,
    surrounds: Tensor,
    index: Tensor | None,
    homographies: Tensor,
    free: Tensor | None,
    steps: int,
    damping: float,
    decay: float,
    describe: str,
    spare_steps: int,
) -> tuple[Tensor, ...]:
    """The homographies after some steps, and how many pixels the last would have moved a corner.

    Three more results follow, each ``(K,)``: the correlation of the final views with the templates,
    that of their gradients, and the corners' uncertainty.

    Args:
        templates: ``(K, h, w)``. All the reals are float32.
        weights: likewise; each item's add up to 1.
        known: likewise, or None: the weights for "contrast".
        surrounds: ``(S, H, W)``, whose central h by w pixels the identity shows.
        index: ``(K,)``, each item's surround; None if S is K and they pair off.
        homographies: ``(K, 3, 3)``.
        free: ``(8, 8)``, the orthogonal projection onto the unknowns that may change; None for all.
        steps: how many.
        damping: of the first.
        decay: the factor on the damping after each.
        describe: what makes a view comparable: "plain", "standardised" or "contrast".
        spare_steps: so many more, at most, for each homography until it has settled.
    """
    # A step magnifies rounding: in float32 its length would be 5e-6 off.
    dtype = homographies.dtype
    templates, weights, surrounds, homographies = map(
        widened, (templates, weights, surrounds, homographies)
    )
    known, free = (None if given is None else widened(given) for given in (known, free))
    level, size = _Level(templates, weights, free), templates.shape[1:]

    def views_from(homographies: Tensor) -> Tensor:
        matrices = view_matrices(homographies, surrounds.shape[1:], size)
        images = surrounds[:, None]
        views = sample(images, matrices, index, None, None, None, size, padding="border")[0][:, 0]
        if describe == "standardised":
            return standardised(views, weights)
        return local_contrast(views, known) if describe == "contrast" else views

    length = torch.zeros_like(homographies[:, 0, 0])
    for n in range(steps + spare_steps):
        moving = (length >= SETTLED) | (n < steps)
        change, latest = level.step(views_from(homographies), damping * decay**n)
        change, length = change.where(moving[:, None, None], 0), latest.where(moving, length)
        # This is nearer to the exponential, under which a rotation stays a rotation.
        if free is not None:
            change = change + chained(change, change) / 2
        homographies = homographies + chained(homographies, change)
    views = views_from(homographies)
    match = correlation(templates, views, weights)
    results = homographies, length, match, level.edge_match(views), level.uncertainty(views)
    return tuple(result.to(dtype) for result in results)
