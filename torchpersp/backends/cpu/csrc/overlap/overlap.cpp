// The IoU of all the pairs of some quads or cuboids, and its gradient.
#include "overlap/overlap.h"

namespace torchpersp {
namespace {

constexpr int kPairs = kLanes<double>;

// One pass over all the pairs. Each *row* is one own shape, with all the others of its item.
template <int D>
struct Pass {
  static constexpr int kEntries = Corners<D>::kEntries;
  static constexpr int kNanoseconds = D == 2 ? 40 : 800;  // the rough cost of a pair

  Array own, other, own_valid, other_valid;
  Array pairs;  // (K, own, other): the result, or its gradient
  Array sums;   // the gradient of the own shapes, in the backward pass
  Overlap kind;
  Array other_sums = {};  // the gradient of the others, if each row has its own other shape

  void run(Threads threads) const {
    const int64_t rows = own.size[0] * own.size[1], count = other.size[1];
    const bool is_zero_apart = kind == Overlap::iou || kind == Overlap::ios;
    const bool sifts = is_zero_apart && own.size[1] > 1 && count > 1;
    const int64_t groups = ceil_div(count, kPairs);
    const Scratch<Box<D>> boxes(sifts ? own.size[0] * groups : 0);
    for (int64_t g = 0; sifts && g < own.size[0] * groups; ++g) {
      boxes[g] = box_of(other, g / groups, g % groups * kPairs, kPairs);
    }
    // A row's gradient is added up by one task.
    const int64_t width = sums ? max<int64_t>(count, 1) : 4096,
                  across = max<int64_t>(ceil_div(count, width), 1);
    const int64_t height =
        across > 1 ? 1 : max<int64_t>((sifts ? 16384 : 512) / max<int64_t>(count, 1), 1);
    run_tasks(
        threads, ceil_div(rows, height) * across,
        rows * count * (sifts ? kNanoseconds / 40 : kNanoseconds), [&](int64_t task) {
          const int64_t top = task / across * height, end = min(rows, top + height);
          const int64_t left = task % across * width, right = min(count, left + width);
          Queue queue(*this, top, end - top);
          const int64_t bytes = size_of(pairs.type),
                        length = (end - 1 - top) * count + right - left;
          if (!sums && is_zero_apart) {
            std::memset(pairs.item<char>(0) + (top * count + left) * bytes, 0, length * bytes);
          } else if (!sums && (own_valid || other_valid)) {
            for (int64_t n = 0; n < length; ++n) set(pairs, top * count + left + n, -1);
          }
          for (int64_t row = top, k = top / own.size[1], n = top % own.size[1]; row < end; ++row) {
            const Box<D> box = sifts ? box_of(own, k, n, 1) : Box<D>{};
            for (int64_t m = left; m < right && is_valid(own_valid, k, n); m += kPairs) {
              int near =
                  sifts ? lane_bits(box.meets(boxes[k * groups + m / kPairs])) : (1 << kPairs) - 1;
              for (; near; near &= near - 1) {
                const int64_t column = m + __builtin_ctz(near);
                if (column < right && is_valid(other_valid, k, column))
                  queue.add(row, k, n, column);
              }
            }
            if (++n == own.size[1]) n = 0, ++k;
          }
          queue.finish();
        });
  }

 private:
  // The boxes of `count` shapes from the n-th. The last fills the other lanes. A box that is not
  // finite meets all others.
  static Box<D> box_of(const Array& shapes, int64_t k, int64_t n, int count) {
    Corners<D> c;
    for (int l = 0; l < kPairs; ++l)
      c.read(l, shapes, k, min(n + min(l, count - 1), shapes.size[1] - 1));
    const Ints64 finite = c.are_finite();
    const Doubles far = splat(kInfinity<double>);
    Box<D> box = c.box();
    for (int a = 0; a < D; ++a) {
      box.low[a] = finite ? box.low[a] : -far, box.high[a] = finite ? box.high[a] : far;
    }
    return box;
  }

