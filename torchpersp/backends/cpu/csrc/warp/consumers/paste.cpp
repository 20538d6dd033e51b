// Lays patches on canvases, a tile at a time. reference/paste.py has the formulas and the names.
#include <algorithm>

#include "warp/consumers/layers.h"
#include "warp/sampler/pyramid.h"

namespace torchpersp {
namespace {

template <class R>
using Packets = Vec<R>[kPackets];

// What the backward pass leaves for each layer, to be added up in order.
template <class R>
struct LayerGradients {
  Scratch<Matrix<3>> matrix;
  Scratch<double> opacity;
  // If the patch's gradient is wanted, each layer needs room for that of its pixels. Only some
  // layers, a *wave*, have that at a time, each in its own slot.
  const int64_t slots;
  Scratch<int64_t> slot_of;
  Scratch<Vec<R>> pixels;

  LayerGradients(const PasteJob& job, const Layers<R>& layers)
      : matrix(layers.all.size()),
        opacity(layers.all.size()),
        slots(slots_for(job, layers)),
        slot_of(layers.all.size()),
        pixels(job.grad_patch ? slots * job.patch.size[1] * kPackets : 0) {}

 private:
  // Each wave costs a pass over the patches, so it may take as much memory as they do.
  static int64_t slots_for(const PasteJob& job, const Layers<R>& layers) {
    constexpr int64_t kBytes = 16 << 20;
    const int64_t* size = job.patch.size;
    const int64_t count = int64_t(layers.all.size());
    int64_t slots = max<int64_t>(kBytes / max<int64_t>(size[1], 1) / sizeof(Packets<R>),
                                 size[0] * size[2] * size[3] / (kPackets * kLanes<R>));
    for (const auto& pile : layers.piles) slots = max(slots, pile.count);
    return job.grad_patch ? min(slots, count) : count;
  }
};

// One tile's layers, taken from the top down.
template <class R>
class Stack {
 public:
  Stack(const PasteJob& job, const Layers<R>& layers, const typename Layers<R>::Pile& pile,
        Threads threads)
      : job_(job),
        layers_(layers),
        pile_(pile),
        threads_(threads),
        colours_(job.patch.size[1] - job.premultiplied),
        translucent_(job.canvas.size[1] > colours_),
        opaque_(job.canvas.type == Type::u8 ? 255 : 1),
        values_(job.patch.size[1] * kPackets),
        channels_(job.canvas.size[1] * kPackets) {
    for (int p = 0; p < kPackets; ++p) through_[p] = splat(R(1)), alpha_sum_[p] = Vec<R>{};
  }

  void forward() {
    fetch_early(job_.canvas), fetch_early(job_.out);
    for (int64_t n = pile_.top; n >= 0 && !threads_.must_stop(); n = layers_.all[n].below) {
      read_layer(n);
      for (int p : covered_) {
        const Vec<R> share = through_[p] * cover_[p] * opacity_;
        for (int64_t c = 0; c < colours_; ++c) channel(c, p) += weighted(value(c, p), share);
        pass_through(p);
      }
    }
    find_factors();
    Block<R> block;
    for_each_channel_group(job_.canvas.size[1], [&](int64_t first, int count) {
      read_whole(job_.canvas, first, count, block);
      for (int c = 0; c < count; ++c) {
        for (int p = 0; p < kPackets; ++p) {
          Vec<R>& at = block.at[c][p];
          at = first + c < colours_
                   ? channel(first + c, p) * of_patches_[p] + weighted(at, of_canvas_[p])
                   : alpha_sum_[p] * opaque_ + at * through_[p];
        }
      }
      block.write(job_.out, pile_.tile, first, count);
    });
  }

  void backward(const LayerGradients<R>& found) {
    fetch_early(job_.grad), fetch_early(job_.canvas);
    const Scratch<Seen> seen(pile_.count);
    Packets<R> on_patches = {};
    int64_t count = 0;
    for (int64_t n = pile_.top; n >= 0 && !threads_.must_stop(); n = layers_.all[n].below) {
      Seen& layer = seen[count++];
      read_layer(layer.number = n);
      if (n == pile_.top) read_gradient();
      for (int p : covered_) {
        for (int64_t c = 0; c < colours_; ++c)
          layer.on_colour[p] += channel(c, p) * tame(value(c, p));
        layer.through[p] = through_[p], layer.alpha[p] = alpha(p);
        on_patches[p] += weighted(layer.on_colour[p], through_[p] * cover_[p] * opacity_);
        pass_through(p);
      }
    }
    find_factors();
    Packets<R> on_under;
    pull_to_canvas(on_patches, on_under);
    while (count > 0 && !threads_.must_stop()) pull_to_layer(seen[--count], on_under, found);
  }

