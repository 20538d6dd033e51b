// Antialiasing: the probes that cover each pixel's footprint, level by level.
// reference/antialias.py defines the filter; the names here are the same.
#pragma once

#include "warp/sampler/sampler.h"

namespace torchpersp {
namespace {

template <class R, int D>
class Footprints {
 public:
  struct Packet {
    Vec<R> length[D];  // each side's length, in pixels of level 0
    Vec<R> span[D];    // the same in this level's spacing, and at least 1
    Vec<R> over_span[D];
    Vec<R> share;
    int probes[D];
  };

  Sides<R, D> sides;
  Points<R, D> probes;
  Vec<R> weight[kPackets];  // the current probes' weights; where one is 0, its value means nothing

  PacketSet done;  // the packets that are finished already, which the levels leave out

  // The footprints of the tile that the locator has located.
  Footprints(const SampleJob& job, const Locator<R, D>& locator, const Tile<D>& tile,
             const Reach<D>& reach)
      : job_(job), locator_(locator), top_(min(reach.top, job.levels->top)) {
    locator.find_sides(tile, sides);
    for (int p : locator_.points.packets) {
      UNROLL for (int b = 0; b < D; ++b) {
        Vec<R> length2{};
        UNROLL for (const Vec<R>& x : sides.at[p][b]) length2 += x * x;
        packets_[p].length[b] = min(sqrt(length2), splat(kLongest));
      }
    }
  }

  const Packet& of(int p) const { return packets_[p]; }

  // Selects in turn each level that has a share, and calls use(the level's image).
  template <class Use>
  void for_each_level(Use use) {
    for (int level = 0; level <= top_; ++level) {
      if (select(level)) use(job_.levels->image[level]);
      if (!deeper_) break;
    }
  }

  // Selects a level, and returns whether it has a share.
  bool select(int level) {
    if (level > top_) return false;
    level_ = level, spacing_ = R(1 << level), deeper_ = false;
    PacketSet shared;
    const R over_spacing = 1 / spacing_;
    Vec<R> most[D] = {};
    for (int p : locator_.points.packets.without(done)) {
      Packet& f = packets_[p];
      f.share = level ? overflow(f, spacing_ / 2) : splat(R(1));
      if (level < top_) {
        const Vec<R> passed_on = overflow(f, spacing_);
        f.share -= passed_on, deeper_ |= any(passed_on > 0);
      }
      if (!any(f.share > 0)) continue;
      shared.add(p);
      UNROLL for (int b = 0; b < D; ++b) {
        const Vec<R> span = clamp(zero_unless(f.share > 0, f.length[b] * over_spacing), splat(R(1)),
                                  splat(R(kBudget<D>)));
        // Rounding must not cost a further probe when the span is a whole number.
        const Vec<R> count = -floor(span * (8 * kEpsilon<R> - 1));
        f.span[b] = min(span, count), f.over_span[b] = 1 / f.span[b];
        f.probes[b] = any(count > 2) ? int(most_of_lanes(count)) : 1 + any(count > 1);
        most[b] = max(most[b], count);
      }
    }
    for (int b = 0; b < D; ++b) most_probes_[b] = int(most_of_lanes(most[b]));
    return (shared_ = shared).bits != 0;
  }

  // Calls use() with `probes` and `weight` set to each probe in turn.
  template <class Use>
  void for_each_probe(Use use) {
    int total = 1;
    for (int b = 0; b < D; ++b) {
      const double ratio =
          double(job_.levels->image[level_].size[D + 1 - b]) / double(job_.extent[b]);
      const double origin = (double(locator_.points.origin[b]) + 0.5) * ratio - 0.5;
      probes.origin[b] = int64_t(origin) & ~1;
      ratio_[b] = R(ratio);
      offset_[b] = R(origin - double(probes.origin[b]));
      total *= most_probes_[b];
    }
    for (int n = 0; n < total; ++n) {
      for (int b = 0, rest = n; b < D; rest /= most_probes_[b++])
        current_[b] = rest % most_probes_[b];
      probes.packets = {};
      for (int p : shared_) place_probe(p);
      if (probes.packets.bits) use();
    }
  }

  // Calls use(channel, packet, values times the current probes' weights).
  template <class Use>
  INLINE void weigh(const Block<R>& values, int count, Use use) const {
    for (int p : probes.packets) {
      for (int c = 0; c < count; ++c)
        use(c, p, zero_unless(weight[p] > 0, weight[p] * values.at[c][p]));
    }
  }

  // The backward pass of a level is a reset, then `add_probe` for each probe, and then a finish.
  void reset_gradient() {
    for (int p : shared_) gradients_[p] = Gradient{};
  }

