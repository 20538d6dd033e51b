// The backward pass of a warp. Nothing was saved: positions are worked out again.
#pragma once

#include "deep.h"
#include "footprint.h"
#include "scatter.h"

namespace torchpersp {
namespace {

// Sets `slopes` for the given points, over all channels.
template <class R, int D>
void find_slopes(const SampleJob& job, const Locator<R, D>& locator, const Tile<D>& tile,
                 const Tile<D>& next, const Points<R, D>& points, Sampler<R, D>& sampler,
                 const DeepSampler<R, D>& deep_sampler, Slopes<R, D>& slopes) {
  for (int p : points.packets) {
    for (Vec<R>& slope : slopes.at[p]) slope = Vec<R>{};
  }
  if constexpr (std::is_same_v<R, float>) {
    if (is_deep<R>(job, job.grad)) return deep_sampler.add_slopes_of(points, tile, slopes);
  }
  sampler.prepare(points);
  sampler.ahead.enter(job.grad, tile);
  for_each_channel_group(job.image.size[1], [&](int64_t channel, int count) {
    Block<R> grad;
    const bool plain = is_plain<R>(job.grad, tile);
    if (!plain) grad.read(job.grad, tile, channel, count);
    sampler.ahead.aim(job, job.grad, locator, tile, next, channel);
    const auto planes = plain ? sampler.ahead.in_place(job.grad, tile, channel) : grad.planes();
    sampler.add_slopes_of(channel, count, planes, slopes);
  });
}

// The gradient of the matrices or the grid. Tasks are those of the forward pass.
template <class R, int D>
bool map_gradient(const SampleJob& job, Threads threads) {
  const int64_t per_item = tasks_per_item<R, D>(job.grad);
  const DeepSampler<R, D> deep_sampler(job);
  const int64_t tasks = job.grad.size[0] * per_item;
  Scratch<Matrix<D + 1>> partial(tasks);
  std::atomic<bool> deeper{false};
  run_tasks(threads, tasks, work_of(job, job.grad), [&](int64_t task) {
    const int64_t item = task / per_item;
    Locator<R, D> locator(job, item);
    Sampler<R, D> sampler(job, item, job.mode);
    Matrix<D + 1> total = {};
    const auto tiling = locator.tiling(job.grad);
    tiling.for_each_tile(item, task % per_item, [&](const Tile<D>& tile, const Tile<D>& next) {
      Slopes<R, D> slopes;
      locator.locate(tile);
      if (job.level < 0) {
        find_slopes(job, locator, tile, next, locator.points, sampler, deep_sampler, slopes);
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
        find_slopes(job, locator, tile, next, footprints.probes, sampler, deep_sampler, probed);
        footprints.add_probe(probed, slopes);
      });
      Vec<R> g_w[kPackets];
      Matrix<D + 1> direct = {};
      footprints.finish_gradient(slopes, g_w, direct);
      locator.add_matrix_gradient(tile, slopes, g_w, direct, total);
    });
    partial[task] = total;
  });
  if (job.map.rank == 3) add_partial_sums(partial, per_item, job.grad_map);
  return deeper;
}

// The gradient of the image. Each task walks, in order, all the tiles that reach its band. So no
// two threads write one pixel, and a pixel's terms are added in the same order however bands are
// cut.
template <class R, int D>
bool image_gradient(const SampleJob& job, Threads threads) {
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
  run_tasks(
      threads, images * groups * bands, work_of(job, job.grad) + work_of(job, job.image) / 8,
      [&](int64_t task) {
        const int64_t number = task / bands / groups, channel = task / bands % groups * kChannels;
        const int64_t count =
            deep ? image.channels : min<int64_t>(kChannels, image.channels - channel);
        Band<R, D> band(job, number, channel, count, task % bands * slices / bands,
                        (task % bands + 1) * slices / bands);
        band.clear();
        for (int64_t k = first_item[number]; k > 0; k = next_item[k - 1]) {
          Locator<R, D> locator(job, k - 1);
          const auto tiling = locator.tiling(job.grad);
          for (int64_t n = 0; n < tiling.tiles; ++n) {
            const Tile<D> tile = tiling.tile(k - 1, n);
            if (bounded && !locator.may_reach(tile, double(band.low - 3), double(band.high + 2)))
              continue;
            locator.locate(tile);
            if constexpr (std::is_same_v<R, float>) {
              if (deep) {
                deep_sampler.scatter(locator.points, tile, band.low, band.high);
                continue;
              }
            }
            Block<R> grad;
            grad.read(job.grad, tile, channel, int(count));
            if (job.level < 0) {
              band.add(locator.points, grad);
              continue;
            }
            Footprints<R, D> footprints(job, locator);
            footprints.measure();
            footprints.for_each_probe([&] {
              Block<R> parts;
              footprints.weigh(grad, int(count),
                               [&](int c, int p, Vec<R> part) { parts.at[c][p] = part; });
              band.add(footprints.probes, parts);
            });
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
