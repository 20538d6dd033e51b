// Weighted pairs of points, and their normalisation. reference/fit.py has the mathematics.
#pragma once

#include "core/matrix.h"

namespace torchpersp {
namespace {

// The sets of points that `Pairs` holds. The last is a copy of the second, to whiten.
enum Side { kSrc, kDst, kWhiteDst };

// Weighted pairs, laid out in vectors. Matrices here are homogeneous, and act on columns.
template <int D>
class Pairs {
 public:
  using Square = Matrix<D + 1>;
  struct Packet {
    Doubles at[3][D], weight;
  };
  double total = 0;     // the sum of the weights as given
  double centre[2][D];  // the centroids that `finish` subtracted
  double rounding[2];   // each side's rounding error, over the epsilon of its dtype
  int64_t count = 0;

  explicit Pairs(int64_t most) : packets_(ceil_div(most, kWidth)) {}

  void clear() { count = 0, total = 0; }
  INLINE void add(const double* src, const double* dst, double weight) {
    Packet& packet = packets_[count / kWidth];
    const int lane = int(count++ % kWidth);
    UNROLL for (int a = 0; a < D; ++a) packet.at[kSrc][a][lane] = src[a],
                                       packet.at[kDst][a][lane] = dst[a];
    packet.weight[lane] = weight, total += weight;
  }

  Packet* begin() const { return &packets_[0]; }
  Packet* end() const { return begin() + ceil_div(count, kWidth); }

  // Makes the weights add up to 1, and centres both sides. There must be a pair.
  void finish() {
    Packet& last = end()[-1];
    for (int l = int(count % kWidth); l % kWidth; ++l) {
      for (int e = 0; e < 2 * D; ++e) last.at[e / D][e % D][l] = last.at[e / D][e % D][0];
      last.weight[l] = 0;
    }
    for (Packet& p : *this) p.weight /= total;
    for (int side : {kSrc, kDst}) {
      Doubles largest{};
      for (int a = 0; a < D; ++a) {
        const double anchor = begin()->at[side][a][0];
        Doubles sum{};
        for (const Packet& p : *this) sum = fma(p.weight, p.at[side][a] - anchor, sum);
        const double offset = sum_of_lanes(sum);
        centre[side][a] = anchor + offset;
        for (Packet& p : *this) {
          const Doubles centred = p.at[side][a] - anchor - offset;
          largest = max(abs(p.at[side][a]) + 16 * abs(centred), largest);
          p.at[side][a] = centred;
          if (side == kDst) p.at[kWhiteDst][a] = centred;
        }
      }
      rounding[side] = most_of_lanes(largest);
    }
  }

  // The mean of the first side's points times the second's, transposed.
  Square moments(Side rows, Side columns) const {
    Doubles sums[D][D] = {};
    for (const Packet& p : *this) {
      UNROLL for (int e = 0; e < D * D; ++e) {
        sums[e / D][e % D] =
            fma(p.weight * p.at[rows][e / D], p.at[columns][e % D], sums[e / D][e % D]);
      }
    }
    Square result = {};
    for (int e = 0; e < D * D; ++e) result.at[e / D][e % D] = sum_of_lanes(sums[e / D][e % D]);
    return result;
  }

  void transform(Side side, const Square& m) {
    for (Packet& p : *this) {
      Doubles moved[D] = {};
      UNROLL for (int e = 0; e < D * D; ++e) moved[e / D] += m.at[e / D][e % D] * p.at[side][e % D];
      UNROLL for (int a = 0; a < D; ++a) p.at[side][a] = moved[a];
    }
  }

  // Makes a side's covariance the identity, and returns the triangular matrix that did so.
  Square whiten(Side side) {
    Square whole = identity<D + 1>();
    // The second round recovers the digits of a thin set.
    for (int round = 0; round < 2; ++round) {
      const Square given = moments(side, side);
      Square covariance = given, both = identity<D + 1>();
      for (int i = 0; i < D; ++i) {
        const double pivot = max(covariance.at[i][i], kEpsilon<double> * given.at[i][i]);
        Square step = identity<D + 1>();
        step.at[i][i] = 1 / std::sqrt(pivot);
        for (int j = i + 1; j < D; ++j) step.at[j][i] = -covariance.at[j][i] / pivot;
        covariance = product(product(step, covariance), transposed(step)),
        both = product(step, both);
      }
      transform(side, both), whole = product(both, whole);
    }
    return whole;
  }

 private:
  static constexpr int kWidth = kLanes<double>;
  Scratch<Packet> packets_;
};

template <int N>
double trace(const Matrix<N>& m) {
  return inner(m, identity<N>());
}

template <int N>
double largest_on_diagonal(const Matrix<N>& m, int count) {
  double most = 0;
  for (int i = 0; i < count; ++i)
    most = std::isnan(m.at[i][i]) ? kInfinity<double> : max(most, std::abs(m.at[i][i]));
  return most;
}

// Normalises pairs for a kind of motion, and converts matrices to and from the normalised form.
template <int D>
struct Normaliser {
  using Square = Matrix<D + 1>;
  Square whitening = identity<D + 1>();
  double spread = 1;  // the factor that the destination was divided by
  Square before, after;

  Normaliser(Pairs<D>& pairs, Motion motion) {
    pairs.finish();
    if (motion <= Motion::affine) whitening = pairs.whiten(kSrc);
    after = before = identity<D + 1>();
    if (motion == Motion::perspective) {
      spread = std::sqrt(trace(pairs.moments(kDst, kDst)));
      pairs.transform(kDst, plus(Square{}, after, 1 / spread));
    }
    for (int a = 0; a < D; ++a) {
      before.at[a][D] = -pairs.centre[kSrc][a];
      after.at[a][a] = spread, after.at[a][D] = pairs.centre[kDst][a];
    }
  }

  Square restored(const Square& m) const {
    return product(after, product(product(m, whitening), before));
  }
};

}  // namespace
}  // namespace torchpersp