  void add_probe(const Slopes<R, D>& probed, Slopes<R, D>& slopes, Sides<R, D>& of_sides) {
    for (int p : probes.packets) {
      const Packet& f = packets_[p];
      Gradient& g = gradients_[p];
      Vec<R> pull[D + 1];
      UNROLL for (int a = 0; a <= D; ++a) {
        pull[a] = zero_unless(weight[p] > 0, weight[p] * probed.at[p][a]);
        if (a < D) slopes.at[p][a] += pull[a] *= ratio_[a];
      }
      g.value += pull[D];
      UNROLL for (int b = 0; b < D; ++b) {
        const Probe probe(f, b, current_[b]);
        Vec<R> along{};
        UNROLL for (int a = 0; a < D; ++a) {
          of_sides.at[p][b][a] += probe.shift * pull[a];
          along += pull[a] * sides.at[p][b][a];
        }
        const Vec<R> moves = zero_unless(probe.reach > R(0.5), splat(probe.sign / 2));
        const Vec<R> grows =
            zero_unless((probe.reach > 0) & (probe.reach <= 1), R(0.5) / probe.reach);
        g.span[b] += (along * (moves - probe.shift) - pull[D]) * f.over_span[b] + pull[D] * grows;
      }
    }
  }

  // Adds a level's part of the sides' gradient. The spans and the share both depend on their
  // lengths.
  void finish_gradient(Sides<R, D>& of_sides) const {
    for (int p : shared_) {
      const Packet& f = packets_[p];
      const Ints<R> shared = f.share > 0;
      const Vec<R> g_share = zero_unless(shared, gradients_[p].value / f.share);
      UNROLL for (int b = 0; b < D; ++b) {
        Vec<R> g_length = zero_unless(f.span[b] > 1, gradients_[p].span[b] / spacing_);
        if (level_ < top_) g_length -= g_share * overflow_slope(f, spacing_, b);
        if (level_) g_length += g_share * overflow_slope(f, spacing_ / 2, b);
        const Ints<R> free = shared & (f.length[b] > 0) & (f.length[b] < kLongest);
        UNROLL for (int a = 0; a < D; ++a) {
          of_sides.at[p][b][a] += zero_unless(free, g_length * sides.at[p][b][a] / f.length[b]);
        }
      }
    }
  }

 private:
  static constexpr R kLongest = LONGEST_SIDE, kPerLoad = 4 / kBudget<D>;

  struct Gradient {
    Vec<R> span[D];
    Vec<R> value;  // the result's gradient, times this level's part of the result
  };

  // Probe number n along one side. Probes go inwards from the two ends, alternately.
  struct Probe {
    R sign;
    Vec<R> reach, shift, weight;

    INLINE Probe(const Packet& f, int b, int n) : sign(n % 2 ? -1 : 1) {
      const Vec<R> over_span = f.over_span[b];
      // The two innermost cells meet at the centre, and share this probe.
      const bool both_halves = n % 2 == 0 && n == f.probes[b] - 1;
      reach = f.span[b] / 2 - R(n / 2);
      shift = sign * max(reach - R(0.5), Vec<R>{}) * over_span;
      weight = R(both_halves ? 2 : 1) * clamp(reach, Vec<R>{}, splat(R(1))) * over_span;
    }
  };

  const SampleJob& job_;
  const Locator<R, D>& locator_;
  int top_, level_;
  bool deeper_;  // whether some pixel has a share in a coarser level
  R spacing_;
  R ratio_[D], offset_[D];  // These take the locator's positions to this level's pixels.
  PacketSet shared_;
  int most_probes_[D], current_[D];
  Packet packets_[kPackets];
  Gradient gradients_[kPackets];

  static INLINE Vec<R> load_of(const Packet& f, R spacing) {
    Vec<R> load = splat(R(1));
    UNROLL for (int b = 0; b < D; ++b) load *= max(f.length[b] * (1 / spacing), splat(R(1))) + 1;
    return load;
  }
  static INLINE Vec<R> overflow(const Packet& f, R spacing) {
    return clamp(load_of(f, spacing) * kPerLoad - 3, Vec<R>{}, splat(R(1)));
  }
  static INLINE Vec<R> overflow_slope(const Packet& f, R spacing, int b) {
    const Vec<R> part = overflow(f, spacing);
    return zero_unless((part > 0) & (part < 1) & (f.length[b] > spacing),
                       load_of(f, spacing) * kPerLoad / (f.length[b] + spacing));
  }

  INLINE void place_probe(int p) {
    const Packet& f = packets_[p];
    UNROLL for (int b = 0; b < D; ++b) {
      if (current_[b] >= f.probes[b]) return;
    }
    Vec<R> product = f.share, x[D];
    UNROLL for (int a = 0; a < D; ++a) x[a] = locator_.points.at[p][a];
    UNROLL for (int b = 0; b < D; ++b) {
      const Probe probe(f, b, current_[b]);
      product *= probe.weight;
      UNROLL for (int a = 0; a < D; ++a) x[a] = fma(probe.shift, sides.at[p][b][a], x[a]);
    }
    UNROLL for (int a = 0; a < D; ++a) probes.at[p][a] = x[a] * ratio_[a] + offset_[a];
    weight[p] = product;
    probes.packets.add(p);
  }
};

}  // namespace
}  // namespace torchpersp
