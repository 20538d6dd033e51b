// Products of a template with a wider view, at every offset. Lanes run along a row.
//
// Each inner loop keeps several sums in registers, which share one of their two factors.
#include "core/parallel.h"

namespace torchpersp {
namespace {

// Covers the range from 0 to `count` with blocks of a constant length, at most N, and calls
// use(first, length) for each. The last block may overlap the one before it.
template <int N, int... Smaller, class Use>
INLINE void for_each_block(int64_t count, Use use) {
  if constexpr (sizeof...(Smaller) > 0) {
    if (count < N) return for_each_block<Smaller...>(count, use);
  }
  for (int64_t first = 0; first < count; first += N) use(min(first, count - N), Constant<N>{});
}

// The same along a row. The second argument of `use` is a vector or a scalar, as wide as the block.
template <class R, class Use>
INLINE void for_each_run(int64_t width, Use use) {
  for_each_block<kLanes<R>, 1>(width, [&](int64_t x, auto n) INLINE_LAMBDA {
    use(x, std::conditional_t<n() == 1, R, Vec<R>>{});
  });
}

template <class V>
INLINE V multiply_add(V a, V b, V c) {
  if constexpr (std::is_arithmetic_v<V>) {
    return a * b + c;
  } else {
    return fma(a, b, c);
  }
}

template <class R>
void correlate_row(const CorrelateJob& job, int64_t item, int64_t y) {
  const Array &own = job.templates, &view = job.view, &out = job.products;
  const int64_t channels = own.size[1], own_step = own.stride[1], view_step = view.stride[1];
  for (int64_t dy = 0; dy < job.side; ++dy) {
    for_each_block<9, 7, 5, 3, 1>(job.side, [&](int64_t dx, auto n) {
      for_each_run<R>(own.size[3], [&](int64_t x, auto zero) INLINE_LAMBDA {
        using V = decltype(zero);
        const R* a = own.item<R>(item) + y * own.stride[2] + x;
        const R* b = view.item<R>(item) + (y + dy) * view.stride[2] + x + dx;
        R* to = out.item<R>(item) + (dy * job.side + dx) * out.stride[1] + y * out.stride[2] + x;
        V sums[n()] = {};
        UNROLL for (int k = 0; k < decltype(n)::value; ++k)
            prefetch(address_of(to + k * out.stride[1]) + own.size[3] * sizeof(R));
        for (int64_t c = 0; c < channels; ++c) {
          const V shared = load<V>(a + c * own_step);
          UNROLL for (int k = 0; k < decltype(n)::value; ++k) sums[k] =
              multiply_add(shared, load<V>(b + c * view_step + k), sums[k]);
        }
        UNROLL for (int k = 0; k < decltype(n)::value; ++k) store(to + k * out.stride[1], sums[k]);
      });
    });
  }
}

// Computes one item's gradient of the template or of the view, row by row. Each is the sum, over
// the offsets, of the result's gradient times the other input. Both factors are first copied with
// padding, so that the loop along a row needs no bounds.
template <class R>
class CorrelationGradient {
 public:
  CorrelationGradient(const CorrelateJob& job, int64_t item, bool of_view)
      : job_(job),
        item_(item),
        of_view_(of_view),
        out_(of_view ? job.grad_view : job.grad_template),
        other_(of_view ? job.templates : job.view),
        pitch_(out_.size[3] + job.side - 1),
        factors_(job.side * job.side * out_.size[3]),
        rows_(job.side * out_.size[1] * pitch_) {}

  // Writes row y. It must be called for consecutive rows.
  void write(int64_t y) {
    const int64_t side = job_.side, width = out_.size[3], channels = out_.size[1];
    // These rows of the other input meet this one.
    const int64_t low = of_view_ ? max<int64_t>(0, y - side + 1) : y;
    const int64_t end = of_view_ ? min(other_.size[2], y + 1) : y + side;
    for (int64_t row = low; row < end; ++row) {
      if (row >= staged_) stage_other(row);
      stage_factors(of_view_ ? y - row : row - y, of_view_ ? row : y,
                    &factors_[(row - low) * side * width]);
    }
    staged_ = end;
    const int64_t first_slot = low % side;
    for_each_block<8, 4, 1>(channels, [&](int64_t channel, auto n) {
      for_each_run<R>(width, [&](int64_t x, auto zero) INLINE_LAMBDA {
        R* to = out_.item<R>(item_) + channel * out_.stride[1] + y * out_.stride[2] + x;
        write_block<decltype(zero), n()>(channel, x, first_slot, end - low, to);
      });
    });
  }

