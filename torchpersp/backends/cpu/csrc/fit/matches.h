// Matches between two images, with outliers: their votes, and their errors under a map.
// reference/consensus.py has the reasoning. Lengths in the destination are in thresholds.
#pragma once

#include <algorithm>

#include "core/parallel.h"

namespace torchpersp {
namespace {

struct Match {
  double at[2][2];  // in the source, and in the destination
  double score;
  int64_t row;
};

// The SplitMix generator of Steele, Lea and Flood.
struct Random {
  std::uint64_t state;

  INLINE std::uint64_t next() {
    std::uint64_t z = state += 0x9e3779b97f4a7c15;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
    z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
    return z ^ (z >> 31);
  }
  INLINE int64_t below(int64_t count) {
    return int64_t((next() >> 32) * std::uint64_t(count) >> 32);
  }
};

// Counts points by the cells of a grid.
class Crowd {
 public:
  Crowd(int64_t most, double cell)
      : over_(1 / cell),
        shift_(__builtin_clzll(4 * most + 4)),
        slots_(int64_t(1) << (64 - shift_)) {}

  INLINE void add(const double* point) {
    const std::uint64_t key = key_of(point, 0);
    Slot& slot = find(key);
    slot.key = key, ++slot.count;
  }
  // The number of points in the four cells nearest to a point.
  INLINE int near(const double* point) const {
    const std::uint64_t key = key_of(point, 0.5);
    return find(key).count + find(key + 1).count + find(key + kRow).count +
           find(key + kRow + 1).count;
  }

 private:
  static constexpr std::uint64_t kRow = std::uint64_t(1) << 32;
  struct Slot {
    std::uint64_t key;
    int count;
  };

  INLINE std::uint64_t key_of(const double* point, double back) const {
    auto cell = [&](int a) {
      return std::uint64_t(clamp(point[a] * over_ - back, -1e9, 1e9) + 0x1p30);
    };
    return cell(0) + cell(1) * kRow;
  }
  INLINE Slot& find(std::uint64_t key) const {
    std::uint64_t n = key * 0x9e3779b97f4a7c15 >> shift_;
    while (slots_[n].count && slots_[n].key != key) n = (n + 1) << shift_ >> shift_;
    return slots_[n];
  }

  const double over_;
  const int shift_;
  const Scratch<Slot> slots_;
};

// An item's usable matches, shuffled, and centred on their medians.
class Matches {
 public:
  int64_t count = 0;
  double spread[2] = {};

  Matches(const ConsensusJob& job, int64_t item, double threshold, Random& random)
      : all_(job.src.size[1]) {
    for (int64_t n = 0; n < job.src.size[1]; ++n) {
      auto entry = [&](const Array& array, int a) {
        return real_at(array, item * array.stride[0] + n * array.stride[1] + a * array.stride[2]);
      };
      Match m{
          {{entry(job.src, 0), entry(job.src, 1)}, {entry(job.dst, 0), entry(job.dst, 1)}}, 0, n};
      if (job.scores) m.score = max(entry(job.scores, 0), -kInfinity<double>);
      if (job.mask && !job.mask.item<std::uint8_t>(item)[n * job.mask.stride[1]]) continue;
      if (!std::isfinite(m.at[0][0] + m.at[0][1] + m.at[1][0] + m.at[1][1])) continue;
      const int64_t place = random.below(++count);
      all_[count - 1] = all_[place], all_[place] = m;
    }
    if (count) normalise(job.motion, threshold);
  }

  const Match& operator[](int64_t n) const { return all_[n]; }

  // Gives each `chosen` match its vote. Matches that crowd together on either side share one.
  template <class Chosen, class Use>
  void share_votes(Chosen chosen, Use use, double cell = CELL) const {
    Crowd src(count, CELL), dst(count, cell);
    for (int64_t n = 0; n < count; ++n) {
      if (chosen(n)) src.add(all_[n].at[0]), dst.add(all_[n].at[1]);
    }
    for (int64_t n = 0; n < count; ++n) {
      if (chosen(n)) use(n, 1.0 / max(1, max(src.near(all_[n].at[0]), dst.near(all_[n].at[1]))));
    }
  }

 private:
  Scratch<Match> all_;

  // A quantile of some value, estimated from the first few matches.
  template <class Value>
  double quantile(double share, Value value) const {
    struct Entry {
      double value;
    } entries[int(GLANCE)]{};
    const int few = int(min<int64_t>(count, GLANCE)), place = int(share * few);
    for (int n = 0; n < few; ++n) entries[n] = {value(all_[n])};
    std::nth_element(entries, entries + place, entries + few,
                     [](Entry a, Entry b) { return a.value < b.value; });
    return entries[place].value;
  }

  static double distance(const double* a, const double* b) {
    return std::abs(a[0] - b[0]) + std::abs(a[1] - b[1]);
  }

