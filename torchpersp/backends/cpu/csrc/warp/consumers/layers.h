// Cuts pasted patches into layers: the part of one patch that lies on one tile of a canvas. Each
// layer is an item of a warp, whose kernels read the patch and give its gradients.
#pragma once

#include <vector>

#include "warp/maps/coverage.h"

namespace torchpersp {
namespace {

template <class R>
class Layers {
 public:
  static constexpr int kWidth = 32, kPerRow = kWidth / kLanes<R>, kRows = kPackets / kPerRow;

  struct Layer {
    Matrix<3> matrix;  // from the tile's pixels to the patch's
    double shift[2];   // the offset of the tile's corner from the quad's first vertex
    R box[2][2];       // along each axis, the first and last pixel of the tile that may be covered
    int64_t item, source;
    int64_t below;  // the next layer down on this tile, or -1
  };
  struct Pile {
    Tile<2> tile;
    int64_t top, count;
  };
  std::vector<Layer> all;  // in the order of the items
  std::vector<Pile> piles;
  SampleJob warp;  // the warp of all the layers, with no output

  explicit Layers(const PasteJob& job)
      : job_(job),
        across_(ceil_div(job.canvas.size[3], kWidth)),
        down_(ceil_div(job.canvas.size[2], kRows)),
        pile_of_(job.canvas.size[0] * down_ * across_) {
    warp.image = job.patch, warp.fill = job.fill,
    warp.extent = {{job.patch.size[3], job.patch.size[2]}};
    warp.padding = Padding::border, warp.clip = warp.wide_tiles = true,
    warp.antialias = job.antialias, warp.mode = job.mode;
    for (int64_t item = 0; item < job.mapping.size[0]; ++item) {
      if (is_set(job.valid, item)) cut(item);
    }
    if (!all.empty()) aim(warp, all.data(), int64_t(all.size()));
  }

  // The warp of one layer.
  SampleJob warp_of(int64_t n) const {
    SampleJob one = warp;
    aim(one, &all[n], 1);
    return one;
  }

  // The warp of some layers, which must outlive it.
  SampleJob warp_of(const std::vector<Layer>& some) const {
    SampleJob job = warp;
    aim(job, some.data(), int64_t(some.size()));
    return job;
  }

  // An array over `count` whole tiles of the patch's channels, which are stored packet by packet.
  Output tiles(Vec<R>* packets, int64_t count = 1) const {
    constexpr int64_t kPlane = kWidth * kRows;
    const int64_t channels = job_.patch.size[1];
    return {{packets,
             job_.fill.type,
             4,
             {count, channels, kRows, kWidth},
             {channels * kPlane, kPlane, kWidth, 1}}};
  }

 private:
  const PasteJob& job_;
  int64_t across_, down_;
  Scratch<int64_t> pile_of_;  // the number of each tile's pile of layers, counted from 1

  static void aim(SampleJob& job, const Layer* first, int64_t count) {
    constexpr int64_t kStep = sizeof(Layer) / sizeof(double);
    Layer& layer = const_cast<Layer&>(*first);
    job.mapping = {&layer.matrix, Type::f64, 3, {count, 3, 3}, {kStep, 3, 1}};
    job.index = {&layer.source, Type::i64, 1, {count}, {kStep}};
  }

  void cut(int64_t item) {
    const Array& quads = job_.quads;
    double origin[2], first[2], last[2];
    for (int a = 0; a < 2; ++a) {
      auto at = [&](int n) {
        return real_at(quads, item * quads.stride[0] + n * quads.stride[1] + a * quads.stride[2]);
      };
      origin[a] = first[a] = last[a] = at(0);
      for (int n = 1; n < 4; ++n) first[a] = min(at(n), first[a]), last[a] = max(at(n), last[a]);
      first[a] = max(0.0, std::ceil(first[a] - PASTE_MARGIN));
      last[a] = min(double(job_.canvas.size[3 - a] - 1), std::floor(last[a] + PASTE_MARGIN));
      if (!(first[a] <= last[a])) return;
    }
    const auto matrix = load_matrix<3>(job_.mapping, item);
    const Coverage<R, 2> coverage(warp, matrix, true);
    for (int64_t y = int64_t(first[1]) / kRows * kRows; y <= int64_t(last[1]); y += kRows) {
      double left = first[0] - origin[0], right = last[0] - origin[0];
      coverage.narrow_to_rows(double(y) - origin[1], double(y + kRows - 1) - origin[1], left,
                              right);
      if (!(left <= right)) continue;
      left = max(left + origin[0], first[0]), right = min(std::ceil(right + origin[0]), last[0]);
      for (int64_t x = int64_t(left) / kWidth * kWidth; x <= int64_t(right); x += kWidth) {
        Layer layer{matrix, {double(x) - origin[0], double(y) - origin[1]}};
        for (auto& row : layer.matrix.at)
          row[2] += row[0] * layer.shift[0] + row[1] * layer.shift[1];
        for (int a = 0; a < 2; ++a) {
          layer.box[a][0] = R(first[a] - double(a ? y : x)),
          layer.box[a][1] = R(last[a] - double(a ? y : x));
        }
        layer.item = item, layer.source = job_.source ? *job_.source.item<int64_t>(item) : item;
        lay(layer, x, y);
      }
    }
  }

  void lay(Layer layer, int64_t x, int64_t y) {
    const int64_t canvas = job_.index ? *job_.index.item<int64_t>(layer.item) : layer.item;
    int64_t& number = pile_of_[(canvas * down_ + y / kRows) * across_ + x / kWidth];
    if (!number) {
      const int width = int(min<int64_t>(kWidth, job_.canvas.size[3] - x));
      const int rows = int(min<int64_t>(kRows, job_.canvas.size[2] - y));
      piles.push_back({{canvas, {x, y}, width, rows, kPerRow}, -1, 0});
      number = int64_t(piles.size());
    }
    Pile& pile = piles[number - 1];
    layer.below = pile.top, pile.top = int64_t(all.size()), ++pile.count;
    all.push_back(layer);
  }
};

}  // namespace
}  // namespace torchpersp
