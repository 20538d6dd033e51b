"""The matches that agree on one map, by RANSAC with many samples at once.

Each match has a *vote*, which matches.py explains. Samples are drawn in proportion to votes, and
two in three of them from among the best-scored half, quarter, and so on. Promising maps are
refitted to the matches near them, as in Lebeda, Matas and Chum's "Fixing the Locally Optimized
RANSAC". The search reads the device once for each round of samples.

Votes, lines and samples are all measured in thresholds. A threshold that is large beside the
destination, or beside a part of it, blurs the matches together. So the search is then repeated at
smaller ones, and the map with the best evidence wins.

A *line* is a degenerate set of matches, which fixes only part of a map. In 3-D that is a plane,
unless the map is a similarity or rigid.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...base import constants
from ...base.cuboids import cross, dot
from ...base.motions import least_pairs
from ...base.small_tensors import constant
from ...base.tracing import can_read
from .evidence import log_alarms
from .matches import Matches, matches_of
from .minimal_maps import Fit, minimal_maps

# These are numbers of maps in each round. In 2-D many are drawn, since few samples are usable.
_DRAWN, _SCORED, _REFINED = 2048, 384, 4
_VOTE = 2**24


class _Search:
    def __init__(
        self, matches: Matches, scores: Tensor | None, seeds: Tensor, motion: str, fit: Fit
    ) -> None:
        self.matches, self.seeds, self.motion, self.fit = matches, seeds, motion, fit
        self.d = d = matches.src.shape[2]
        self.size, self.drawn = least_pairs(motion, d), 0
        self.line_size = 3 if self.size > 3 and d == 3 else 2  # This many points determine a line.
        self.votes, self.count = matches.votes(matches.usable), matches.usable.sum(1, keepdim=True)
        self.best = matches.src.new_zeros((len(seeds), 1, d + 1, d + 1))
        self.on_line, self.lines = torch.zeros_like(matches.usable), torch.zeros_like(seeds)
        self.ranked = None
        if scores is not None:
            ranks = scores.nan_to_num(-torch.inf).clamp(min=torch.finfo(scores.dtype).min)
            self.ranked = ranks.where(matches.usable, -torch.inf).argsort(
                dim=1, descending=True, stable=True
            )

    def uniform(self, count: int) -> Tensor:
        """Random numbers ``(K, count)`` in [0, 1), by hashing a counter, so the seeds stay on their
        device.
        """
        x = self.seeds[:, None] + torch.arange(
            self.drawn, self.drawn + count, device=self.seeds.device
        )
        self.drawn += count
        for factor in (0x21F0AAAD, 0x735A2D97, 0x21F0AAAD):
            x = x & 0xFFFFFFFF
            x = (x ^ (x >> 15)) * factor
        return (x >> 8 & 0xFFFFFF).to(self.votes.dtype) / 2**24

    def draw(self, votes: Tensor, count: int, size: int, guided: bool) -> Tensor:
        """Random samples of `size` matches, as their source and destination
        ``(2, K, count, size, d)``.
        """
        ranked = self.ranked if guided else None
        # This works in whole numbers, since on CUDA a running sum of floats has no deterministic
        # form.
        parts = ((votes if ranked is None else votes.gather(1, ranked)) * _VOTE).long()
        totals = parts.cumsum(1).to(votes.dtype)
        ends = totals[:, -1:]
        if ranked is not None:
            tiers = (self.count / constants.LEAST_TIER).log2().floor().clamp(min=0)
            tier = (1.5 * self.uniform(count) - 0.5) * tiers
            ends = totals.gather(
                1, ((self.count >> tier.ceil().long().clamp(min=0)) - 1).clamp(min=0)
            )
        places = self.uniform(count * size).view(-1, count, size) * ends[..., None]
        rows = torch.searchsorted(totals, places.flatten(1), right=True).clamp(
            max=votes.shape[1] - 1
        )
        rows = (rows if ranked is None else ranked.gather(1, rows))[..., None].expand(
            -1, -1, self.d
        )
        return torch.stack([side.gather(1, rows) for side in self.matches[:2]]).unflatten(
            2, (count, size)
        )

    def refitted(
        self, maps: Tensor, reach: Tensor | float, softly: bool = True, mirrored: bool = False
    ) -> Tensor:
        """Each map fitted again to the matches within `reach`.

        With `mirrored`, as a mirrored similarity.
        """
        near = self.matches.nearness(maps, reach)
        weights = near.relu() * self.votes[:, None] if softly else near >= 0
        src, dst = (side.repeat_interleave(maps.shape[1], 0) for side in self.matches[:2])
        flip = constant((1, -1 if mirrored else 1, 1, 1)[: self.d + 1], src.dtype, src.device)
        motion = "similarity" if mirrored else self.motion
        fitted, fault, _ = self.fit(
            src * flip[:-1], dst, weights.flatten(0, 1), motion, unfolded=True
        )
        return (fitted * flip).where(fault[:, None, None] == 0, maps.flatten(0, 1)).view(maps.shape)

    def top(self, maps: Tensor, scores: Tensor, count: int) -> Tensor:
        order = scores.argsort(dim=1, descending=True, stable=True)[:, :count]
        return maps.take_along_dim(order[..., None, None], 1)

    def search(self, trials: int) -> None:
        step = _DRAWN if self.d == 2 else _SCORED
        for done in range(0, trials, step):
            samples = self.draw(self.votes, min(step, trials - done), self.size, True)
            maps, sound = minimal_maps(samples, self.motion, self.fit)
            maps = self.top(maps.where(sound[..., None, None], 0), sound.byte(), _SCORED)
            drawn = maps = self.top(maps, self.matches.scores(maps, self.votes), _REFINED)
            for reach in (constants.WIDEST_REACH, 3, constants.SCORE_REACH):
                maps = self.refitted(maps, reach)
            maps = torch.cat([self.best, maps, drawn], 1)
            scores = self.matches.scores(maps, self.votes)
            self.best = self.top(maps, scores, 1)
            clean = (scores.amax(1) / self.votes.sum(1)).nan_to_num(1) ** self.size
            missed = (1 - clean) ** (done + step)
            if can_read(missed) and (missed < constants.MISS_CHANCE).all():
                break

    def inliers(self, reach: Tensor | float = 1) -> Tensor:
        return self.matches.nearness(self.best, reach)[:, 0] >= 0

    def dominant_line(self, weights: Tensor) -> Tensor:
        """``(K, N)``: flags for the matches on any line that has most of the weight."""
        ends = self.draw(weights, int(constants.LINE_TRIALS), self.line_size, False)
        start, *others = F.pad(ends[1, :, :, None], (0, 3 - self.d)).unbind(3)
        along, offsets = (
            others[0] - start,
            F.pad(self.matches.dst, (0, 3 - self.d))[:, None] - start,
        )
        if self.line_size == 3:
            normal = cross(along, others[1] - start)
            distances = dot(normal, offsets).abs() / normal.norm(dim=3)
        else:
            distances = cross(along, offsets).norm(dim=3) / along.norm(dim=3)
        on = (distances <= constants.LINE_WIDTH) & (weights[:, None] > 0)
        most, which = (on * weights[:, None]).sum(2).max(1)
        dominates = most > (constants.LINE_SHARE * weights.sum(1)).clamp(min=self.size)
        return on.take_along_dim(which[:, None, None], 1)[:, 0] & dominates[:, None]

    def discount_line(self) -> Tensor:
        """If most inliers lie on a line, cut its votes to as many as a line can fix.

        Say if there was one.
        """
        on = self.dominant_line(self.votes * (self.inliers() & ~self.on_line))
        share = (self.size - 1) / (self.votes * on).sum(1, keepdim=True)
        self.votes = (self.votes * share).where(on, self.votes)
        self.on_line, self.lines = self.on_line | on, self.lines + on.any(1)
        return on.any(1)

    def join_lines(self, inliers: Tensor) -> None:
        """Merge the lines that were found, if they are parts of one line among these inliers."""
        on = self.dominant_line(inliers.to(self.votes.dtype)) & (self.lines[:, None] > 0)
        is_alone = on.any(1) & ((inliers & self.on_line & ~on).sum(1) <= self.size)
        self.on_line, self.lines = self.on_line | on, self.lines.where(~is_alone, 1)

    def settle(self, reach: Tensor | float = 1) -> Tensor:
        """Refit the best map until its inliers stop changing, and return those."""
        for _ in range(2):
            self.best = self.refitted(self.best, constants.SCORE_REACH)
        inliers = self.inliers(reach)
        for _ in range(constants.SETTLING):
            self.best = self.refitted(self.best, reach, False)
            before, inliers = inliers, self.inliers(reach)
            if can_read(inliers) and torch.equal(before, inliers):
                break
        return inliers

    def run(self, trials: int) -> None:
        for _ in range(3):
            self.search(trials)
            if self.size < 3 or (can_read(again := self.discount_line()) and not again.any()):
                break

    def is_slice_of_a_mirror(self) -> Tensor:
        """Whether the mirrored map fits far better.

        It would agree with ours along a line by itself.
        """
        mirror = self.best
        for reach in (1, constants.WIDEST_REACH, 2.5, constants.SCORE_REACH):
            mirror = self.refitted(mirror, reach, mirrored=True)
        theirs, ours = self.matches.scores(torch.cat([mirror, self.best], 1), self.votes).unbind(1)
        return theirs > 2 * ours

    def log_alarms(self, inliers: Tensor, is_first: bool) -> Tensor:
        """``(K,)``: the log of the expected number of false alarms; infinite for a map that is
        refused.
        """
        count, size, found = self.count[:, 0], self.size, inliers.sum(1)
        self.join_lines(inliers)
        alarms = log_alarms(self.matches, self.best, inliers, self.on_line, self.lines, size)
        alarms = alarms if is_first else alarms + math.log(constants.SCALES)
        sure = (inliers * self.votes).sum(1) > constants.SURE_VOTES
        alarms = alarms.clamp(max=constants.SURE_LOG_ALARMS).where(sure, alarms)
        spans = (self.lines == 0) | ((inliers & ~self.on_line).sum(1) >= size - self.line_size)
        alarms = alarms.where(
            ~((found == count) & spans & ((count == size) | is_first)), -torch.inf
        )
        if not is_first:
            natural = found >= constants.NATURAL * self.inliers(constants.SCALE_STEP).sum(1)
            # The points that stray from a noisy line would seem to be support from off the line.
            alarms = alarms.where(natural & (self.lines == 0), torch.inf)
        return alarms if size > self.d else alarms.where(~self.is_slice_of_a_mirror(), torch.inf)

    def is_blurred(self) -> Tensor:
        """``(K,)``: whether the threshold may hide a map that a smaller one would find."""
        matches = self.matches
        votes, finer = (matches.votes(matches.usable, m).sum(1) for m in (1, constants.SCALE_STEP))
        blurred = (votes < constants.CROWDED * finer) | (matches.spread < constants.SRC_SPREAD)
        return blurred | (self.best == 0).flatten(1).all(1)


def consensus(
    src: Tensor,
    dst: Tensor,
    scores: Tensor | None,
    mask: Tensor | None,
    seeds: Tensor,
    threshold: float,
    motion: str,
    trials: int,
    fit: Fit,
) -> tuple[Tensor]:
    """The inliers ``(K, N)`` of the best map; none if chance would explain them.

    Args:
        src: ``(K, N, d)``. Pairs that are not finite are left out.
        dst: likewise.
        scores: ``(K, N)``; higher is better.
        mask: ``(K, N)``: the pairs that take part.
        seeds: int64 ``(K,)``.
        threshold: the largest error of an inlier.
        motion: as for `fit`.
        trials: the most samples in one search.
        fit: the operator of that name.
    """
    thresholds = src.new_full(src.shape[:1], threshold)
    lowest = torch.full_like(thresholds, math.log(constants.FALSE_ALARMS))
    inliers, going = torch.zeros_like(src[..., 0], dtype=torch.bool), thresholds > 0
    for scale in range(constants.SCALES):
        matches = matches_of(src, dst, mask, thresholds, motion not in ("rigid", "translation"))
        search = _Search(matches, scores, seeds, motion, fit)
        search.run(trials)
        own = search.settle()
        alarms, given = search.log_alarms(own, scale == 0), threshold / thresholds
        seeks_noise = (matches.spread < constants.MEANINGFUL_SPREAD * given) & (scale > 0)
        better = going & ((alarms < lowest) | (seeks_noise & (alarms <= constants.SURE_LOG_ALARMS)))
        blurred = search.is_blurred()
        if scale > 0:
            own = search.settle(given.where(~seeks_noise, constants.NOISE_REACH)[:, None, None])
        inliers, lowest = own.where(better[:, None], inliers), alarms.where(better, lowest)
        is_long = matches.spread >= constants.MEANINGFUL_SPREAD * constants.LINE_WIDTH
        lowest = lowest.clamp(max=constants.LINE_LOG_ALARMS).where(
            is_long & (search.lines > 0), lowest
        )
        has_more = (search.lines > 0) | (seeks_noise & better)
        has_more = has_more | (blurred & (lowest > constants.SURE_LOG_ALARMS))
        going = (
            going
            & has_more
            & (lowest > -torch.inf)
            & (matches.spread > 0)
            & (search.count[:, 0] >= search.size)
        )
        if going.is_meta or (can_read(going) and not going.any()):
            break
        step = (matches.spread / constants.LEAST_SPREAD).clamp(max=1 / constants.SCALE_STEP)
        thresholds = thresholds * step.where(going, 1)
    return (inliers,)