 private:
  // What the way down leaves of a layer. `on_x` is the sum over the channels of x times the
  // result's gradient.
  struct Seen {
    Packets<R> through, alpha, on_colour;
    int64_t number;
  };
  static constexpr int kPerRow = Layers<R>::kPerRow;
  static constexpr Tile<2> kWhole = {0, {0, 0}, Layers<R>::kWidth, Layers<R>::kRows, kPerRow};

  const PasteJob& job_;
  const Layers<R>& layers_;
  const typename Layers<R>::Pile& pile_;
  Threads threads_;
  int64_t colours_;
  bool translucent_;          // whether the canvas has alpha
  R opaque_;                  // that alpha's greatest value
  Scratch<Vec<R>> values_;    // the current layer's values
  Scratch<Vec<R>> channels_;  // the patches' colour so far; or the result's gradient
  Packets<R> cover_;
  PacketSet covered_;
  R opacity_;
  Packets<R> through_, alpha_sum_;
  Packets<R> of_patches_, of_canvas_, canvas_alpha_;

  INLINE Vec<R>& value(int64_t c, int p) const { return values_[c * kPackets + p]; }
  INLINE Vec<R>& channel(int64_t c, int p) const { return channels_[c * kPackets + p]; }
  INLINE Vec<R> alpha(int p) const { return job_.premultiplied ? value(colours_, p) : splat(R(1)); }
  static INLINE Vec<R> tame(Vec<R> x) { return zero_unless(is_finite(x), x); }

  INLINE void pass_through(int p) {
    const Vec<R> a = weighted(alpha(p), cover_[p] * opacity_);
    alpha_sum_[p] += through_[p] * a, through_[p] *= 1 - a;
  }

  // Reads a whole tile, with zeros past the canvas's edges.
  void read_whole(const Array& array, int64_t first, int count, Block<R>& block) const {
    if (pile_.tile.width * pile_.tile.rows < kWhole.width * kWhole.rows) block = {};
    block.read(array, pile_.tile, first, count);
  }

  void read_gradient() {
    Block<R> block;
    for_each_channel_group(job_.canvas.size[1], [&](int64_t first, int count) {
      read_whole(job_.grad, first, count, block);
      std::memcpy(&channel(first, 0), block.at, count * sizeof block.at[0]);
    });
  }

  // Prefetches a tile, whose rows are too short for the hardware prefetcher.
  void fetch_early(const Array& array) const {
    constexpr int kLine = 64;
    const int64_t size = size_of(array.type),
                  length = min<int64_t>(pile_.tile.width * array.stride[3] * size, 8 * kLine);
    for (int64_t c = 0; c < (array.stride[1] == 1 ? 1 : min<int64_t>(array.size[1], kChannels));
         ++c) {
      const auto corner = address_of(array.data) + pile_.tile.offset(array, c) * size;
      for (int y = 0; y < pile_.tile.rows; ++y) {
        for (int x = 0; x < length; x += kLine) prefetch(corner + y * array.stride[2] * size + x);
      }
    }
  }

  void find_cover(int64_t n, Coverage<R, 2>& coverage, bool with_slopes) {
    using Part = typename Coverage<R, 2>::Part;
    const auto& layer = layers_.all[n];
    coverage.is_hard = job_.mode == Mode::nearest && !job_.antialias;
    const Part part = coverage.measure(kWhole, with_slopes);
    PacketSet covered;
    for (int p = 0; p < kPackets; ++p) {
      const Vec<R> x = lane_numbers<R>() + R(p % kPerRow * kLanes<R>), y = splat(R(p / kPerRow));
      const Ints<R> in_box = (x >= layer.box[0][0]) & (x <= layer.box[0][1]) &
                             (y >= layer.box[1][0]) & (y <= layer.box[1][1]);
      cover_[p] =
          zero_unless(in_box, part == Part::some ? coverage.at[p] : splat(R(part == Part::all)));
      covered.add(p, any(cover_[p] > 0));
    }
    covered_ = covered, opacity_ = job_.opacity ? *job_.opacity.item<R>(layer.item) : 1;
  }

