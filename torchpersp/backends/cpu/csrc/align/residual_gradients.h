// The backward pass of residual_sums.h: from the sums' gradients to those of the template, the
// image, the weights and the homography.
//
// Each sum adds, for every value, its weight times a function of its residual r and the template's
// slopes s. With the sums' gradients fixed, those add up to one such function, which `Own` holds.
// Its derivative by r goes to the image's taps, to the position and, negated, to the template. Its
// derivative by s goes to the template's neighbours. The function itself is the weight's gradient.
//
// A task has some channels of one image and all the items that read it, so it owns what it adds to.
#pragma once

#include "align/residual_sums.h"

namespace torchpersp {
namespace {

template <int D>
struct SumGradients : StepSums<D> {
  double weight;
  Matrix<D + 1> homography;  // the part of its gradient that does not pass through the pixels
};

template <class R, int D, bool kHuber, bool kStep>
class ResidualGradients {
 public:
  ResidualGradients(const ImagePairs& job, int64_t item, const SumGradients<D>& sums)
      : job_(job),
        stretch_(job, item),
        of_misfit_(splat(R(sums.misfit))),
        of_weight_(splat(R(sums.weight))) {
    for (int e = 0; e < N * N; ++e) {
      of_pull_[e] = R(sums.pull[e]);
      for (int f = 0; f < N * N; ++f) {
        of_normal_.at[triangle_place(e % N, f % N)][triangle_place(e / N, f / N)] +=
            R(sums.normal.at[e][f]);
      }
    }
  }

  // Adds the gradients of some channels. `templates` and `images` point to the item's own, or are
  // null if not wanted. Returns the gradient of its homography.
  Matrix<D + 1> add(int64_t first_channel, int64_t end_channel, R* templates, R* images,
                    R* weights) {
    Matrix<N> of_homography = {};
    int64_t image_pixels = 1;
    for (int a = 0; a < D; ++a)
      image_step_[a] = image_pixels, image_pixels *= job_.image.size[D + 1 - a];
    for (int64_t first = 0; first < stretch_.pixels; first += kStretch * kLanes<R>) {
      stretch_.locate(first);
      for (int p = 0; p < stretch_.count; ++p) prepare(stretch_.packets[p], own_[p]);
      for (int64_t channel = first_channel; channel < end_channel; ++channel) {
        const int place = int((channel - first_channel) % kTogether);
        if (!place)
          stretch_.read(channel, int(min<int64_t>(kTogether, end_channel - channel)), seen_);
        for (int p = 0; p < stretch_.count; ++p)
          differentiate(p, stretch_.template_plane(channel), seen_[p][place]);
        if (templates) add_to_template(templates + channel * stretch_.pixels);
        if (images) add_to_image(images + channel * image_pixels);
      }
      finish(weights, of_homography);
    }
    for (int a = 0; a < D; ++a) {
      for (int b = 0; b < N; ++b)
        of_homography.at[D][b] -= stretch_.centre[a] * of_homography.at[a][b];
    }
    return of_homography;
  }

 private:
  static constexpr int N = D + 1, kSloped = kStep ? D : 0;  // Slopes matter along kSloped axes.
  // One packet's coefficients and gradients. Each value adds its weight times the sum of share *
  // s^T quadratic s, clipped * (linear . s), and the terms of the errors' sum and of the weight.
  struct Own {
    Vec<R> quadratic[kTriangle<D>], linear[D];
    Vec<R> of_weight, of_position[D];  // summed over the channels
    Vec<R> of_value, of_rise[D];       // for the current channel
    alignas(kVectorBytes) Int<R> offset[kLanes<R>];
  };
  const ImagePairs& job_;
  Stretch<R, D> stretch_;
  Own own_[kStretch];
  Vec<R> seen_[kStretch][kTogether][N];
  NormalMoments<R, D> of_normal_ = {};
  R of_pull_[N * N];
  Vec<R> of_misfit_, of_weight_;
  int64_t image_step_[D];

