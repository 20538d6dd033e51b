// The IoU of pairs of quads, and its gradient. reference/overlap.py has the mathematics.
#include "overlap/overlap.h"

namespace torchpersp {
namespace {

constexpr int kPairs = kLanes<double>;

// Adds the gradient of the own area times `of_area`, and of the shared area times `of_shared`.
void pull_areas(const Corners& own, const Corners& other, Doubles of_area, Doubles of_shared,
                Corners& sums) {
  const Doubles one = splat(1.0), winding = sign_of(other.signed_area());
  Doubles first[4] = {}, last[4] = {one, one, one, one}, share[4] = {one, one, one, one};
  for (int j = 0; j < 4; ++j) {
    Doubles d[4];
    depths(own, other, j, winding, d);
    UNROLL for (int i = 0; i < 4; ++i) {
      const Doubles start = d[i], end = d[(i + 1) % 4], crossing = start / (start - end);
      first[i] = max(first[i], zero_unless((start < 0) & (end > 0), crossing));
      last[i] = min(last[i], ((start > 0) & (end < 0)) ? crossing : one);
      const Doubles part = zero_unless((start == 0) & (end == 0), splat(0.5));
      share[i] = min(share[i], max(start, end) > 0 ? one : part);
    }
  }
  const Doubles outwards = sign_of(own.signed_area());
  UNROLL for (int i = 0; i < 4; ++i) {
    const Doubles length = of_shared * share[i] * max(last[i] - first[i], Doubles{});
    const Doubles at_end = 0.5 * (length * (first[i] + last[i]) + of_area);
    UNROLL for (int a = 0; a < 2; ++a) {
      const Doubles normal = (a == 0 ? outwards : -outwards) * own.edge(1 - a, i);
      sums.at[a][i] += normal * (length + of_area - at_end);
      sums.at[a][(i + 1) % 4] += normal * at_end;
    }
  }
}

// The eight corners of both quads, the own ones first.
class Cloud {
 public:
  Cloud(const Corners& own, const Corners& other) {
    UNROLL for (int e = 0; e < 16; ++e) at_[e / 8][e % 8] =
        (e % 8 < 4 ? own : other).at[e / 8][e % 4];
  }

  // If there is a `gradient`, the area's is added to it.
  Doubles hull_area(Corners* gradient) const {
    const Point first = extreme(1);
    Point here = first;
    Doubles area{};
    auto go_to = [&](Point there) {
      const Doubles run = there.x - here.x, rise = there.y - here.y;
      area -= 0.5 * run * ((here.y - at_[1][0]) + (there.y - at_[1][0]));
      if (gradient)
        push(here, 0.5 * rise, -0.5 * run, *gradient),
            push(there, 0.5 * rise, -0.5 * run, *gradient);
      here = there;
    };
    for (const double way : {1.0, -1.0}) {
      for (int step = 0; step < 7; ++step) {
        const Point there = next(here, way);
        if (!any(there.x != here.x)) break;
        go_to(there);
      }
      go_to(way > 0 ? extreme(-1) : first);
    }
    return area;
  }

  // Of the upright box round them. If there is a `gradient`, that of the square is added to it.
  Doubles diagonal_squared(Corners* gradient) const {
    Doubles sum{};
    for (int a = 0; a < 2; ++a) {
      Doubles low = at_[a][0], high = low;
      UNROLL for (int n = 1; n < 8; ++n) low = min(low, at_[a][n]), high = max(high, at_[a][n]);
      sum += (high - low) * (high - low);
      for (int end = 0; gradient && end < 2; ++end) {
        const Doubles bound = end ? high : low, slope = (end ? 2.0 : -2.0) * (high - low);
        share_out([&](int n) { return at_[a][n] == bound; }, slope, gradient->at[a]);
      }
    }
    return sum;
  }

 private:
  struct Point {
    Doubles x, y;
  };
  Doubles at_[2][8];

  // The lowest of the leftmost; or, the other way, the highest of the rightmost.
  Point extreme(double way) const {
    Point best{at_[0][0], at_[1][0]};
    UNROLL for (int n = 1; n < 8; ++n) {
      const Doubles run = way * (at_[0][n] - best.x), rise = way * (at_[1][n] - best.y);
      const Ints64 better = (run < 0) | ((run == 0) & (rise < 0));
      best = {better ? at_[0][n] : best.x, better ? at_[1][n] : best.y};
    }
    return best;
  }

