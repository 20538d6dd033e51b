// How unlikely a map's inliers would be by chance. reference/evidence.py has the reasoning.
#pragma once

#include "fit/matches.h"

namespace torchpersp {
namespace {

class Evidence {
 public:
  // `map` has the `chosen` matches as its inliers, and a sample has `size` matches.
  template <class Map>
  Evidence(const Matches& matches, const Map& map, const Scratch<bool>& chosen,
           const Scratch<bool>& on_line, int lines, int size)
      : matches_(matches),
        chosen_(chosen),
        on_line_(on_line),
        lines_(lines),
        size_(size),
        seen_(matches.count) {
    for (int64_t n = 0; n < matches.count; ++n) {
      const auto& [src, dst] = matches[n].at;
      double h[3];
      for (int r = 0; r < 3; ++r)
        h[r] = map.at[r][0] * src[0] + map.at[r][1] * src[1] + map.at[r][2];
      Seen& own = seen_[n] = {{h[0] / h[2], h[1] / h[2]}, h[2] > 0, 0, 0};
      if (chosen[n]) own.error = std::hypot(own.at[0] - dst[0], own.at[1] - dst[1]);
    }
    matches.share_votes([&](int64_t n) { return chosen[n] && !on_line[n]; },
                        [&](int64_t n, double vote) { seen_[n].vote = vote; });
  }

  // The logarithm of the expected number of chance maps with as much support.
  double log_alarms() const {
    const double count = double(matches_.count), density = density_round_inliers();
    double maps = 1, least = kInfinity<double>, radius = 1;
    for (int n = 0; n < size_; ++n) maps *= (count - n) / (n + 1);
    for (int n = 0; n < (lines_ ? 1 : RADII) && least > SURE_LOG_ALARMS;
         ++n, radius /= RADIUS_STEP) {
      least = min(log_chance(radius, density) + std::log(min(maps, MOST_MAPS) * (n ? RADII : 1)),
                  least);
    }
    return least;
  }

 private:
  struct Seen {
    double at[2];  // where the map takes the match's source
    bool in_front;
    double error, vote;
  };
  static constexpr double kPi = 3.141592653589793;
  const Matches& matches_;
  const Scratch<bool>&chosen_, &on_line_;
  const int lines_, size_;
  const Scratch<Seen> seen_;

  // The density of destinations round the inliers, not counting one sample. An inlier counts for
  // its vote.
  double density_round_inliers() const {
    struct Entry {
      double value;
    };
    const Scratch<Entry> entries(matches_.count);
    double largest = 0;
    auto median = [&](auto value) {
      int64_t count = 0;
      largest = 0;
      for (int64_t n = 0; n < matches_.count; ++n) {
        if (chosen_[n]) largest = max(entries[count++].value = value(matches_[n].at[1]), largest);
      }
      std::nth_element(&entries[0], &entries[count / 2], &entries[0] + count,
                       [](Entry a, Entry b) { return a.value < b.value; });
      return entries[count / 2].value;
    };
    const double x = median([](const double* p) { return p[0]; });
    const double y = median([](const double* p) { return p[1]; });
    auto distance = [&](const double* p) { return std::abs(p[0] - x) + std::abs(p[1] - y); };
    const double middle = median(distance), reach = max(min(2 * middle, largest), 1.0);
    double near = -size_;
    for (int64_t n = 0; n < matches_.count; ++n) {
      if (distance(matches_[n].at[1]) <= reach)
        near += chosen_[n] && !on_line_[n] ? seen_[n].vote : 1;
    }
    return max(near, 1.0) / (2 * reach * reach);
  }

  // The fraction of all pairings whose error is within about `reach`, along the axes whose flag is
  // 1.
  double share_near(double reach, double x, double y) const {
    const int64_t count = matches_.count;
    Crowd all(count, reach), outliers(count, reach);
    double nearby = 0;
    for (int64_t n = 0; n < count; ++n) {
      const double at[] = {x * matches_[n].at[1][0], y * matches_[n].at[1][1]};
      all.add(at);
      if (!chosen_[n]) outliers.add(at);
    }
    for (int64_t n = 0; n < count; ++n) {
      const double at[] = {x * seen_[n].at[0], y * seen_[n].at[1]};
      if (seen_[n].in_front) nearby += (chosen_[n] ? outliers : all).near(at);
    }
    return nearby / (double(count) * double(count));
  }

  // The logarithm of the chance that one map has as many distinct inliers within a radius.
  double log_chance(double radius, double density) const {
    const int64_t count = matches_.count;
    auto is_within = [&](int64_t n) {
      return chosen_[n] && (radius == 1 || seen_[n].error <= radius);
    };
    double distinct = 0, off_line = 0, inliers = 0;
    for (int64_t n = 0; n < count; ++n) {
      if (is_within(n)) distinct += seen_[n].vote, off_line += !on_line_[n], ++inliers;
    }
    distinct += min<double>(inliers - off_line, lines_ * (size_ - 1));
    const double excess = distinct - size_;
    if (!(excess > 0)) return kInfinity<double>;

    const double reach = min(radius * distinct / excess, 1.0);
    double mean = kPi * max(share_near(reach, 1, 1) * double(count) / 4, density * reach * reach);
    if (radius < 1) {
      mean = max(share_near(reach, 1, 0) * share_near(reach, 0, 1) * double(count), mean);
    }
    if (!(excess > mean)) return kInfinity<double>;
    return excess * (1 + std::log(mean / excess)) - mean - std::log(2 * kPi * excess) / 2;
  }
};

}  // namespace
}  // namespace torchpersp
