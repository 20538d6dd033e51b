// The sums over a template's pixels that `refine` and `assess` start from.
#pragma once

#include "align/residuals.h"

namespace torchpersp {
namespace {

// The sums of one step. Matrices of a homography's size are flattened, so E is (D + 1)^2.
template <int D, int E = (D + 1) * (D + 1)>
struct StepSums {
  Matrix<E> normal;
  double pull[E], misfit;

  double trace() const {
    double sum = 0;
    for (int e = 0; e < E; ++e) sum += normal.at[e][e];
    return sum;
  }
  double ridge() const { return RIDGE_OF_MISFIT * misfit + RIDGE_OF_TRACE * trace() + TINY; }
};

// The distinct entries of a normal matrix: each entry of j j^T times each entry of p p^T.
template <class T, int D>
struct NormalMoments {
  static constexpr int kSide = kTriangle<D + 1>;
  T at[kSide][kSide];

  // Adds a stretch. slopes(p, n) is entry n of the triangle of a packet's weighted products of
  // slopes.
  template <class R, class Slopes>
  INLINE void add(const Stretch<R, D>& stretch, Slopes slopes) {
    T jj[kStretch][kSide];
    for (int p = 0; p < stretch.count; ++p) {
      const T* point = stretch.packets[p].point;
      T own[kTriangle<D>], corner{};
      UNROLL for (int n = 0; n < kTriangle<D>; ++n) jj[p][n] = own[n] = slopes(p, n);
      UNROLL for (int a = 0; a < D; ++a) {
        T last{};
        UNROLL for (int b = 0; b < D; ++b) last = fma(-point[b], own[triangle_place(a, b)], last);
        jj[p][triangle_place(a, D)] = last, corner = fma(-point[a], last, corner);
      }
      jj[p][kSide - 1] = corner;
    }
    for (int a = 0; a <= D; ++a) {
      for (int b = 0; b <= a; ++b) {
        T sums[kSide] = {};
        for (int p = 0; p < stretch.count; ++p) {
          const T pp = stretch.packets[p].point[a] * stretch.packets[p].point[b];
          UNROLL for (int n = 0; n < kSide; ++n) sums[n] = fma(pp, jj[p][n], sums[n]);
        }
        UNROLL for (int n = 0; n < kSide; ++n) at[triangle_place(a, b)][n] += sums[n];
      }
    }
  }

  Matrix<(D + 1) * (D + 1)> matrix() const {
    constexpr int N = D + 1;
    Matrix<N * N> m;
    for (int e = 0; e < N * N; ++e) {
      for (int f = 0; f < N * N; ++f)
        m.at[e][f] = at[triangle_place(e % N, f % N)][triangle_place(e / N, f / N)];
    }
    return m;
  }
};

// A step fills `normal` and `pull`, which is J^T r. The assessment fills `normal` and `meat`, the
// outer and middle factors of the sandwich covariance.
template <class T, int D>
struct PixelSums {
  static constexpr int kCount =
      2 * NormalMoments<T, D>::kSide * NormalMoments<T, D>::kSide + (D + 1) * (D + 1) + 2;
  NormalMoments<T, D> normal, meat;
  T pull[(D + 1) * (D + 1)], misfit, weight;

  T* all() { return reinterpret_cast<T*>(this); }
};

// The factor for noise that neighbours share, as `_sharing` in reference/assess.py.
template <class R, int D>
INLINE Vec<R> sharing_of(const Stretch<R, D>& stretch, const MappedPacket<R, D>& packet) {
  Vec<R> product = splat(R(1));
  for (int a = 0; a < D; ++a) {
    Vec<R> square{};
    for (int b = 0; b < D; ++b) {
      const double tilt = stretch.homography.at[D][b],
                   at_centre = stretch.homography.at[a][b] - stretch.centre[a] * tilt;
      const Vec<R> slope =
          (R(at_centre) - packet.arm[a] * R(tilt)) * packet.over_w * R(2.0 / stretch.side(b));
      square += slope * slope;
    }
    const Vec<R> spacing = sqrt(square), f = packet.fraction[a], own = f * f + (1 - f) * (1 - f);
    const Vec<R> shared =
        (1 - f) * max(1 + f - spacing, Vec<R>{}) + f * max(2 - f - spacing, Vec<R>{});
    product *= (spacing < 1 ? 1 / spacing : own + shared) / own;
  }
  return zero_unless(packet.live, product);
}

// One packet's sums over the channels.
template <class R, int D, bool kHuber, bool kStep>
struct ChannelSums {
  Vec<R> normal[kTriangle<D>], meat[kStep ? 1 : kTriangle<D>], pull[D], misfit, count;

