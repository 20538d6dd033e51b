// Finds which parts of which levels are read, and computes only those. See reference/pyramid.py.
#include "warp/sampler/pyramid.h"

#include "warp/sampler/sampler.h"

namespace torchpersp {
namespace {

// The pixels of a finer level that one pixel is the mean of, along one axis.
struct Parents {
  int64_t first;
  int count;
  double weight[3];

  INLINE Parents(int64_t j, int64_t fine) : first(2 * j), count(2), weight{0.5, 0.5, 0} {
    if (fine % 2 == 0) return;
    const int64_t coarse = (fine + 1) / 2;
    const double over = 1 / double(fine);
    first -= j > 0, count = 0;
    if (j > 0) weight[count++] = double(j) * over;
    weight[count++] = double(coarse) * over;
    if (j < coarse - 1) weight[count++] = double(coarse - 1 - j) * over;
  }
};

// For each cell of each image, the coarsest level that is needed there.
template <int D>
class Needs {
 public:
  static constexpr int kCell = 32;  // A cell has this many pixels of level 0 along a side.
  int top = 0;

  explicit Needs(const SampleJob& job)
      : job_(job), cells_(job.image.size[0] * cells(0) * cells(1) * cells(2)) {}

  int64_t cells(int a) const { return a < D ? ceil_div(job_.extent[a], kCell) : 1; }
  std::uint8_t* row(int64_t image, int64_t y, int64_t z) const {
    return &cells_[((image * cells(2) + z) * cells(1) + y) * cells(0)];
  }

  void add(int64_t image, const Reach<D>& reach) {
    if (reach.top == 0) return;
    top = max(top, reach.top);
    int64_t first[3] = {}, last[3] = {};
    for (int a = 0; a < D; ++a) {
      double low = reach.low[a], high = reach.high[a], end = double(job_.extent[a] - 1);
      if (job_.padding == Padding::reflection) {
        high = max(high, -reach.low[a]), low = min(low, 2 * end - reach.high[a]);
      }
      // A position outside reads the border, whose pixels are made from those further in.
      const double inwards = PYRAMID_MARGIN * (1 << reach.top);
      first[a] = int64_t(clamp(min(low, end - inwards), 0.0, end)) / kCell;
      last[a] = int64_t(clamp(max(high, inwards), 0.0, end)) / kCell;
    }
    for (int64_t z = first[2]; z <= last[2]; ++z) {
      for (int64_t y = first[1]; y <= last[1]; ++y) {
        std::uint8_t* marks = row(image, y, z);
        for (int64_t x = first[0]; x <= last[0]; ++x) marks[x] = max<int>(marks[x], reach.top);
      }
    }
  }

