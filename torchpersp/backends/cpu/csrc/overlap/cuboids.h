// Where cuboids meet. reference/cuboid_meeting.py has the mathematics.
#pragma once

#include <utility>

#include "overlap/solids.h"

namespace torchpersp {
namespace {

// One face of one pair, as it is clipped. Here the lanes hold what is known of a vertex: its
// heights over the six cutting planes, and then its coordinates along two axes.
class Polygon {
 public:
  static constexpr int kVectors = 8 / kLanes<double>, kCuts = 6;
  struct Vertex {
    Doubles at[kVectors];

    INLINE double operator[](int entry) const {
      return load<double>(reinterpret_cast<const char*>(at) + 8 * entry);
    }
    INLINE unsigned cuts_beyond() const {
      unsigned bits = 0;
      UNROLL for (int v = 0; v < kVectors; ++v) bits |= lane_bits(at[v] > 0) << v * kLanes<double>;
      return bits % (1 << kCuts);
    }
  };
  Vertex vertices[4 + 2 * kCuts];  // The caller fills the first four.

  // This and the next function return whether there is more to cut.
  INLINE bool start() {
    for (int n = 0; n < 4; ++n) beyond_ |= std::uint64_t(vertices[n].cuts_beyond()) << kCuts * n;
    count_ = 4;
    return look_ahead();
  }
  INLINE bool cut_once() {
    const int plane = __builtin_ctz(left_);
    left_ &= left_ - 1;
    cut_by(plane);
    return look_ahead();
  }

  INLINE int count() const { return count_; }
  INLINE const Vertex& operator[](int slot) const { return vertices[order_ >> kCuts * slot & 15]; }

 private:
  // `order_` and `beyond_` have a field of six bits for each slot round the polygon.
  static constexpr std::uint64_t kLowBits = 0x041041041041041;
  std::uint64_t order_ = 1 << kCuts | 2 << 2 * kCuts | 3 << 3 * kCuts;  // each slot's vertex
  std::uint64_t beyond_ = 0;  // the cuts that each slot's vertex is beyond
  int count_ = 0, made_ = 4;
  unsigned left_ = (1 << kCuts) - 1;  // the cuts still to make

  static INLINE unsigned in_any_slot(std::uint64_t fields) {
    fields |= fields >> 5 * kCuts;
    return unsigned(fields | fields >> kCuts | fields >> 2 * kCuts | fields >> 3 * kCuts |
                    fields >> 4 * kCuts);
  }
  INLINE bool look_ahead() {
    const bool is_left = !(left_ & ~in_any_slot(beyond_ ^ first_slots(count_)));
    count_ *= is_left, left_ = (left_ & in_any_slot(beyond_)) * is_left;
    return left_;
  }

  static INLINE std::uint64_t first_slots(int count) {
    return (std::uint64_t(1) << kCuts * count) - 1;
  }
  INLINE std::uint64_t from(int slot, std::uint64_t fields) const {
    return (fields >> kCuts * slot | fields << kCuts * (count_ - slot)) & first_slots(count_);
  }

  INLINE void cut_by(int plane) {
    const std::uint64_t out = beyond_ >> plane & kLowBits;
    const std::uint64_t entries = out & ~from(1, out);
    // Rounding can make the boundary seem to enter twice. The true entry follows the highest
    // vertex.
    const int start = entries & (entries - 1) ? highest(plane) : __builtin_ctzll(entries) / kCuts;
    order_ = from(start, order_), beyond_ = from(start, beyond_);
    const std::uint64_t stays = ~beyond_ >> plane & kLowBits & first_slots(count_);
    const int first = __builtin_ctzll(stays) / kCuts, last = (63 - __builtin_clzll(stays)) / kCuts;
    const int leaves = cross(plane, last, last + 1 == count_ ? 0 : last + 1),
              enters = cross(plane, first, first - 1);
    const int kept = last + 1 - first;
    auto joined = [&](std::uint64_t fields, std::uint64_t one, std::uint64_t other) INLINE_LAMBDA {
      return (fields >> kCuts * first & first_slots(kept)) | (one | other << kCuts) << kCuts * kept;
    };
    order_ = joined(order_, leaves, enters);
    beyond_ = joined(beyond_, vertices[leaves].cuts_beyond(), vertices[enters].cuts_beyond());
    count_ = kept + 2;
  }

