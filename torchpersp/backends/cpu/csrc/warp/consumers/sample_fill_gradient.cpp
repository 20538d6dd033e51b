// The gradient of a warp's fill: the result's gradient, weighted by the fill's share in each pixel.
#include "warp/sampler/footprint.h"

namespace torchpersp {
namespace {

// Calls use(packet, the fill's share) wherever that share may not be zero.
template <class R, int D, class Use>
void find_shares(const SampleJob& job, const Points<R, D>& points, const Array& array, Use use) {
  const Layout<D> image(array);
  Sorter<R, D> sorted;
  sorted.sort(points, image, job.mode, job.padding, 0);
  for (int p : sorted.outside) use(p, splat(R(1)));
  with_taps<D>(job.mode, [&](auto taps) {
    for (int p : sorted.edge) {
      const Stencil<R, D, taps()> stencil(points, p, image, job.padding);
      Vec<R> share{};
      for (int t = 0; t < stencil.kCount; ++t)
        share += zero_unless(~stencil.present[t], stencil.weight(t));
      use(p, stencil.live ? share : splat(R(1)));
    }
  });
}

template <class R, int D>
void add_tile(const SampleJob& job, Locator<R, D>& locator, const Tile<D>& tile, double* sums) {
  locator.locate(tile);
  Vec<R> shares[kPackets] = {};
  PacketSet shared;
  if (job.antialias) {
    Footprints<R, D> footprints(job, locator, tile, locator.reach(tile));
    footprints.for_each_level([&](const Array& image) {
      footprints.for_each_probe([&] {
        find_shares(job, footprints.probes, image, [&](int p, Vec<R> share) {
          shares[p] += footprints.weight[p] * share, shared.add(p);
        });
      });
    });
  } else {
    find_shares(job, locator.points, job.image,
                [&](int p, Vec<R> share) { shares[p] = share, shared.add(p); });
  }
  if (!shared.bits) return;
  for_each_channel_group(job.image.size[1], [&](int64_t channel, int count) {
    Block<R> grad;
    grad.read(job.grad, tile, channel, count);
    for (int c = 0; c < count; ++c) {
      Vec<R> sum{};
      for (int p : shared) sum += zero_unless(shares[p] != 0, shares[p] * grad.at[c][p]);
      sums[channel + c] += sum_of_lanes(sum);
    }
  });
}

template <class R, int D>
void find_fill_gradient(const SampleJob& job, Threads threads) {
  const int64_t per_item = tasks_per_item<R, D>(job.grad), channels = job.image.size[1];
  const int64_t tasks = job.grad.size[0] * per_item;
  Scratch<double> partial(tasks * channels);
  run_tasks(threads, tasks, work_of(job, job.grad), [&](int64_t task) {
    Locator<R, D> locator(job, task / per_item);
    locator.tiling(job.grad).for_each_tile(
        task / per_item, task % per_item, [&](const Tile<D>& tile, const Tile<D>&) {
          add_tile(job, locator, tile, &partial[task * channels]);
        });
  });
  for (int64_t c = 0; c < channels; ++c) {
    double sum = 0;
    for (int64_t task = 0; task < tasks; ++task) sum += partial[task * channels + c];
    *job.grad_fill.item<R>(c) = R(sum);
  }
}

}  // namespace

template <InstructionSet, class R>
void SampleJob::fill_gradient(Threads threads) const {
  with_dimension(image.rank - 2, [&](auto d) { find_fill_gradient<R, d()>(*this, threads); });
}
template void SampleJob::fill_gradient<kThisSet, ThisReal>(Threads) const;

}  // namespace torchpersp
