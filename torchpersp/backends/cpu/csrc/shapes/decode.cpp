// Parameters to vertices. reference/decode.py has the mathematics; the names here are the same.
#include "shapes/shaping.h"

namespace torchpersp {
namespace {

// Coordinate `axis` of the corner of [-1, 1]^D that a quad's or a cuboid's vertex stands for.
constexpr double corner(int vertex, int axis) {
  return (vertex ^ (vertex >> 1 & 1)) >> axis & 1 ? 1 : -1;
}

enum class Norm { each, euclidean, sum };

// Shortens x so that it is never longer than `bound`; with `sign` -1, undoes that.
template <Norm kNorm, int Count, class N, class Bound>
INLINE void squash(N* x, const Bound& bound, double sign = 1) {
  N norm{};
  for (int i = 0; i < Count; ++i) {
    norm += kNorm == Norm::sum    ? magnitude(x[i])
            : kNorm == Norm::each ? square(square(x[i]))
                                  : square(x[i]);
  }
  const N norm4 = kNorm == Norm::sum    ? square(square(norm))
                  : kNorm == Norm::each ? 1.0 / Count * norm
                                        : square(norm);
  const N inner = 1 + sign / square(square(bound)) * norm4;
  const double power = 1 / std::sqrt(std::sqrt(value_of(inner)));
  const N factor = chain(power, inner, -0.25 * power / value_of(inner));
  for (int i = 0; i < Count; ++i) x[i] = factor * x[i];
}

template <int D, class N>
struct Square {
  N at[D][D];

  // The adjugate: the inverse times the determinant.
  Square adjugate() const {
    if constexpr (D == 2) {
      return {{{at[1][1], -at[0][1]}, {-at[1][0], at[0][0]}}};
    } else {
      Square result;
      for (int r = 0; r < 3; ++r) {
        for (int c = 0; c < 3; ++c) {
          const int i = (c + 1) % 3, j = (c + 2) % 3, k = (r + 1) % 3, l = (r + 2) % 3;
          result.at[r][c] = at[i][k] * at[j][l] - at[i][l] * at[j][k];
        }
      }
      return result;
    }
  }
  Square inverse() const {
    Square result = adjugate();
    N determinant{};
    for (int i = 0; i < D; ++i) determinant += at[0][i] * result.at[i][0];
    const N over = 1 / determinant;
    for (int e = 0; e < D * D; ++e) result.at[e / D][e % D] = over * result.at[e / D][e % D];
    return result;
  }
  INLINE Square transposed() const {
    Square result;
    for (int e = 0; e < D * D; ++e) result.at[e / D][e % D] = at[e % D][e / D];
    return result;
  }
  // Sets `out` to the row vector x times this.
  INLINE void apply(const N* x, N* out) const {
    for (int c = 0; c < D; ++c) {
      out[c] = x[0] * at[0][c];
      for (int i = 1; i < D; ++i) out[c] += x[i] * at[i][c];
    }
  }
  Square operator*(const Square& right) const {
    Square result;
    for (int r = 0; r < D; ++r) right.apply(at[r], result.at[r]);
    return result;
  }
};

template <int D, class N>
struct Centred {
  static constexpr int kCount = 1 << D;
  N centre[D] = {}, points[kCount][D];
  Square<D, N> axes = {};

  explicit Centred(const N* vertices) {
    for (int a = 0; a < D; ++a) {
      for (int k = 0; k < kCount; ++k) {
        points[k][a] = vertices[k * D + a] - vertices[a];
        centre[a] += 1.0 / kCount * points[k][a];
        for (int i = 0; i < D; ++i) axes.at[i][a] += corner(k, i) / kCount * points[k][a];
      }
      for (int k = 0; k < kCount; ++k) points[k][a] = points[k][a] - centre[a];
      centre[a] += vertices[a];
    }
  }

  N radius() const {
    N sum{};
    for (int e = 0; e < kCount * D; ++e) sum += square(points[e / D][e % D]);
    return square_root(1.0 / kCount * sum);
  }

  void find_tilt(N (&tilt)[D]) const {
    constexpr int kNeighbours[] = {1, 3, 4}, kOpposite = D == 2 ? 2 : 6;
    Square<D, N> edges;
    N opposite[D], a[D], excess = -1, total = 1;
    for (int c = 0; c < D; ++c) {
      for (int i = 0; i < D; ++i) edges.at[i][c] = points[kNeighbours[i]][c] - points[0][c];
      opposite[c] = points[kOpposite][c] - points[0][c];
    }
    edges.inverse().apply(opposite, a);  // eq. 48
    for (int i = 0; i < D; ++i) excess += a[i];
    for (int i = 0; i < D; ++i) {
      tilt[i] = 0.5 * (double(D - 1) * a[i] / excess - 1);  // from eq. 55
      total += tilt[i];
    }
    for (int i = 0; i < D; ++i) tilt[i] = tilt[i] / total;
  }
};

template <int D>
struct Decoding {
  static constexpr int kD = D, kInputs = D * D + 2 * D, kPairs = D * (D - 1) / 2, kCount = 1 << D;

