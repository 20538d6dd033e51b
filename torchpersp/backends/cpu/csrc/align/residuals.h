// The residuals of a template against an image, as in reference/residuals.py.
//
// The template's pixels are taken in the order of memory, in *stretches* of a few packets. A
// stretch is located once, and then read a few channels at a time, so that its sums stay in the L1
// cache.
#pragma once

#include "core/matrix.h"
#include "core/pixel.h"

namespace torchpersp {
namespace {

// The members that the jobs of `refine` and `assess` have in common.
struct ImagePairs {
  Array templates, weights, image, index, homography, grad_template, grad_image, grad_homography,
      grad_weights;
  double delta;

  template <class Job>
  ImagePairs(const Job& job) : delta(job.delta) {
    templates = job.templates, weights = job.weights, image = job.image, index = job.index;
    homography = job.homography, grad_template = job.grad_template, grad_image = job.grad_image;
    grad_homography = job.grad_homography, grad_weights = job.grad_weights;
  }
};

constexpr int kStretch = 16;  // A stretch has this many packets.
constexpr int kTogether = 8;  // This many channels are read together, and share their offsets.

template <class R, int D>
struct MappedPacket {
  int64_t first;
  bool is_inner;          // whether all its pixels' neighbours lie within the plane
  Vec<R> point[D + 1];    // the homogeneous point p
  Vec<R> arm[D], over_w;  // The first is the position, measured from that of the template's centre.
  Vec<R> cell[D], fraction[D];
  Vec<R> ramp[D], rise[D];      // the factors of the coverage, and their derivatives
  Vec<R> given, cover, weight;  // The last is the product of the others. All are 0 unless `live`.
  Vec<R> per_step[D];           // the factor from a difference of neighbours to a slope
  Ints<R> at_start[D], at_end[D], live;
  alignas(kVectorBytes) Int<R> offset[kLanes<R>];
};

// One channel of a packet. All fields but `share`, which is Huber's weight, are 0 unless it
// `counts`.
template <class R, int D>
struct Residual {
  Vec<R> value, clipped, share, slope[D];
  Ints<R> counts;

  INLINE Vec<R> misfit() const { return clipped * (value + value - clipped); }
};

template <class R, int D>
class Stretch {
 public:
  static constexpr int kL = kLanes<R>;
  MappedPacket<R, D> packets[kStretch];
  int count = 0;
  int64_t pixels = 1, step[D];  // the template's pixel count and strides
  Matrix<D + 1> homography;
  double centre[D];  // where the template's centre lies in the image

  Stretch(const ImagePairs& job, int64_t item)
      : homography(load_matrix<D + 1>(job.homography, item)),
        job_(job),
        item_(item),
        source_(job.index ? *job.index.item<int64_t>(item) : item),
        delta_(splat(R(job.delta))) {
    for (int a = 0; a < D; ++a) {
      step[a] = pixels, pixels *= side(a);
      centre[a] = homography.at[a][D] / homography.at[D][D], over_side_[a] = 1.0 / double(side(a));
    }
  }

  int64_t side(int axis) const { return job_.templates.size[D + 1 - axis]; }

  // Locates the stretch that starts at this pixel. The loops are short, so that the processor can
  // overlap the packets' long dependency chains.
  void locate(int64_t first) {
    count = int(min<int64_t>(kStretch, ceil_div(pixels - first, kL)));
    R start[D];
    for (int a = 0; a < D; ++a) start[a] = R(first / step[a] % side(a));
    Vec<R> doubled[kStretch][D];
    for (int p = 0; p < count; ++p) number(first, p, start, doubled[p]);
    for (int p = 0; p < count; ++p) project(doubled[p], packets[p]);
    for (int p = 0; p < count; ++p) weigh(packets[p]);
  }

