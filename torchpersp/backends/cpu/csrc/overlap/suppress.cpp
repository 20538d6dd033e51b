// Greedy non-maximum suppression. Taking the shapes best first would jump about in memory, so they
// are taken in the tree's order. That keeps the same ones, since a shape is kept only once no
// better one near it is still undecided.
#include "overlap/box_tree.h"
#include "overlap/overlap.h"

namespace torchpersp {
namespace {

// A shape's number in the job is its rank; its place is where the tree puts it.
template <int D>
class Suppressor {
 public:
  Suppressor(const SuppressJob& job, int64_t item)
      : job_(job),
        item_(item),
        all_(job.shapes.size[1]),
        tree_(all_),
        decided_(all_),
        pending_(all_),
        rivals_(all_) {}

  void run(Threads threads) {
    std::uint8_t* kept = job_.kept.item<std::uint8_t>(item_);
    for (int64_t rank = 0; rank < all_; ++rank) {
      kept[rank] = false;
      if (job_.valid.item<std::uint8_t>(item_)[rank * job_.valid.stride[1]]) {
        tree_.add(rank, bounds_of(rank));
      }
    }
    tree_.build(threads);
    for (int64_t first = 0, searches = 0; first < tree_.size(); ++first) {
      // This stack then holds ever better shapes, each of which the one before waits for.
      pending_[0] = first;
      for (int64_t top = 0; top >= 0;) {
        const int64_t place = pending_[top];
        if (decided_[place]) {
          --top;
        } else if (++searches % 256 == 0 && threads.must_stop()) {
          return;
        } else if (const int64_t best = find_rivals(place); best != place) {
          pending_[++top] = best;
        } else {
          kept[tree_.number_at(place)] = decided_[place] = true;
          drop_rivals_of(place);
        }
      }
    }
  }

 private:
  int64_t label_of(int64_t rank) const {
    return job_.labels ? job_.labels.item<int64_t>(item_)[rank * job_.labels.stride[1]] : 0;
  }

  Bounds<D> bounds_of(int64_t rank) const {
    const int64_t* stride = job_.shapes.stride;
    Bounds<D> b = Bounds<D>::empty();
    b.low[D] = b.high[D] = double(label_of(rank));
    UNROLL for (int e = 0; e < Corners<D>::kEntries; ++e) {
      const double x = real_at(job_.shapes, item_ * stride[0] + rank * stride[1] +
                                                e / D * stride[2] + e % D * stride[3]);
      b.low[e % D] = min(x, b.low[e % D]), b.high[e % D] = max(x, b.high[e % D]);
    }
    return b;
  }

  void fetch_early(int64_t rank) const {
    const Array& shapes = job_.shapes;
    const int64_t offset = item_ * shapes.stride[0] + rank * shapes.stride[1];
    prefetch(address_of(shapes.data) + offset * size_of(shapes.type));
  }

  // Lists the undecided shapes whose bounds meet this one's, and returns the best of it and them.
  int64_t find_rivals(int64_t place) {
    int64_t best = place, count = 0;
    tree_.search(place, [&](int64_t other) {
      if (decided_[other] | (other == place)) return;
      fetch_early(tree_.number_at(other));
      rivals_[count++] = other;
      best = tree_.number_at(other) < tree_.number_at(best) ? other : best;
    });
    rival_count_ = count;
    return best;
  }

  void drop_rivals_of(int64_t place) {
    if (!rival_count_) return;
    const int64_t rank = tree_.number_at(place);
    Corners<D> own, others;
    for (int l = 0; l < kLanes<double>; ++l) own.read(l, job_.shapes, item_, rank);
    for (int64_t first = 0; first < rival_count_; first += kLanes<double>) {
      const int count = int(min<int64_t>(kLanes<double>, rival_count_ - first));
      for (int l = 0; l < count; ++l) {
        others.read(l, job_.shapes, item_, tree_.number_at(rivals_[first + l]));
      }
      const Doubles iou = measure<D>(Meeting<D>(own, others, count), 0, job_.kind, nullptr);
      for (int l = 0; l < count; ++l) {
        const int64_t other = rivals_[first + l];
        // The tree holds labels as doubles, in which large ones may coincide, so compare them
        // again.
        decided_[other] =
            iou[l] > job_.threshold && label_of(tree_.number_at(other)) == label_of(rank);
      }
    }
  }

  const SuppressJob& job_;
  const int64_t item_, all_;
  BoxTree<D> tree_;
  const Scratch<bool> decided_;
  const Scratch<int64_t> pending_, rivals_;
  int64_t rival_count_ = 0;
};

}  // namespace

template <InstructionSet>
void SuppressJob::run(Threads threads) const {
  for (int64_t item = 0; item < shapes.size[0]; ++item) {
    shapes.size[3] == 2 ? Suppressor<2>(*this, item).run(threads)
                        : Suppressor<3>(*this, item).run(threads);
  }
}
template void SuppressJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
