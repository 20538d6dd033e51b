"""Coarse to fine: many starts on a thumbnail, of which fewer go on to each finer level."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...backends import operators
from ...backends.operators.descend import DescendOut, Describe
from ...base.algebra import times
from ...base.constants import NOISE, SETTLED
from ...base.small_tensors import constant
from ...base.statistics import correlation, standardised
from ...geometry.vertices import is_valid
from .blurs import equally_sharp
from .motions import nearest_quads
from .scene import Scene, Views, middles
from .verdict import Judge, is_beyond_doubt


class _Stage(NamedTuple):
    steps: int
    damping: float  # the damping of the first step
    decay: float  # the factor on the damping after each step
    margin: float  # the surround's margin, as a fraction of the template's side
    spare_steps: int = 0  # the further steps that a homography may take if it has not settled


_STAGES = (
    _Stage(steps=8, damping=0.3, decay=0.6, margin=0.6),
    _Stage(steps=7, damping=0.003, decay=1.0, margin=0.15),
    _Stage(steps=5, damping=0.001, decay=1.0, margin=0.06),
    _Stage(steps=2, damping=0.001, decay=1.0, margin=0.03, spare_steps=3),
)
_SURVIVORS = 3  # This many of the thumbnail's homographies go on to the next level.
# The user's start may be right if it has this fraction of the next level's best match.
_GOOD_START = 0.5
# A homography elsewhere with this fraction of the best match may be on a repeat of the pattern.
_REPEAT = 0.8
# A homography this many of a level's pixels from the start is another answer. The second number is
# for the finest level.
_BASIN, _FINEST_REPEAT = 3, 8
# With a lower match or a greater uncertainty, fine detail may mislead. A second opinion is then
# asked for, if enough of the template overlaps. It replaces the first if it keeps to the bounds on
# the second line.
_CLEAR_MATCH, _MOST_UNCERTAINTY, _LEAST_OVERLAP = 0.65, 0.35, 0.3
_LEAST_EDGE_MATCH, _MOST_LINEAR_UNCERTAINTY = 0.6, 0.15
_REFIT = 0.5  # If the second opinion moves by this many pixels, it is formed once more.
_SAME = 0.8  # Two of a thumbnail's homographies within this many pixels are the same.
_WORST = 18  # This is the demerit of an invalid quad.
# These points are spread evenly over [-1, 1]^6. Each is the shift and linear map of an extra start.
_SPREAD = tuple(tuple(2 * (k * p**0.5 % 1) - 1 for p in (2, 3, 5, 7, 11, 13)) for k in range(1, 15))


class Found(NamedTuple):
    """The best result so far, for each of B templates."""

    homographies: Tensor  # (B, 1, 3, 3), for `Scene.found`
    score: Tensor | None = None  # This and `converged` exist only after the last level.
    converged: Tensor | None = None


class _Trial(NamedTuple):
    """M homographies for each of B templates, after a level."""

    homographies: Tensor  # (B, M, 3, 3)
    match: Tensor  # (B, M)
    overlap: Tensor
    uncertainty: Tensor  # the corners' standard error, in the level's pixels
    length: Tensor  # the length of the last step, in the level's pixels
    moved: Tensor  # (B, M, 3, 3): the homographies relative to the level's surrounds


def _correlation(
    templates: Tensor, weights: Tensor, surrounds: Tensor, homographies: Tensor
) -> Tensor:
    """The correlation of the templates with the surrounds, through homographies ``(K, 3, 3)``."""
    return operators.descend(templates, weights, None, surrounds, None, homographies, None, 0).match


def _still(like: Tensor) -> Tensor:
    """Identity matrices of the same shape."""
    return constant(((1, 0, 0), (0, 1, 0), (0, 0, 1)), like.dtype, like.device).expand_as(like)


def _matches_as_it_is(
    templates: Tensor, surrounds: Tensor, weights: Tensor, like: Tensor
) -> Tensor:
    """The correlation of the templates' local contrast with that of the surrounds' middles."""
    views = middles(surrounds, templates.shape[1:])
    first, second = (operators.features(t, None).filtered for t in (templates, views))
    return _correlation(first, weights, second, _still(like))


def rough_quads(scene: Scene) -> Tensor:
    """``(B, M, 4, 2)``: the starts, which are the given quad, its parallelogram, and others near
    that.
    """
    spread = constant(((0,) * 6, *_SPREAD), scene.quads.dtype, scene.quads.device).view(-1, 3, 2)
    moves = 0.3 * spread[:, :1] + 0.2 * times(scene.square, spread[:, 1:])
    others = nearest_quads(
        scene.flat + moves * scene.radius[..., None, None], scene.motion, scene.size
    )
    return torch.cat([scene.quads[:, None], others], 1)


def _descend(scene: Scene, n: int, stage: _Stage, views: Views, local: Tensor) -> DescendOut:
    grey, known = views.template.values, views.template.weights if scene.pictures.masked else None
    describe: Describe = "plain"
    if n == 0:  # A thumbnail keeps its broad shapes, since those can be matched from afar.
        smooth = operators.features(grey, known, sigma=NOISE).filtered
        templates, describe = standardised(smooth, views.weights), "standardised"
        surrounds = operators.features(views.surrounds, None, sigma=NOISE).filtered
    else:
        templates = operators.features(grey, known).filtered
        # Features of the whole surround serve every step. But they differ from the template's
        # near its edge, which biases the result if edge is much of what it has.
        if n >= 2 and (scene.pictures.masked or min(grey.shape[1:]) < 48):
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
        scene.free,
        steps=stage.steps,
        damping=stage.damping,
        decay=stage.decay,
        describe=describe,
        spare_steps=stage.spare_steps,
    )


def _best(scene: Scene, trial: _Trial, corners: Tensor, count: int = 1) -> Tensor:
    """``(B, count)``: the indices of the best homographies that differ from each other.

    Of equal matches, the one nearest to the given quad is the best.
    """
    moved = (corners - scene.quads[:, None]).norm(dim=-1).mean(-1) / scene.radius
    demerit = torch.addcmul(moved, (1.02 - trial.match).log(), trial.overlap.sqrt(), value=2)
    demerit = demerit.nan_to_num(_WORST).masked_fill(~is_valid(corners), _WORST)
    picks = [demerit.argmin(1, keepdim=True)]
    while len(picks) < count:
        is_same = scene.gap(0, corners, _picked(corners, picks[-1])) < _SAME
        demerit = demerit.add(is_same, alpha=10 * _WORST)
        picks.append(demerit.argmin(1, keepdim=True))
    return torch.cat(picks, 1) if count > 1 else picks[0]


def _picked(values: Tensor, picks: Tensor) -> Tensor:
    return values.take_along_dim(picks.view(*picks.shape, *[1] * (values.ndim - 2)), 1)


def _level(
    scene: Scene, n: int, homographies: Tensor, local: Tensor | None = None
) -> tuple[_Trial, Views]:
    stage = _STAGES[min(n, 3 if n == len(scene.sizes) - 1 else 2)]
    local = _still(homographies) if local is None else local
    views = scene.views(homographies, local, scene.sizes[n], stage.margin)
    out = _descend(scene, n, stage, views, local)
    # In a thumbnail, broad shading matches too easily, so edges must agree as well.
    match = (out.match + out.edge_match) / 2 if n == 0 else out.match
    moved, each = out.moved.view(local.shape), local.shape[:2]
    measures = match.view(each), views.overlap, out.uncertainty.view(each), out.length.view(each)
    return _Trial(times(homographies, moved), *measures, moved), views


def _against_start(scene: Scene, *state: Tensor, level: int) -> Sequence[Tensor]:
    """The better of a trial and a new descent from the user's start, and whether the two differ."""
    *fields, _, start = state
    both = _Trial(*(torch.cat(pair, 1) for pair in zip(fields, _level(scene, level, start)[0])))
    corners = scene.corners(both.homographies)
    pick, differ = _best(scene, both, corners), scene.gap(level, *corners.split(1, 1))[:, 0] > 1
    return *(_picked(values, pick) for values in both), differ


