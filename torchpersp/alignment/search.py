"""Coarse to fine: many starts on a thumbnail, of which fewer go on to each finer level."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import operators
from ..backends.constants import NOISE, SETTLED
from ..backends.operators.descend import DescendOut, Describe
from ..backends.reference.descend import from_pixels, view_matrices
from ..backends.reference.features import standardised, total
from ..backends.tracing import constant
from ..geometry.algebra import identity, times
from ..geometry.arguments import unit_vertices
from ..geometry.matrices import quad_to_quad
from ..geometry.moves import Motion
from ..geometry.points import map_points, transform_points
from ..geometry.vertices import is_valid, shared_outline
from ..imaging.cropping import rectify
from .grey import Resampled, separated
from .motions import free_unknowns, nearest_parallelogram, nearest_quads

_THUMBNAIL, _FINEST, _LONGEST = 16, 512, 4096  # pixels: geometric mean sides, and the longest side
SMALLEST = 8


class _Stage(NamedTuple):
    steps: int
    damping: float  # of the first step
    decay: float  # of the damping, at each step
    margin: float  # of the surround, over the template's side
    survivors: int
    spare_steps: int = 0  # for a pose that has not settled


_STAGES = (
    _Stage(steps=8, damping=0.3, decay=0.6, margin=0.6, survivors=3),
    _Stage(steps=7, damping=0.003, decay=1.0, margin=0.15, survivors=1),
    _Stage(steps=5, damping=0.001, decay=1.0, margin=0.06, survivors=1),
    _Stage(steps=2, damping=0.001, decay=1.0, margin=0.03, survivors=1, spare_steps=3),
)
# Evenly spread over [-1, 1]^6: a shift, and a linear map, for each extra start.
_SPREAD = tuple(tuple(2 * (k * p**0.5 % 1) - 1 for p in (2, 3, 5, 7, 11, 13)) for k in range(1, 15))


class Found(NamedTuple):
    """The best so far, for each of B templates."""

    poses: Tensor  # (B, 1, 3, 3), for `Search.found`
    score: Tensor | None = None  # only after the last level
    converged: Tensor | None = None


def level_sizes(height: int, width: int) -> list[tuple[int, int]]:
    """From the thumbnail up. A small template repeats its own size, to make three levels."""
    side = math.sqrt(height * width)
    finest = min(1, _FINEST / side, _LONGEST / max(height, width))
    halvings = max(0, round(math.log2(side * finest / _THUMBNAIL)))
    scales = [finest / 2**n for n in range(halvings, -1, -1)] + [finest] * (2 - halvings)
    return [(max(SMALLEST, round(height * s)), max(SMALLEST, round(width * s))) for s in scales]


class _Views(NamedTuple):
    """One level's data for B templates with M poses each. Images have K = B M items."""

    template: Resampled
    weights: Tensor  # of the pixels that are compared, adding up to 1
    overlap: Tensor  # (B, M): the share of the template that the image has
    surrounds: Tensor  # K of them, or B
    which: Tensor | None  # (K,): each pose's surround, if they are B


def _each(images: Tensor, poses: Tensor) -> Tensor:
    """An image for each template, repeated for each of its poses."""
    return images if poses.shape[1] == 1 else images.repeat_interleave(poses.shape[1], 0)


