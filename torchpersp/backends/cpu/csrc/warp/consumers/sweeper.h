// What one task of a plane sweep does with a packet of pixels on one plane, in all the views.
// reference/reduce_views.py has the formulas.
#pragma once

#include "warp/maps/depths.h"
#include "warp/sampler/features.h"

namespace torchpersp {
namespace {

// A job without a reference averages the views' own values.
enum class Reduction { mean, dot, l1, variance };

// Calls use(lane) for each bit that is set.
template <class Use>
INLINE void for_each_lane(int bits, Use use) {
  for (; bits; bits &= bits - 1) use(__builtin_ctz(bits));
}

// What all the tasks read.
template <class R>
struct Scene {
  const ReduceViewsJob& job;
  Features<R> views, reference;
  std::vector<DepthMap<R>> maps;  // for each item and view
  // the number of views, of channels, and of channels in a group
  int64_t count, channels, per_group;

  Scene(const ReduceViewsJob& job, Threads threads)
      : job(job),
        views(job.views, true),
        reference(job.reference, bool(job.reference)),
        count(job.views.size[1]),
        channels(job.views.size[2]),
        per_group(channels / job.groups) {
    views.read(job.views, threads), reference.read(job.reference, threads);
    for (int64_t n = 0; n < job.views.size[0] * count; ++n)
      maps.emplace_back(job, n / count, n % count);
  }
};

template <class R, Reduction kKind>
class Sweeper {
  static constexpr int kCount = kLanes<R>;
  static constexpr bool kSubtracts = kKind == Reduction::l1 || kKind == Reduction::variance;

 public:
  // All the chunks of channels of each pixel of a packet, indexed by lane and then by chunk.
  struct Chunks {
    Vec<R>* first;
    int64_t pitch;
    INLINE Vec<R>* operator[](int lane) const { return first + lane * pitch; }
  };

  Rays<R> rays;
  Vec<R> count;  // how many views see each of the packet's pixels

  explicit Sweeper(const Scene<R>& scene)
      : scene_(scene),
        job_(scene.job),
        chunks_(scene.views.chunks),
        memory_((3 * kCount + 2) * chunks_),
        groups_(ceil_div(job_.groups, kChannels)),
        group_of_(chunks_ * kCount),
        sums_{&memory_[0], chunks_},
        squares_{sums_[kCount], chunks_},
        grad_{squares_[kCount], chunks_},
        zeros_(grad_[kCount]),
        waste_(zeros_ + chunks_),
        are_chunks_whole_(job_.groups == 1 || scene.per_group % kCount == 0) {
    for (int64_t c = 0; c < chunks_ * kCount; ++c)
      group_of_[c] = min(c, scene.channels - 1) / scene.per_group;
  }

  const Tile<3>& tile() const { return tile_; }
  bool has_flat_planes() const { return job_.depths.size[2] * job_.depths.size[3] <= 1; }

  // Goes to a tile of the reference on one plane.
  void enter(const Tile<2>& tile, int64_t plane) {
    tile_ = {tile.item,
             {tile.corner[0], tile.corner[1], plane},
             tile.width,
             tile.rows,
             tile.packets_per_row};
    const Array& depths = job_.depths;
    auto reciprocal = [](Vec<R> depth) {
      return Vec<R>(Ints<R>(1 / depth) | ~(depth > std::sqrt(std::numeric_limits<R>::min())));
    };
    if (has_flat_planes()) {
      t_.at[0][0] = depths ? reciprocal(splat(depths.item<R>(tile.item)[plane * depths.stride[1]]))
                           : splat(R(plane));
      return;
    }
    t_.read(depths, tile, plane, 1);
    for (int p = 0; p < tile.packets(); ++p) t_.at[0][p] = reciprocal(t_.at[0][p]);
  }

  // Calls use(packet) with each of the tile's packets selected.
  template <class Use>
  INLINE void for_each_packet(Use use) {
    const int step = !has_flat_planes();
    for (int y = 0, p = 0; y < tile_.rows; ++y) {
      for (int x = 0; x < tile_.width; x += kCount, ++p) {
        const Vec<R> columns = lane_numbers<R>() + R(x);
        rays = {columns + R(tile_.corner[0]), splat(R(tile_.corner[1] + y)),
                Vec<R>(Ints<R>(t_.at[0][p * step]) | (columns >= R(tile_.width)))};
        x_ = tile_.corner[0] + x, y_ = tile_.corner[1] + y;
        use(p);
      }
    }
  }

  // The packet's pixels in features that are shaped like the reference.
  INLINE Chunks in(const Features<R>& features, int64_t image) const {
    return {features.pixel(image, x_, y_), chunks_};
  }

  const DepthMap<R>& map(int64_t view) const {
    return scene_.maps[tile_.item * scene_.count + view];
  }
  INLINE int lanes_that_count(const Sighting<R>& seen) const {
    return lane_bits(job_.sharp ? seen.inside : is_finite(seen.at[0]) & is_finite(seen.at[1]));
  }

