// Operators that make one valid shape from some numbers and a valid base.
//
// Such an operator is a *formula*. That has kD, the dimension; kInputs, the count of the numbers;
// admits(base), any condition on the base besides validity; and a call (inputs, base, vertices).
// The backward pass makes that call on dual numbers, and so differentiates it in forward mode.
#pragma once

#include "core/dual.h"
#include "shapes/frame.h"

namespace torchpersp {
namespace {

// The arrays of such a job.
struct Shaping {
  Array inputs, base, vertices, valid, grad, grad_inputs, grad_base;
};

// Reads one item of an array (K, N) or (K, N / D, D), as a flat list.
template <class T, int D, int N>
INLINE void read_item(const Array& array, int64_t item, double (&values)[N]) {
  const int64_t column = array.stride[array.rank - 1];
  const int64_t row = array.rank == 3 ? array.stride[1] : D * column;
  for (int n = 0; n < N; ++n) values[n] = array.item<T>(item)[n / D * row + n % D * column];
}

template <class T, class Formula>
class Shaper {
  static constexpr int kD = Formula::kD, kInputs = Formula::kInputs, kValues = kD << kD;

 public:
  static void run(const Shaping& shared, Formula formula, Threads threads) {
    const int64_t cost = kValues * kValues * (shared.grad ? 6 : 2);
    for_each_group(shared, shared.base.size[0], cost, threads,
                   [&](const Shaping& job, Group group) {
                     if (!job.grad) return forward(job, formula, group);
                     for (int l = 0; l < (group.step ? kItems : 1); ++l)
                       backward(job, formula, group.first + l);
                   });
  }

 private:
  static void forward(const Shaping& job, Formula formula, Group group) {
    const int count = group.step ? kItems : 1;
    Ints64 valid = job.valid ? are_valid<T, kD>(job.base, group) : ~Ints64{};
    double base[kItems][kValues];
    bool moved[kItems], lost[kItems];
    for (int l = 0; l < count; ++l) {
      double inputs[kInputs], vertices[kValues];
      read_item<T, kD>(job.inputs, group.first + l, inputs);
      read_item<T, kD>(job.base, group.first + l, base[l]);
      if (job.valid && !formula.admits(base[l])) valid[l] = 0;
      formula(inputs, base[l], vertices);
      moved[l] = !formula.is_still(inputs), lost[l] = false;
      for (double x : vertices) lost[l] |= !std::isfinite(x);
      T* out = job.vertices.item<T>(group.first + l);
      for (int n = 0; n < kValues; ++n) out[n] = lost[l] ? kNaN<T> : T(vertices[n]);
    }
    // The base replaces a shape that is not valid once it is rounded. NaN is left, so that it
    // shows.
    const Ints64 held = are_valid<T, kD>(job.vertices, group);
    for (int l = 0; l < count; ++l) {
      if (valid[l] && (lost[l] || (held[l] && moved[l]))) continue;
      for (int n = 0; n < kValues; ++n) job.vertices.item<T>(group.first + l)[n] = T(base[l][n]);
    }
    group.write_flags(job.valid, group.step ? valid : valid[0] + Ints64{});
  }

  static void backward(const Shaping& job, Formula formula, int64_t item) {
    double inputs[kInputs], base[kValues], grad[kValues];
    read_item<T, kD>(job.inputs, item, inputs);
    read_item<T, kD>(job.base, item, base);
    read_item<T, kD>(job.grad, item, grad);
    for (const bool of_base : {false, true}) {
      const Array& out = of_base ? job.grad_base : job.grad_inputs;
      const int count = !out ? 0 : of_base ? kValues : kInputs;
      for (int first = 0; first < count; first += Dual::kDirections) {
        Dual dual_inputs[kInputs], dual_base[kValues], vertices[kValues], total;
        for (int n = 0; n < kInputs; ++n) dual_inputs[n] = inputs[n];
        for (int n = 0; n < kValues; ++n) dual_base[n] = base[n];
        Dual* varied = (of_base ? dual_base : dual_inputs) + first;
        const int directions = min(Dual::kDirections, count - first);
        for (int n = 0; n < directions; ++n) varied[n].slope[n / kItems][n % kItems] = 1;
        formula(dual_inputs, dual_base, vertices);
        for (int n = 0; n < kValues; ++n) total += grad[n] * vertices[n];
        for (int n = 0; n < directions; ++n) {
          const double slope = total.slope[n / kItems][n % kItems];
          out.item<T>(item)[first + n] = is_set(job.valid, item) ? T(slope) : 0;
        }
      }
    }
  }
};

}  // namespace
}  // namespace torchpersp
