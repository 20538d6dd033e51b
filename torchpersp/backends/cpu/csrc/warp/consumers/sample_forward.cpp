// The forward pass of a warp. For each tile: locate its pixels, read the image there, write.
#include <optional>

#include "warp/sampler/compact.h"
#include "warp/sampler/copier.h"
#include "warp/sampler/deep.h"
#include "warp/sampler/footprint.h"
#include "warp/sampler/interleaved.h"

namespace torchpersp {
namespace {

template <class R, int D>
void write_mask(const SampleJob& job, const Locator<R, D>& locator, const Tile<D>& tile) {
  Byte* corner = tile.template start<Byte>(job.mask, 0);
  for (int y = 0, p = 0; y < tile.rows; ++y) {
    for (int x = 0; x < tile.width; x += kLanes<R>, ++p) {
      const Ints<R> inside = locator.within_outline(p);
      Byte* flags = corner + y * job.mask.stride[D] + x;
      for (int l = 0; l < min(kLanes<R>, tile.width - x); ++l) flags[l] = inside[l] & 1;
    }
  }
}

template <class R, int D>
void write_nan(const SampleJob& job, const Tile<D>& tile) {
  Block<R> values;
  for (auto& channel : values.at) {
    for (Vec<R>& packet : channel) packet = splat(kNaN<R>);
  }
  for_each_channel_group(job.image.size[1], [&](int64_t channel, int count) {
    values.write(job.out, tile, channel, count);
  });
}

template <class R, int D>
void write_filtered(const SampleJob& job, const Locator<R, D>& locator, const Reach<D>& reach,
                    const Tile<D>& tile, const Tile<D>& next, Sampler<R, D>& finest) {
  Footprints<R, D> footprints(job, locator, tile, reach);
  constexpr bool kMayBeCompact = std::is_same_v<R, float> && D == 2;
  std::optional<CompactFootprints> compact;
  if constexpr (kMayBeCompact) {
    if (job.mode == Mode::bilinear && finest.packed && reach.top == 0)
      compact.emplace(footprints, locator.points, Layout<2>(job.image));
  }
  for_each_channel_group(job.image.size[1], [&](int64_t channel, int count) {
    Block<R> values, sums;
    finest.ahead.aim(job, job.out, locator, tile, next, channel);
    if constexpr (kMayBeCompact) {
      const bool read = compact && compact->read(finest, channel, count, sums.planes());
      footprints.done = read ? compact->packets : PacketSet{};
    }
    for (int p : locator.points.packets.without(footprints.done)) {
      for (int c = 0; c < count; ++c) sums.at[c][p] = Vec<R>{};
    }
    auto add = [&](Sampler<R, D>& sampler) {
      footprints.for_each_probe([&] {
        sampler.prepare(footprints.probes);
        sampler.read(channel, count, values.planes());
        footprints.weigh(values, count, [&](int c, int p, Vec<R> part) { sums.at[c][p] += part; });
      });
    };
    footprints.for_each_level([&](const Array& image) {
      if (&image == job.levels->image) return add(finest);
      Sampler<R, D> coarser(job, image, tile.item);
      add(coarser);
    });
    sums.write(job.out, tile, channel, count);
  });
}

template <class R, int D>
void write_blended(const SampleJob& job, const Locator<R, D>& locator, const Tile<D>& tile,
                   const Tile<D>& next, Sampler<R, D>& sampler) {
  for_each_channel_group(job.image.size[1], [&](int64_t channel, int count) {
    sampler.ahead.aim(job, job.out, locator, tile, next, channel);
    if (is_plain<R>(job.out, tile)) {
      return sampler.read(channel, count, sampler.ahead.in_place(job.out, tile, channel));
    }
    if (try_interleaved(job, tile, sampler)) return;
    Block<R> values;
    sampler.read(channel, count, values.planes());
    values.write(job.out, tile, channel, count);
  });
}

template <class R, int D>
void sample_forward(const SampleJob& job, Threads threads) {
  const int64_t per_item = tasks_per_item<R, D>(job.out), channels = job.image.size[1];
  const DeepSampler<R, D> deep_sampler(job);
  const Copier<R, D> copier(job);
  const bool deep = is_deep<R>(job, job.out);
  run_tasks(threads, job.out.size[0] * per_item, work_of(job, job.out), [&](int64_t task) {
    const int64_t item = task / per_item;
    Locator<R, D> locator(job, item);
    Sampler<R, D> sampler(job, job.image, item);
    const bool lost = job.show_nan && locator.is_nan();
    const bool copies = job.out.type == job.image.type &&
                        ((job.mode == Mode::nearest && !job.antialias) || locator.is_whole_shift());
    const auto tiling = locator.tiling(job.out);
    tiling.for_each_tile(item, task % per_item, [&](const Tile<D>& tile, const Tile<D>& next) {
      if (job.antialias && threads.must_stop()) return;
      const bool blank = locator.sees_nothing(tile);
      if (job.mask || !blank) locator.locate(tile);
      if (job.mask) write_mask(job, locator, tile);
      if (lost) return write_nan<R>(job, tile);
      if (blank) return copier.write_fill(tile);
      sampler.ahead.enter(job.out, tile);
      if (copies) {
        sampler.ahead.aim(job, job.out, locator, tile, next, 0, channels);
        return copier.write(locator.points, tile, sampler.ahead);
      }
      if (job.antialias) {
        const auto reach = locator.reach(tile);
        if (!reach.sharp) return write_filtered(job, locator, reach, tile, next, sampler);
      }
      if constexpr (std::is_same_v<R, float>) {
        if (deep && deep_sampler.write(locator.points, tile)) return;
      }
      sampler.prepare(locator.points);
      if (!sampler.sorted.inside.bits && !sampler.sorted.edge.bits) return copier.write_fill(tile);
      write_blended(job, locator, tile, next, sampler);
    });
  });
}

}  // namespace

template <InstructionSet, class R>
void SampleJob::forward(Threads threads) const {
  with_dimension(image.rank - 2, [&](auto d) { sample_forward<R, d()>(*this, threads); });
}
template void SampleJob::forward<kThisSet, ThisReal>(Threads) const;

}  // namespace torchpersp
