// The gradient of a warp's image.
#include "warp/sampler/deep.h"
#include "warp/sampler/footprint.h"
#include "warp/sampler/pyramid.h"
#include "warp/sampler/scatter.h"

namespace torchpersp {
namespace {

template <class R, int D>
void add_tile(const SampleJob& job, int level, Locator<R, D>& locator, const Tile<D>& tile,
              int64_t channel, int count, Band<R, D>& band) {
  Block<R> grad;
  if (!job.antialias) {
    locator.locate(tile);
    grad.read(job.grad, tile, channel, count);
    return band.add(locator.points, grad);
  }
  const auto reach = locator.reach(tile);
  if (reach.top < level) return;
  locator.locate(tile);
  Footprints<R, D> footprints(job, locator, tile, reach);
  if (!footprints.select(level)) return;
  grad.read(job.grad, tile, channel, count);
  footprints.for_each_probe([&] {
    Block<R> parts;
    footprints.weigh(grad, count, [&](int c, int p, Vec<R> part) { parts.at[c][p] = part; });
    band.add(footprints.probes, parts);
  });
}

// Sets `grad_image`, which belongs to the given level, to the gradient that reaches it directly.
// Each tap gets its weight times the result's gradient.
//
// Each task walks, in order, all the tiles that reach its band of rows. So no two threads write one
// pixel, and a pixel's terms are added in the same order however the bands are cut.
template <class R, int D>
void scatter(const SampleJob& job, int level, Threads threads) {
  const Layout<D> image(job.grad_image);
  if (job.image.size[0] == 0 || image.channels == 0) return;
  const DeepSampler<R, D> deep_sampler(job);
  const int64_t images = job.image.size[0], items = job.grad.size[0];
  // These are linked lists of each image's items, counted from 1.
  Scratch<int64_t> first_item(images), next_item(items);
  for (int64_t k = items - 1; k >= 0; --k) {
    next_item[k] = first_item[image_of(job, k)];
    first_item[image_of(job, k)] = k + 1;
  }
  const bool deep = is_deep<R>(job, job.grad) && job.grad_image.stride[1] == 1;
  const int64_t groups = deep ? 1 : ceil_div(image.channels, kChannels), slices = image.size[D - 1];
  const bool bounded =
      job.map == Map::matrix && job.padding != Padding::reflection && !job.antialias;
  const int64_t wanted = threads.count == 1 ? 1 : threads.count * (bounded ? 3 : 1);
  const int64_t bands = min(ceil_div(wanted, images * groups), ceil_div(slices, 16));
  const int64_t work = work_of(job, job.grad) + work_of(job, job.grad_image) / 8;
  run_tasks(threads, images * groups * bands, work, [&](int64_t task) {
    const int64_t number = task / bands / groups, channel = task / bands % groups * kChannels;
    const int64_t count = deep ? image.channels : min<int64_t>(kChannels, image.channels - channel);
    Band<R, D> band(job, number, channel, count, task % bands * slices / bands,
                    (task % bands + 1) * slices / bands);
    if (!job.accumulates || level > 0) band.clear();
    for (int64_t k = first_item[number]; k > 0; k = next_item[k - 1]) {
      Locator<R, D> locator(job, k - 1);
      const auto tiling = locator.tiling(job.grad);
      for (int64_t n = 0; n < tiling.tiles; ++n) {
        if (n % kTilesPerTask == 0 && threads.must_stop()) return;
        const Tile<D> tile = tiling.tile(k - 1, n);
        if (locator.sees_nothing(tile)) continue;
        if (bounded && !locator.may_reach(tile, double(band.low - 3), double(band.high + 2)))
          continue;
        if (!deep) {
          add_tile(job, level, locator, tile, channel, int(count), band);
        } else if constexpr (std::is_same_v<R, float>) {
          locator.locate(tile);
          deep_sampler.scatter(locator.points, tile, band.low, band.high);
        }
      }
    }
  });
}

// Sets the same gradient, and adds what reaches it through the coarser levels.
template <class R, int D>
void find_image_gradient(const SampleJob& job, Threads threads, int level = 0) {
  scatter<R, D>(job, level, threads);
  if (!job.antialias || level == job.levels->top || threads.must_stop()) return;
  SampleJob coarser = job;
  Array& of_coarser = coarser.grad_image = {job.levels->image[level + 1]};
  const Scratch<R> sums(of_coarser.size[0] * of_coarser.stride[0]);
  of_coarser.data = &sums[0];
  find_image_gradient<R, D>(coarser, threads, level + 1);
  Pyramid<kThisSet>::spread(of_coarser, job.grad_image, threads);
}

}  // namespace

template <InstructionSet, class R>
void SampleJob::image_gradient(Threads threads) const {
  with_dimension(image.rank - 2, [&](auto d) { find_image_gradient<R, d()>(*this, threads); });
}
template void SampleJob::image_gradient<kThisSet, ThisReal>(Threads) const;

}  // namespace torchpersp