 private:
  const CorrelateJob& job_;
  int64_t item_;
  bool of_view_;
  const Array &out_, &other_;
  int64_t pitch_, staged_ = 0;
  // The second is a ring buffer of `side` rows, each with all the channels.
  Scratch<R> factors_, rows_;

  // This is not inlined, so that the addresses of its rows stay in registers.
  template <class V, int kCount>
  __attribute__((noinline)) void write_block(int64_t channel, int64_t x, int64_t slot, int64_t rows,
                                             R* to) const {
    const int64_t side = job_.side, width = out_.size[3], pitch = pitch_;
    V sums[kCount] = {};
    UNROLL for (int k = 0; k < kCount; ++k)
        prefetch(address_of(to + k * out_.stride[1]) + sizeof(V));
    const R* factor = &factors_[x];
    for (; rows > 0; --rows, slot = slot + 1 < side ? slot + 1 : 0) {
      const R* from = &rows_[(slot * out_.size[1] + channel) * pitch + x];
      for (const R* end = from + side; from < end; ++from, factor += width) {
        const V shared = load<V>(factor);
        UNROLL for (int k = 0; k < kCount; ++k) sums[k] =
            multiply_add(shared, load<V>(from + k * pitch), sums[k]);
      }
    }
    UNROLL for (int k = 0; k < kCount; ++k) store(to + k * out_.stride[1], sums[k]);
  }

  void stage_other(int64_t row) {
    const int64_t channels = out_.size[1], margin = of_view_ ? job_.side - 1 : 0;
    for (int64_t c = 0; c < channels; ++c) {
      const R* from = other_.item<R>(item_) + c * other_.stride[1] + row * other_.stride[2];
      copy(from, 1, other_.size[3], &rows_[(row % job_.side * channels + c) * pitch_ + margin]);
    }
  }

  // Copies the result's gradient for one row of offsets. For the view's gradient the offsets run
  // backwards, and each is shifted by its own length.
  void stage_factors(int64_t dy, int64_t y, R* to) const {
    const Array& grad = job_.grad;
    for (int64_t dx = 0; dx < job_.side; ++dx) {
      const R* from =
          grad.item<R>(item_) + (dy * job_.side + dx) * grad.stride[1] + y * grad.stride[2];
      const int64_t start = of_view_ ? (job_.side - 1 - dx) * out_.size[3] + dx : dx * out_.size[3];
      copy(from, grad.stride[3], grad.size[3], to + start);
    }
  }

  // Copies a row, and prefetches the next if rows are dense. There are too many planes for the
  // hardware prefetcher to follow.
  static INLINE void copy(const R* from, int64_t stride, int64_t count, R* to) {
    if (stride == 1) {
      for_each_run<R>(count, [&](int64_t x, auto zero) INLINE_LAMBDA {
        prefetch(address_of(from + x) + count * sizeof(R));
        store(to + x, load<decltype(zero)>(from + x));
      });
    } else {
      for (int64_t x = 0; x < count; ++x) to[x] = from[x * stride];
    }
  }
};

template <class R>
void correlate_all(const CorrelateJob& job, Threads threads) {
  constexpr int64_t kRows = 16;  // A task of the backward pass takes this many rows.
  const int64_t* size = job.templates.size;
  const int64_t items = size[0], channels = size[1], height = size[2], width = size[3];
  const int64_t work = items * (channels + 4) * height * width * job.side * job.side / 20;
  if (!job.grad) {
    return run_tasks(threads, items * height, work,
                     [&](int64_t task) { correlate_row<R>(job, task / height, task % height); });
  }
  const int64_t parts = ceil_div(height, kRows);
  run_tasks(threads, channels ? items * parts * 2 : 0, 2 * work, [&](int64_t task) {
    // The two gradients alternate, while those rows of the result's gradient are in the cache.
    const bool of_view = task % 2;
    const Array& out = of_view ? job.grad_view : job.grad_template;
    if (!out) return;
    CorrelationGradient<R> gradient(job, task / 2 / parts, of_view);
    const int64_t part = task / 2 % parts;
    for (int64_t y = part * out.size[2] / parts; y < (part + 1) * out.size[2] / parts; ++y)
      gradient.write(y);
  });
}

}  // namespace

template <InstructionSet>
void CorrelateJob::run(Threads threads) const {
  templates.type == Type::f64 ? correlate_all<double>(*this, threads)
                              : correlate_all<float>(*this, threads);
}
template void CorrelateJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
