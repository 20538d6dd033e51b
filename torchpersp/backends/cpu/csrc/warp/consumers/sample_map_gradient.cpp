// The gradient of a warp's matrices, grids or meshes. A position's gradient is the image's slope
// there times the result's gradient, summed over the channels; the map takes it from there. Nothing
// was saved, so positions are worked out again.
#include "warp/sampler/deep.h"
#include "warp/sampler/footprint.h"

namespace torchpersp {
namespace {

// One task's part of the map's gradient.
template <class R, int D>
class MapGradient {
 public:
  Locator<R, D> locator;

  MapGradient(const SampleJob& job, int64_t item, const DeepSampler<R, D>& deep_sampler,
              MapSums<R, D>& total)
      : locator(job, item),
        job_(job),
        total_(total),
        finest_(job, job.image, item),
        deep_sampler_(deep_sampler) {}

  void add(const Tile<D>& tile, const Tile<D>& next) {
    // A grid's gradient must still get its zeros.
    if (job_.map != Map::grid && locator.sees_nothing(tile)) return;
    tile_ = tile, next_ = next;
    locator.locate(tile);
    if (job_.antialias) {
      const auto reach = locator.reach(tile);
      if (!reach.sharp) return add_filtered(reach);
    }
    Slopes<R, D> slopes;
    find_slopes(locator.points, finest_, slopes);
    locator.pull(tile, slopes, nullptr, total_);
  }

 private:
  const SampleJob& job_;
  MapSums<R, D>& total_;
  Sampler<R, D> finest_;
  const DeepSampler<R, D>& deep_sampler_;
  Tile<D> tile_, next_;

  void add_filtered(const Reach<D>& reach) {
    Footprints<R, D> footprints(job_, locator, tile_, reach);
    Slopes<R, D> slopes = {}, probed;
    Sides<R, D> of_sides = {};
    footprints.for_each_level([&](const Array& image) {
      Sampler<R, D> sampler(job_, image, tile_.item);
      footprints.reset_gradient();
      footprints.for_each_probe([&] {
        find_slopes(footprints.probes, sampler, probed);
        footprints.add_probe(probed, slopes, of_sides);
      });
      footprints.finish_gradient(of_sides);
      if (job_.map == Map::grid) return;  // A grid's gradient is written once, and not added up.
      // The levels' parts nearly cancel, so they are added in double.
      locator.pull(tile_, slopes, &of_sides, total_);
      slopes = {}, of_sides = {};
    });
    if (job_.map == Map::grid) locator.pull(tile_, slopes, &of_sides, total_);
  }

  // Sets `slopes` for the given points, over all channels.
  void find_slopes(const Points<R, D>& points, Sampler<R, D>& sampler, Slopes<R, D>& slopes) {
    sum_channels(points, sampler, true, slopes);
    Vec<R> sum{};
    for (int p : points.packets) sum += slopes.at[p][0] + slopes.at[p][D];
    if (all(is_finite(sum))) return;
    Points<R, D> spoiled = points;
    spoiled.packets = {};
    for (int p : points.packets)
      spoiled.packets.add(p, !all(is_finite(slopes.at[p][0] + slopes.at[p][D])));
    sum_channels(spoiled, sampler, false, slopes);
  }

  void sum_channels(const Points<R, D>& points, Sampler<R, D>& sampler, bool quick,
                    Slopes<R, D>& slopes) {
    for (int p : points.packets) {
      for (Vec<R>& slope : slopes.at[p]) slope = Vec<R>{};
    }
    if constexpr (std::is_same_v<R, float>) {
      if (quick && is_deep<R>(job_, job_.grad))
        return deep_sampler_.add_slopes_of(points, tile_, slopes);
    }
    sampler.prepare(points, quick);
    sampler.ahead.enter(job_.grad, tile_);
    for_each_channel_group(job_.image.size[1], [&](int64_t channel, int count) {
      Block<R> grad;
      const bool plain = is_plain<R>(job_.grad, tile_);
      if (!plain) grad.read(job_.grad, tile_, channel, count);
      sampler.ahead.aim(job_, job_.grad, locator, tile_, next_, channel);
      const auto planes = plain ? sampler.ahead.in_place(job_.grad, tile_, channel) : grad.planes();
      sampler.add_slopes_of(channel, count, planes, slopes);
    });
  }
};

// The tasks are the same as in the forward pass.
template <class R, int D>
void find_map_gradient(const SampleJob& job, Threads threads) {
  const int64_t per_item = tasks_per_item<R, D>(job.grad);
  const DeepSampler<R, D> deep_sampler(job);
  const int64_t tasks = job.grad.size[0] * per_item;
  Scratch<MapSums<R, D>> partial(tasks);
  run_tasks(threads, tasks, work_of(job, job.grad), [&](int64_t task) {
    const int64_t item = task / per_item;
    MapGradient<R, D> gradient(job, item, deep_sampler, partial[task]);
    auto add = [&](const auto&... tiles) {
      if (!job.antialias || !threads.must_stop()) gradient.add(tiles...);
    };
    gradient.locator.tiling(job.grad).for_each_tile(item, task % per_item, add);
  });
  add_up(job, partial, per_item);
}

}  // namespace

template <InstructionSet, class R>
void SampleJob::map_gradient(Threads threads) const {
  with_dimension(image.rank - 2, [&](auto d) { find_map_gradient<R, d()>(*this, threads); });
}
template void SampleJob::map_gradient<kThisSet, ThisReal>(Threads) const;

}  // namespace torchpersp
