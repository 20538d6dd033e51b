// One Gauss-Newton step. reference/refine.py has the mathematics.
#include "align/residual_gradients.h"

namespace torchpersp {
namespace {

template <int D>
bool is_sound_homography(const Matrix<D + 1>& homography) {
  // the range of each coordinate of the vertices, and last of their denominators
  double low[D + 1], high[D + 1];
  for (int corner = 0; corner < 1 << D; ++corner) {
    double point[D + 1], image[D + 1];
    template_corner<D>(corner, point), apply_matrix(homography, point, image);
    for (int a = 0; a <= D; ++a) {
      const double x = a < D ? image[a] / image[D] : image[D];
      low[a] = corner ? min(x, low[a]) : x, high[a] = corner ? max(x, high[a]) : x;
    }
  }
  double extent = 0, farthest = 0, determinant = 0;
  Matrix<3> m = identity<3>();  // This is the Schur complement of the last entry.
  for (int a = 0; a < D; ++a) {
    extent = max(high[a] - low[a], extent), farthest = max(max(high[a], -low[a]), farthest);
    for (int b = 0; b < D; ++b)
      m.at[a][b] =
          homography.at[a][b] - homography.at[a][D] * homography.at[D][b] / homography.at[D][D];
  }
  for (int c = 0; c < 3; ++c) {
    const int i = (c + 1) % 3, j = (c + 2) % 3;
    determinant += m.at[0][c] * (m.at[1][i] * m.at[2][j] - m.at[1][j] * m.at[2][i]);
  }
  const double least_volume =
      std::abs(determinant * homography.at[D][D]) / std::pow(high[D], D + 1);
  return low[D] > 0 && least_volume > (LEAST_THICKNESS * extent + ROUNDED_THICKNESS * farthest) *
                                          (D == 3 ? extent * extent : extent);
}

template <int D>
class Step {
 public:
  Matrix<D + 1> moved;

  Step(const RefineJob& job, int64_t item)
      : sums_(load<StepSums<D>>(job.sums.item<double>(item))),
        basis_(job.basis, item),
        homography_(load_matrix<N>(job.homography, item)),
        damping_(max(*job.damping.item<double>(item), 0.0)),
        inverse_(basis_.reduced(sums_.normal)) {
    for (int k = 0; k < basis_.count; ++k) {
      diagonal_[k] = inverse_.at[k][k];
      inverse_.at[k][k] += damping_ * diagonal_[k] + sums_.ridge() * basis_.squares[k];
    }
    invert_leading(inverse_, basis_.count);
    double flat[E];
    solve(sums_.pull, amounts_), apply_matrix(transposed(basis_.rows), amounts_, flat);
    change_ = load<Matrix<N>>(flat);
    const double length = std::sqrt(inner(change_, change_));
    shrink_ = length > LONGEST_CHANGE ? LONGEST_CHANGE / length : 1;
    series_ = identity<N>();
    for (int term = int(SERIES_TERMS); term > 0; --term) {
      series_ = plus(identity<N>(), product(change_, series_), -shrink_ / term);
    }
    moved = product(homography_, series_);
    is_taken_ = sums_.trace() > TINY && is_sound_homography<D>(moved);
    if (!is_taken_) moved = homography_;
  }

