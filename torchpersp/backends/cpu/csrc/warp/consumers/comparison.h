// What both passes of a photometric loss do with a tile: weigh its pixels, and read both images.
#pragma once

#include "warp/maps/coverage.h"
#include "warp/sampler/sampler.h"

namespace torchpersp {
namespace {

// An item's statistics, as in operators/photometric.py.
struct Statistics {
  double given_weight, weight, loss, warped_mean, target_mean, warped_scale, target_scale;
};

// Calls `run` with a kind other than zncc as a constant.
template <class Run>
INLINE void with_pointwise_kind(Kind kind, Run run) {
  if (kind == Kind::mse) return run(std::integral_constant<Kind, Kind::mse>{});
  if (kind == Kind::l1) return run(std::integral_constant<Kind, Kind::l1>{});
  return run(std::integral_constant<Kind, Kind::huber>{});
}

template <class R>
struct PointError {
  Vec<R> value, slope;

  template <class K>
  INLINE PointError(K kind, Vec<R> difference, Vec<R> delta) {
    if constexpr (kind() == Kind::mse) {
      slope = difference + difference, value = difference * difference;
    } else if constexpr (kind() == Kind::l1) {
      const Vec<R> one = splat(R(1));
      slope = zero_unless(difference > 0, one) - zero_unless(difference < 0, one);
      value = abs(difference);
    } else {
      slope = clamp(difference, -delta, delta), value = slope * (difference - R(0.5) * slope);
    }
  }
};

template <class R, int D>
class Comparison {
 public:
  Locator<R, D> locator;
  Sampler<R, D> sampler;
  Coverage<R, D> coverage;
  bool uniform;             // whether every lane of every packet has weight 1, with no gradient
  Vec<R> given[kPackets];   // the weights, with 0 in spare lanes; unset if `uniform`
  Vec<R> weight[kPackets];  // the same, times the coverage
  Block<R> warped[D + 1];   // a group of channels, and their derivatives along each axis
  double given_total;
  R column[kPackets], row[kPackets];  // where in the tile each packet starts

  Comparison(const PhotometricJob& job, int64_t item)
      : locator(job.warp, item),
        sampler(job.warp, job.warp.image, item),
        coverage(job.warp, item),
        job_(job) {}

  bool has_matrix() const { return job_.map == Map::matrix; }

  // Finds the tile's weights, and must be called first. Returns false if they are surely all zero.
  bool weigh(const Tile<D>& tile) {
    using Part = typename Coverage<R, D>::Part;
    if (!has_matrix()) locator.locate(tile);
    const Part part = !job_.masked   ? Part::all
                      : has_matrix() ? coverage.measure(tile)
                                     : coverage.measure(locator.points);
    uniform = !job_.weights && part == Part::all && tile.width % kLanes<R> == 0 && !job_.grad;
    given_total = tile.width * tile.rows;
    if (uniform) return true;
    if (job_.weights) {
      target_.read(job_.weights, tile, 0, 1);
      Vec<R> sum{};
      for (int p = 0; p < tile.packets(); ++p) sum += given[p] = target_.at[0][p];
      given_total = sum_of_lanes(sum);
    } else {
      const R last = R(tile.width - (tile.packets_per_row - 1) * kLanes<R>);
      for (int p = 0; p < tile.packets(); ++p) given[p] = splat(R(1));
      for (int y = 1; y <= tile.rows; ++y) {
        given[y * tile.packets_per_row - 1] = zero_unless(lane_numbers<R>() < last, splat(R(1)));
      }
    }
    for (int p = 0; p < tile.packets(); ++p) {
      if (part != Part::some) coverage.at[p] = splat(R(part == Part::all));
      weight[p] = given[p] * coverage.at[p];
    }
    return part != Part::none;
  }

  void locate(const Tile<D>& tile) {
    if (tile.packets_per_row != packets_per_row_) {
      packets_per_row_ = tile.packets_per_row;
      for (int p = 0, y = 0; p < kPackets; ++y) {
        for (int i = 0; i < packets_per_row_ && p < kPackets; ++i, ++p)
          column[p] = R(i * kLanes<R>), row[p] = R(y);
      }
    }
    if (has_matrix()) locator.locate(tile);
    sampler.prepare(locator.points);
    sampler.ahead.enter(job_.target, tile);
  }

  // Calls use(first channel, number of channels, the target's planes), with `warped` set.
  template <class Use>
  INLINE void for_each_group(const Tile<D>& tile, const Tile<D>& next, Use use) {
    const bool plain = is_plain<R>(job_.target, tile);
    for_each_channel_group(job_.target.size[1], [&](int64_t channel, int count) {
      sampler.ahead.aim(job_.warp, job_.target, locator, tile, next, channel);
      sampler.read_with_slopes(channel, count, warped);
      if (!plain) target_.read(job_.target, tile, channel, count);
      use(channel, count,
          plain ? sampler.ahead.in_place(job_.target, tile, channel) : target_.planes());
    });
  }

  // Adds the tile's part of the map's gradient. It comes from the positions' gradient, which this
  // may change, and from of_cover(packet), which is the coverage's gradient.
  template <class OfCover>
  void pull(const Tile<D>& tile, Slopes<R, D>& slopes, OfCover of_cover,
            MapSums<R, D>& total) const {
    has_matrix() ? coverage.add_matrix_gradient(tile, of_cover, total.matrix)
                 : coverage.add_slopes(of_cover, slopes);
    locator.pull(tile, slopes, nullptr, total);
  }

 private:
  const PhotometricJob& job_;
  Block<R> target_;
  int packets_per_row_ = 0;
};

}  // namespace
}  // namespace torchpersp
