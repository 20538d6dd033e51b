// Matrices to their inverses. reference/invert.py defines which are singular.
#include "shapes/group.h"

namespace torchpersp {
namespace {

// Sets `inverse`, and returns where it exists.
template <class T, int N>
INLINE Ints64 invert(const Array& matrix, Group group, Doubles (&inverse)[N][N]) {
  Doubles m[N][N], scale[N] = {}, sensitivity{};
  for (int r = 0; r < N; ++r) {
    for (int c = 0; c < N; ++c) {
      m[r][c] = group.read<T>(matrix, r, c);
      scale[r] = max(abs(m[r][c]), scale[r]);
    }
    // Scaling by the power of two below is exact, and keeps the products in range.
    scale[r] = 1 / Doubles(Ints64(scale[r]) & Ints64(splat(kInfinity<double>)));
    for (int c = 0; c < N; ++c) m[r][c] *= scale[r];
  }
  adjugate(m, inverse);
  const Doubles det = determinant(m);
  Ints64 valid = ~Ints64{};
  for (int r = 0; r < N; ++r) {
    for (int c = 0; c < N; ++c) {
      sensitivity += abs(m[c][r] * inverse[r][c]);
      inverse[r][c] = inverse[r][c] / det * scale[c];
      valid &= abs(inverse[r][c]) <= double(std::numeric_limits<T>::max());
    }
  }
  const Doubles rounding = double(kEpsilon<T>) * sensitivity + kEpsilon<double> * permanent(m);
  return valid & (abs(det) > ROUNDINGS * rounding);
}

// With X the inverse, the matrix's gradient is -X^T grad X^T.
template <class T, int N>
INLINE void write_gradient(const InvertJob& job, Group group, const Doubles (&inverse)[N][N]) {
  const Ints64 valid = group.read_flags(job.valid);
  Doubles half[N][N] = {};
  for (int e = 0; e < N * N; ++e) {
    const Doubles g = group.read_real(job.grad, e / N, e % N);
    for (int r = 0; r < N; ++r) half[r][e % N] += inverse[e / N][r] * g;
  }
  for (int e = 0; e < N * N; ++e) {
    Doubles sum{};
    for (int i = 0; i < N; ++i) sum -= half[e / N][i] * inverse[e % N][i];
    group.write<T>(job.grad_matrix, e / N, e % N, zero_unless(valid, sum));
  }
}

template <class T, int N>
void invert_all(const InvertJob& shared, Threads threads) {
  for_each_group(shared, shared.matrix.size[0], 30, threads, [](const InvertJob& job, Group group) {
    Doubles inverse[N][N];
    const Ints64 valid = invert<T>(job.matrix, group, inverse);
    if (job.grad) return write_gradient<T>(job, group, inverse);
    group.finish(job.inverse, job.valid, inverse, job.valid ? valid : ~Ints64{});
  });
}

}  // namespace

template <InstructionSet>
void InvertJob::run(Threads threads) const {
  with_real_and_dimension(matrix.type, matrix.size[1] - 1, [&](auto real, auto d) {
    invert_all<decltype(real), d() + 1>(*this, threads);
  });
}
template void InvertJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