  static INLINE bool is_valid(const Array& flags, int64_t k, int64_t n) {
    return !flags || flags.item<std::uint8_t>(k)[n * flags.stride[1]];
  }

  static INLINE void set(const Array& array, int64_t offset, double value) {
    if (array.type == Type::f64) array.item<double>(0)[offset] = value;
    if (array.type == Type::f32) array.item<float>(0)[offset] = float(value);
  }

  // Collects pairs until the lanes are full.
  class Queue {
   public:
    Queue(const Pass& pass, int64_t top, int64_t rows)
        : pass_(pass),
          top_(top),
          entries_(pass.sums ? kEntries * rows : 0),
          totals_(entries_ * (pass.other_sums ? 2 : 1)) {}

    INLINE void add(int64_t row, int64_t k, int64_t n, int64_t m) {
      own_.read(count_, pass_.own, k, n), other_.read(count_, pass_.other, k, m);
      const int64_t* stride = pass_.pairs.stride;
      rows_[count_] = row, places_[count_] = k * stride[0] + n * stride[1] + m * stride[2];
      if (++count_ == kPairs) flush();
    }
    void finish() {
      flush();
      for (int64_t e = 0; e < entries_; ++e) set(pass_.sums, kEntries * top_ + e, totals_[e]);
      for (int64_t e = 0; pass_.other_sums && e < entries_; ++e)
        set(pass_.other_sums, kEntries * top_ + e, totals_[entries_ + e]);
    }

   private:
    void pull(const Meeting<D>& meeting, int side, double* totals) const {
      Corners<D> gradient;
      const Doubles result = measure(meeting, side, pass_.kind, &gradient);
      for (int l = 0; l < count_; ++l) {
        const double grad = std::isnan(result[l]) ? 0 : real_at(pass_.pairs, places_[l]);
        UNROLL for (int e = 0; e < kEntries; ++e) totals[kEntries * (rows_[l] - top_) + e] +=
            grad * gradient.at[e % D][e / D][l];
      }
    }

    void flush() {
      if (!count_) return;
      const Meeting<D> meeting(own_, other_, count_);
      if (entries_) {
        pull(meeting, 0, &totals_[0]);
        if (pass_.other_sums) pull(meeting, 1, &totals_[entries_]);
      } else {
        const Doubles result = measure<D>(meeting, 0, pass_.kind, nullptr);
        for (int l = 0; l < count_; ++l) set(pass_.pairs, places_[l], result[l]);
      }
      count_ = 0;
    }

    const Pass& pass_;
    const int64_t top_, entries_;
    const Scratch<double> totals_;
    Corners<D> own_, other_;
    int64_t rows_[kPairs], places_[kPairs];
    int count_ = 0;
  };
};

template <int D>
void run_passes(const OverlapJob& job, Threads threads) {
  const auto& [a, b, valid_a, valid_b, kind, iou, grad, grad_a, grad_b] = job;
  if (!grad) return Pass<D>{a, b, valid_a, valid_b, iou, {}, kind}.run(threads);
  if (grad_a && grad_b && a.size[1] == 1 && b.size[1] == 1)
    return Pass<D>{a, b, valid_a, valid_b, grad, grad_a, kind, grad_b}.run(threads);
  Array turned = grad;
  turned.stride[1] = grad.stride[2], turned.stride[2] = grad.stride[1];
  if (grad_a) Pass<D>{a, b, valid_a, valid_b, grad, grad_a, kind}.run(threads);
  if (grad_b) Pass<D>{b, a, valid_b, valid_a, turned, grad_b, kind}.run(threads);
}

}  // namespace

template <InstructionSet>
void OverlapJob::run(Threads threads) const {
  a.size[3] == 2 ? run_passes<2>(*this, threads) : run_passes<3>(*this, threads);
}
template void OverlapJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