  Point next(Point here, double way) const {
    Point best = here;
    Doubles least = splat(kInfinity<double>);
    UNROLL for (int n = 0; n < 8; ++n) {
      const Doubles run = at_[0][n] - here.x, slope = (at_[1][n] - here.y) / run;
      const Ints64 farther = (slope == least) & (way * (at_[0][n] - best.x) > 0);
      const Ints64 better = (way * run > 0) & ((slope < least) | farther);
      best = {better ? at_[0][n] : best.x, better ? at_[1][n] : best.y};
      least = better ? slope : least;
    }
    return best;
  }

  template <class Chosen>
  static INLINE void share_out(Chosen chosen, Doubles amount, Doubles* own) {
    Doubles count{};
    UNROLL for (int n = 0; n < 8; ++n) count += zero_unless(chosen(n), splat(1.0));
    amount /= count;
    UNROLL for (int n = 0; n < 4; ++n) own[n] += zero_unless(chosen(n), amount);
  }

  INLINE void push(Point point, Doubles x, Doubles y, Corners& gradient) const {
    auto chosen = [&](int n) { return (at_[0][n] == point.x) & (at_[1][n] == point.y); };
    share_out(chosen, x, gradient.at[0]), share_out(chosen, y, gradient.at[1]);
  }
};

// The result; and, if asked, its gradient by the own quads.
Doubles measure(const Corners& own, const Corners& other, Doubles shared, Overlap kind,
                Corners* gradient) {
  const Doubles areas = abs(own.signed_area()) + abs(other.signed_area());
  const Doubles both = areas - shared;
  Doubles result = ratio(shared, both), of_union = -ratio(result, both), of_size{},
          of_offset[2] = {};
  Corners by_size;  // the gradient of the hull, or of the squared diagonal
  if (kind == Overlap::giou) {
    const Doubles hull = Cloud(own, other).hull_area(gradient ? &by_size : nullptr);
    result -= ratio(hull - min(both, hull), hull);
    of_union += ratio(splat(1.0), hull), of_size = -ratio(ratio(both, hull), hull);
  } else if (kind == Overlap::diou) {
    const Doubles size = Cloud(own, other).diagonal_squared(gradient ? &by_size : nullptr);
    for (int a = 0; a < 2; ++a) {
      Doubles offset{};
      UNROLL for (int n = 0; n < 4; ++n) offset += 0.25 * (own.at[a][n] - other.at[a][n]);
      const Doubles part = ratio(offset * offset, size);
      result -= part, of_size += ratio(part, size), of_offset[a] = -0.5 * ratio(offset, size);
    }
  }
  const Ints64 finite = is_finite(areas);
  if (gradient) {
    pull_areas(own, other, of_union, ratio(splat(1.0), both) - of_union, *gradient);
    UNROLL for (int e = 0; e < 8; ++e) {
      Doubles& entry = gradient->at[e / 4][e % 4];
      entry = zero_unless(finite, entry + of_size * by_size.at[e / 4][e % 4] + of_offset[e / 4]);
    }
  }
  return finite ? result : splat(kNaN<double>);
}

// One pass over all the pairs. Each *row* is one own quad, with all the others of its item.
struct Pass {
  Array own, other, own_valid, other_valid;
  Array pairs;  // (K, own, other): the result, or its gradient
  Array sums;   // the gradient of the own quads, in the backward pass
  Overlap kind;
  Array other_sums = {};  // that of the others, if each row has one of its own

