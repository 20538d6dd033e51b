// The soft mask as an image of its own.
#include "warp/coverage.h"

namespace torchpersp {
namespace {

template <class R, int D>
void write_tile(const CoverageJob& job, Coverage<R, D>& coverage, const Tile<D>& tile) {
  using Part = typename Coverage<R, D>::Part;
  const Part part = coverage.measure(tile, false);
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
void add_tile(const CoverageJob& job, Coverage<R, D>& coverage, const Tile<D>& tile,
              Matrix<D + 1>& total) {
  coverage.measure(tile);
  if (!coverage.soft.bits) return;
  Block<R> grad;
  grad.read(job.grad, tile, 0, 1);
  coverage.add_matrix_gradient(tile, [&](int p) { return grad.at[0][p]; }, total);
}

// Writes the mask of a grid of G, or that grid's gradient. Distances are in the image's pixels.
template <class G, class R, int D>
void visit_grid(const CoverageJob& job, const Tile<D>& tile) {
  const Array& grid = job.warp.mapping;
  const bool valid = is_set(job.warp.valid, tile.item);
  Block<R> block;
  if (job.grad) block.read(job.grad, tile, 0, 1);
  auto start = [&](const Array& array, int y) {
    G* row = array.item<G>(tile.item) + y * array.stride[D - 1];
    for (int a = 0; a < D; ++a) row += tile.corner[a] * array.stride[D - a];
    return row;
  };
  for (int y = 0; y < tile.rows; ++y) {
    const G* from = start(grid, y);
    G* to = job.grad ? start(job.grad_mapping, y) : nullptr;
    R* values = reinterpret_cast<R*>(block.at[0] + y * tile.packets_per_row);
    for (int x = 0; x < tile.width; ++x) {
      G cover = valid, between[D], slope[D];
      for (int a = 0; a < D; ++a) {
        const G at = from[x * grid.stride[D] + a * grid.stride[D + 1]];
        const G low = at + G(0.5) + G(0.5), high = G(job.warp.extent[a] - 0.5) - at + G(0.5);
        cover *= between[a] = max(clamp<G>(low, 0, 1) - (1 - clamp<G>(high, 0, 1)), G(0));
        slope[a] = G(low <= 1) - G(high <= 1);
      }
      if (!to) values[x] = R(cover);
      for (int a = 0; to && a < D; ++a) {
        to[x * D + a] =
            cover > 0 && slope[a] != 0 ? G(values[x]) * slope[a] * cover / between[a] : 0;
      }
    }
  }
  if (!job.grad) block.write(job.cover, tile, 0, 1);
}

template <class R, int D>
void cover_all(const CoverageJob& job, const Array& out, Threads threads) {
  const Array& mapping = job.warp.mapping;
  const Tiling<R, D> tiling(out, false);
  const int64_t per_item = ceil_div(tiling.tiles, kTilesPerTask), tasks = out.size[0] * per_item;
  Scratch<Matrix<D + 1>> partial(job.grad ? tasks : 0);
  run_tasks(threads, tasks, work_of(job.warp, out) / 4, [&](int64_t task) {
    const int64_t item = task / per_item;
    if (mapping.rank > 3) {
      return tiling.for_each_tile(item, task % per_item, [&](const Tile<D>& tile, const Tile<D>&) {
        mapping.type == Type::f64 ? visit_grid<double, R>(job, tile)
                                  : visit_grid<float, R>(job, tile);
      });
    }
    Coverage<R, D> coverage(job.warp, item);
    tiling.for_each_tile(item, task % per_item, [&](const Tile<D>& tile, const Tile<D>&) {
      job.grad ? add_tile(job, coverage, tile, partial[task]) : write_tile(job, coverage, tile);
    });
  });
  if (job.grad && mapping.rank == 3) add_partial_sums(partial, per_item, job.grad_mapping);
}

}  // namespace

template <InstructionSet>
void CoverageJob::run(Threads threads) const {
  CoverageJob job = *this;
  job.warp.mapping = mapping, job.warp.valid = valid, job.warp.extent = extent,
  job.warp.clip = clip;
  const Array& out = grad ? grad : cover;
  with_real_and_dimension(out.type, out.rank - 2, [&](auto real, auto d) {
    cover_all<decltype(real), d()>(job, out, threads);
  });
}
template void CoverageJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
