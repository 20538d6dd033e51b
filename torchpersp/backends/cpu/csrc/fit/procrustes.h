// The best rotation of centred pairs, with or without a scale. reference/procrustes.py has the
// mathematics. In 2-D it uses the rotations of space about z.
#pragma once

#include "fit/pairs.h"

namespace torchpersp {
namespace {

template <int D>
struct Procrustes {
  using Square = Matrix<D + 1>;
  Square rotation = {};
  double scale = 1, src_variance;
  Matrix<3> softness = {};  // the inverse of the Hessian in the angles, over the scale

  Procrustes(const Pairs<D>& pairs, Motion motion)
      : src_variance(trace(pairs.moments(kSrc, kSrc))) {
    const Square moments = pairs.moments(kDst, kSrc);
    find_rotation(moments);
    const Square stretch = product(transposed(rotation), moments);
    if (motion == Motion::similarity) scale = trace(stretch) / src_variance;
    if constexpr (D == 2) {
      softness.at[2][2] = 1 / trace(stretch);
    } else {
      for (int e = 0; e < 9; ++e)
        softness.at[e / 3][e % 3] = (e % 4 == 0) * trace(stretch) - stretch.at[e / 3][e % 3];
      invert_leading(softness, 3);
    }
  }

  Square matrix() const {
    Square m = plus(Square{}, rotation, scale);
    m.at[D][D] = 1;
    return m;
  }

  // The inverse Hessian, within the motion's matrices, times a gradient.
  Square solve(const Square& gradient, Motion motion) const {
    const Square local = product(transposed(rotation), gradient);
    Square turn = {};
    for (int e = 0; e < 9; ++e) {
      const int k = e / 3, n = e % 3;
      if (D == 2 && e != 8) continue;
      const double angle = softness.at[k][n] * twist(local, n);
      turn.at[(k + 2) % 3][(k + 1) % 3] += angle, turn.at[(k + 1) % 3][(k + 2) % 3] -= angle;
    }
    Square result = plus(Square{}, product(rotation, turn), scale);
    if (motion == Motion::similarity) result = plus(result, rotation, trace(local) / src_variance);
    for (int a = 0; a < D; ++a) result.at[a][D] = gradient.at[a][D];
    return result;
  }

 private:
  static double twist(const Square& m, int axis) {
    return m.at[(axis + 2) % 3][(axis + 1) % 3] - m.at[(axis + 1) % 3][(axis + 2) % 3];
  }

  // In 3-D the rotation's quaternion is the leading eigenvector of Horn's matrix, which repeated
  // squaring isolates.
  void find_rotation(const Square& moments) {
    if constexpr (D == 2) {
      const double length = std::hypot(trace(moments), twist(moments, 2));
      rotation.at[0][0] = rotation.at[1][1] = trace(moments) / length;
      rotation.at[0][1] = -(rotation.at[1][0] = twist(moments, 2) / length);
    } else {
      Square q = plus(plus(moments, transposed(moments)), identity<4>(), -trace(moments));
      for (int k = 0; k < 3; ++k) q.at[k][3] = q.at[3][k] = twist(moments, k);
      q.at[3][3] = trace(moments);
      q = plus(q, identity<4>(), std::sqrt(inner(q, q)));
      for (int n = 0; n < SQUARINGS; ++n) q = product(q, q), q = plus(Square{}, q, 1 / trace(q));
      for (int k = 0; k < 3; ++k) {
        const int i = (k + 2) % 3, j = (k + 1) % 3;
        rotation.at[k][k] = 2 * (q.at[k][k] + q.at[3][3]) - 1;
        rotation.at[i][j] = 2 * (q.at[i][j] + q.at[k][3]),
        rotation.at[j][i] = 2 * (q.at[i][j] - q.at[k][3]);
      }
    }
  }
};

// The best matrix of normalised pairs, for any motion but perspective.
template <int D>
Matrix<D + 1> best_linear(const Pairs<D>& pairs, Motion motion) {
  if (motion == Motion::translation) return identity<D + 1>();
  if (motion != Motion::affine) return Procrustes<D>(pairs, motion).matrix();
  Matrix<D + 1> m = pairs.moments(kDst, kSrc);
  m.at[D][D] = 1;
  return m;
}

// The least number of pairs that determine a map of this kind.
inline int least_pairs(Motion motion, int d) {
  return motion == Motion::translation ? 1 : d + 2 - min(int(motion), 2);
}

}  // namespace
}  // namespace torchpersp
