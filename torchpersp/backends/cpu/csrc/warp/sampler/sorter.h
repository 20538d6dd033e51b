// Sorts a tile's packets into three kinds. Those outside the image see only `fill`. Those inside
// need no bounds and no more than an offset and fractions. The rest are on the edge, and go through
// a Stencil.
#pragma once

#include "warp/sampler/stencil.h"

namespace torchpersp {
namespace {

template <class R, int D>
struct Sorter {
  PacketSet inside, edge, outside;
  // For the packets inside, these are the offset of the tap before each position, and the fraction
  // past it.
  alignas(kVectorBytes) Int<R> offset[kPackets][kLanes<R>];
  Vec<R> fraction[kPackets][D];

  // A packet inside may also read `spare` pixels to the right of its taps. With kNoneInside, none
  // counts as inside.
  static constexpr int kNoneInside = -1;
  void sort(const Points<R, D>& points, const Layout<D>& image, Mode mode, Padding padding,
            int spare) {
    inside = spare == kNoneInside ? PacketSet{}
                                  : find_inside(points, image, mode == Mode::bicubic, spare);
    const R reach = padding == Padding::constant ? (mode == Mode::bicubic ? 2 : 1) : kInfinity<R>;
    Vec<R> low[D], high[D];
    UNROLL for (int a = 0; a < D; ++a) {
      low[a] = splat(R(-points.origin[a]) - reach);
      high[a] = splat(R(image.size[a] - 1 - points.origin[a]) + reach);
    }
    PacketSet found;
    for (int p : points.packets.without(inside)) {
      Ints<R> reached = ~Ints<R>{};
      UNROLL for (int a = 0; a < D; ++a) {
        reached &= (points.at[p][a] >= low[a]) & (points.at[p][a] <= high[a]);
      }
      found.add(p, any(reached));
    }
    edge = found;
    outside = points.packets.without(inside).without(edge);
  }

  void move_to_edge(PacketSet packets) {
    inside = inside.without(packets), edge.bits |= packets.bits;
  }

 private:
  PacketSet find_inside(const Points<R, D>& points, const Layout<D>& image, int outer, int spare) {
    Vec<R> low[D], high[D];
    // These are unsigned, since the other packets' offsets may wrap round.
    Unsigned<R> stride[D], start{};
    UNROLL for (int a = 0; a < D; ++a) {
      low[a] = splat(R(outer - points.origin[a]));
      high[a] = low[a] + R(image.size[a] - 1 - 2 * outer - (a == 0 ? spare : 0));
      stride[a] = Unsigned<R>(Ints<R>{} + Int<R>(image.stride[a]));
      start += Unsigned<R>(Ints<R>{} + Int<R>(points.origin[a] * image.stride[a]));
    }
    PacketSet found;
    for (int p : points.packets) {
      Ints<R> within = ~Ints<R>{};
      Unsigned<R> sum = start;
      UNROLL for (int a = 0; a < D; ++a) {
        const Vec<R> x = points.at[p][a], whole = floor(x);
        within &= (x >= low[a]) & (x < high[a]);
        fraction[p][a] = x - whole;
        sum += Unsigned<R>(to_ints(whole)) * stride[a];
      }
      store(offset[p], sum);
      found.add(p, all(within));
    }
    return found;
  }
};

}  // namespace
}  // namespace torchpersp
