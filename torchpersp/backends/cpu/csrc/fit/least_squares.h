// The best perspective map of normalised pairs, as in reference/least_squares.py.
#pragma once

#include "fit/pairs.h"

namespace torchpersp {
namespace {

// The Gauss-Newton Hessian leaves out the residuals' curvature. The algebraic one is that of the
// linear equations, in which the points are taken to land where they should with a denominator of
// 1.
enum class Hessian { algebraic, gauss, newton };

// An inverse Hessian times the first `count` entries of a gradient.
template <int N>
Matrix<N> applied(const Matrix<N * N>& inverse, const Matrix<N>& gradient, int count) {
  double sums[N * N] = {};
  for (int k = 0; k < count; ++k) {
    for (int e = 0; e < N * N; ++e) sums[e] += inverse.at[k][e] * gradient.at[k / N][k % N];
  }
  Matrix<N> result = {};
  std::memcpy(result.at, sums, count * sizeof(double));
  return result;
}

// The gradient and Hessian of half the cost, in a matrix's entries row by row. The last entry stays
// 1.
template <int D>
struct Equations {
  static constexpr int N = D + 1, kTop = D * N, kAll = N * N - 1;
  double cost, least_denominator;
  Matrix<N> gradient;
  Matrix<N * N> hessian;

  Equations(const Pairs<D>& pairs, const Matrix<N>& m, Hessian kind, Side from = kSrc,
            Side to = kDst) {
    constexpr int kProducts = N * (N + 1) / 2;
    // The Hessian has three kinds of block: within a top row, between a top row and the last, and
    // within the last.
    Doubles blocks[N + 1][kProducts] = {}, pulls[N][N] = {}, sum{},
                       least = splat(kInfinity<double>);
    const double curved = kind == Hessian::newton;
    for (const auto& p : pairs) {
      Doubles x[N], h[N], factors[N + 1], last{};
      UNROLL for (int a = 0; a < N; ++a) x[a] = a < D ? p.at[from][a] : splat(1.0);
      UNROLL for (int r = 0; r < N; ++r) {
        h[r] = splat(m.at[r][D]);
        UNROLL for (int a = 0; a < D; ++a) h[r] = fma(splat(m.at[r][a]), x[a], h[r]);
      }
      const Doubles over = 1 / h[D], share = p.weight * over;
      least = min(h[D], least), factors[0] = share * over, factors[N] = Doubles{};
      UNROLL for (int r = 0; r < D; ++r) {
        const Doubles residual = h[r] * over - p.at[to][r], bend = curved * residual;
        const Doubles image = kind == Hessian::algebraic ? p.at[to][r] : h[r] * over;
        sum = fma(p.weight * residual, residual, sum), last -= share * residual * image;
        UNROLL for (int c = 0; c < N; ++c) pulls[r][c] = fma(share * residual, x[c], pulls[r][c]);
        factors[1 + r] = -(image + bend) * factors[0];
        factors[N] = fma(image * (image + 2 * bend), factors[0], factors[N]);
      }
      UNROLL for (int c = 0; c < N; ++c) {
        pulls[D][c] = fma(last, x[c], pulls[D][c]);
        UNROLL for (int k = 0; k <= c; ++k) {
          UNROLL for (int b = 0; b <= N; ++b) {
            Doubles& entry = blocks[b][c * (c + 1) / 2 + k];
            entry = fma(factors[b], x[c] * x[k], entry);
          }
        }
      }
    }
    cost = min(sum_of_lanes(sum), kInfinity<double>), least_denominator = -most_of_lanes(-least),
    hessian = {};
    UNROLL for (int e = 0; e < N * N; ++e) {
      const int c = e / N, k = e % N, n = max(c, k) * (max(c, k) + 1) / 2 + min(c, k);
      gradient.at[c][k] = sum_of_lanes(pulls[c][k]);
      UNROLL for (int r = 0; r < D; ++r) {
        hessian.at[r * N + c][r * N + k] = sum_of_lanes(blocks[0][n]);
        hessian.at[r * N + c][kTop + k] = hessian.at[kTop + k][r * N + c] =
            sum_of_lanes(blocks[1 + r][n]);
      }
      hessian.at[kTop + c][kTop + k] = sum_of_lanes(blocks[N][n]);
    }
  }

  struct Step {
    Matrix<N> change;  // the step to subtract
    double softness;   // the largest entry of the inverse Hessian
    bool positive;     // whether the Hessian is positive definite
  };

