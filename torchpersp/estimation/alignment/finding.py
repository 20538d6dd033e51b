"""Finding a map by edges: with no guess at all, or between cameras that see differently.

Guesses come from the cheapest source first, and each batch is judged on coarse blocks. The search
ends at the first that is beyond doubt, so it reads values back as it goes.
"""

import math
from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ...base.motions import Motion
from ...base.statistics import correlation, total
from . import turns
from .blocks import Level, Scores, improved
from .keypoints import Keypoints, guess_from, keypoints_of
from .pictures import Pair
from .windows import windows

# Keypoints
_KEYPOINT_SIDE, _CLOSER = 450, 3  # of the finest level; and how much finer a later try looks
_TILTS = 5  # directions along which the template is halved, as by a view from 60 degrees
_ENOUGH_PLACES, _MANY_PLACES = 14, 35  # to need no other guess: if the pictures are alike, or not

# Turns
_SCALES_AN_OCTAVE, _OCTAVES = 4, 2
_THUMBNAIL, _LARGER_THUMBNAIL, _LEAST_THUMBNAIL = 40, 64, 18  # of the picture that shows less
_FAR_APART, _MOST_APART = 5.5, 24  # the thumbnails' sides: beyond the first, both get smaller
_TRIED, _SURVIVORS = 8, 3  # guesses that are matched coarsely, and then more finely

# Choosing among guesses
_FROM_AFAR = Level(40, 5, radius=7, threshold=1.5, steps=8)
_COARSE = Level(48, 8, radius=5, threshold=1.2, steps=5)
_WIDE = Level(96, 8, radius=9, threshold=2, steps=8)
_MIDDLE = Level(96, 12, radius=4, threshold=1.5, steps=8)
_SURE, _SURE_OF_KEYPOINTS = 40, 60  # inliers there, of about 120; a few keypoints may fit one part
_CHECK = Level(128, 16, radius=4, threshold=0.7, steps=0)
_ALIKE, _SURELY_ALIKE = 0.52, 0.7  # the likeness: with keypoints that match too, and without

# Pictures that are alike match sharply, so what is off the plane can be told and left out. Others
# match only on average.
_SHARPLY = (
    Level(256, 32, radius=4, threshold=1, steps=0),
    Level(512, 32, radius=3, threshold=1.5, steps=6, doubt=0, by_contrast=True),
)
_ON_AVERAGE = (
    Level(128, 16, radius=4, threshold=1.5, steps=10),
    Level(256, 16, radius=4, threshold=2, steps=12, doubt=0.1),
)


def _through(pair: Pair, maps: Tensor, levels: Sequence[Level], motion: Motion) -> Scores:
    for level in levels:
        scores = improved(pair, maps, level, motion)
        maps = scores.maps
    return scores


def _rough(motion: Motion) -> Motion:
    """A few coarse blocks could not fix a perspective."""
    return "affine" if motion == "perspective" else motion


def _judged(pair: Pair, guesses: Tensor, motion: Motion) -> Scores:
    """The best of them."""
    coarse = _through(pair, guesses, [_COARSE], _rough(motion))
    return _through(pair, coarse.best(_SURVIVORS).maps, [_MIDDLE], motion).best(1)


def _scales(pair: Pair, motion: Motion) -> list[float]:
    """The likeliest first: those at which the two show as much, or have pixels of one size."""
    even = math.log2(pair.image.side / pair.template.side)
    reach = _OCTAVES * _SCALES_AN_OCTAVE if motion not in ("rigid", "translation") else 0
    octaves = [n / _SCALES_AN_OCTAVE for n in range(-reach, reach + 1)]
    octaves = [x for x in octaves if abs(x - even) < math.log2(_MOST_APART)]
    return [2**x for x in sorted(octaves, key=lambda x: min(abs(x), abs(x - even) + 0.1))]