def _second_opinion(scene: Scene, given: Tensor, _: Tensor, rounds: int = 2) -> Sequence[Tensor]:
    """Descend again on views of equal sharpness, for a pair whose fine detail differs by noise or
    blur.

    It returns the homographies, and whether each is sure enough to have replaced the given one.
    """
    still = _still(given)
    views = scene.views(given, still, scene.sizes[-2], 0)
    templates, seen = equally_sharp(views.template.values, views.surrounds, views.weights)
    inputs = templates, views.weights, None, seen, None, still[:, 0], scene.free
    out = operators.descend(*inputs, steps=3, damping=0.001, describe="standardised", spare_steps=2)
    # The filter may have either sign, so it would also match stripes that are half a period out.
    alike = correlation(views.template.values, views.surrounds, views.weights) > 0
    sure = alike & (out.edge_match > _LEAST_EDGE_MATCH) & (out.length < SETTLED)
    sure &= out.uncertainty < _MOST_LINEAR_UNCERTAINTY
    homographies = times(given, out.moved[:, None])
    # The filter was fitted where the first opinion put the views, so a long move needs a new one.
    if rounds > 1:
        is_far = (out.moved - still[:, 0]).abs().amax((1, 2)) * max(scene.sizes[-2]) > _REFIT
        again = alike & is_far & (out.uncertainty < _MOST_UNCERTAINTY)
        homographies, sure = scene.where(
            again, partial(_second_opinion, rounds=1), (homographies, sure)
        )
    return homographies.where(sure.view(-1, 1, 1, 1), given), sure