  // Solves for a step. `damping` is added to the diagonal of the tilt's entries.
  Step solve(const Matrix<N>& right, double damping = 0) const {
    Matrix<N * N> inverse = hessian;
    for (int e = kTop; e < kAll; ++e) inverse.at[e][e] += damping;
    const bool positive = invert_leading(inverse, kAll);
    return {applied(inverse, right, kAll), largest_on_diagonal(inverse, kAll), positive};
  }
};

// The matrix with the top rows that are best for its tilt.
template <int D>
Matrix<D + 1> with_best_top(const Pairs<D>& pairs, const Matrix<D + 1>& m) {
  constexpr int N = D + 1;
  Doubles products[N][N] = {}, pulls[D][N] = {};
  for (const auto& p : pairs) {
    auto row = [&](int r) INLINE_LAMBDA {
      Doubles sum = splat(m.at[r][D]);
      UNROLL for (int a = 0; a < D; ++a) sum = fma(splat(m.at[r][a]), p.at[kSrc][a], sum);
      return sum;
    };
    Doubles x[N];
    x[D] = 1 / row(D);
    UNROLL for (int a = 0; a < D; ++a) x[a] = p.at[kSrc][a] * x[D];
    UNROLL for (int e = 0; e < N * N; ++e) {
      const int r = e / N, c = e % N;
      if (c <= r) products[r][c] = fma(p.weight * x[r], x[c], products[r][c]);
      if (r < D) pulls[r][c] = fma(p.weight * (row(r) * x[D] - p.at[kDst][r]), x[c], pulls[r][c]);
    }
  }
  Matrix<N> inverse, gradient = {};
  UNROLL for (int e = 0; e < N * N; ++e) {
    const int r = e / N, c = e % N;
    inverse.at[r][c] = sum_of_lanes(products[max(r, c)][min(r, c)]);
    if (r < D) gradient.at[r][c] = sum_of_lanes(pulls[r][c]);
  }
  invert_leading(inverse, N);
  return plus(m, product(gradient, inverse), -1);
}

template <int D>
Matrix<D + 1> untilted() {
  Matrix<D + 1> m = {};
  m.at[D][D] = 1;
  return m;
}

// The step from `untilted` to the solution of the linear equations.
template <int D>
auto algebraic_step(const Pairs<D>& pairs, Side from, Side to) {
  const Equations<D> equations(pairs, untilted<D>(), Hessian::algebraic, from, to);
  return equations.solve(equations.gradient);
}

template <int D>
struct Minimum {
  Matrix<D + 1> matrix;
  double cost;
  bool settled, folds;
};

// Descends to a minimum. Only the tilt is searched for, since the best top rows follow from it.
template <int D>
Minimum<D> descend_from(const Pairs<D>& pairs, Matrix<D + 1> m) {
  m = with_best_top(pairs, m);
  Equations<D> here(pairs, m, Hessian::gauss);
  double damping = 1e-2;
  for (int n = 0; n < MOST_DESCENTS; ++n) {
    double tilt = 0;
    for (double entry : m.at[D]) tilt += entry * entry;
    const auto step = here.solve(here.gradient, damping * here.cost / tilt);
    if (step.positive && damping <= 1 &&
        inner(step.change, here.gradient) <= STILL_GAIN * here.cost + ZERO_COST)
      break;
    const Matrix<D + 1> trial = with_best_top(pairs, plus(m, step.change, -1));
    const Equations<D> there(pairs, trial, n + 1 < GAUSS_STEPS ? Hessian::gauss : Hessian::newton);
    const bool better = step.positive && there.cost < here.cost;
    if (better) m = trial, here = there;
    damping = better ? damping / 10 : max(10 * damping, 0.1);
  }
  Minimum<D> found{m, here.cost, false, here.least_denominator <= 0};
  for (int n = 0; n < 2; ++n) {
    here = Equations<D>(pairs, m, Hessian::newton);
    const auto step = here.solve(here.gradient);
    found.settled =
        step.positive &&
        inner(step.change, here.gradient) <= SETTLED_GAIN * here.cost + 100 * ZERO_COST &&
        here.cost <= 1.001 * found.cost + 100 * ZERO_COST;
    m = plus(m, step.change, -1);
  }
  if (found.settled) found.matrix = m;
  return found;
}

// The tilt of the linear equations' solution of unit norm, by inverse iteration.
template <int D>
Matrix<D + 1> homogeneous_start(const Pairs<D>& pairs) {
  constexpr int N = D + 1;
  Equations<D> linear(pairs, untilted<D>(), Hessian::algebraic, kSrc, kWhiteDst);
  Matrix<N * N> inverse = plus(linear.hessian, identity<N * N>(), HOMOGENEOUS_SHIFT);
  invert_leading(inverse, N * N);
  Matrix<N> m = untilted<D>();
  for (int n = 0; n < HOMOGENEOUS_STEPS; ++n)
    m = applied(inverse, m, N * N), m = plus({}, m, 1 / m.at[D][D]);
  std::memset(m.at, 0, D * sizeof m.at[0]);
  return m;
}

template <int D>
Matrix<D + 1> spiral_start(int n) {
  Matrix<D + 1> start = untilted<D>();
  for (int a = 0; a < D; ++a) {
    const double angle = SPIRAL_TURN * n * (1 + a / 2);
    start.at[D][a] =
        SPIRAL_START * std::pow(SPIRAL_GROWTH, n) * (a % 2 ? std::sin(angle) : std::cos(angle));
  }
  return start;
}

// The best minimum from several starts. `least_variance` is that of the normalised destination.
template <int D>
Minimum<D> search(const Pairs<D>& pairs, double least_variance, bool unfolded) {
  auto usable = [&](const Minimum<D>& m) { return m.settled && !(unfolded && m.folds); };
  Minimum<D> best =
      descend_from(pairs, plus(untilted<D>(), algebraic_step(pairs, kSrc, kDst).change, -1));
  const double count = double(pairs.count), unit = min(count, MOST_SURE) * least_variance;
  const double misfit = best.settled && !best.folds ? best.cost / unit : kInfinity<double>;
  const int spiral = misfit < FAIR_FIT ? 0 : int(min(SPIRAL_STARTS, SPIRAL_WORK / count));
  for (int n = -2; n < spiral && misfit >= CLOSE_FIT; ++n) {
    const Minimum<D> other = descend_from(pairs, n == -2   ? untilted<D>()
                                                 : n == -1 ? homogeneous_start(pairs)
                                                           : spiral_start<D>(n));
    if (usable(other) && (!usable(best) || other.cost < CLEAR_GAIN * best.cost)) best = other;
  }
  best.settled = usable(best);
  return best;
}

}  // namespace
}  // namespace torchpersp
