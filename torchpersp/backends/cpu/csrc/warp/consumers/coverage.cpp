// The soft mask as an image of its own.
#include "warp/maps/coverage.h"

namespace torchpersp {
namespace {

template <class R, int D>
void write_tile(const CoverageJob& job, const Coverage<R, D>& coverage,
                typename Coverage<R, D>::Part part, const Tile<D>& tile) {
  using Part = typename Coverage<R, D>::Part;
  const Vec<R> uniform = splat(R(part == Part::all));
  if (is_plain<R>(job.cover, tile)) {
    R* row = tile.template start<R>(job.cover, 0);
    for (int y = 0, p = 0; y < tile.rows; ++y, row += job.cover.stride[D]) {
      for (int x = 0; x < tile.width; x += kLanes<R>, ++p)
        store(row + x, part == Part::some ? coverage.at[p] : uniform);
    }
    return;
  }
  Block<R> values;
  for (int p = 0; p < tile.packets(); ++p)
    values.at[0][p] = part == Part::some ? coverage.at[p] : uniform;
  values.write(job.cover, tile, 0, 1);
}

template <class R, int D>
void add_tile(const CoverageJob& job, const Coverage<R, D>& coverage, const Locator<R, D>& locator,
              const Tile<D>& tile, MapSums<R, D>& total) {
  // A grid's gradient must still get its zeros.
  if (!coverage.soft.bits && job.map != Map::grid) return;
  Block<R> grad;
  grad.read(job.grad, tile, 0, 1);
  auto pull = [&](int p) { return grad.at[0][p]; };
  if (job.map == Map::matrix) return coverage.add_matrix_gradient(tile, pull, total.matrix);
  Slopes<R, D> slopes = {};
  coverage.add_slopes(pull, slopes);
  locator.pull(tile, slopes, nullptr, total);
}

template <class R, int D>
void cover_all(const CoverageJob& job, const Array& out, Threads threads) {
  const Tiling<R, D> tiling(out, false);
  const int64_t per_item = ceil_div(tiling.tiles, kTilesPerTask), tasks = out.size[0] * per_item;
  const bool by_matrix = job.map == Map::matrix;
  Scratch<MapSums<R, D>> partial(job.grad ? tasks : 0);
  run_tasks(threads, tasks, work_of(job.warp, out) / 4, [&](int64_t task) {
    const int64_t item = task / per_item;
    Locator<R, D> locator(job.warp, item);
    Coverage<R, D> coverage(job.warp, item);
    tiling.for_each_tile(item, task % per_item, [&](const Tile<D>& tile, const Tile<D>&) {
      if (!by_matrix) locator.locate(tile);
      const auto part =
          by_matrix ? coverage.measure(tile, bool(job.grad)) : coverage.measure(locator.points);
      job.grad ? add_tile(job, coverage, locator, tile, partial[task])
               : write_tile(job, coverage, part, tile);
    });
  });
  if (job.grad) add_up(job.warp, partial, per_item);
}

}  // namespace

template <InstructionSet>
void CoverageJob::run(Threads threads) const {
  CoverageJob job = *this;
  SampleJob& w = job.warp;
  w.mapping = mapping, w.map = map, w.valid = valid, w.extent = extent, w.size = size;
  w.clip = clip, w.grad_mapping = grad_mapping;
  const Array& out = grad ? grad : cover;
  const Type type = map == Map::grid ? mapping.type : out.type;
  with_real_and_dimension(type, out.rank - 2, [&](auto real, auto d) {
    cover_all<decltype(real), d()>(job, out, threads);
  });
}
template void CoverageJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
