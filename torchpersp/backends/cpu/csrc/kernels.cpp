// Compiled once for each instruction set, which INSTRUCTION_SET names. The headers keep everything
// in an unnamed namespace, so that the linker cannot hand one set's code to another.
#include "project.h"
#include "sample_backward.h"
#include "sample_forward.h"
#include "solve.h"

namespace torchpersp {
namespace {

// Calls `run` with a value of the real type and with the dimension as a constant.
template <class Run>
auto with_real_and_dimension(bool is_double, int64_t dimension, Run run) {
  if (is_double) return dimension == 2 ? run(0.0, Constant<2>{}) : run(0.0, Constant<3>{});
  return dimension == 2 ? run(0.0f, Constant<2>{}) : run(0.0f, Constant<3>{});
}

void solve(const SolveJob& job, Threads threads) {
  const Array& vertices = job.src ? job.src : job.dst;
  return with_real_and_dimension(
      vertices.type == Type::f64, vertices.size[2],
      [&](auto real, auto d) { return solve_all<decltype(real), d()>(job, threads); });
}

void invert(const InvertJob& job, Threads threads) {
  return with_real_and_dimension(
      job.matrix.type == Type::f64, job.matrix.size[1] - 1,
      [&](auto real, auto d) { return invert_all<decltype(real), d() + 1>(job, threads); });
}

void project(const ProjectJob& job, Threads threads) {
  with_real_and_dimension(job.points.type == Type::f64, job.points.size[2], [&](auto real, auto d) {
    if (job.grad) return project_backward<decltype(real), d()>(job, threads);
    return project_forward<decltype(real), d()>(job, threads);
  });
}

bool sample(const SampleJob& job, Threads threads) {
  return with_real_and_dimension(job.fill.type == Type::f64, job.image.rank - 2,
                                 [&](auto real, auto d) {
                                   if (job.grad)
                                     return sample_backward<decltype(real), d()>(job, threads);
                                   return sample_forward<decltype(real), d()>(job, threads);
                                 });
}

}  // namespace

#define DEFINE_NAMED(name) \
  extern const Kernels kernels_##name = {#name, solve, invert, project, sample}
#define DEFINE(name) DEFINE_NAMED(name)
DEFINE(INSTRUCTION_SET);

}  // namespace torchpersp