  void run(Threads threads) const {
    const int64_t rows = own.size[0] * own.size[1], count = other.size[1];
    const bool sifts = kind == Overlap::iou && own.size[1] > 1 && count > 1;
    const int64_t groups = ceil_div(count, kPairs);
    const Scratch<Box> boxes(sifts ? own.size[0] * groups : 0);
    for (int64_t g = 0; sifts && g < own.size[0] * groups; ++g) {
      boxes[g] = box_of(other, g / groups, g % groups * kPairs, kPairs);
    }
    // A row's gradient is added up by one task.
    const int64_t width = sums ? max<int64_t>(count, 1) : 4096,
                  across = max<int64_t>(ceil_div(count, width), 1);
    const int64_t height =
        across > 1 ? 1 : max<int64_t>((sifts ? 16384 : 512) / max<int64_t>(count, 1), 1);
    run_tasks(
        threads, ceil_div(rows, height) * across, rows * count * (sifts ? 1 : 40),
        [&](int64_t task) {
          const int64_t top = task / across * height, end = min(rows, top + height);
          const int64_t left = task % across * width, right = min(count, left + width);
          Queue queue(*this, top, end - top);
          const int64_t bytes = size_of(pairs.type),
                        length = (end - 1 - top) * count + right - left;
          if (!sums && kind == Overlap::iou) {
            std::memset(pairs.item<char>(0) + (top * count + left) * bytes, 0, length * bytes);
          } else if (!sums && (own_valid || other_valid)) {
            for (int64_t n = 0; n < length; ++n) set(pairs, top * count + left + n, -1);
          }
          for (int64_t row = top, k = top / own.size[1], n = top % own.size[1]; row < end; ++row) {
            const Box box = sifts ? box_of(own, k, n, 1) : Box{};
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
  struct Box {
    Doubles low[2], high[2];

    INLINE Ints64 meets(const Box& b) const {
      return (low[0] <= b.high[0]) & (high[0] >= b.low[0]) & (low[1] <= b.high[1]) &
             (high[1] >= b.low[1]);
    }
  };

  // Of `count` quads from the n-th; the last fills the other lanes. What is not finite meets all.
  static Box box_of(const Array& quads, int64_t k, int64_t n, int count) {
    Corners c;
    for (int l = 0; l < kPairs; ++l)
      c.read(l, quads, k, min(n + min(l, count - 1), quads.size[1] - 1));
    const Ints64 finite = is_finite(c.signed_area());
    const Doubles far = splat(kInfinity<double>);
    Box box;
    for (int a = 0; a < 2; ++a) {
      box.low[a] = finite ? min(min(c.at[a][0], c.at[a][1]), min(c.at[a][2], c.at[a][3])) : -far;
      box.high[a] = finite ? max(max(c.at[a][0], c.at[a][1]), max(c.at[a][2], c.at[a][3])) : far;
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
          entries_(pass.sums ? 8 * rows : 0),
          totals_(entries_ * (pass.other_sums ? 2 : 1)) {}

    INLINE void add(int64_t row, int64_t k, int64_t n, int64_t m) {
      own_.read(count_, pass_.own, k, n), other_.read(count_, pass_.other, k, m);
      const int64_t* stride = pass_.pairs.stride;
      rows_[count_] = row, places_[count_] = k * stride[0] + n * stride[1] + m * stride[2];
      if (++count_ == kPairs) flush();
    }
    void finish() {
      flush();
      for (int64_t e = 0; e < entries_; ++e) set(pass_.sums, 8 * top_ + e, totals_[e]);
      for (int64_t e = 0; pass_.other_sums && e < entries_; ++e)
        set(pass_.other_sums, 8 * top_ + e, totals_[entries_ + e]);
    }

   private:
    void pull(const Corners& own, const Corners& other, Doubles shared, double* totals) const {
      Corners gradient;
      const Doubles result = measure(own, other, shared, pass_.kind, &gradient);
      for (int l = 0; l < count_; ++l) {
        const double grad = std::isnan(result[l]) ? 0 : real_at(pass_.pairs, places_[l]);
        UNROLL for (int e = 0; e < 8; ++e) totals[8 * (rows_[l] - top_) + e] +=
            grad * gradient.at[e % 2][e / 2][l];
      }
    }

    void flush() {
      const Doubles shared = shared_area(own_, other_);
      if (entries_) {
        pull(own_, other_, shared, &totals_[0]);
        if (pass_.other_sums) pull(other_, own_, shared, &totals_[entries_]);
      } else {
        const Doubles result = measure(own_, other_, shared, pass_.kind, nullptr);
        for (int l = 0; l < count_; ++l) set(pass_.pairs, places_[l], result[l]);
      }
      count_ = 0;
    }

    const Pass& pass_;
    const int64_t top_, entries_;
    const Scratch<double> totals_;
    Corners own_, other_;
    int64_t rows_[kPairs], places_[kPairs];
    int count_ = 0;
  };
};

}  // namespace

template <InstructionSet>
void OverlapJob::run(Threads threads) const {
  if (!grad) return Pass{a, b, valid_a, valid_b, iou, {}, kind}.run(threads);
  if (grad_a && grad_b && a.size[1] == 1 && b.size[1] == 1)
    return Pass{a, b, valid_a, valid_b, grad, grad_a, kind, grad_b}.run(threads);
  Array turned = grad;
  turned.stride[1] = grad.stride[2], turned.stride[2] = grad.stride[1];
  if (grad_a) Pass{a, b, valid_a, valid_b, grad, grad_a, kind}.run(threads);
  if (grad_b) Pass{b, a, valid_b, valid_a, turned, grad_b, kind}.run(threads);
}
template void OverlapJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
