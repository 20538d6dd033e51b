// Cuboids as the solids inside six planes, one in each lane. base/cuboids.py has the mathematics.
#pragma once

#include "overlap/corners.h"

namespace torchpersp {
namespace {

using Cuboids = Corners<3>;

constexpr int kFaces[6][4] = {{0, 4, 7, 3}, {1, 2, 6, 5}, {0, 1, 5, 4},
                              {3, 7, 6, 2}, {0, 3, 2, 1}, {4, 5, 6, 7}};
constexpr int kFacesAt[8][3] = {{0, 2, 4}, {1, 2, 4}, {1, 3, 4}, {0, 3, 4},
                                {0, 2, 5}, {1, 2, 5}, {1, 3, 5}, {0, 3, 5}};

struct Vectors {
  Doubles at[3];

  INLINE Doubles operator[](int axis) const { return at[axis]; }
};

INLINE Vectors operator+(Vectors a, Vectors b) { return {{a[0] + b[0], a[1] + b[1], a[2] + b[2]}}; }
INLINE Vectors operator-(Vectors a, Vectors b) { return {{a[0] - b[0], a[1] - b[1], a[2] - b[2]}}; }
INLINE Vectors operator*(Doubles s, Vectors a) { return {{s * a[0], s * a[1], s * a[2]}}; }
INLINE Doubles dot(Vectors a, Vectors b) { return fma(a[0], b[0], fma(a[1], b[1], a[2] * b[2])); }
INLINE Vectors cross(Vectors a, Vectors b) {
  return {{a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]}};
}
INLINE Vectors corner_of(const Cuboids& c, int n) { return {{c.at[0][n], c.at[1][n], c.at[2][n]}}; }

// The largest coordinate of a box, measured from the origin.
INLINE Doubles reach_of(const Box<3>& box, Vectors origin) {
  Doubles reach{};
  UNROLL for (int a = 0; a < 3; ++a) reach =
      max(reach, max(box.high[a] - origin[a], origin[a] - box.low[a]));
  return reach;
}

// The area of a part of a face, and that times its centroid.
struct FaceMoments {
  Doubles area;
  Vectors first;
};

struct Solids {
  Vectors given[8], vertices[8], normals[6];
  Doubles levels[6];
  Doubles scales[6];  // each normal's length over that of the cross product of its face's diagonals
  Doubles winding;

  // The solids of some cuboids, measured from `origin` and multiplied by `scale`.
  Solids(const Cuboids& cuboids, Vectors origin, Doubles scale) {
    for (int n = 0; n < 8; ++n) given[n] = scale * (corner_of(cuboids, n) - origin);
    Doubles volume{};
    for (int f = 0; f < 6; ++f) {
      const Vectors first = diagonal(f, 0), second = diagonal(f, 1), normal = cross(first, second);
      const Doubles square = dot(normal, normal);
      const Vectors third = diagonal(f ^ 1, 0), fourth = diagonal(f ^ 1, 1);
      const Vectors opposite = cross(third, fourth);
      const Ints64 is_narrow = square * (dot(third, third) + dot(fourth, fourth)) <
                               LEAST_FACE * LEAST_FACE * dot(opposite, opposite) *
                                   (dot(first, first) + dot(second, second));
      const Ints64 has_area =
          (square > kTie * kTie * dot(first, first) * dot(second, second)) & ~is_narrow;
      normals[f] = normal, scales[f] = zero_unless(has_area, 1 / sqrt(square));
      volume += dot(middle(f) - given[0], normal);
    }
    winding = sign_of(volume);
    for (int f = 0; f < 6; ++f) {
      scales[f] *= winding;
      normals[f] = scales[f] * normals[f], levels[f] = dot(normals[f], middle(f));
    }
    for (int n = 0; n < 8; ++n) {
      const int* faces = kFacesAt[n];
      Vectors move{}, cofactors;
      UNROLL for (int a = 0; a < 3; ++a) {
        cofactors = cross(normals[faces[(a + 1) % 3]], normals[faces[(a + 2) % 3]]);
        move = move + depth(faces[a], given[n]) * cofactors;
      }
      const Doubles determinant = dot(normals[faces[2]], cofactors);
      vertices[n] = given[n] + zero_unless(abs(determinant) > kTie, 1 / determinant) * move;
    }
  }

  INLINE Vectors diagonal(int face, int from) const {
    return given[kFaces[face][from + 2]] - given[kFaces[face][from]];
  }
  INLINE Vectors middle(int face) const {
    const int* n = kFaces[face];
    return splat(0.25) * ((given[n[0]] + given[n[1]]) + (given[n[2]] + given[n[3]]));
  }
  INLINE Doubles depth(int face, Vectors point) const {
    return levels[face] - dot(normals[face], point);
  }

  INLINE FaceMoments moments(int face) const {
    const int* n = kFaces[face];
    const Vectors first = vertices[n[0]], near = vertices[n[1]] - first;
    const Vectors across = vertices[n[2]] - first, far = vertices[n[3]] - first;
    const Vectors aside = 0.5 * winding * cross(across, normals[face]);
    const Doubles one = dot(near, aside), other = -dot(far, aside);
    return {one + other, (one + other) * first +
                             splat(1.0 / 3) * (one * (near + across) + other * (across + far))};
  }
};

}  // namespace
}  // namespace torchpersp
