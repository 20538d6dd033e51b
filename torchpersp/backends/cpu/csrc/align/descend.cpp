// The descent of `align`, with one task for each homography. reference/descend.py has the
// mathematics; the names here are the same.
#include <optional>

#include "align/normal_equations.h"
#include "core/pixel.h"

namespace torchpersp {
namespace {

class Descent {
 public:
  Matrix<3> homography;

  Descent(const DescendJob& job, int64_t item)
      : homography(load_matrix<3>(job.homographies, item)),
        job_(job),
        surround_(job.surrounds.item<float>(job.index ? *job.index.item<int64_t>(item) : item)),
        template_(job.templates.size[1], job.templates.size[2]),
        weights_(template_.height, template_.width),
        view_(template_.height, template_.width),
        known_(job.known ? template_.height : 0, template_.width),
        inner_(template_.height - 2, template_.width - 2),
        patches_(inner_,
                 clamp(std::sqrt(double(template_.height) * template_.width) / PATCHES_ACROSS,
                       LEAST_PATCH, MOST_PATCH)),
        equations_(template_, job.free) {
    template_.read(job.templates, item);
    weights_.read(job.weights, item);
    if (job.known) known_.read(job.known, item);
    if (job.describe == Describe::contrast) contrast_.emplace(view_, job.known ? &known_ : nullptr);
  }

  // Sets the view to what the homography shows, filtered as the template was.
  void look() {
    sample();
    if (contrast_) (*contrast_)(view_);
    if (job_.describe != Describe::standardised) return;
    const float mean = float(weighted([&](int y, int x) { return view_.at(y, x); }));
    const double variance = weighted([&](int y, int x) { return square(view_.at(y, x) - mean); });
    const float scale = float(1 / std::sqrt(variance + TINY));
    view_.set([&](int y, int x) { return (view_.at(y, x) - mean) * scale; });
  }

  // Takes one step. Returns how far it would have moved a corner if it had not been cut short.
  double step(double damping) {
    auto residual = [&](int y, int x) {
      return template_.at(y + 1, x + 1) - view_.at(y + 1, x + 1);
    };
    inner_.set([&](int y, int x) { return square(residual(y, x)); });
    patches_(inner_, inner_);
    const double misfit =
        inner_.total([&](int y, int x) { return inner_.at(y, x) * weights_.at(y + 1, x + 1); });
    const float over_typical = float(1 / (OUTLIER_MISFIT * misfit + LEAST_MISFIT));
    inner_.set([&](int y, int x) {
      return weights_.at(y + 1, x + 1) / square(1 + inner_.at(y, x) * over_typical);
    });
    auto both = [&](int axis, int y, int x) INLINE_LAMBDA {
      return difference(template_, axis, y, x) + difference(view_, axis, y, x);
    };
    auto products = [&](int a, int b) INLINE_LAMBDA {
      return Moments<4>(
          inner_, [&](int y, int x) { return inner_.at(y, x) * both(a, y, x) * both(b, y, x); });
    };
    const Moments<4> moments[] = {products(0, 0), products(0, 1), products(1, 1)};
    Unknowns gradient = {}, change = {};
    UNROLL for (int a = 0; a < 2; ++a) {
      auto pull = [&](int y, int x) {
        return 4 * inner_.at(y, x) * both(a, y, x) * residual(y, x);
      };
      equations_.add_gradient(a, Moments<2>(inner_, pull), gradient);
    }
    auto hessian = equations_.hessian(moments);
    const double stiffness =
        damping * (moments[0].at[0][0] + moments[2].at[0][0]) / 2 + LEAST_STIFFNESS;
    for (int r = 0; r < kUnknowns; ++r) {
      for (int c = 0; c < kUnknowns; ++c) {
        hessian.at[r][c] +=
            stiffness * equations_.metric.at[r][c] * (r == c && r >= 6 ? PERSPECTIVE_BRAKE : 1);
      }
    }
    if (!equations_.invert(hessian)) return 0;
    for (int r = 0; r < kUnknowns; ++r) {
      for (int c = 0; c < kUnknowns; ++c) change[r] += OVERSHOOT * hessian.at[r][c] * gradient[c];
      if (!std::isfinite(change[r])) change[r] = 0;
    }
    const double length = equations_.length_of(change);
    move(change, LONGEST_STEP / max(length, LONGEST_STEP));
    return length;
  }

  double match() const {
    return correlation([&](auto of) {
      return weighted([&](int y, int x) { return of(template_.at(y, x), view_.at(y, x)); });
    });
  }

  double edge_match() const {
    return correlation([&](auto of) {
      return inner_.total([&](int y, int x) {
        auto along = [&](int a) {
          return of(difference(template_, a, y, x), difference(view_, a, y, x));
        };
        return 0.5f * weights_.at(y + 1, x + 1) * (along(0) + along(1));
      });
    });
  }

  double uncertainty() {
    inner_.set([&](int y, int x) { return weights_.at(y + 1, x + 1) / 8; });
    auto products = [&](int a, int b) INLINE_LAMBDA {
      return Moments<4>(inner_, [&](int y, int x) {
        const Floats one_way = difference(template_, a, y, x) * difference(view_, b, y, x);
        return inner_.at(y, x) *
               fma(difference(template_, b, y, x), difference(view_, a, y, x), one_way);
      });
    };
    auto inverse = equations_.hessian({products(0, 0), products(0, 1), products(1, 1)});
    if (!equations_.invert(inverse)) return kInfinity<double>;
    double spread = 0;
    for (int r = 0; r < kUnknowns; ++r) {
      for (int c = 0; c < kUnknowns; ++c) spread += inverse.at[r][c] * equations_.metric.at[r][c];
    }
    const double noise =
        weighted([&](int y, int x) { return square(template_.at(y, x) - view_.at(y, x)); });
    return std::sqrt((noise + LEAST_NOISE) *
                     weighted([&](int y, int x) { return weights_.at(y, x); }) * spread);
  }

