"""Templates and images, as each level of the search sees them.

A *homography* here takes the template, as the square from -1 to 1, to the same coordinates of the
guess's parallelogram. Its *surround* is the image resampled through it, with a margin.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...arguments.conversion import unit_vertices
from ...backends import operators
from ...base.algebra import times
from ...base.motions import Motion
from ...base.pixels import from_pixels, view_matrices
from ...base.small_tensors import constant
from ...base.statistics import total
from ...geometry.matrices import quad_to_quad
from ...geometry.points import map_points, transform_points
from .grey import Resampled, may_read, mixed, separated
from .motions import free_unknowns, nearest_parallelogram, nearest_quads

# In pixels, these are the geometric mean sides of the coarsest and finest levels, and the longest
# side of any.
_THUMBNAIL, _FINEST, _LONGEST = 16, 512, 4096
SMALLEST = 8


def level_sizes(height: int, width: int) -> list[tuple[int, int]]:
    """The levels' sizes, from the thumbnail up.

    A small template repeats its size, to make three.
    """
    side = math.sqrt(height * width)
    finest = min(1, _FINEST / side, _LONGEST / max(height, width))
    halvings = max(0, round(math.log2(side * finest / _THUMBNAIL)))
    scales = [finest / 2**n for n in range(halvings, -1, -1)] + [finest] * (2 - halvings)
    return [(max(SMALLEST, round(height * s)), max(SMALLEST, round(width * s))) for s in scales]


class Views(NamedTuple):
    """One level's data for B templates with M homographies each. Images have K = B M items."""

    template: Resampled
    weights: Tensor  # the weights of the pixels that are compared, which add up to 1
    overlap: Tensor  # (B, M): the fraction of the template that lies on the image
    surrounds: Tensor  # There are K of these, or B if each template's homographies share one.
    which: Tensor | None  # (K,): the index of each homography's surround, if they are shared


def _each(images: Tensor, homographies: Tensor) -> Tensor:
    """An image for each template, repeated for each of its homographies."""
    return (
        images if homographies.shape[1] == 1 else images.repeat_interleave(homographies.shape[1], 0)
    )