  // This copies a vector at a time, so that the compiler keeps the copy in registers.
  INLINE void set(const ChannelSums& other) {
    UNROLL for (int n = 0; n < kTriangle<D>; ++n) {
      normal[n] = other.normal[n];
      if constexpr (!kStep) meat[n] = other.meat[n];
    }
    UNROLL for (int a = 0; a < (kStep ? D : 0); ++a) pull[a] = other.pull[a];
    misfit = other.misfit;
    if (!kStep) count = other.count;
  }

  template <bool kInner>
  __attribute__((noinline)) void add_channels(const Stretch<R, D>& stretch, int p, const R* plane,
                                              int64_t plane_step, int channels,
                                              const Vec<R> (*seen)[1]) {
    ChannelSums own;
    own.set(*this);
    for (int c = 0; c < channels; ++c, plane += plane_step) {
      own.add(stretch.template residual<kHuber, kInner>(stretch.packets[p], plane, seen[c][0]));
    }
    set(own);
  }

  INLINE void add(const Residual<R, D>& r) {
    UNROLL for (int a = 0; a < D; ++a) {
      const Vec<R> weighed = !kHuber ? r.slope[a]
                             : kStep ? r.share * r.slope[a]
                                     : zero_unless(r.clipped == r.value, r.slope[a]);
      const Vec<R> noisy = r.clipped * r.clipped * r.slope[a];
      UNROLL for (int b = 0; b <= a; ++b) {
        const int n = triangle_place(a, b);
        normal[n] = fma(weighed, r.slope[b], normal[n]);
        if constexpr (!kStep) meat[n] = fma(noisy, r.slope[b], meat[n]);
      }
      if (kStep) pull[a] = fma(r.clipped, r.slope[a], pull[a]);
    }
    misfit = kHuber ? misfit + r.misfit() : fma(r.value, r.value, misfit);
    if (!kStep) count += zero_unless(r.counts, splat(R(1)));
  }
};

template <class R, int D, bool kHuber, bool kStep>
void add_stretch(const Stretch<R, D>& stretch, int64_t channels, PixelSums<Vec<R>, D>& total) {
  ChannelSums<R, D, kHuber, kStep> sums[kStretch];
  for (int p = 0; p < stretch.count; ++p) sums[p].set(ChannelSums<R, D, kHuber, kStep>{});
  for (int64_t channel = 0; channel < channels; channel += kTogether) {
    const int count = int(min<int64_t>(kTogether, channels - channel));
    Vec<R> seen[kStretch][kTogether][1];
    stretch.read(channel, count, seen);
    const R* planes = stretch.template_plane(channel);
    const int64_t plane_step = count > 1 ? stretch.template_plane(channel + 1) - planes : 0;
    for (int p = 0; p < stretch.count; ++p) {
      if (stretch.packets[p].is_inner) {
        sums[p].template add_channels<true>(stretch, p, planes, plane_step, count, seen[p]);
      } else {
        sums[p].template add_channels<false>(stretch, p, planes, plane_step, count, seen[p]);
      }
    }
  }
  total.normal.add(stretch, [&](int p, int n) INLINE_LAMBDA {
    return weighted(sums[p].normal[n], stretch.packets[p].weight);
  });
  Vec<R> misfit{}, weight{}, pull[(D + 1) * (D + 1)] = {}, factors[kStretch];
  for (int p = 0; p < stretch.count; ++p) {
    const MappedPacket<R, D>& packet = stretch.packets[p];
    misfit += weighted(sums[p].misfit, packet.weight);
    if constexpr (kStep) {
      Vec<R> j[D + 1] = {};
      UNROLL for (int a = 0; a < D; ++a) {
        j[a] = weighted(sums[p].pull[a], packet.weight), j[D] = fma(-packet.point[a], j[a], j[D]);
      }
      UNROLL for (int e = 0; e < (D + 1) * (D + 1); ++e) pull[e] =
          fma(j[e / (D + 1)], packet.point[e % (D + 1)], pull[e]);
    } else {
      factors[p] = packet.weight * packet.weight * sharing_of(stretch, packet);
      weight += sums[p].count * packet.weight;
    }
  }
  total.misfit += misfit, total.weight += weight;
  if constexpr (kStep) {
    UNROLL for (int e = 0; e < (D + 1) * (D + 1); ++e) total.pull[e] += pull[e];
  } else {
    total.meat.add(
        stretch, [&](int p, int n) INLINE_LAMBDA { return weighted(sums[p].meat[n], factors[p]); });
  }
}

// Calls finish(item, its PixelSums<double, D>) for each item.
template <class R, int D, bool kHuber, bool kStep, class Finish>
void sum_residuals(const ImagePairs& job, Threads threads, Finish finish) {
  constexpr int64_t kTaskPixels = 1024, kCount = PixelSums<double, D>::kCount;
  int64_t pixels = 1;
  for (int a = 0; a < D; ++a) pixels *= job.templates.size[2 + a];
  const int64_t items = job.templates.size[0],
                per_item = min<int64_t>(ceil_div(pixels, kTaskPixels), 64);
  Scratch<PixelSums<double, D>> partial(items * per_item);
  run_tasks(threads, items * per_item, work_of_pairs(job), [&](int64_t task) {
    Stretch<R, D> stretch(job, task / per_item);
    const int64_t share = ceil_div(ceil_div(pixels, kTaskPixels), per_item) * kTaskPixels;
    const int64_t end = min(pixels, (task % per_item + 1) * share);
    for (int64_t start = task % per_item * share; start < end; start += kTaskPixels) {
      PixelSums<Vec<R>, D> sums = {};
      for (int64_t first = start; first < min(end, start + kTaskPixels);
           first += kStretch * kLanes<R>) {
        stretch.locate(first);
        add_stretch<R, D, kHuber, kStep>(stretch, job.templates.size[1], sums);
      }
      for (int n = 0; n < kCount; ++n) partial[task].all()[n] += sum_of_lanes(sums.all()[n]);
    }
  });
  run_tasks(threads, items, items * kCount * 20 * (D - 1), [&](int64_t item) {
    PixelSums<double, D> total = {};
    for (int64_t task = item * per_item; task < (item + 1) * per_item; ++task) {
      for (int n = 0; n < kCount; ++n) total.all()[n] += partial[task].all()[n];
    }
    finish(item, total);
  });
}

// An item's basis, with a matrix in each of its first `count` rows.
template <int E>
struct StepBasis {
  Matrix<E> rows = {};
  double squares[E] = {};
  int count;

  StepBasis(const Array& basis, int64_t item) : count(int(basis.size[1])) {
    for (int k = 0; k < count; ++k) {
      for (int e = 0; e < E; ++e) {
        rows.at[k][e] = basis.item<double>(item)[k * basis.stride[1] + e * basis.stride[2]];
        squares[k] += rows.at[k][e] * rows.at[k][e];
      }
    }
  }

  Matrix<E> reduced(const Matrix<E>& m) const {
    return product(product(rows, m), transposed(rows));
  }
  Matrix<E> spread(const Matrix<E>& m) const { return product(product(transposed(rows), m), rows); }
};

// The homogeneous coordinates of the template's vertex number `corner`.
template <int D>
void template_corner(int corner, double (&point)[D + 1]) {
  const int bits = corner ^ (corner >> 1 & 1);
  for (int a = 0; a <= D; ++a) point[a] = a == D || (bits >> a & 1) ? 1 : -1;
}

template <int N>
void apply_matrix(const Matrix<N>& m, const double* vector, double* result) {
  for (int r = 0; r < N; ++r) {
    result[r] = 0;
    for (int c = 0; c < N; ++c) result[r] += m.at[r][c] * vector[c];
  }
}

}  // namespace
}  // namespace torchpersp