  void read_layer(int64_t n) {
    Coverage<R, 2> coverage(layers_.warp, layers_.all[n].matrix, true);
    find_cover(n, coverage, false);
    SampleJob warp = layers_.warp_of(n);
    warp.wanted = covered_.bits, warp.out = layers_.tiles(&values_[0]);
    warp.forward<kThisSet, R>({});
  }

  // The result's colour is the patches' times `of_patches_`, plus the canvas's times `of_canvas_`.
  void find_factors() {
    Block<R> block;
    if (translucent_) read_whole(job_.canvas, colours_, 1, block);
    for (int p = 0; p < kPackets; ++p) {
      of_patches_[p] = splat(R(1)), of_canvas_[p] = through_[p];
      if (!translucent_) continue;
      canvas_alpha_[p] = block.at[0][p] / opaque_;
      const Vec<R> under = canvas_alpha_[p] * through_[p], total = alpha_sum_[p] + under;
      of_patches_[p] = zero_unless(total > R(CLEAR), 1 / total);
      of_canvas_[p] = total > R(CLEAR) ? under / total : splat(R(1));
    }
  }

  // Writes the canvas's gradient, and sets `on_under` to the derivative by `through_`.
  void pull_to_canvas(const Packets<R>& on_patches, Packets<R>& on_under) const {
    Block<R> block;
    for (Vec<R>& sum : on_under) sum = Vec<R>{};
    for_each_channel_group(colours_, [&](int64_t first, int count) {
      read_whole(job_.canvas, first, count, block);
      for (int c = 0; c < count; ++c) {
        for (int p = 0; p < kPackets; ++p) {
          on_under[p] += channel(first + c, p) * tame(block.at[c][p]);
          block.at[c][p] = channel(first + c, p) * of_canvas_[p];
        }
      }
      if (job_.grad_canvas) block.write(job_.grad_canvas, pile_.tile, first, count);
    });
    if (!translucent_) return;
    for (int p = 0; p < kPackets; ++p) {
      const Vec<R> g = channel(colours_, p), own = canvas_alpha_[p], over = of_patches_[p];
      block.at[0][p] =
          through_[p] * (g + over * (over * (alpha_sum_[p] * on_under[p] - on_patches[p])));
      on_under[p] = over * (over * ((1 - own) * on_patches[p] + own * on_under[p])) + g * (own - 1);
    }
    if (job_.grad_canvas) block.write(job_.grad_canvas, pile_.tile, colours_, 1);
  }

