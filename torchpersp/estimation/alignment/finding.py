"""Finding a map by edges: with no guess at all, or between different kinds of sensor.

Guesses come from the cheapest source first, and each batch is judged on coarse blocks. The search
ends at the first guess that is beyond doubt, so it reads values back as it goes.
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

# Guesses from keypoints
# The finest level has this side, and a later try looks this many times finer.
_KEYPOINT_SIDE, _CLOSER = 450, 3
# The template is also squeezed to half along this many directions, as if seen from 60 degrees.
_TILTS = 5
# Keypoints that agree at this many places end the search: the first if the pictures look alike, and
# the second if they do not.
_ENOUGH_PLACES, _MANY_PLACES = 14, 35

# Guesses from turned thumbnails
_SCALES_AN_OCTAVE, _OCTAVES = 4, 2
# These are sides of the thumbnail of whichever picture shows less of the scene.
_THUMBNAIL, _LARGER_THUMBNAIL, _LEAST_THUMBNAIL = 40, 64, 18
# If the thumbnails' sides differ by more than the first ratio, both are shrunk. Beyond the second,
# that scale is not tried.
_FAR_APART, _MOST_APART = 5.5, 24
_TRIED, _SURVIVORS = 8, 3  # This many guesses are matched coarsely, and this many then more finely.

# Choosing among guesses
_FROM_AFAR = Level(40, 5, radius=7, threshold=1.5, steps=8)
_COARSE = Level(48, 8, radius=5, threshold=1.2, steps=5)
_WIDE = Level(96, 8, radius=9, threshold=2, steps=8)
_MIDDLE = Level(96, 12, radius=4, threshold=1.5, steps=8)
# This many inliers there, of about 120, end the search. Keypoints need more, as they may fit only
# one part.
_SURE, _SURE_OF_KEYPOINTS = 40, 60
_CHECK = Level(128, 16, radius=4, threshold=0.7, steps=0)
# Pictures are alike if their edges correlate this well: with matching keypoints, and without.
_ALIKE, _SURELY_ALIKE = 0.52, 0.7

# Pictures that are alike match sharply, so what lies off the plane can be told and left out. Others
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
    """The kind of motion for coarse rounds, since a few blocks cannot determine a perspective."""
    return "affine" if motion == "perspective" else motion


def _judged(pair: Pair, guesses: Tensor, motion: Motion) -> Scores:
    """Improve the guesses in two rounds, and return the best."""
    coarse = _through(pair, guesses, [_COARSE], _rough(motion))
    return _through(pair, coarse.best(_SURVIVORS).maps, [_MIDDLE], motion).best(1)


def _scales(pair: Pair, motion: Motion) -> list[float]:
    """The scales to try.

    The likeliest come first: equal fields of view, or pixels of equal size.
    """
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
    """Yield batches of maps, each with the number of places at which its keypoints agree, or 0."""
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
    # The template is small, so look at a finer level of the image than before.
    if other > 1.5 * own:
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
    """The best map, or None if the pictures give no guess at all."""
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
    # The map may be right in only one part, so search more widely round it.
    if best.inliers < _SURE:
        again = _through(pair, best.maps, [_WIDE, _MIDDLE], motion)
        best = again if again.merit() > best.merit() else best
    return _finished(pair, best.maps, motion, bool(best.likeness > _SURELY_ALIKE))


def find_near(pair: Pair, starts: Tensor, motion: Motion) -> Tensor:
    """The best map from starts that may all be off by a quarter of the template's size."""
    nearer = improved(pair, starts, _FROM_AFAR, _rough(motion))
    best = _judged(pair, nearer.best(_TRIED).maps, motion)
    return _finished(pair, best.maps, motion, bool(best.likeness > _SURELY_ALIKE))
