// Greedy suppression. A tree of boxes finds the quads near one that is kept.
#include <algorithm>

#include "overlap.h"

namespace torchpersp {
namespace {

// Upright, round some quads. The third axis is their labels.
struct Bounds {
  double low[3], high[3];

  INLINE bool meets(const Bounds& b) const {
    return (low[0] < b.high[0]) & (high[0] > b.low[0]) & (low[1] < b.high[1]) &
           (high[1] > b.low[1]) & (low[2] <= b.high[2]) & (high[2] >= b.low[2]);
  }
};

class Suppressor {
 public:
  Suppressor(const SuppressJob& job, int64_t item)
      : job_(job),
        item_(item),
        kept_(job.kept.item<std::uint8_t>(item)),
        leaves_(job.quads.size[1]),
        nodes_(4 * job.quads.size[1] / kLeaf + 2) {}

  void run(Threads threads) {
    const int64_t all = job_.quads.size[1];
    int64_t count = 0;
    for (int64_t n = 0; n < all; ++n) {
      kept_[n] = job_.valid.item<std::uint8_t>(item_)[n * job_.valid.stride[1]];
      if (kept_[n]) leaves_[count++] = {bounds_of(n), n};
    }
    if (count) build(1, 0, count);
    for (best_ = 0; best_ < all && (best_ % 256 || !threads.must_stop()); ++best_) {
      if (!kept_[best_]) continue;
      search(bounds_of(best_), 1, 0, count);
      if (waiting_) judge();
    }
  }

 private:
  static constexpr int64_t kLeaf = 8;
  struct Leaf {
    Bounds bounds;
    int64_t number;
  };

  int64_t label_of(int64_t n) const {
    return job_.labels ? job_.labels.item<int64_t>(item_)[n * job_.labels.stride[1]] : 0;
  }

  Bounds bounds_of(int64_t n) const {
    const int64_t* stride = job_.quads.stride;
    const double far = kInfinity<double>, label = double(label_of(n));
    Bounds b{{far, far, label}, {-far, -far, label}};
    UNROLL for (int e = 0; e < 8; ++e) {
      const double x = real_at(
          job_.quads, item_ * stride[0] + n * stride[1] + e / 2 * stride[2] + e % 2 * stride[3]);
      b.low[e % 2] = min(x, b.low[e % 2]), b.high[e % 2] = max(x, b.high[e % 2]);
    }
    return b;
  }

  // Node n has the children 2 n and 2 n + 1, each with half of its leaves.
  void build(int64_t node, int64_t begin, int64_t end) {
    Bounds b = leaves_[begin].bounds, corners = b;
    for (int64_t n = begin; n < end; ++n) {
      const Bounds& own = leaves_[n].bounds;
      UNROLL for (int a = 0; a < 3; ++a) {
        b.low[a] = min(own.low[a], b.low[a]), b.high[a] = max(own.high[a], b.high[a]);
        corners.high[a] = min(own.high[a], corners.high[a]);
      }
    }
    nodes_[node] = b;
    if (end - begin <= kLeaf) return;
    const int axis =
        b.low[2] < b.high[2] ? 2 : b.high[1] - corners.high[1] > b.high[0] - corners.high[0];
    const int64_t middle = (begin + end) / 2;
    Leaf* leaves = &leaves_[0];
    std::nth_element(
        leaves + begin, leaves + middle, leaves + end,
        [axis](const Leaf& p, const Leaf& q) { return p.bounds.high[axis] < q.bounds.high[axis]; });
    build(2 * node, begin, middle), build(2 * node + 1, middle, end);
  }

  void search(const Bounds& own, int64_t node, int64_t begin, int64_t end) {
    if (end - begin > kLeaf) {
      const int64_t middle = (begin + end) / 2;
      if (own.meets(nodes_[2 * node])) search(own, 2 * node, begin, middle);
      if (own.meets(nodes_[2 * node + 1])) search(own, 2 * node + 1, middle, end);
      return;
    }
    for (int64_t n = begin; n < end; ++n) {
      const int64_t other = leaves_[n].number;
      if (!(own.meets(leaves_[n].bounds) & (other > best_))) continue;
      if (!kept_[other] || label_of(other) != label_of(best_)) continue;
      firsts_.read(waiting_, job_.quads, item_, best_),
          seconds_.read(waiting_, job_.quads, item_, other);
      numbers_[waiting_] = other;
      if (++waiting_ == kLanes<double>) judge();
    }
  }

  void judge() {
    const Doubles shared = shared_area(firsts_, seconds_);
    const Doubles iou =
        ratio(shared, abs(firsts_.signed_area()) + abs(seconds_.signed_area()) - shared);
    for (int l = 0; l < waiting_; ++l) kept_[numbers_[l]] = !(iou[l] > job_.threshold);
    waiting_ = 0;
  }

  const SuppressJob& job_;
  const int64_t item_;
  std::uint8_t* const kept_;
  const Scratch<Leaf> leaves_;
  const Scratch<Bounds> nodes_;
  Corners firsts_, seconds_;
  int64_t best_ = 0, numbers_[kLanes<double>];
  int waiting_ = 0;
};

}  // namespace

template <InstructionSet>
void SuppressJob::run(Threads threads) const {
  for (int64_t item = 0; item < quads.size[0]; ++item) Suppressor(*this, item).run(threads);
}
template void SuppressJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