  // Sets `count`, and adds up the views: their values, or their differences from the reference.
  // For "l1" that is the differences' sizes; or with `kSigns`, their signs.
  template <bool kSigns = false>
  INLINE void add_views() {
    const Chunks own = reference(), sums = sums_, squares = squares_;
    const int64_t chunks = chunks_;
    count = Vec<R>{}, used_ = 0;
    for (int64_t v = 0; v < scene_.count; ++v) {
      const Sighting<R> seen = map(v).locate(rays);
      const int lanes = lanes_that_count(seen);
      if (!lanes) continue;
      count += zero_unless(seen.inside, splat(R(1)));
      const FeatureTaps<R> taps(seen.at, scene_.views.layout);
      const Vec<R>* image = view(v);
      auto add = [&](auto is_first, int l) INLINE_LAMBDA {
        const auto four = taps.of(l, image, zeros_);
        for (int64_t c = 0; c < chunks; ++c) {
          Vec<R> x = four.value(c);
          if (kSubtracts) x -= own[l][c];
          if (kKind == Reduction::l1) x = kSigns ? sign(x) : abs(x);
          sums[l][c] = is_first ? x : sums[l][c] + x;
          if (kKind == Reduction::variance)
            squares[l][c] = is_first ? x * x : fma(x, x, squares[l][c]);
        }
      };
      for_each_lane(lanes & ~used_, [&](int l) INLINE_LAMBDA { add(std::true_type{}, l); });
      for_each_lane(lanes & used_, [&](int l) INLINE_LAMBDA { add(std::false_type{}, l); });
      used_ |= lanes;
    }
  }

  // Sets each group's value for packet p. It must follow `add_views`.
  INLINE void reduce(int p) {
    for (int64_t g = 0; g < job_.groups; ++g) group(g, p) = Vec<R>{};
    if (!used_) return;
    const Vec<R> shares = share(), scale = shares / R(scene_.per_group);
    const Chunks own = reference();
    auto term = [&](int l, int64_t c) INLINE_LAMBDA {
      if (kKind == Reduction::variance)
        return fma(sums_[l][c] * -shares[l], sums_[l][c], squares_[l][c]);
      return kKind == Reduction::dot ? sums_[l][c] * own[l][c] : sums_[l][c];
    };
    const int64_t together = are_chunks_whole_ ? chunks_ / job_.groups : 1;
    for (int64_t first = 0; first < chunks_; first += together) {
      Vec<R> square[kCount];
      UNROLL for (int l = 0; l < kCount; ++l) {
        square[l] = Vec<R>{};
        for (int64_t c = first; used_ >> l & 1 && c < first + together; ++c)
          square[l] += term(l, c);
      }
      transpose(square);
      if (are_chunks_whole_) {
        UNROLL for (int n = 1; n < kCount; ++n) square[0] += square[n];
        group(first / together, p) = square[0] * scale;
      } else {
        UNROLL for (int n = 0; n < kCount; ++n) group(group_of_[first * kCount + n], p) +=
            square[n] * scale;
      }
    }
  }

  void write_groups() const {
    for_each_channel_group(job_.groups, [&](int64_t g, int n) {
      groups_[g / kChannels].write(job_.volume, tile_, g, n);
    });
  }

  // Reads the result's gradient and the counts. Each tile of the backward pass starts with this.
  void read_gradient() {
    for_each_channel_group(job_.groups, [&](int64_t g, int n) {
      groups_[g / kChannels].read(job_.grad, tile_, g, n);
    });
    counts_.read(job_.count, tile_, 0, 1);
  }

  // Gives each channel of packet p its group's gradient, times its share in that group's value.
  INLINE void spread_gradient(int p) {
    count = counts_.at[0][p];
    const Vec<R> scale = share() / R(scene_.per_group);
    for (int64_t c = 0; c < chunks_; ++c) {
      Vec<R> square[kCount];
      UNROLL for (int n = 0; n < kCount; ++n) {
        square[n] = are_chunks_whole_ ? splat(group(group_of_[c * kCount], p)[n] * scale[n])
                                      : group(group_of_[c * kCount + n], p) * scale;
      }
      if (!are_chunks_whole_) transpose(square);
      UNROLL for (int l = 0; l < kCount; ++l) grad_[l][c] = square[l];
    }
  }

  // Adds to the reference's gradient, if that is wanted, after `add_views` with signs. For a
  // variance it also sets the mean differences, which the gradient of every view needs.
  INLINE void pull_to_reference(const Chunks* of_reference, const Chunks& means) const {
    const Vec<R> shares = share();
    for_each_lane(used_, [&](int l) INLINE_LAMBDA {
      for (int64_t c = 0; c < chunks_; ++c) {
        Vec<R> slope = kKind == Reduction::dot ? sums_[l][c] : -sums_[l][c];
        if (kKind == Reduction::variance)
          means[l][c] = sums_[l][c] * shares[l], slope = -2 * means[l][c];
        if (of_reference) (*of_reference)[l][c] = fma(grad_[l][c], slope, (*of_reference)[l][c]);
      }
    });
  }

