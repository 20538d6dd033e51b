// Small matrices, one at a time.
#pragma once

#include "core/parallel.h"

namespace torchpersp {
namespace {

template <int N>
struct Matrix {
  double at[N][N];
};

template <int N>
Matrix<N> product(const Matrix<N>& left, const Matrix<N>& right) {
  Matrix<N> result = {};
  for (int r = 0; r < N; ++r) {
    for (int i = 0; i < N; ++i) {
      for (int c = 0; c < N; ++c) result.at[r][c] += left.at[r][i] * right.at[i][c];
    }
  }
  return result;
}

template <int N>
Matrix<N> load_matrix(const Array& array, int64_t item) {
  Matrix<N> m;
  for (int r = 0; r < N; ++r) {
    for (int c = 0; c < N; ++c) {
      const int64_t offset = r * array.stride[1] + c * array.stride[2];
      m.at[r][c] = array.type == Type::f64 ? array.item<double>(item)[offset]
                                           : array.item<float>(item)[offset];
    }
  }
  return m;
}

// Stores m as matrix number `number` of a contiguous array.
template <int N>
void store_matrix(const Array& out, int64_t number, const Matrix<N>& m) {
  store_reals(out, number, N * N, &m.at[0][0]);
}

// Adds up each item's partial matrices, in order, into the contiguous array `out`.
template <int N>
void add_partial_sums(const Scratch<Matrix<N>>& partial, int64_t per_item, const Array& out) {
  for (int64_t item = 0; item < out.size[0]; ++item) {
    Matrix<N> sum = {};
    for (int64_t t = item * per_item; t < (item + 1) * per_item; ++t) {
      for (int e = 0; e < N * N; ++e) sum.at[e / N][e % N] += partial[t].at[e / N][e % N];
    }
    store_matrix(out, item, sum);
  }
}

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