  // A point that has close neighbours, and its distance from the nearest. It is not a far outlier,
  // even if most points are.
  const double* typical(int side, double& gap) const {
    struct Entry {
      double gap;
      const double* point;
    } entries[int(GLANCE)]{};
    const int few = int(min<int64_t>(count, GLANCE));
    for (int n = 0; n < few; ++n) {
      entries[n] = {kInfinity<double>, all_[n].at[side]};
      for (int other = 0; other < n; ++other) {
        const double apart = distance(entries[n].point, entries[other].point);
        if (apart == 0) continue;
        for (int i : {n, other}) entries[i].gap = min(apart, entries[i].gap);
      }
    }
    std::nth_element(entries, entries + few / 8, entries + few,
                     [](Entry a, Entry b) { return a.gap < b.gap; });
    return gap = entries[few / 8].gap, entries[few / 8].point;
  }

  void normalise(Motion motion, double threshold) {
    double centre[2][2], gaps[2];
    for (int side = 0; side < 2; ++side) {
      double* c = centre[side];
      for (int a = 0; a < 2; ++a)
        c[a] = quantile(0.5, [&](const Match& m) { return m.at[side][a]; });
      const double* near = typical(side, gaps[side]);
      if (distance(near, c) > FAR_GAPS * gaps[side]) c[0] = near[0], c[1] = near[1];
      spread[side] = quantile(0.9, [&](const Match& m) { return distance(m.at[side], c); });
    }
    if (spread[0] > FAR_GAPS * gaps[0]) spread[0] = USUAL_GAPS * gaps[0];
    // Only a motion that keeps lengths says that both sides have one unit.
    const bool rescales = motion < Motion::rigid && spread[0] > 0;
    const double src_unit =
        rescales ? spread[0] / clamp(spread[1] / threshold, SRC_SPREAD, MOST_SRC_SPREAD)
                 : threshold;
    const double over[] = {1 / src_unit, 1 / threshold};
    for (int64_t n = 0; n < count; ++n) {
      UNROLL for (int e = 0; e < 4; ++e) {
        double& x = all_[n].at[e / 2][e % 2];
        x = (x - centre[e / 2][e % 2]) * over[e / 2];
      }
    }
    spread[0] *= over[0], spread[1] *= over[1];
  }
};

// The matches and their votes, laid out in vectors for scoring maps.
template <class R>
class Ballot {
 public:
  struct Packet {
    Vec<R> at[2][2], votes;
  };
  struct Map {
    R at[3][3];
  };
  static constexpr int kWidth = kLanes<R>;
  const int64_t packets;

  explicit Ballot(const Matches& matches)
      : packets(ceil_div(matches.count, kWidth)), data_(packets) {
    for (int64_t n = 0; n < packets * kWidth; ++n) {
      UNROLL for (int e = 0; e < 4; ++e) {
        data_[n / kWidth].at[e / 2][e % 2][n % kWidth] =
            n < matches.count ? R(matches[n].at[e / 2][e % 2]) : kNaN<R>;
      }
    }
    matches.share_votes([](int64_t) { return true; },
                        [&](int64_t n, double vote) { set_vote(n, vote); });
  }

  R vote(int64_t n) const { return data_[n / kWidth].votes[n % kWidth]; }
  void set_vote(int64_t n, double vote) { data_[n / kWidth].votes[n % kWidth] = R(vote); }

  // A packet's squared errors, which are infinite or NaN for a match behind the horizon.
  INLINE Vec<R> errors(const Map& m, int64_t packet) const {
    const Packet& p = data_[packet];
    auto row = [&](int r) INLINE_LAMBDA {
      return fma(splat(m.at[r][0]), p.at[0][0],
                 fma(splat(m.at[r][1]), p.at[0][1], splat(m.at[r][2])));
    };
    const Vec<R> w = row(2), x = fma(-w, p.at[1][0], row(0)), y = fma(-w, p.at[1][1], row(1));
    return fma(x, x, y * y) / (w * max(w, Vec<R>{}) + R(0));
  }

  // A map's score. It gives up and returns 0 once the score is unlikely to reach `needed`.
  double score(const Map& m, double needed = 0) const {
    constexpr R kOverReach = R(1 / (SCORE_REACH * SCORE_REACH));
    Vec<R> sum{};
    for (int64_t p = 0, check = 32 / kWidth; p < packets; ++p) {
      if (p == check) {
        const double expected = needed * double(p) / double(packets),
                     short_by = expected - sum_of_lanes(sum);
        if (short_by > 0 && short_by * short_by > 4 * expected) return 0;
        check += check / 2;
      }
      const Vec<R> near = max(fma(errors(m, p), splat(-kOverReach), splat(R(1))), Vec<R>{});
      sum = fma(near * near, data_[p].votes, sum);
    }
    return sum_of_lanes(sum);
  }

  // Calls use(n, squared error) for the matches within reach, while it returns true.
  template <class Use>
  INLINE void for_each_within(const Map& m, double reach, Use use) const {
    for (int64_t p = 0; p < packets; ++p) {
      const Vec<R> squares = errors(m, p);
      for (int bits = lane_bits(squares <= R(reach * reach)); bits; bits &= bits - 1) {
        if (!use(p * kWidth + __builtin_ctz(bits), double(squares[__builtin_ctz(bits)]))) return;
      }
    }
  }

 private:
  Scratch<Packet> data_;
};

}  // namespace
}  // namespace torchpersp