 private:
  const DescendJob& job_;
  const float* surround_;
  Plane template_, weights_, view_, known_;
  Plane inner_;  // scratch, without the outermost pixels
  Blur patches_;
  NormalEquations equations_;
  std::optional<LocalContrast> contrast_;

  static INLINE Floats square(Floats x) { return x * x; }

  // The central difference, which is twice the gradient, at a pixel of `inner_`.
  static INLINE Floats difference(const Plane& image, int axis, int y, int x) {
    return axis ? image.at(y + 2, x + 1) - image.at(y, x + 1)
                : image.at(y + 1, x + 2) - image.at(y + 1, x);
  }

  template <class Value>
  INLINE double weighted(Value value) const {
    return weights_.total([&](int y, int x) { return weights_.at(y, x) * value(y, x); });
  }

  // The correlation of the template and the view. mean(f) must give the weighted mean of
  // f(template's value, view's value).
  template <class Mean>
  static double correlation(Mean mean) {
    const float a = float(mean([](Floats t, Floats) { return t; })),
                b = float(mean([](Floats, Floats v) { return v; }));
    const double tt = mean([=](Floats t, Floats) { return square(t - a); }),
                 vv = mean([=](Floats, Floats v) { return square(v - b); });
    const double rho = mean([=](Floats t, Floats v) { return (t - a) * (v - b); }) /
                       std::sqrt((tt + TINY) * (vv + TINY));
    return rho > 1 ? 1 : rho < -1 ? -1 : rho;
  }

  void move(const Unknowns& change, double share) {
    Matrix<3> x = {};
    for (int n = 0; n < kUnknowns; ++n) x.at[n / 3][n % 3] = share * change[n];
    const Matrix<3> squared = job_.free ? product(x, x) : Matrix<3>{};
    for (int n = 0; n < 9; ++n) x.at[n / 3][n % 3] += (n % 4 == 0) + squared.at[n / 3][n % 3] / 2;
    homography = product(homography, x);
  }

  // Samples the surround bilinearly, with its border repeated.
  void sample() {
    const Array& surrounds = job_.surrounds;
    const double sides[] = {double(view_.width), double(view_.height)};
    Matrix<3> from_pixels = {}, to_pixels = {};
    from_pixels.at[2][2] = to_pixels.at[2][2] = 1;
    Floats last[2];
    for (int a = 0; a < 2; ++a) {
      from_pixels.at[a][a] = 2 / sides[a], from_pixels.at[a][2] = (1 - sides[a]) / sides[a];
      to_pixels.at[a][a] = sides[a] / 2, to_pixels.at[a][2] = double(surrounds.size[2 - a] - 1) / 2;
      last[a] = splat(float(surrounds.size[2 - a] - 1));
    }
    const Matrix<3> m = product(product(to_pixels, homography), from_pixels);
    const std::int32_t right = std::int32_t(surrounds.stride[2]),
                       down = std::int32_t(surrounds.stride[1]);
    view_.set([&](int y, int x) {
      auto row = [&](int r) {
        return fma(splat(float(m.at[r][0])), lane_numbers<float>() + float(x),
                   splat(float(m.at[r][1] * y + m.at[r][2])));
      };
      const Floats over = 1 / row(2);
      Floats first[2], fraction[2];
      UNROLL for (int a = 0; a < 2; ++a) {
        const Floats place = clamp(row(a) * over, Floats{}, last[a]);
        first[a] = min(floor(place), last[a] - 1), fraction[a] = place - first[a];
      }
      alignas(kVectorBytes) std::int32_t offsets[Plane::kStep];
      store(offsets, to_ints(first[0]) * right + to_ints(first[1]) * down);
      auto line = [&](const float* start) INLINE_LAMBDA {
        Floats pair[2];
        if (right == 1) gather_adjacent(start, offsets, pair);
        if (right != 1)
          pair[0] = gather<float>(start, offsets), pair[1] = gather<float>(start + right, offsets);
        return fma(fraction[0], pair[1] - pair[0], pair[0]);
      };
      const Floats upper = line(surround_);
      return fma(fraction[1], line(surround_ + down) - upper, upper);
    });
  }
};

}  // namespace

template <InstructionSet>
void DescendJob::run(Threads threads) const {
  const int64_t items = homographies.size[0], pixels = templates.size[1] * templates.size[2];
  run_tasks(threads, items, 8 * items * pixels * (steps + 1), [&](int64_t item) {
    Descent descent(*this, item);
    double last_length = 0;
    for (int64_t n = 0; n < steps || (n < steps + spare_steps && last_length >= SETTLED); ++n) {
      descent.look();
      last_length = descent.step(damping * std::pow(decay, double(n)));
    }
    store_matrix(moved, item, descent.homography);
    *length.item<float>(item) = float(last_length);
    descent.look();
    *match.item<float>(item) = float(descent.match());
    *edge_match.item<float>(item) = float(descent.edge_match());
    *uncertainty.item<float>(item) = float(descent.uncertainty());
  });
}
template void DescendJob::run<kThisSet>(Threads) const;

}  // namespace torchpersp
