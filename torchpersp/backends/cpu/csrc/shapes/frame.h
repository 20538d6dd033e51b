// A shape in the paper's terms, and whether it is valid, as in base/closed_form.py.
#pragma once

#include "shapes/group.h"

namespace torchpersp {
namespace {

// Whether eight vertices lie near enough to a projective cuboid, and the map with these
// denominators, which trusts five of them, comes near enough to the others.
template <class T>
Ints64 is_projective(const Array& vertices, Group group, const Doubles* denominators) {
  constexpr int kVertexOfCorner[8] = {0, 1, 3, 2, 4, 5, 7, 6}, kTwists[4] = {3, 5, 6, 7};
  auto sign = [](int term, int corner) { return __builtin_parity(term & corner) ? -1.0 : 1.0; };
  Doubles v[8][3], terms[8][3] = {}, diameter2{};
  for (int k = 0; k < 8; ++k) {
    for (int a = 0; a < 3; ++a) {
      v[k][a] = group.read<T>(vertices, kVertexOfCorner[k], a) - group.read<T>(vertices, 0, a);
      for (int term = 1; term < 8; ++term) terms[term][a] += sign(term, k) / 8 * v[k][a];
    }
    for (int j = 0; j < k; ++j) {
      Doubles distance2{};
      for (int a = 0; a < 3; ++a) distance2 += (v[k][a] - v[j][a]) * (v[k][a] - v[j][a]);
      diameter2 = max(distance2, diameter2);
    }
  }
  Doubles normal[3][3] = {}, inverse[3][3], right[3] = {}, tilt[3] = {};
  for (int twist : kTwists) {
    for (int i = 0; i < 3; ++i) {
      for (int a = 0; a < 3; ++a) {
        const Doubles column = terms[twist ^ (1 << i)][a] / diameter2;
        right[i] -= column * terms[twist][a];
        for (int j = 0; j < 3; ++j) normal[i][j] += column * terms[twist ^ (1 << j)][a];
      }
    }
  }
  adjugate(normal, inverse);
  for (int e = 0; e < 9; ++e) tilt[e / 3] += inverse[e / 3][e % 3] * right[e % 3];
  for (Doubles& t : tilt) t /= determinant(normal);
  Ints64 close = ~Ints64{};
  for (int i = 0; i < 3; ++i) {
    const int j = (i + 1) % 3;
    Doubles miss2{};
    for (int a = 0; a < 3; ++a) {
      const Doubles top = denominators[i] * v[1 << i][a] + denominators[j] * v[1 << j][a];
      const Doubles miss = top / (denominators[i] + denominators[j] - 1) - v[1 << i | 1 << j][a];
      miss2 += miss * miss;
    }
    close &= miss2 <= MAP_TOLERANCE * MAP_TOLERANCE * diameter2;
  }
  for (int k = 0; k < 8; ++k) {
    Doubles denominator = splat(1.0), miss2{};
    for (int i = 0; i < 3; ++i) denominator += sign(1 << i, k) * tilt[i];
    for (int a = 0; a < 3; ++a) {
      Doubles miss{};
      for (int twist : kTwists) {
        miss += sign(twist, k) * terms[twist][a];
        for (int i = 0; i < 3; ++i) miss += sign(twist, k) * tilt[i] * terms[twist ^ (1 << i)][a];
      }
      miss2 += miss * miss;
    }
    const Doubles allowed = CUBOID_TOLERANCE * denominator;
    close &= (denominator > 0) & (miss2 <= allowed * allowed * diameter2);
  }
  return close;
}

// One shape in the paper's terms (eq. 48).
template <class T, int D>
struct Frame {
  Doubles origin[D], edges[D][D];  // The edges from the origin are the columns.
  Doubles adj[D][D], det;
  Doubles diagonal[D], excess;  // det times the paper's a, and det times (sum(a) - 1)
  Doubles denominators[D];      // the paper's t at the origin's neighbours

