// What every map gives the samplers for a tile, and what it gets back in the backward pass.
#pragma once

#include <vector>

#include "warp/tile.h"

namespace torchpersp {
namespace {

// A set of a tile's packets, with a bit for each. It serves as its own iterator.
struct PacketSet {
  static_assert(kPackets == 64);
  std::uint64_t bits = 0;

  INLINE void add(int p, bool wanted = true) { bits |= std::uint64_t(wanted) << p; }
  PacketSet without(PacketSet other) const { return {bits & ~other.bits}; }
  PacketSet begin() const { return *this; }
  PacketSet end() const { return {}; }
  INLINE int operator*() const { return __builtin_ctzll(bits); }
  INLINE void operator++() { bits &= bits - 1; }
  INLINE bool operator!=(PacketSet other) const { return bits != other.bits; }
};

// Positions in the image. They are relative to a pixel near them, so that float keeps its digits
// for the fraction however large the image is. One that is not finite sees nothing.
template <class R, int D>
struct Points {
  Vec<R> at[kPackets][D];
  int64_t origin[D];
  PacketSet packets;
};

// The gradient of the loss with respect to each position.
template <class R, int D>
struct Slopes {
  Vec<R> at[kPackets][D + 1];  // The last entry is the sum of gradient times value.
};

// The map's Jacobian, or the gradient of the loss with respect to it. at[p][b] is a *side* of the
// pixels' footprints: how far their positions move for one step along the output's axis b.
template <class R, int D>
struct Sides {
  Vec<R> at[kPackets][D][D];
};

// What some pixels add to the gradient of the four vertices of one cell of a mesh.
template <class R>
struct CellGradient {
  int64_t first;  // the number of its top left vertex
  R corner[4][2];
};

// What one task adds to the gradient of a matrix or a mesh. A grid's is written as it is found.
template <class R, int D>
struct MapSums {
  Matrix<D + 1> matrix = {};
  std::vector<CellGradient<R>> cells;
};

// Shortcuts that a map may offer. These answers are right for any map.
template <int D>
struct AnyMap {
  // Whether the tile surely looks past the image, or behind the horizon.
  bool sees_nothing(const Tile<D>&) const { return false; }
  // False only if the last coordinate of the tile's positions surely stays outside [low, high].
  bool may_reach(const Tile<D>&, double /*low*/, double /*high*/) const { return true; }
  // Whether every pixel looks exactly at another, so that copying is the exact answer.
  bool is_whole_shift() const { return false; }
  // Whether the output's rows cross those of the image.
  bool is_steep(const Array& /*out*/) const { return false; }
  // Whether the whole item is undefined.
  bool is_nan() const { return false; }
};

// An even pixel of the image near a position, which may be NaN.
INLINE int64_t origin_near(double position, int64_t side) {
  return int64_t(clamp(position, 0.0, double(side))) & ~1;
}

}  // namespace
}  // namespace torchpersp