def _is_alone(scene: Scene, matches: Tensor, starts: Tensor, corners: Tensor) -> Tensor:
    """Whether all the good matches at the second level led to these corners.

    On a repeat they do not.
    """
    here = matches * (scene.gap(1, starts, corners) < _BASIN)
    return _REPEAT * here.amax(1) > (matches - here).amax(1).clamp(min=_REPEAT * _GOOD_START)


def _score(scene: Scene, homographies: Tensor) -> Tensor:
    views = scene.views(homographies, homographies, scene.sizes[-1], 0)
    return _correlation(
        views.template.values, views.weights, views.surrounds, _still(homographies[:, 0])
    )


def levels(scene: Scene) -> Iterator[Found]:
    """Work through the levels, and yield after each."""
    starts = scene.homographies_of(rough_quads(scene))
    still = _still(starts[:, :1])
    trial, _ = _level(scene, 0, still, starts)
    homographies = _picked(
        trial.homographies, _best(scene, trial, scene.corners(trial.homographies), _SURVIVORS)
    )
    yield Found(homographies[:, :1])

    # A thumbnail can be misled, as by an occlusion, so the first two starts are tried afresh too.
    trial, views = _level(scene, 1, torch.cat([homographies, starts[:, :2]], 1))
    # This picks the given quad among each template's homographies.
    own = slice(_SURVIVORS, None, _SURVIVORS + 2)
    good = _matches_as_it_is(
        views.template.values[own], views.surrounds[own], views.weights[own], still[:, 0]
    )
    good = good > _GOOD_START * trial.match.amax(1)
    early = scene.corners(trial.homographies)
    homographies = _picked(trial.homographies, _best(scene, trial, early))
    for n in range(2, len(scene.sizes)):
        yield Found(homographies)
        descended, views = _level(scene, n, homographies)
        # Coarse levels cannot tell the lines of a form apart, and may have left a good start
        # for the wrong one. So that start has another chance at each finer level.
        corners = scene.corners(descended.homographies)
        gap = scene.gap(n, corners, scene.quads[:, None])[:, 0]
        left = gap > (_FINEST_REPEAT if n == len(scene.sizes) - 1 else _BASIN)
        *fields, good = scene.where(
            good & left,
            partial(_against_start, level=n),
            (*descended, good),
            starts[:, :1],
        )
        homographies = fields[0]

    match, overlap, uncertainty, length = (values[:, 0] for values in fields[1:5])
    uncertainty = uncertainty.masked_fill(length >= SETTLED, torch.inf)
    doubtful = (match < _CLEAR_MATCH) | (uncertainty > _MOST_UNCERTAINTY)
    doubtful &= overlap > _LEAST_OVERLAP
    homographies, _ = scene.where(doubtful, _second_opinion, (homographies, doubtful))
    # The mean square of local contrast is nearly 1 where there is detail, and 0 elsewhere.
    contrast = operators.features(*views.template).filtered
    share = overlap * (contrast.square() * views.weights).sum((1, 2))
    is_sure = is_beyond_doubt(match, share, math.prod(scene.sizes[-1]), uncertainty)
    is_sure &= _is_alone(scene, trial.match, early, corners)
    homographies, converged = Judge(is_guessed=True, by_edges=False)(scene, homographies, is_sure)

    score = _correlation(
        views.template.values, views.weights, views.surrounds, descended.moved[:, 0]
    )
    changed = (homographies != descended.homographies).flatten(1).any(1)
    (score,) = scene.where(
        changed, lambda s, _, homographies: [_score(s, homographies)], [score], homographies
    )
    yield Found(homographies, score, converged)
