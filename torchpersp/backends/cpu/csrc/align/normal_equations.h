// The equations for one step of `descend`, from moments of the images' gradients.
#pragma once

#include "align/plane.h"

namespace torchpersp {
namespace {

constexpr int kUnknowns = 8;
using Unknowns = double[kUnknowns];

// These are the terms by which the unknowns move a point along x, and along y.
constexpr struct Monomial {
  int unknown, sign, x_power, y_power;
} kMotion[2][5] = {{{0, 1, 1, 0}, {1, 1, 0, 1}, {2, 1, 0, 0}, {6, -1, 2, 0}, {7, -1, 1, 1}},
                   {{3, 1, 1, 0}, {4, 1, 0, 1}, {5, 1, 0, 0}, {6, -1, 1, 1}, {7, -1, 0, 2}}};

// The sums of a plane's values times x^i y^j, for i + j up to Degree. The plane holds a template
// without its outermost pixels, and x and y run from -1 to 1 across the whole template.
template <int Degree>
struct Moments {
  double at[Degree + 1][Degree + 1];

  template <class Value>
  INLINE Moments(const Plane& inner, Value value) {
    const float across = 2.0f / float(inner.width + 2), down = 2.0f / float(inner.height + 2);
    Floats sums[Degree + 1][Degree + 1] = {};
    for (int y = 0; y < inner.height; ++y) {
      Floats in_row[Degree + 1] = {};
      for (int x = 0; x < inner.width; x += Plane::kStep) {
        const Floats place = (lane_numbers<float>() + (float(x) + 1.5f)) * across - 1;
        Floats term = value(y, x);
        UNROLL for (int i = 0; i <= Degree; ++i) in_row[i] += term, term *= place;
      }
      const float place = (float(y) + 1.5f) * down - 1;
      UNROLL for (int i = 0; i <= Degree; ++i) {
        UNROLL for (int j = 0; i + j <= Degree; ++j) sums[i][j] += in_row[i], in_row[i] *= place;
      }
    }
    for (int i = 0; i <= Degree; ++i) {
      for (int j = 0; i + j <= Degree; ++j) at[i][j] = sum_of_lanes(sums[i][j]);
    }
  }
};

class NormalEquations {
 public:
  using Square = Matrix<kUnknowns>;
  Square metric = {};  // This quadratic form gives a step's mean square corner motion, in pixels.

  NormalEquations(const Plane& like, const Array& free)
      : half_{like.width / 2.0, like.height / 2.0}, restricted_(free) {
    for (int e = 0; restricted_ && e < kUnknowns * kUnknowns; ++e) {
      const int r = e / kUnknowns, c = e % kUnknowns;
      free_.at[r][c] = free.item<float>(r)[c * free.stride[1]];
    }
    for (int n = 0; n < 8; ++n) {
      const int x = n & 4 ? 1 : -1, y = n & 2 ? 1 : -1;
      for (const Monomial& m : kMotion[n % 2]) {
        corner_motion_[n][m.unknown] =
            half_[n % 2] * m.sign * (m.x_power % 2 ? x : 1) * (m.y_power % 2 ? y : 1);
      }
      for (int e = 0; e < kUnknowns * kUnknowns; ++e) {
        metric.at[e / kUnknowns][e % kUnknowns] +=
            corner_motion_[n][e / kUnknowns] * corner_motion_[n][e % kUnknowns] / 4;
      }
    }
  }

  // The Hessian, from the moments of the weighted products of gradients: xx, xy and yy.
  Square hessian(const Moments<4> (&products)[3]) const {
    Square result = {};
    for (int ab = 0; ab < 4; ++ab) {
      for (const Monomial& m : kMotion[ab / 2]) {
        for (const Monomial& n : kMotion[ab % 2]) {
          const double moment =
              products[ab / 2 + ab % 2].at[m.x_power + n.x_power][m.y_power + n.y_power];
          result.at[m.unknown][n.unknown] +=
              m.sign * n.sign * half_[ab / 2] * half_[ab % 2] * moment;
        }
      }
    }
    return result;
  }

  void add_gradient(int axis, const Moments<2>& pulls, Unknowns& gradient) const {
    for (const Monomial& m : kMotion[axis])
      gradient[m.unknown] += m.sign * half_[axis] * pulls.at[m.x_power][m.y_power];
  }

  // Inverts m within the free unknowns. Returns false unless it is positive definite there.
  bool invert(Square& m) const {
    if (restricted_) {
      const double size = std::abs(m.at[2][2]);
      m = product(product(free_, m), free_);
      for (int e = 0; e < kUnknowns * kUnknowns; ++e) {
        const int r = e / kUnknowns, c = e % kUnknowns;
        m.at[r][c] += ((r == c) - free_.at[r][c]) * size;
      }
    }
    for (int k = 0; k < kUnknowns; ++k) {  // This is Gauss-Jordan elimination, in place.
      if (!(m.at[k][k] > 0)) return false;
      const double over = 1 / m.at[k][k];
      m.at[k][k] = 1;
      for (double& x : m.at[k]) x *= over;
      for (int r = 0; r < kUnknowns; ++r) {
        const double factor = r == k ? 0 : m.at[r][k];
        if (r != k) m.at[r][k] = 0;
        for (int c = 0; c < kUnknowns; ++c) m.at[r][c] -= factor * m.at[k][c];
      }
    }
    if (restricted_) m = product(product(free_, m), free_);
    return true;
  }

  // The farthest that a step moves a corner.
  double length_of(const Unknowns& step) const {
    double moves[8] = {}, longest = 0;
    for (int e = 0; e < 8 * kUnknowns; ++e)
      moves[e / kUnknowns] += corner_motion_[e / kUnknowns][e % kUnknowns] * step[e % kUnknowns];
    for (int n = 0; n < 8; n += 2) longest = max(std::hypot(moves[n], moves[n + 1]), longest);
    return longest;
  }

 private:
  double half_[2];  // the pixels in one unit, along x and y
  bool restricted_;
  Square free_ = {};
  double corner_motion_[8][kUnknowns] = {};  // a row for the x and the y of each corner
};

}  // namespace
}  // namespace torchpersp