  // Finds one layer's gradients. Layers go from the bottom up, so that `on_under` always belongs to
  // what lies under this one. A layer's opacity adds its own colour and removes what is under it.
  void pull_to_layer(const Seen& seen, Packets<R>& on_under, const LayerGradients<R>& found) {
    const int64_t n = seen.number;
    Coverage<R, 2> coverage(layers_.warp, layers_.all[n].matrix, true);
    find_cover(n, coverage, true);
    Vec<R>* of_values = job_.grad_patch
                            ? &found.pixels[found.slot_of[n] * job_.patch.size[1] * kPackets]
                            : &values_[0];
    Packets<R> of_cover;
    Vec<R> of_opacity{};
    for (int p = 0; p < kPackets; ++p) {
      const Vec<R> weight = cover_[p] * opacity_, share = seen.through[p] * weight;
      const Vec<R> gain = of_patches_[p] * seen.on_colour[p] - on_under[p] * seen.alpha[p];
      for (int64_t c = 0; c < colours_; ++c)
        of_values[c * kPackets + p] = weighted(channel(c, p), share * of_patches_[p]);
      if (job_.premultiplied) of_values[colours_ * kPackets + p] = weighted(-on_under[p], share);
      of_cover[p] = zero_unless(cover_[p] > 0, seen.through[p] * gain * opacity_);
      of_opacity += weighted(gain, seen.through[p] * cover_[p]);
      on_under[p] += weighted(gain, weight);
    }
    found.opacity[n] = sum_of_lanes(of_opacity);
    if (!job_.grad_mapping) return;
    SampleJob warp = layers_.warp_of(n);
    warp.wanted = covered_.bits, warp.grad = layers_.tiles(of_values);
    warp.grad_mapping = {{&found.matrix[n], Type::f64, 3, {1, 3, 3}, {9, 3, 1}}};
    warp.map_gradient<kThisSet, R>({});
    coverage.add_matrix_gradient(kWhole, [&](int p) { return of_cover[p]; }, found.matrix[n]);
  }
};

template <class R>
void add_up(const PasteJob& job, const Layers<R>& layers, const LayerGradients<R>& found) {
  for (int64_t item = 0, n = 0; item < job.mapping.size[0]; ++item) {
    Matrix<3> matrix = {};
    double opacity = 0;
    for (; n < int64_t(layers.all.size()) && layers.all[n].item == item; ++n) {
      opacity += found.opacity[n];
      for (int r = 0; r < 3; ++r) {
        const double* row = found.matrix[n].at[r];
        for (int c = 0; c < 3; ++c)
          matrix.at[r][c] += row[c] + (c < 2 ? row[2] * layers.all[n].shift[c] : 0);
      }
    }
    if (job.grad_mapping) store_matrix(job.grad_mapping, item, matrix);
    if (job.grad_opacity) *job.grad_opacity.item<R>(item) = R(opacity);
  }
}

// Runs the backward pass of as many piles as there are slots for. Returns the next pile.
template <class R>
int64_t pull_wave(const PasteJob& job, const Layers<R>& layers, const LayerGradients<R>& found,
                  int64_t first, Threads threads) {
  struct Member {  // This type is local, so that no other instruction set shares its code.
    int64_t number;
  };
  std::vector<Member> members;
  int64_t end = first, count = 0;
  for (; end < int64_t(layers.piles.size()) && count + layers.piles[end].count <= found.slots;
       ++end) {
    count += layers.piles[end].count;
    for (int64_t n = layers.piles[end].top; job.grad_patch && n >= 0; n = layers.all[n].below) {
      members.push_back({n});
    }
  }
  std::sort(members.begin(), members.end(), [](Member a, Member b) { return a.number < b.number; });
  std::vector<typename Layers<R>::Layer> wave;
  for (const Member& member : members) {
    found.slot_of[member.number] = int64_t(wave.size());
    wave.push_back(layers.all[member.number]);
  }
  run_tasks(
      threads, end - first, work_of(layers.warp, layers.tiles(nullptr, count)) * 2,
      [&](int64_t n) { Stack<R>(job, layers, layers.piles[first + n], threads).backward(found); });
  if (!job.grad_patch) return end;
  SampleJob warp = wave.empty() ? layers.warp : layers.warp_of(wave);
  warp.grad = layers.tiles(&found.pixels[0], count), warp.grad_image = job.grad_patch;
  warp.accumulates = first > 0;
  warp.image_gradient<kThisSet, R>(threads);
  return end;
}

template <class R>
void paste_all(const PasteJob& job, Threads threads) {
  Layers<R> layers(job);
  const int64_t count = int64_t(layers.all.size()), piles = int64_t(layers.piles.size());
  const int64_t work = work_of(layers.warp, layers.tiles(nullptr, count)) * 2;
  const Pyramid<kThisSet> pyramid(layers.warp, layers.tiles(nullptr, job.antialias ? count : 0),
                                  threads, false);
  layers.warp.levels = &pyramid.levels;
  if (!job.grad) {
    return run_tasks(threads, piles, work,
                     [&](int64_t n) { Stack<R>(job, layers, layers.piles[n], threads).forward(); });
  }
  const LayerGradients<R> found(job, layers);
  int64_t first = 0;
  do {
    first = pull_wave(job, layers, found, first, threads);
  } while (first < piles && !threads.must_stop());
  add_up(job, layers, found);
}

}  // namespace

template <InstructionSet>
void PasteJob::run(Threads threads) const {
  fill.type == Type::f64 ? paste_all<double>(*this, threads) : paste_all<float>(*this, threads);
}
template void PasteJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
