// Points through matrices.
#include "core/matrix.h"
#include "core/pixel.h"

namespace torchpersp {
namespace {

// This many points at a time are transposed into one plane for each coordinate.
constexpr int kRun = 256;
constexpr int kPointsPerTask = 4096;

// Up to kRun points, one plane for each coordinate.
template <class R, int D>
struct Run {
  alignas(kVectorBytes) R at[D][kRun];

  // The last vector is padded with NaN, which the kernels pass over.
  INLINE void read(const Array& array, int64_t item, int64_t first, int count) {
    read_row<kRun>(array.item<R>(item) + first * array.stride[1], D, array.stride[2],
                   array.stride[1], count, at[0]);
    for (int i = count; i % kLanes<R>; ++i) {
      for (int a = 0; a < D; ++a) at[a][i] = kNaN<R>;
    }
  }
  INLINE void write(const Array& array, int64_t item, int64_t first, int count) const {
    write_row<kRun>(array.item<R>(item) + first * D, D, 1, D, count, at[0]);
  }
};

template <class R, int D>
struct Projection {
  R m[D + 1][D + 1], src_origin[D] = {}, dst_origin[D] = {};
  Vec<R> x[D], y[D], w;  // the latest points and their images, both relative to the origins
  Ints<R> finite;

  Projection(const ProjectJob& job, int64_t item) {
    const auto matrix = load_matrix<D + 1>(job.matrix, item);
    for (int r = 0; r <= D; ++r) {
      for (int c = 0; c <= D; ++c) m[r][c] = R(matrix.at[r][c]);
    }
    for (int a = 0; job.src_origin && a < D; ++a) {
      src_origin[a] = job.src_origin.item<R>(item)[a * job.src_origin.stride[1]];
      dst_origin[a] = job.dst_origin.item<R>(item)[a * job.dst_origin.stride[1]];
    }
  }
  INLINE Vec<R> row_times_x(int r) const {
    Vec<R> sum = splat(m[r][D]);
    UNROLL for (int a = 0; a < D; ++a) sum = fma(splat(m[r][a]), x[a], sum);
    return sum;
  }
  INLINE void apply(const Run<R, D>& run, int i) {
    UNROLL for (int a = 0; a < D; ++a) x[a] = load<Vec<R>>(&run.at[a][i]) - src_origin[a];
    w = row_times_x(D);
    finite = ~Ints<R>{};
    UNROLL for (int a = 0; a < D; ++a) {
      y[a] = row_times_x(a) / w;
      finite &= is_finite(y[a]);
    }
  }
  // A denominator that is no more than its own rounding error is on the horizon.
  INLINE Ints<R> in_front() const {
    Vec<R> terms = abs(splat(m[D][D]));
    UNROLL for (int a = 0; a < D; ++a) terms += abs(m[D][a] * x[a]);
    return finite & (w > 2 * kEpsilon<R> * terms);
  }
};

template <class R>
INLINE std::uintptr_t next_run(const Array& array, int64_t item, int64_t first) {
  return address_of(array.item<R>(item)) + (first + kRun) * array.stride[1] * sizeof(R);
}

INLINE int64_t tasks_per_item(const ProjectJob& job) {
  return ceil_div(job.points.size[1], kPointsPerTask);
}

// Calls run(task, item, first point, number of points) for each run of each task.
template <class Body>
void for_each_run(const ProjectJob& job, Threads threads, Body run) {
  const int64_t items = job.points.size[0], points = job.points.size[1];
  const int64_t per_item = tasks_per_item(job);
  run_tasks(threads, items * per_item, items * (points + 30), [&](int64_t task) {
    const int64_t begin = task % per_item * kPointsPerTask;
    const int64_t end = min(begin + kPointsPerTask, points);
    for (int64_t first = begin; first < end; first += kRun) {
      run(task, task / per_item, first, int(min<int64_t>(kRun, end - first)));
    }
  });
}

template <class R, int D>
void project_forward(const ProjectJob& job, Threads threads) {
  for_each_run(job, threads, [&](int64_t, int64_t item, int64_t first, int count) {
    Projection<R, D> map(job, item);
    Run<R, D> run;
    alignas(kVectorBytes) Int<R> in_front[kRun];
    const bool valid = is_set(job.valid, item), masked = bool(job.mask);
    run.read(job.points, item, first, count);
    const auto next_points = next_run<R>(job.points, item, first);
    const auto next_out = next_run<R>(job.out, item, first);
    for (int i = 0; valid && i < count; i += kLanes<R>) {
      prefetch(next_points + i * D * sizeof(R));
      prefetch(next_out + i * D * sizeof(R));
      map.apply(run, i);
      UNROLL for (int a = 0; a < D; ++a) store(&run.at[a][i], map.y[a] + map.dst_origin[a]);
      if (masked) store(&in_front[i], map.in_front());
    }
    run.write(job.out, item, first, count);
    Byte* mask = masked ? job.mask.item<Byte>(item) + first : nullptr;
    for (int i = 0; masked && i < count; ++i) mask[i] = valid && in_front[i];
  });
}

template <class R, int D>
void project_backward(const ProjectJob& job, Threads threads) {
  Scratch<Matrix<D + 1>> partial(job.points.size[0] * tasks_per_item(job));
  for_each_run(job, threads, [&](int64_t task, int64_t item, int64_t first, int count) {
    Projection<R, D> map(job, item);
    Run<R, D> run, grad;
    Vec<R> sums[D + 1][D + 1] = {};
    run.read(job.points, item, first, count);
    grad.read(job.grad, item, first, count);
    const int end = is_set(job.valid, item) ? count : 0;
    const std::uintptr_t next[] = {
        next_run<R>(job.points, item, first), next_run<R>(job.grad, item, first),
        next_run<R>(job.grad_points ? job.grad_points : job.grad, item, first)};
    for (int i = 0; i < end; i += kLanes<R>) {
      for (std::uintptr_t address : next) prefetch(address + i * D * sizeof(R));
      map.apply(run, i);
      const Vec<R> over_w = 1 / map.w;
      // This is the gradient of the homogeneous image, and is zero where that is not finite.
      Vec<R> g[D + 1] = {};
      UNROLL for (int a = 0; a < D; ++a) {
        g[a] = zero_unless(map.finite, load<Vec<R>>(&grad.at[a][i]) * over_w);
        g[D] -= zero_unless(map.finite, g[a] * map.y[a]);
      }
      UNROLL for (int c = 0; c < D; ++c) {
        const Vec<R> x = zero_unless(map.finite, map.x[c]);
        Vec<R> g_x{};
        UNROLL for (int r = 0; r <= D; ++r) {
          sums[r][c] = fma(g[r], x, sums[r][c]);
          g_x = fma(g[r], splat(map.m[r][c]), g_x);
        }
        store(&grad.at[c][i], zero_unless(map.finite, g_x));
      }
      UNROLL for (int r = 0; r <= D; ++r) sums[r][D] += g[r];
    }
    if (job.grad_points) grad.write(job.grad_points, item, first, count);
    for (int r = 0; r <= D; ++r) {
      for (int c = 0; c <= D; ++c) partial[task].at[r][c] += sum_of_lanes(sums[r][c]);
    }
  });
  if (job.grad_matrix) add_partial_sums(partial, tasks_per_item(job), job.grad_matrix);
}

}  // namespace

template <InstructionSet>
void ProjectJob::run(Threads threads) const {
  with_real_and_dimension(points.type, points.size[2], [&](auto real, auto d) {
    if (grad) return project_backward<decltype(real), d()>(*this, threads);
    return project_forward<decltype(real), d()>(*this, threads);
  });
}
template void ProjectJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