 private:
  const SampleJob& job_;
  Scratch<std::uint8_t> cells_;
};

template <class R, int D>
void survey(const SampleJob& job, const Array& out, Needs<D>& needs) {
  const int64_t corner[D] = {};
  for (int64_t item = 0; item < out.size[0]; ++item) {
    Locator<R, D> locator(job, item);
    if (job.map == Map::matrix &&
        Reach<D>(locator.by_matrix.matrix, corner, Layout<D>(out).size).top == 0)
      continue;
    const auto tiling = locator.tiling(out);
    Tile<D> tile = tiling.tile(item, 0);
    for (int64_t n = 0; n < tiling.tiles; ++n, tile = tiling.after(tile)) {
      if (!locator.sees_nothing(tile)) needs.add(image_of(job, item), locator.reach(tile));
    }
  }
}

constexpr int kHeld = 256;  // This many values of a finer row are held at once.

template <class R, class P>
void add_row(const char* row, int64_t step, int count, R weight, R* __restrict sums) {
  const P* __restrict from = reinterpret_cast<const P*>(row);
  if (step == 1) {
    for (int i = 0; i < count; ++i) sums[i] += weight * R(widen(from[i]));
  } else {
    for (int i = 0; i < count; ++i) sums[i] += weight * R(widen(from[i * step]));
  }
}

// Computes the pixels [begin, end) of one row of a level, in all channels.
template <class R, int D>
void halve_run(const Array& fine, const Array& coarse, int64_t image, int64_t begin, int64_t end,
               int64_t y, int64_t z) {
  const Layout<D> from(fine), to(coarse);
  const Parents down(y, from.size[1]), deep(z, D == 3 ? from.size[D - 1] : 1);
  const bool packed =
      from.channel_stride == 1 && from.stride[0] == from.channels && from.channels <= kChannels;
  const int together = packed ? int(from.channels) : 1;
  const auto add =
      with_pixel_type<R>(fine.type, [](auto pixel) { return add_row<R, decltype(pixel)>; });
  const int64_t most = kHeld / together / 2 - 1, width = from.size[0];
  const R over = R(1 / double(width));
  for (int64_t c = 0; c < from.channels; c += together) {
    for (int64_t x = begin; x < end; x += most) {
      // `sums` starts at finer pixel 2 x - 1, and is zero outside the image.
      const int count = int(min(most, end - x)), skipped = x == 0;
      const int64_t first = 2 * x - 1 + skipped, last = min(2 * (x + count), width);
      R sums[kHeld];
      std::memset(sums, 0, (2 * count + 1) * together * sizeof(R));
      for (int n = 0; n < down.count * deep.count; ++n) {
        const int i = n % down.count, k = n / down.count;
        const int64_t offset = image * fine.stride[0] + c * from.channel_stride +
                               first * from.stride[0] + (down.first + i) * from.stride[1] +
                               (deep.first + k) * from.stride[D - 1];
        add(static_cast<const char*>(fine.data) + offset * size_of(fine.type),
            packed ? 1 : from.stride[0], int(last - first) * together,
            R(down.weight[i] * deep.weight[k]), sums + skipped * together);
      }
      auto across = [&](auto step, const R* __restrict in, R* __restrict out) {
        const R whole = R(to.size[0]), start = R(x);
        for (int i = 0; width % 2 == 0 && i < count; ++i)
          out[i] = (in[(2 * i + 1) * step] + in[(2 * i + 2) * step]) / 2;
        for (int i = 0; width % 2 && i < count; ++i) {
          const R j = start + R(i);
          out[i] = (j * in[2 * i * step] + whole * in[(2 * i + 1) * step] +
                    (whole - 1 - j) * in[(2 * i + 2) * step]) *
                   over;
        }
      };
      for (int n = 0; n < together; ++n) {
        R* out = coarse.item<R>(image) + (c + n) * to.channel_stride + x + y * to.stride[1] +
                 z * to.stride[D - 1];
        together == 1 ? across(Constant<1>{}, sums, out) : across(together, sums + n, out);
      }
    }
  }
}

// Computes a level. A pixel is computed only if the cell that holds its centre needs it.
template <class R, int D>
void halve(const SampleJob& job, const Needs<D>& needs, const Levels& levels, int level,
           Threads threads) {
  constexpr int64_t kRows = 16;
  const Array &fine = levels.image[level - 1], &coarse = levels.image[level];
  const Layout<D> to(coarse);
  const int64_t rows = to.size[1] * (D == 3 ? to.size[D - 1] : 1),
                per_image = ceil_div(rows, kRows);
  auto cell_of = [&](int a, int64_t i) {
    return (2 * i + 1) * job.extent[a] / (2 * to.size[a] * needs.kCell);
  };
  auto first_in = [&](int64_t cell) {
    return min(ceil_div(2 * cell * needs.kCell * to.size[0], job.extent[0]) / 2, to.size[0]);
  };
  run_tasks(threads, fine.size[0] * per_image, coarse.size[0] * coarse.stride[0],
            [&](int64_t task) {
              const int64_t image = task / per_image, start = task % per_image * kRows;
              for (int64_t row = start; row < min(start + kRows, rows); ++row) {
                const int64_t y = row % to.size[1], z = row / to.size[1], cells = needs.cells(0);
                const std::uint8_t* marks =
                    needs.row(image, cell_of(1, y), D == 3 ? cell_of(D - 1, z) : 0);
                for (int64_t begin = 0, end; begin < cells; begin = end + 1) {
                  for (end = begin; end < cells && marks[end] >= level;) ++end;
                  if (end > begin)
                    halve_run<R, D>(fine, coarse, image, first_in(begin), first_in(end), y, z);
                }
              }
            });
}

// The next level's array: dense, with the channels first, and with no memory yet.
Array halved_shape(const Array& fine, Type real) {
  Array coarse{nullptr, real, fine.rank};
  for (int64_t axis = fine.rank - 1, stride = 1; axis >= 0; stride *= coarse.size[axis--]) {
    coarse.size[axis] = axis < 2 ? fine.size[axis] : (fine.size[axis] + 1) / 2;
    coarse.stride[axis] = stride;
  }
  return coarse;
}

// The adjoint of halving. Each task takes a whole plane, since neighbouring pixels share parents.
template <class R, int D>
void spread_planes(const Array& coarse, const Array& fine, Threads threads) {
  const Layout<D> from(coarse), to(fine);
  run_tasks(
      threads, fine.size[0] * to.channels, 4 * coarse.size[0] * coarse.stride[0],
      [&](int64_t task) {
        const R* in = coarse.item<R>(0) + task * from.channel_stride;
        R* plane = fine.item<R>(task / to.channels) + task % to.channels * to.channel_stride;
        for (int64_t row = 0; row < from.channel_stride / from.size[0]; ++row, in += from.size[0]) {
          const Parents down(row % from.size[1], to.size[1]),
              deep(row / from.size[1], D == 3 ? to.size[D - 1] : 1);
          for (int64_t x = 0; x < from.size[0]; ++x) {
            if (in[x] == 0) continue;
            const Parents across(x, to.size[0]);
            for (int k = 0; k < deep.count; ++k) {
              for (int i = 0; i < down.count; ++i) {
                R* out =
                    plane + (deep.first + k) * to.stride[D - 1] + (down.first + i) * to.stride[1];
                const double part = in[x] * deep.weight[k] * down.weight[i];
                for (int j = 0; j < across.count; ++j)
                  out[(across.first + j) * to.stride[0]] += R(part * across.weight[j]);
              }
            }
          }
        }
      });
}

}  // namespace

template <InstructionSet Set>
Pyramid<Set>::Pyramid(const SampleJob& job, const Array& out, Threads threads, bool only_shapes) {
  levels.image[0] = job.image;
  with_real_and_dimension(job.fill.type, job.image.rank - 2, [&](auto real, auto d) {
    using R = decltype(real);
    Needs<d()> needs(job);
    survey<R>(job, out, needs);
    levels.top = needs.top;
    int64_t starts[Levels::kMost + 1] = {};
    for (int level = 1; level <= levels.top; ++level) {
      const Array& coarse = levels.image[level] =
          halved_shape(levels.image[level - 1], job.fill.type);
      starts[level + 1] = starts[level] + coarse.size[0] * coarse.stride[0] * sizeof(R);
    }
    if (only_shapes || levels.top == 0) return;
    memory_ = new char[starts[levels.top + 1]];
    for (int level = 1; level <= levels.top; ++level) {
      levels.image[level].data = memory_ + starts[level];
      halve<R>(job, needs, levels, level, threads);
    }
  });
}

template <InstructionSet Set>
Pyramid<Set>::~Pyramid() {
  delete[] memory_;
}

template <InstructionSet Set>
void Pyramid<Set>::spread(const Array& coarse, const Array& fine, Threads threads) {
  with_real_and_dimension(fine.type, fine.rank - 2, [&](auto real, auto d) {
    spread_planes<decltype(real), d()>(coarse, fine, threads);
  });
}

template class Pyramid<kThisSet>;

}  // namespace torchpersp
