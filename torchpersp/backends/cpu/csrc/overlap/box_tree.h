// A bounding volume hierarchy, which finds the boxes that meet a given one. A node holds the bounds
// of eight children, lane by lane, so that a search takes few steps and mispredicts few branches.
#pragma once

#include <algorithm>

#include "core/parallel.h"

namespace torchpersp {
namespace {

// An axis-aligned box. The last axis is for labels, so there touching counts as meeting.
template <int D>
struct Bounds {
  double low[D + 1], high[D + 1];

  static Bounds empty() {
    Bounds b;
    UNROLL for (int a = 0; a <= D; ++a) b.low[a] = kInfinity<double>,
                                        b.high[a] = -kInfinity<double>;
    return b;
  }
};

template <int D>
class BoxTree {
 public:
  explicit BoxTree(int64_t most) : entries_(most), nodes_(most / (kFan - 1) + kMostLevels) {}

  void add(int64_t number, const Bounds<D>& bounds) { entries_[count_++] = {bounds, number}; }
  int64_t size() const { return count_; }
  int64_t number_at(int64_t place) const { return entries_[place].number; }

  // Builds the tree, after the last `add`. Each box gets a *place* from 0 to `size`, near its
  // neighbours'.
  void build(Threads threads) {
    const int64_t middle = split(0, count_);
    run_tasks(threads, 2, count_ * kNanosecondsToOrder,
              [&](int64_t half) { half ? order(middle, count_) : order(0, middle); });
    int64_t count = count_, first = 0;
    for (levels_ = 0; levels_ == 0 || count > 1; ++levels_) {
      starts_[levels_] = first;
      for (int64_t n = 0; n < ceil_div(count, kFan) * kFan; ++n) {
        const Bounds<D> b = n >= count ? Bounds<D>::empty()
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

  struct Entry {
    Bounds<D> bounds;
    int64_t number;
  };
  struct Node {
    double low[D + 1][kFan], high[D + 1][kFan];

    void set(int child, const Bounds<D>& b) {
      UNROLL for (int a = 0; a <= D; ++a) low[a][child] = b.low[a], high[a][child] = b.high[a];
    }
    Bounds<D> whole() const {
      Bounds<D> b = Bounds<D>::empty();
      for (int e = 0; e < (D + 1) * kFan; ++e) {
        b.low[e / kFan] = min(low[e / kFan][e % kFan], b.low[e / kFan]);
        b.high[e / kFan] = max(high[e / kFan][e % kFan], b.high[e / kFan]);
      }
      return b;
    }
    // A bit for each child that meets the box.
    INLINE unsigned meeting(const Bounds<D>& b) const {
      unsigned bits = 0;
      UNROLL for (int l = 0; l < kFan; l += kLanes<double>) {
        Ints64 meets =
            (load<Doubles>(low[D] + l) <= b.high[D]) & (load<Doubles>(high[D] + l) >= b.low[D]);
        UNROLL for (int a = 0; a < D; ++a) {
          meets &=
              (load<Doubles>(low[a] + l) < b.high[a]) & (load<Doubles>(high[a] + l) > b.low[a]);
        }
        bits |= lane_bits(meets) << l;
      }
      return bits;
    }
  };

  // Splits the entries by label, or else along their longest side, at a border between nodes.
  int64_t split(int64_t begin, int64_t end) {
    if (end - begin <= kFan) return end;
    int64_t child = kFan;
    while (child * kFan < end - begin) child *= kFan;
    const int64_t middle = begin + ceil_div(end - begin, child) / 2 * child;
    Bounds<D> b = Bounds<D>::empty();
    for (int64_t n = begin; n < end; ++n) {
      UNROLL for (int a = 0; a <= D; ++a) {
        b.low[a] = min(entries_[n].bounds.high[a], b.low[a]);
        b.high[a] = max(entries_[n].bounds.high[a], b.high[a]);
      }
    }
    int axis = 0;
    for (int a = 1; a < D; ++a) axis = b.high[a] - b.low[a] > b.high[axis] - b.low[axis] ? a : axis;
    if (b.low[D] < b.high[D]) axis = D;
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
  void search(const Bounds<D>& own, int level, int64_t node, Found& found) const {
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
