// A warp's passes, each of which has its own file.
#include "core/vec.h"
#include "warp/sampler/pyramid.h"

namespace torchpersp {

template <InstructionSet Set>
void SampleJob::run(Threads threads) const {
  if (antialias && !levels) {
    const Pyramid<Set> pyramid(*this, grad ? grad : out, threads, grad && !grad_mapping);
    SampleJob job = *this;
    job.levels = &pyramid.levels;
    return job.run<Set>(threads);
  }
  auto run_in = [&](auto real) {
    using R = decltype(real);
    if (!grad) forward<Set, R>(threads);
    if (grad_mapping) map_gradient<Set, R>(threads);
    if (grad_image) image_gradient<Set, R>(threads);
    if (grad_fill) fill_gradient<Set, R>(threads);
  };
  fill.type == Type::f64 ? run_in(0.0) : run_in(0.0f);
}
template void SampleJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
