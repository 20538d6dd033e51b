// Small grey images, and the filters of reference/features.py.
#pragma once

#include "core/matrix.h"

namespace torchpersp {
namespace {

// A grey image whose rows are whole pairs of vectors, with padding on both sides that stays zero.
class Plane {
 public:
  static constexpr int kStep = kLanes<float>, kMargin = 24;
  const int height, width, padded;

  Plane(int64_t height, int64_t width)
      : height(int(height)),
        width(int(width)),
        padded(int(ceil_div(width, 2 * kStep)) * 2 * kStep),
        data_(height * (padded + kMargin) + kMargin) {}

  float* row(int y) const { return &data_[int64_t(y) * (padded + kMargin) + kMargin]; }
  INLINE Floats at(int y, int x) const { return load<Floats>(row(y) + x); }

  // Sets each vector to value(y, x). That may read this plane, but only at (y, x).
  template <class Value>
  INLINE void set(Value value) {
    for (int y = 0; y < height; ++y) {
      for (int x = 0; x < width; x += kStep) store(row(y) + x, zero_unless(exists(x), value(y, x)));
    }
  }
  // The sum of value(y, x) over the pixels.
  template <class Value>
  INLINE double total(Value value) const {
    Floats sum{};
    for (int y = 0; y < height; ++y) {
      Floats in_row{};
      for (int x = 0; x < width; x += kStep) in_row += zero_unless(exists(x), value(y, x));
      sum += in_row;
    }
    return sum_of_lanes(sum);
  }

  // These two copy from and to one item of an array (K, h, w).
  void read(const Array& array, int64_t item) {
    for (int y = 0; y < height; ++y) {
      const float* from = array.item<float>(item) + y * array.stride[1];
      if (array.stride[2] == 1) std::memcpy(row(y), from, width * sizeof(float));
      for (int x = 0; array.stride[2] != 1 && x < width; ++x) row(y)[x] = from[x * array.stride[2]];
    }
  }
  void write(const Array& array, int64_t item) const {
    for (int y = 0; y < height; ++y) {
      std::memcpy(array.item<float>(item) + y * array.stride[1], row(y), width * sizeof(float));
    }
  }

 private:
  Scratch<float> data_;

  INLINE Ints32 exists(int x) const { return lane_numbers<float>() < float(width - x); }
};

// A Gaussian blur that is renormalised at the edges, for planes of one size.
class Blur {
 public:
  Blur(const Plane& like, double sigma)
      : radius_(min(int(std::ceil(GAUSSIAN_REACH * sigma)) - 1, Plane::kMargin)),
        across_(like.padded),
        down_(like.height),
        between_(like.height, like.width) {
    for (int k = 0; k <= radius_; ++k) taps_[k] = float(std::exp(-k * k / (2 * sigma * sigma)));
    for (int x = 0; x < like.width; ++x) across_[x] = share(x, like.width);
    for (int y = 0; y < like.height; ++y) down_[y] = share(y, like.height);
  }

  // `out` may be `in`.
  void operator()(const Plane& in, Plane& out) {
    constexpr int kStep = Plane::kStep;
    for (int y = 0; y < in.height; ++y) {
      for (int x = 0; x < in.padded; x += 2 * kStep) {
        Floats sums[] = {in.at(y, x), in.at(y, x + kStep)};
        for (int k = 1; k <= radius_; ++k) {
          UNROLL for (int n = 0; n < 2; ++n) {
            sums[n] = fma(splat(taps_[k]),
                          in.at(y, x + n * kStep - k) + in.at(y, x + n * kStep + k), sums[n]);
          }
        }
        UNROLL for (int n = 0; n < 2; ++n) {
          store(between_.row(y) + x + n * kStep, sums[n] * load<Floats>(&across_[x + n * kStep]));
        }
      }
    }
    for (int y = 0; y < in.height; ++y) {
      const int both = min(radius_, min(y, in.height - 1 - y)),
                side = y > in.height - 1 - y ? -1 : 1;
      const int either = min(radius_, max(y, in.height - 1 - y));
      for (int x = 0; x < in.padded; x += 2 * kStep) {
        Floats sums[] = {between_.at(y, x), between_.at(y, x + kStep)};
        for (int k = 1; k <= either; ++k) {
          UNROLL for (int n = 0; n < 2; ++n) {
            const Floats one = between_.at(y + side * k, x + n * kStep);
            sums[n] =
                fma(splat(taps_[k]),
                    k <= both ? one + between_.at(y - side * k, x + n * kStep) : one, sums[n]);
          }
        }
        UNROLL for (int n = 0; n < 2; ++n) store(out.row(y) + x + n * kStep, sums[n] * down_[y]);
      }
    }
  }

 private:
  int radius_;
  float taps_[Plane::kMargin + 1];
  Scratch<float> across_, down_;  // one over the sum of the taps inside the plane; 0 past its width
  Plane between_;

  float share(int place, int side) const {
    float sum = 0;
    for (int k = max(-radius_, -place); k <= min(radius_, side - 1 - place); ++k)
      sum += taps_[std::abs(k)];
    return 1 / sum;
  }
};

// A blur with fixed weights for the pixels, or with none.
class WeightedBlur {
 public:
  WeightedBlur(const Plane& like, double sigma, const Plane* weights)
      : blur_(like, sigma), weights_(weights), totals_(weights ? like.height : 0, like.width) {
    if (weights) blur_(*weights, totals_);
  }

  void operator()(const Plane& in, Plane& out) {
    if (!weights_) return blur_(in, out);
    out.set([&](int y, int x) { return in.at(y, x) * weights_->at(y, x); });
    blur_(out, out);
    out.set([&](int y, int x) { return out.at(y, x) / (totals_.at(y, x) + float(TINY)); });
  }

 private:
  Blur blur_;
  const Plane* weights_;
  Plane totals_;
};

class LocalContrast {
 public:
  LocalContrast(const Plane& like, const Plane* weights)
      : fine_(like, NOISE, weights),
        coarse_(like, LIGHTING, weights),
        other_(like.height, like.width) {}

  void operator()(Plane& image) {
    coarse_(image, other_);
    fine_(image, image);
    image.set([&](int y, int x) { return image.at(y, x) - other_.at(y, x); });
    other_.set([&](int y, int x) { return image.at(y, x) * image.at(y, x); });
    coarse_(other_, other_);
    const double energy = other_.total([&](int y, int x) { return other_.at(y, x); });
    const float floor = float(CONTRAST_FLOOR * energy / image.height / image.width + TINY);
    image.set([&](int y, int x) { return image.at(y, x) / sqrt(other_.at(y, x) + floor); });
  }

 private:
  WeightedBlur fine_, coarse_;
  Plane other_;
};

}  // namespace
}  // namespace torchpersp
