// Least-squares maps, an item at a time, and their gradients. reference/fit.py has the mathematics.
#include "fit/least_squares.h"
#include "fit/procrustes.h"

namespace torchpersp {
namespace {

template <class T, int D>
class Fitter {
 public:
  static constexpr int N = D + 1;
  using Square = Matrix<N>;

  Fitter(const FitJob& job, int64_t item) : job_(job), item_(item), pairs_(job.src.size[1]) {}

  void forward() {
    Square solution = identity<N>(), matrix = solution;
    int fault = gather();
    if (pairs_.count && (!fault || !job_.check)) {
      const Normaliser<D> normaliser(pairs_, job_.motion);
      note(fault, solve(normaliser, solution));
      matrix = normaliser.restored(solution);
    } else if (!job_.check) {
      matrix = plus(matrix, matrix, kNaN<double>);
    }
    *job_.fault.item<std::uint8_t>(item_) = std::uint8_t(fault = job_.check ? fault : 0);
    store_matrix(job_.solution, item_, fault ? identity<N>() : solution);
    store_matrix(job_.matrix, item_, fault ? identity<N>() : matrix);
  }

  // By the implicit function theorem: at a minimum, the gradient of the cost stays zero as the
  // points move. So the points' gradient is that of the cost's slope along `way`, which is minus
  // the inverse Hessian times the matrix's gradient.
  void backward() {
    for (const Array& sums : {job_.grad_src, job_.grad_dst, job_.grad_weights}) {
      if (sums)
        std::memset(sums.item<T>(item_), 0, sizeof(T) * sums.size[1] * (sums.rank == 3 ? D : 1));
    }
    gather();
    if (*job_.fault.item<std::uint8_t>(item_) || !pairs_.count) return;
    const Normaliser<D> normaliser(pairs_, job_.motion);
    const Square m = load_matrix<N>(job_.solution, item_), &whitening = normaliser.whitening;
    Square grad = product(transposed(normaliser.after), load_matrix<N>(job_.grad, item_));
    grad = product(product(grad, transposed(normaliser.before)), transposed(whitening));
    const Square way = plus(Square{}, solved(m, grad), -1);
    // The denominator stays 1 at the centroid, and the centroid moves.
    const double of_scale = -inner(grad, m);

    for (int64_t n = 0; n < job_.src.size[1]; ++n) {
      double given[2][D], x[N] = {}, h[N] = {}, u[N] = {}, pull[N] = {}, bend[N] = {}, slope = 0;
      const double weight = read(n, given), share = weight / pairs_.total;
      for (int e = 0; e < D * D; ++e)
        x[e / D] += whitening.at[e / D][e % D] * (given[kSrc][e % D] - pairs_.centre[kSrc][e % D]);
      x[D] = 1;
      for (int e = 0; e < N * N; ++e)
        h[e / N] += m.at[e / N][e % N] * x[e % N], u[e / N] += way.at[e / N][e % N] * x[e % N];
      const double over = weight > 0 || std::abs(h[D]) > NEAR_HORIZON ? 1 / h[D] : 1;
      for (int a = 0; a < D; ++a) {
        const double image = h[a] * over, move = (u[a] - image * u[D]) * over;
        const double residual =
            image - (given[kDst][a] - pairs_.centre[kDst][a]) / normaliser.spread;
        slope += residual * move, pull[a] = residual * over,
                                  bend[a] = (move - pull[a] * u[D]) * over;
        pull[D] -= pull[a] * image, bend[D] -= bend[a] * image + pull[a] * move;
        if (job_.grad_dst && weight != 0)
          job_.grad_dst.item<T>(item_)[n * D + a] = T(-share * move / normaliser.spread);
      }
      double of_x[D] = {};
      for (int a = 0; a < D; ++a) {
        of_x[a] = of_scale * m.at[D][a], slope += of_x[a] * x[a];
        for (int r = 0; r < N; ++r) of_x[a] += way.at[r][a] * pull[r] + m.at[r][a] * bend[r];
      }
      for (int a = 0; job_.grad_src && weight != 0 && a < D; ++a) {
        double sum = 0;
        for (int r = 0; r < D; ++r) sum += whitening.at[r][a] * of_x[r];
        job_.grad_src.item<T>(item_)[n * D + a] = T(share * sum);
      }
      if (job_.grad_weights) job_.grad_weights.item<T>(item_)[n] = T(slope / pairs_.total);
    }
  }

 private:
  const FitJob& job_;
  const int64_t item_;
  Pairs<D> pairs_;

  static void note(int& fault, double another) {
    if (another && (!fault || another < fault)) fault = int(another);
  }

