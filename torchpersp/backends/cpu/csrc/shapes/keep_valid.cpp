// Any four points to a valid quad. reference/keep_valid.py has the mathematics and the names.
#include "shapes/shaping.h"

namespace torchpersp {
namespace {

struct KeepingValid {
  static constexpr int kD = 2, kInputs = 8;
  Extent within;

  bool admits(const double* base) const {
    bool inside = true;
    for (int n = 0; within && n < kInputs; ++n) inside &= is_inside(base[n], n % 2);
    return inside;
  }
  bool is_still(const double*) const { return false; }

  template <class N>
  void operator()(const N* vertices, const N* base, N* kept) const {
    double extent = 0;
    for (int n = 0; n < kInputs; ++n) {
      extent = max(extent, std::abs(value_of(base[n]) - value_of(base[n % 2])));
    }
    N offsets[kInputs];
    for (int n = 0; n < kInputs; ++n) {
      const N x = std::isfinite(value_of(vertices[n])) ? vertices[n] : kNaN<double> * vertices[n];
      const N farthest = FARTHEST_OFFSET * extent;
      kept[n] = at_most(at_least(mirrored(x, n % 2), base[n] - farthest), base[n] + farthest);
      offsets[n] = kept[n] - base[n];
    }
    const N step = safe_step(offsets, base, 1 / extent);
    if (value_of(step) == 1) return;
    for (int n = 0; n < kInputs; ++n) {
      const N x = base[n] + step * offsets[n];
      const double held = within ? clamp(value_of(x), -0.5, within[n % 2] - 0.5) : value_of(x);
      // Rounding must not put a vertex outside.
      kept[n] = std::isnan(value_of(x)) ? x : chain(held, x, 1);
    }
  }

 private:
  bool is_inside(double x, int axis) const { return x >= -0.5 && x <= within[axis] - 0.5; }

  template <class N>
  N mirrored(const N& x, int axis) const {
    if (!within || is_inside(value_of(x), axis)) return x;
    const double period = 2.0 * within[axis], turns = (value_of(x) + 0.5) / period;
    const double phase = turns - std::floor(turns);
    return phase > 0.5 ? chain(period * (1 - phase) - 0.5, x, -1)
                       : chain(period * phase - 0.5, x, 1);
  }

  template <class N>
  static N rounded_root(const N& x) {
    constexpr double kNear = ROOT_ROUNDING * ROOT_ROUNDING;
    if (value_of(x) > kNear) return square_root(x);
    if (value_of(x) < -kNear) return TURN_RELIEF * (ROOT_ROUNDING - square_root(-x));
    return 0.5 / ROOT_ROUNDING * (x + kNear);
  }

  template <class N>
  static N safe_step(const N* offsets, const N* base, double unit) {
    N strain = 0.5, mean_fall{}, mean_bend{};
    for (int k = 0; k < 4; ++k) {
      // This is the cross product of the corner's next edge in `first` and its last in `second`.
      auto cross = [&](const N* first, const N* second) {
        auto edge = [&](const N* quad, int to, int a) {
          return unit * (quad[to % 4 * 2 + a] - quad[k * 2 + a]);
        };
        return edge(first, k + 1, 0) * edge(second, k + 3, 1) -
               edge(first, k + 1, 1) * edge(second, k + 3, 0);
      };
      const N over = 1 / cross(base, base), bend = cross(offsets, offsets) * over;
      const N fall = -0.5 * (cross(offsets, base) + cross(base, offsets)) * over;
      strain = at_least(strain, fall + rounded_root(square(fall) - bend));
      mean_fall += 0.25 * fall;
      mean_bend += 0.25 * bend;
    }
    const N area = 1 + (mean_bend / strain - 2.0 * mean_fall) / strain;
    const N margin = LEAST_MARGIN + AREA_MARGIN * at_most(area, N(MOST_AREA)), knee = 1 - margin;
    if (value_of(strain) <= value_of(knee)) return 1;
    return (knee + MARGIN_USED * margin * (1 - knee / strain)) / strain;
  }
};

}  // namespace

template <InstructionSet>
void KeepValidJob::run(Threads threads) const {
  const Shaping job{vertices, base, kept, valid, grad, grad_vertices, grad_base};
  if (base.type == Type::f64) return Shaper<double, KeepingValid>::run(job, {within}, threads);
  Shaper<float, KeepingValid>::run(job, {within}, threads);
}
template void KeepValidJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