  int highest(int plane) const {
    int best = 0;
    double most = 0;
    for (int slot = 0; slot < count_; ++slot) {
      if ((*this)[slot][plane] > most) best = slot, most = (*this)[slot][plane];
    }
    return best;
  }

  INLINE int cross(int plane, int inner_slot, int outer_slot) {
    const Vertex &inner = (*this)[inner_slot], &outer = (*this)[outer_slot];
    const Doubles share = splat(inner[plane] / (inner[plane] - outer[plane]));
    UNROLL for (int v = 0; v < kVectors; ++v) vertices[made_].at[v] =
        fma(share, outer.at[v] - inner.at[v], inner.at[v]);
    return made_++;
  }
};

template <>
class Meeting<3> {
 public:
  const Cuboids* const shapes[2];
  Doubles sizes[2], shared{};

  Meeting(const Cuboids& a, const Cuboids& b, int lanes)
      : shapes{&a, &b},
        boxes_{a.box(), b.box()},
        scale_(ratio(splat(1.0), max(reach_of(boxes_[0], corner_of(a, 0)),
                                     reach_of(boxes_[1], corner_of(a, 0))))),
        solids_{{a, corner_of(a, 0), scale_}, {b, corner_of(a, 0), scale_}} {
    Doubles surfaces[2] = {};
    for (int side = 0; side < 2; ++side) {
      sizes[side] = Doubles{};
      for (int f = 0; f < 6; ++f) {
        const Doubles area = abs(solids_[side].moments(f).area);
        surfaces[side] += area, sizes[side] += area * solids_[side].levels[f] * (1.0 / 3);
      }
    }
    const Doubles most = min(sizes[0], sizes[1]), rounding = kTie * min(surfaces[0], surfaces[1]);
    const Ints64 near =
        boxes_[0].meets(boxes_[1]) & (most > rounding) & is_finite(sizes[0] + sizes[1]);
    for (int bits = lane_bits(near) % (1 << lanes); bits; bits &= bits - 1) {
      cut_faces(__builtin_ctz(bits));
    }
    for (int e = 0; e < 12; ++e)
      shared += inside_[e / 6][e % 6].area * solids_[e / 6].levels[e % 6] * (1.0 / 3);
    shared =
        zero_unless(near, shared < most - rounding ? zero_unless(shared > rounding, shared) : most);
  }

  // Adds the volumes' gradients. A face sweeps volume as its plane moves with its middle, and turns
  // with its diagonals.
  void pull(int side, Doubles of_own, Doubles of_shared, Cuboids& sums) const {
    const Solids& solid = solids_[side];
    for (int f = 0; f < 6; ++f) {
      const FaceMoments whole = solid.moments(f), &part = inside_[side][f];
      const Doubles own = of_own * sign_of(whole.area),
                    area = own * whole.area + of_shared * part.area;
      const Vectors moment = own * whole.first + of_shared * part.first;
      const Vectors push = 0.25 * scale_ * area * solid.normals[f];
      Vectors torque = area * solid.middle(f) - moment;
      torque =
          scale_ * solid.scales[f] * (torque - dot(torque, solid.normals[f]) * solid.normals[f]);
      const Vectors turns[] = {cross(solid.diagonal(f, 1), torque),
                               cross(torque, solid.diagonal(f, 0))};
      UNROLL for (int n = 0; n < 4; ++n) {
        const Vectors total = n < 2 ? push - turns[n] : push + turns[n - 2];
        UNROLL for (int a = 0; a < 3; ++a) sums.at[a][kFaces[f][n]] += total[a];
      }
    }
  }

 private:
  const Box<3> boxes_[2];
  const Doubles scale_;
  const Solids solids_[2];
  FaceMoments inside_[2][6] = {};

  struct Face {
    Polygon polygon;
    double plane[4], weight;
    int up;  // the axis along which the face is projected
  };

  // Each cut depends on the last one of its face, so the faces take turns and their cuts overlap.
  void cut_faces(int lane) {
    Face faces[12];
    Polygon* unfinished[12];
    int count = 0;
    lay_out(0, lane, faces), lay_out(1, lane, faces + 6);
    for (Face& face : faces) {
      unfinished[count] = &face.polygon;
      count += face.plane[face.up] != 0 && face.polygon.start();
    }
    while (count > 0) {
      const int before = std::exchange(count, 0);
      for (int n = 0; n < before; ++n) {
        unfinished[count] = unfinished[n];
        count += unfinished[n]->cut_once();
      }
    }
    for (int e = 0; e < 12; ++e) {
      if (faces[e].polygon.count()) weigh(faces[e], inside_[e / 6][e % 6], lane);
    }
  }