def _by_turning(
    pair: Pair, scales: Sequence[float], motion: Motion, side: int = _THUMBNAIL
) -> Tensor:
    if not scales:
        return pair.template.like.new_empty((0, 3, 3))
    found = []
    for scale in scales:
        ratio = pair.image.side / (scale * pair.template.side)
        own = max(_LEAST_THUMBNAIL, side * min(1, _FAR_APART / max(ratio, 1 / ratio)))
        found.append(turns.guesses_at(pair, scale, round(own), motion != "translation"))
    maps, peaks = map(torch.cat, zip(*found))
    return maps[peaks.topk(min(_TRIED, len(peaks))).indices]


def _guesses(pair: Pair, motion: Motion) -> Iterator[tuple[Tensor, int]]:
    """Batches of maps; and for one from keypoints, at how many places those agree."""
    own, other = (max(1, picture.side / _KEYPOINT_SIDE) for picture in pair)
    ours, theirs = keypoints_of(pair.template, own), keypoints_of(pair.image, other)
    yield guess_from(ours, theirs, motion, 3 * other)
    scales = _scales(pair, motion)
    yield _by_turning(pair, scales[:5], motion), 0
    if motion in ("perspective", "affine"):
        angles = (math.pi * n / _TILTS for n in range(_TILTS))
        rows = (
            [[math.cos(a) / 2, math.sin(a) / 2, 0], [-math.sin(a), math.cos(a), 0]] for a in angles
        )
        tilts = (pair.template.like.new_tensor([*two, [0, 0, 1]]) for two in rows)
        tilted = zip(*(keypoints_of(pair.template, own, tilt) for tilt in tilts))
        yield guess_from(Keypoints(*map(torch.cat, tilted)), theirs, motion, 3 * other)
    yield _by_turning(pair, scales[5:9], motion), 0
    yield _by_turning(pair, scales[:6], motion, _LARGER_THUMBNAIL), 0
    if other > 1.5 * own:  # a small template, of which the image's finest level showed little
        other = max(own, other / _CLOSER)
        yield guess_from(ours, keypoints_of(pair.image, other), motion, 3 * other)
    yield _by_turning(pair, scales[9:], motion), 0


def score_of(pair: Pair, maps: Tensor, multimodal: bool) -> Tensor:
    """The correlation of the two pictures under one map, or that of their edges."""
    seen = windows(pair, maps, 160, 16, 0)
    (own, weights), (other, shown) = seen.greys
    if multimodal:
        return F.cosine_similarity(seen.template.flatten(), seen.image.flatten(), 0)
    weights = weights * shown
    return correlation(own, other, weights / total(weights).clamp(min=1e-12))[0]


def _finished(pair: Pair, maps: Tensor, motion: Motion, is_alike: bool) -> Tensor:
    return _through(pair, maps, _SHARPLY if is_alike else _ON_AVERAGE, motion).maps[0]


def find(pair: Pair, motion: Motion) -> Tensor | None:
    """The best map; None if the pictures give no guess at all."""
    best = None
    for guesses, places in _guesses(pair, motion):
        if places >= _ENOUGH_PLACES:
            is_alike = bool(_through(pair, guesses, [_CHECK], motion).likeness > _ALIKE)
            if is_alike or places >= _MANY_PLACES:
                return _finished(pair, guesses, motion, is_alike)
        if not len(guesses):
            continue
        scores = _judged(pair, guesses, motion)
        if best is None or scores.merit() > best.merit():
            best = scores
        if best.inliers >= (_SURE_OF_KEYPOINTS if places else _SURE):
            break
    if best is None:
        return None
    if best.inliers < _SURE:  # it may be right in one part alone
        again = _through(pair, best.maps, [_WIDE, _MIDDLE], motion)
        best = again if again.merit() > best.merit() else best
    return _finished(pair, best.maps, motion, bool(best.likeness > _SURELY_ALIKE))


def find_near(pair: Pair, starts: Tensor, motion: Motion) -> Tensor:
    """From maps that may all be off by a quarter of the template's size."""
    nearer = improved(pair, starts, _FROM_AFAR, _rough(motion))
    best = _judged(pair, nearer.best(_TRIED).maps, motion)
    return _finished(pair, best.maps, motion, bool(best.likeness > _SURELY_ALIKE))