  // The row of neighbour i, or for i = D of the opposite corner, among `count` vertices.
  static INLINE int row(int64_t count, int i) {
    if (D == 2) return i == 0 ? 1 : i == 1 ? 3 : 2;
    return count == 8 ? (i == 0 ? 1 : i == 1 ? 3 : i == 2 ? 4 : 6) : i + 1;
  }

  INLINE Frame(const Array& vertices, Group group) {
    Doubles opposite[D];
    UNROLL for (int a = 0; a < D; ++a) {
      origin[a] = vertices ? group.read<T>(vertices, 0, a) : Doubles{};
      UNROLL for (int i = 0; i <= D; ++i) {
        (i < D ? edges[a][i] : opposite[a]) =
            vertices ? group.read<T>(vertices, row(vertices.size[1], i), a) - origin[a]
                     : splat(double(i == a || i == D));
      }
    }
    adjugate(edges, adj);
    det = determinant(edges);
    excess = -det;
    UNROLL for (int i = 0; i < D; ++i) {
      diagonal[i] = Doubles{};
      UNROLL for (int a = 0; a < D; ++a) diagonal[i] += adj[i][a] * opposite[a];
      excess += diagonal[i];
    }
    UNROLL for (int i = 0; i < D; ++i) denominators[i] = double(D - 1) * diagonal[i] / excess;
  }

  INLINE Ints64 is_valid(const Array& vertices, Group group) const {
    Doubles least = splat(1.0), most = splat(1.0), terms{};
    UNROLL for (int i = 0; i < D; ++i) {
      least += min(Doubles{}, denominators[i] - 1);
      most += max(Doubles{}, denominators[i] - 1);
      UNROLL for (int a = 0; a < D; ++a) terms += abs(adj[i][a] * edges[a][i]);
    }
    Doubles rounding = double(kEpsilon<T>) / D * terms;
    if (D == 3) rounding += kEpsilon<double> * permanent(edges);
    const Ints64 convex = least * abs(det) > ROUNDINGS * rounding * most;
    if (D == 3 && vertices.size[1] == 8)
      return convex & is_projective<T>(vertices, group, denominators);
    return convex;
  }

  // Finishes the chain rule, from the gradients of the origin, the edges and the denominators.
  //
  // With a = M^-1 (opposite - origin) and t = (D - 1) a / (sum(a) - 1), the gradient of a is ((D -
  // 1) g_t - g_t . t) / (sum(a) - 1). The opposite vertex gets M^-T times that, and M gets minus
  // the outer product of the opposite vertex's gradient with a. The origin gets minus all the
  // others.
  INLINE void write_gradient(const Array& out, Group group, Ints64 valid, Doubles (&g_origin)[D],
                             Doubles (&g_edges)[D][D], Doubles (&g_denominators)[D]) const {
    const Doubles over_excess = 1 / excess, over_det = 1 / det;
    Doubles common{};
    UNROLL for (int i = 0; i < D; ++i) common += g_denominators[i] * denominators[i];
    UNROLL for (int a = 0; a < D; ++a) {
      Doubles g_opposite{};
      UNROLL for (int i = 0; i < D; ++i) {
        g_opposite += adj[i][a] * (double(D - 1) * g_denominators[i] - common) * over_excess;
      }
      UNROLL for (int i = 0; i <= D; ++i) {
        const Doubles g = i < D ? g_edges[a][i] - g_opposite * diagonal[i] * over_det : g_opposite;
        group.write<T>(out, row(out.size[1], i), a, zero_unless(valid, g));
        g_origin[a] -= g;
      }
      group.write<T>(out, 0, a, zero_unless(valid, g_origin[a]));
      if (D == 3 && out.size[1] == 8) {
        for (int implied : {2, 5, 7}) group.write<T>(out, implied, a, Doubles{});
      }
    }
  }
};

template <class T, int D>
Ints64 are_valid(const Array& vertices, Group group) {
  return Frame<T, D>(vertices, group).is_valid(vertices, group);
}

}  // namespace
}  // namespace torchpersp