  // The adjoint of the step: returns the gradients of the sums, and writes those of the basis and
  // the damping.
  SumGradients<D> pull_back(const RefineJob& job, int64_t item) const {
    SumGradients<D> g = {};
    Matrix<E> of_basis = {};
    double of_damping = 0;
    g.homography = load_matrix<N>(job.grad, item);
    if (is_taken_) {
      const Matrix<N> of_change = pull_to_change(product(transposed(homography_), g.homography));
      g.homography = product(g.homography, transposed(series_));
      // With amounts = A^-1 b, the gradient of b is `dual` = A^-1 times that of the amounts, and
      // the gradient of A is -dual amounts^T.
      double flat[E], dual[E], of_ridge = 0;
      store(flat, of_change), solve(flat, dual),
          apply_matrix(transposed(basis_.rows), dual, g.pull);
      Matrix<E> of_reduced;
      for (int k = 0; k < E; ++k) {
        for (int l = 0; l < E; ++l)
          of_reduced.at[k][l] = -(dual[k] * amounts_[l] + dual[l] * amounts_[k]) / 2;
        const double of_diagonal = of_reduced.at[k][k];
        of_damping += of_diagonal * diagonal_[k], of_ridge += of_diagonal * basis_.squares[k];
        of_reduced.at[k][k] += damping_ * of_diagonal;
        for (int e = 0; job.grad_basis && e < E; ++e) {
          of_basis.at[k][e] = amounts_[k] * flat[e] + dual[k] * sums_.pull[e] +
                              2 * sums_.ridge() * of_diagonal * basis_.rows.at[k][e];
        }
      }
      g.normal = plus(basis_.spread(of_reduced), identity<E>(), RIDGE_OF_TRACE * of_ridge);
      g.misfit = RIDGE_OF_MISFIT * of_ridge;
      if (job.grad_basis)
        of_basis = plus(of_basis, product(product(of_reduced, basis_.rows), sums_.normal), 2);
    }
    if (job.grad_basis && basis_.count)
      std::memcpy(job.grad_basis.item<double>(item), &of_basis,
                  basis_.count * sizeof of_basis.at[0]);
    if (job.grad_damping) *job.grad_damping.item<double>(item) = damping_ > 0 ? of_damping : 0;
    return g;
  }

 private:
  static constexpr int N = D + 1, E = N * N;
  StepSums<D> sums_;
  StepBasis<E> basis_;
  Matrix<N> homography_;
  double damping_;
  Matrix<E> inverse_;
  double diagonal_[E] = {}, amounts_[E], shrink_;
  Matrix<N> change_, series_;
  bool is_taken_;

  void solve(const double* flat, double* amounts) const {
    double reduced[E];
    apply_matrix(basis_.rows, flat, reduced), apply_matrix(inverse_, reduced, amounts);
  }

  // The adjoint of a power series at X is its derivative at X^T, in the direction of the gradient.
  Matrix<N> pull_to_change(const Matrix<N>& of_series) const {
    const Matrix<N> at = plus({}, transposed(change_), -shrink_);
    Matrix<N> series = identity<N>(), slope = {};
    for (int term = int(SERIES_TERMS); term > 0; --term) {
      slope = plus({}, plus(product(of_series, series), product(at, slope)), 1.0 / term);
      series = plus(identity<N>(), product(at, series), 1.0 / term);
    }
    if (shrink_ < 1) slope = plus(slope, change_, -inner(slope, change_) / inner(change_, change_));
    return plus({}, slope, -shrink_);
  }
};

}  // namespace

template <InstructionSet, class R>
void RefineJob::run_in(Threads threads) const {
  with_pair_kind<R>(*this, [&](auto d, auto huber) {
    constexpr int D = d();
    const int64_t items = homography.size[0];
    if (grad) {
      Scratch<SumGradients<D>> of_sums(items);
      run_tasks(threads, items, items * 4000 * (D - 1) * (D - 1),
                [&](int64_t item) { of_sums[item] = Step<D>(*this, item).pull_back(*this, item); });
      return differentiate_residuals<R, D, huber(), true>(*this, threads, of_sums);
    }
    sum_residuals<R, D, huber(), true>(*this, threads, [&](int64_t item, const auto& total) {
      StepSums<D> kept{total.normal.matrix(), {}, total.misfit};
      std::memcpy(kept.pull, total.pull, sizeof kept.pull);
      store(sums.item<double>(item), kept);
      store_matrix(moved, item, Step<D>(*this, item).moved);
    });
  });
}
template void RefineJob::run_in<kThisSet, ThisReal>(Threads) const;

}  // namespace torchpersp
