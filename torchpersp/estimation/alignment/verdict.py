"""Whether a match has converged. Every route to a match ends here.

A match must beat chance, beat its rivals, and fix the corners. It can show that in two ways:

- By the directions of its gradients. Every pixel then has one vote, so a strong frame that stands
  still cannot outvote a faint scene.
- By the gradients themselves, where a few details would be outvoted by noise. These cannot
  overrule a rival that the directions have found.

A match that is good but unsettled, or that has a better rival, is moved and judged again.
Homographies are ``(K, 1, 3, 3)``, as in scene.py.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...base.algebra import identity, times
from ...base.small_tensors import constant
from ...geometry.matrices import inverse
from ...geometry.vertices import outline_like
from .accuracy import accuracy_of
from .fields import Kind, field_of
from .rivals import as_good, contest, is_repeat, surface_of
from .scene import SMALLEST, Scene, middles

# These are sides of the fields in pixels, as geometric means.
_LEAST_SIDE, _MOST_SURROUND = 64, 448
_MOST_SIDE = {"directions": 128, "edges": 160, "gradients": 256}

# These are correlations: of a rival that matters; of two pictures from one kind of sensor; of a
# close match; and of gradients that can be believed where the directions are in doubt.
_NOTABLE, _ALIKE, _CLOSE, _VERY_CLOSE = 0.15, 0.5, 0.7, 0.85
_SIGNED: tuple[Kind, ...] = "gradients", "directions"

# To beat chance, this many cells of pixels must agree; or fewer, with this much log-likelihood.
_MANY_CELLS, _LEAST_EVIDENCE = 40, 20
_UNKNOWNS = {"translation": 2, "rigid": 3, "similarity": 4, "affine": 6, "perspective": 8}
# A match of many cells, and a real rival, exceed this many standard deviations of all the shifts.
_LEAST_Z, _REAL_RIVAL = 7.5, 9

# Twice a corner's standard error may be this many of the image's pixels, this many of the
# template's, or this fraction of the quad's size. The last fraction is for two kinds of sensor.
_PIXELS, _TEMPLATE_PIXELS, _SHARE, _SHARE_IF_UNLIKE = 3.0, 1.5, 0.01, 0.07
# A match has settled if the top of its peak is within this many pixels plus this many standard
# errors.
_SETTLED, _SETTLED_ERRORS = 0.2, 3
# A match is moved at most this often, and must improve by this factor to replace another.
_MOVES, _GAIN = 3, 1.1

# A descent is beyond doubt if it has this correlation, rests on this fraction and this number of
# pixels with detail, and has less uncertainty than this, in the template's pixels.
_SURE_MATCH, _SURE_SHARE, _SURE_PIXELS, _SURE_UNCERTAINTY = 0.55, 0.3, 1000, 0.15


class _Look(NamedTuple):
    """What one kind of field says about K matches."""

    converged: Tensor
    # the homography of a rival that wins, or else of the top of the match's own peak
    onward: Tensor
    moves: Tensor  # whether the match should move there
    fit: Tensor  # the correlation
    rival: Tensor  # the correlation of the best rival if that is beyond chance, or else 0
    deviation: Tensor  # the corners' standard error; infinite unless it beats chance and its rivals
    is_unlike: Tensor  # whether the pictures are taken to come from two kinds of sensor


def is_beyond_doubt(match: Tensor, share: Tensor, pixels: int, uncertainty: Tensor) -> Tensor:
    """Whether a descent from a guess has passed the tests so well that they need not be made.

    Its local contrast matches closely, over a large `share` of the template, so no rival can be
    much better. The search itself must rule out equal ones.
    """
    is_broad = share > max(_SURE_SHARE, _SURE_PIXELS / pixels)
    return (match > _SURE_MATCH) & is_broad & (uncertainty < _SURE_UNCERTAINTY)


def _either(first: Tensor, homographies: Tensor, others: Tensor) -> Tensor:
    return homographies.where(first.view(-1, 1, 1, 1), others)


@dataclass(frozen=True)
class Judge:
    is_guessed: bool  # whether the scene's quads are the user's guesses
    # If true, the contrast may be inverted. The scene then has one quad, and may be read.
    by_edges: bool

    def __call__(self, scene: Scene, homographies: Tensor, converged: Tensor) -> Sequence[Tensor]:
        """The homographies, some of them improved, and whether each has converged.

        Those that come with `converged` already true are left as they are.
        """
        first = partial(self._judged, moves_left=_MOVES)
        return scene.where(
            ~converged, first, (homographies, converged), homographies[:, 0, 0, 0], homographies
        )

    def _judged(
        self,
        scene: Scene,
        best: Tensor,
        _: Tensor,
        best_fit: Tensor,
        homographies: Tensor,
        moves_left: int,
    ) -> Sequence[Tensor]:
        """Judge the homographies, and move them if that may help.

        After a move, they replace the `best` only if they converge or match better.
        """
        votes = self._votes(scene, homographies)
        state = scene.where(
            ~votes.converged, self._by_gradients, votes[:3], *votes[3:], homographies
        )
        if moves_left == _MOVES and (
            self.is_guessed or scene.size == scene.pictures.images.shape[2:]
        ):
            is_poor = (votes.fit < _CLOSE) & ~(votes.converged & votes.is_unlike)
            state = scene.where(is_poor, self._against_start, state, votes.fit)
        (converged, onward, moves), fit = state, votes.fit
        if moves_left < _MOVES:
            best = _either(converged, onward, _either(fit > _GAIN * best_fit, homographies, best))
            fit = torch.maximum(fit, best_fit)
        if not moves_left:
            return best, converged
        again = partial(self._judged, moves_left=moves_left - 1)
        return scene.where(~converged & moves, again, (best, converged), fit, onward)

    def _votes(self, scene: Scene, homographies: Tensor) -> _Look:
        if not self.by_edges:
            return self._look(scene, homographies, "directions")
        is_alike = any(self._fit(scene, homographies, kind) > _ALIKE for kind in _SIGNED)
        return self._look(scene, homographies, "edges", not is_alike)

    def _fit(self, scene: Scene, homographies: Tensor, kind: Kind) -> Tensor:
        ours, theirs = self._fields(scene, homographies, kind, _MOST_SIDE["directions"])
        both = ours[:, :2] * theirs[:, 2:], theirs[:, :2] * ours[:, 2:]
        return F.cosine_similarity(both[0].flatten(), both[1].flatten(), 0)

    def _by_gradients(self, scene: Scene, *state: Tensor) -> Sequence[Tensor]:
        votes, look = _Look(*state[:-1]), self._look(scene, state[-1], "gradients")
        # A rival that the directions see, and the gradients do not, is a second and fainter motion.
        usual = (look.rival / look.fit + 0.3).clamp(min=0.5) * votes.fit
        is_alone = votes.rival <= usual.clamp(min=_NOTABLE)
        is_believed = (look.fit > _VERY_CLOSE) & is_alone | (look.fit > _ALIKE) & (
            votes.fit > _CLOSE
        )
        leads = is_believed & (look.converged | (look.deviation <= votes.deviation))
        onward = _either(leads, look.onward, votes.onward)
        return is_believed & look.converged, onward, look.moves.where(leads, votes.moves)

    def _against_start(self, scene: Scene, *state: Tensor) -> Sequence[Tensor]:
        """Count shifts of the guess as rivals too; or with no guess, shifts of the unmoved
        template.

        A search may bend its quad to fit two things in part, and then no shift of that quad is
        good.
        """
        converged, onward, moves, fit = state
        quads = scene.quads if self.is_guessed else outline_like(scene.size, scene.quads)[None]
        start = self._votes(scene, scene.homographies_of(quads[:, None]))
        is_better = start.moves & (start.rival > (_GAIN * fit).clamp(min=_NOTABLE))
        return converged & ~is_better, _either(is_better, start.onward, onward), moves | is_better

    def _fields(
        self, scene: Scene, homographies: Tensor, kind: Kind, most: int, is_wide: bool = False
    ) -> Sequence[Tensor]:
        """The fields of the template and of the image.

        With `is_wide`, the image's shows all that it can.
        """
        side, margin = math.sqrt(math.prod(scene.size)), 0.0
        if self.by_edges:  # The fields need be no finer than the image.
            wanted = min(side, float(scene.sides))
        else:
            wanted = side if scene.pictures.masked and kind == "gradients" else side / 2
        wanted = min(side, max(_LEAST_SIDE, min(wanted, most)))
        height, width = (max(SMALLEST, round(wanted / side * length)) for length in scene.size)
        if is_wide:
            reach = max(scene.pictures.images.shape[2:]) / float(scene.sides) - 1.25
            margin = max(0, min(reach, (_MOST_SURROUND / wanted - 1) / 2))
        views = (
            scene.template((height, width)),
            scene.surrounds(homographies, (height, width), margin),
        )
        return [field_of(view, kind, wanted) for view in views]

    def _look(
        self, scene: Scene, homographies: Tensor, kind: Kind, is_unlike: bool = False
    ) -> _Look:
        ours, theirs = self._fields(
            scene, homographies, kind, _MOST_SIDE[kind], is_wide=not self.is_guessed
        )
        view, (height, width) = middles(theirs, ours.shape[2:]), (n + 2 for n in ours.shape[2:])
        halves = constant((width / 2, height / 2), homographies.dtype, homographies.device)
        guess = repeats = None
        if self.is_guessed:
            centre = inverse(homographies[:, 0])[..., 2]
            guess, repeats = centre[:, :2] / centre[:, 2:] * halves, is_repeat(ours, view)
        surface = surface_of(ours, theirs)
        fit, (wins, loses, best, shift) = surface.own, contest(surface, guess, repeats, kind)
        if not self.is_guessed and scene.motion != "translation" and wins & (fit > _ALIKE):
            upside_down = surface_of(ours, view, half_turn=1 if kind == "edges" else -1)
            wins = upside_down.rivals.amax(1) < as_good(fit, kind)

        accuracy = accuracy_of(ours, view, scene.free, is_unlike)
        samples = torch.minimum(accuracy.cells, surface.deviation**-2)
        evidence = (_UNKNOWNS[scene.motion] - 2 * samples) * (1.01 - fit * fit).log()
        is_broad = (accuracy.cells > _MANY_CELLS) & (
            fit > (_LEAST_Z * surface.deviation).clamp(max=_ALIKE)
        )
        beats_chance = is_broad | (fit > _CLOSE) & (evidence > _LEAST_EVIDENCE)

        pixel = scene.sides / math.sqrt(height * width)
        share = _TEMPLATE_PIXELS / math.sqrt(math.prod(scene.size))
        allowed = (scene.sides * max(share, _SHARE_IF_UNLIKE if is_unlike else _SHARE)).clamp(
            min=_PIXELS
        )
        bias, deviation = accuracy.bias * pixel, accuracy.deviation * pixel
        deviation = deviation.where(wins & beats_chance, torch.inf)
        # No map fits a large real picture exactly, so a search may rightly stop a little off the
        # peak.
        slack = allowed - _PIXELS if self.by_edges else 0
        is_settled = bias < _SETTLED + _SETTLED_ERRORS * pixel * accuracy.scatter + slack

        rival = best * (best > (_REAL_RIVAL * surface.deviation).clamp(max=_CLOSE))
        jumps, climbs = loses & (rival > 0), 2 * deviation < torch.maximum(allowed, bias)
        # The shift becomes the last column of a matrix.
        jump = F.pad((shift / halves)[..., None], (2, 0, 0, 1))
        climb = F.pad(accuracy.change.where(climbs[:, None], 0), (0, 1)).view(-1, 3, 3)
        onward = times(
            homographies, identity(3, homographies) + _either(jumps, jump[:, None], climb[:, None])
        )
        converged = is_settled & (torch.hypot(bias, 2 * deviation) < allowed)
        return _Look(
            converged,
            onward,
            jumps | climbs,
            fit,
            rival,
            deviation,
            torch.full_like(wins, is_unlike),
        )
