// Random corners from uniform draws, rounded step by step as in reference/jitter.py.
#include "core/vec.h"

namespace torchpersp {
namespace {

template <class R>
void jitter(const JitterJob& job, int64_t item) {
  auto draw = [&](int n) { return job.draws.item<R>(item)[n * job.draws.stride[1]]; };
  constexpr R kSquare[4][2] = {{0, 0}, {1, 0}, {1, 1}, {0, 1}};
  R moves[4][2];
  for (int n = 0; n < 8; ++n) {
    moves[n / 2][n % 2] =
        draw(8) < R(job.p) ? draw(n) * (R(0.5) - kSquare[n / 2][n % 2]) * R(job.distortion) : 0;
  }
  auto moved = [&](int n, int a) { return kSquare[n % 4][a] + moves[n % 4][a]; };
  auto edge = [&](int n, int a) { return moved(n + 1, a) - moved(n, a); };
  bool convex = true;
  for (int n = 0; n < 4; ++n)
    convex &= edge(n, 0) * edge(n + 1, 1) - edge(n, 1) * edge(n + 1, 0) > R(LEAST_TURN);
  for (int n = 0; n < 8; ++n) {
    const R move = moves[n / 2][n % 2] * (convex ? 1 : R(SAFE_JITTER));
    job.corners.item<R>(item)[n] = (kSquare[n / 2][n % 2] + move) * R(job.size[n % 2]) - R(0.5);
  }
}

}  // namespace

template <InstructionSet>
void JitterJob::run(Threads) const {
  for (int64_t item = 0; item < draws.size[0]; ++item) {
    draws.type == Type::f64 ? jitter<double>(*this, item) : jitter<float>(*this, item);
  }
}
template void JitterJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
