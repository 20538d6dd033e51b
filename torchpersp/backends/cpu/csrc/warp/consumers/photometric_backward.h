// The gradients of a photometric loss that take a second pass: those by the warped pixels, the
// target's and the weights, and that by the map if the forward pass did not find it.
#pragma once

#include "warp/consumers/comparison.h"

namespace torchpersp {
namespace {

template <class R, int D>
class PixelGradients {
 public:
  PixelGradients(const PhotometricJob& job, int64_t item)
      : job_(job), stats_(load<Statistics>(job.statistics.item<double>(item))), pixels_(job, item) {
    const R* grad = job.grad.item<R>(item);
    const double channels = double(job.target.size[1]);
    per_value_ = stats_.weight != 0 ? R(grad[0] / (stats_.weight * channels)) : 0;
    if (job.masked && stats_.given_weight != 0) {
      per_visible_ = R(grad[job.grad.stride[1]] / stats_.given_weight);
      visible_ = R(stats_.weight / stats_.given_weight);
    }
  }

  Tiling<R, D> tiling() const { return pixels_.locator.tiling(job_.target); }

  void write(const Tile<D>& tile, const Tile<D>& next, MapSums<R, D>& of_map) {
    pixels_.weigh(tile);
    pixels_.locate(tile);
    for (Vec<R>& x : by_weight_) x = Vec<R>{};
    if (job_.grad_mapping) slopes_ = {};
    pixels_.for_each_group(tile, next, [&](int64_t channel, int count, Planes<R> target) {
      if (job_.kind == Kind::zncc) {
        apply(tile, count, target,
              [&](Vec<R> x, Vec<R> t) INLINE_LAMBDA { return correlation(x, t); });
      } else {
        with_pointwise_kind(job_.kind, [&](auto kind) {
          apply(tile, count, target, [&](Vec<R> x, Vec<R> t) INLINE_LAMBDA {
            const PointError<R> error(kind, x - t, splat(R(job_.delta)));
            return Derivatives{error.slope, -error.slope, error.value - R(stats_.loss)};
          });
        });
      }
      if (job_.grad_mapping) add_slopes(tile, count);
      if (job_.grad_warped) of_warped_.write(job_.grad_warped, tile, channel, count);
      if (job_.grad_target) of_target_.write(job_.grad_target, tile, channel, count);
    });
    auto of_cover = [&](int p) {
      return pixels_.given[p] * (per_value_ * by_weight_[p] + per_visible_);
    };
    if (job_.grad_mapping) pixels_.pull(tile, slopes_, of_cover, of_map);
    if (!job_.grad_weights) return;
    for (int p = 0; p < tile.packets(); ++p) {
      const Vec<R> cover = pixels_.coverage.at[p];
      of_target_.at[0][p] = per_value_ * by_weight_[p] * cover + per_visible_ * (cover - visible_);
    }
    of_target_.write(job_.grad_weights, tile, 0, 1);
  }

 private:
  // The derivatives of the loss by a value, by its target and by its weight. All are times the
  // total weight, and the first two are for a weight of 1.
  struct Derivatives {
    Vec<R> warped, target, weight;
  };

  const PhotometricJob& job_;
  const Statistics stats_;
  Comparison<R, D> pixels_;
  R per_value_, per_visible_ = 0, visible_ = 0;
  Block<R> of_warped_, of_target_;
  Vec<R> by_weight_[kPackets];
  Slopes<R, D> slopes_;

  void add_slopes(const Tile<D>& tile, int count) {
    for (int c = 0; c < count; ++c) {
      for (int p = 0; p < tile.packets(); ++p) {
        UNROLL for (int a = 0; a < D; ++a) slopes_.at[p][a] +=
            weighted(pixels_.warped[1 + a].at[c][p], of_warped_.at[c][p]);
      }
    }
  }

  static INLINE Vec<R> standardised(Vec<R> x, double mean, double scale) {
    return (x - R(mean) - R(mean - R(mean))) * R(scale);
  }

  INLINE Derivatives correlation(Vec<R> x, Vec<R> t) const {
    const Vec<R> u = standardised(x, stats_.warped_mean, stats_.warped_scale);
    const Vec<R> v = standardised(t, stats_.target_mean, stats_.target_scale);
    const R rho = R(1 - stats_.loss);
    return {(rho * u - v) * R(stats_.warped_scale), (rho * v - u) * R(stats_.target_scale),
            rho / 2 * (u * u + v * v) - u * v};
  }

  template <class Rule>
  INLINE void apply(const Tile<D>& tile, int count, Planes<R> target, Rule rule) {
    for (int c = 0; c < count; ++c) {
      for (int p = 0; p < tile.packets(); ++p) {
        const Vec<R> x = pixels_.warped[0].at[c][p], t = target.get(c, p),
                     weight = pixels_.weight[p];
        const Ints<R> counts = (weight != 0) | (abs(x) + abs(t) < R(LARGEST_UNUSED));
        const Derivatives by = rule(zero_unless(counts, x), zero_unless(counts, t));
        of_warped_.at[c][p] = per_value_ * weight * by.warped;
        of_target_.at[c][p] = per_value_ * weight * by.target;
        by_weight_[p] += by.weight;
      }
    }
  }
};

}  // namespace
}  // namespace torchpersp