  bool admits(const double*) const { return true; }
  bool is_still(const double* params) const {
    bool still = true;
    for (int n = 0; n < kInputs; ++n) still &= params[n] == 0;
    return still;
  }

  template <class N>
  void operator()(const N* params, const N* base, N* vertices) const {
    N bounded[kInputs - kPairs];
    for (int n = kPairs; n < kInputs; ++n) {
      bounded[n - kPairs] = at_most(at_least(params[n], N(-SATURATED)), N(SATURATED));
    }
    N *shift = bounded, *logs = shift + D, *shear = logs + D, *tilt = shear + kPairs;
    const Centred<D, N> parts(base);
    const Square<D, N> root = stretch_root(logs, shear);
    Square<D, N> axes = root * (root.transposed() * parts.axes);
    turn(params, axes);
    add_base_tilt(parts, tilt);
    squash<Norm::euclidean, D>(shift, MOST_SHIFT);
    const N radius = parts.radius();
    place_canonical(tilt, axes, vertices);
    for (int a = 0; a < D; ++a) {
      const N centre = parts.centre[a] + radius * shift[a];
      for (int k = 0; k < kCount; ++k) vertices[k * D + a] += centre;
    }
  }

 private:
  template <class N>
  static Square<D, N> stretch_root(N* logs, N* shear) {
    N size{};
    for (int i = 0; i < D; ++i) size += 1.0 / D * logs[i];
    for (int i = 0; i < D; ++i) logs[i] = logs[i] - size;
    squash<Norm::each, 1>(&size, std::log(MOST_SIZE));
    squash<Norm::each, D>(logs, std::log(MOST_ASPECT));
    squash<Norm::euclidean, kPairs>(shear, MOST_SHEAR);
    Square<D, N> root = {};
    for (int r = 0; r < D; ++r) {
      root.at[r][r] = exponential(0.5 * (size + logs[r]));
      for (int c = 0; c < r; ++c) root.at[r][c] = root.at[r][r] * *shear++;
    }
    return root;
  }

  template <class N>
  static void turn(const N* angle, Square<D, N>& axes) {
    for (int j = 0; j < D; ++j) {
      for (int i = 0; i < j; ++i, ++angle) {
        const double c = std::cos(value_of(*angle)), s = std::sin(value_of(*angle));
        const N cos = chain(c, *angle, -s), sin = chain(s, *angle, c);
        for (N* row : axes.at) {
          const N first = row[i];
          row[i] = cos * first - sin * row[j];
          row[j] = sin * first + cos * row[j];
        }
      }
    }
  }

  template <class N>
  static void add_base_tilt(const Centred<D, N>& parts, N* tilt) {
    N own[D], bound = 0.5;
    parts.find_tilt(own);
    for (int i = 0; i < D; ++i) bound += 0.5 * magnitude(own[i]);
    bound = at_least(bound, N(MOST_TILT));
    squash<Norm::sum, D>(own, bound, -1);
    for (int i = 0; i < D; ++i) tilt[i] += own[i];
    squash<Norm::sum, D>(tilt, bound);
  }

  template <class N>
  static void place_canonical(const N* tilt, const Square<D, N>& axes, N* vertices) {
    if constexpr (D == 2) {
      for (int k = 0; k < kCount; ++k) {
        const double twist = corner(k, 0) * corner(k, 1);
        const N point[] = {corner(k, 0) - twist * tilt[1], corner(k, 1) - twist * tilt[0]};
        axes.apply(point, vertices + k * D);
      }
    } else {
      for (int k = 0; k < kCount; ++k) {
        N denominator = 1;
        for (int i = 0; i < D; ++i) denominator += corner(k, i) * tilt[i];
        const N over = 1 / denominator;
        for (int i = 0; i < D; ++i) vertices[k * D + i] = corner(k, i) * over;
      }
      const Centred<D, N> seen(vertices);
      const Square<D, N> map = seen.axes.inverse() * axes;
      for (int k = 0; k < kCount; ++k) map.apply(seen.points[k], vertices + k * D);
    }
  }
};

}  // namespace

template <InstructionSet>
void DecodeJob::run(Threads threads) const {
  const Shaping job{params, base, vertices, valid, grad, grad_params, grad_base};
  with_real_and_dimension(base.type, base.size[2], [&](auto real, auto d) {
    Shaper<decltype(real), Decoding<d()>>::run(job, {}, threads);
  });
}
template void DecodeJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