  // Reads a pair and returns its weight. If that is zero, values that are not finite read as zero.
  INLINE double read(int64_t n, double (&points)[2][D]) const {
    const Array& weights = job_.weights;
    const double weight = !weights ? 1
                          : weights.type == job_.src.type
                              ? weights.item<T>(item_)[n * weights.stride[1]]
                              : weights.item<std::uint8_t>(item_)[n * weights.stride[1]];
    UNROLL for (int e = 0; e < 2 * D; ++e) {
      const Array& side = e < D ? job_.src : job_.dst;
      const double x = side.item<T>(item_)[n * side.stride[1] + e % D * side.stride[2]];
      points[e / D][e % D] = weight != 0 || std::isfinite(x) ? x : 0;
    }
    return weight;
  }

  int gather() {
    int fault = 0;
    for (int64_t n = 0; n < job_.src.size[1]; ++n) {
      double points[2][D];
      const double weight = read(n, points);
      if (weight == 0) continue;
      if (!(weight > 0 && weight < kInfinity<double>)) note(fault, BAD_WEIGHTS);
      UNROLL for (int e = 0; e < 2 * D; ++e) {
        if (!std::isfinite(points[e / D][e % D]))
          note(fault, e < D ? SRC_NOT_FINITE : DST_NOT_FINITE);
      }
      pairs_.add(points[kSrc], points[kDst], weight);
    }
    if (pairs_.count < least_pairs(job_.motion, D)) note(fault, TOO_FEW);
    return fault;
  }

  // Finds the matrix between the normalised points. Returns the error code, or 0.
  double solve(const Normaliser<D>& normaliser, Square& solution) {
    const Motion motion = job_.motion;
    const double src_blur =
        kEpsilon<T> * pairs_.rounding[kSrc] * largest_on_diagonal(normaliser.whitening, D);
    if (motion == Motion::rigid || motion == Motion::similarity) {
      const Procrustes<D> best(pairs_, motion);
      const double noise = pairs_.rounding[kSrc] * std::sqrt(trace(pairs_.moments(kDst, kDst))) +
                           pairs_.rounding[kDst] * std::sqrt(best.src_variance);
      solution = best.matrix();
      return kEpsilon<T> * noise * std::sqrt(inner(best.softness, best.softness)) < 1 ? 0
                                                                                      : NO_ROTATION;
    }
    if (motion != Motion::perspective) {
      solution = best_linear(pairs_, motion);
      const bool spans = src_blur < 1 && trace(pairs_.moments(kSrc, kSrc)) > D - 0.5;
      return motion == Motion::translation || spans ? 0 : SRC_DEGENERATE;
    }
    const double thinness = largest_on_diagonal(pairs_.whiten(kWhiteDst), D);
    const double dst_blur = kEpsilon<T> * pairs_.rounding[kDst] * thinness;
    auto is_determined = [&](Side from, Side to, double blur) {
      return !job_.check ||
             algebraic_step(pairs_, from, to).softness * (64 * kEpsilon<double> + blur * blur) < 1;
    };
    if (!is_determined(kSrc, kSrc, src_blur)) return SRC_DEGENERATE;
    if (!is_determined(kWhiteDst, kWhiteDst, dst_blur)) return DST_DEGENERATE;
    if (!is_determined(kSrc, kWhiteDst, max(src_blur, dst_blur))) return FOLDED;
    const double least_spread = 1 / (thinness * normaliser.spread);
    const Minimum<D> found = search(pairs_, least_spread * least_spread, job_.unfolded);
    solution = found.matrix;
    return found.settled ? 0 : NO_MINIMUM;
  }

  // The inverse Hessian, within the motion's matrices, times a gradient.
  Square solved(const Square& m, const Square& gradient) const {
    const Motion motion = job_.motion;
    if (motion == Motion::perspective)
      return Equations<D>(pairs_, m, Hessian::newton).solve(gradient).change;
    if (motion == Motion::rigid || motion == Motion::similarity)
      return Procrustes<D>(pairs_, motion).solve(gradient, motion);
    Square result = {};
    for (int e = 0; e < D * N; ++e) {
      if (motion == Motion::affine || e % N == D)
        result.at[e / N][e % N] = gradient.at[e / N][e % N];
    }
    return result;
  }
};

}  // namespace

template <InstructionSet>
void FitJob::run(Threads threads) const {
  with_real_and_dimension(src.type, src.size[2], [&](auto real, auto d) {
    run_tasks(threads, src.size[0], src.size[0] * (5000 + 50 * src.size[1]), [&](int64_t item) {
      Fitter<decltype(real), decltype(d)::value> fitter(*this, item);
      grad ? fitter.backward() : fitter.forward();
    });
  });
}
template void FitJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