  INLINE void prepare(const MappedPacket<R, D>& packet, Own& own) const {
    own = Own{};
    Ints<R> offset{};
    UNROLL for (int a = 0; a < D; ++a) offset += to_ints(packet.cell[a]) * Int<R>(image_step_[a]);
    store(own.offset, offset);
    if (!kStep) return;
    const Vec<R>* u = packet.point;
    // An entry of the triangle jj stands for both its places.
    Vec<R> jj[kTriangle<N>] = {}, j[N] = {};
    UNROLL for (int a = 0; a < N; ++a) {
      UNROLL for (int b = 0; b < N; ++b) j[a] = fma(splat(of_pull_[a * N + b]), u[b], j[a]);
      UNROLL for (int b = 0; b <= a; ++b) {
        UNROLL for (int n = 0; n < kTriangle<N>; ++n) {
          jj[n] = fma(splat(of_normal_.at[triangle_place(a, b)][n]), u[a] * u[b], jj[n]);
        }
      }
    }
    auto entry = [&](int a, int b)
                     INLINE_LAMBDA { return jj[triangle_place(a, b)] * R(a == b ? 1 : 0.5); };
    UNROLL for (int a = 0; a < D; ++a) {
      own.linear[a] = j[a] - u[a] * j[D];
      UNROLL for (int b = 0; b <= a; ++b) {
        own.quadratic[triangle_place(a, b)] =
            entry(a, b) - u[a] * entry(b, D) - u[b] * entry(a, D) + u[a] * u[b] * entry(D, D);
      }
    }
  }

  INLINE void differentiate(int p, const R* plane, const Vec<R>* seen) {
    Own& own = own_[p];
    const MappedPacket<R, D>& packet = stretch_.packets[p];
    const Residual<R, D> r =
        packet.is_inner ? stretch_.template residual<kHuber, true>(packet, plane, seen[0])
                        : stretch_.template residual<kHuber, false>(packet, plane, seen[0]);
    const Vec<R> weight = zero_unless(r.counts, packet.weight);
    Vec<R> square{}, line{};
    UNROLL for (int a = 0; a < kSloped; ++a) {
      Vec<R> row{};
      UNROLL for (int b = 0; b < D; ++b) row =
          fma(own.quadratic[triangle_place(a, b)], r.slope[b], row);
      square = fma(row, r.slope[a], square), line = fma(own.linear[a], r.slope[a], line);
      own.of_rise[a] =
          weight * packet.per_step[a] * fma(r.clipped, own.linear[a], r.share * (row + row));
    }
    square *= r.share;
    const Vec<R> by_value = kHuber ? (r.clipped == r.value ? line : -square / r.value) : line;
    const Vec<R> of_value = own.of_value =
        weight * fma(of_misfit_, r.clipped + r.clipped, by_value);
    own.of_weight += fma(r.clipped, line, square) +
                     fma(of_misfit_, r.misfit(), zero_unless(r.counts, of_weight_));
    UNROLL for (int a = 0; a < D; ++a) {
      own.of_position[a] = fma(of_value, zero_unless(r.counts, seen[1 + a]), own.of_position[a]);
    }
  }

  // Adds to the template's gradient, in one pass for each neighbour, since a load that straddles
  // two recent stores would stall.
  INLINE void add_to_template(R* plane) const {
    for (int p = 0; p < stretch_.count; ++p) {
      const MappedPacket<R, D>& packet = stretch_.packets[p];
      Vec<R> sum = -own_[p].of_value;
      UNROLL for (int a = 0; a < kSloped; ++a) {
        sum += zero_unless(packet.at_end[a], own_[p].of_rise[a]) -
               zero_unless(packet.at_start[a], own_[p].of_rise[a]);
      }
      stretch_.add_within(plane, packet.first, sum);
    }
    UNROLL for (int n = 0; n < 2 * kSloped; ++n) {
      for (int p = 0, a = n / 2; p < stretch_.count; ++p) {
        const MappedPacket<R, D>& packet = stretch_.packets[p];
        const Vec<R> rise = own_[p].of_rise[a];
        stretch_.add_within(
            plane, packet.first + (n % 2 ? 1 : -1) * stretch_.step[a],
            n % 2 ? zero_unless(~packet.at_end[a], rise) : zero_unless(~packet.at_start[a], -rise));
      }
    }
  }

  // Adds to the image's gradient. To avoid the same stall, it takes the first lane of every packet,
  // then the second, and so on.
  INLINE void add_to_image(R* plane) const {
    constexpr int kRows = 1 << (D - 1);
    const int count = stretch_.count;
    R pairs[kStretch][kRows][kLanes<R>][2], *rows[kRows];
    UNROLL for (int r = 0; r < kRows; ++r) rows[r] =
        plane + (r & 1) * image_step_[1] + (r >> 1) * image_step_[D - 1];
    for (int p = 0; p < count; ++p) {
      const Vec<R>* fraction = stretch_.packets[p].fraction;
      UNROLL for (int r = 0; r < kRows; ++r) {
        Vec<R> part = own_[p].of_value;
        UNROLL for (int a = 1; a < D; ++a) part *= r >> (a - 1) & 1 ? fraction[a] : 1 - fraction[a];
        store_interleaved(pairs[p][r][0], part * (1 - fraction[0]), part * fraction[0]);
      }
    }
    for (int l = 0; l < kLanes<R>; ++l) {
      for (int p = 0; p < count; ++p) {
        const int64_t offset = own_[p].offset[l];
        UNROLL for (int r = 0; r < kRows; ++r) add_pair(rows[r] + offset, pairs[p][r][l]);
      }
    }
  }

