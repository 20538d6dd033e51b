// The backward pass of a warp. Nothing was saved: positions are worked out again.
#pragma once

#include "deep.h"
#include "footprint.h"

namespace torchpersp {
namespace {

// Sets `slopes` for the given points, over all channels.
template <class R, int D>
void find_slopes(const SampleJob& job, const Tile<D>& tile, const Points<R, D>& points,
                 Sampler<R, D>& sampler, const DeepSampler<R, D>& deep_sampler, Slopes<R, D>& slopes) {
  for (int p : points.packets) {
    for (Vec<R>& slope : slopes.at[p]) slope = Vec<R>{};
  }
  if constexpr (std::is_same_v<R, float>) {
    if (is_deep<R>(job, job.grad)) return deep_sampler.add_slopes_of(points, tile, slopes);
  }
  sampler.prepare(points);
  for_each_channel_group(job.image.size[1], [&](int64_t channel, int count) {
    Block<R> grad;
    grad.read(job.grad, tile, channel, count);
    sampler.add_slopes_of(channel, count, grad, slopes);
  });
}

// The gradient of the matrices or the grid. Tasks are those of the forward pass.
template <class R, int D>
bool map_gradient(const SampleJob& job, Threads threads) {
  const Tiling<R, D> tiling(job.grad);
  const DeepSampler<R, D> deep_sampler(job);
  const int64_t tasks = job.grad.size[0] * tiling.tasks_per_item;
  Scratch<Matrix<D + 1>> partial(tasks);
  std::atomic<bool> deeper{false};
  run_tasks(threads, tasks, tiling.work * (job.level < 0 ? 1 : 8), [&](int64_t task) {
    const int64_t item = task / tiling.tasks_per_item;
    Locator<R, D> locator(job, item);
    Sampler<R, D> sampler(job, item, job.mode);
    Matrix<D + 1> total = {};
    tiling.for_each_tile(task, [&](const Tile<D>& tile) {
      Slopes<R, D> slopes;
      locator.locate(tile);
      if (job.level < 0) {
        find_slopes(job, tile, locator.points, sampler, deep_sampler, slopes);
        if (!locator.has_matrix()) return locator.write_grid_gradient(tile, slopes);
        return locator.add_matrix_gradient(tile, slopes, nullptr, {}, total);
      }
      Footprints<R, D> footprints(job, locator);
      const bool shared = footprints.measure();
      if (footprints.deeper) deeper = true;
      if (!shared) return;
      footprints.reset_gradient(slopes);
      footprints.for_each_probe([&] {
        Slopes<R, D> probed;
        find_slopes(job, tile, footprints.probes, sampler, deep_sampler, probed);
        footprints.add_probe(probed, slopes);
      });
      Vec<R> g_w[kPackets];
      Matrix<D + 1> direct = {};
      footprints.finish_gradient(slopes, g_w, direct);
      locator.add_matrix_gradient(tile, slopes, g_w, direct, total);
    });
    partial[task] = total;
  });
  if (job.map.rank == 3) add_partial_sums(partial, tiling.tasks_per_item, job.grad_map);
  return deeper;
}

// The part of one image's gradient that a task owns: some channels, and a band along the last axis.
template <class R>
struct Band {
  R* base;
  int channels;
  int64_t low, high;
};

template <int Taps, class R, int D>
void scatter(const SampleJob& job, const Points<R, D>& points, const Vec<R>* weights,
             const Block<R>& grad, const Band<R>& band) {
  const Layout<D> image(job.grad_image);
  for (int p : points.packets) {
    const Stencil<R, D, Taps> stencil(points, p, image, job.padding);
    if (!any(stencil.live)) continue;
    _Pragma("GCC unroll 4") for (int t = 0; t < stencil.kCount; ++t) {
      const Ints<R> slice = stencil.last_index[stencil.place(t, D - 1)];
      Ints<R> owned = stencil.present[t] & (slice >= Int<R>(band.low)) & (slice < Int<R>(band.high));
      Vec<R> weight = stencil.weight(t);
      if (weights) weight *= weights[p], owned &= weights[p] > 0;
      const int lanes = lane_bits(owned);
      const Int<R>* offsets = stencil.offset[t];
      for (int c = 0; lanes && c < band.channels; ++c) {
        R* plane = band.base + c * image.channel_stride;
        R parts[kLanes<R>];
        store(parts, weight * grad.at[c][p]);
        if (all(owned)) {
          UNROLL for (int l = 0; l < kLanes<R>; ++l) plane[offsets[l]] += parts[l];
        } else {
          for (int rest = lanes; rest; rest &= rest - 1) {
            plane[offsets[__builtin_ctz(rest)]] += parts[__builtin_ctz(rest)];
          }
        }
      }
    }
  }
}

// The gradient of the image. Each task walks, in order, all the tiles that reach its band. So no two
// threads write one pixel, and a pixel's terms are added in the same order however bands are cut.
template <class R, int D>
bool image_gradient(const SampleJob& job, Threads threads) {
  const Tiling<R, D> tiling(job.grad);
  const Layout<D> image(job.image);
  const DeepSampler<R, D> deep_sampler(job);
  const int64_t images = job.image.size[0], items = job.grad.size[0];
  Scratch<int64_t> first_item(images), next_item(items);  // each image's items, counted from 1
  for (int64_t k = items - 1; k >= 0; --k) {
    next_item[k] = first_item[image_of(job, k)];
    first_item[image_of(job, k)] = k + 1;
  }
  const bool deep = is_deep<R>(job, job.grad) && job.grad_image.stride[1] == 1;
  const int64_t groups = deep ? 1 : ceil_div(image.channels, kChannels), slices = image.size[D - 1];
  const bool bounded = job.map.rank == 3 && job.padding != Padding::reflection && job.level < 0;
  const int64_t wanted = threads.count == 1 ? 1 : threads.count * (bounded ? 3 : 1);
  const int64_t bands = min(ceil_div(wanted, images * groups), ceil_div(slices, 16));
  std::atomic<bool> deeper{false};
  run_tasks(threads, images * groups * bands, 2 * tiling.work, [&](int64_t task) {
    const int64_t number = task / bands / groups, channel = task / bands % groups * kChannels;
    const Band<R> band{job.grad_image.item<R>(number) + channel * job.grad_image.stride[1],
                       int(min<int64_t>(kChannels, image.channels - channel)),
                       task % bands * slices / bands, (task % bands + 1) * slices / bands};
    for (int64_t k = first_item[number]; k > 0; k = next_item[k - 1]) {
      Locator<R, D> locator(job, k - 1);
      for (int64_t n = 0; n < tiling.tiles; ++n) {
        const Tile<D> tile = tiling.tile(k - 1, n);
        if (bounded && !locator.may_reach(tile, double(band.low - 3), double(band.high + 2))) continue;
        locator.locate(tile);
        if constexpr (std::is_same_v<R, float>) {
          if (deep) {
            deep_sampler.scatter(locator.points, tile, band.low, band.high);
            continue;
          }
        }
        Block<R> grad;
        grad.read(job.grad, tile, channel, band.channels);
        auto add = [&](const Points<R, D>& points, const Vec<R>* weights) {
          with_taps<D>(job.mode, [&](auto taps) { scatter<taps()>(job, points, weights, grad, band); });
        };
        if (job.level < 0) {
          add(locator.points, nullptr);
          continue;
        }
        Footprints<R, D> footprints(job, locator);
        footprints.measure();
        footprints.for_each_probe([&] { add(footprints.probes, footprints.weight); });
        if (footprints.deeper) deeper = true;
      }
    }
  });
  return deeper;
}

template <class R, int D>
bool sample_backward(const SampleJob& job, Threads threads) {
  bool deeper = false;
  if (job.grad_map) deeper |= map_gradient<R, D>(job, threads);
  if (job.grad_image) deeper |= image_gradient<R, D>(job, threads);
  return deeper;
}

}  // namespace
}  // namespace torchpersp
