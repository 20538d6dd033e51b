// Small matrices, one at a time.
#pragma once

#include "parallel.h"

namespace torchpersp {
namespace {

template <int N>
Matrix<N> identity() {
  Matrix<N> m = {};
  for (int i = 0; i < N; ++i) m.at[i][i] = 1;
  return m;
}

template <int N>
Matrix<N> transposed(const Matrix<N>& m) {
  Matrix<N> result;
  for (int e = 0; e < N * N; ++e) result.at[e / N][e % N] = m.at[e % N][e / N];
  return result;
}

template <int N>
double inner(const Matrix<N>& a, const Matrix<N>& b) {
  double sum = 0;
  for (int e = 0; e < N * N; ++e) sum += a.at[e / N][e % N] * b.at[e / N][e % N];
  return sum;
}

// a plus `factor` times b.
template <int N>
Matrix<N> plus(Matrix<N> a, const Matrix<N>& b, double factor = 1) {
  for (int e = 0; e < N * N; ++e) a.at[e / N][e % N] += factor * b.at[e / N][e % N];
  return a;
}

// Inverts the first `count` rows and columns in place, by Gauss and Jordan's elimination. Returns
// whether they were positive definite.
template <int N>
bool invert_leading(Matrix<N>& m, int count) {
  bool positive = true;
  for (int k = 0; k < count; ++k) {
    positive &= m.at[k][k] > 0;
    const double over = 1 / m.at[k][k];
    double row[N];
    UNROLL for (int c = 0; c < N; ++c) row[c] = (c == k ? 1 : m.at[k][c]) * over;
    for (int r = 0; r < count; ++r) {
      const double factor = m.at[r][k];
      for (int c = 0; c < N; ++c) m.at[r][c] -= factor * row[c];
      m.at[r][k] = -factor * over;
    }
    std::memcpy(m.at[k], row, sizeof row);
  }
  return positive;
}

}  // namespace
}  // namespace torchpersp