  void lay_out(int side, int lane, Face* faces) const {
    constexpr int kWidth = kLanes<double>;
    const Solids &own = solids_[side], &other = solids_[1 - side];
    double planes[4][8] = {};  // the other solid's planes, one coefficient to a row
    for (int f = 0; f < 6; ++f) {
      UNROLL for (int a = 0; a < 3; ++a) planes[a][f] = other.normals[f].at[a][lane];
      planes[3][f] = -other.levels[f][lane];
    }
    for (int f = 0; f < 6; ++f) {
      auto& [polygon, plane, weight, up] = faces[f];
      UNROLL for (int a = 0; a < 3; ++a) plane[a] = own.normals[f].at[a][lane];
      plane[3] = -own.levels[f][lane];
      const double x = std::abs(plane[0]), y = std::abs(plane[1]), z = std::abs(plane[2]);
      // This is the axis of the largest, with no branch.
      up = (y > x) + (z > max(x, y)) * (2 - (y > x));
      // The coordinates along the two axes after `up` take the lanes of two more cuts.
      static constexpr double kAxes[3][8] = {
          {}, {0, 0, 0, 0, 0, 0, 1, 0}, {0, 0, 0, 0, 0, 0, 0, 1}};
      bool is_halved = false;
      UNROLL for (int v = 0; v < Polygon::kVectors; ++v) {
        Doubles cut[4], largest{};
        UNROLL for (int a = 0; a < 4; ++a) cut[a] = load<Doubles>(planes[a] + v * kWidth);
        const Doubles facing = sign_of(cut[0] * plane[0] + cut[1] * plane[1] + cut[2] * plane[2]);
        UNROLL for (int a = 0; a < 4; ++a) cut[a] -= facing * plane[a],
            largest = max(abs(cut[a]), largest);
        is_halved |= any((largest <= kTie) & (facing != 0));
        UNROLL for (int a = 0; a < 4; ++a) {
          cut[a] = zero_unless(largest > kTie, cut[a]);
          if (a < 3 && (v + 1) * kWidth > 6)
            cut[a] += load<Doubles>(kAxes[(a + 3 - up) % 3] + v * kWidth);
        }
        UNROLL for (int n = 0; n < 4; ++n) {
          Doubles height = cut[3];
          UNROLL for (int a = 0; a < 3; ++a) height =
              fma(cut[a], splat(own.vertices[kFaces[f][n]].at[a][lane]), height);
          polygon.vertices[n].at[v] = height;
        }
      }
      weight = is_halved ? 0.5 : 1;
    }
  }

  static INLINE void weigh(const Face& face, FaceMoments& moments, int lane) {
    const auto& [polygon, plane, weight, up] = face;
    const double u0 = polygon[0][6], v0 = polygon[0][7];
    double twice = 0, u_sum = 0, v_sum = 0, u = polygon[1][6] - u0, v = polygon[1][7] - v0;
    for (int slot = 2; slot < polygon.count(); ++slot) {
      const double next_u = polygon[slot][6] - u0, next_v = polygon[slot][7] - v0;
      const double fan = u * next_v - v * next_u;
      twice += fan, u_sum += fan * (u + next_u), v_sum += fan * (v + next_v), u = next_u,
                                                                              v = next_v;
    }
    const double over = 1 / plane[up], factor = std::copysign(0.5 * weight * over, twice);
    const double area = factor * twice, along_u = area * u0 + factor * (1.0 / 3) * u_sum,
                 along_v = area * v0 + factor * (1.0 / 3) * v_sum;
    const int first = (up + 1) % 3, second = (up + 2) % 3;
    moments.area[lane] = area, moments.first.at[first][lane] = along_u,
    moments.first.at[second][lane] = along_v;
    moments.first.at[up][lane] =
        -(plane[3] * area + plane[first] * along_u + plane[second] * along_v) * over;
  }
};

}  // namespace
}  // namespace torchpersp
