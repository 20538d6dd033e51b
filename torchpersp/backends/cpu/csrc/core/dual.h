// Dual numbers: a formula written once, for any type of number, also gives its own derivatives.
#pragma once

#include "core/vec.h"

namespace torchpersp {
namespace {

// A value, and its derivatives along several directions at once.
struct Dual {
  static constexpr int kDirections = 8, kVectors = kDirections / kLanes<double>;
  double value;
  Doubles slope[kVectors];

  INLINE Dual(double constant = 0) : value(constant), slope{} {}
};

INLINE double value_of(double x) { return x; }
INLINE double value_of(const Dual& x) { return x.value; }

// The chain rule, for a function of one number or of two with the given partial derivatives.
INLINE double chain(double value, double, double) { return value; }
INLINE Dual chain(double value, const Dual& x, double by_x) {
  Dual result(value);
  UNROLL for (int v = 0; v < Dual::kVectors; ++v) result.slope[v] = x.slope[v] * by_x;
  return result;
}
INLINE Dual chain(double value, const Dual& x, double by_x, const Dual& y, double by_y) {
  Dual result = chain(value, x, by_x);
  UNROLL for (int v = 0; v < Dual::kVectors; ++v) result.slope[v] += y.slope[v] * by_y;
  return result;
}

INLINE Dual operator-(const Dual& x) { return chain(-x.value, x, -1); }
INLINE Dual operator+(const Dual& x, const Dual& y) { return chain(x.value + y.value, x, 1, y, 1); }
INLINE Dual operator-(const Dual& x, const Dual& y) {
  return chain(x.value - y.value, x, 1, y, -1);
}
INLINE Dual operator*(double factor, const Dual& x) { return chain(factor * x.value, x, factor); }
INLINE Dual operator*(const Dual& x, const Dual& y) {
  return chain(x.value * y.value, x, y.value, y, x.value);
}
INLINE Dual operator/(const Dual& x, const Dual& y) {
  const double over = 1 / y.value, quotient = x.value * over;
  return chain(quotient, x, over, y, -quotient * over);
}
INLINE void operator+=(Dual& x, const Dual& y) { x = x + y; }

// The functions below take a double or a Dual.

template <class N>
INLINE N square(const N& x) {
  return chain(value_of(x) * value_of(x), x, 2 * value_of(x));
}
template <class N>
INLINE N square_root(const N& x) {
  const double root = std::sqrt(value_of(x));
  return chain(root, x, 0.5 / root);
}
template <class N>
INLINE N exponential(const N& x) {
  const double power = std::exp(value_of(x));
  return chain(power, x, power);
}
// The absolute value. Its derivative at zero is zero.
template <class N>
INLINE N magnitude(const N& x) {
  return double((value_of(x) > 0) - (value_of(x) < 0)) * x;
}
// These two keep the first argument at a tie, or if it is NaN.
template <class N>
INLINE N at_least(const N& x, const N& low) {
  return value_of(x) < value_of(low) ? low : x;
}
template <class N>
INLINE N at_most(const N& x, const N& high) {
  return value_of(x) > value_of(high) ? high : x;
}

}  // namespace
}  // namespace torchpersp
