// Which quads and cuboids overlap can measure, as in reference/measurable.py.
#include "overlap/quads.h"
#include "overlap/solids.h"

namespace torchpersp {
namespace {

Ints64 are_measurable(const Quads& q, double rounding) {
  const Doubles left = (q.at[0][2] - q.at[0][0]) * (q.at[1][3] - q.at[1][1]);
  const Doubles right = (q.at[1][2] - q.at[1][0]) * (q.at[0][3] - q.at[0][1]);
  Ints64 ok = abs(left - right) > rounding * (abs(left) + abs(right));
  Doubles largest{};
  UNROLL for (int e = 0; e < 8; ++e) largest = max(abs(q.at[e / 4][e % 4]), largest);
  UNROLL for (int n = 0; n < 4; ++n) {
    const Doubles x = edge_of(q, 0, n), y = edge_of(q, 1, n);
    const Doubles next_x = edge_of(q, 0, (n + 1) % 4), next_y = edge_of(q, 1, (n + 1) % 4);
    const Doubles noise = rounding * largest * (abs(x) + abs(y) + abs(next_x) + abs(next_y));
    const Doubles dent = min(noise, MOST_DENT * max(x * next_x + y * next_y, Doubles{}));
    ok &= (x * next_y - y * next_x) * sign_of(left - right) >= -dent;
  }
  return ok;
}

Ints64 are_measurable(const Cuboids& cuboids, double /* rounding */) {
  const Vectors origin = corner_of(cuboids, 0);
  const Solids solid(cuboids, origin, 1 / reach_of(cuboids.box(), origin));
  Doubles longest{};
  for (int n = 0; n < 4; ++n) {
    const Vectors diagonal = solid.given[n] - solid.given[4 + (n + 2) % 4];
    longest = max(dot(diagonal, diagonal), longest);
  }
  longest = sqrt(longest);
  Ints64 ok = cuboids.are_finite() & (solid.winding != 0);
  Doubles twists[6], most_twist{}, largest_turn{}, least_agreement{};
  for (int f = 0; f < 6; ++f) {
    twists[f] = abs(solid.depth(f, solid.given[kFaces[f][0]]));
    most_twist = max(twists[f], most_twist);
    auto corner = [&](int n) { return solid.given[kFaces[f][n % 4]]; };
    Vectors turns[4];
    for (int n = 0; n < 4; ++n) {
      turns[n] = cross(corner(n + 1) - corner(n), corner(n + 2) - corner(n + 1));
      largest_turn = max(dot(turns[n], turns[n]), largest_turn);
    }
    least_agreement = min(min(dot(turns[0], turns[2]), dot(turns[1], turns[3])), least_agreement);
  }
  ok &= least_agreement >= -MOST_DENT * largest_turn;
  for (int f = 0; f < 6; ++f) {
    Doubles least{}, width{};
    UNROLL for (const Vectors& vertex : solid.vertices) {
      least = min(solid.depth(f, vertex), least), width = max(solid.depth(f, vertex), width);
    }
    ok &= (twists[f] <= MOST_TWIST * longest) & (twists[f] <= MOST_THIN_TWIST * width);
    ok &=
        (least >= -MOST_DENT * width - 2 * most_twist) & ((width > kTie) | (solid.scales[f] == 0));
  }
  return ok;
}

template <int D>
void judge(const Array& shapes, const Array& valid, Threads threads) {
  constexpr int kEach = 1024, kWidth = kLanes<double>;
  const int64_t count = shapes.size[0], *stride = shapes.stride;
  const Array row = {
      shapes.data, shapes.type, 4, {1, count, 1 << D, D}, {0, stride[0], stride[1], stride[2]}};
  const double rounding =
      ROUNDINGS * (shapes.type == Type::f64 ? kEpsilon<double> : kEpsilon<float>);
  run_tasks(threads, ceil_div(count, kEach), (D == 2 ? 8 : 80) * count, [&](int64_t task) {
    const int64_t end = min(count, (task + 1) * kEach);
    Corners<D> corners;
    for (int64_t first = task * kEach; first < end; first += kWidth) {
      const int lanes = int(min<int64_t>(kWidth, end - first));
      for (int l = 0; l < lanes; ++l) corners.read(l, row, 0, first + l);
      const Ints64 ok = are_measurable(corners, rounding);
      for (int l = 0; l < lanes; ++l) *valid.item<std::uint8_t>(first + l) = ok[l] != 0;
    }
  });
}

}  // namespace

template <InstructionSet>
void MeasurableJob::run(Threads threads) const {
  shapes.size[2] == 2 ? judge<2>(shapes, valid, threads) : judge<3>(shapes, valid, threads);
}
template void MeasurableJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