  // Reads the image's value for each packet, in up to kTogether channels. If `Parts` is D + 1, it
  // reads the derivatives too.
  template <int Parts>
  __attribute__((noinline)) void read(int64_t channel, int channels,
                                      Vec<R> (*seen)[kTogether][Parts]) const {
    const Array& image = job_.image;
    const int64_t across = image.stride[D + 1], down = image.stride[D], deeper = image.stride[2];
    const int64_t plane_step = image.stride[1];
    auto blend_all = [&](const auto* planes, auto load_pair) INLINE_LAMBDA {
      for (int p = 0; p < count; ++p) {
        Int<R> offsets[kL];
        Vec<R> fraction[D];
        UNROLL for (int l = 0; l < kL; ++l) offsets[l] = packets[p].offset[l];
        UNROLL for (int a = 0; a < D; ++a) fraction[a] = packets[p].fraction[a];
        for (int c = 0; c < channels; ++c) {
          // For each row of taps, this holds the value and its derivatives along the axes blended
          // so far.
          Vec<R> rows[1 << (D - 1)][D + 1];
          UNROLL for (int r = 0; r < 1 << (D - 1); ++r) {
            Vec<R> pair[2];
            load_pair(planes + c * plane_step + (r & 1) * down + (r >> 1) * deeper, offsets, pair);
            rows[r][1] = pair[1] - pair[0], rows[r][0] = fma(fraction[0], rows[r][1], pair[0]);
          }
          UNROLL for (int a = 1; a < D; ++a) {
            UNROLL for (int r = 0; r < 1 << (D - 1 - a); ++r) {
              const Vec<R> rise = rows[2 * r + 1][0] - rows[2 * r][0];
              UNROLL for (int n = 0; n <= a; ++n) {
                rows[r][n] = fma(fraction[a], rows[2 * r + 1][n] - rows[2 * r][n], rows[2 * r][n]);
              }
              rows[r][a + 1] = rise;
            }
          }
          UNROLL for (int n = 0; n < Parts; ++n) seen[p][c][n] = rows[0][n];
        }
      }
    };
    if constexpr (std::is_same_v<R, float>) {
      if (image.type == Type::f32 && across == 1) {
        return blend_all(image.item<float>(source_) + channel * plane_step,
                         [](const float* row, const Int<R>* offsets, Vec<R>(&pair)[2])
                             INLINE_LAMBDA { gather_adjacent(row, offsets, pair); });
      }
    }
    with_pixel_type<R>(image.type, [&](auto pixel) {
      using P = decltype(pixel);
      blend_all(image.item<P>(source_) + channel * plane_step,
                [&](const P* row, const Int<R>* offsets, Vec<R>(&pair)[2]) INLINE_LAMBDA {
                  pair[0] = gather<R>(row, offsets), pair[1] = gather<R>(row + across, offsets);
                });
    });
  }

  const R* template_plane(int64_t channel) const {
    return job_.templates.item<R>(item_) + channel * job_.templates.stride[1];
  }

  template <bool kHuber, bool kInner>
  INLINE Residual<R, D> residual(const MappedPacket<R, D>& packet, const R* plane,
                                 Vec<R> seen) const {
    Vec<R> own, before[D], after[D];
    if constexpr (kInner) {
      const R* at = plane + packet.first;
      own = load<Vec<R>>(at), before[0] = load<Vec<R>>(at - 1), after[0] = load<Vec<R>>(at + 1);
      UNROLL for (int a = 1; a < D; ++a) before[a] = load<Vec<R>>(at - step[a]),
                                         after[a] = load<Vec<R>>(at + step[a]);
    } else {
      own = load_within(plane, packet.first);
      UNROLL for (int a = 0; a < D; ++a) {
        before[a] = load_within(plane, packet.first - step[a]),
        after[a] = load_within(plane, packet.first + step[a]);
      }
    }
    Residual<R, D> r;
    r.value = seen - own;
    Vec<R> size = r.value * r.value;
    UNROLL for (int a = 0; a < D; ++a) {
      const Vec<R> rise =
          (packet.at_end[a] < 0 ? own : after[a]) - (packet.at_start[a] < 0 ? own : before[a]);
      r.slope[a] = rise * packet.per_step[a];
      size = fma(r.slope[a], r.slope[a], size);
    }
    r.counts = size < kInfinity<R>;
    r.clipped = r.value = zero_unless(r.counts, r.value), r.share = splat(R(1));
    UNROLL for (Vec<R>& slope : r.slope) slope = zero_unless(r.counts, slope);
    if (kHuber) {
      r.clipped = clamp(r.value, -delta_, delta_);
      r.share = abs(r.value) > delta_ ? delta_ / abs(r.value) : r.share;
    }
    return r;
  }

  // Lanes beyond the plane load as 0 here, and are left alone by the function that adds.
  INLINE Vec<R> load_within(const R* plane, int64_t first) const {
    if (first >= 0 && first + kL <= pixels) return load<Vec<R>>(plane + first);
    Vec<R> values{};
    for (int64_t l = max<int64_t>(0, -first); l < min<int64_t>(kL, pixels - first); ++l) {
      values[l] = plane[first + l];
    }
    return values;
  }
  INLINE void add_within(R* plane, int64_t first, Vec<R> values) const {
    if (first >= 0 && first + kL <= pixels) {
      return store(plane + first, load<Vec<R>>(plane + first) + values);
    }
    for (int64_t l = max<int64_t>(0, -first); l < min<int64_t>(kL, pixels - first); ++l) {
      plane[first + l] += values[l];
    }
  }

 private:
  const ImagePairs& job_;
  int64_t item_, source_;
  Vec<R> delta_;
  double over_side_[D];

