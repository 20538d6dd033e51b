// Which quads overlap can measure, as in reference/measurable.py.
#include "overlap/overlap.h"

namespace torchpersp {
namespace {

Ints64 are_measurable(const Corners& q, double rounding) {
  const Doubles left = (q.at[0][2] - q.at[0][0]) * (q.at[1][3] - q.at[1][1]);
  const Doubles right = (q.at[1][2] - q.at[1][0]) * (q.at[0][3] - q.at[0][1]);
  Ints64 ok = abs(left - right) > rounding * (abs(left) + abs(right));
  Doubles largest{};
  UNROLL for (int e = 0; e < 8; ++e) largest = max(abs(q.at[e / 4][e % 4]), largest);
  UNROLL for (int n = 0; n < 4; ++n) {
    const Doubles x = q.edge(0, n), y = q.edge(1, n);
    const Doubles next_x = q.edge(0, (n + 1) % 4), next_y = q.edge(1, (n + 1) % 4);
    const Doubles noise = rounding * largest * (abs(x) + abs(y) + abs(next_x) + abs(next_y));
    const Doubles dent = min(noise, MOST_DENT * max(x * next_x + y * next_y, Doubles{}));
    ok &= (x * next_y - y * next_x) * sign_of(left - right) >= -dent;
  }
  return ok;
}

}  // namespace

template <InstructionSet>
void MeasurableJob::run(Threads threads) const {
  constexpr int kEach = 1024, kWidth = kLanes<double>;
  const int64_t count = quads.size[0], *stride = quads.stride;
  const Array row = {
      quads.data, quads.type, 4, {1, count, 4, 2}, {0, stride[0], stride[1], stride[2]}};
  const double rounding =
      ROUNDINGS * (quads.type == Type::f64 ? kEpsilon<double> : kEpsilon<float>);
  run_tasks(threads, ceil_div(count, kEach), 8 * count, [&](int64_t task) {
    const int64_t end = min(count, (task + 1) * kEach);
    Corners corners;
    for (int64_t first = task * kEach; first < end; first += kWidth) {
      const int lanes = int(min<int64_t>(kWidth, end - first));
      for (int l = 0; l < lanes; ++l) corners.read(l, row, 0, first + l);
      const Ints64 ok = are_measurable(corners, rounding);
      for (int l = 0; l < lanes; ++l) *valid.item<std::uint8_t>(first + l) = ok[l] != 0;
    }
  });
}
template void MeasurableJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
