// The cost and the covariance at a homography. reference/assess.py has the mathematics.
#include "align/residual_gradients.h"

namespace torchpersp {
namespace {

template <class R, int D>
void write_covariance(const AssessJob& job, int64_t item, const PixelSums<double, D>& total) {
  constexpr int N = D + 1, E = N * N, kRows = D << D;
  const StepBasis<E> basis(job.basis, item);
  const StepSums<D> bread{total.normal.matrix(), {}, total.misfit};
  const double over = 1 / bread.ridge();
  Matrix<E> inverse = plus({}, basis.reduced(bread.normal), over);
  Matrix<E> meat = plus({}, basis.reduced(total.meat.matrix()), over * over);
  for (int k = 0; k < basis.count; ++k)
    inverse.at[k][k] += basis.squares[k], meat.at[k][k] += basis.squares[k];
  invert_leading(inverse, basis.count);
  const Matrix<E> of_steps = product(product(inverse, meat), inverse);

  const Matrix<N> homography = load_matrix<N>(job.homography, item);
  double by_step[kRows][E], spread[kRows][E];
  for (int row = 0; row < kRows; ++row) {
    double point[N], image[N], by_change[E];
    template_corner<D>(row / D, point), apply_matrix(homography, point, image);
    for (int e = 0, a = row % D; e < E; ++e) {
      by_change[e] = (homography.at[a][e / N] - image[a] / image[D] * homography.at[D][e / N]) /
                     image[D] * point[e % N];
    }
    apply_matrix(basis.rows, by_change, by_step[row]),
        apply_matrix(of_steps, by_step[row], spread[row]);
  }
  R* out = job.covariance.item<R>(item);
  for (int r = 0; r < kRows; ++r) {
    for (int c = 0; c <= r; ++c) {
      double sum = 0;
      for (int k = 0; k < E; ++k) sum += by_step[r][k] * spread[c][k];
      out[r * kRows + c] = out[c * kRows + r] = R(sum);
    }
  }
}

}  // namespace

template <InstructionSet, class R>
void AssessJob::run_in(Threads threads) const {
  with_pair_kind<R>(*this, [&](auto d, auto huber) {
    constexpr int D = d();
    auto per_weight = [&](double weight) {
      return weight == 0 ? 0 : (std::isinf(delta) ? 1 : 0.5) / weight;
    };
    if (grad) {
      Scratch<SumGradients<D>> of_sums(homography.size[0]);
      for (int64_t item = 0; item < homography.size[0]; ++item) {
        const double misfit = totals.item<double>(item)[0], weight = totals.item<double>(item)[1];
        of_sums[item].misfit = *grad.item<R>(item) * per_weight(weight);
        of_sums[item].weight = weight == 0 ? 0 : -of_sums[item].misfit * misfit / weight;
      }
      return differentiate_residuals<R, D, huber(), false>(*this, threads, of_sums);
    }
    sum_residuals<R, D, huber(), false>(*this, threads, [&](int64_t item, const auto& total) {
      totals.item<double>(item)[0] = total.misfit, totals.item<double>(item)[1] = total.weight;
      *cost.item<R>(item) =
          total.weight == 0 ? kInfinity<R> : R(total.misfit * per_weight(total.weight));
      write_covariance<R>(*this, item, total);
    });
  });
}
template void AssessJob::run_in<kThisSet, ThisReal>(Threads) const;

}  // namespace torchpersp