  // Finds a packet's coordinates. `doubled` is twice each, from the template's centre, and so is
  // whole.
  INLINE void number(int64_t first, int p, const R* start, Vec<R>* doubled) {
    MappedPacket<R, D>& packet = packets[p];
    packet.first = first + p * kL;
    packet.is_inner = packet.first >= step[D - 1] && packet.first + step[D - 1] + kL <= pixels;
    packet.live = lane_numbers<R>() < R(min<int64_t>(kL, pixels - packet.first));
    Vec<R> carry = lane_numbers<R>() + R(p * kL);
    UNROLL for (int a = 0; a < D; ++a) {
      const R n = R(side(a));
      Vec<R> x = carry + start[a];
      carry = floor((x + R(0.5)) * R(over_side_[a])), x -= carry * n;
      packet.at_start[a] = x == 0, packet.at_end[a] = x == n - 1;
      packet.per_step[a] = ((x == 0) | (x == n - 1)) ? splat(n / 2) : splat(n / 4);
      doubled[a] = x + x + (1 - n), packet.point[a] = doubled[a] * R(over_side_[a]);
    }
    packet.point[D] = splat(R(1));
  }

  // Maps a packet to the image, in double, so that fractions keep their digits in a large image.
  INLINE void project(const Vec<R>* doubled, MappedPacket<R, D>& packet) const {
    typedef double Wide __attribute__((vector_size(kL * sizeof(double))));
    Wide sums[D + 1];
    UNROLL for (int a = 0; a < D; ++a) {
      const Wide u = __builtin_convertvector(doubled[a], Wide) * over_side_[a];
      UNROLL for (int r = 0; r <= D; ++r) sums[r] =
          a ? homography.at[r][a] * u + sums[r] : homography.at[r][a] * u + homography.at[r][D];
    }
    const Wide over_w = 1 / sums[D];
    packet.over_w = __builtin_convertvector(over_w, Vec<R>);
    UNROLL for (int a = 0; a < D; ++a) {
      const Wide x = sums[a] * over_w;
      const Vec<R> cell = clamp(floor(__builtin_convertvector(x, Vec<R>)), Vec<R>{}, last_cell(a));
      packet.fraction[a] = __builtin_convertvector(x - __builtin_convertvector(cell, Wide), Vec<R>);
      packet.arm[a] = __builtin_convertvector(x - centre[a], Vec<R>), packet.cell[a] = cell;
    }
  }

  INLINE Vec<R> last_cell(int axis) const { return splat(R(job_.image.size[D + 1 - axis] - 2)); }

  INLINE void weigh(MappedPacket<R, D>& packet) const {
    const Vec<R> one = splat(R(1)), steepness = splat(R(1 / EDGE_RAMP));
    Ints<R> offset{}, live = packet.live & (packet.over_w > 0);
    Vec<R> cover = one;
    UNROLL for (int a = 0; a < D; ++a) {
      const Vec<R> cell = packet.cell[a], f = packet.fraction[a];
      const Vec<R> from_start = cell + f, from_end = (last_cell(a) - cell + 1) - f;
      const Vec<R> depth = min(from_start, from_end) * steepness;
      live &= depth > 0, cover *= packet.ramp[a] = clamp(depth, Vec<R>{}, one);
      packet.rise[a] = zero_unless(depth < 1, from_start < from_end ? steepness : -steepness);
      offset += to_ints(cell) * Int<R>(job_.image.stride[D + 1 - a]);
    }
    store(packet.offset, offset);
    UNROLL for (int a = 0; a < D; ++a) {
      packet.arm[a] = zero_unless(live, packet.arm[a]),
      packet.fraction[a] = zero_unless(live, packet.fraction[a]);
    }
    packet.live = live, packet.cover = zero_unless(live, cover),
    packet.over_w = zero_unless(live, packet.over_w);
    packet.given = zero_unless(
        live, job_.weights ? load_within(job_.weights.item<R>(item_), packet.first) : one);
    packet.weight = packet.given * packet.cover;
  }
};

// Calls `run` with two constants: the dimension, and whether the loss may be Huber's. Only the
// usual case has a version without Huber's loss.
template <class R, class Run>
void with_pair_kind(const ImagePairs& job, Run run) {
  if constexpr (std::is_same_v<R, float>) {
    const bool is_usual = job.templates.rank == 4 && std::isinf(job.delta);
    if (is_usual) return run(Constant<2>{}, std::false_type{});
  }
  with_dimension(job.templates.rank - 2, [&](auto d) { run(d, std::true_type{}); });
}

// The rough cost of a pass, in nanoseconds.
inline int64_t work_of_pairs(const ImagePairs& job) {
  int64_t work = job.templates.size[0] * (job.templates.size[1] + 3) * (job.templates.rank - 3);
  for (int a = 2; a < job.templates.rank; ++a) work *= job.templates.size[a];
  return work;
}

// The place of (a, b) in a symmetric matrix that is kept as its lower triangle.
INLINE constexpr int triangle_place(int a, int b) {
  return a < b ? b * (b + 1) / 2 + a : a * (a + 1) / 2 + b;
}
template <int Side>
constexpr int kTriangle = Side * (Side + 1) / 2;

}  // namespace
}  // namespace torchpersp