class Search:
    """B templates, and the images that `index` gives them, both as from `with_presence`.

    `masked` says that the user gave the templates' weights. The quads are of the kind of `motion`.
    """

    def __init__(
        self,
        templates: Tensor,
        masked: bool,
        images: Tensor,
        index: Tensor,
        quads: Tensor,
        motion: Motion,
    ) -> None:
        self.templates, self.masked, self.size = templates, masked, tuple(templates.shape[2:])
        self.images, self.index, self.quads, self.motion = images, index, quads, motion
        self.free = free_unknowns(motion, self.size, quads.device)
        self.square = 2 * unit_vertices(4, 2, quads) - 1
        # Poses are relative to the nearest parallelogram: the perspective of a rough quad is
        # mostly its error, and can put a horizon through the surround.
        self.flat = nearest_parallelogram(quads)[:, None]
        self.frame = quad_to_quad(self.square, self.flat, on_invalid="ignore")
        self.radius = self.flat.var(2, correction=0).sum(-1).sqrt()

    def _starts(self) -> Tensor:
        """The given quad, its parallelogram, and others round that."""
        spread = constant(((0,) * 6, *_SPREAD), self.quads.dtype, self.quads.device).view(-1, 3, 2)
        moves = 0.3 * spread[:, :1] + 0.2 * times(self.square, spread[:, 1:])
        others = nearest_quads(
            self.flat + moves * self.radius[..., None, None], self.motion, self.size
        )
        starts = torch.cat([self.quads[:, None], others], 1)
        corners = map_points(starts, self.flat, self.square, on_invalid="ignore")
        return quad_to_quad(self.square, corners, on_invalid="mask").float()

    def _corners(self, poses: Tensor) -> Tensor:
        return transform_points(times(self.frame, poses.to(self.frame.dtype)), self.square)

    def found(self, poses: Tensor) -> Tensor:
        """The quads of one pose a template."""
        return nearest_quads(self._corners(poses)[:, 0], self.motion, self.size)

    def _surrounds(self, poses: Tensor, size: tuple[int, int], margin: float) -> Resampled:
        """The image round each pose at a level's resolution, and where that exists."""
        padded = tuple(side + 2 * math.ceil(side * margin) for side in size)
        matrices = times(
            times(self.frame, poses.to(self.frame.dtype)), from_pixels(padded, size, self.frame)
        )
        index = _each(self.index, poses)
        cut, inside = operators.sample(
            self.images,
            matrices.flatten(0, 1),
            index,
            None,
            None,
            None,
            padded,
            padding="border",
            clip=True,
            antialias=True,
            masked=True,
        )
        assert inside is not None
        values, present = separated(cut, patch_holes=True)
        return Resampled(
            values, inside[:, 0].float() if present is None else inside[:, 0] * present
        )

    def _template(self, size: tuple[int, int]) -> Resampled:
        both = self.templates
        if size != self.size:
            frame = shared_outline(self.size, False, both.dtype, both.device)
            both = rectify(both, frame, size, antialias=True, padding="border", on_invalid="ignore")
        return separated(both, patch_holes=not self.masked)

    def _views(self, poses: Tensor, local: Tensor, size: tuple[int, int], margin: float) -> _Views:
        """Round `poses`, for a descent from `local` poses. Many of those may share one surround."""
        grey, mask = self._template(size)
        cut, present = self._surrounds(poses, size, margin)
        assert present is not None
        which = None
        if local.shape[1] == poses.shape[1]:  # each starts from the middle of its own
            top, left = ((outer - side) // 2 for outer, side in zip(cut.shape[1:], size))
            weights = present[:, top : top + size[0], left : left + size[1]]
        else:
            which = _each(torch.arange(len(cut), device=cut.device), local)
            matrices = view_matrices(local.flatten(0, 1), cut.shape[1:], size)
            seen = operators.sample(
                present[:, None], matrices, which, None, None, None, size, padding="border"
            )
            weights = seen.out[:, 0]
        template = Resampled(_each(grey, local), None if mask is None else _each(mask, local))
        whole: Tensor | int = size[0] * size[1]
        if template.weights is not None:
            weights, whole = weights * template.weights, total(template.weights)
        shown = total(weights)
        overlap = (shown / whole).view(local.shape[:2])
        return _Views(template, weights / shown.clamp(min=1e-12), overlap, cut, which)

    def _descend(
        self, n: int, stage: _Stage, views: _Views, local: Tensor, assess: bool
    ) -> DescendOut:
        grey, known = views.template.values, views.template.weights if self.masked else None
        describe: Describe = "plain"
        if n == 0:  # a thumbnail's broad shapes are what can be matched from afar
            smooth = operators.features(grey, known, sigma=NOISE).filtered
            templates, describe = standardised(smooth, views.weights), "standardised"
            surrounds = operators.features(views.surrounds, None, sigma=NOISE).filtered
        else:
            templates = operators.features(grey, known).filtered
            # Features of the whole surround serve every step. But they differ from the template's
            # near its edge, which biases the result if edge is much of what it has.
            if n >= 2 and (self.masked or min(grey.shape[1:]) < 48):
                surrounds, describe = views.surrounds, "contrast"
            else:
                surrounds = operators.features(views.surrounds, None).filtered
        return operators.descend(
            templates,
            views.weights,
            known,
            surrounds,
            views.which,
            local.flatten(0, 1),
            self.free,
            steps=stage.steps,
            damping=stage.damping,
            decay=stage.decay,
            describe=describe,
            assess=assess,
            spare_steps=stage.spare_steps,
        )

    def _best(self, poses: Tensor, match: Tensor, overlap: Tensor, count: int) -> Tensor:
        """The best few poses that differ. Of equal matches, that nearest the given quad is best."""
        corners = self._corners(poses)
        moved = (corners - self.quads[:, None]).norm(dim=-1).mean(-1) / self.radius
        merit = (-(1.02 - match).log() * overlap.sqrt() - moved / 2).nan_to_num(-9)
        merit = merit.where(is_valid(corners), -9)
        picks = [merit.argmax(1, keepdim=True)[..., None, None]]
        while len(picks) < count:
            gap = (corners - corners.take_along_dim(picks[-1], 1)).abs().amax((2, 3)) / self.radius
            merit = merit - 100 * (gap < 0.07)
            picks.append(merit.argmax(1, keepdim=True)[..., None, None])
        return poses.take_along_dim(torch.cat(picks, 1), 1)

    def levels(self) -> Iterator[Found]:
        """Work through the levels, and yield after each."""
        starts, sizes = self._starts(), level_sizes(*self.size)
        poses = still = identity(3, starts).expand(len(starts), 1, 3, 3)
        for n, size in enumerate(sizes):
            last = n == len(sizes) - 1
            stage = _STAGES[min(n, 3 if last else 2)]
            if n == 1:  # a thumbnail can be misled, as by an occluder, so start afresh too
                poses = torch.cat([poses, starts[:, :2]], 1)
            local = starts if n == 0 else still.expand_as(poses)
            views, too_many = (
                self._views(poses, local, size, stage.margin),
                local.shape[1] > stage.survivors,
            )
            out = self._descend(n, stage, views, local, assess=last or too_many)
            poses = times(poses, out.moved.view(local.shape))
            if too_many:
                assert out.match is not None and out.edge_match is not None
                # In a thumbnail broad shading matches too easily; edges must agree as well.
                match = (out.match + out.edge_match) / 2 if n == 0 else out.match
                poses = self._best(
                    poses, match.view(local.shape[:2]), views.overlap, stage.survivors
                )
            if not last:
                yield Found(poses[:, :1])
        assert out.match is not None and out.uncertainty is not None
        converged = (
            (out.match > 0.5)
            & (views.overlap[:, 0] > 0.3)
            & (out.uncertainty < 0.35)
            & (out.length < SETTLED)
        )
        plain = operators.descend(
            views.template.values,
            views.weights,
            None,
            views.surrounds,
            None,
            out.moved,
            None,
            steps=0,
        )
        yield Found(poses, plain.match, converged)