  // Finds the gradient of the positions in one view. A value with a tap that is not finite adds
  // none.
  INLINE void find_slopes(int64_t v, const Sighting<R>& seen, const Chunks& means,
                          Vec<R> (&slopes)[2]) const {
    const FeatureTaps<R> taps(seen.at, scene_.views.layout);
    const Vec<R>* image = view(v);
    const Chunks own = reference();
    Vec<R> sums[2][kCount] = {};
    for_each_lane(lanes_that_count(seen), [&](int l) INLINE_LAMBDA {
      const auto four = taps.of(l, image, zeros_);
      const Vec<R> fraction[] = {splat(taps.stencil.fraction[0][l]),
                                 splat(taps.stencil.fraction[1][l])};
      const Vec<R>* all[4];  // A tap of no weight still has a part in the slopes.
      UNROLL for (int t = 0; t < 4; ++t) all[t] =
          taps.stencil.present[t][l] ? image + taps.stencil.offset[t][l] : zeros_;
      for (int64_t c = 0; c < chunks_; ++c) {
        const Vec<R> g = of_value(four, own, means, l, c),
                     pixels[] = {all[0][c], all[1][c], all[2][c], all[3][c]};
        const Vec<R> along_x = blend<2, 2, 0>(pixels, fraction),
                     along_y = blend<2, 2, 1>(pixels, fraction);
        const Ints<R> counts = is_finite(along_x) & is_finite(along_y);
        sums[0][l] += zero_unless(counts, weighted(g, along_x));
        sums[1][l] += zero_unless(counts, weighted(g, along_y));
      }
    });
    UNROLL for (int a = 0; a < 2; ++a) {
      transpose(sums[a]), slopes[a] = sums[a][0];
      UNROLL for (int n = 1; n < kCount; ++n) slopes[a] += sums[a][n];
    }
  }

  // Adds to one view's gradient, but only at the offsets [begin, end), which this task owns.
  INLINE void scatter(int64_t v, const Sighting<R>& seen, int lanes, const Chunks& means,
                      Vec<R>* gradient, int64_t begin, int64_t end) const {
    const FeatureTaps<R> taps(seen.at, scene_.views.layout);
    const Vec<R>* image = view(v);
    const Chunks own = reference();
    const int64_t chunks = chunks_;
    for_each_lane(lanes, [&](int l) INLINE_LAMBDA {
      const auto four = taps.of(l, image, zeros_);
      Vec<R>* to[4];
      UNROLL for (int t = 0; t < 4; ++t) {
        const int64_t offset = taps.offset[t][l];
        to[t] =
            std::uint64_t(offset - begin) < std::uint64_t(end - begin) ? gradient + offset : waste_;
      }
      for (int64_t c = 0; c < chunks; ++c) {
        const Vec<R> g = of_value(four, own, means, l, c);
        UNROLL for (int t = 0; t < 4; ++t) to[t][c] = fma(four.weight[t], g, to[t][c]);
      }
    });
  }

 private:
  const Scene<R>& scene_;
  const ReduceViewsJob& job_;
  const int64_t chunks_;
  Scratch<Vec<R>> memory_;
  Scratch<Block<R>> groups_;  // the tile's results, or their gradients
  // the group of each channel, and of the zeros that pad the last chunk
  Scratch<int64_t> group_of_;
  const Chunks sums_, squares_, grad_;
  Vec<R>*const zeros_,
      *const waste_;  // Absent taps read from the first of these pixels, and add to the second.
  const bool are_chunks_whole_;  // whether each chunk lies in one group
  Tile<3> tile_;
  Block<R> t_, counts_;
  int64_t x_, y_;  // the position of the packet's first pixel
  int used_;       // a bit for each of the packet's pixels that some view has seen

  INLINE Vec<R>& group(int64_t g, int p) const {
    return groups_[g / kChannels].at[g % kChannels][p];
  }
  INLINE const Vec<R>* view(int64_t v) const {
    return scene_.views.pixel(tile_.item * scene_.count + v);
  }
  INLINE Chunks reference() const {
    return kKind == Reduction::mean ? Chunks{} : in(scene_.reference, tile_.item);
  }
  INLINE Vec<R> share() const {
    return 1 / (kKind == Reduction::variance ? count + 1 : max(count, splat(R(1))));
  }
  static INLINE Vec<R> sign(Vec<R> x) {
    return zero_unless(x > 0, splat(R(1))) - zero_unless(x < 0, splat(R(1)));
  }

  // The gradient of one view's value, in one lane and chunk.
  INLINE Vec<R> of_value(const typename FeatureTaps<R>::Four& four, const Chunks& own,
                         const Chunks& means, int l, int64_t c) const {
    if (kKind == Reduction::mean) return grad_[l][c];
    if (kKind == Reduction::dot) return grad_[l][c] * own[l][c];
    const Vec<R> difference = four.value(c) - own[l][c];
    return grad_[l][c] *
           (kKind == Reduction::l1 ? sign(difference) : 2 * (difference - means[l][c]));
  }
};

}  // namespace
}  // namespace torchpersp