  INLINE void finish(R* weights, Matrix<N>& of_homography) const {
    Vec<R> sums[N][N] = {};
    for (int p = 0; p < stretch_.count; ++p) {
      const MappedPacket<R, D>& packet = stretch_.packets[p];
      if (weights)
        stretch_.add_within(weights, packet.first, weighted(own_[p].of_weight, packet.cover));
      Vec<R> rows[N] = {};
      UNROLL for (int a = 0; a < D; ++a) {
        Vec<R> of_cover = packet.given * packet.rise[a];
        UNROLL for (int b = 0; b < D; ++b) of_cover *= b == a ? splat(R(1)) : packet.ramp[b];
        rows[a] = (own_[p].of_position[a] + weighted(own_[p].of_weight, of_cover)) * packet.over_w;
        rows[D] -= rows[a] * packet.arm[a];
      }
      UNROLL for (int e = 0; e < N * N; ++e) {
        sums[e / N][e % N] = fma(rows[e / N], packet.point[e % N], sums[e / N][e % N]);
      }
    }
    for (int e = 0; e < N * N; ++e)
      of_homography.at[e / N][e % N] += sum_of_lanes(sums[e / N][e % N]);
  }
};

template <class R, int D, bool kHuber, bool kStep>
void differentiate_residuals(const ImagePairs& job, Threads threads,
                             const Scratch<SumGradients<D>>& sums) {
  // Each group of channels locates the pixels again, which pays only for this many.
  constexpr int64_t kEnoughTasks = 16, kFewestChannels = 8;
  const int64_t items = job.templates.size[0], channels = job.templates.size[1];
  const bool by_image = job.grad_image && job.index;
  const int64_t owners = by_image ? job.image.size[0] : items;
  if (!owners) return;
  const int64_t groups =
      max<int64_t>(1, min(channels / kFewestChannels, ceil_div(kEnoughTasks, owners)));
  int64_t pixels = 1, image_pixels = 1;
  for (int a = 2; a < D + 2; ++a)
    pixels *= job.templates.size[a], image_pixels *= job.image.size[a];
  Scratch<Matrix<D + 1>> of_homographies(items * groups);
  Scratch<R> of_weights(job.grad_weights ? items * groups * pixels : 0);

  run_tasks(threads, owners * groups, 3 * work_of_pairs(job), [&](int64_t task) {
    const int64_t owner = task / groups, group = task % groups;
    const int64_t first = group * channels / groups, end = (group + 1) * channels / groups;
    auto cleared = [&](const Array& grad, int64_t item, int64_t plane) -> R* {
      if (!grad || !channels) return nullptr;
      std::memset(grad.item<R>(item) + first * plane, 0, (end - first) * plane * sizeof(R));
      return grad.item<R>(item);
    };
    R* images = cleared(job.grad_image, owner, image_pixels);
    for (int64_t item = by_image ? 0 : owner; item < (by_image ? items : owner + 1); ++item) {
      if (by_image && *job.index.item<int64_t>(item) != owner) continue;
      R* weights = job.grad_weights ? &of_weights[(item * groups + group) * pixels] : nullptr;
      ResidualGradients<R, D, kHuber, kStep> gradients(job, item, sums[item]);
      const Matrix<D + 1> of_homography =
          gradients.add(first, end, cleared(job.grad_template, item, pixels), images, weights);
      of_homographies[item * groups + group] =
          group ? of_homography : plus(of_homography, sums[item].homography);
    }
  });
  if (job.grad_homography) add_partial_sums(of_homographies, groups, job.grad_homography);
  run_tasks(threads, job.grad_weights ? items : 0, items * groups * pixels / 4, [&](int64_t item) {
    R* total = job.grad_weights.item<R>(item);
    std::memset(total, 0, pixels * sizeof(R));
    for (int64_t part = item * groups; part < (item + 1) * groups; ++part) {
      for (int64_t i = 0; i < pixels; ++i) total[i] += of_weights[part * pixels + i];
    }
  });
}

}  // namespace
}  // namespace torchpersp
