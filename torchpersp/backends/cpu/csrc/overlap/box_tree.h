// Finds the boxes that meet a given one. A node holds the bounds of eight others, lane by lane, so
// that a search takes few steps and few unforeseen branches.
#pragma once

#include <algorithm>

#include "core/parallel.h"

namespace torchpersp {
namespace {

// Upright. The third axis is for labels, so there touching counts as meeting.
struct Bounds {
  double low[3], high[3];
};

class BoxTree {
 public:
  explicit BoxTree(int64_t most) : entries_(most), nodes_(most / (kFan - 1) + kMostLevels) {}

  void add(int64_t number, const Bounds& bounds) { entries_[count_++] = {bounds, number}; }
  int64_t size() const { return count_; }
  int64_t number_at(int64_t place) const { return entries_[place].number; }

  // After the last `add`. It gives each box a place from 0 to `size`, near those of its neighbours.
  void build(Threads threads) {
    const int64_t middle = split(0, count_);
    run_tasks(threads, 2, count_ * kNanosecondsToOrder,
              [&](int64_t half) { half ? order(middle, count_) : order(0, middle); });
    int64_t count = count_, first = 0;
    for (levels_ = 0; levels_ == 0 || count > 1; ++levels_) {
      starts_[levels_] = first;
      for (int64_t n = 0; n < ceil_div(count, kFan) * kFan; ++n) {
        const Bounds b = n >= count ? kEmpty
                         : levels_  ? nodes_[starts_[levels_ - 1] + n].whole()
                                    : entries_[n].bounds;
        nodes_[first + n / kFan].set(int(n % kFan), b);
      }
      count = ceil_div(count, kFan), first += count;
    }
  }

  // Calls found(place) for the boxes that meet the one at `place`.
  template <class Found>
  void search(int64_t place, Found found) const {
    search(entries_[place].bounds, levels_ - 1, 0, found);
  }

 private:
  static constexpr int kFan = 8, kMostLevels = 22, kNanosecondsToOrder = 100;
  static constexpr double kFar = kInfinity<double>;
  static constexpr Bounds kEmpty = {{kFar, kFar, kFar}, {-kFar, -kFar, -kFar}};

  struct Entry {
    Bounds bounds;
    int64_t number;
  };
  struct Node {
    double low[3][kFan], high[3][kFan];

    void set(int child, const Bounds& b) {
      UNROLL for (int a = 0; a < 3; ++a) low[a][child] = b.low[a], high[a][child] = b.high[a];
    }
    Bounds whole() const {
      Bounds b = kEmpty;
      for (int e = 0; e < 3 * kFan; ++e) {
        b.low[e / kFan] = min(low[e / kFan][e % kFan], b.low[e / kFan]);
        b.high[e / kFan] = max(high[e / kFan][e % kFan], b.high[e / kFan]);
      }
      return b;
    }
    // A bit for each child.
    INLINE unsigned meeting(const Bounds& b) const {
      unsigned bits = 0;
      UNROLL for (int l = 0; l < kFan; l += kLanes<double>) {
        Ints64 meets =
            (load<Doubles>(low[2] + l) <= b.high[2]) & (load<Doubles>(high[2] + l) >= b.low[2]);
        UNROLL for (int a = 0; a < 2; ++a) {
          meets &=
              (load<Doubles>(low[a] + l) < b.high[a]) & (load<Doubles>(high[a] + l) > b.low[a]);
        }
        bits |= lane_bits(meets) << l;
      }
      return bits;
    }
  };

  // Parts the entries by label, or else along their longer side, at a border between nodes.
  int64_t split(int64_t begin, int64_t end) {
    if (end - begin <= kFan) return end;
    int64_t child = kFan;
    while (child * kFan < end - begin) child *= kFan;
    const int64_t middle = begin + ceil_div(end - begin, child) / 2 * child;
    Bounds b = kEmpty;
    for (int64_t n = begin; n < end; ++n) {
      UNROLL for (int a = 0; a < 3; ++a) {
        b.low[a] = min(entries_[n].bounds.high[a], b.low[a]);
        b.high[a] = max(entries_[n].bounds.high[a], b.high[a]);
      }
    }
    const int axis = b.low[2] < b.high[2] ? 2 : b.high[1] - b.low[1] > b.high[0] - b.low[0];
    Entry* all = &entries_[0];
    std::nth_element(all + begin, all + middle, all + end, [axis](const Entry& p, const Entry& q) {
      return p.bounds.high[axis] < q.bounds.high[axis];
    });
    return middle;
  }

  void order(int64_t begin, int64_t end) {
    const int64_t middle = split(begin, end);
    if (middle < end) order(begin, middle), order(middle, end);
  }

  template <class Found>
  void search(const Bounds& own, int level, int64_t node, Found& found) const {
    for (unsigned bits = nodes_[starts_[level] + node].meeting(own); bits; bits &= bits - 1) {
      const int64_t child = node * kFan + __builtin_ctz(bits);
      level ? search(own, level - 1, child, found) : found(child);
    }
  }

  const Scratch<Entry> entries_;
  const Scratch<Node> nodes_;  // level by level, from the leaves up
  int64_t count_ = 0, starts_[kMostLevels];
  int levels_ = 0;
};

}  // namespace
}  // namespace torchpersp