def middles(images: Tensor, size: Sequence[int]) -> Tensor:
    top, left = ((outer - side) // 2 for outer, side in zip(images.shape[-2:], size))
    return images[..., top : top + size[0], left : left + size[1]]


class Pictures(NamedTuple):
    """All the templates and images of a call, as `with_presence` gives them."""

    templates: Tensor
    images: Tensor  # These are grey, unless there are `mixes`.
    mixes: Tensor | None  # for each template, the factors on an image's channels
    masked: bool  # whether the user gave the templates' weights
    may_wait: bool  # whether the search may wait for a device, to leave out work that no quad needs


class Scene:
    """B quads of one kind of `motion`.

    `own` indexes each quad's template, and `index` its image.
    """

    def __init__(
        self, pictures: Pictures, own: Tensor, index: Tensor, quads: Tensor, motion: Motion
    ) -> None:
        self.pictures, self.own, self.index = pictures, own, index
        self.quads, self.motion, self.size = quads, motion, tuple(pictures.templates.shape[2:])
        self.sizes = level_sizes(*self.size)
        self.free = free_unknowns(motion, self.size, quads.device)
        self.square = 2 * unit_vertices(4, 2, quads) - 1
        # Homographies are relative to the nearest parallelogram: the perspective of a rough quad is
        # mostly its error, and can put a horizon through the surround.
        self.flat = nearest_parallelogram(quads)[:, None]
        self.frame = quad_to_quad(self.square, self.flat, on_invalid="ignore")
        self.radius = self.flat.var(2, correction=0).sum(-1).sqrt()

    @cached_property
    def sides(self) -> Tensor:
        """``(B,)``: the geometric mean of each quad's sides, at the template's aspect ratio."""
        return self.radius[:, 0] * (2 * math.sqrt(math.prod(self.size)) / math.hypot(*self.size))

    def where(
        self,
        wanted: Tensor,
        work: Callable[..., Sequence[Tensor]],
        given: Sequence[Tensor],
        *others: Tensor,
    ) -> Sequence[Tensor]:
        """`given`, but with the results of ``work(scene, *given, *others)`` for the wanted quads.

        If the flags may be read, the work is done only for those quads.
        """
        if not may_read(wanted, self.pictures.may_wait):
            pairs = zip(work(self, *given, *others), given)
            return [a.where(wanted.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs]
        if not (count := int(wanted.sum())):
            return given
        if count == len(wanted):
            return work(self, *given, *others)
        own, index, quads = self.own[wanted], self.index[wanted], self.quads[wanted]
        part = Scene(self.pictures, own, index, quads, self.motion)
        results = work(part, *(t[wanted] for t in (*given, *others)))
        return [b.index_put((wanted,), a) for a, b in zip(results, given)]

    def homographies_of(self, quads: Tensor) -> Tensor:
        """The homographies of quads ``(B, M, 4, 2)``."""
        corners = map_points(quads, self.flat, self.square, on_invalid="ignore")
        return quad_to_quad(self.square, corners, on_invalid="mask").float()

    def gap(self, n: int, corners: Tensor, others: Tensor) -> Tensor:
        """``(B, M)``: the largest distance between corresponding corners, in pixels of level n."""
        apart = (corners - others).norm(dim=-1).amax(-1) / self.radius
        return apart * (math.hypot(*self.sizes[n]) / 2)

    def corners(self, homographies: Tensor) -> Tensor:
        return transform_points(times(self.frame, homographies.to(self.frame.dtype)), self.square)

    def found(self, homographies: Tensor) -> Tensor:
        """The final quads, for one homography of each template."""
        return nearest_quads(self.corners(homographies)[:, 0], self.motion, self.size)

    def surrounds(self, homographies: Tensor, size: tuple[int, int], margin: float) -> Resampled:
        """The image round each homography at a level's resolution, with weights for where it
        exists.
        """
        padded = tuple(side + 2 * math.ceil(side * margin) for side in size)
        matrices = times(
            times(self.frame, homographies.to(self.frame.dtype)),
            from_pixels(padded, size, self.frame),
        )
        index = _each(self.index, homographies)
        cut, inside = operators.sample(
            self.pictures.images,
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
        if self.pictures.mixes is not None:
            cut = mixed(cut, _each(self.pictures.mixes[self.own], homographies))
        values, present = separated(cut, patch_holes=True)
        return Resampled(
            values, inside[:, 0].float() if present is None else inside[:, 0] * present
        )

    def template(self, size: tuple[int, int]) -> Resampled:
        if size == self.size:
            both = self.pictures.templates[self.own]
        else:
            y, x = (whole / side for whole, side in zip(self.size, size))
            rows = (x, 0, (x - 1) / 2), (0, y, (y - 1) / 2), (0, 0, 1)
            matrix = constant(rows, self.frame.dtype, self.own.device)
            given = (
                self.pictures.templates,
                matrix.expand(len(self.own), 3, 3),
                self.own,
                None,
                None,
                None,
            )
            both = operators.sample(*given, size, padding="border", antialias=True).out
        return separated(both, patch_holes=not self.pictures.masked)

    def views(
        self, homographies: Tensor, local: Tensor, size: tuple[int, int], margin: float
    ) -> Views:
        """The data for a descent in the surrounds of `homographies`.

        It starts from the `local` homographies, which are relative to those, and may share one
        surround.
        """
        grey, mask = self.template(size)
        cut, present = self.surrounds(homographies, size, margin)
        assert present is not None
        which = None
        # Each starts from the middle of its own surround.
        if local.shape[1] == homographies.shape[1]:
            weights = middles(present, size)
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
        return Views(template, weights / shown.clamp(min=1e-12), overlap, cut, which)
